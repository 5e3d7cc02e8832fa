"""Distances between the distinct rows of the instruments, summed and never stored."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from semirobust._ext import distance_sums as kernels
from semirobust.base.covariance import Covariance
from semirobust.base.numerics import Floats, Ints, robust_scale, weighted_quantile
from semirobust.base.threads import thread_count

# Smaller samples are fitted in about the time that it takes to read them.
_LEAST_ROWS = 10_000
# Up to here a fit over all pairs takes a few seconds at most.
AUTO_EXACT_ROWS = 10_000
# Here one sum over all pairs takes about half a minute, and a fit needs dozens.
MOST_PAIRWISE_ROWS = 200_000
# A table for this many kinds of point stays in cache, and beats the slices' sums.
_MOST_KINDS = 400


def distinct_rows(blocks: Sequence[Floats]) -> tuple[Ints, Ints]:
    """A row of each kind, and each row's kind, over vectors and matrices side by side.

    Rows are told apart by a 64-bit hash.
    """
    key = np.zeros(len(blocks[0]), dtype=np.uint64)
    for block in blocks:
        for column in block.reshape(len(key), -1).T:
            key ^= column.view(np.uint64)
            key = pd.util.hash_array(key)
    codes, kinds = pd.factorize(key)
    rows = np.empty(len(kinds), dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows, codes


def _scaled(values: Floats, sizes: Floats) -> Floats:
    """Each row times its size, without a copy where that changes nothing."""
    return values if (sizes == 1).all() else values * sizes[:, None]


class Cells(NamedTuple):
    """Groups of equal rows: ``copies`` of them, each of sampling weight ``weights``.

    ``rows`` picks one row of each, and ``codes`` gives each row's cell. Where nothing
    is merged both are the slice of everything.
    """

    rows: Ints | slice
    codes: Ints | slice
    copies: Floats
    weights: Floats

    @property
    def mass(self) -> Floats:
        """The weight of all the rows in each cell."""
        return self.copies * self.weights

    def total(self, values: Floats | Ints) -> Floats:
        """Add up a value for each row by cell."""
        if isinstance(self.codes, slice):
            return values.astype(float)
        return np.bincount(self.codes, values, len(self.copies)).astype(float)

    def resample(self, counts: Ints) -> tuple[Ints, Floats, Floats]:
        """The cells in a bootstrap draw, and their ``weights`` and ``copies`` in it.

        A row drawn twice is one row of twice the weight. The rows of a cell are then
        stood for by equal ones with the same sums of weights and of their squares.
        """
        sums, squares = self.total(counts), self.total(counts**2)
        kept = np.flatnonzero(sums)
        each = squares[kept] / sums[kept]
        return kept, each * self.weights[kept], sums[kept] / each

    def influence(self, values: Floats) -> Floats:
        """Influence rows for the sample, from each cell's for a unit of weight."""
        return _scaled(values, self.weights)[self.codes]

    def covariance(self, values: Floats, covariance: Covariance) -> Floats:
        """The covariance of the sum of ``influence(values)``."""
        if not covariance.links_rows and covariance.leverage is None:
            # Independent rows add their squares, so copies need not be written out.
            sizes = np.sqrt(self.copies) * self.weights
            return covariance.of_influence(_scaled(values, sizes))
        return covariance.of_influence(self.influence(values))


def merge_rows(blocks: Sequence[Floats], weights: Floats | None) -> Cells:
    """The cells of a large sample, if they are under half as many as its rows."""
    nobs = len(blocks[0])
    blocks = list(blocks) if weights is None else [*blocks, weights]
    weights = np.ones(nobs) if weights is None else weights
    if nobs > _LEAST_ROWS:
        probe = np.random.default_rng(0).choice(nobs, _LEAST_ROWS, replace=False)
        if len(distinct_rows([block[probe] for block in blocks])[0]) < len(probe):
            rows, codes = distinct_rows(blocks)
            if 2 * len(rows) < nobs:
                copies = np.bincount(codes).astype(float)
                return Cells(rows, codes, copies, weights[rows])
    return Cells(slice(None), slice(None), np.ones(nobs), weights)


def transform_instruments(
    instruments: Floats, transform: str, weights: Floats | None = None
) -> Floats:
    """Scale the columns as asked. All are centred, which changes no distance."""

    def quantiles(values: Floats, share: float) -> Floats:
        if weights is None:
            return np.quantile(values, share, axis=0)
        return np.array([weighted_quantile(own, weights, share) for own in values.T])

    centred = instruments - quantiles(instruments, 0.5)
    if transform == "none":
        return centred
    gaps = centred - np.average(centred, axis=0, weights=weights)
    deviations = np.sqrt(np.average(gaps**2, axis=0, weights=weights))
    if transform == "standardize":
        return centred / deviations
    spreads = quantiles(centred, 0.75) - quantiles(centred, 0.25)
    return np.arctan(centred / list(map(robust_scale, deviations, spreads)))


@dataclass(frozen=True)
class Distances:
    """Euclidean distances between the rows of ``points``, pair by pair."""

    points: Floats

    def __len__(self) -> int:
        return len(self.points)

    @property
    def label(self) -> str:
        """What a summary calls this way of computing."""
        return "exact"

    @property
    def swap_budget(self) -> float:
        """How many single pairs cost as much as one sum over all of them."""
        return len(self) ** 2 / 12

    def between_copies(self) -> Floats | float:
        """The distance between two rows that are both at one of the points."""
        return 0.0

    def take(self, rows: Ints) -> "Distances":
        """The distances among ``rows``, in that order."""
        return replace(self, points=self.points.take(rows, axis=0))

    def range_sums(self, values: Floats, lower: Ints, upper: Ints) -> Floats:
        """Σ d_ij values[:, j] over lower[i] <= j < upper[i]; bounds never fall."""
        coordinates = np.ascontiguousarray(self.points.T)
        return kernels.euclidean_sums(coordinates, values, lower, upper, thread_count())

    def sums(self, values: Floats) -> Floats:
        """Σ d_ij values[:, j] over all j."""
        lower = np.zeros(len(self), dtype=np.intp)
        return self.range_sums(np.ascontiguousarray(values), lower, lower + len(self))


@dataclass(frozen=True)
class LineDistances(Distances):
    """Exact distances for a single column, in O(n log n)."""

    ranks: Ints
    n_values: int

    @property
    def swap_budget(self) -> float:
        return len(self) * np.log2(2 * self.n_values)

    def take(self, rows: Ints) -> "Distances":
        ranks, n_values = self.ranks[rows], self.n_values
        if 2 * len(rows) < n_values:
            return exact_distances(self.points[rows])
        return LineDistances(self.points[rows], ranks, n_values)

    def range_sums(self, values: Floats, lower: Ints, upper: Ints) -> Floats:
        line = (self.points[:, 0], self.ranks, self.n_values)
        return kernels.line_sums(*line, values, lower, upper, thread_count())


@dataclass(frozen=True)
class SlicedDistances(Distances):
    """Distances averaged over fixed projections, in O(n).

    Along a projection the distance is exact between points in different cells, and
    bilinear within a cell. That keeps it of negative type, as the estimators need.
    """

    directions: Floats
    edges: Floats

    @property
    def label(self) -> str:
        return f"sliced, {np.count_nonzero(self.directions.any(axis=1))} directions"

    @property
    def swap_budget(self) -> float:
        return 0.0

    def between_copies(self) -> Floats:
        total = np.zeros(len(self))
        directions, edges = (
            np.hstack(list(a)).T for a in (self.directions, self.edges)
        )
        for direction, knots in zip(directions, edges, strict=True):
            projection = self.points @ direction
            cell = knots.searchsorted(projection).clip(1, kernels.CELLS)
            below, above = projection - knots[cell - 1], knots[cell] - projection
            product = 2 * below.clip(0) * above.clip(0)
            total += product / np.where(product > 0, below + above, 1.0)
        return total

    def range_sums(self, values: Floats, lower: Ints, upper: Ints) -> Floats:
        slices = (self.points, self.directions, self.edges)
        return kernels.sliced_sums(*slices, values, lower, upper, thread_count())


@dataclass(frozen=True)
class TabledDistances(SlicedDistances):
    """Sliced distances, worked out once for each two kinds of point."""

    codes: Ints
    table: Floats

    def between_copies(self) -> Floats:
        return self.table.diagonal()[self.codes]

    def take(self, rows: Ints) -> "Distances":
        return replace(self, points=self.points.take(rows, 0), codes=self.codes[rows])

    def range_sums(self, values: Floats, lower: Ints, upper: Ints) -> Floats:
        return kernels.table_sums(self.table, self.codes, values, lower, upper)


def _tabled(sliced: SlicedDistances) -> SlicedDistances:
    """The same distances from a table, if the points are of few kinds."""
    if len(distinct_rows([sliced.points[: 2 * _MOST_KINDS]])[0]) > _MOST_KINDS:
        return sliced
    rows, codes = distinct_rows([sliced.points])
    if len(rows) > min(_MOST_KINDS, len(sliced) / 4):
        return sliced
    kinds = sliced.take(rows)
    table = kinds.sums(np.eye(len(rows)))
    np.fill_diagonal(table, kinds.between_copies())
    return TabledDistances(sliced.points, sliced.directions, sliced.edges, codes, table)


def exact_distances(points: Floats) -> Distances:
    """The quickest exact way for this many columns."""
    points = np.ascontiguousarray(points)
    if points.shape[1] > 1:
        return Distances(points)
    values, ranks = np.unique(points[:, 0], return_inverse=True)
    return LineDistances(points, ranks, len(values))


@functools.cache
def _directions(dims: int) -> Floats:
    """Well-spread rows e, scaled so that Σ |z'e| is close to the length of z."""
    if dims == 2:
        angles = (np.arange(16) + 0.5) * np.pi / 16
        units = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        rng = np.random.default_rng(dims)
        frames = rng.standard_normal((max(64 // dims, 8), dims, dims))
        units = np.vstack(list(np.linalg.qr(frames)[0]))
        for _ in range(100 if dims <= 32 else 0):  # push apart the nearly parallel
            units = units - 0.2 * (units @ units.T) ** 3 @ units * dims / len(units)
            units = linalg.polar(units)[0]  # the nearest tight frame
            units /= np.linalg.norm(units, axis=1, keepdims=True)
    mean_projection = special.beta(dims / 2, 0.5) / np.pi
    return units / (len(units) * mean_projection)


def _cell_edges(projection: Floats, copies: Floats | None) -> Floats:
    """Cells whose number grows as density^(2/3), which minimises the mean error."""
    nobs = len(projection) if copies is None else copies.sum()
    picks = np.linspace(0, nobs - 1, 257).round().astype(np.intp)
    if nobs == len(projection) or copies is None:
        quantiles = np.sort(projection)[picks]
    else:
        order = projection.argsort()
        quantiles = projection[order[copies[order].cumsum().searchsorted(picks + 0.5)]]
    steps = np.diff(quantiles)
    steps[steps < 1e-9 * steps.max()] = 0.0
    load = np.concatenate([[0.0], np.cumsum(np.cbrt(steps))])
    return np.interp(np.linspace(0, load[-1], kernels.CELLS + 1), load, quantiles)


def sliced_distances(points: Floats, copies: Floats | None = None) -> Distances:
    """Sliced distances; a single column needs no slicing and stays exact."""
    if points.shape[1] == 1:
        return exact_distances(points)
    directions = _directions(points.shape[1])
    edges = np.array([_cell_edges(points @ own, copies) for own in directions])

    def in_groups(rows: Floats) -> Floats:
        rows = np.pad(rows, ((0, -len(rows) % kernels.LANES), (0, 0)))
        grouped = rows.reshape(-1, kernels.LANES, rows.shape[1])
        return np.ascontiguousarray(grouped.transpose(0, 2, 1))

    points = np.ascontiguousarray(points)
    return _tabled(SlicedDistances(points, in_groups(directions), in_groups(edges)))


def make_distances(points: Floats, method: str, copies: Floats) -> Distances:
    """The distances that ``method`` asks for; "auto" goes by the number of rows."""
    if method == "sliced" or (method == "auto" and copies.sum() > AUTO_EXACT_ROWS):
        return sliced_distances(points, copies)
    if points.shape[1] > 1 and len(points) > MOST_PAIRWISE_ROWS:
        raise ValueError(
            f"With several instruments method='exact' visits every pair of rows, and "
            f"takes at most {MOST_PAIRWISE_ROWS:,} rows; there are {len(points):,}. "
            "Use method='sliced'."
        )
    return exact_distances(points)
