"""The parts of the sandwich, and a unit that carries an estimate by itself."""

from typing import NamedTuple

import numpy as np

from semirobust.base.numerics import Floats
from semirobust.panel.pairs import Loss, Pairs
from semirobust.panel.squares import level_directions, minimize_squares

# The fit is repeated without a unit that gives this share of a variance, for so many.
_SUSPECT_SHARE, _MOST_SUSPECTS = 0.25, 3


class Sandwich(NamedTuple):
    """The units' scores and the Hessian, in standard units.

    ``influence`` is on the user's coefficients, and None without a positive Hessian.
    """

    scores: Floats
    hessian: Floats
    influence: Floats | None


class Shares(NamedTuple):
    """By coefficient: a unit, its share of the variance, and the standard error."""

    units: list[int]
    shares: Floats
    errors: Floats


class DominantUnit(NamedTuple):
    """A unit, the coefficient that it moves most, and that coefficient without it."""

    unit: int
    coefficient: int
    without: float
    shift: float


def sandwich_parts(
    pairs: Pairs, loss: Loss, point: Floats, bandwidth: float, omit: int | None = None
) -> Sandwich:
    """The sandwich at ``point``, for all units or all but one."""
    weights, scores = pairs.weights, pairs.unit_scores(loss, point)
    if omit is not None:
        weights, scores[omit] = _without(weights, omit), 0
    hessian = pairs.derivatives(loss, point, weights, bandwidth).hessian
    if level_directions(hessian).size:
        return Sandwich(scores, hessian, None)
    influence = scores @ -np.linalg.solve(hessian, pairs.transform.T)
    return Sandwich(scores, hessian, influence)


def _without(weights: Floats, unit: int) -> Floats:
    weights = weights.copy()
    weights[unit] = 0
    return weights


def largest_shares(influence: Floats) -> Shares:
    """The unit that gives most of each coefficient's variance."""
    squares = np.square(influence.T, order="C")
    units = squares.argmax(axis=1)
    largest = squares[np.arange(len(units)), units]
    variances = squares.sum(axis=1)
    return Shares(units.tolist(), largest / variances.clip(1e-300), np.sqrt(variances))


def find_dominant_units(
    pairs: Pairs, point: Floats, largest: Shares, bandwidth: float
) -> list[DominantUnit]:
    """How far removing each suspect unit moves least squares, farthest first."""
    units, shares = largest.units, largest.shares
    suspects = [units[j] for j in np.argsort(-shares) if shares[j] > _SUSPECT_SHARE]
    found = []
    for unit in list(dict.fromkeys(suspects))[:_MOST_SUSPECTS]:
        rest = minimize_squares(pairs, _without(pairs.weights, unit), point)
        others = sandwich_parts(
            pairs, "squares", rest.params, bandwidth, unit
        ).influence
        if others is None or not (rest.converged and rest.identified):
            continue
        params, errors = pairs.transform @ rest.params, np.linalg.norm(others, axis=0)
        # Where the others fit exactly they have no error to judge by.
        usable = errors > 1e-8 * largest.errors
        shifts = np.abs(pairs.transform @ point - params) / np.where(
            usable, errors, np.inf
        )
        j = int(shifts.argmax())
        found.append(DominantUnit(unit, j, float(params[j]), float(shifts[j])))
    return sorted(found, key=lambda one: -one.shift)
