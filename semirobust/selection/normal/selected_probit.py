"""The likelihood of the bivariate probit with selection."""

import numpy as np
from scipy import special

from semirobust.base.numerics import Bools, Floats, is_positive_definite
from semirobust.selection.normal.bivariate import log_bivariate_cdf
from semirobust.selection.normal.likelihood import (
    Derivatives,
    SelectedLikelihood,
    distinct_maxima,
)
from semirobust.selection.probit import LOG_ROOT_TWO_PI, probit, probit_terms
from semirobust.selection.separation import separating_columns
from semirobust.shared.newton import Minimum

# With a larger standard error of atanh(rho) the likelihood is flat enough to hide a
# second maximum, and the search is repeated from each of these correlations.
_LOOSE, _RIVAL_STARTS = 0.25, (-0.8, 0.8)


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

    def independent(self) -> tuple[Minimum, Minimum]:
        """The two probits that maximise the likelihood at rho = 0."""
        return (
            probit(self.label, self.outcome, self.weight[self.selected]),
            probit(self.selected, self.selection, self.weight),
        )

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
