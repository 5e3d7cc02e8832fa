"""The scores and the Hessian of the MDep objective."""

import functools

import numpy as np

from semirobust._ext.distance_sums import ranked_gap
from semirobust.base.numerics import Floats, Ints, hall_sheather, robust_scale
from semirobust.iv.dependence import Dependence

# Residuals (of unit scale) this close are tied: the minimum sits on such kinks.
TIE = 1e-7
# The default bandwidth, as a share of the paper's; chosen by simulation.
BANDWIDTH_SHARE = 0.75


def paper_bandwidth(residuals: Floats) -> float:
    """Hall and Sheather's bandwidth on the scale of the pairwise differences."""
    nobs = len(residuals)
    median_gap = ranked_gap(np.sort(residuals), (nobs * (nobs - 1) // 2 + 1) // 2)
    spread = 2 * median_gap if median_gap > TIE else 0.0
    deviation = np.sqrt(2) * residuals.std(ddof=1)
    return robust_scale(deviation, spread) * hall_sheather(nobs)


class SortedFit:
    """A fit's rows in the order of their residuals, where pairs form ranges.

    Sums over rows are weighted by the rows' mass.
    """

    def __init__(
        self, dependence: Dependence, residuals: Floats, slopes: Floats
    ) -> None:
        self._order = order = residuals.argsort()
        self.residuals, self._dependence = residuals[order], dependence
        self._distances = dependence.distances.take(order)
        self._offsets, self._mass = dependence.offsets[order], dependence.mass[order]
        means = slopes @ dependence.mass / dependence.total
        self._channels = np.ones((len(slopes) + 1, len(order)))
        self._channels[1:] = slopes[:, order] - means[:, None]

    @functools.cached_property
    def paper_bandwidth(self) -> float:
        """That of the residuals of all the rows."""
        copies = self._dependence.copies[self._order].astype(np.intp)
        return paper_bandwidth(np.repeat(self.residuals, copies))

    def _within(self, width: float) -> tuple[Ints, Ints]:
        residuals = self.residuals
        upper = residuals.searchsorted(residuals + width, side="right")
        # Derived from the upper ends, so that rounding cannot make it asymmetric.
        return upper.searchsorted(np.arange(len(upper)), side="right"), upper

    def _centred_sums(
        self, values: Floats, lower: Ints, upper: Ints, rows: Ints | None = None
    ) -> Floats:
        """Σ A_ij values[:, j] over ranges of ``rows``; A_ii is taken as -2 r_i."""
        distances, offsets, mass = self._distances, self._offsets, self._mass
        if rows is not None:
            distances, offsets, mass = distances.take(rows), offsets[rows], mass[rows]
        values = values * mass
        sums = distances.range_sums(values, lower, upper)
        for total, channel in zip(sums, values, strict=True):
            total -= offsets * _range_totals(channel, lower, upper)
            total -= _range_totals(offsets * channel, lower, upper)
        return sums

    def tied_share(self, width: float) -> float:
        """The share of Σ |J_i - J_j|² in pairs whose residuals are within ``width``."""
        lower, upper = self._within(width)
        slopes = self._channels[1:]
        tied = sum(
            row @ (row * (upper - lower) - _range_totals(row, lower, upper))
            for row in slopes
        )
        return float(tied / (len(lower) * np.vdot(slopes, slopes)))

    def _tied_sums(self, lower: Ints, upper: Ints) -> Floats:
        """Σ A_ij × each channel over the rows that tie with row i, itself included."""
        sums = -2 * self._offsets * self._mass * self._channels
        if (tied := np.flatnonzero(upper - lower > 1)).size:
            ranges = tied.searchsorted(lower[tied]), tied.searchsorted(upper[tied])
            sums[:, tied] = self._centred_sums(
                self._channels.take(tied, 1), *ranges, tied
            )
        return sums

    def _mean_products(self, lower: Ints, upper: Ints) -> Floats:
        """b̄_j = Σ_l sign(u_j - u_l)(J_j - J_l) / (n - 2), in columns."""
        running = np.zeros((len(self._channels), len(lower) + 1))
        np.cumsum(self._channels * self._mass, axis=1, out=running[:, 1:])
        signed = running[:, lower] + running[:, upper] - running[:, -1:]
        products = self._channels[1:] * signed[0] - signed[1:]
        return products / (self._dependence.total - 2)

    def scores(self, paper: bool = False) -> Floats:
        """ψ_i = 2/(n-1) Σ_j A_ij (b_ij - b̄_j) in columns, in the rows' own order.

        Here b_ij = sign(u_i - u_j)(J_i - J_j). The paper's version has no b̄_j. The
        channels hold 1 and the slopes -J, which turns the sign of every term.
        """
        channels, dependence, order = self._channels, self._dependence, self._order
        lower, upper = self._within(TIE)
        first, last = np.zeros_like(lower), np.full_like(lower, len(lower))
        # A signed sum is twice the rows below, plus the ties, less all the rows.
        signed = self._centred_sums(channels, first, lower)
        signed *= 2
        signed += self._tied_sums(lower, upper)
        everywhere = channels.copy()
        if not paper:
            # The sum of A_ij b̄_j is over all rows too, so one pass serves both. That
            # pass counts the row itself, and not the distance to its copies.
            means = self._mean_products(lower, upper)
            everywhere[1:] -= means
            itself = 2 * self._offsets * dependence.weights[order]
            signed[1:] += (itself + dependence.to_copies[order]) * means
        signed -= self._centred_sums(everywhere, first, last)
        scores = np.empty_like(signed[1:])
        scores[:, order] = signed[1:] - channels[1:] * signed[0]
        scores *= 2 / (dependence.total - 1)
        return scores

    def hessian(self, bandwidth: float) -> Floats:
        """Σ 1{|u_i - u_j| <= c} A_ij (J_i - J_j)(J_i - J_j)' / (n² c)."""
        sums = self._centred_sums(self._channels, *self._within(bandwidth))
        slopes = self._channels[1:]
        half = (slopes * self._mass) @ (slopes * sums[0] - sums[1:]).T
        return (half + half.T) / (self._dependence.total**2 * bandwidth)


def _range_totals(values: Floats, lower: Ints, upper: Ints) -> Floats:
    running = np.concatenate([[0.0], values.cumsum()])
    return running[upper] - running[lower]
