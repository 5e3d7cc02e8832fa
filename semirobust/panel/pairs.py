"""A panel in the form the solvers need, and sums over its pairs of rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from semirobust._ext.pair_losses import full_newton_steps, pair_sums
from semirobust._ext.unit_rows import sum_by_unit
from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.base.options import generator
from semirobust.base.threads import thread_count

Loss = Literal["squares", "absolute"]

_CHUNK_ROWS = 512
_SAMPLED_PAIRS = 20_000


def count_pairs(lengths: Ints, adjacent: bool) -> Ints:
    """Pairs in units with these numbers of rows."""
    return lengths - 1 if adjacent else lengths * (lengths - 1) // 2


def sample_pairs(unit: Ints, starts: Ints, adjacent: bool) -> tuple[Ints, Ints]:
    """The two rows of every pair, or in a large panel of a fixed random sample."""
    lengths = np.diff(starts)
    if count_pairs(lengths, adjacent).sum() <= _SAMPLED_PAIRS:
        rows = np.arange(len(unit))
        later = starts[unit + 1] - rows - 1
        if adjacent:
            later = np.minimum(later, 1)
        first = np.repeat(rows, later)
        lag = np.arange(len(first)) + 1 - (np.cumsum(later) - later)[first]
        return first, first + lag
    rng = generator(None)
    eligible = np.flatnonzero(unit[1:] == unit[:-1] if adjacent else lengths[unit] > 1)
    first = eligible[np.sort(rng.integers(len(eligible), size=_SAMPLED_PAIRS))]
    if adjacent:
        return first, first + 1
    start, length = starts[unit[first]], lengths[unit[first]]
    return first, start + (first - start + rng.integers(1, length)) % length


def typical_size(values: Floats, otherwise: float) -> float:
    """A robust scale of values symmetric about zero, ignoring exact zeros."""
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes)) / 0.6745 if len(sizes) else otherwise


@dataclass(frozen=True, eq=False)
class Pairs:
    """Rows sorted by unit and time, limited from the left, in standard units.

    ``y`` changes by about one between periods and ``x`` (regressors by rows) is
    demeaned and whitened, so the solvers' tolerances suit any data. The user's
    coefficients are ``transform @ params``. Pairs are implied, never stored.
    """

    y: Floats
    x: Floats
    limit: float
    unit: Ints
    starts: Ints
    sampled: tuple[Ints, Ints]
    adjacent: bool
    truncated: bool
    scale: float
    transform: Floats

    @classmethod
    def standardize(
        cls,
        y: Floats,
        within: Floats,
        white: Floats,
        unit: Ints,
        starts: Ints,
        *,
        limit: float,
        right: bool,
        adjacent: bool,
        truncated: bool,
    ) -> "Pairs":
        """From the outcome, the demeaned regressors and their whitening matrix."""
        sign = -1.0 if right else 1.0
        y, limit = sign * y, sign * limit
        first, second = sample_pairs(unit, starts, adjacent)
        scale = typical_size(y[first] - y[second], float(np.ptp(y)))
        origin = y.min()
        y = (y - origin) / scale
        # Orient each axis by the data, so that a regressor's sign changes no search.
        white = white * np.where(white.T @ (within @ y) < 0, -1.0, 1.0)
        return cls(
            y,
            white.T @ within,
            float((limit - origin) / scale),
            unit,
            starts,
            (first, second),
            adjacent,
            truncated,
            scale,
            sign * scale * white,
        )

    @cached_property
    def lengths(self) -> Ints:
        """Rows in each unit."""
        return np.diff(self.starts)

    @cached_property
    def count(self) -> int:
        """The number of pairs."""
        return int(count_pairs(self.lengths, self.adjacent).sum())

    @cached_property
    def reach(self) -> int:
        """How many rows apart a pair's rows can be."""
        return 1 if self.adjacent else int(self.lengths.max()) - 1

    @cached_property
    def weights(self) -> Floats:
        """The weight of each pair, by unit."""
        if self.adjacent:
            return np.ones(len(self.lengths))
        return 1 / np.maximum(self.lengths - 1, 1)

    @cached_property
    def free(self) -> Bools:
        """The rows that are not censored."""
        return (self.y > self.limit) | self.truncated

    @cached_property
    def informative(self) -> Bools:
        """The units with a pair of rows, at least one of them uncensored."""
        return (self.lengths > 1) & (np.bincount(self.unit, self.free) > 0)

    @cached_property
    def norms(self) -> Floats:
        """The length of each row of regressors."""
        return np.sqrt(np.einsum("ij,ij->j", self.x, self.x))

    @cached_property
    def axes(self) -> Floats:
        """Unit vectors, as rows, along which each of the user's coefficients varies."""
        scales = np.linalg.norm(self.transform, axis=1) * np.sign(
            self.transform.diagonal()
        )
        return self.transform / scales[:, None]

    @cached_property
    def thinned(self) -> "Pairs":
        """Evenly spaced units of a large panel: enough for a good start."""
        step = min(len(self.y) // (2000 * len(self.x)), len(self.lengths) // 30)
        chosen = np.arange(0, len(self.lengths), max(step, 1))
        lengths = self.lengths[chosen]
        if step < 3 or lengths.max() < 2:
            return self
        starts = np.append(0, np.cumsum(lengths))
        unit = np.repeat(np.arange(len(chosen)), lengths)
        rows = np.arange(len(unit)) + (self.starts[chosen] - starts[:-1])[unit]
        sampled = sample_pairs(unit, starts, self.adjacent)
        y, x = self.y[rows], self.x.take(rows, axis=1)
        return replace(self, y=y, x=x, unit=unit, starts=starts, sampled=sampled)

    @cached_property
    def _chunks(self) -> tuple[Ints, Ints]:
        leaders = np.unique(self.unit[::_CHUNK_ROWS])
        lags = np.minimum(np.maximum.reduceat(self.lengths, leaders) - 1, self.reach)
        return np.append(self.starts[leaders], len(self.y)), lags

    def _sums(
        self,
        loss: Loss,
        params: Floats,
        weights: Floats,
        bandwidth: float,
        order: int,
        row_scores: Floats | None = None,
    ) -> Floats:
        code = 2 * (loss == "absolute") + self.truncated
        data = (self.y, self.x, self.unit, *self._chunks, weights, params, self.limit)
        return pair_sums(*data, code, bandwidth, order, row_scores, thread_count())

    def value(
        self, loss: Loss, params: Floats, weights: Floats, bandwidth: float = 0.0
    ) -> float:
        """The loss summed over pairs, with ``weights`` by unit."""
        return float(self._sums(loss, params, weights, bandwidth, 0)[0])

    def derivatives(
        self, loss: Loss, params: Floats, weights: Floats, bandwidth: float = 0.0
    ) -> tuple[float, Floats, Floats]:
        """The summed loss, its gradient and its Hessian.

        A bandwidth averages the absolute loss over d ± bandwidth. For squares it only
        adds the curvature of the truncated loss's two kinks to the Hessian.
        """
        sums, k = self._sums(loss, params, weights, bandwidth, 2), len(params)
        return float(sums[0]), sums[1 : k + 1], sums[k + 1 :].reshape(k, k)

    def newton_steps(
        self, start: Floats, weights: Floats, tolerance: float
    ) -> tuple[Floats, bool]:
        """Plain Newton steps on the squares, and whether they reached a minimum."""
        data = (self.y, self.x, self.unit, *self._chunks, weights, start, self.limit)
        return full_newton_steps(*data, self.truncated, tolerance, thread_count())

    def unit_scores(self, loss: Loss, params: Floats) -> Floats:
        """Each unit's share of the gradient, units by regressors."""
        row_scores = np.empty(len(self.y))
        self._sums(loss, params, self.weights, 0.0, 1, row_scores)
        return self.sum_by_unit(row_scores)

    def sum_by_unit(self, row_values: Floats) -> Floats:
        """Σ value × x over each unit's rows, units by regressors."""
        return sum_by_unit(self.x, row_values, self.starts)

    def examples(self, params: Floats) -> tuple[Floats, Floats, Floats]:
        """y1, y2 (from the limit) and d, for the pairs in ``sampled``."""
        first, second = self.sampled
        index = params @ self.x
        y1, y2 = self.y[first] - self.limit, self.y[second] - self.limit
        return y1, y2, index[first] - index[second]

    def residual_scale(self, params: Floats) -> float:
        """A robust scale of the residuals y1 - y2 - d of pairs that are not trimmed."""
        y1, y2, d = self.examples(params)
        residuals = y1 - y2 - d
        keep = (d > -y2 - 1e-10) & (d < y1 + 1e-10) & (np.abs(residuals) > 1e-10)
        return typical_size(residuals[keep], 1.0)

    def resolution(self, params: Floats) -> float:
        """Roughly, the standard error of any coefficient in standard units."""
        return self.residual_scale(params) / np.sqrt(2 * (self.lengths - 1).sum())
