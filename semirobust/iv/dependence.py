"""The squared distance covariance: of residuals and instruments, or of two samples."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from semirobust._ext.distance_sums import SignedSums
from semirobust.base.data import columns
from semirobust.base.exceptions import MissingValueError
from semirobust.base.numerics import Floats, Ints
from semirobust.base.threads import limit_threads
from semirobust.iv.distances import MOST_PAIRWISE_ROWS, Distances, exact_distances

_BLOCK_PAIRS = 2**18


class Dependence:
    """Q(u) = Σ_{i≠j} w_i w_j A_ij |u_i - u_j| / pairs, for one set of instruments.

    A_ij = d_ij - r_i - r_j is the centred distance; only the offsets r are stored.
    With s_i = w_i Σ_j w_j A_ij sign(u_i - u_j), Q = 2 u's / pairs and its gradient is
    2 s / pairs. The object remembers s, and a call near the last one pays only for
    the pairs that changed order, so it must not be shared between threads.

    Each point stands for ``copies`` equal rows, which together have its ``mass``.
    """

    def __init__(
        self,
        distances: Distances,
        centering: str = "u",
        weights: Floats | None = None,
        copies: Floats | None = None,
    ) -> None:
        self.distances, self.centering = distances, centering
        self.weights = weights = np.ones(len(distances)) if weights is None else weights
        self.copies = np.ones(len(distances)) if copies is None else copies
        self.mass = mass = self.copies * weights
        self.nobs, self.total = int(self.copies.sum()), float(mass.sum())
        # For each row, the weighted distance to its own copies, and to all other rows.
        self.to_copies = mass - weights
        if self.to_copies.any():
            self.to_copies *= distances.between_copies()
        self._to_others = distances.sums(mass[None])[0]
        self._row_sums = row_sums = self._to_others + self.to_copies
        total = self.total
        self.mean_distance = float(mass @ row_sums) / total**2
        if centering == "u":
            # The offsets that make Σ_{j≠i} w_j A_ij zero in every row.
            shares = mass / (total - 2 * weights)
            level = shares @ row_sums / (1 + shares.sum())
            self.offsets = (row_sums - level) / (total - 2 * weights)
            self.pairs = total * (total - 3)
        else:
            self.offsets = row_sums / total - self.mean_distance / 2
            self.pairs = total**2
        self._forget()

    @property
    def error_shares(self) -> Floats:
        """What takes each point's term to its part in the error of a weighted mean."""
        return np.sqrt(self.copies) * self.weights / self.total

    @property
    def effective_rows(self) -> float:
        """How many rows of equal weight would give a mean as precise."""
        return float(1 / np.sum(self.error_shares**2))

    def on(self, distances: Distances) -> "Dependence":
        """The same rows and centring, with other distances."""
        return Dependence(distances, self.centering, self.weights, self.copies)

    def among(
        self, rows: Ints, measure: Callable[[Floats], Distances]
    ) -> tuple[Ints, "Dependence"]:
        """The points that a subsample of rows falls on, and its dependence."""
        first, counts = np.unique(rows, return_index=True, return_counts=True)[1:]
        order = first.argsort()
        kept, copies = rows[first[order]], counts[order].astype(float)
        weights = self.weights[kept] / np.average(self.weights[kept], weights=copies)
        distances = measure(self.distances.points[kept])
        return kept, Dependence(distances, self.centering, weights, copies)

    def _forget(self) -> None:
        self._order = np.arange(len(self.distances))
        self._sums = np.empty(len(self.distances))
        self._tracker: SignedSums | None = None

    def fresh(self) -> "Dependence":
        """A copy that remembers no call, so its rounding depends on none."""
        twin = copy.copy(self)
        twin._forget()
        return twin

    def unbiased(self) -> "Dependence":
        """The U-centred measure on the same instruments."""
        if self.centering == "u":
            return self
        return Dependence(self.distances, "u", self.weights, self.copies)

    def __call__(self, residuals: Floats) -> tuple[float, Floats]:
        """Q and s, in an array that the next call overwrites."""
        if self._tracker is None or not self._tracker.move(residuals):
            self._recompute(residuals)
        return 2 * float(residuals @ self._sums) / self.pairs, self._sums

    def _recompute(self, residuals: Floats) -> None:
        self._order[:] = order = residuals.argsort()
        weights, offsets = self.mass[order], self.offsets[order]
        position = np.arange(len(order))
        before = self.distances.take(order).range_sums(
            weights[None], np.zeros_like(position), position
        )[0]
        signed = 2 * before - self._to_others[order]
        signed -= offsets * _before_minus_after(weights)
        signed -= _before_minus_after(weights * offsets)
        self._sums[order] = weights * signed
        budget = self.distances.swap_budget
        if self._tracker is None and budget:
            rows = (self.distances.points, self.mass, self.offsets)
            self._tracker = SignedSums(*rows, self._order, self._sums, budget)

    def instrument_variance(self) -> float:
        """The weighted mean of A_ij², for Euclidean distances."""
        points, mass = self.distances.points, self.mass
        gaps = points - mass @ points / self.total
        squares = 2 * self.total * np.einsum("i,ij,ij", mass, gaps, gaps)
        explained = 2 * (mass * self.offsets) @ self._row_sums
        return max(float(squares - explained), 0) / self.pairs

    def sums(self, values: Floats) -> Floats:
        """Σ_{j≠i} w_j d_ij values[:, j]."""
        return self.distances.sums(values * self.mass) + self.to_copies * values

    def centred_sums(self, values: Floats) -> Floats:
        """Σ_{j≠i} w_j A_ij values[:, j]."""
        offsets, mass = self.offsets, self.mass
        sums = self.sums(values)
        sums -= offsets * ((values @ mass)[:, None] - 2 * self.weights * values)
        return sums - (values @ (mass * offsets))[:, None]


def _before_minus_after(values: Floats) -> Floats:
    """For each position, the sum of the earlier values less that of the later."""
    running = values.cumsum()
    return 2 * running - values - running[-1]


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
