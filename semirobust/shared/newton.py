"""Safeguarded Newton minimisation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from semirobust.base.numerics import Floats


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
        floor = 1e-10 * np.abs(curvature).max(initial=0.0) or 1.0
        step = -axes @ (axes.T @ gradient / np.maximum(np.abs(curvature), floor))
        length = float(np.linalg.norm(step))
        if length <= tolerance or -(gradient @ step) <= 1e-20 * abs(level):
            return Minimum(point, *current, True)
        step *= min(1.0, max_step / length)
        rounding = 1e-13 * abs(level)
        for _ in range(60):
            trial = point + step
            found = derivatives(trial) if value is None else None
            reached = value(trial) if value is not None else found[0]  # type: ignore[index]
            if reached <= level + 1e-4 * (gradient @ step) + rounding:
                break
            step /= 2
        else:
            break
        point, current = trial, found or derivatives(trial)
    return Minimum(point, *current, False)
