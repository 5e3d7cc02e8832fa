"""The minimum dependence estimator."""

from typing import Any

import numpy as np

from semirobust.base.bootstrap import Refit
from semirobust.base.data.reading import read_sample
from semirobust.base.estimator import Estimate
from semirobust.base.numerics import (
    Floats,
    is_positive_definite,
    weighted_median,
)
from semirobust.base.options import check_choice, check_number
from semirobust.base.prediction import Matrices
from semirobust.base.report import Report
from semirobust.iv.links import plain_link
from semirobust.iv.mdep.diagnostics import FitChecks, is_stuck, other_optima
from semirobust.iv.mdep.equation import Coordinates, Equation, make_equation
from semirobust.iv.mdep.refits import BootstrapDraw, inverse_curvature
from semirobust.iv.mdep.results import MDepEstimator, MDepResults
from semirobust.iv.mdep.sandwich import BANDWIDTH_SHARE, SortedFit
from semirobust.iv.mdep.search import find_minima
from semirobust.iv.model import DistanceModel, roles
from semirobust.iv.partial.criteria import DISTRIBUTIONS
from semirobust.iv.strength import WEAK_SCORE


class MDep(DistanceModel, MDepEstimator):
    r"""Instrumental variables by minimum dependence.

    Chooses the coefficients that leave the residuals least dependent on the
    instruments. The instruments need only be related to the regressors in some way,
    not correlated with them, and the errors need no moments. The controls count as
    instruments too; to rely on the excluded instruments alone, use `PartialMDep`.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like
        All the regressors, endogenous or not. A constant column is removed, unless
        there is an ``index_link``.
    instruments : array_like, optional
        The whole instrument set, exogenous regressors included. It may have fewer
        columns than ``exog``. By default the regressors are their own instruments.
    weights : str or array_like, optional
        Sampling weights.
    instrument_transform : {"standardize", "none", "atan"}
        Divide each instrument by its standard deviation, leave it as it is, or bound
        it by the arctangent of its robust standard score.
    centering : {"u", "v"}
        The unbiased distance covariance, or the double-centred one, which is never
        negative. It is the more precise with few instruments, and with many controls
        pulls the estimate toward OLS. With ``instrument_transform="none"`` it is the
        estimator of the authors' own code.
    outcome_link, index_link : str, tuple or statsmodels link, optional
        "log", "logit", "probit", "cloglog", "loglog", "cauchy", "logc",
        ``("boxcox", power)`` or ``("power", power)``; or an object of your own that is
        callable and has ``inverse``, as statsmodels' links do. The outcome goes through
        its link. The index goes through the inverse of its link, as in a GLM, so
        ``index_link="log"`` (or "exp") is the exponential model.
    method : {"auto", "exact", "sliced"}
        Visit every pair of rows, or average the instruments' distances over fixed
        directions in linear time. "auto" is exact up to 10,000 rows. A single
        instrument is always exact, in O(n log n).
    missing : {"drop", "raise"}
        What to do about rows with missing values.

    Notes
    -----
    With :math:`u_i = G^{-1}(y_i) - g(x_i'\theta)` and :math:`A` the U-centred matrix
    of distances between the instruments, the estimate minimises

    .. math:: Q(\theta) = \frac{1}{n(n-3)} \sum_{i \ne j} A_{ij} |u_i - u_j|.

    ``fit`` defaults to the sandwich, and takes the bootstrap where that has no Hessian
    or would ignore a rival minimum. ``cov_type="sandwich"`` never does, and "nonrobust"
    is the paper's formula. Those two and "cluster" take
    ``cov_kwds={"bandwidth": ...}``: a number in the units of the residuals, or
    "hall-sheather" for the paper's. Bootstrap errors come from the quartiles of the
    draws, unless ``scale`` is "moment". The search uses no random numbers, and
    ``start_params`` adds to its own starts.

    References
    ----------
    Tsyawo, E. S. and Soale, A.-N. (2021). A distance covariance-based estimator.
    arXiv:2102.07008.

    Examples
    --------
    >>> from semirobust import MDep, simulate
    >>> data = simulate.iv("2.4", 10_000, rng=0)  # errors with no mean
    >>> fit = MDep.from_formula("y ~ x2 + [x1 ~ z]", data).fit()
    >>> fit.params.round(1).to_dict()
    {'x2': -0.5, 'x1': 0.5}
    """

    _title = "Minimum Dependence Regression Results"
    _results_class = MDepResults
    _criterion = DISTRIBUTIONS
    _cov_options = ("bandwidth",)
    # Draws that jump to another minimum would inflate a standard deviation.
    _bootstrap_scale = "interquantile"

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instruments: Any = None,
        *,
        weights: Any = None,
        instrument_transform: str = "standardize",
        centering: str = "u",
        outcome_link: Any = None,
        index_link: Any = None,
        method: str = "auto",
        missing: str = "drop",
    ) -> None:
        check_choice("centering", centering, ("u", "v"))
        index_link = plain_link("index_link", index_link)
        parts = roles(endog, exog, instruments, index_link is not None)
        super().__init__(
            read_sample(parts, missing=missing, weights=weights),
            instrument_transform=instrument_transform,
            centering=centering,
            outcome_link=plain_link("outcome_link", outcome_link),
            index_link=index_link,
            method=method,
        )

    def _equation(
        self, origin: Floats | None, scale: float | None = None
    ) -> tuple[Equation, Coordinates]:
        data, link = self._regression, self._link("index_link")
        return make_equation(data.outcome, data.exog, link, origin, scale)

    def _equation_at(self, estimate: Estimate) -> tuple[Equation, Coordinates]:
        return self._equation(estimate.params, estimate.extras["residual_scale"])

    def _residuals(self, params: Floats) -> tuple[Floats, float]:
        """The residuals less their median, and that median."""
        residuals = self._outcome - self._from_index(self._sample["exog"] @ params)
        intercept = weighted_median(residuals, self._sample.weights)
        return residuals - intercept, intercept

    def _objective(self, params: Floats) -> float:
        with np.errstate(all="ignore"):
            residuals = self._residuals(params)[0]
        if not np.isfinite(residuals).all():
            return np.inf
        return self._dependence.fresh()(residuals[self._cells.rows])[0]

    def _predict(
        self, params: Floats, matrices: Matrices, intercept: float | None = None
    ) -> Floats:
        if intercept is None:
            intercept = self._residuals(params)[1]
        systematic = self._from_index(matrices["exog"] @ params)
        return self._to_outcome_scale(intercept + systematic)

    def _estimate(
        self,
        start: Floats | None,
        rng: np.random.Generator,
        *,
        maxiter: int | None = None,
    ) -> Estimate:
        try:
            equation, coordinates = self._equation(None)
        except ValueError:  # the preliminary fit of a curve failed
            if start is None:
                raise
            equation, coordinates = self._equation(start)
        dependence = self._dependence.fresh()
        extra = [] if start is None else [coordinates.point(start)]
        minima, strength = find_minima(
            equation, dependence, len(self._endogenous), extra, maxiter
        )
        best = minima[0]
        params = coordinates.params(best.point)
        residuals, intercept = self._residuals(params)

        report = self._start_report()
        report.fact("Centering", dependence.centering)
        name = "Constant" if self._options["index_link"] else "Intercept"
        report.fix(name, intercept, "median")
        checks = FitChecks(report, self.exog_names, self._regression.exog, coordinates)
        converged = checks.bounded(strength, self._options, self._advice)
        converged = converged and best.settled
        if converged and (link := self._link("index_link")) is not None:
            converged = checks.curved(link, params)
        extras: dict[str, Any] = {
            "intercept": intercept,
            "residual_scale": coordinates.scale,
            "minima": np.array([coordinates.params(end.point) for end in minima]),
            "minima_rise": np.array([end.value - best.value for end in minima])
            * coordinates.scale,
        }
        stuck = False
        if converged:
            at_best = equation.residuals(best.point), equation.slopes(best.point)
            fit = SortedFit(dependence, *at_best)
            stuck = not self._is_heaped and is_stuck(fit, len(params))
            if strength.score >= WEAK_SCORE:
                extras["optima"] = other_optima(
                    equation, coordinates, dependence, fit, minima
                )
                if dependence.centering == "v" and self._endogenous:
                    checks.pull(equation, best.point, fit, dependence.unbiased())
            checks.independence(at_best[0], dependence, bool(self._endogenous))
        self._check_ties(report, stuck)
        objective = dependence(residuals[self._cells.rows])[0]
        rows = {"resid": residuals}
        return Estimate(params, objective, converged, report, extras, rows)

    def _sandwich(
        self, estimate: Estimate, report: Report, bandwidth: Any, paper: bool
    ) -> Floats | None:
        """Influence values, by the paper's formula or the full one."""
        if isinstance(bandwidth, str):
            check_choice("bandwidth, if not a number,", bandwidth, ("hall-sheather",))
        elif bandwidth is not None:
            bandwidth = check_number("bandwidth", bandwidth, 0)
        if not estimate.converged:
            return None
        equation, coordinates = self._equation_at(estimate)
        origin = np.zeros(len(estimate.params))
        residuals = equation.residuals(origin)
        fit = SortedFit(self._dependence, residuals, equation.slopes(origin))
        if isinstance(bandwidth, float):
            width = bandwidth / coordinates.scale
        else:
            share = 1.0 if paper or bandwidth else BANDWIDTH_SHARE
            width = share * fit.paper_bandwidth
        report.fact("Bandwidth", width * coordinates.scale)
        hessian = fit.hessian(width)
        if not is_positive_definite(hessian):
            advice = self._advice() + self._centering_advice
            report.flag("standard_errors", variant="mdep", advice=advice)
            return None
        bread = coordinates.axes @ np.linalg.inv(hessian) / self.nobs
        return self._cells.influence(fit.scores(paper).T @ -bread.T)

    def _influence(
        self, estimate: Estimate, report: Report, bandwidth: Any = None
    ) -> Floats | None:
        return self._sandwich(estimate, report, bandwidth, paper=False)

    def _model_covariance(
        self, estimate: Estimate, report: Report, bandwidth: Any = None
    ) -> Floats | None:
        influence = self._sandwich(estimate, report, bandwidth, paper=True)
        return None if influence is None else influence.T @ influence

    def _made_instruments(self) -> Floats:
        net = self._net
        sums = self._dependence.centred_sums(np.ascontiguousarray(net.endogenous.T))
        return net.controls.residuals(sums.T)

    def _refit(self, estimate: Estimate) -> Refit | None:
        if not estimate.converged:
            return None
        equation, coordinates = self._equation_at(estimate)
        starts = [coordinates.point(at) for at in estimate.extras["minima"][:4]]
        return BootstrapDraw(
            equation,
            coordinates,
            self._distances,
            self._cells,
            self._options["centering"],
            starts,
            inverse_curvature(equation, self._dependence),
        )
