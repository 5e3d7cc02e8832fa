"""Gaussian kernel smoothing of a binary label on standardised indices."""

import numpy as np

from semirobust._ext import gauss_sums
from semirobust.base.numerics import Bools, Floats
from semirobust.base.threads import thread_count
from semirobust.shared.whitening import standardize

# Added to both labels' kernel sums, in observations at distance zero. It gives an
# isolated row the probability 1/2 in place of 0/0, and is too small to add bias.
FLOOR = 1e-3

# Indices are pooled at this many standard deviations, which bounds the grid.
FARTHEST = 50.0

# The central rows leave out this share in each tail.
CENTRAL_TAIL = 0.01


def kernel_sums(
    index: Floats,
    label: Bools,
    weight: Floats,
    bandwidth: float,
    at: Floats | None = None,
    correlation: float = 0.0,
) -> Floats:
    """Weighted sums of exp(-u² / 2) for label 0 and label 1, in two columns.

    Without ``at`` they are taken at each row, leaving out that row's whole weight.
    """

    def scaled(values: Floats) -> Floats:
        columns = values[:, None] if values.ndim == 1 else values
        return np.ascontiguousarray(columns.clip(-FARTHEST, FARTHEST) / bandwidth)

    return gauss_sums.label_sums(
        scaled(index),
        label.view(np.uint8),
        weight,
        None if at is None else scaled(at),
        correlation,
        thread_count(),
    )


def share_of_ones(sums: Floats) -> Floats:
    """The probability of label 1 that two columns of kernel sums imply."""
    return (sums[:, 1] + FLOOR) / (sums[:, 0] + sums[:, 1] + 2 * FLOOR)


def twicing_sums(index: Floats, label: Bools, weight: Floats, width: float) -> Floats:
    """Leave-one-out sums with the twicing kernel 2 K - K * K."""
    wide = kernel_sums(index, label, weight, np.sqrt(2) * width)
    return 2 * kernel_sums(index, label, weight, width) - wide / np.sqrt(2)


def twicing_kernel(distance: Floats) -> Floats:
    """The twicing kernel at distances in bandwidths, scaled as `twicing_sums`."""
    wide = np.exp(-0.25 * distance**2)
    return wide * (2 * wide - np.sqrt(0.5))


def tail_limits(values: Floats, weight: Floats, tail: float) -> Floats:
    """Per column, the (low, high) values with at most ``tail`` of the weight beyond.

    Both are order statistics, so a change of sign swaps them exactly.
    """
    if (weight == weight[0]).all():  # a sort is quicker than a ranking
        beyond = int(tail * len(values))
        ordered = np.array(values.T, order="C")
        ordered.sort(axis=1)
        return ordered.take([beyond, -1 - beyond], axis=1)
    limits, most = np.empty((values.shape[1], 2)), tail * weight.sum()
    for column, ends in zip(values.T, limits, strict=True):
        order = np.argsort(column)
        for end, rows in enumerate((order, order[::-1])):
            ends[end] = column[
                rows[np.cumsum(weight[rows]).searchsorted(most, "right")]
            ]
    return limits


def within(values: Floats, limits: Floats) -> Bools:
    """Rows with every column inside its limits; ties at a limit are inside."""
    inside = np.ones(len(values), dtype=bool)
    for column, (low, high) in zip(values.T, limits, strict=True):
        slack = 1e-9 * (high - low)
        inside &= (column >= low - slack) & (column <= high + slack)
    return inside


def central(values: Floats, weight: Floats) -> Bools:
    """Rows with every column inside its central 98%."""
    return within(values, tail_limits(values, weight, CENTRAL_TAIL))


def effective_rows(indices: Floats, weight: Floats, at: Floats) -> Floats:
    """How many equally weighted rows a kernel average at each point is worth.

    The kernel has the indices' own covariance and the bandwidth N^(-1 / (4 + d)). Over
    evenly spread rows, (Σ K)² / Σ K² is 2^d Σ K.
    """
    nobs, dims = indices.shape
    whiten = standardize(indices, weight * central(indices, weight))
    unlabelled, width = np.zeros(nobs, dtype=bool), nobs ** (-1 / (4 + dims))
    sums = kernel_sums(whiten(indices), unlabelled, np.ones(nobs), width, whiten(at))
    equality = weight.mean() ** 2 / np.mean(weight**2)
    return 2**dims * equality * sums[:, 0].clip(0)


def nodes_over(values: Floats, count: int) -> Floats:
    """Points over the range of a standardised index, closer together in its middle."""
    low, high = np.arcsinh(np.clip([values.min(), values.max()], -FARTHEST, FARTHEST))
    return np.sinh(np.linspace(low, high, count))
