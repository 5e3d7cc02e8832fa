"""Minimising the trimmed squares from one start, and the directions that are level."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from semirobust.base.numerics import Floats, Ints
from semirobust.panel.pairs import Pairs
from semirobust.shared.newton import minimize_newton

# An eigenvalue below this share of the largest is rounding error.
LEVEL = 1e-11
_TOLERANCE = 1e-11
_MAXITER = 500


def level_directions(matrix: Floats) -> Floats:
    """The directions (columns) in which a whitened second-moment matrix vanishes."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, values <= LEVEL * max(values[-1], 0.0)]


def moved_by(pairs: Pairs, directions: Floats) -> list[int]:
    """The user's coefficients that change along any of these directions."""
    loadings = np.abs(pairs.axes @ directions)
    return np.flatnonzero((loadings > 1e-5 * loadings.max(axis=0)).any(axis=1)).tolist()


def _ordered_pairs(pairs: Pairs) -> tuple[Ints, Ints]:
    """The higher and the lower row of pairs that censoring puts in order.

    With all pairs, one uncensored row stands for its unit's others.
    """
    unit = pairs.unit
    place = (pairs.up == 0).astype(int) - (pairs.down == 0)  # -1, 0 or 1
    if pairs.adjacent:
        first = np.flatnonzero((unit[1:] == unit[:-1]) & (place[1:] != place[:-1]))
        second = first + 1
    else:
        partner = np.full(len(pairs.lengths), -1)
        partner[unit[pairs.free]] = np.flatnonzero(pairs.free)
        censored = np.flatnonzero(~pairs.free & (partner[unit] >= 0))
        # Without an uncensored row, each at the top faces each at the foot.
        alone = pd.DataFrame({"unit": unit, "row": np.arange(len(unit))})
        top, foot = (alone[(partner[unit] < 0) & (place == end)] for end in (1, -1))
        across = top.merge(foot, on="unit")
        first = np.append(partner[unit[censored]], across["row_x"])
        second = np.append(censored, across["row_y"])
    higher = place[first] > place[second]
    return np.where(higher, first, second), np.where(higher, second, first)


def _unseen(pairs: Pairs) -> Floats:
    """The directions that change no difference between two uncensored rows."""
    # For this outcome, only pairs of two uncensored rows are near a kink.
    indicator = dataclasses.replace(
        pairs, y=pairs.free.astype(float), limit=0.0, room=None, sampling=None
    )
    origin = np.zeros(len(pairs.x))
    gram = indicator.derivatives("absolute", origin, indicator.weights, 0.5).hessian
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values <= LEVEL * len(pairs.y)]


def unbounded_coefficients(pairs: Pairs) -> list[int]:
    """The coefficients that can run to infinity without raising a censored loss.

    That takes a direction that changes no difference between two uncensored rows, and
    moves each censored row only further beyond its limit.
    """
    if not (_unseen(pairs.thinned).size and (level := _unseen(pairs)).size):
        return []
    higher, lower = _ordered_pairs(pairs)
    rows = level.T @ pairs.x
    gaps = (rows[:, higher] - rows[:, lower]).T
    gaps = gaps[np.abs(gaps).max(axis=1) > 1e-6]
    if (inert := level_directions(gaps.T @ gaps)).size:
        return moved_by(pairs, level @ inert)
    gaps /= np.linalg.norm(gaps, axis=1, keepdims=True)
    gaps = np.unique(gaps.round(10), axis=0)
    widest = optimize.milp(
        -gaps.sum(axis=0),
        constraints=optimize.LinearConstraint(gaps, 0, 1),
        bounds=optimize.Bounds(-np.inf, np.inf),
    )
    if not (widest.success and widest.fun < -0.5):
        return []
    return moved_by(pairs, level @ widest.x[:, None])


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
