"""Fits that start from a known minimum: bootstrap draws, null draws and profiles."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from semirobust.base.numerics import Counts, Floats, Ints, is_positive_definite
from semirobust.iv.dependence import Dependence
from semirobust.iv.descent import Descent, descend
from semirobust.iv.distances import Cells, Distances
from semirobust.iv.mdep.equation import Coordinates, Equation
from semirobust.iv.strength import normal_curvature


def inverse_curvature(equation: Equation, dependence: Dependence) -> Floats:
    """A rough inverse Hessian at the point 0."""
    design = equation.slopes(np.zeros(len(equation.design)))
    return normal_curvature(
        design, dependence.centred_sums(design), dependence.mass
    ).inverse


@functools.cache
def _nudge(count: int) -> Floats:
    """A fixed step in no special direction. Its values are part of seeded results."""
    return np.cos(np.arange(count))


def refit(
    equation: Equation,
    dependence: Dependence,
    start: Floats,
    inverse: Floats,
    reach: float = 1.0,
) -> Descent:
    """Descend to a small fraction of the usual move, of ``reach`` standard errors."""
    error = reach / np.sqrt(dependence.nobs)
    # A start exactly on a large kink, where discrete data put it, could not leave it.
    start = start + 0.05 * error * _nudge(len(start))
    function = equation.objective(dependence)
    return descend(function, start, inverse, 0.02 * error, 3 * error)


@dataclass(frozen=True)
class BootstrapDraw:
    """MDep with weights w_i w_j on the pairs i ≠ j, from each of ``starts``.

    Copying rows instead would add pairs at distance zero, which pull toward OLS.
    """

    equation: Equation
    coordinates: Coordinates
    distances: Distances
    cells: Cells
    centering: str
    starts: list[Floats]
    inverse: Floats

    def __call__(self, counts: Counts) -> Floats | None:
        rows, weights, copies = self.cells.resample(counts)
        equation = self.equation.take(rows)
        if len(rows) < 4 or 2 * weights.max() >= weights @ copies:
            return None
        slopes = equation.slopes(self.starts[0])
        slopes = slopes - slopes.mean(axis=1, keepdims=True)
        moments = slopes @ slopes.T / len(rows)
        if moments.diagonal().min() < 1e-12 or not is_positive_definite(moments):
            return None
        dependence = Dependence(
            self.distances.take(rows), self.centering, weights, copies
        )
        # Deleting one cluster moves the estimate far less than resampling does.
        only_deletes = counts.max() == 1 > counts.min()
        reach = np.sqrt(1 - counts.mean()) if only_deletes else 1.0
        ends = [
            refit(equation, dependence, at, self.inverse, reach) for at in self.starts
        ]
        ends = [end for end in ends if end.settled and equation.admits(end.point)]
        if not ends:
            return None
        return self.coordinates.params(min(ends, key=lambda end: end.value).point)


@dataclass(frozen=True)
class NullDraw:
    """The minimum of Q for errors resampled independently of the other variables."""

    errors: Floats
    design: Floats
    dependence: Dependence
    inverse: Floats

    def minimum(self, outcome: Floats) -> Descent:
        """The MDep fit of ``outcome`` on the design, whose true slopes are near 0."""
        equation, start = Equation(outcome, self.design), np.zeros(len(self.design))
        return refit(equation, self.dependence.fresh(), start, self.inverse)

    def __call__(self, counts: Ints) -> Floats:
        # The counts say which errors are drawn; they also seed the rows that get them.
        shuffle = np.random.default_rng(counts[:100])
        outcome = shuffle.permutation(np.repeat(self.errors, counts))
        return np.array([self.minimum(outcome).value])


def profile(
    equation: Equation, dependence: Dependence, axis: Floats, levels: Floats
) -> Floats:
    """The least Q over the points with ``axis @ point`` at each of the sorted levels.

    Follows the valley outward from the point 0, in both directions.
    """
    function, free = equation.objective(dependence), linalg.null_space(axis[None])
    inverse = inverse_curvature(equation, dependence)
    valley = inverse @ axis / (axis @ inverse @ axis)
    inverse = np.linalg.inv(free.T @ np.linalg.solve(inverse, free))
    tolerance = 0.003 / np.sqrt(dependence.nobs)
    values = np.full(len(levels), np.nan)
    middle = int(np.searchsorted(levels, 0.0))
    for side in (range(middle, len(levels)), range(middle)[::-1]):
        rest = np.zeros(len(inverse))
        for place in side:

            def restricted(
                rest: Floats, level: float = levels[place]
            ) -> tuple[float, Floats]:
                value, gradient = function(level * valley + free @ rest)
                return value, gradient @ free

            end = descend(restricted, rest, inverse, tolerance, 0.1)
            if end.settled:
                values[place], rest = end.value, end.point
    return values
