"""Passes over the rows of a panel, unit by unit."""

import numpy as np


def demean(
    const double[:, ::1] values,
    const Py_ssize_t[::1] order,
    const Py_ssize_t[::1] starts,
):
    """``values[order]`` less its unit means, transposed.

    Unit u is rows ``starts[u]:starts[u + 1]``. Its first value is subtracted before
    the mean, so a constant becomes exactly zero and a distant origin costs no digits.
    """
    cdef Py_ssize_t unit, i, j, k = values.shape[1]
    cdef double leader, total
    result = np.empty((k, order.shape[0]))
    cdef double[:, ::1] out = result
    with nogil:
        for unit in range(starts.shape[0] - 1):
            for j in range(k):
                leader, total = values[order[starts[unit]], j], 0
                for i in range(starts[unit], starts[unit + 1]):
                    out[j, i] = values[order[i], j] - leader
                    total += out[j, i]
                total /= starts[unit + 1] - starts[unit]
                for i in range(starts[unit], starts[unit + 1]):
                    out[j, i] -= total
    return result


def sum_by_unit(
    const double[:, ::1] x, const double[::1] values, const Py_ssize_t[::1] starts
):
    """Σ values[i] x[:, i] over each unit's rows, units by regressors."""
    cdef Py_ssize_t unit, i, j
    cdef double total
    result = np.empty((starts.shape[0] - 1, x.shape[0]))
    cdef double[:, ::1] out = result
    with nogil:
        for unit in range(out.shape[0]):
            for j in range(out.shape[1]):
                total = 0
                for i in range(starts[unit], starts[unit + 1]):
                    total += values[i] * x[j, i]
                out[unit, j] = total
    return result
