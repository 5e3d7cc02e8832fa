"""Minimising the trimmed squares from one start."""

from typing import NamedTuple

import numpy as np

from semirobust.base.numerics import Floats
from semirobust.panel.identification import LEVEL
from semirobust.panel.pairs import Pairs
from semirobust.shared.newton import minimize_newton

_TOLERANCE = 1e-11
_MAXITER = 500


class Solution(NamedTuple):
    """Where a solver stopped, in standard units.

    ``identified`` is false if the loss stays level without end in some direction.
    Where the minimum is a bounded flat, ``params ± slack`` are two of its corners.
    """

    params: Floats
    converged: bool
    identified: bool = True
    slack: Floats | None = None


def has_curvature(hessian: Floats) -> bool:
    """Whether a Hessian in whitened coordinates is positive in every direction."""
    values = np.linalg.eigvalsh(hessian)
    return bool(values[0] > LEVEL * values[-1] > 0)


def minimize_squares(
    pairs: Pairs, weights: Floats, start: Floats, maxiter: int | None = None
) -> Solution:
    """Newton's method, which is exact once it has found which pairs are trimmed."""
    if maxiter is None:
        start, done = pairs.newton_steps(start, weights, _TOLERANCE)
        if done:
            return Solution(start, True)
    found = minimize_newton(
        lambda params: pairs.derivatives("squares", params, weights),
        start,
        tolerance=_TOLERANCE,
        maxiter=maxiter or _MAXITER,
    )
    return Solution(found.point, found.converged, has_curvature(found.hessian))
