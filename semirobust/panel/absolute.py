"""Minimising the trimmed absolute deviations exactly, from one start.

The loss is piecewise linear. Inside a ball of coefficients most pairs cannot reach a
kink, so they merge into one linear term and the simplex method sees only the rest. A
minimum inside the ball is a minimum of the whole loss; otherwise the ball moves and
grows. A smoothed loss supplies the first centre.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from semirobust._ext.hinge_simplex import minimize_hinges
from semirobust._ext.pair_losses import nearby_hinges
from semirobust.base.numerics import Floats, Ints
from semirobust.panel.pairs import Pairs
from semirobust.panel.squares import Solution
from semirobust.shared.newton import minimize_newton

_STRICT, _LEVEL_EDGE, _LEFT_BALL, _STALLED = range(4)
# Kinks examined beyond a local minimum of the truncated loss, along each edge.
_LOOKAHEAD = 30


def _tolerance(pairs: Pairs) -> float:
    """Slopes below this are rounding error."""
    return 1e-10 + 1e-14 * len(pairs.y)


@dataclass(frozen=True, eq=False)
class Ball:
    """The loss within ``radius`` of ``centre``, for any weights on the units."""

    centre: Floats
    radius: float
    x: Floats
    first: NDArray[np.intc] | None
    second: NDArray[np.intc] | None
    residuals: Floats
    sizes: Floats
    unit: Ints
    row_slopes: Floats

    @classmethod
    def around(
        cls, pairs: Pairs, weights: Floats, centre: Floats, radius: float
    ) -> "Ball":
        """Find the kinks that cross the ball, among units of positive weight."""
        if radius < np.inf:
            slack = radius * pairs.norms + 1e-10
        else:
            slack = np.full(len(pairs.y), np.inf)
        find = partial(
            nearby_hinges,
            *(pairs.y, centre @ pairs.x, slack, pairs.starts, weights),
            *(pairs.reach, pairs.limit, pairs.truncated),
        )
        capacity = min(3 * pairs.count, max(len(pairs.y), pairs.count // 8, 50_000))
        found = find(capacity)
        if found[0] > capacity:
            found = find(found[0])
        count, first, second, residuals, sizes, row_slopes = found
        first, second = first[:count], second[:count]
        rest = (residuals[:count], sizes[:count], pairs.unit[first], row_slopes)
        if count > max(len(pairs.y), 200_000 // len(centre)):
            return cls(centre, radius, pairs.x, first, second, *rest)
        differences = pairs.x.take(first, axis=1) - pairs.x.take(second, axis=1)
        return cls(centre, radius, differences, None, None, *rest)

    def minimize(
        self, pairs: Pairs, weights: Floats, linear: Floats, step: float
    ) -> tuple[Floats, int]:
        """The simplex's point and status; ``step`` guesses how far away that is."""
        move, status, _ = minimize_hinges(
            self.x,
            self.first,
            self.second,
            self.residuals,
            self.sizes * weights[self.unit],
            linear,
            self.radius,
            step,
            _tolerance(pairs),
            _LOOKAHEAD if pairs.truncated else 0,
        )
        return self.centre + move, status


def _descend(
    pairs: Pairs, weights: Floats, start: Floats, radius: float, tilt: Floats | float
) -> tuple[Floats, int]:
    """Minimise the loss plus ``tilt'params`` over ever larger balls."""
    point, step = start, radius / 8
    for _ in range(100):
        if pairs.count <= 1000 or radius > 100:
            radius = np.inf
        ball = Ball.around(pairs, weights, point, radius)
        linear = pairs.x @ (ball.row_slopes * weights[pairs.unit]) + tilt
        point, status = ball.minimize(pairs, weights, linear, step)
        if status != _LEFT_BALL or radius == np.inf:
            break
        radius *= 2 if len(ball.sizes) > 50 * len(start) else 8
    return point, status


def minimize_absolute(
    pairs: Pairs, weights: Floats, start: Floats, radius: float
) -> Solution:
    """The exact minimum, expected within ``radius`` of the start.

    Where the minimum is flat, two slight and opposite tilts find two far corners of
    it. Their midpoint is returned, as the median of an even sample is.
    """
    point, status = _descend(pairs, weights, start, radius, 0.0)
    if status != _LEVEL_EDGE:
        return Solution(point, status != _STALLED, status != _LEFT_BALL)
    # The logarithms are unrelated numbers, so no edge is level under the tilt.
    tilt = 1e3 * _tolerance(pairs) * np.log(np.arange(len(start)) + np.pi) @ pairs.axes
    corners = []
    for sign in (1, -1):
        corner, status = _descend(pairs, weights, point, radius, sign * tilt)
        if status in (_LEFT_BALL, _STALLED):
            return Solution(point, True, status == _STALLED)
        corners.append(corner)
    middle, slack = (corners[0] + corners[1]) / 2, (corners[0] - corners[1]) / 2
    if np.abs(slack).max() < 1e-9:
        return Solution(point, True)
    if pairs.truncated:
        at_middle, at_point = (
            pairs.value("absolute", p, weights) for p in (middle, point)
        )
        if abs(at_middle - at_point) > 1e-10 * at_point:
            return Solution(middle if at_middle < at_point else point, True)
    return Solution(middle, True, True, slack)


def smooth_absolute(
    pairs: Pairs, weights: Floats, start: Floats, bandwidth: float, maxiter: int
) -> Floats:
    """A few Newton steps on the loss averaged over d ± bandwidth."""
    return minimize_newton(
        lambda params: pairs.derivatives("absolute", params, weights, bandwidth),
        start,
        tolerance=bandwidth / np.sqrt(len(pairs.y)),
        max_step=4 * bandwidth + float(np.linalg.norm(start)),
        maxiter=maxiter,
    ).point


def refine_absolute(
    pairs: Pairs, weights: Floats, start: Floats, spread: float
) -> Solution:
    """The exact minimum from a start that is a few standard errors off.

    ``spread`` is the scale of the residuals.
    """
    k, rows = len(start), len(pairs.y)
    share = min(0.5, 4 * (k / pairs.count) ** (1 / 3))
    if pairs.count * k > 10_000:
        start = smooth_absolute(pairs, weights, start, share * spread, 5)
    radius = spread * np.sqrt(share * k / rows)
    return minimize_absolute(pairs, weights, start, radius)


def solve_absolute(pairs: Pairs, start: Floats) -> Solution:
    """The exact minimum from any start."""
    few = pairs.thinned
    spread = few.residual_scale(start)
    for _ in range(12):
        start = smooth_absolute(few, few.weights, start, spread, 6)
        previous, spread = spread, few.residual_scale(start)
        if spread > previous / 3:
            break
    return refine_absolute(pairs, pairs.weights, start, spread)


class AbsoluteRefit:
    """Exact minima under resampled weights, which share one ball about the estimate."""

    def __init__(self, pairs: Pairs, estimate: Floats, distance: float) -> None:
        """``distance`` is how far a typical draw lies from the estimate."""
        self.pairs, self.estimate, self.distance = pairs, estimate, distance
        self.spread = pairs.residual_scale(estimate)
        self.ball: Ball | None = None
        k = len(estimate)
        radius = distance * (1 + 1.2 / np.sqrt(k))
        kinks = pairs.count * min(1.0, radius * np.sqrt(k) / self.spread)
        if kinks * k <= 2 * pairs.count + 30_000:
            self.ball = Ball.around(pairs, pairs.weights, estimate, radius)
            self.unit_slopes = pairs.sum_by_unit(self.ball.row_slopes).T.copy()

    def __call__(self, weights: Floats) -> Solution:
        if self.ball is None:
            return refine_absolute(self.pairs, weights, self.estimate, self.spread)
        point, status = self.ball.minimize(
            self.pairs, weights, self.unit_slopes @ weights, self.distance / 2
        )
        if status == _STRICT:
            return Solution(point, True)
        return minimize_absolute(self.pairs, weights, point, self.distance)
