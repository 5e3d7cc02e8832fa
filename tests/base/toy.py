"""Least squares on the base classes: the smallest complete model.

It lets the base be tested against statsmodels' OLS, apart from any family.
"""

import functools

import numpy as np

from semirobust.base.data.reading import read_sample
from semirobust.base.data.roles import Regressors, Response
from semirobust.base.estimator import Estimate
from semirobust.base.model import Model
from semirobust.base.report import Report
from semirobust.shared.effects.driver import EffectResults


def least_squares(y, x, weights, counts=1):
    root = np.sqrt(weights * counts)
    params, _, rank, _ = np.linalg.lstsq(x * root[:, None], y * root, rcond=None)
    return params if rank == x.shape[1] else None


class ToyResults(EffectResults):
    @property
    def resid(self):
        return self._row_values("resid")


class Toy(Model):
    _title = "Toy Regression Results"
    _results_class = ToyResults
    _cov_types = ("nonrobust", "sandwich", "cluster", "bootstrap")

    def __init__(self, endog, exog=None, *, ddof=0, weights=None, missing="drop"):
        roles = {"endog": Response(endog), "exog": Regressors(exog)}
        sample = read_sample(roles, missing=missing, weights=weights)
        super().__init__(sample, ddof=ddof)

    @property
    def _arrays(self):
        sample = self._sample
        weights = sample.weights if sample.weighted else np.ones(self.nobs)
        return sample["endog"], sample["exog"], weights

    def _objective(self, params):
        y, x, weights = self._arrays
        return weights @ (y - x @ params) ** 2

    def _estimate(self, start, rng):
        y, x, weights = self._arrays
        params = least_squares(y, x, weights)
        extras = {"bread": np.linalg.inv(x.T * weights @ x)}
        rows = {"resid": y - x @ params}
        return Estimate(params, self._objective(params), True, Report(), extras, rows)

    def _influence(self, estimate, report):
        _, x, weights = self._arrays
        return (weights * estimate.rows["resid"] * x.T).T @ estimate.extras["bread"]

    def _model_covariance(self, estimate, report):
        variance = estimate.objective / (self.nobs - self._options["ddof"])
        return variance * estimate.extras["bread"]

    def _refit(self, estimate):
        return functools.partial(least_squares, *self._arrays)
