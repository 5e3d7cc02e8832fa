"""Gaussian kernel sums by label, and the index quasi-likelihood built on them.

Rows are taken in blocks and dealt to a number of lanes that depends on the problem
alone. Each lane has its own accumulators, so no sum depends on the thread count.
"""

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange
from libc.math cimport INFINITY, floor, sqrt
from libc.stdint cimport uint8_t
from libc.string cimport memset

import numpy as np


cdef extern from "index_likelihood.h" nogil:
    const int SR_WINDOW, SR_LINE
    Py_ssize_t SR_TOTALS(Py_ssize_t)

    ctypedef struct sr_grid:
        int dims
        double first[2]
        ptrdiff_t size[2]
        ptrdiff_t cells
        double own, other

    ctypedef struct sr_rows:
        const double *values
        const double *weight
        const uint8_t *label
        ptrdiff_t width, k

    ctypedef struct sr_problem:
        const double *share
        ptrdiff_t split
        double floor, steepness
        double lift[2]
        double low[2]
        double high[2]
        double *probability
        double *logit_slope

    double sr_position(const sr_grid *, int, const double *, int)
    void sr_spread(const sr_grid *, const sr_rows *, ptrdiff_t, ptrdiff_t, double *)
    void sr_gather(
        const sr_grid *, const sr_rows *, ptrdiff_t, ptrdiff_t, const double *, double *
    )
    void sr_targets(
        const sr_grid *, const sr_rows *, const sr_problem *, ptrdiff_t, ptrdiff_t,
        const double *, double *, double *
    )
    void sr_sources(
        const sr_grid *, const sr_rows *, ptrdiff_t, ptrdiff_t, ptrdiff_t,
        const double *, double *
    )

cdef enum:
    BLOCK = 4096
    MOST_LANES = 8
    MOST_NUMBERS = 1 << 25  # on the grid, over all lanes: 256 MB

cdef enum Pass:
    SPREAD, GATHER, TARGETS, SOURCES


cdef (double, double) extent(
    const sr_grid *grid, const double[:, ::1] points, const double *share, int axis
) noexcept nogil:
    """The first and last cell on one axis that holds a point with a share."""
    cdef double position, low = INFINITY, high = -INFINITY
    cdef Py_ssize_t i
    for i in range(points.shape[0]):
        if share == NULL or share[i] != 0:
            position = sr_position(grid, grid.dims, &points[i, 0], axis)
            low, high = min(position, low), max(position, high)
    return (floor(low), floor(high)) if low <= high else (0.0, 0.0)


cdef sr_grid cover(
    const double[:, ::1] targets, const double *share, const double[:, ::1] sources,
    int dims, double correlation, Py_ssize_t sheets
) except *:
    """The grid around the targets with a share, and the sources that can reach them."""
    cdef sr_grid grid
    cdef int axis
    cdef double low, high, lowest, highest, size, numbers = sheets
    grid.dims, grid.own = dims, 1 / sqrt(1 - correlation * correlation)
    grid.other = -correlation * grid.own
    grid.size[1] = 1
    for axis in range(dims):
        with nogil:
            low, high = extent(&grid, targets, share, axis)
            lowest, highest = extent(&grid, sources, NULL, axis)
        low = min(low, max(lowest, low - SR_WINDOW))
        high = max(high, min(highest, high + SR_WINDOW))
        size = high - low + SR_WINDOW
        if axis == dims - 1:  # whole cache lines, with room for a padded window
            size = SR_LINE * (floor(size / SR_LINE) + 1)
        numbers *= size
        if not numbers <= <double>MOST_NUMBERS:
            raise OverflowError("The points span too many bandwidths for the grid.")
        grid.first[axis] = low - (SR_WINDOW // 2 - 1)
        grid.size[axis] = <ptrdiff_t>size
    grid.cells = grid.size[0] * grid.size[1]
    return grid


cdef object aligned_rows(Py_ssize_t count, Py_ssize_t numbers):
    """Rows of at least that many numbers, each of which starts a cache line."""
    cdef Py_ssize_t width = SR_LINE * (numbers // SR_LINE + 1)
    store = np.empty(count * width + SR_LINE)
    cdef double[::1] view = store
    cdef Py_ssize_t skip = -(<size_t>&view[0] // sizeof(double)) % SR_LINE
    return store[skip:skip + count * width].reshape(count, width)


cdef object sweep(
    Pass step, const sr_grid *grid, const sr_rows *rows, Py_ssize_t nobs,
    Py_ssize_t numbers, const double *sheets, const sr_problem *problem, double *out,
    int n_threads
):
    """Make one pass over the rows; return its accumulators, summed over the lanes."""
    cdef Py_ssize_t lanes = max(1, min(nobs // BLOCK, <Py_ssize_t>MOST_LANES))
    lanes -= lanes % 2 if lanes > 1 else 0
    if lanes == 1 and nobs * (rows.k + 2) * (8 if grid.dims == 2 else 1) >= BLOCK // 2:
        lanes = 2  # few rows, but enough work on each to repay a second thread
    lanes = max(1, min(lanes, <Py_ssize_t>MOST_NUMBERS // (numbers + SR_LINE)))
    store = aligned_rows(lanes, numbers)
    cdef double[:, ::1] sums = store
    cdef Py_ssize_t i, lane, begin, end, start = 0
    cdef Py_ssize_t block = 4 * <Py_ssize_t>BLOCK
    if rows.k > 16:  # keeps the time between checks for Ctrl-C short
        block = min(block, max(64, 64 * <Py_ssize_t>BLOCK // rows.k))
    # Equal blocks, or the last round would leave some threads idle.
    cdef Py_ssize_t blocks = lanes * ((nobs - 1) // (lanes * block) + 1)
    block = (nobs - 1) // blocks + 1
    n_threads = max(1, min(n_threads, lanes))
    while start < nobs:
        for lane in prange(lanes, nogil=True, num_threads=n_threads):
            if start == 0:  # here, so that a lane starts in its own thread's cache
                memset(&sums[lane, 0], 0, sums.shape[1] * sizeof(double))
            begin = start + lane * block
            end = min(begin + block, nobs)
            if step == SPREAD:
                sr_spread(grid, rows, begin, end, &sums[lane, 0])
            elif step == GATHER:
                sr_gather(grid, rows, begin, end, sheets, out)
            elif step == TARGETS:
                sr_targets(
                    grid, rows, problem, begin, end, sheets, &sums[lane, 0],
                    &sums[lane, 2 * grid.cells]
                )
            else:
                sr_sources(
                    grid, rows, problem.split, begin, end, sheets, &sums[lane, 0]
                )
        start += lanes * block
        PyErr_CheckSignals()
    if numbers < BLOCK:
        n_threads = 1
    for begin in prange(0, numbers, BLOCK, nogil=True, num_threads=n_threads):
        for lane in range(1, lanes):
            for i in range(begin, min(begin + BLOCK, numbers)):
                sums[0, i] += sums[lane, i]
    return store[0, :numbers]


cdef sr_rows describe(
    const double[:, ::1] values, const uint8_t[::1] label, const double[::1] weight,
    int dims
) except *:
    if not (0 < values.shape[0] == label.shape[0] == weight.shape[0]):
        raise ValueError("Need at least one row, each with a label and a weight.")
    if not 1 <= dims <= min(2, values.shape[1]):
        raise ValueError("Need one or two coordinates.")
    return sr_rows(
        &values[0, 0], &weight[0], &label[0], values.shape[1], values.shape[1] - dims
    )


def label_sums(
    const double[:, ::1] points, const uint8_t[::1] label, const double[::1] weight,
    const double[:, ::1] at, double correlation, int n_threads
):
    """Σ weight exp(-distance² / 2) over the points labelled 0, and labelled 1.

    The sums are taken at the rows of ``at``; if that is None, at each point, leaving
    it out. Distance is Mahalanobis for unit variances and the given correlation.
    """
    cdef int dims = points.shape[1]
    cdef sr_rows sources = describe(points, label, weight, dims), targets = sources
    if at is None:
        at = points
    elif at.shape[1] != dims:
        raise ValueError("The two sets of points differ in dimension.")
    elif at.shape[0] == 0:
        return np.zeros((0, 2))
    else:
        targets = sr_rows(&at[0, 0], NULL, NULL, dims, 0)
    cdef sr_grid grid = cover(at, NULL, points, dims, correlation, 2)
    cdef double[::1] sheets = sweep(
        SPREAD, &grid, &sources, points.shape[0], 2 * grid.cells, NULL, NULL, NULL,
        n_threads
    )
    result = np.zeros((at.shape[0], 2))
    cdef double[:, ::1] out = result
    sweep(
        GATHER, &grid, &targets, at.shape[0], 0, &sheets[0], NULL, &out[0, 0], n_threads
    )
    return result


def index_likelihood(
    const double[:, ::1] rows, const uint8_t[::1] label, const double[::1] weight,
    const double[::1] share, Py_ssize_t split, double correlation, double least,
    const double[::1] lift, const double[:, ::1] limits, double steepness, int n_threads
):
    """The quasi-likelihood of index_likelihood.h, with its derivatives.

    ``rows`` holds the coordinates, then their derivative in each parameter. ``least``
    is the floor, and ``limits`` has a (low, high) row per coordinate. Returns the
    value, the stretches, the gradient, the Hessian, and for the rows with a share the
    probability of label 1 and the gradient of its logit.
    """
    cdef int dims = limits.shape[0], axis
    cdef sr_rows data = describe(rows, label, weight, dims)
    cdef Py_ssize_t nobs = rows.shape[0], k = data.k
    if share.shape[0] != nobs or lift.shape[0] != 2 or limits.shape[1] != 2:
        raise ValueError("Need a share per row, two lifts, and two limits per axis.")
    cdef sr_grid grid = cover(rows, &share[0], rows, dims, correlation, 2 * (k + 1))
    probability, logit_slope = np.zeros(nobs), np.zeros(nobs * k + 1)
    cdef double[::1] probabilities = probability, slopes = logit_slope
    cdef sr_problem problem
    problem.share, problem.split = &share[0], split
    problem.floor, problem.steepness = least, steepness
    problem.probability, problem.logit_slope = &probabilities[0], &slopes[0]
    problem.lift[0], problem.lift[1] = lift[0], lift[1]
    for axis in range(dims):
        problem.low[axis], problem.high[axis] = limits[axis, 0], limits[axis, 1]

    cdef double[::1] sheets = sweep(
        SPREAD, &grid, &data, nobs, 2 * (k + 1) * grid.cells, NULL, NULL, NULL,
        n_threads
    )
    found = sweep(
        TARGETS, &grid, &data, nobs, 2 * grid.cells + SR_TOTALS(k), &sheets[0],
        &problem, NULL, n_threads
    )
    sheets = found
    totals = found[2 * grid.cells:] + sweep(
        SOURCES, &grid, &data, nobs, SR_TOTALS(k), &sheets[0], &problem, NULL, n_threads
    )
    half = totals[3 + k:3 + k + k * k].reshape(k, k)
    return (
        totals[0], totals[1:1 + dims], totals[3:3 + k], half + half.T, probability,
        logit_slope[:nobs * k].reshape(nobs, k),
    )
