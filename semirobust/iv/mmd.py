"""The minimum mean dependence estimator."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from semirobust.base.bootstrap import Refit, has_trace
from semirobust.base.data.reading import read_sample
from semirobust.base.estimator import Estimate
from semirobust.base.numerics import Counts, Floats
from semirobust.base.prediction import Matrices
from semirobust.base.report import Report
from semirobust.iv.dependence import Dependence
from semirobust.iv.distances import Cells, Distances
from semirobust.iv.links import plain_link
from semirobust.iv.model import DistanceModel, require_intercept, roles
from semirobust.iv.partial.criteria import MEANS
from semirobust.iv.results import DistanceResults
from semirobust.iv.strength import (
    TOLERATED_PULL,
    WEAK_SCORE,
    least_mean_dependence,
    main_column,
)
from semirobust.shared.rivals import widest_gap
from semirobust.shared.whitening import whiten_design, whitening

# Past this condition number, fewer than five digits of the estimate would be right.
_SINGULAR = 1e11


class _LinearSystem(NamedTuple):
    """The regression on a row of ones and whitened rows; params = axes @ point."""

    outcome: Floats
    design: Floats
    axes: Floats
    distances: Distances
    cells: Cells

    def loadings(self, dependence: Dependence) -> Floats | None:
        """L with params = L @ (mass × outcome); None if the instruments lack rank."""
        instruments = dependence.sums(self.design)
        moments = (instruments * dependence.mass) @ self.design.T
        if np.linalg.cond(moments) > _SINGULAR:
            return None
        return self.axes @ np.linalg.solve(moments, instruments)

    def draw(self, params: Floats, counts: Counts) -> Floats | None:
        """The estimate with the rows repeated ``counts`` times."""
        # A free coefficient would make up for a trace's small weight, so those rows go,
        # and the directions that only they identify stay as in ``params``.
        rows, weights, copies = self.cells.resample(counts.astype(np.intp))
        design, axes = self.design[:, rows], self.axes
        outcome, held = self.outcome[rows], np.zeros(len(params))
        if has_trace(counts):
            present = self.design[:, self.cells.total(counts) > 0]
            if np.linalg.cond(present @ present.T) > _SINGULAR:
                return None
            outcome, held = outcome - np.linalg.solve(axes, params) @ design, params
            seen = linalg.orth(design @ design.T, 1 / _SINGULAR)
            design, axes = seen.T @ design, axes @ seen
        dependence = Dependence(self.distances.take(rows), "v", weights, copies)
        loadings = self._replace(design=design, axes=axes).loadings(dependence)
        if loadings is None:
            return None
        return held + loadings @ (dependence.mass * outcome)


class MMDResults(DistanceResults):
    """The results of an MMD fit."""


class MMD(DistanceModel):
    r"""Instrumental variables by minimum mean dependence.

    A linear IV estimator that uses any dependence of the regressors' conditional
    mean on the instruments, so it needs no first stage and, where that mean is not
    linear, no excluded instrument. The errors must have mean zero given the
    instruments and a finite variance; they may be discrete or heteroskedastic. The
    controls count as instruments too; to rely on the excluded instruments alone, use
    `PartialMMD`.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like
        All the regressors, with a constant column.
    instruments : array_like, optional
        The whole instrument set, exogenous regressors included. By default the
        regressors are their own instruments.
    weights, instrument_transform, outcome_link, method, missing
        As for `MDep`.

    Notes
    -----
    The estimate is :math:`(\sum_i h_i x_i')^{-1} \sum_i h_i y_i`, with the
    constructed instruments :math:`h_i = \sum_j \|z_i - z_j\| x_j / (n - 1)`. At the
    estimate, ``objective`` is
    :math:`-\sum_{i,j} \|z_i - z_j\| u_i u_j / (n (n - 1))`.

    ``fit`` defaults to ``cov_type="sandwich"``; "nonrobust" assumes errors of
    constant variance.

    References
    ----------
    Tsyawo, E. S. (2023). Feasible IV regression without excluded instruments.
    arXiv:2103.09621.

    Examples
    --------
    >>> from semirobust import MMD, simulate
    >>> data = simulate.iv("strong", 5000, rng=0)
    >>> fit = MMD.from_formula("y ~ x2 + [x1 ~ z]", data).fit()
    >>> fit.params[["x1", "x2"]].round(1).to_dict()
    {'x1': 0.5, 'x2': -0.5}
    """

    _title = "Minimum Mean Dependence Regression Results"
    _results_class = MMDResults
    _criterion = MEANS

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instruments: Any = None,
        *,
        weights: Any = None,
        instrument_transform: str = "standardize",
        outcome_link: Any = None,
        method: str = "auto",
        missing: str = "drop",
    ) -> None:
        parts = roles(endog, exog, instruments, True)
        sample = read_sample(parts, missing=missing, weights=weights)
        require_intercept(sample, "MMD")
        super().__init__(
            sample,
            instrument_transform=instrument_transform,
            outcome_link=plain_link("outcome_link", outcome_link),
            method=method,
        )

    @functools.cached_property
    def _system(self) -> _LinearSystem:
        data = self._regression
        design, axes = whiten_design(data.exog, data.constant)
        order = np.argsort(np.arange(len(axes)) != data.constant, kind="stable")
        design, axes = design.T[order], axes[:, order]
        return _LinearSystem(data.outcome, design, axes, self._distances, self._cells)

    @functools.cached_property
    def _loadings(self) -> Floats:
        loadings = self._system.loadings(self._dependence)
        if loadings is None:
            raise ValueError(
                "The instruments take too few distinct values to tell the regressors "
                "apart. Add an instrument, or drop a regressor."
            )
        return loadings

    def _residuals(self, params: Floats) -> Floats:
        """By cell."""
        return self._regression.outcome - self._regression.exog @ params

    def _objective(self, params: Floats) -> float:
        # -u'Du is greatest, not least, in the intercept. Mirroring it in that one
        # direction makes the estimate a minimum and leaves the value there alone.
        residuals, mass = self._residuals(params), self._cells.mass
        both = np.vstack([np.ones(len(mass)), residuals])
        totals, sums = self._dependence.sums(both) * mass
        mirrored = 2 * sums.sum() ** 2 / totals.sum() - sums @ residuals
        return float(mirrored) / (self.nobs * (self.nobs - 1))

    def _predict(self, params: Floats, matrices: Matrices) -> Floats:
        return self._to_outcome_scale(matrices["exog"] @ params)

    def _estimate(self, start: Floats | None, rng: np.random.Generator) -> Estimate:
        outcome, constant = self._regression.outcome, self._regression.constant
        level = np.median(outcome)
        params = self._loadings @ (self._cells.mass * (outcome - level))
        params[constant] += level
        report = self._start_report()
        residuals = self._residuals(params)
        self._check(residuals, report)
        extras = {"intercept": params[constant]}
        rows = {"resid": residuals[self._cells.codes]}
        return Estimate(params, self._objective(params), True, report, extras, rows)

    def _check(self, residuals: Floats, report: Report) -> None:
        """Look for weak instruments, and then for a sizeable pull toward OLS."""
        dependence, mass = self._dependence, self._cells.mass
        design, axes = self._system.design[1:], self._system.axes[:, 1:]
        design = design - np.average(design, axis=1, weights=mass)[:, None]
        white = whitening(design.T * np.sqrt(mass / mass.mean())[:, None])
        design, axes = white.T @ design, axes @ white
        moments = -(design * mass) @ dependence.centred_sums(design).T
        strength = least_mean_dependence(moments, dependence)
        column = main_column(self._regression.exog, axes @ strength.direction)
        subject = self.exog_names[column]
        weak = report.check(
            "relevance",
            strength.score,
            below=WEAK_SCORE,
            subject=subject,
            variant="mean",
        )
        if weak or not self._endogenous:
            return
        # A row is at distance zero from itself, where others are at the mean distance.
        # That gap lets its own error into its instrument.
        own = dependence.mean_distance * mass * dependence.weights * design
        pull = axes @ np.linalg.solve(moments + own @ design.T, own @ residuals)
        pull[self._regression.constant] = 0
        terms = self._loadings * residuals * dependence.error_shares * dependence.total
        errors = np.linalg.norm(terms, axis=1)
        column, size = widest_gap(np.zeros(len(pull)), pull, errors)
        report.check(
            "pull_to_ols",
            size,
            above=TOLERATED_PULL,
            subject=self.exog_names[column],
            variant="mean",
            pull=abs(pull[column]),
        )

    def _influence(self, estimate: Estimate, report: Report) -> Floats:
        residuals = self._residuals(estimate.params)
        return self._cells.influence((self._loadings * residuals).T)

    def _model_covariance(self, estimate: Estimate, report: Report) -> Floats:
        variance = np.mean(estimate.rows["resid"] ** 2)
        return variance * (self._loadings * self._cells.mass) @ self._loadings.T

    def _made_instruments(self) -> Floats:
        return self._loadings[self._regression.split.endogenous].T

    def _refit(self, estimate: Estimate) -> Refit:
        return functools.partial(self._system.draw, estimate.params)
