"""The bivariate normal probability, and the likelihood of a probit with selection."""

import numpy as np
from scipy import special

from semirobust.base.numerics import Bools, Floats, is_positive_definite
from semirobust.selection.normal.likelihood import (
    Derivatives,
    SelectedLikelihood,
    distinct_maxima,
)
from semirobust.selection.probit import (
    LOG_ROOT_TWO_PI,
    probit,
    probit_terms,
    separating_columns,
)
from semirobust.shared.newton import Minimum

_TAIL = 1e-5
_PANELS = 16
_ROOTS, _WEIGHTS = special.roots_legendre(16)
_NODES = ((np.arange(_PANELS)[:, None] + (_ROOTS + 1) / 2) / _PANELS).ravel()
_NODE_WEIGHTS = np.tile(_WEIGHTS, _PANELS) / (2 * _PANELS)
_NEGLIGIBLE = 36.0  # a fall in the log of the integrand
_BLOCK_ROWS = 1024
# With a larger standard error of atanh(rho) the likelihood is flat enough to hide a
# second maximum, and the search is repeated from each of these correlations.
_LOOSE, _RIVAL_STARTS = 0.25, (-0.8, 0.8)


def log_bivariate_cdf(a: Floats, b: Floats, rho: Floats | float) -> Floats:
    """log P(U < a, V < b) for standard normals with correlation in (-1, 1).

    Owen's T function has absolute accuracy only, so small probabilities are
    recomputed as a sum of positive terms.
    """
    a, b, rho = np.broadcast_arrays(a, b, rho)
    a, b = np.where(a == 0, 1e-100, a), np.where(b == 0, 1e-100, b)
    root = np.sqrt((1 - rho) * (1 + rho))
    probability = (
        (special.ndtr(a) + special.ndtr(b) - ((a < 0) != (b < 0))) / 2
        - special.owens_t(a, (b - rho * a) / (a * root))
        - special.owens_t(b, (a - rho * b) / (b * root))
    )
    result = np.log(probability.clip(_TAIL, 1.0))
    small = np.flatnonzero(probability < _TAIL)
    for start in range(0, len(small), _BLOCK_ROWS):
        rows = small[start : start + _BLOCK_ROWS]
        result[rows] = _log_tail(a[rows], b[rows], rho[rows])
    return result


def _log_tail(a: Floats, b: Floats, rho: Floats) -> Floats:
    """The probability at correlation -1, plus the density integrated from -1 to rho.

    With correlation tanh(u), the integrand is log-concave:
    exp(-(a² + b²)/4 - falling e^(-2u) - rising e^(2u)) / (2π cosh u).
    """
    falling = np.maximum((a + b) ** 2 / 8, 1e-60)
    rising = np.maximum((a - b) ** 2 / 8, 1e-60)
    end = np.arctanh(rho)
    peak = np.minimum(end, np.log(falling / rising) / 4)
    level = falling * np.exp(-2 * peak) + rising * np.exp(2 * peak) + _NEGLIGIBLE
    root = level + np.sqrt(np.maximum(level**2 - 4 * falling * rising, 0))
    high = np.minimum(end, np.log(root / (2 * rising)) / 2)
    low = np.log(2 * falling / root) / 2
    low = np.maximum(low, np.minimum(high, 0) - _NEGLIGIBLE)
    width = np.maximum(high - low, 1e-300)
    growth = np.exp(low[:, None] + width[:, None] * _NODES)
    exponent = -falling[:, None] / growth**2 - rising[:, None] * growth**2
    top = exponent.max(axis=1)
    terms = np.exp(exponent - top[:, None]) / (growth + 1 / growth)
    integral = top + np.log(terms @ _NODE_WEIGHTS) + np.log(width / np.pi)

    upper = special.log_ndtr(np.minimum(a, b))
    lower = special.log_ndtr(-np.maximum(a, b))
    with np.errstate(divide="ignore"):
        opposed = upper + np.log(-np.expm1(np.minimum(lower - upper, 0)))
    return np.logaddexp(opposed, integral - (a**2 + b**2) / 4)


class SelectedProbit(SelectedLikelihood):
    """A probit outcome under selection; the coefficients are followed by rho.

    A selected row has the probability Φ₂(a, b, q rho), where q = ±1 is the sign of its
    outcome, a is q times the outcome's index, and b is the selection index.
    """

    @property
    def label(self) -> Bools:
        """The outcome of each selected row."""
        return self.response == 1

    def _indices(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        split = self.outcome.shape[1]
        sign = 2.0 * self.response - 1
        outcome = sign * (self.outcome @ params[:split])
        return sign, outcome, self.selection @ params[split:-1]

    def contributions(self, params: Floats) -> Floats:
        sign, a, index = self._indices(params)
        value, chosen = np.empty(len(index)), self.selected
        value[~chosen] = special.log_ndtr(-index[~chosen])
        value[chosen] = log_bivariate_cdf(a, index[chosen], sign * params[-1])
        return value

    def _derivatives(self, params: Floats, scores: Floats | None) -> Derivatives:
        sign, a, index = self._indices(params)
        chosen, others = np.flatnonzero(self.selected), np.flatnonzero(~self.selected)
        b, rho, rest = index[chosen], sign * params[-1], 1 - params[-1] ** 2
        log_cdf = log_bivariate_cdf(a, b, rho)
        a_given, b_given = (a - rho * b) / rest, (b - rho * a) / rest
        # da, db and dr are the derivatives of log_cdf in a, b and rho.
        root, shift = np.sqrt(rest), LOG_ROOT_TWO_PI + log_cdf
        da = np.exp(special.log_ndtr(b_given * root) - a**2 / 2 - shift)
        db = np.exp(special.log_ndtr(a_given * root) - b**2 / 2 - shift)
        dr = np.exp(-(a * a_given + b * b_given) / 2 - LOG_ROOT_TWO_PI - shift) / root

        # Every row's log-likelihood, with its derivatives in the selection index.
        value, slope, curve = np.empty((3, len(index)))
        value[others], mills, curve[others] = probit_terms(-index[others])
        value[chosen], slope[chosen], slope[others] = log_cdf, db, -mills
        curve[chosen] = -db * (b + db) - rho * dr

        x, z, w = self.outcome, self.selection, self.weight[chosen]
        z_chosen, k = z[chosen], x.shape[1]
        hessian = np.zeros((len(params), len(params)))
        hessian[:k, :k] = (x.T * (w * (-da * (a + da) - rho * dr))) @ x
        hessian[:k, k:-1] = (x.T * (w * sign * (dr - da * db))) @ z_chosen
        hessian[k:-1, k:-1] = (z.T * (self.weight * curve)) @ z
        hessian[:k, -1] = -(w * dr * (a_given + da)) @ x
        hessian[k:-1, -1] = -(w * sign * dr * (b_given + db)) @ z_chosen
        hessian[-1, -1] = w @ (dr * (rho / rest + a_given * b_given - dr))
        hessian = np.triu(hessian) + np.triu(hessian, 1).T
        if scores is not None:
            scores[others] = 0
            scores[chosen, :k] = (sign * da)[:, None] * x
            scores[:, k:-1], scores[chosen, -1] = slope[:, None] * z, sign * dr
        parts = (w * sign * da) @ x, (self.weight * slope) @ z, w @ (sign * dr)
        return Derivatives(float(self.weight @ value), np.hstack(parts), hessian)

    def is_separated(self) -> bool:
        own = separating_columns(self.label, self.outcome)
        return bool(own.size) or super().is_separated()

    def outcome_alone(self) -> Minimum:
        """The outcome's probit, which with that of selection is best at rho = 0."""
        return probit(self.label, self.outcome, self.weight[self.selected])

    def search(self, start: Floats, maxiter: int | None) -> list[Minimum]:
        """The maxima found from a start, and from each side of it if rho is loose."""
        found = self.maximize(start, maxiter)
        regular = found.converged and is_positive_definite(found.hessian)
        if regular and np.linalg.inv(found.hessian)[-1, -1] < _LOOSE**2:
            return [found]
        starts = (np.append(start[:-1], rho) for rho in _RIVAL_STARTS)
        return distinct_maxima([found, *(self.maximize(s, maxiter) for s in starts)])


def both_succeed(
    outcome: Floats, selection: Floats, rho: float, given_selection: bool
) -> Floats:
    """P(y = 1, s = 1) at two indices, or P(y = 1 | s = 1); NaN where either is."""
    logs, known = np.full(len(outcome), np.nan), ~np.isnan(outcome + selection)
    logs[known] = log_bivariate_cdf(outcome[known], selection[known], rho)
    if given_selection:
        logs -= special.log_ndtr(selection)
    return np.exp(np.minimum(logs, 0))
