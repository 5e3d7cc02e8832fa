"""The kernel quasi-likelihood of index directions (Klein, Shen and Vella, D5 to D8).

Regressors are whitened, so an index with unit variance is a unit vector, and nothing
here depends on the user's units or normalisation.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from semirobust._ext import gauss_sums
from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.base.threads import thread_count
from semirobust.selection.smoothing import kernel_sums, share_of_ones
from semirobust.shared.newton import minimize_newton

# The longest Newton step on a unit sphere: about a bandwidth, beyond which the local
# curvature says nothing.
MAX_STEP = 0.3
MAX_ITERATIONS = 80
# The flat chart distorts the sphere far from its centre, so it is moved this often.
_STEPS_A_CHART = 10
# Kernels a third of a standard deviation wide cannot keep two maxima this close apart.
_SAME_MAXIMUM = 0.2


class FactorTerms(NamedTuple):
    """One factor's log-likelihood, and its derivatives in the kernel's parameters."""

    value: float
    stretch: Floats  # the derivative as each index is scaled up
    gradient: Floats
    hessian: Floats
    probability: Floats  # by row
    logit_slope: Floats


@dataclass(frozen=True)
class LikelihoodFactor:
    """One factor of the likelihood: a label's probability given the last indices.

    The selection factor has every row and the selection index; the outcome factor has
    the selected rows and both indices.
    """

    rows: Ints | slice
    design: Floats  # the whitened regressors of its indices, side by side
    label: Bools
    weight: Floats
    dims: int
    bandwidth: float
    optimal_bandwidth: float
    pseudo_count: float
    correlation: float = 0.0
    elongation: float = 1.0  # multiplies the bandwidths along the second index
    # The adjustment of D7: its size by label, and the index limits it acts beyond.
    lift: Floats = field(default_factory=lambda: np.zeros(2))
    limits: Floats = field(default_factory=lambda: np.zeros((2, 2)))
    steepness: float = 0.0

    @property
    def _shape(self) -> Floats:
        return np.array([1, self.elongation][: self.dims])

    def sums(self, indices: Floats, bandwidth: float) -> Floats:
        """Leave-one-out kernel sums, given all the indices of all the rows."""
        own = (indices.T[-self.dims :, self.rows] / self._shape[:, None]).T
        return kernel_sums(
            own, self.label, self.weight, bandwidth, correlation=self.correlation
        )

    def likelihood(self, columns: Floats, split: int, kept: Bools) -> FactorTerms:
        """Run the kernel; ``columns`` turn regressors into indices and derivatives."""
        widths = self.bandwidth * self._shape
        scales = np.full(columns.shape[1], widths[-1])
        scales[0] = scales[self.dims : self.dims + split] = widths[0]
        terms = gauss_sums.index_likelihood(
            self.design @ (columns / scales),
            self.label.view(np.uint8),
            self.weight,
            self.weight * kept[self.rows],
            split,
            self.correlation,
            self.pseudo_count,
            self.lift,
            self.limits[-self.dims :] / widths[:, None],
            self.steepness * self.bandwidth,
            thread_count(),
        )
        return FactorTerms(*terms)

    def probability(self, indices: Floats, bandwidth: float) -> Floats:
        """The unadjusted leave-one-out probability of the label."""
        return share_of_ones(self.sums(indices, bandwidth))


class KnownMaximumError(Exception):
    """A search is heading for a maximum that an earlier one found."""


class QuasiValue(NamedTuple):
    """Minus the quasi-likelihood at unit vectors, and what each row puts into it."""

    directions: Floats  # the unit vectors, end to end
    tangent: Floats  # their derivative in the coordinates of the search
    value: float
    gradient: Floats
    hessian: Floats
    probabilities: list[Floats]  # by factor
    logit_slopes: list[Floats]


@dataclass(frozen=True)
class QuasiLikelihood:
    """The factors, with the rows that are not trimmed."""

    factors: tuple[LikelihoodFactor, ...]
    sizes: tuple[int, ...]  # regressors in each index
    kept: Bools
    max_step: float = MAX_STEP

    @cached_property
    def blocks(self) -> list[tuple[slice, slice]]:
        """Each index's place among the coefficients and among the free coordinates."""
        ends = itertools.pairwise([0, *itertools.accumulate(self.sizes)])
        return [(slice(a, b), slice(a - i, b - i - 1)) for i, (a, b) in enumerate(ends)]

    def unit(self, coefficients: Floats) -> Floats:
        """Each index's coefficients scaled to unit length."""
        parts = [coefficients[own] for own, _ in self.blocks]
        return np.concatenate([part / np.sqrt(part @ part) for part in parts])

    def basis(self, directions: Floats) -> Floats:
        """Orthonormal vectors at right angles to each index's direction."""
        basis = np.zeros((len(directions), len(directions) - len(self.sizes)))
        for own, free in self.blocks:
            mirror = directions[own].copy()
            mirror[0] += np.copysign(1.0, mirror[0])
            reflection = np.eye(len(mirror)) - np.outer(mirror, mirror) / abs(mirror[0])
            basis[own, free] = reflection[:, 1:]
        return basis

    def distance(self, first: Floats, second: Floats) -> float:
        """How far apart two sets of directions are, in the index that differs most.

        An index and its negative fit alike, so they are at distance zero.
        """
        cosine = min(abs(float(first[own] @ second[own])) for own, _ in self.blocks)
        return float(np.sqrt(max(2 - 2 * cosine, 0)))

    def is_among(self, directions: Floats, maxima: Sequence[Floats]) -> bool:
        """Whether some directions are at one of these maxima, or about to reach it."""
        return any(self.distance(directions, at) < _SAME_MAXIMUM for at in maxima)

    def evaluate(self, centre: Floats, basis: Floats, offset: Floats) -> QuasiValue:
        """Evaluate at the directions of ``centre + basis @ offset``.

        With t one index's part of the offset, its direction is u = (c + B t) / √q,
        where q = 1 + t't. So du/dt = B / √q - u (t / q)'.
        """
        blocks, count = self.blocks, len(self.sizes)
        squares = [1 + offset[free] @ offset[free] for _, free in blocks]
        directions = self.unit(centre + basis @ offset)
        # The kernel reads one column for each index, then one for each derivative.
        columns = np.zeros((len(centre), count + len(offset)))
        tangent = columns[:, count:]
        for axis, ((own, free), square) in enumerate(zip(blocks, squares, strict=True)):
            columns[own, axis] = directions[own]
            shrinking = np.outer(directions[own], offset[free] / square)
            tangent[own, free] = basis[own, free] / np.sqrt(square) - shrinking

        value, stretch, gradient = 0.0, np.zeros(count), np.zeros(len(offset))
        hessian, probabilities, slopes = np.zeros((len(offset),) * 2), [], []
        for factor in self.factors:
            first = count - factor.dims  # the first index that this factor reads
            own, free = blocks[first]
            used = [*range(first, count), *range(count + free.start, columns.shape[1])]
            split = free.stop - free.start
            terms = factor.likelihood(columns[own.start :, used], split, self.kept)
            value -= terms.value
            stretch[first:] -= terms.stretch
            gradient[free.start :] -= terms.gradient
            hessian[free.start :, free.start :] -= terms.hessian
            probabilities.append(terms.probability)
            slopes.append(terms.logit_slope)
        # The kernel takes u to be linear in t. Add the curvature of the sphere.
        for axis, ((_, free), square) in enumerate(zip(blocks, squares, strict=True)):
            along = offset[free] / square
            cross = np.outer(along, gradient[free])
            bend = np.eye(len(along)) / square - np.outer(along, along)
            hessian[free, free] -= cross + cross.T + stretch[axis] * bend
        return QuasiValue(
            directions, tangent, value, gradient, hessian, probabilities, slopes
        )

    def factor_values(self, directions: Floats) -> list[float]:
        """Minus each factor's quasi-likelihood at unit vectors, without derivatives."""
        columns = np.zeros((len(directions), len(self.sizes)))
        for axis, (own, _) in enumerate(self.blocks):
            columns[own, axis] = directions[own]
        return [
            -f.likelihood(columns[-f.design.shape[1] :, -f.dims :], 0, self.kept).value
            for f in self.factors
        ]

    def value(self, directions: Floats) -> float:
        """Minus the quasi-likelihood at unit vectors."""
        return sum(self.factor_values(directions))

    def minimize(
        self,
        start: Floats,
        tolerance: float,
        maxiter: int = MAX_ITERATIONS,
        known: Sequence[Floats] = (),
    ) -> tuple[QuasiValue, bool]:
        """Newton's method, in a flat chart of the spheres that follows the search.

        Raises `KnownMaximumError` as soon as it comes close to one that is ``known``.
        """
        for done in range(0, maxiter, _STEPS_A_CHART):
            steps = min(_STEPS_A_CHART, maxiter - done)
            reached, converged = self._descend(start, tolerance, steps, known)
            if converged or np.array_equal(reached.directions, start):
                break
            start = reached.directions
        return reached, converged

    def _descend(
        self, centre: Floats, tolerance: float, steps: int, known: Sequence[Floats]
    ) -> tuple[QuasiValue, bool]:
        basis = self.basis(centre)
        latest: dict[bytes, QuasiValue] = {}

        def derivatives(offset: Floats) -> tuple[float, Floats, Floats]:
            latest.clear()
            if known and self.is_among(self.unit(centre + basis @ offset), known):
                raise KnownMaximumError
            try:
                found = latest[offset.tobytes()] = self.evaluate(centre, basis, offset)
            except OverflowError:  # an absurd direction: step back
                return np.inf, offset * np.nan, np.eye(len(offset))
            return found.value, found.gradient, found.hessian

        start = np.zeros(basis.shape[1])
        end = minimize_newton(
            derivatives,
            start,
            tolerance=tolerance,
            max_step=self.max_step,
            maxiter=steps,
        )
        reached = latest.get(end.point.tobytes())
        return reached or self.evaluate(centre, basis, end.point), end.converged

    def row_terms(self, at: QuasiValue, residuals: list[Floats]) -> Floats:
        """Per row and per copy of it, Σ residual × gradient of the logit."""
        terms = np.zeros((len(self.kept), len(at.gradient)))
        parts = zip(self.factors, residuals, at.logit_slopes, strict=True)
        for factor, residual, slope in parts:
            first = terms.shape[1] - slope.shape[1]
            terms[factor.rows, first:] += residual[:, None] * slope
        return terms

    def with_factors(self, factors: list[LikelihoodFactor]) -> "QuasiLikelihood":
        """The same trimming with other factors."""
        return replace(self, factors=tuple(factors))
