"""Small array routines that more than one family needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from semirobust._ext.level_sums import level_sums

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Counts = NDArray[Any]  # of each unit in a refit: whole numbers, or a trace

# Second moments square the condition number. Above this least eigenvalue of their
# correlations they still give ten digits, in a fraction of the time that QR takes.
WELL_CONDITIONED = 1e-6
_BLOCK_ROWS = 2048  # with some dozens of columns, a block stays in the cache
_NORMAL_IQR = 1.34  # the normal's interquartile range, as Silverman rounds it


def row_blocks(stop: int, size: int, start: int = 0) -> list[slice]:
    """At least one slice, of at most ``size`` rows each, from ``start`` to ``stop``."""
    firsts = range(start, max(stop, start + 1), size)
    return [slice(first, min(first + size, stop)) for first in firsts]


def triangular_factor(values: Floats) -> Floats:
    """R of the QR decomposition, built block by block so that it stays in cache."""
    blocks = [
        np.linalg.qr(values[start : start + _BLOCK_ROWS], mode="r")
        for start in range(0, len(values), _BLOCK_ROWS)
    ]
    factor = np.linalg.qr(np.vstack(blocks), mode="r") if blocks[1:] else blocks[0]
    return np.asarray(factor)


def robust_scale(deviation: float, interquartile_range: float) -> float:
    """Silverman's min(sd, IQR / 1.34); the sd alone where ties empty the IQR."""
    if interquartile_range <= 0:
        return deviation
    return min(deviation, interquartile_range / _NORMAL_IQR)


def hall_sheather(nobs: int) -> float:
    """Hall and Sheather's (1988) bandwidth at the median, for a unit normal scale."""
    rate = (special.ndtri(0.975) ** 2 * 3 / (4 * np.pi * nobs)) ** (1 / 3)
    return float(2 * special.ndtri(0.5 + min(rate, 0.49)))


def is_positive_definite(matrix: Floats, tolerance: float = 1e-10) -> bool:
    """Whether a symmetric matrix is safely invertible, whatever its units."""
    diagonal = np.diag(matrix)
    if not (np.isfinite(matrix).all() and (diagonal > 0).all()):
        return False
    scale = np.sqrt(diagonal)
    return bool((np.linalg.eigvalsh(matrix / np.outer(scale, scale)) > tolerance).all())


def reciprocal(values: Floats | float, floor: Floats | float = 0.0) -> Floats:
    """1 / values, and 0 where they do not exceed the floor."""
    return np.asarray(1 / np.where(np.greater(values, floor), values, np.inf))


def sum_by(codes: Ints, values: Floats, count: int) -> Floats:
    """Add up the rows of ``values`` that share a code in ``range(count)``."""
    return level_sums(np.asarray(codes, np.intp), np.asarray(values, float), count)


def weighted_quantile(values: Floats, weights: Floats, share: float) -> float:
    """The least value that has ``share`` of the weight at or below it."""
    share -= 1e-12  # keeps rounding from deciding an exact tie
    if (weights == weights[0]).all():
        place = max(int(np.ceil(share * len(values))) - 1, 0)
        return float(np.partition(values, place)[place])
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return float(values[order[below.searchsorted(share * below[-1])]])


def weighted_median(values: Floats, weights: Floats | None) -> float:
    """The median; between the two middle values if they split the weight evenly."""
    if weights is None:
        return float(np.median(values))
    low, high = (weighted_quantile(sign * values, weights, 0.5) for sign in (1, -1))
    return (low - high) / 2
