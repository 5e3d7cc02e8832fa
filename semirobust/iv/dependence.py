"""The squared distance covariance between residuals and instruments."""

import copy
from collections.abc import Callable

import numpy as np

from semirobust._ext.distance_sums import SignedSums
from semirobust.base.numerics import Floats, Ints
from semirobust.iv.distances import Distances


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
