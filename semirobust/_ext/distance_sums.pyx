"""Sums of distances between rows, in O(n) memory.

The four ``*_sums`` kernels return, for each channel c and row i, the sum of
``d(i, j) * values[c, j]`` over ``lower[i] <= j < upper[i]`` with j other than i.
Both bounds must be non-decreasing, with ``0 <= lower <= upper <= n``.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.math cimport INFINITY
from libc.stddef cimport ptrdiff_t


cdef extern from "distance_sums.h" nogil:
    enum:
        SR_LANES
        SR_CELLS
        SR_STATE
    void sr_euclidean_rows(
        const double *, ptrdiff_t, ptrdiff_t, const double *, ptrdiff_t,
        const ptrdiff_t *, const ptrdiff_t *, ptrdiff_t, ptrdiff_t, double *,
    )
    void sr_sliced_rows(
        const double *, ptrdiff_t, ptrdiff_t, const double *, const double *,
        const double *, ptrdiff_t, const ptrdiff_t *, const ptrdiff_t *, ptrdiff_t,
        ptrdiff_t, ptrdiff_t, ptrdiff_t, ptrdiff_t, double *, double *, ptrdiff_t,
    )
    void sr_table_rows(
        const double *, ptrdiff_t, const ptrdiff_t *, ptrdiff_t, const double *,
        const ptrdiff_t *, const ptrdiff_t *, double *, double *,
    )
    ptrdiff_t sr_insert_rows(
        const double *, ptrdiff_t, ptrdiff_t, const double *, const double *,
        double *, ptrdiff_t *, double *, ptrdiff_t, ptrdiff_t,
    )

cdef enum:
    BLOCK_ROWS = 32  # share one tile of the other rows while it is in cache
    SWEEP_ROWS = 16384  # between checks for Ctrl-C
    SWAP_ROUND = 1048576
    PROBES = 32

LANES = SR_LANES
CELLS = SR_CELLS


def euclidean_sums(
    const double[:, ::1] coordinates,
    const double[:, ::1] values,
    const ptrdiff_t[::1] lower,
    const ptrdiff_t[::1] upper,
    int n_threads,
):
    """Euclidean distances of ``coordinates`` (dimensions x n), in O(n²) time."""
    cdef ptrdiff_t dims = coordinates.shape[0], n = coordinates.shape[1]
    cdef ptrdiff_t channels = values.shape[0], start = 0, stop, row
    cdef ptrdiff_t blocks = 500_000_000 // (BLOCK_ROWS * n * (dims + channels + 4))
    result = np.zeros((channels, n))
    cdef double[:, ::1] out = result
    if n < 700:
        n_threads = 1
    while start < n:
        stop = min(n, start + BLOCK_ROWS * max(blocks, n_threads))
        for row in prange(
            start, stop, BLOCK_ROWS, nogil=True, schedule="dynamic",
            num_threads=n_threads,
        ):
            sr_euclidean_rows(
                &coordinates[0, 0], dims, n, &values[0, 0], channels, &lower[0],
                &upper[0], row, min(row + BLOCK_ROWS, n), &out[0, 0],
            )
        start = stop
        PyErr_CheckSignals()
    return result


cdef inline void _tree_add(
    double *tree, ptrdiff_t size, ptrdiff_t rank, double point, double value
) noexcept nogil:
    """Add to a Fenwick tree of (value, value * point); node 0 holds the totals."""
    tree[0] += value
    tree[1] += value * point
    rank += 1
    while rank <= size:
        tree[2 * rank] += value
        tree[2 * rank + 1] += value * point
        rank += rank & -rank


cdef inline double _tree_distance(
    const double *tree, ptrdiff_t rank, double point
) noexcept nogil:
    cdef double mass = 0, moment = 0
    while rank > 0:
        mass += tree[2 * rank]
        moment += tree[2 * rank + 1]
        rank &= rank - 1
    return point * (2 * mass - tree[0]) - (2 * moment - tree[1])


def line_sums(
    const double[::1] points,
    const ptrdiff_t[::1] ranks,
    ptrdiff_t size,
    const double[:, ::1] values,
    const ptrdiff_t[::1] lower,
    const ptrdiff_t[::1] upper,
    int n_threads,
):
    """Distances on a line, in O(n log n); ``ranks`` < ``size`` order the points."""
    cdef ptrdiff_t n = points.shape[0], channels = values.shape[0]
    cdef ptrdiff_t first, last, c, i, head, tail
    cdef double *tree
    n_threads = 1 if n < 5000 else min(n_threads, channels)
    result = np.empty((channels, n))
    cdef double[:, ::1] out = result
    cdef double[:, ::1] trees = np.empty((n_threads, 2 * size + 2))
    for first in range(0, channels, n_threads):
        trees[:, :] = 0
        last = min(first + n_threads, channels)
        for c in prange(first, last, nogil=True, num_threads=n_threads):
            tree = &trees[c - first, 0]
            head = 0
            tail = 0
            for i in range(n):
                while head < upper[i]:
                    _tree_add(tree, size, ranks[head], points[head], values[c, head])
                    head = head + 1
                while tail < lower[i]:
                    _tree_add(tree, size, ranks[tail], points[tail], -values[c, tail])
                    tail = tail + 1
                out[c, i] = _tree_distance(tree, ranks[i], points[i])
        PyErr_CheckSignals()
    return result


def sliced_sums(
    const double[:, ::1] points,
    const double[:, :, ::1] directions,
    const double[:, :, ::1] edges,
    const double[:, ::1] values,
    const ptrdiff_t[::1] lower,
    const ptrdiff_t[::1] upper,
    int n_threads,
):
    """Distances added up over projections of ``points`` (n x dimensions), in O(n).

    ``directions`` is groups x dimensions x LANES. ``edges`` is groups x (CELLS + 1)
    x LANES and spans each projection; within one cell the distance is interpolated.
    """
    cdef ptrdiff_t n = points.shape[0], channels = values.shape[0]
    cdef ptrdiff_t groups = directions.shape[0], group, c, i
    cdef ptrdiff_t start = 0, stop, head = 0, tail = 0, filled
    cdef ptrdiff_t stride = min(n, SWEEP_ROWS)
    result = np.zeros((channels, n))
    cdef double[:, ::1] out = result
    cdef double[:, :, ::1] state = np.zeros((groups, channels + 1, SR_STATE))
    cdef double[:, :, ::1] parts = np.empty((groups, channels, stride))
    if n < 2000:
        n_threads = 1
    while start < n:
        filled = min(upper[start], head + SWEEP_ROWS)
        stop = min(n, start + stride) if filled == upper[start] else start
        for group in prange(groups, nogil=True, num_threads=n_threads):
            sr_sliced_rows(
                &points[0, 0], points.shape[1], n, &directions[group, 0, 0],
                &edges[group, 0, 0], &values[0, 0], channels, &lower[0], &upper[0],
                tail, head, filled, start, stop, &state[group, 0, 0],
                &parts[group, 0, 0], stride,
            )
        with nogil:
            for c in range(channels):
                for group in range(groups):
                    for i in range(start, stop):
                        out[c, i] += parts[group, c, i - start]
        head = filled
        if stop > start:
            start, tail, head = stop, lower[stop - 1], upper[stop - 1]
        PyErr_CheckSignals()
    return result


def table_sums(
    const double[:, ::1] table,
    const ptrdiff_t[::1] codes,
    const double[:, ::1] values,
    const ptrdiff_t[::1] lower,
    const ptrdiff_t[::1] upper,
):
    """Distances ``table[codes[i], codes[j]]``, in O(n) times the side of the table."""
    cdef ptrdiff_t n = codes.shape[0], size = table.shape[0], c
    result = np.empty((values.shape[0], n))
    cdef double[:, ::1] out = result
    cdef double[::1] totals = np.empty(size)
    for c in range(values.shape[0]):
        totals[:] = 0
        with nogil:
            sr_table_rows(
                &table[0, 0], size, &codes[0], n, &values[c, 0], &lower[0], &upper[0],
                &totals[0], &out[c, 0],
            )
        PyErr_CheckSignals()
    return result


cdef double _expected_swaps(const double[::1] keys) noexcept nogil:
    """Estimate the pairs out of order from a few probes at each doubling of the gap."""
    cdef ptrdiff_t n = keys.shape[0], gap = 2, probe, at, found
    cdef double swaps = 0
    while gap < n:
        found = 0
        for probe in range(PROBES):
            at = (n - gap) * (2 * probe + 1) // (2 * PROBES)
            found += keys[at] > keys[at + gap]
        swaps += 0.7 * gap * (n - gap) * found / PROBES
        gap *= 2
    return swaps


cdef class SignedSums:
    """s_i = w_i Σ_j w_j (|z_i - z_j| - r_i - r_j) sign(u_i - u_j), as u changes.

    Ties in u count in the sequence that ``order`` gives them. The caller fills
    ``order`` and ``sums`` at first, and again whenever ``move`` returns False.
    """

    cdef const double[:, ::1] points
    cdef const double[::1] weights, offsets
    cdef double[::1] keys, sums
    cdef ptrdiff_t[::1] order
    cdef double budget

    def __init__(self, points, weights, offsets, order, sums, budget):
        self.points, self.weights, self.offsets = points, weights, offsets
        self.order, self.sums, self.budget = order, sums, budget
        self.keys = np.empty(len(order))

    def move(self, const double[::1] u):
        """Update for ``u``, unless many more than ``budget`` pairs change order."""
        cdef ptrdiff_t n = self.keys.shape[0], i, reached = 1
        cdef ptrdiff_t step = <ptrdiff_t> min(self.budget + 1, SWAP_ROUND)
        cdef double spent = 0
        with nogil:
            for i in range(n):
                self.keys[i] = u[self.order[i]]
        if _expected_swaps(self.keys) > self.budget:
            return False
        while reached < n and spent <= 2 * self.budget:
            with nogil:
                reached = sr_insert_rows(
                    &self.points[0, 0], self.points.shape[1], n, &self.weights[0],
                    &self.offsets[0], &self.keys[0], &self.order[0], &self.sums[0],
                    reached, step,
                )
            spent += step
            PyErr_CheckSignals()
        return reached == n


def ranked_gap(const double[::1] ordered, long long rank):
    """The ``rank``-th smallest (from 1) difference between two of the sorted values.

    Bisects on the gap, counting the pairs within it in O(n) at each step.
    """
    cdef ptrdiff_t n = ordered.shape[0], i, j
    cdef double low = 0, high = ordered[n - 1] - ordered[0], trial, inside, outside
    cdef long long count
    while low < high:
        trial = low + (high - low) / 2
        if trial >= high:
            trial = low
        count, j, inside, outside = 0, 0, 0, INFINITY
        with nogil:
            for i in range(n):
                while ordered[i] - ordered[j] > trial:
                    j += 1
                count += i - j
                inside = max(inside, ordered[i] - ordered[j])
                if j > 0:
                    outside = min(outside, ordered[i] - ordered[j - 1])
        if count >= rank:
            high = inside
        else:
            low = outside
        PyErr_CheckSignals()
    return high
