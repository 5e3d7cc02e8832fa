"""The outcome's probability as a kernel average along its index."""

from typing import NamedTuple

import numpy as np

from semirobust.base.covariance import Covariance
from semirobust.base.numerics import Floats
from semirobust.selection.effects.functionals import Points, obstacle
from semirobust.selection.index.high_probability import LocalAverage, Neighbourhood
from semirobust.selection.smoothing import FLOOR, kernel_sums, nodes_over, share_of_ones
from semirobust.shared.effects.target import Sensitivity
from semirobust.shared.whitening import Standardizer

# Two points this close, in standard deviations, stand for a derivative. They share a
# high-probability set, or the difference would be that of their sets.
_ONE_POINT = 2e-3
# Agresti and Coull add two successes and two failures to a share's variance.
_ADDED_ROWS = 4
# The step of a numerical derivative in a direction: well inside any bandwidth.
_STEP = 0.01
_ERROR_NODES = 65


class Linearization(NamedTuple):
    """What carries the error of the parameters to a probability."""

    design: Floats  # the outcome's whitened regressors
    direction_slope: Floats  # of the outcome's direction in the parameters
    # The probability's slope in the index at each row. It is taken from the series
    # link: a line through a point's own few neighbours can be flat by chance.
    slopes: Floats


class KernelOutcome:
    """A local average on the outcome's index, at a few points."""

    def __init__(
        self,
        smoother: LocalAverage,
        standardizer: Standardizer,
        direction: Floats,
        linearization: Linearization | None,
    ) -> None:
        self.smoother, self._standardizer = smoother, standardizer
        self._direction, self._linearization = direction, linearization

    @property
    def _linear(self) -> Linearization:
        assert self._linearization is not None, "a bootstrap draw has no errors"
        return self._linearization

    def index(self, exog: Floats) -> Floats:
        """The standardised index of rows of the design."""
        return self._standardizer(exog) @ self._direction

    def _neighbourhoods(self, exog: Floats) -> list[Neighbourhood]:
        index = self.index(exog)
        centre = float(index.mean()) if np.ptp(index) < _ONE_POINT else None
        return [self.smoother.near(value, centre) for value in index]

    def at(self, points: Points) -> Floats:
        return np.array(
            [n.support.probability for n in self._neighbourhoods(points["exog"])]
        )

    def _influence(self, near: Neighbourhood) -> Floats:
        """The part of each of the neighbourhood's rows in the average's error."""
        probability, count = near.support.probability, near.support.n_effective
        residual = (self.smoother.label[near.rows] - probability) / np.sqrt(
            1 - 1 / count
        )
        # This shift gives the variance of Agresti and Coull. Without it the error
        # vanishes at a probability of 0 or 1.
        kept = count / (count + _ADDED_ROWS)
        return near.weights * (residual + (probability - 0.5) * np.sqrt(1 - kept**2))

    def _slope_and_centre(self, near: Neighbourhood) -> tuple[float, Floats]:
        """New coefficients move a point against the centre of the rows near it."""
        design, _, slopes = self._linear
        return float(near.weights @ slopes[near.rows]), near.weights @ design[near.rows]

    def sensitivity(self, points: Points, multipliers: Floats) -> Sensitivity:
        whitened, found = (
            self._standardizer(points["exog"]),
            self._neighbourhoods(points["exog"]),
        )
        gradient, influence = (
            np.zeros(len(self._direction)),
            np.zeros(len(self.smoother.index)),
        )
        for multiplier, point, near in zip(multipliers, whitened, found, strict=True):
            if near.support.n_effective > 1:
                influence[near.rows] += multiplier * self._influence(near)
                slope, centre = self._slope_and_centre(near)
                gradient += multiplier * slope * (point - centre)
        supports = tuple(near.support for near in found)
        value = float(multipliers @ [support.probability for support in supports])
        gradient = gradient @ self._linear.direction_slope
        return Sensitivity(value, gradient, influence, supports=supports)

    def errors(self, exog: Floats, covariance: Covariance) -> Floats:
        """The standard error at each of many points; NaN where it is not identified.

        Its parts are worked out along the index, and interpolated.
        """
        nodes = nodes_over(self.smoother.index, _ERROR_NODES)
        parts = np.full((len(nodes), 2 + len(self._direction)), np.nan)
        for node, part in zip(nodes, parts, strict=True):
            if not obstacle((near := self.smoother.near(node)).support):
                influence = np.zeros((len(self.smoother.index), 1))
                influence[near.rows, 0] = self._influence(near)
                part[0] = covariance.of_influence(influence)[0, 0]
                part[1], part[2:] = self._slope_and_centre(near)
        index = self.index(exog)
        noise, slope, *centre = (
            np.interp(index, nodes, p, np.nan, np.nan) for p in parts.T
        )
        lever = self._standardizer(exog) - np.transpose(centre)
        gradient = slope[:, None] * (lever @ self._linear.direction_slope)
        return np.sqrt(noise + ((gradient @ covariance.matrix) * gradient).sum(axis=1))


class AveragedKernelOutcome(KernelOutcome):
    """The same at a point for every row, where there is no selection.

    Averaging removes the noise and leaves the smoothing bias, so the sum is
    extrapolated from two bandwidths to a bandwidth of zero.
    """

    @property
    def _bandwidths(self) -> list[tuple[float, float]]:
        """Each with its multiplier. The bias grows with the bandwidth's square."""
        narrow = self.smoother.bandwidth
        return [(2.0, narrow), (-1.0, np.sqrt(2) * narrow)]

    def _sums(self, index: Floats, width: float, at: Floats | None = None) -> Floats:
        return kernel_sums(index, self.smoother.label, self.smoother.weight, width, at)

    def _extrapolated(self, index: Floats, at: Floats) -> Floats:
        shares = (
            k * share_of_ones(self._sums(index, h, at)) for k, h in self._bandwidths
        )
        return np.add(*shares)

    def at(self, points: Points) -> Floats:
        return self._extrapolated(self.smoother.index, self.index(points["exog"]))

    def sensitivity(self, points: Points, multipliers: Floats) -> Sensitivity:
        whitened, (design, direction_slope, _) = (
            self._standardizer(points["exog"]),
            self._linear,
        )

        def total(direction: Floats) -> float:
            unit = direction / np.linalg.norm(direction)
            return float(
                multipliers @ self._extrapolated(design @ unit, whitened @ unit)
            )

        steps = _STEP * np.eye(len(self._direction))
        changes = [
            total(self._direction + s) - total(self._direction - s) for s in steps
        ]
        gradient = np.array(changes) / (2 * _STEP) @ direction_slope

        # A row's leverage is its kernel weight at each point, summed over the points.
        index, at = self.smoother.index, whitened @ self._direction
        leverage, unlabelled = np.zeros(len(index)), np.zeros(len(at), dtype=bool)
        for sign, width in self._bandwidths:
            mass = self._sums(index, width, at).sum(axis=1) + 2 * FLOOR
            back = kernel_sums(at, unlabelled, multipliers / mass, width, index)
            leverage += sign * back[:, 0]
        fitted = share_of_ones(self._sums(index, self.smoother.bandwidth))
        influence = self.smoother.weight * leverage * (self.smoother.label - fitted)
        return Sensitivity(total(self._direction), gradient, influence)
