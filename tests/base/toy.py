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
from semirobust.base.results import Results


def least_squares(y, x, counts):
    root = np.sqrt(counts)
    params, _, rank, _ = np.linalg.lstsq(x * root[:, None], y * root, rcond=None)
    return params if rank == x.shape[1] else None


class ToyResults(Results):
    @property
    def resid(self):
        return self._row_values("resid")


class Toy(Model):
    _title = "Toy Regression Results"
    _results_class = ToyResults

    def __init__(self, endog, exog=None, *, ddof=0, missing="drop"):
        roles = {"endog": Response(endog), "exog": Regressors(exog)}
        super().__init__(read_sample(roles, missing=missing), ddof=ddof)

    @property
    def _cov_types(self):
        return ("nonrobust", "sandwich", "cluster", "bootstrap")

    @functools.cached_property
    def _bread(self):
        return np.linalg.inv(self._sample["exog"].T @ self._sample["exog"])

    def _objective(self, params):
        return np.sum((self._sample["endog"] - self._sample["exog"] @ params) ** 2)

    def _estimate(self, start, rng):
        y, x = self._sample["endog"], self._sample["exog"]
        params = least_squares(y, x, np.ones(len(y)))
        report = Report()
        report.fact("Mean outcome", y.mean())
        rows = {"resid": y - x @ params}
        return Estimate(params, self._objective(params), True, report, rows=rows)

    def _influence(self, estimate, report):
        return estimate.rows["resid"][:, None] * self._sample["exog"] @ self._bread

    def _model_covariance(self, estimate, report):
        return estimate.objective / (self.nobs - self._options["ddof"]) * self._bread

    def _refit(self, estimate):
        sample = self._sample
        return functools.partial(least_squares, sample["endog"], sample["exog"])
