"""Minimising the trimmed absolute deviations exactly, from one start.

The loss is piecewise linear. Inside a ball of coefficients most pairs cannot reach a
kink, so they merge into one linear term and the simplex method sees only the rest. A
minimum inside the ball is a minimum of the whole loss; otherwise the ball moves and
grows. A smoothed loss supplies the first centre.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from semirobust._ext.hinge_simplex import minimize_hinges
from semirobust._ext.pair_losses import nearby_hinges
from semirobust.base.numerics import Floats, Ints
from semirobust.panel.pairs import ON_KINK, Pairs
from semirobust.panel.squares import Solution, has_curvature
from semirobust.shared.newton import minimize_newton

_STRICT, _LEVEL_EDGE, _LEFT_BALL, _STALLED = range(4)
# Kinks examined beyond a local minimum of a non-convex loss, along each edge.
_LOOKAHEAD = 30
# With this few pairs, or a ball this wide, the simplex may as well see every kink.
_FEW_PAIRS, _WIDE_BALL = 1000, 100
# A ball with fewer kinks than this for each coefficient grows eightfold, not twofold.
_SPARSE_BALL = 50
# Smoothing saves time only where pairs times coefficients exceed this.
_WORTH_SMOOTHING = 10_000
# The most numbers in a ball's matrix of differences, unless the panel itself has more.
_DENSE_CELLS = 200_000
# A draw's smoothed loss is averaged over this many standard errors to each side. On
# the county murders panel, wider windows bias its minimum and narrower ones add steps.
_DRAW_WINDOW = 3.0
_DRAW_STEPS = 6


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
            slack = radius * pairs.norms + ON_KINK
        else:
            slack = np.full(len(pairs.y), np.inf)
        find = partial(
            nearby_hinges,
            *(pairs.y, centre @ pairs.x, slack, pairs.starts, weights),
            *(pairs.reach, pairs.limit, pairs.truncated),
        )
        capacity = min(3 * pairs.count, max(len(pairs.y), pairs.count // 8, 50_000))
        while True:
            count, first, second, residuals, sizes, row_slopes = find(
                capacity, pairs.room
            )
            if count <= capacity:
                break
            capacity = count
        first, second = first[:count], second[:count]
        rest = (residuals[:count], sizes[:count], pairs.unit[first], row_slopes)
        if count > max(len(pairs.y), _DENSE_CELLS // len(centre)):
            return cls(centre, radius, pairs.x, first, second, *rest)
        differences = pairs.x.take(first, axis=1) - pairs.x.take(second, axis=1)
        return cls(centre, radius, differences, None, None, *rest)

    def linear_term(self, pairs: Pairs, weights: Floats) -> Floats:
        """The gradient of the pairs that reach no kink."""
        return pairs.x @ (self.row_slopes * weights[pairs.unit])

    def moved_to(self, point: Floats) -> "Ball":
        """The largest ball about ``point`` that lies inside this one."""
        move = point - self.centre
        fall = move @ self.x
        if self.first is not None:
            fall = fall[self.first] - fall[self.second]
        radius = max(self.radius - float(np.linalg.norm(move)), 0.0)
        return replace(
            self, centre=point, radius=radius, residuals=self.residuals - fall
        )

    def minimize(
        self,
        pairs: Pairs,
        weights: Floats,
        linear: Floats,
        step: float,
        maxiter: int | None = None,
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
            lookahead=0 if pairs.convex else _LOOKAHEAD,
            # A truncated search must be free to leave the dip that it starts in.
            from_vertex=not pairs.truncated,
            maxiter=maxiter or 0,
        )
        return self.centre + move, status


class _Descent(NamedTuple):
    """Where the simplex stopped, in which ball, and that ball's linear term."""

    point: Floats
    status: int
    ball: Ball
    linear: Floats


def _descend(
    pairs: Pairs,
    weights: Floats,
    start: Floats,
    radius: float,
    tilt: Floats | float = 0.0,
    maxiter: int | None = None,
) -> _Descent:
    """Minimise the loss plus ``tilt'params`` over ever larger balls."""
    point, step = start, radius / 8
    for _ in range(100):
        if pairs.count <= _FEW_PAIRS or radius > _WIDE_BALL:
            radius = np.inf
        ball = Ball.around(pairs, weights, point, radius)
        linear = ball.linear_term(pairs, weights) + tilt
        point, status = ball.minimize(pairs, weights, linear, step, maxiter)
        if status != _LEFT_BALL or radius == np.inf:
            break
        radius *= 2 if len(ball.sizes) > _SPARSE_BALL * len(start) else 8
    return _Descent(point, status, ball, linear)


def minimize_absolute(
    pairs: Pairs,
    weights: Floats,
    start: Floats,
    radius: float,
    maxiter: int | None = None,
) -> Solution:
    """The exact minimum, expected within ``radius`` of the start."""
    found = _descend(pairs, weights, start, radius, maxiter=maxiter)
    if found.status == _LEVEL_EDGE:
        return _centre_of_flat(pairs, weights, found, radius)
    return Solution(found.point, found.status != _STALLED, found.status != _LEFT_BALL)


def _centre_of_flat(
    pairs: Pairs, weights: Floats, found: _Descent, radius: float
) -> Solution:
    """The midpoint of a flat minimum, as the median of an even sample is.

    Two slight and opposite tilts find two far corners of it. They are usually a step
    or two from the vertex found, and in the same ball.
    """
    point = found.point
    # The logarithms are unrelated numbers, so no edge is level under the tilt.
    slight = (
        1e3 * _tolerance(pairs) * np.log(np.arange(len(point)) + np.pi) @ pairs.axes
    )
    ball = None if pairs.truncated else found.ball.moved_to(point)
    corners = []
    for tilt in (slight, -slight):
        status = _LEFT_BALL
        if ball is not None:
            corner, status = ball.minimize(
                pairs, weights, found.linear + tilt, radius / 8
            )
        if status == _LEFT_BALL:
            corner, status, _, _ = _descend(pairs, weights, point, radius, tilt)
        if status in (_LEFT_BALL, _STALLED):
            return Solution(point, True, status == _STALLED)
        corners.append(corner)
    middle, slack = (corners[0] + corners[1]) / 2, (corners[0] - corners[1]) / 2
    if np.abs(slack).max() < 1e-9:
        return Solution(point, True)
    if not pairs.convex:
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
    pairs: Pairs,
    weights: Floats,
    start: Floats,
    spread: float,
    maxiter: int | None = None,
) -> Solution:
    """The exact minimum from a start that is a few standard errors off.

    ``spread`` is the scale of the residuals.
    """
    k, rows = len(start), len(pairs.y)
    # The window's share of the spread narrows at a density estimate's usual rate.
    share = min(0.5, 4 * (k / pairs.count) ** (1 / 3))
    if pairs.count * k > _WORTH_SMOOTHING:
        start = smooth_absolute(pairs, weights, start, share * spread, 5)
    radius = spread * np.sqrt(share * k / rows)
    return minimize_absolute(pairs, weights, start, radius, maxiter)


def solve_absolute(pairs: Pairs, start: Floats, maxiter: int | None = None) -> Solution:
    """The exact minimum from any start.

    The loss is smoothed over the residuals' spread, for as long as that falls fast.
    """
    few = pairs.thinned
    spread = few.residual_scale(start)
    for _ in range(12):
        start = smooth_absolute(few, few.weights, start, spread, 6)
        previous, spread = spread, few.residual_scale(start)
        if spread > previous / 3:
            break
    return refine_absolute(pairs, pairs.weights, start, spread, maxiter)


class _Shortcut:
    """A start close to a draw's minimum, without a Hessian for each draw.

    It takes Newton steps on a lightly smoothed loss, all with the estimate's Hessian.
    The first needs only the units' scores, and each other one pass over the pairs.
    """

    def __init__(self, pairs: Pairs, estimate: Floats, spread: float) -> None:
        self.pairs, self.estimate = pairs, estimate
        self.window = _DRAW_WINDOW * pairs.resolution(estimate)
        wider = max(self.window, pairs.bandwidth(estimate))
        hessian = pairs.derivatives("absolute", estimate, pairs.weights, wider).hessian
        self.inverse = np.linalg.inv(hessian) if has_curvature(hessian) else None
        scores = pairs.unit_scores("absolute", estimate, self.window)
        self.scores = scores / pairs.weights[:, None]
        # About how far the smoothed minimum lies from the exact one.
        self.noise = np.sqrt(self.window * spread * len(estimate) / pairs.count)

    def __call__(self, weights: Floats) -> tuple[Floats, float] | None:
        """The start and how far off it may be; None if the steps do not shrink."""
        if self.inverse is None:
            return None
        step = self.inverse @ (weights @ self.scores)
        point, first = self.estimate - step, float(np.linalg.norm(step))
        for _ in range(_DRAW_STEPS):
            gradient = self.pairs.gradient("absolute", point, weights, self.window)
            step = self.inverse @ gradient
            point, length = point - step, float(np.linalg.norm(step))
            if length < self.noise:
                break
        if length > max(first / 2, self.noise):
            return None
        return point, self.noise + length


class AbsoluteRefit:
    """Exact minima under resampled weights. Calls from several threads are safe.

    Where few kinks lie within the draws' reach, they share one ball and start from the
    estimate's vertex. Otherwise each draw gets a small ball of its own.
    """

    def __init__(self, pairs: Pairs, estimate: Floats, distance: float) -> None:
        """``distance`` is how far a typical draw lies from the estimate."""
        self.pairs, self.estimate, self.distance = pairs, estimate, distance
        self.spread = pairs.residual_scale(estimate)
        self.ball: Ball | None = None
        self.shortcut: _Shortcut | None = None
        k = len(estimate)
        # The length of k normal errors has a deviation of 0.7 / sqrt(k) of its mean.
        radius = distance * (1 + 1.2 / np.sqrt(k))
        kinks = pairs.count * min(1.0, radius * np.sqrt(k) / self.spread)
        # Share the ball if a simplex step in it costs about one pass over the pairs.
        if kinks * k <= 2 * pairs.count + 30_000:
            self.ball = Ball.around(pairs, pairs.weights, estimate, radius)
            self.unit_slopes = pairs.sum_by_unit(self.ball.row_slopes).T.copy()
        elif not pairs.truncated:
            self.shortcut = _Shortcut(pairs, estimate, self.spread)

    def __call__(self, weights: Floats) -> Solution:
        pairs, ball = self.pairs, self.ball
        if ball is None:
            if self.shortcut and (near := self.shortcut(weights)):
                return minimize_absolute(pairs, weights, *near)
            return refine_absolute(pairs, weights, self.estimate, self.spread)
        linear = self.unit_slopes @ weights
        point, status = ball.minimize(pairs, weights, linear, self.distance / 2)
        if status == _STRICT:
            return Solution(point, True)
        if status == _LEVEL_EDGE and not pairs.truncated:
            found = _Descent(point, status, ball, linear)
            return _centre_of_flat(pairs, weights, found, self.distance)
        return minimize_absolute(pairs, weights, point, self.distance)
