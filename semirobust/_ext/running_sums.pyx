"""Running sums over rows in the order of their residuals."""

import numpy as np

from libc.stddef cimport ptrdiff_t


cdef extern from "simd.h" nogil:
    void SR_PREFETCH(const void *)

cdef enum:
    # Sorted rows lie all over memory, and waiting for each would take most of the time.
    # So a row is asked for this many steps before its turn, a cache line at a time.
    AHEAD = 16
    LINE = 8


cdef inline void ask_for(const double *row, ptrdiff_t width) noexcept nogil:
    cdef ptrdiff_t a = 0
    while a < width - 1:
        SR_PREFETCH(row + a)
        a += LINE
    SR_PREFETCH(row + width - 1)


def running_norms(
    const double[::1] residuals,
    const ptrdiff_t[::1] order,
    const double[:, ::1] features,
    const double[::1] shares,
):
    """∫ |S(s)|² ds over ∫ G(s) (1 - G(s)) ds, and its gradient in the residuals.

    S(s) adds up ``shares[i] * features[i]``, and G(s) ``shares[i]``, over the rows
    with a residual up to s. The shares add up to 1, and ``order`` sorts the residuals.
    """
    cdef ptrdiff_t n = order.shape[0], width = features.shape[1], at, i, a
    cdef double top = 0, bottom = 0, below = 0, norm = 0, spread = 0
    cdef double share, gap, previous, ratio
    result = np.empty(n)
    cdef double[::1] gradient = result, widening = np.empty(n), total = np.zeros(width)
    with nogil:
        previous = residuals[order[0]]
        for at in range(n):
            i = order[min(at + AHEAD, n - 1)]
            ask_for(&features[i, 0], width)
            SR_PREFETCH(&residuals[i])
            SR_PREFETCH(&shares[i])
            i = order[at]
            share, gap, previous = shares[i], residuals[i] - previous, residuals[i]
            top += gap * norm
            bottom += gap * spread
            # Raising a residual widens the gap below it and narrows the one above.
            gradient[i], widening[i] = norm, spread
            norm = 0
            for a in range(width):
                total[a] += share * features[i, a]
                norm += total[a] * total[a]
            below += share
            spread = below * (1 - below)
            gradient[i] -= norm
            widening[i] -= spread
        ratio = top / bottom
        for i in range(n):
            gradient[i] = (gradient[i] - ratio * widening[i]) / bottom
    return ratio, result


def mid_sums(
    const double[::1] residuals,
    const ptrdiff_t[::1] order,
    const double[:, ::1] features,
    ptrdiff_t width,
    const double[::1] shares,
    double tie,
):
    """For each row, G and S at its residual, counting half of the rows that tie.

    S is of the first ``width`` features. Sorted neighbours tie if they are within
    ``tie`` of each other.
    """
    cdef ptrdiff_t n = order.shape[0], first = 0, last, at, i, a
    cdef double below = 0, mass
    ranks, sums = np.empty(n), np.empty((n, width))
    cdef double[::1] rank = ranks, total = np.zeros(width), tied = np.empty(width)
    cdef double[:, ::1] out = sums
    with nogil:
        while first < n:
            last = first + 1
            while last < n:
                if residuals[order[last]] - residuals[order[last - 1]] > tie:
                    break
                last += 1
            mass = 0
            for a in range(width):
                tied[a] = 0
            for at in range(first, last):
                i = order[min(at + AHEAD, n - 1)]
                SR_PREFETCH(&residuals[i])
                SR_PREFETCH(&shares[i])
                if width:
                    ask_for(&features[i, 0], width)
                    ask_for(&out[i, 0], width)
                i = order[at]
                mass += shares[i]
                for a in range(width):
                    tied[a] += shares[i] * features[i, a]
            for at in range(first, last):
                i = order[at]
                rank[i] = below + mass / 2
                for a in range(width):
                    out[i, a] = total[a] + tied[a] / 2
            below += mass
            for a in range(width):
                total[a] += tied[a]
            first = last
    return ranks, sums
