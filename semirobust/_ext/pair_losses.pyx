"""Sums over the pairs of rows within each unit of a panel, without listing them."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, fabs
from libc.stddef cimport ptrdiff_t
from libc.stdlib cimport calloc, free, malloc


cdef extern from "pair_losses.h" nogil:
    ctypedef struct sr_pair_problem:
        const double *y
        const double *x
        const double *down
        const double *up
        const ptrdiff_t *unit
        const double *weights
        const double *params
        ptrdiff_t k, stride
        double limit, bandwidth
        int loss, order

    void sr_pair_sums(
        const sr_pair_problem *problem, ptrdiff_t start, ptrdiff_t n, ptrdiff_t lags,
        double *work, double *out, double *row_scores,
    )

# Arithmetic between two looks for Ctrl-C, and the least that repays a second thread.
cdef double BATCH_WORK = 2e8
cdef double THREADED_WORK = 5e5


cpdef pair_sums(
    const double[::1] y,
    const double[:, ::1] x,
    const Py_ssize_t[::1] unit,
    const Py_ssize_t[::1] chunks,
    const Py_ssize_t[::1] lags,
    const double[::1] weights,
    const double[::1] params,
    double limit,
    int loss,
    double bandwidth,
    int order,
    double[::1] row_scores,
    int n_threads,
    const double[:, ::1] room=None,
):
    """The loss, then its gradient and flattened Hessian as far as ``order`` asks.

    ``x`` is regressors by rows. Chunk c is rows ``chunks[c]:chunks[c + 1]``, whole
    units, and pairs rows up to ``lags[c]`` apart. ``weights`` has one entry per unit.
    ``loss`` is a member of the header's enum. Those between two limits read ``room``,
    each row's distance to its lower and its upper limit, in place of ``limit``.
    Takes O(k pairs + k² rows) time and O(k) memory per row of a chunk.
    """
    cdef Py_ssize_t k = x.shape[0], n_chunks = lags.shape[0]
    cdef Py_ssize_t size = 1 + (k if order > 0 else 0) + (k * k if order > 1 else 0)
    cdef Py_ssize_t c, j, i, rows, longest = 1, batch, begin = 0, end
    cdef double heaviest = 1
    cdef sr_pair_problem problem
    cdef double *scores = NULL
    if row_scores is not None:
        scores = &row_scores[0]
    problem.y, problem.x = &y[0], &x[0, 0]
    if room is not None:
        problem.down, problem.up = &room[0, 0], &room[1, 0]
    problem.unit = <const ptrdiff_t *> &unit[0]
    problem.weights, problem.params = &weights[0], &params[0]
    problem.k, problem.stride = k, x.shape[1]
    problem.limit, problem.bandwidth = limit, bandwidth
    problem.loss, problem.order = loss, order
    for c in range(n_chunks):
        rows = chunks[c + 1] - chunks[c]
        longest = max(longest, rows)
        heaviest = max(heaviest, <double> rows * (lags[c] * (k + 8) + size))
    if heaviest * n_chunks < THREADED_WORK:
        n_threads = 1
    batch = min(n_chunks, max(<Py_ssize_t> (BATCH_WORK / heaviest), n_threads))

    result = np.zeros(size)
    cdef double[::1] total = result
    cdef Py_ssize_t scratch = (5 + k) * longest
    cdef double *work = <double *> malloc(n_threads * scratch * sizeof(double))
    cdef double *parts = <double *> calloc(batch * size, sizeof(double))
    try:
        if work == NULL or parts == NULL:
            raise MemoryError
        while begin < n_chunks:
            end = min(begin + batch, n_chunks)
            with nogil:
                if n_threads == 1:
                    for c in range(begin, end):
                        sr_pair_sums(
                            &problem, chunks[c], chunks[c + 1] - chunks[c], lags[c],
                            work, parts + (c - begin) * size, scores,
                        )
                else:
                    for c in prange(
                        begin, end, num_threads=n_threads, schedule="guided"
                    ):
                        sr_pair_sums(
                            &problem, chunks[c], chunks[c + 1] - chunks[c], lags[c],
                            work + threadid() * scratch, parts + (c - begin) * size,
                            scores,
                        )
                for c in range(end - begin):
                    for j in range(size):
                        total[j] += parts[c * size + j]
            begin = end
            PyErr_CheckSignals()
    finally:
        free(work)
        free(parts)
    if order > 1:
        for j in range(k):
            for i in range(j):
                total[1 + k + i * k + j] = total[1 + k + j * k + i]
    return result


cdef bint solve_in_place(double *matrix, double *vector, Py_ssize_t k) noexcept nogil:
    """Gaussian elimination; false unless the matrix is safely positive definite."""
    cdef Py_ssize_t i, j, col
    cdef double ratio, largest = 0
    for j in range(k):
        largest = max(largest, matrix[j * k + j])
    for j in range(k):
        if not matrix[j * k + j] > 1e-6 * largest:
            return False
        for i in range(j + 1, k):
            ratio = matrix[j * k + i] / matrix[j * k + j]
            vector[i] -= ratio * vector[j]
            for col in range(i, k):
                matrix[i * k + col] -= ratio * matrix[j * k + col]
    for j in range(k - 1, -1, -1):
        for col in range(j + 1, k):
            vector[j] -= matrix[j * k + col] * vector[col]
        vector[j] /= matrix[j * k + j]
    return True


def full_newton_steps(
    const double[::1] y,
    const double[:, ::1] x,
    const Py_ssize_t[::1] unit,
    const Py_ssize_t[::1] chunks,
    const Py_ssize_t[::1] lags,
    const double[::1] weights,
    const double[::1] start,
    double limit,
    int loss,
    double tolerance,
    int n_threads,
    const double[:, ::1] room=None,
):
    """Take Newton steps on ``pair_sums`` for as long as they need no safeguard.

    Returns the lowest point reached, and whether it is a strict minimum.
    """
    cdef Py_ssize_t j, k = x.shape[0]
    cdef double[::1] sums
    cdef double length, lowest = INFINITY
    points = np.empty((2, k))
    cdef double[:, ::1] view = points
    cdef double[::1] best = view[0], trial = view[1]
    best[:] = start
    trial[:] = start
    for _ in range(100):
        sums = pair_sums(
            y, x, unit, chunks, lags, weights, trial, limit, loss, 0, 2, None,
            n_threads, room,
        )
        if not sums[0] <= lowest * (1 + 1e-13):
            break
        lowest = sums[0]
        best[:] = trial
        if not solve_in_place(&sums[1 + k], &sums[1], k):
            break
        length = 0
        for j in range(k):
            trial[j] -= sums[1 + j]
            length += sums[1 + j] * sums[1 + j]
        if length <= tolerance * tolerance:
            return points[0], True
    return points[0], False


def nearby_hinges(
    const double[::1] y,
    const double[::1] index,
    const double[::1] slack,
    const Py_ssize_t[::1] starts,
    const double[::1] weights,
    Py_ssize_t reach,
    double limit,
    bint truncated,
    Py_ssize_t capacity,
    const double[:, ::1] room=None,
):
    """Split the absolute loss into the kinks near ``index`` and a linear remainder.

    A pair's loss is a sum of terms size * max(residual, 0) and a linear one. A term is
    near if its residual is at most the two rows' ``slack``. Returns the number of near
    terms; the first ``capacity`` of them (two rows, residual, unweighted size); and the
    unweighted derivative of everything else in each row's index. Units of zero weight
    are skipped. ``room`` is as for ``pair_sums``.
    """
    outputs = (
        np.empty(capacity, np.intc),
        np.empty(capacity, np.intc),
        np.empty(capacity),
        np.empty(capacity),
        np.zeros(y.shape[0]),
    )
    cdef int[::1] first = outputs[0], second = outputs[1]
    cdef double[::1] residuals = outputs[2], sizes = outputs[3], scores = outputs[4]
    cdef bint between = room is not None
    cdef Py_ssize_t unit, s, t, term, count = 0
    cdef Py_ssize_t terms = 3 if truncated or between else 1
    cdef double d, slope, margin
    cdef double residual[3]
    cdef double size[3]
    size[:] = [2, -1, -1]
    with nogil:
        for unit in range(weights.shape[0]):
            if weights[unit] == 0:
                continue
            for s in range(starts[unit], starts[unit + 1] - 1):
                for t in range(s + 1, min(s + 1 + reach, starts[unit + 1])):
                    d, margin = index[s] - index[t], min(slack[s] + slack[t], DBL_MAX)
                    residual[0] = y[s] - y[t] - d
                    if truncated:
                        residual[1], residual[2] = limit - y[t] - d, y[s] - limit - d
                        slope = 0
                    elif between:
                        # The loss levels off at these two kinks, if they are finite.
                        residual[1] = residual[0] - (room[0, s] + room[1, t])
                        residual[2] = residual[0] + (room[1, s] + room[0, t])
                        size[1] = -<double> (min(room[0, s], room[1, t]) > 0)
                        size[2] = -<double> (min(room[1, s], room[0, t]) > 0)
                        size[0] = -size[1] - size[2]
                        slope = 0
                    else:
                        slope = y[t] > limit
                        size[0] = slope + (y[s] > limit)
                    for term in range(terms):
                        if (fabs(residual[term]) > margin) | (size[term] == 0):
                            slope -= size[term] * (residual[term] > 0)
                            continue
                        if count < capacity:
                            first[count], second[count] = <int> s, <int> t
                            residuals[count], sizes[count] = residual[term], size[term]
                        count += 1
                    scores[s] += slope
                    scores[t] -= slope
    return (count, *outputs)
