"""Products with the dummies of a factor, for matrices in either order."""

import numpy as np

# The columns in one pass: a cache line of a row, or as many streams as a cache follows.
cdef Py_ssize_t COLUMNS = 8


cdef int _check(const Py_ssize_t[:] codes, Py_ssize_t rows, Py_ssize_t count) except -1:
    cdef Py_ssize_t i
    cdef bint outside = codes.shape[0] != rows
    for i in range(codes.shape[0]):
        outside |= <size_t>codes[i] >= <size_t>count
    if outside:
        raise ValueError("Every row needs one of the levels.")
    return 0


def level_sums(
    const Py_ssize_t[:] codes,
    const double[:, :] values,
    Py_ssize_t count,
    const double[:] weights=None,
):
    """The weighted sum of the rows in each of ``count`` levels."""
    cdef Py_ssize_t block, first, i, j, level, width = values.shape[1]
    cdef double weight
    cdef bint weighted = weights is not None
    _check(codes, values.shape[0], count)
    if weighted and weights.shape[0] != values.shape[0]:
        raise ValueError("Every row needs a weight.")
    result = np.zeros((count, values.shape[1]))
    cdef double[:, ::1] out = result
    with nogil:
        for block in range((width + COLUMNS - 1) // COLUMNS):
            first = block * COLUMNS
            for i in range(values.shape[0]):
                level, weight = codes[i], weights[i] if weighted else 1.0
                for j in range(first, min(first + COLUMNS, width)):
                    out[level, j] += weight * values[i, j]
    return result


def subtract_levels(
    const Py_ssize_t[:] codes, double[:, :] values, const double[:, :] effects
):
    """``values -= effects[codes]``, without a copy."""
    cdef Py_ssize_t block, first, i, j, level, width = values.shape[1]
    _check(codes, values.shape[0], effects.shape[0])
    if effects.shape[1] != values.shape[1]:
        raise ValueError("Every column needs its effects.")
    with nogil:
        for block in range((width + COLUMNS - 1) // COLUMNS):
            first = block * COLUMNS
            for i in range(values.shape[0]):
                level = codes[i]
                for j in range(first, min(first + COLUMNS, width)):
                    values[i, j] -= effects[level, j]
