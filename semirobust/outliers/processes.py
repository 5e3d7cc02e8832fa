"""Marked and weighted empirical processes of residuals."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from statsmodels.regression.linear_model import OLS

from semirobust.base.exceptions import InferenceWarning
from semirobust.base.inference import closing_notes
from semirobust.base.numerics import Floats
from semirobust.base.options import check_integer, check_number
from semirobust.base.report import Report
from semirobust.base.summary import Summary, estimates_table
from semirobust.base.threads import limit_threads
from semirobust.outliers.influence import IMPRECISE, Influence, density_weights
from semirobust.outliers.model import OutlierModel
from semirobust.outliers.robustified_ls import RobustifiedLS

Mark = int | Callable[[Floats], Floats]


def _as_ours(results: Any) -> Any:
    """Our results for the same fit, or None if these are not regression results."""
    model = getattr(results, "model", None)
    if isinstance(model, OutlierModel):
        return results
    if isinstance(model, OLS):
        return RobustifiedLS(model.endog, model.exog, cutoff=math.inf).fit()
    if model is not None:
        raise TypeError(
            "results must come from RobustifiedLS, LTS or statsmodels' OLS; got "
            f"{type(model).__name__}."
        )
    return None


def _apply(mark: Mark, resid: Floats) -> Floats:
    if not callable(mark):
        return resid ** check_integer("mark", mark, 0)
    values = np.asarray(mark(resid), dtype=float)
    if values.shape != resid.shape or not np.isfinite(values).all():
        raise ValueError("mark must return a finite value for each residual.")
    return values


def _per_row(name: str, values: Any, nobs: int) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.shape[:1] != (nobs,) or not nobs or not np.isfinite(array).all():
        raise ValueError(
            f"{name} must be finite, with an entry for each of {nobs} rows."
        )
    return array


def marked_edf(
    results: Any,
    cutoff: Any,
    *,
    mark: Mark = 0,
    weights: Any = None,
    initial: Any = None,
) -> Any:
    r"""The marked and weighted empirical distribution function of residuals.

    Equation (1.1) of Berenguer-Rico and Nielsen (2017), in O(n log n):

    .. math:: \hat F(c) = n^{-1} \sum_i w_i\, m(\hat\varepsilon_i / \hat\sigma)\,
              1\{\tilde\varepsilon_i / \tilde\sigma \le c\}.

    The marks take the final residuals. The indicators take those that chose the rows
    of the last step, which for OLS and LTS are the same.

    Parameters
    ----------
    results : results or array_like
        A fit of `RobustifiedLS`, `LTS` or statsmodels' OLS, or residuals that are
        already standardised.
    cutoff : float or array_like
        The points c.
    mark : int or callable
        A power, or a vectorised function m. The default, 0, counts the rows.
    weights : array_like, optional
        The w of each row used, in their order: numbers, vectors or matrices.
    initial : array_like, optional
        Other standardised residuals for the indicators.

    Returns
    -------
    float or ndarray
        Of the shape of ``cutoff`` followed by that of one row's weight.

    Examples
    --------
    >>> from semirobust.outliers import marked_edf
    >>> marked_edf([-1.0, 0.0, 1.0, 2.0], [0, 2], mark=2)
    array([0.25, 1.5 ])
    """
    if (ours := _as_ours(results)) is None:
        resid = judged = _per_row("results", np.ravel(results), len(results))
    else:
        with limit_threads(None):
            fit = ours._fit()
        resid, judged = map(fit.design.unsort, (fit.standardized(), fit.judged))
    nobs, points = len(resid), np.asarray(cutoff, dtype=float)
    if np.isnan(points).any():
        raise ValueError("cutoff must not be NaN.")
    if initial is not None:
        judged = _per_row("initial", np.ravel(initial), nobs)
    terms = _apply(mark, resid)
    if weights is not None:
        terms = (_per_row("weights", weights, nobs).T * terms).T
    order = np.argsort(judged)
    sums = np.concatenate([np.zeros_like(terms[:1]), terms[order].cumsum(axis=0)])
    return sums[np.searchsorted(judged[order], points, side="right")] / nobs


@dataclass(frozen=True, repr=False)
class TruncatedMoment:
    """A truncated moment of the standardised residuals.

    Attributes
    ----------
    value, se : float
        The moment and its standard error.
    """

    value: float
    se: float
    _report: Report

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """The lower and upper confidence limits."""
        reach = -special.ndtri(check_number("alpha", alpha, 0, 1) / 2) * self.se
        return np.array([self.value - reach, self.value + reach])

    def summary(self, alpha: float = 0.05) -> Summary:
        """The moment as a table, with a test that it is zero."""
        z = self.value / self.se if self.se else math.nan
        row = [self.value, self.se, z, 2 * special.ndtr(-abs(z)), *self.conf_int(alpha)]
        table = estimates_table(
            ["moment"],
            [np.array([cell]) for cell in row],
            label="value",
            use_t=False,
            alpha=alpha,
            title="Truncated Moment",
        )
        return Summary([table], closing_notes(self._report))

    def __repr__(self) -> str:
        return self.summary().as_text()


def truncated_moment(
    results: Any, mark: Mark, cutoff: float = math.inf, *, lower: float = -math.inf
) -> TruncatedMoment:
    r"""A truncated moment of the standardised residuals, with its standard error.

    Equation (3.1) of Berenguer-Rico and Nielsen (2017):

    .. math:: T = n^{-1} \sum_i m(u_i)\, 1\{u_i \le c\}, \qquad
              u_i = \hat\varepsilon_i / \hat\sigma,

    over all rows, outliers included. The standard error is that of their Corollary
    3.1, which allows for the estimated coefficients and scale. It uses sample moments
    and an estimated density, so it does not assume normality; it sums within
    clusters if the fit did.

    Parameters
    ----------
    results : results
        A fit of `RobustifiedLS`, `LTS` or statsmodels' OLS (whose scale is then taken
        without a correction for degrees of freedom).
    mark : int or callable
        A power, or a vectorised and differentiable function m.
    cutoff : float
        The upper limit c.
    lower : float
        A lower limit, for a moment truncated on both sides.

    Returns
    -------
    TruncatedMoment
        With ``value``, ``se``, ``conf_int()`` and ``summary()``.

    Examples
    --------
    The skewness of OLS residuals has variance 6/n under normality.

    >>> import statsmodels.formula.api as smf
    >>> from semirobust import simulate
    >>> from semirobust.outliers import truncated_moment
    >>> ols = smf.ols("y ~ x", simulate.outliers(60_000, rng=0)).fit()
    >>> print(f"{truncated_moment(ols, 3).se:.3f}")
    0.010
    """
    ours, report = _as_ours(results), Report()
    if ours is None:
        raise TypeError(
            "The standard error depends on how the residuals were estimated, so "
            "results must be a fit. For a plain sample, fit OLS on a constant."
        )
    if ours is not results and not results.cov_type.startswith(("nonrobust", "HC")):
        raise ValueError(
            f"An OLS fit's cov_type={results.cov_type!r} is not carried over. For "
            "clusters, fit RobustifiedLS(cutoff=numpy.inf) with cov_type='cluster'."
        )
    cutoff = check_number("cutoff", cutoff, -math.inf, math.inf, "(]")
    lower = check_number("lower", lower, -math.inf, cutoff, "[)")
    with limit_threads(None):
        fit = ours._fit()
        influence, resid = Influence(fit), fit.standardized()
        inside = (resid <= cutoff) & (resid > lower)
        terms, slopes = np.zeros((2, len(resid)))
        terms[inside] = _apply(mark, resid[inside])
        slopes[inside] = _derivative(mark, resid[inside])
        # How each term moves with its own fitted value, and with the scale.
        by_fit, by_scale = -slopes, -slopes * resid
        for sign, limit in ((1, cutoff), (-1, lower)):
            if math.isfinite(limit):
                density = density_weights(
                    resid - limit, influence.spread / fit.last.scale
                )
                flow = sign * _apply(mark, np.array([limit])) * density
                by_fit, by_scale = by_fit + flow, by_scale + limit * flow
        gradient = np.append(by_fit @ fit.design.x, by_scale.sum()) / fit.last.scale
        errors = (terms - terms.mean() + influence.values @ gradient) / len(resid)
        variance = ours._covariance.of_influence(fit.design.unsort(errors)[:, None])
    if not influence.precise:
        report.warn(InferenceWarning, IMPRECISE)
    return TruncatedMoment(float(terms.mean()), math.sqrt(variance.item()), report)


def _derivative(mark: Mark, resid: Floats) -> Floats:
    if not callable(mark):
        return mark * resid ** max(mark - 1, 0)
    step = 1e-6 * (1 + np.abs(resid))
    return (_apply(mark, resid + step) - _apply(mark, resid - step)) / (2 * step)
