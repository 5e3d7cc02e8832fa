"""The kernel quasi-likelihood of index directions (Klein, Shen and Vella, D5 to D8).

Regressors are whitened, so an index with unit variance is a unit vector, and nothing
here depends on the user's units or normalisation.
"""

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from semirobust._ext import gauss_sums
from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.base.threads import thread_count
from semirobust.selection.index.smoothing import kernel_sums, share_of_ones
from semirobust.shared.newton import minimize_newton


@dataclass(frozen=True)
class Factor:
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

    def likelihood(
        self, columns: Floats, split: int, kept: Bools
    ) -> tuple[float, Floats, Floats, Floats, Floats, Floats]:
        """Run the kernel; ``columns`` turn regressors into indices and derivatives."""
        widths = self.bandwidth * self._shape
        scales = np.full(columns.shape[1], widths[-1])
        scales[0] = scales[self.dims : self.dims + split] = widths[0]
        return gauss_sums.index_likelihood(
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

    def probability(self, indices: Floats, bandwidth: float) -> Floats:
        """The unadjusted leave-one-out probability of the label."""
        return share_of_ones(self.sums(indices, bandwidth))


class Evaluation(NamedTuple):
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

    factors: tuple[Factor, ...]
    sizes: tuple[int, ...]  # regressors in each index
    kept: Bools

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

    def evaluate(self, centre: Floats, basis: Floats, offset: Floats) -> Evaluation:
        """Evaluate at the directions of ``centre + basis @ offset``."""
        blocks, count = self.blocks, len(self.sizes)
        directions = centre + basis @ offset
        columns = np.zeros((len(centre), count + len(offset)))
        tangent, shrunk, squares = columns[:, count:], offset.copy(), []
        for axis, (own, free) in enumerate(blocks):
            squares.append(1 + offset[free] @ offset[free])
            directions[own] /= np.sqrt(squares[axis])
            shrunk[free] /= squares[axis]
            columns[own, axis] = directions[own]
            tangent[own, free] = basis[own, free] / np.sqrt(squares[axis])
            tangent[own, free] -= directions[own, None] * shrunk[free]

        value, stretch, gradient = 0.0, np.zeros(count), np.zeros(len(offset))
        hessian, probabilities, slopes = np.zeros((len(offset),) * 2), [], []
        for factor in self.factors:
            first = count - factor.dims
            own, free = blocks[first]
            used = [*range(first, count), *range(count + free.start, columns.shape[1])]
            split = free.stop - free.start
            found = factor.likelihood(columns[own.start :, used], split, self.kept)
            value -= found[0]
            stretch[first:] -= found[1]
            gradient[free.start :] -= found[2]
            hessian[free.start :, free.start :] -= found[3]
            probabilities.append(found[4])
            slopes.append(found[5])
        for axis, (_, free) in enumerate(blocks):  # the curvature of the sphere
            along = shrunk[free]
            cross = along[:, None] * gradient[free]
            bend = np.eye(len(along)) / squares[axis] - along[:, None] * along
            hessian[free, free] -= cross + cross.T + stretch[axis] * bend
        return Evaluation(
            directions, tangent, value, gradient, hessian, probabilities, slopes
        )

    def value(self, directions: Floats) -> float:
        """Minus the quasi-likelihood at unit vectors, without derivatives."""
        columns = np.zeros((len(directions), len(self.sizes)))
        for axis, (own, _) in enumerate(self.blocks):
            columns[own, axis] = directions[own]
        return -sum(
            f.likelihood(columns[-f.design.shape[1] :, -f.dims :], 0, self.kept)[0]
            for f in self.factors
        )

    def minimize(self, start: Floats, tolerance: float) -> tuple[Evaluation, bool]:
        """Newton's method, in a flat chart of the spheres that follows the search."""
        for _ in range(8):
            reached, converged = self._descend(start, tolerance)
            if converged or np.array_equal(reached.directions, start):
                break
            start = reached.directions
        return reached, converged

    def _descend(self, centre: Floats, tolerance: float) -> tuple[Evaluation, bool]:
        basis = self.basis(centre)
        latest: dict[bytes, Evaluation] = {}

        def derivatives(offset: Floats) -> tuple[float, Floats, Floats]:
            latest.clear()
            try:
                found = latest[offset.tobytes()] = self.evaluate(centre, basis, offset)
            except OverflowError:  # an absurd direction: step back
                return np.inf, offset * np.nan, np.eye(len(offset))
            return found.value, found.gradient, found.hessian

        start = np.zeros(basis.shape[1])
        end = minimize_newton(
            derivatives, start, tolerance=tolerance, max_step=0.3, maxiter=10
        )
        reached = latest.get(end.point.tobytes())
        return reached or self.evaluate(centre, basis, end.point), end.converged

    def row_terms(self, at: Evaluation, residuals: list[Floats]) -> Floats:
        """Per row and per copy of it, Σ residual × gradient of the logit."""
        terms = np.zeros((len(self.kept), len(at.gradient)))
        parts = zip(self.factors, residuals, at.logit_slopes, strict=True)
        for factor, residual, slope in parts:
            first = terms.shape[1] - slope.shape[1]
            terms[factor.rows, first:] += residual[:, None] * slope
        return terms

    def with_factors(self, factors: list[Factor]) -> "QuasiLikelihood":
        """The same trimming with other factors."""
        return replace(self, factors=tuple(factors))
