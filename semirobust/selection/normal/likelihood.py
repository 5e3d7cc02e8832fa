"""What the likelihoods of the two normal selection models share, and their maximum."""

import functools
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
from scipy import linalg

from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.base.threads import sum_over_blocks
from semirobust.selection.probit import separating_columns
from semirobust.shared.newton import Minimum, minimize_newton
from semirobust.shared.whitening import whiten_design

# A correlation this large counts as 1. The search stops a little further out.
BOUNDARY = 0.999
_ATANH_LIMIT = float(np.arctanh(0.9999))
# Log-likelihoods that differ by less belong to the same maximum.
SAME_HEIGHT = 1e-6
# Newton's method reaches a regular maximum in about half of the first number of steps.
# After them the boundary is tried, and the search goes on for at most the second.
_FIRST_STEPS, _MORE_STEPS = 12, 100
# Past this atanh(rho), which is rho = 0.96, a curvature this small means that the
# likelihood has levelled off on its way to the boundary.
_FAR_OUT, _LEVEL = 2.0, 0.1
# The search cannot leave the boundary, so it starts at most this far out.
FARTHEST_START = 0.95
# A smaller curvature, on whitened regressors, leaves a coefficient undetermined.
_SINGULAR = 1e-6


class Derivatives(NamedTuple):
    """A log-likelihood, its score (summed, or a row for each row) and its Hessian."""

    value: float
    score: Floats
    hessian: Floats


@dataclass(frozen=True)
class SelectedLikelihood:
    """The likelihood of an outcome that is seen only where a probit selects.

    The parameters begin with the outcome's coefficients and those of selection, and
    end with rho. ``response`` and its regressors ``outcome`` hold the selected rows
    only; ``selected``, its regressors ``selection``, and ``weight`` hold every row.
    """

    response: Floats
    outcome: Floats
    selected: Bools
    selection: Floats
    weight: Floats

    def contributions(self, params: Floats) -> Floats:
        """Each row's log-likelihood, before its weight."""
        raise NotImplementedError

    def _derivatives(self, params: Floats, scores: Floats | None) -> Derivatives:
        """The sums over all rows at once; each row's score goes into ``scores``."""
        raise NotImplementedError

    def is_separated(self) -> bool:
        """Whether one regressor predicts a binary response without error."""
        return bool(separating_columns(self.selected, self.selection).size)

    def derivatives(self, params: Floats, by_row: bool = False) -> Derivatives:
        """The weighted log-likelihood and its first two derivatives."""
        nobs, before = len(self.weight), self._selected_before
        scores = np.empty((nobs * by_row, len(params)))

        def terms(rows: slice) -> Derivatives:
            block = self._rows(rows, slice(before[rows.start], before[rows.stop]))
            return block._derivatives(params, scores[rows] if by_row else None)

        value, score, hessian = sum_over_blocks(terms, nobs)
        if by_row:
            scores *= self.weight[:, None]
        return Derivatives(value, scores if by_row else score, hessian)

    @functools.cached_property
    def _selected_before(self) -> Ints:
        return np.append(0, np.cumsum(self.selected))

    def _rows(self, rows: slice | Bools, seen: slice | Bools) -> Self:
        """Some ``rows``, which are ``seen`` among the selected."""
        return type(self)(
            self.response[seen],
            self.outcome[seen],
            self.selected[rows],
            self.selection[rows],
            self.weight[rows],
        )

    def resampled(self, counts: Ints | Floats) -> Self:
        """The likelihood of a sample that has each row ``counts`` times."""
        drawn = counts > 0
        part = self._rows(drawn, drawn[self.selected])
        return replace(part, weight=part.weight * counts[drawn])

    def _in_atanh(self, point: Floats) -> tuple[float, Floats, Floats]:
        """Minus the derivatives, at a point that ends with atanh(rho)."""
        rho = np.tanh(np.clip(point[-1], -_ATANH_LIMIT, _ATANH_LIMIT))
        with np.errstate(over="ignore", invalid="ignore"):
            value, score, hessian = self.derivatives(np.append(point[:-1], rho))
            chain = np.ones(len(point))
            chain[-1] = (1 - rho**2) * (abs(point[-1]) < _ATANH_LIMIT)
            hessian *= np.outer(chain, chain)
            hessian[-1, -1] -= 2 * rho * chain[-1] * score[-1]
            return -value, -score * chain, -hessian

    def maximize(
        self, start: Floats, maxiter: int | None = None, rough: bool = False
    ) -> Minimum:
        """Newton's method in atanh(rho); only the point is turned back to rho.

        A ``rough`` search only finds out which maximum a start leads to.
        """
        steps = maxiter or _FIRST_STEPS + _MORE_STEPS
        first = min(steps, _FIRST_STEPS)
        newton = functools.partial(
            minimize_newton,
            self._in_atanh,
            tolerance=0.03 if rough else 1e-8,
            max_step=1.0,
            maxiter=steps - first,
        )
        found = newton(np.append(start[:-1], np.arctanh(start[-1])), maxiter=first)
        if abs(found.point[-1]) > _FAR_OUT and found.hessian[-1, -1] < _LEVEL:
            limit = np.copysign(_ATANH_LIMIT, found.point[-1])
            edge = newton(np.append(found.point[:-1], limit))
            found = edge if edge.value <= found.value + SAME_HEIGHT else found
        if not found.converged:
            found = newton(found.point)
        rho = np.tanh(np.clip(found.point[-1], -_ATANH_LIMIT, _ATANH_LIMIT))
        return found._replace(point=np.append(found.point[:-1], rho))


Likelihood = TypeVar("Likelihood", bound=SelectedLikelihood)


@dataclass(frozen=True)
class Whitened(Generic[Likelihood]):
    """A likelihood on whitened data, and the way back to the user's units.

    Its log exceeds that in the user's units by ``excess``.
    """

    likelihood: Likelihood
    transform: Floats
    origin: Floats
    excess: float = 0.0

    def params(self, point: Floats) -> Floats:
        """The parameters, in the user's units, of a whitened point."""
        return self.origin + self.transform @ point

    def point(self, params: Floats) -> Floats:
        """The inverse of `params`."""
        return np.linalg.solve(self.transform, params - self.origin).astype(float)


def whiten(
    likelihood: Likelihood, constants: list[int | None], ancillary: int
) -> Whitened[Likelihood]:
    """Whiten both equations' regressors, centring those that have a constant.

    The last ``ancillary`` parameters, which are not coefficients, stay as they are.
    """
    matrices = likelihood.outcome, likelihood.selection
    designs, transforms = zip(*map(whiten_design, matrices, constants), strict=True)
    whitened = replace(likelihood, outcome=designs[0], selection=designs[1])
    transform = linalg.block_diag(*transforms, np.eye(ancillary))
    return Whitened(whitened, transform, np.zeros(len(transform)))


def distinct_maxima(ends: list[Minimum]) -> list[Minimum]:
    """Where some searches ended, the highest first; of equals, only the earliest."""
    kept: list[Minimum] = []
    for end in ends:
        if all(abs(end.value - other.value) > SAME_HEIGHT for other in kept):
            kept.append(end)
    return sorted(kept, key=lambda end: end.value)


def refit(
    data: Whitened[Likelihood], raw: Likelihood, start: Floats, counts: Ints
) -> Floats | None:
    """One bootstrap draw, from the whitened estimate; ``raw`` is in the user's units.

    A draw that ends at the boundary is kept: leaving it out would hide the very
    spread that the bootstrap is to measure.
    """
    if raw.resampled(counts).is_separated():
        return None
    start = np.append(start[:-1], np.clip(start[-1], -FARTHEST_START, FARTHEST_START))
    found = data.likelihood.resampled(counts).maximize(start)
    free = len(start) - (abs(found.point[-1]) >= BOUNDARY)
    if not found.converged:
        return None
    regular = np.linalg.eigvalsh(found.hessian[:free, :free])[0] > _SINGULAR
    return data.params(found.point) if regular else None
