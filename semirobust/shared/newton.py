"""Safeguarded Newton minimisation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from semirobust.base.numerics import Floats

# Curvature below this share of the largest is raised to it, to bound the step.
_FLATTEST = 1e-10
# A predicted fall below the first share of the value cannot be seen, and a rise below
# the second may be rounding in a long sum.
_UNSEEN_FALL, _ROUNDING = 1e-20, 1e-13
# Armijo's rule: a step must give this share of the fall that its slope promises.
_SUFFICIENT = 1e-4
_HALVINGS = 60  # after these, a step no longer moves a float


class Minimum(NamedTuple):
    """Where the search stopped, with the value and derivatives there."""

    point: Floats
    value: float
    gradient: Floats
    hessian: Floats
    converged: bool


def minimize_newton(
    derivatives: Callable[[Floats], tuple[float, Floats, Floats]],
    start: Floats,
    *,
    value: Callable[[Floats], float] | None = None,
    tolerance: float = 1e-9,
    max_step: float = np.inf,
    maxiter: int = 100,
) -> Minimum:
    """Minimise by Newton steps, halved until the function falls.

    ``derivatives`` returns the value, gradient and Hessian; ``value`` is an optional
    cheaper way to the first. Negative curvature is mirrored and flat directions are
    floored, so every step descends. Converged means a Newton step shorter than
    ``tolerance``, or a predicted fall lost in rounding: use whitened coordinates.
    """
    point = np.array(start, dtype=float)
    current = derivatives(point)
    for _ in range(maxiter):
        level, gradient, hessian = current
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            break
        curvature, axes = np.linalg.eigh(hessian)
        floor = _FLATTEST * np.abs(curvature).max(initial=0.0) or 1.0
        step = -axes @ (axes.T @ gradient / np.maximum(np.abs(curvature), floor))
        length = float(np.linalg.norm(step))
        if length <= tolerance or -(gradient @ step) <= _UNSEEN_FALL * abs(level):
            return Minimum(point, *current, True)
        step *= min(1.0, max_step / length)
        rounding = _ROUNDING * abs(level)
        for _ in range(_HALVINGS):
            trial = point + step
            found = derivatives(trial) if value is None else None
            reached = value(trial) if value is not None else found[0]  # type: ignore[index]
            if reached <= level + _SUFFICIENT * (gradient @ step) + rounding:
                break
            step /= 2
        else:
            break
        point, current = trial, found or derivatives(trial)
    return Minimum(point, *current, False)
