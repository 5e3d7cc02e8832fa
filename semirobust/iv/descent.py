"""Local minimisation of a function with many small kinks."""

from collections.abc import Callable
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from semirobust.base.numerics import Floats

Function = Callable[[Floats], tuple[float, Floats]]

# Coordinates are in residual standard deviations per regressor standard deviation.
ESCAPE_RADIUS = 1e3
# The default limit on steps, and its growth with each coordinate: a vertex is reached
# by following one kink after another.
_STEPS, _STEPS_EACH = 300, 100
# Wolfe's conditions, at the values that are usual for BFGS.
_DECREASE, _FLATTENING = 1e-4, 0.9
# The tolerance of a descent that runs on to a vertex.
VERTEX = 1e-10
# Where a smooth descent stops, the gradient calls for a step of a few tolerances. One
# of this many shows that a large kink stopped it.
_STALLED = 30


class Descent(NamedTuple):
    """Where a descent ended, and whether it came to rest there."""

    value: float
    point: Floats
    settled: bool


def descend(
    function: Function,
    start: Floats,
    inverse_hessian: Floats,
    tolerance: float,
    reach: float = 1.0,
    floor: float = -inf,
    maxiter: int | None = None,
) -> Descent:
    """BFGS with a bisecting line search for the weak Wolfe conditions.

    scipy's BFGS asks for the strong conditions, which no step across a kink need
    meet. With the weak ones the inverse Hessian shrinks across the kinks and the
    steps follow them to a vertex. The first trial step is at most ``reach`` long.
    Ends unsettled beyond ``ESCAPE_RADIUS``, once the value is below ``floor``, or
    after ``maxiter`` steps.
    """
    point, inverse = start, inverse_hessian
    value, gradient = function(point)
    if value == inf:
        return Descent(value, point, False)
    for _ in range(maxiter or _STEPS + _STEPS_EACH * len(point)):
        direction = -inverse.dot(gradient)
        length = sqrt(direction.dot(direction))
        slope = float(gradient.dot(direction))
        if length <= tolerance or slope >= 0:
            return Descent(value, point, True)
        size, short, long = min(1.0, reach / length), 0.0, inf
        best = None
        while True:
            trial = point + size * direction
            trial_value, trial_gradient = function(trial)
            if trial_value < value + _DECREASE * size * slope:
                best, short = (trial, trial_value, trial_gradient), size
                if trial_value < floor or trial.dot(trial) > ESCAPE_RADIUS**2:
                    return Descent(trial_value, trial, False)
                if trial_gradient.dot(direction) >= _FLATTENING * slope:
                    break
            else:
                long = size
            if (long - short) * length <= tolerance:
                point, value = best[:2] if best else (point, value)
                return Descent(value, point, True)
            size = 3 * size if long == inf else (short + long) / 2
        step, change = trial - point, trial_gradient - gradient
        point, value, gradient = trial, trial_value, trial_gradient
        reach = max(reach, 2 * size * length)
        curvature = step.dot(change)
        if curvature > 0:
            pulled = inverse.dot(change) / curvature
            half = (0.5 * (1 + change.dot(pulled)) / curvature) * step - pulled
            update = np.multiply.outer(half, step)
            inverse = inverse + update + update.T
    return Descent(value, point, False)


def settle(
    function: Function,
    start: Floats,
    inverse_hessian: Floats,
    tolerance: float,
    reach: float,
    maxiter: int | None = None,
) -> Descent:
    """`descend`, and go on to the vertex if it stopped on a large kink.

    Tied data make such kinks. Steps along one are short however far off the minimum
    is, so the last bits of the sums would decide where the descent ends.
    """
    end = descend(function, start, inverse_hessian, tolerance, reach, maxiter=maxiter)
    wanted = np.linalg.norm(inverse_hessian @ function(end.point)[1])
    if not end.settled or wanted <= _STALLED * tolerance:
        return end
    vertex = descend(function, end.point, inverse_hessian, VERTEX, _STALLED * tolerance)
    escaped = vertex.point @ vertex.point >= ESCAPE_RADIUS**2
    return end if escaped else vertex._replace(settled=True)
