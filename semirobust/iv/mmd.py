"""The minimum mean dependence estimator."""

import functools
from typing import Any, NamedTuple

import numpy as np

from semirobust.base.bootstrap import Refit
from semirobust.base.data.reading import read_sample
from semirobust.base.estimator import Estimate
from semirobust.base.exceptions import IdentificationWarning, InferenceWarning
from semirobust.base.numerics import Floats, Ints
from semirobust.base.prediction import Matrices
from semirobust.base.report import Report
from semirobust.iv.dependence import Dependence
from semirobust.iv.diagnostics import main_column
from semirobust.iv.distances import Distances
from semirobust.iv.model import DistanceModel, DistanceResults, plain_link, roles
from semirobust.iv.strength import TOLERATED_PULL, WEAK_SCORE, least_mean_dependence
from semirobust.shared.whitening import whiten_design


class _Problem(NamedTuple):
    """The regression on a row of ones and whitened rows; params = axes @ point."""

    outcome: Floats
    design: Floats
    axes: Floats
    distances: Distances

    def weights(self, instruments: Floats) -> Floats | None:
        """W with params = W @ outcome; None if the instruments lack rank."""
        moments = instruments @ self.design.T
        if np.linalg.cond(moments) > 1e11:
            return None
        return self.axes @ np.linalg.solve(moments, instruments)

    def draw(self, counts: Ints) -> Floats | None:
        """The estimate with the rows repeated ``counts`` times."""
        rows = np.flatnonzero(counts)
        part = self._replace(design=self.design[:, rows])
        sums = self.distances.take(rows).sums(part.design * counts[rows])
        weights = part.weights(sums * counts[rows])
        return None if weights is None else weights @ self.outcome[rows]


class MMDResults(DistanceResults):
    """The results of an MMD fit."""


class MMD(DistanceModel):
    r"""Instrumental variables by minimum mean dependence.

    A linear IV estimator that uses any dependence of the regressors' conditional
    mean on the instruments, so it needs no first stage and, where that mean is not
    linear, no excluded instrument. The errors must have mean zero given the
    instruments and a finite variance; they may be discrete or heteroskedastic.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like
        All the regressors, with a constant column.
    instruments : array_like, optional
        The whole instrument set, exogenous regressors included. By default the
        regressors are their own instruments.
    instrument_transform, outcome_link, method, missing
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

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instruments: Any = None,
        *,
        instrument_transform: str = "standardize",
        outcome_link: Any = None,
        method: str = "auto",
        missing: str = "drop",
    ) -> None:
        sample = read_sample(roles(endog, exog, instruments, True), missing=missing)
        design = sample.designs["exog"]
        if design.constant is None or len(design.names) < 2:
            raise ValueError(
                "MMD needs an intercept and at least one other regressor. Leave '- 1' "
                "out of the formula, or use statsmodels' add_constant on exog."
            )
        super().__init__(
            sample,
            instrument_transform=instrument_transform,
            outcome_link=plain_link("outcome_link", outcome_link),
            method=method,
        )

    @functools.cached_property
    def _problem(self) -> _Problem:
        constant = self._sample.designs["exog"].constant or 0
        design, axes = whiten_design(self._sample["exog"], constant)
        order = np.argsort(np.arange(len(axes)) != constant, kind="stable")
        design, axes = design.T[order], axes[:, order]
        return _Problem(self._outcome, design, axes, self._distances)

    @functools.cached_property
    def _weights(self) -> Floats:
        problem = self._problem
        weights = problem.weights(problem.distances.sums(problem.design))
        if weights is None:
            raise ValueError(
                "The instruments take too few distinct values to tell the regressors "
                "apart. Add an instrument, or drop a regressor."
            )
        return weights

    def _residuals(self, params: Floats) -> Floats:
        return self._outcome - self._sample["exog"] @ params

    def _objective(self, params: Floats) -> float:
        # -u'Du is greatest, not least, in the intercept. Mirroring it in that one
        # direction makes the estimate a minimum and leaves the value there alone.
        residuals = self._residuals(params)
        totals, sums = self._distances.sums(np.vstack([np.ones(self.nobs), residuals]))
        mirrored = 2 * sums.sum() ** 2 / totals.sum() - sums @ residuals
        return float(mirrored) / (self.nobs * (self.nobs - 1))

    def _predict(self, params: Floats, matrices: Matrices) -> Floats:
        return self._to_outcome_scale(matrices["exog"] @ params)

    def _estimate(self, start: Floats | None, rng: np.random.Generator) -> Estimate:
        problem, constant = self._problem, self._sample.designs["exog"].constant
        level = np.median(problem.outcome)
        params = self._weights @ (problem.outcome - level)
        params[constant] += level
        report = self._start_report()
        residuals = self._residuals(params)
        self._check(residuals, report)
        extras, rows = {"intercept": params[constant]}, {"resid": residuals}
        return Estimate(params, self._objective(params), True, report, extras, rows)

    def _check(self, residuals: Floats, report: Report) -> None:
        """Warn of weak instruments, or else of a sizeable pull toward OLS."""
        problem = self._problem
        design, axes = problem.design[1:], problem.axes[:, 1:]
        dependence = Dependence(problem.distances)
        moments = -design @ dependence.centred_sums(design).T
        strength = least_mean_dependence(moments, dependence)
        if strength.score < WEAK_SCORE:
            weights = axes @ strength.direction
            column = main_column(self._sample["exog"], weights)
            report.warn(
                IdentificationWarning,
                "The instruments are weak or not relevant: the mean of a mix of the "
                f"regressors, mostly {self.exog_names[column]!r}, depends on them no "
                "more than chance allows. Do not rely on the estimates or their "
                "errors. MDep can also use dependence in spread or shape.",
            )
            return
        # A row is at distance zero from itself, where others are at the mean distance.
        # That gap lets its own error into its instrument.
        gap = dependence.mean_distance
        moments += gap * design @ design.T
        pull = axes @ np.linalg.solve(moments, gap * design @ residuals)
        errors = np.linalg.norm(self._weights * residuals, axis=1)
        pull[self._sample.designs["exog"].constant] = 0
        if (
            excess := np.abs(pull) - TOLERATED_PULL * errors
        ).max() > 0 and self._endogenous:
            column = int(excess.argmax())
            report.warn(
                InferenceWarning,
                f"The coefficient of {self.exog_names[column]!r} is pulled toward OLS "
                f"by roughly {abs(pull[column]):.2g}, over half a standard error, so "
                "its interval may miss. Use fewer controls, or compare with MDep or "
                "2SLS.",
            )

    def _influence(self, estimate: Estimate, report: Report) -> Floats:
        return (self._weights * estimate.rows["resid"]).T

    def _model_covariance(self, estimate: Estimate, report: Report) -> Floats:
        variance = np.mean(estimate.rows["resid"] ** 2)
        return variance * self._weights @ self._weights.T

    def _refit(self, estimate: Estimate) -> Refit:
        return self._problem.draw
