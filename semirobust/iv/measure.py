"""The distance covariance of two samples."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from semirobust.base.data import columns
from semirobust.base.exceptions import MissingValueError
from semirobust.base.numerics import Floats
from semirobust.base.threads import limit_threads
from semirobust.iv.dependence import Dependence
from semirobust.iv.distances import MOST_PAIRWISE_ROWS, exact_distances

_BLOCK_PAIRS = 2**18


def _centred(column: pd.Series, name: str) -> Floats:
    """The values less a middle one, taken before integers are rounded to floats."""
    if column.isna().any():
        raise MissingValueError(f"{name} has missing values. Drop those rows first.")
    if pd.api.types.is_integer_dtype(column.dtype):
        whole = column.to_numpy()
        middle = np.sort(whole)[len(whole) // 2]
        above = whole >= middle
        high, low = np.where(above, whole, middle), np.where(above, middle, whole)
        gaps = (high.astype(np.uint64) - low.astype(np.uint64)).astype(float)
        return np.where(above, gaps, -gaps)
    if (
        not columns.is_numeric(column := columns.normalize(column))
        and column.dtype != bool
    ):
        raise TypeError(f"{name} must hold numbers. Code categories as dummies first.")
    values = column.to_numpy(dtype=float)
    if not np.isfinite(values).all():
        raise ValueError(f"{name} has infinite values. Drop those rows first.")
    return values - np.median(values)


def _points(frame: pd.DataFrame, name: str) -> tuple[Floats, float]:
    """The rows in a unit whose squares cannot overflow, and that unit."""
    points = np.column_stack([_centred(column, name) for _, column in frame.items()])
    unit = float(np.ldexp(0.5, np.frexp(np.abs(points).max())[1]))
    return points / unit, unit


def _both_wide(first: Floats, second: Floats) -> float:
    """Σ A_ij d_ij over blocks of rows; centring one matrix is enough."""
    dependence, nobs = Dependence(exact_distances(first)), len(first)
    total, step = 0.0, max(_BLOCK_PAIRS // nobs, 1)
    for start in range(0, nobs, step):
        rows = slice(start, start + step)
        centred = cdist(first[rows], first[start:]) - dependence.offsets[start:]
        centred -= dependence.offsets[rows, None]
        centred[:, step:] *= 2  # these pairs are not visited the other way round
        total += np.vdot(centred, cdist(second[rows], second[start:]))
    return total / dependence.pairs


def distance_covariance(x: Any, y: Any) -> float:
    r"""The unbiased estimate of the squared distance covariance.

    In the population it is zero exactly when ``x`` and ``y`` are independent. The
    estimate can be negative.

    Parameters
    ----------
    x, y : array_like
        Vectors, or matrices with a row for each observation; at least four rows.
        Two pandas objects are matched by their index.

    Returns
    -------
    float
        :math:`\sum_{i \ne j} A_{ij} \|x_i - x_j\| / (n (n - 3))`, where :math:`A`
        is the U-centred matrix of distances between the rows of ``y``.

    Notes
    -----
    Takes O(n log n) time for two vectors. Otherwise it takes O(n²), and at most
    200,000 rows. Memory is O(n).

    References
    ----------
    Székely, G. J. and Rizzo, M. L. (2014). Partial distance correlation with methods
    for dissimilarities. Annals of Statistics 42, 2382-2412.

    Examples
    --------
    >>> import numpy as np
    >>> from semirobust import distance_covariance
    >>> x = np.arange(-50, 51)
    >>> round(distance_covariance(x, x**2))  # uncorrelated, but dependent
    2598
    """
    x, y = columns.to_pandas(x), columns.to_pandas(y)
    for name, sample in (("x", x), ("y", y)):
        if np.ndim(sample) not in (1, 2) or np.size(sample) == 0:
            raise ValueError(f"{name} must be a vector or a matrix with some rows.")
    left, right = pd.DataFrame(x), pd.DataFrame(y)
    if len(left) != len(right) or len(left) < 4:
        raise ValueError(
            "x and y must have the same number of rows, at least 4; they have "
            f"{len(left)} and {len(right)}."
        )
    if columns.is_labelled(x) and columns.is_labelled(y):
        right = columns.align(right, left.index, "y", by_label=True)
    if max(left.shape[1], right.shape[1]) > 1 and len(left) > MOST_PAIRWISE_ROWS:
        raise ValueError(
            f"With several columns every pair of rows is visited, so the limit is "
            f"{MOST_PAIRWISE_ROWS:,} rows. Average the results of disjoint random "
            "blocks of rows, which is also unbiased."
        )
    (narrow, narrow_unit), (wide, wide_unit) = sorted(
        (_points(left, "x"), _points(right, "y")), key=lambda pair: pair[0].shape[1]
    )
    with limit_threads(None):
        if narrow.shape[1] > 1:
            value = _both_wide(narrow, wide)
        else:
            value = Dependence(exact_distances(wide))(narrow[:, 0])[0]
    return float(value) * narrow_unit * wide_unit
