"""The estimate, by one search for a convex loss and many for any other."""

from typing import NamedTuple

import numpy as np

from semirobust.base.numerics import Counts, Floats
from semirobust.panel.absolute import AbsoluteRefit, minimize_absolute, solve_absolute
from semirobust.panel.pairs import Loss, Pairs
from semirobust.panel.squares import Solution, minimize_squares
from semirobust.shared.rivals import Optimum

# Truncation and censoring shrink the within estimator, so the starts are multiples of
# it, the likeliest first.
_MULTIPLES = (1, 0, 2, 4, 1.5, 8)
# Random jumps share a budget of pairs times coefficients: local minima crowd together
# as the sample grows, and each search costs more.
_JUMP_BUDGET, _FEWEST_JUMPS, _MOST_JUMPS = 2e6, 2, 60
# A minimum is distant beyond this many standard errors, plus two for each coefficient
# in quadrature. Nearer ones are dips of the same valley, which the draws explore.
_DISTANT = 8
_MOST_RIVALS = 3
# Random signs enough to give a standard deviation to about 13%.
_SIGN_DRAWS = 30
# A draw of TLAD lies about this many times `Pairs.resolution` from the estimate, in
# each coefficient. These size the first ball, which grows if it must.
_CENSORED_REACH, _TRUNCATED_REACH = 1.7, 2.5
# A second search starts this many times as far from the estimate as the first ended.
_OVERSHOOT = 2.5
# Below this many pairs times coefficients a draw is mostly Python, which holds the GIL.
_WORTH_THREADS = 50_000
# Above this many rows, a draw on every core would take too much memory.
_MOST_THREADED_ROWS = 250_000


class LocalMinimum(NamedTuple):
    """One search's result."""

    value: float
    solution: Solution


def _solve(pairs: Pairs, loss: Loss, start: Floats, maxiter: int | None) -> Solution:
    if loss == "absolute":
        return solve_absolute(pairs, start, maxiter)
    return minimize_squares(pairs, pairs.weights, start, maxiter)


def search(
    pairs: Pairs,
    loss: Loss,
    start: Floats | None,
    rng: np.random.Generator,
    maxiter: int | None = None,
) -> list[LocalMinimum]:
    """The distinct local minima found, lowest first; a convex loss has one.

    The other losses start from multiples of the within estimator. Where they have
    kinks, random jumps of two to sixteen standard errors from the best point follow.
    """
    within = pairs.x @ pairs.y / len(pairs.y)
    found: list[LocalMinimum] = []

    def record(solution: Solution) -> None:
        gaps = (np.abs(solution.params - m.solution.params).max() for m in found)
        if min(gaps, default=1.0) > 1e-8:
            value = pairs.value(loss, solution.params, pairs.weights)
            found.append(LocalMinimum(value, solution))
            found.sort(key=lambda minimum: minimum.value)

    if pairs.convex:
        if start is None:
            start = within if loss == "squares" else np.zeros(len(within))
        record(_solve(pairs, loss, start, maxiter))
        return found
    affordable = _JUMP_BUDGET / (pairs.count * (len(within) + 3))
    jumps = int(np.clip(affordable, _FEWEST_JUMPS, _MOST_JUMPS))
    starts = [multiple * within for multiple in _MULTIPLES[: max(jumps, 3)]]
    for point in starts if start is None else [start, *starts]:
        record(_solve(pairs, loss, point, maxiter))
    if loss == "squares" and not pairs.truncated:
        return found
    resolution = pairs.resolution(found[0].solution.params)
    for jump in range(jumps):
        best = found[0].solution.params
        size = 2 ** (jump % 4 + 1) * resolution
        point = best + size * rng.standard_normal(len(best))
        if loss == "squares":
            record(minimize_squares(pairs, pairs.weights, point, maxiter))
        else:
            radius = size * np.sqrt(len(best))
            record(minimize_absolute(pairs, pairs.weights, point, radius, maxiter))
    return found


def rival_minima(
    pairs: Pairs, loss: Loss, found: list[LocalMinimum], rng: np.random.Generator
) -> list[Optimum]:
    """Up to three distant minima that a bootstrap draw might prefer, with their leads.

    Their loss exceeds the least by under two standard deviations of the
    difference, which random signs on the units measure.
    """
    best = found[0].solution.params
    distant = (_DISTANT + 2 * np.sqrt(len(best))) * pairs.resolution(best)
    kept, leads = [best], []
    for value, (params, *_) in found[1:]:
        nearest = min(np.linalg.norm(params - other) for other in kept)
        if len(kept) > _MOST_RIVALS or nearest < distant:
            continue
        noise = []
        for _ in range(_SIGN_DRAWS):
            signed = pairs.weights * rng.choice((-1.0, 1.0), len(pairs.weights))
            noise.append(
                pairs.value(loss, params, signed) - pairs.value(loss, best, signed)
            )
        gap, deviation = value - found[0].value, np.sqrt(np.mean(np.square(noise)))
        if gap < 2 * deviation:
            kept.append(params)
            leads.append(float(gap / deviation))
    return list(zip(kept[1:], leads, strict=True))


class UnitRefit:
    """The estimate on resampled units; None if they do not identify it.

    The search starts from the estimate and from each rival minimum. Newton's method
    stops at the nearest of the truncated squares' many small dips, which would
    understate the spread, so it also comes back from beyond that dip.
    """

    def __init__(
        self, pairs: Pairs, loss: Loss, estimate: Floats, rivals: list[Floats]
    ) -> None:
        self.pairs, self.loss, self.starts = pairs, loss, [estimate, *rivals]
        self.simplexes = []
        if loss == "absolute":
            distance = np.sqrt(len(estimate)) * pairs.resolution(estimate)
            distance *= _TRUNCATED_REACH if pairs.truncated else _CENSORED_REACH
            self.simplexes = [AbsoluteRefit(pairs, p, distance) for p in self.starts]

    @property
    def releases_gil(self) -> bool:
        """Whether draws gain from running on threads."""
        k, rows = self.pairs.x.shape
        return self.pairs.count * k >= _WORTH_THREADS and rows <= _MOST_THREADED_ROWS

    def __call__(self, counts: Counts) -> Floats | None:
        pairs, weights = self.pairs, self.pairs.weights * counts
        if self.simplexes:
            found = [refit(weights) for refit in self.simplexes]
        else:
            found = [minimize_squares(pairs, weights, start) for start in self.starts]
            if pairs.truncated:
                beyond = (
                    _OVERSHOOT * found[0].params - (_OVERSHOOT - 1) * self.starts[0]
                )
                found.append(minimize_squares(pairs, weights, beyond))
        if len(found) > 1:
            found.sort(key=lambda one: pairs.value(self.loss, one.params, weights))
        best = found[0]
        usable = best.converged and best.identified
        return pairs.transform @ best.params if usable else None
