"""The outcome's probability among rows nearly sure to be selected (D1, D3 and D4).

It is a kernel-weighted fit along the outcome's index: see `local_fits`.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from semirobust.base.covariance import Covariance
from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.selection.effects.functionals import (
    FEW_ROWS,
    FEWEST_ROWS,
    MOST_UNSELECTED,
    Points,
    Support,
    obstacle,
)
from semirobust.selection.index.local_fits import LocalFit, LocalMethod, local_average
from semirobust.selection.smoothing import (
    FLOOR,
    kernel_sums,
    nodes_over,
    share_of_ones,
    twicing_kernel,
    twicing_sums,
)
from semirobust.shared.effects.target import Sensitivity
from semirobust.shared.whitening import Standardizer

_RAMP = 0.01  # b of D3
# With less kernel mass than this near a point, its weights are rounding errors.
_NO_MASS = 1e-6
# A row this many bandwidths away has a weight that is lost in rounding.
_REACH = 9.0
# A line through rows on one side of a point is worth fewer rows than their average is,
# so a set that is widened may need these multiples of enough.
_WIDENINGS = 1.5 ** np.arange(8)
# The search for D4's exponent brackets a root between this many values.
_EXPONENTS = 17
# Two points this close, in standard deviations, stand for a derivative. They share a
# high-probability set, or the difference would be that of their sets.
_ONE_POINT = 2e-3
# Agresti and Coull add two successes and two failures to a share's variance.
_ADDED_ROWS = 4
# The step of a numerical derivative in a direction: well inside any bandwidth.
_STEP = 0.01
_ERROR_NODES = 65


class Neighbourhood(NamedTuple):
    """The rows that estimate the probability at one index value, and their fit."""

    support: Support
    rows: Ints
    fit: LocalFit


def ramp(x: Floats) -> Floats:
    """T of D3 with k = 2: zero up to x = 0, one from x = b, and smooth between."""
    square = np.clip(x / _RAMP, 0, 1 - 1e-12) ** 2
    return -np.expm1(-square / (1 - square))


class LocalSmoother:
    """The probability of a label near a value of a standardised index."""

    def __init__(
        self,
        index: Floats,
        label: Bools,
        weight: Floats,
        bandwidth: float,
        method: LocalMethod = local_average,
    ) -> None:
        self.index, self.label, self.weight = index, label, weight
        self.bandwidth, self._method = bandwidth, method

    def near(self, point: float, centre: float | None = None) -> Neighbourhood:
        """The estimate at one point; ``centre`` matters only under selection."""
        return self._fit(point, np.arange(len(self.index)), np.ones(len(self.index)))

    def _fit(self, point: float, rows: Ints, member: Floats) -> Neighbourhood:
        distance = (self.index[rows] - point) / self.bandwidth
        close = (np.abs(distance) < _REACH) & (member > 0)
        rows, distance, member = rows[close], distance[close], member[close]
        kernel = np.exp(-0.5 * distance**2)
        # Far from every row the weights can be even and yet mean nothing, so their
        # effective number is capped by their mass, as it is for evenly spread rows.
        mass = 2 * float(kernel.sum())
        if mass < _NO_MASS:
            empty = LocalFit(np.nan, 0.0, *np.empty((3, 0)))
            return Neighbourhood(Support(np.nan, 0.0), rows[:0], empty)
        shares = self.weight[rows] * kernel * member
        shares /= shares.sum()
        count = min(1 / float(shares @ shares), mass)
        fit = self._method(distance, self.label[rows], shares, count)
        return Neighbourhood(Support(fit.probability, fit.n_effective), rows, fit)


class HighProbabilitySet(LocalSmoother):
    """The same, over a set that is chosen anew for each point."""

    def __init__(
        self,
        indices: Floats,
        label: Bools,
        selected: Bools,
        weight: Floats,
        bandwidth: float,
        epsilon: float,
        method: LocalMethod = local_average,
    ) -> None:
        index = np.ascontiguousarray(indices[:, 0])
        super().__init__(index, label, weight, bandwidth, method)
        self.selected, self.epsilon = selected, epsilon
        self.nobs = nobs = weight.sum()
        self.wide = nobs**-0.1

        sums = twicing_sums(indices[:, 1], selected, weight, self.wide)
        total = sums[:, 0] + sums[:, 1]
        # With less than one neighbour, a ratio of signed sums is no probability.
        self.has_neighbours = known = total > 1
        missed = np.divide(sums[:, 0], total, out=np.ones(len(total)), where=known)
        self.selection_probability = 1 - missed.clip(0, 1)
        certainty = -np.log(missed.clip(1e-300, 1))

        width = nobs**-0.2
        sums = kernel_sums(indices[:, 1], selected, weight, width)
        density = sums.sum(axis=1) / ((nobs - weight) * width * np.sqrt(2 * np.pi))
        # For judging the set. Twicing overshoots; and the rows' own labels mislead,
        # since leaving out an unselected row is what lifts it over the threshold.
        self._unselected = (sums[:, 0] + weight * ~selected) / (
            sums.sum(axis=1) + weight
        )
        least = weight @ density / nobs * nobs ** (-epsilon / 2) / np.log(nobs)
        # Rows in order of certainty, so that every set is a leading run.
        self.order = np.argsort(-certainty)
        self._doubt = -certainty[self.order]
        self._damping = special.expit(nobs**0.2 * (density - least))[self.order]
        self._index, self._weight = self.index[self.order], weight[self.order]
        self._mass = np.append(0, np.cumsum(self._weight * self._damping))

    def _edge(self, cut: float) -> tuple[int, int, Floats]:
        """Where the ramp starts and ends among the ordered rows, and S along it."""
        start, end = self._doubt.searchsorted([-cut - _RAMP, -cut])
        height = ramp(-self._doubt[start:end] - cut)
        return start, end, self._damping[start:end] * height

    def _excess(self, a: float, kernel: Floats, squares: Floats, total: float) -> float:
        """The moment condition of D4, cleared of its denominator."""
        start, end, member = self._edge(a * np.log(self.nobs))
        mass = self._mass[start] + self._weight[start:end] @ member
        square = squares[start] + kernel[start:end] @ member**2
        scale = total * self.bandwidth * self.nobs ** (self.epsilon - 1 - 2 * a)
        return scale * mass**2 - square if mass else -1.0

    def exponent(self, point: float) -> float:
        """The â of D4, at which squared bias is just below variance."""
        kernel = self._weight * twicing_kernel((self._index - point) / self.wide)
        sums = kernel, np.append(0, np.cumsum(kernel * self._damping**2)), kernel.sum()
        grid = np.linspace(self.epsilon / 2, 0.4 - self.epsilon, _EXPONENTS)
        if sums[-1] <= 1:  # no neighbours: the condition means nothing
            return grid[-1]
        if self._excess(grid[0], *sums) <= 0:
            return grid[0]
        # The condition can hold more than once. The first root has the largest set.
        for low, high in itertools.pairwise(grid):
            if self._excess(high, *sums) <= 0:
                return optimize.brentq(self._excess, low, high, sums, xtol=1e-10)
        return grid[-1]

    def near(self, point: float, centre: float | None = None) -> Neighbourhood:
        """The estimate of D1 at one point, over the set for it or for ``centre``."""
        cut = self.exponent(point if centre is None else centre) * np.log(self.nobs)
        start, end, edge = self._edge(cut)
        rows, member = self.order[:end], np.append(self._damping[:start], edge)
        chosen, mass = self.selected[rows], self._weight[:end] * member
        unselected = np.exp(-cut)
        if mass.any():
            unselected = mass @ self._unselected[rows] / mass.sum()
        found = self._fit(point, rows[chosen], member[chosen])
        support = found.support._replace(
            threshold=-np.expm1(-cut), unselected=unselected
        )
        return found._replace(support=support)


class WidenedSet(HighProbabilitySet):
    """The same, with a lower threshold at a point that D4's set does not reach."""

    def near(self, point: float, centre: float | None = None) -> Neighbourhood:
        """The estimate over the smallest set that has enough rows near the point."""
        found = super().near(point, centre)
        if found.support.n_effective >= FEWEST_ROWS:
            return found
        kernel = np.exp(-0.5 * ((self._index - point) / self.bandwidth) ** 2)
        mass, chosen = self._weight * self._damping * kernel, self.selected[self.order]
        total, squares = np.cumsum(mass * chosen), np.cumsum(mass**2 * chosen)
        reach = 2 * np.cumsum(kernel * chosen)
        for count in _WIDENINGS * FEW_ROWS:
            enough = (total**2 >= count * squares) & (reach >= count) & (total > 0)
            if not enough.any():
                break
            own = slice(int(enough.argmax()) + 1)
            rows, member = self.order[own], self._damping[own]
            # The rows near the point are the least sure of the set, and speak for it.
            unselected = np.average(self._unselected[rows], weights=mass[own])
            if unselected > MOST_UNSELECTED:
                break
            wider = self._fit(point, rows[chosen[own]], member[chosen[own]])
            threshold = self.selection_probability[rows[-1]]
            support = wider.support._replace(threshold=threshold, unselected=unselected)
            found = wider._replace(support=support)
            if support.n_effective >= FEW_ROWS:
                break
        return found


class KernelSlopes(NamedTuple):
    """What carries the error of the parameters to a probability."""

    design: Floats  # the outcome's whitened regressors
    direction_slope: Floats  # of the outcome's direction in the parameters
    # The probability's slope in the index at each row. It is taken from the series
    # link: a line through a point's own few neighbours can be flat by chance.
    slopes: Floats


class KernelOutcome:
    """A local fit on the outcome's index, at a few points."""

    def __init__(
        self,
        smoother: LocalSmoother,
        standardizer: Standardizer,
        direction: Floats,
        linearization: KernelSlopes | None,
    ) -> None:
        self.smoother, self._standardizer = smoother, standardizer
        self._direction, self._linearization = direction, linearization

    @property
    def _linear(self) -> KernelSlopes:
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
        """The part of each of the neighbourhood's rows in the fit's error."""
        probability, count, weights, _, residuals = near.fit
        # This shift gives the variance of Agresti and Coull. Without it the error
        # vanishes at a probability of 0 or 1.
        kept = count / (count + _ADDED_ROWS)
        return weights * (residuals + (probability - 0.5) * np.sqrt(1 - kept**2))

    def _slope_and_centre(self, near: Neighbourhood) -> tuple[float, Floats]:
        """New coefficients move a point against the centre of the rows near it."""
        design, _, slopes = self._linear
        slope = float(near.fit.weights @ slopes[near.rows])
        return slope, near.fit.centring @ design[near.rows]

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

    def variances(self, exog: Floats, covariance: Covariance) -> Floats:
        """The variance at each of many points; NaN where it is not identified.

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
        return noise + ((gradient @ covariance.lost_held) * gradient).sum(axis=1)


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
