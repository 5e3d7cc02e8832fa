"""Weighted sums of the outcome's probability at given regressors, with their errors.

An effect is such a sum: +1 at the evaluation point and -1 at the baseline.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from semirobust.base.numerics import Floats
from semirobust.selection.index.high_probability import LocalAverage, Neighbourhood
from semirobust.selection.index.smoothing import FLOOR, kernel_sums, share_of_ones
from semirobust.shared.whitening import Standardizer

# Effective rows near a point, and shares of the high-probability set that went
# unselected, at which an estimate is refused and at which it is in doubt.
FEWEST_ROWS, FEW_ROWS = 5.0, 20.0
MOST_UNSELECTED, MANY_UNSELECTED = 0.25, 0.10


class Sensitivity(NamedTuple):
    """A sum, its gradient in the outcome's coefficients, and the smoother's part."""

    value: float
    gradient: Floats
    influence: Floats | None = None  # by row
    neighbourhoods: tuple[Neighbourhood, ...] = ()


class OutcomeFunction(Protocol):
    """A fitted P(outcome = 1 | regressors)."""

    def value(self, points: Floats, multipliers: Floats) -> float:
        """Σ multiplier × probability over rows of the design matrix."""

    def sensitivity(self, points: Floats, multipliers: Floats) -> Sensitivity:
        """The same sum, with what its standard error needs."""


def obstacle(found: Neighbourhood) -> str | None:
    """Why the data do not identify the probability at a point, if they do not."""
    sparse = found.n_effective < FEWEST_ROWS
    if found.unselected > (MANY_UNSELECTED if sparse else MOST_UNSELECTED):
        return "too few rows are nearly sure to be selected"
    if sparse:
        among = "" if found.threshold is None else " among rows likely to be selected"
        return (
            f"a point is outside the support of the index{among} (fewer than "
            f"{FEWEST_ROWS:.0f} effective rows are near it)"
        )
    return None


def doubts(neighbourhoods: tuple[Neighbourhood, ...]) -> list[str]:
    """Reasons to distrust an estimate that is not refused."""
    if not neighbourhoods:
        return []
    found = []
    if (share := max(n.unselected for n in neighbourhoods)) > MANY_UNSELECTED:
        found.append(
            f"{share:.0%} of the high-probability set is not selected, so a "
            "probability may be biased by about that much"
        )
    if (count := min(n.n_effective for n in neighbourhoods)) < FEW_ROWS:
        found.append(f"a point rests on only {count:.0f} effective rows")
    return found


class NormalOutcome(NamedTuple):
    """The probit function."""

    coefficients: Floats

    def value(self, points: Floats, multipliers: Floats) -> float:
        return multipliers @ special.ndtr(points @ self.coefficients)

    def sensitivity(self, points: Floats, multipliers: Floats) -> Sensitivity:
        density = np.exp(-0.5 * (points @ self.coefficients) ** 2) / np.sqrt(2 * np.pi)
        gradient = (multipliers * density) @ points
        return Sensitivity(self.value(points, multipliers), gradient)


class KernelOutcome(NamedTuple):
    """A local average on the outcome's index, at a few points."""

    smoother: LocalAverage
    standardizer: Standardizer
    design: Floats  # whitened
    coefficients: Floats

    def value(self, points: Floats, multipliers: Floats) -> float:
        at = self.standardizer(points) @ self.standardizer.direction(self.coefficients)
        return float(multipliers @ [self.smoother.near(v).probability for v in at])

    def sensitivity(self, points: Floats, multipliers: Floats) -> Sensitivity:
        smoother, whitened = self.smoother, self.standardizer(points)
        direction = self.standardizer.direction(self.coefficients)
        found = tuple(smoother.near(v) for v in whitened @ direction)
        gradient, influence = np.zeros(len(direction)), np.zeros(len(self.design))
        for multiplier, point, near in zip(multipliers, whitened, found, strict=True):
            if near.n_effective <= 1:
                continue
            residual = smoother.label[near.rows] - near.probability
            residual /= np.sqrt(1 - 1 / near.n_effective)
            # This shift gives the variance of Agresti and Coull, who add two successes
            # and two failures. Without it the error vanishes at a probability of 1.
            kept = near.n_effective / (near.n_effective + 4)
            residual += (near.probability - 0.5) * np.sqrt(1 - kept**2)
            influence[near.rows] += multiplier * near.weights * residual
            # New coefficients move the point, and the rows near it as well.
            lever = point - near.weights @ self.design[near.rows]
            gradient += (
                multiplier * smoother.slope(point @ direction, near.rows) * lever
            )
        value = float(multipliers @ [near.probability for near in found])
        return Sensitivity(value, self._in_user_units(gradient), influence, found)

    def _in_user_units(self, gradient: Floats) -> Floats:
        """A gradient in the unit vector, as one in the coefficients."""
        transform = self.standardizer.transform
        whitened = np.linalg.solve(transform, self.coefficients)
        length = np.linalg.norm(whitened)
        tangent = gradient - whitened * (whitened @ gradient) / length**2
        return np.linalg.solve(transform.T, tangent) / length


class AveragedKernelOutcome(KernelOutcome):
    """The same at a point for every row, where there is no selection.

    Averaging removes the noise and leaves the smoothing bias, so the sum is
    extrapolated from two bandwidths to a bandwidth of zero.
    """

    @property
    def _bandwidths(self) -> list[tuple[float, float]]:
        narrow = self.smoother.bandwidth
        return [(2.0, narrow), (-1.0, np.sqrt(2) * narrow)]

    def _sum(self, direction: Floats, points: Floats, multipliers: Floats) -> float:
        rows = self.design @ direction, self.smoother.label, self.smoother.weight
        at = points @ direction
        return sum(
            sign * float(multipliers @ share_of_ones(kernel_sums(*rows, width, at)))
            for sign, width in self._bandwidths
        )

    def value(self, points: Floats, multipliers: Floats) -> float:
        direction = self.standardizer.direction(self.coefficients)
        return self._sum(direction, self.standardizer(points), multipliers)

    def sensitivity(self, points: Floats, multipliers: Floats) -> Sensitivity:
        direction = self.standardizer.direction(self.coefficients)
        whitened, gradient = self.standardizer(points), np.zeros(len(direction))
        for j, step in enumerate(0.01 * np.eye(len(direction))):
            up, down = (
                self._sum(moved / np.linalg.norm(moved), whitened, multipliers)
                for moved in (direction + step, direction - step)
            )
            gradient[j] = (up - down) / 0.02

        rows = index, label, weight = (
            self.smoother.index,
            self.smoother.label,
            self.smoother.weight,
        )
        at, leverage = whitened @ direction, np.zeros(len(index))
        unlabelled = np.zeros(len(at), dtype=bool)
        for sign, width in self._bandwidths:
            total = kernel_sums(*rows, width, at).sum(axis=1) + 2 * FLOOR
            back = kernel_sums(at, unlabelled, multipliers / total, width, index)
            leverage += sign * back[:, 0]
        fitted = share_of_ones(kernel_sums(*rows, self.smoother.bandwidth, index))
        influence = weight * leverage * (label - fitted)
        value = self._sum(direction, whitened, multipliers)
        return Sensitivity(value, self._in_user_units(gradient), influence)
