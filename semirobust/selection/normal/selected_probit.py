"""The likelihood of the bivariate probit with selection, and its maximum."""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from semirobust.base.numerics import Bools, Floats, Ints, is_positive_definite
from semirobust.base.threads import sum_over_blocks
from semirobust.selection.normal.bivariate import log_bivariate_cdf
from semirobust.selection.probit import LOG_ROOT_TWO_PI, probit, probit_terms
from semirobust.selection.separation import separating_columns
from semirobust.shared.newton import Minimum, minimize_newton
from semirobust.shared.whitening import whiten_design

# A correlation this large counts as 1. The search stops a little further out.
BOUNDARY = 0.999
_RHO_LIMIT = float(np.arctanh(0.9999))


@dataclass(frozen=True)
class SelectedProbit:
    """The likelihood of a probit outcome seen only where a second probit selects.

    Parameters are the outcome coefficients, the selection coefficients and rho.
    ``outcome`` and ``label`` hold the selected rows only.
    """

    label: Bools
    outcome: Floats
    selected: Bools
    selection: Floats
    weight: Floats

    def _indices(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        split = self.outcome.shape[1]
        sign = 2.0 * self.label - 1
        outcome = sign * (self.outcome @ params[:split])
        return sign, outcome, self.selection @ params[split:-1]

    def contributions(self, params: Floats) -> Floats:
        """Each row's log-likelihood."""
        sign, a, index = self._indices(params)
        value, chosen = np.empty(len(index)), self.selected
        value[~chosen] = special.log_ndtr(-index[~chosen])
        value[chosen] = log_bivariate_cdf(a, index[chosen], sign * params[-1])
        return value

    def derivatives(
        self, params: Floats, by_row: bool = False
    ) -> tuple[float, Floats, Floats]:
        """The log-likelihood, its score (summed, or by row) and its Hessian."""
        nobs, before = len(self.weight), self._selected_before
        scores = np.empty((nobs * by_row, len(params)))

        def terms(rows: slice) -> tuple[float, Floats, Floats]:
            seen = slice(before[rows.start], before[rows.stop])
            block = SelectedProbit(
                self.label[seen],
                self.outcome[seen],
                self.selected[rows],
                self.selection[rows],
                self.weight[rows],
            )
            return block._derivatives(params, scores[rows] if by_row else None)

        value, score, hessian = sum_over_blocks(terms, nobs)
        return value, scores if by_row else score, hessian

    @functools.cached_property
    def _selected_before(self) -> Ints:
        return np.append(0, np.cumsum(self.selected))

    def _derivatives(
        self, params: Floats, scores: Floats | None
    ) -> tuple[float, Floats, Floats]:
        """The sums over all rows at once; each row's score goes into ``scores``."""
        sign, a, index = self._indices(params)
        chosen, others = np.flatnonzero(self.selected), np.flatnonzero(~self.selected)
        b, rho, rest = index[chosen], sign * params[-1], 1 - params[-1] ** 2
        log_cdf = log_bivariate_cdf(a, b, rho)
        a_given, b_given = (a - rho * b) / rest, (b - rho * a) / rest
        root, shift = np.sqrt(rest), LOG_ROOT_TWO_PI + log_cdf
        da = np.exp(special.log_ndtr(b_given * root) - a**2 / 2 - shift)
        db = np.exp(special.log_ndtr(a_given * root) - b**2 / 2 - shift)
        dr = np.exp(-(a * a_given + b * b_given) / 2 - LOG_ROOT_TWO_PI - shift) / root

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
        return float(self.weight @ value), np.hstack(parts), hessian

    def independent(self) -> tuple[Minimum, Minimum]:
        """The two probits that maximise the likelihood at rho = 0."""
        return (
            probit(self.label, self.outcome, self.weight[self.selected]),
            probit(self.selected, self.selection, self.weight),
        )

    def maximize(self, start: Floats) -> Minimum:
        """Newton's method in atanh(rho); only the point is turned back to rho."""

        def derivatives(point: Floats) -> tuple[float, Floats, Floats]:
            rho = np.tanh(np.clip(point[-1], -_RHO_LIMIT, _RHO_LIMIT))
            with np.errstate(over="ignore", invalid="ignore"):
                value, score, hessian = self.derivatives(np.append(point[:-1], rho))
                chain = np.ones(len(point))
                chain[-1] = (1 - rho**2) * (abs(point[-1]) < _RHO_LIMIT)
                hessian *= np.outer(chain, chain)
                hessian[-1, -1] -= 2 * rho * chain[-1] * score[-1]
                return -value, -score * chain, -hessian

        newton = functools.partial(
            minimize_newton, derivatives, tolerance=1e-8, max_step=1.0
        )
        found = newton(np.append(start[:-1], np.arctanh(start[-1])), maxiter=12)
        if abs(found.point[-1]) > 2 and found.hessian[-1, -1] < 0.1:
            # The likelihood can level off long before the boundary that it tends to.
            edge = newton(
                np.append(found.point[:-1], np.sign(found.point[-1]) * _RHO_LIMIT)
            )
            found = edge if edge.value <= found.value + 1e-6 else found
        if not found.converged:
            found = newton(found.point)
        rho = np.tanh(np.clip(found.point[-1], -_RHO_LIMIT, _RHO_LIMIT))
        return found._replace(point=np.append(found.point[:-1], rho))

    def search(self, start: Floats) -> Minimum:
        """Maximise; if rho is loosely determined, look for a rival on each side."""
        found = self.maximize(start)
        regular = found.converged and is_positive_definite(found.hessian)
        if regular and np.linalg.inv(found.hessian)[-1, -1] < 0.25**2:
            return found
        for rho in (-0.8, 0.8):
            rival = self.maximize(np.append(start[:-1], rho))
            if rival.value < found.value - 1e-6:
                found = rival
        return found


class Whitened(NamedTuple):
    """A likelihood on whitened regressors, and the matrix that undoes that."""

    likelihood: SelectedProbit
    transform: Floats


def whiten(likelihood: SelectedProbit, constants: list[int | None]) -> Whitened:
    """Whiten both equations, centring those that have a constant."""
    matrices = likelihood.outcome, likelihood.selection
    designs, transforms = zip(*map(whiten_design, matrices, constants), strict=True)
    whitened = replace(likelihood, outcome=designs[0], selection=designs[1])
    return Whitened(whitened, linalg.block_diag(*transforms, 1.0))


def refit(
    data: Whitened, raw: SelectedProbit, start: Floats, counts: Ints
) -> Floats | None:
    """One bootstrap draw, from the estimate.

    A draw that ends at the boundary is kept: leaving it out would hide the very
    spread that the bootstrap is to measure.
    """
    drawn, full = counts > 0, data.likelihood
    seen = drawn[full.selected]
    label, selected = full.label[seen], full.selected[drawn]
    for labels, exog in (label, raw.outcome[seen]), (selected, raw.selection[drawn]):
        if separating_columns(labels, exog).size:
            return None
    outcome, selection = full.outcome[seen], full.selection[drawn]
    weight = counts[drawn].astype(float)
    # The search cannot leave the boundary, so a draw starts inside it.
    start = np.append(start[:-1], np.clip(start[-1], -0.95, 0.95))
    found = SelectedProbit(label, outcome, selected, selection, weight).maximize(start)
    free = len(start) - (abs(found.point[-1]) >= BOUNDARY)
    if found.converged and np.linalg.eigvalsh(found.hessian[:free, :free])[0] > 1e-6:
        return data.transform @ found.point
    return None


def both_succeed(
    outcome: Floats, selection: Floats, rho: float, given_selection: bool
) -> Floats:
    """P(y = 1, s = 1) at two indices, or P(y = 1 | s = 1); NaN where either is."""
    logs, known = np.full(len(outcome), np.nan), ~np.isnan(outcome + selection)
    logs[known] = log_bivariate_cdf(outcome[known], selection[known], rho)
    if given_selection:
        logs -= special.log_ndtr(selection)
    return np.exp(np.minimum(logs, 0))
