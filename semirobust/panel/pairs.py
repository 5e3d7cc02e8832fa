"""A panel in the form the solvers need, and sums over its pairs of rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from semirobust._ext.pair_losses import full_newton_steps, pair_sums
from semirobust._ext.unit_rows import sum_by_unit
from semirobust.base.numerics import Bools, Floats, Ints, hall_sheather
from semirobust.base.options import generator
from semirobust.base.threads import thread_count
from semirobust.panel.limits import Limits

Loss = Literal["squares", "absolute"]

# Rows that the kernel takes at once, so that their regressors stay in cache.
_CHUNK_ROWS = 512
# Enough pairs to give a scale to about 1%.
_SAMPLED_PAIRS = 20_000
# A thinned panel keeps this many rows for each regressor, and this many units.
_THINNED_ROWS, _THINNED_UNITS = 2000, 30
_NORMAL_QUARTILE = 0.6745
# Nearer to a kink than this counts as on it, as in the kernel.
ON_KINK = 1e-10


class LossDerivatives(NamedTuple):
    """The summed loss at a point."""

    value: float
    gradient: Floats
    hessian: Floats


class Trimmed(NamedTuple):
    """Pairs after both rows are cut off at the same errors.

    ``residual`` is the first row's less the second's, and ``level`` the mean of the two
    outcomes. A pair that is not ``kept`` is trimmed away, and has a residual of zero.
    """

    residual: Floats
    level: Floats
    kept: Bools


def count_pairs(lengths: Ints, adjacent: bool) -> Ints:
    """Pairs in units with these numbers of rows."""
    return lengths - 1 if adjacent else lengths * (lengths - 1) // 2


def sample_pairs(
    unit: Ints, starts: Ints, adjacent: bool, most: int = _SAMPLED_PAIRS
) -> tuple[Ints, Ints]:
    """The two rows of every pair, or of a fixed random sample of ``most`` of them."""
    lengths = np.diff(starts)
    if count_pairs(lengths, adjacent).sum() <= most:
        rows = np.arange(len(unit))
        later = starts[unit + 1] - rows - 1
        if adjacent:
            later = np.minimum(later, 1)
        first = np.repeat(rows, later)
        lag = np.arange(len(first)) + 1 - (np.cumsum(later) - later)[first]
        return first, first + lag
    rng = generator(None)
    eligible = np.flatnonzero(unit[1:] == unit[:-1] if adjacent else lengths[unit] > 1)
    first = eligible[np.sort(rng.integers(len(eligible), size=most))]
    if adjacent:
        return first, first + 1
    start, length = starts[unit[first]], lengths[unit[first]]
    return first, start + (first - start + rng.integers(1, length)) % length


def typical_size(values: Floats, otherwise: float) -> float:
    """A robust scale of values symmetric about zero, ignoring exact zeros."""
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes)) / _NORMAL_QUARTILE if len(sizes) else otherwise


@dataclass(frozen=True, eq=False)
class Pairs:
    """Rows sorted by unit and time, in standard units.

    ``y`` changes by about one between periods and ``x`` (regressors by rows) is
    demeaned and whitened, so the solvers' tolerances suit any data. The user's
    coefficients are ``transform @ params``. Pairs are implied, never stored.

    A single fixed limit is the lower one, ``limit``: an outcome cut off from above is
    turned over, and ``sign`` is then -1. Any other limits are in ``room``, whose two
    rows say how far each outcome is above its lower limit and below its upper one.
    ``sampling`` has the units' sampling weights, and ``order`` the rows' places in the
    sample.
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
    sign: float = 1.0
    room: Floats | None = None
    sampling: Floats | None = None
    order: Ints | None = None

    @classmethod
    def standardize(
        cls,
        y: Floats,
        within: Floats,
        white: Floats,
        unit: Ints,
        starts: Ints,
        *,
        limits: Limits,
        adjacent: bool,
        truncated: bool,
        sampling: Floats | None = None,
        order: Ints | None = None,
    ) -> "Pairs":
        """From the outcome, the demeaned regressors and their whitening matrix."""
        sign, limit, room = 1.0, -np.inf, None
        if not limits.is_simple:
            room = np.stack([y - limits.low, limits.high - y])
        elif limits.high == np.inf:
            limit = float(limits.low)
        else:
            sign, limit, y = -1.0, -float(limits.high), -y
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
            sign,
            None if room is None else room / scale,
            sampling,
            order,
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
    def unit_weights(self) -> Floats:
        """Each unit's sampling weight, or 1."""
        return np.ones(len(self.lengths)) if self.sampling is None else self.sampling

    @cached_property
    def weights(self) -> Floats:
        """The weight of each pair, by unit."""
        if self.adjacent:
            return self.unit_weights
        return self.unit_weights / np.maximum(self.lengths - 1, 1)

    @cached_property
    def down(self) -> Floats:
        """How far each row is above its lower limit."""
        return self.y - self.limit if self.room is None else self.room[0]

    @cached_property
    def up(self) -> Floats:
        """How far each row is below its upper limit."""
        if self.room is None:
            return np.broadcast_to(np.inf, self.y.shape)
        return self.room[1]

    def sample_room(self) -> Floats:
        """`down` and `up` in the sample's order, and the outcome's units and sense."""
        room = np.empty((2, len(self.y)))
        room[0, self.order], room[1, self.order] = self.down, self.up
        room *= self.scale
        return room if self.sign > 0 else room[::-1]

    @cached_property
    def convex(self) -> bool:
        """Whether the losses are convex, as they are when one side is censored."""
        if self.room is None:
            return not self.truncated
        return bool(np.isinf(self.room).all(axis=1).any())

    @cached_property
    def free(self) -> Bools:
        """The rows that are not censored."""
        if self.room is None:
            return (self.y > self.limit) | self.truncated
        return (self.down > 0) & (self.up > 0)

    @cached_property
    def informative(self) -> Bools:
        """The units with a pair of rows, and not censored at one end throughout."""
        sides = [self.free] if self.room is None else self.room > 0
        leaves = [np.bincount(self.unit, side) > 0 for side in sides]
        return (self.lengths > 1) & np.all(leaves, axis=0)

    def effective_changes(self, units: Bools | bool = True) -> float:
        """These units' rows beyond their first, discounted for unequal weights."""
        changes, weights = (self.lengths - 1) * units, self.unit_weights
        return float((changes @ weights) ** 2 / (changes @ weights**2))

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
        by_rows = len(self.y) // (_THINNED_ROWS * len(self.x))
        step = min(by_rows, len(self.lengths) // _THINNED_UNITS)
        chosen = np.arange(0, len(self.lengths), max(step, 1))
        lengths = self.lengths[chosen]
        if step < 3 or lengths.max() < 2:
            return self
        starts = np.append(0, np.cumsum(lengths))
        unit = np.repeat(np.arange(len(chosen)), lengths)
        rows = np.arange(len(unit)) + (self.starts[chosen] - starts[:-1])[unit]
        return replace(
            self,
            y=self.y[rows],
            x=self.x.take(rows, axis=1),
            unit=unit,
            starts=starts,
            sampled=sample_pairs(unit, starts, self.adjacent),
            room=None if self.room is None else self.room.take(rows, axis=1),
            sampling=None if self.sampling is None else self.sampling[chosen],
            order=None,
        )

    @cached_property
    def _chunks(self) -> tuple[Ints, Ints]:
        leaders = np.unique(self.unit[::_CHUNK_ROWS])
        lags = np.minimum(np.maximum.reduceat(self.lengths, leaders) - 1, self.reach)
        return np.append(self.starts[leaders], len(self.y)), lags

    def _code(self, loss: Loss) -> int:
        """The loss's number in the kernel's enum."""
        if self.room is None:
            return 2 * (loss == "absolute") + self.truncated
        return 4 + (loss == "absolute")

    def _sums(
        self,
        loss: Loss,
        params: Floats,
        weights: Floats,
        bandwidth: float,
        order: int,
        row_scores: Floats | None = None,
    ) -> Floats:
        data = (self.y, self.x, self.unit, *self._chunks, weights, params, self.limit)
        wanted = (self._code(loss), bandwidth, order, row_scores)
        return pair_sums(*data, *wanted, thread_count(), self.room)

    def value(
        self, loss: Loss, params: Floats, weights: Floats, bandwidth: float = 0.0
    ) -> float:
        """The loss summed over pairs, with ``weights`` by unit."""
        return float(self._sums(loss, params, weights, bandwidth, 0)[0])

    def gradient(
        self, loss: Loss, params: Floats, weights: Floats, bandwidth: float = 0.0
    ) -> Floats:
        """The gradient alone: O(1) for a pair, where a Hessian takes O(k)."""
        return self._sums(loss, params, weights, bandwidth, 1)[1:]

    def derivatives(
        self, loss: Loss, params: Floats, weights: Floats, bandwidth: float = 0.0
    ) -> LossDerivatives:
        """The summed loss, its gradient and its Hessian.

        A bandwidth averages the absolute loss over d ± bandwidth. For squares it only
        adds the curvature of the truncated loss's two kinks to the Hessian.
        """
        sums, k = self._sums(loss, params, weights, bandwidth, 2), len(params)
        return LossDerivatives(
            float(sums[0]), sums[1 : k + 1], sums[k + 1 :].reshape(k, k)
        )

    def newton_steps(
        self, start: Floats, weights: Floats, tolerance: float
    ) -> tuple[Floats, bool]:
        """Plain Newton steps on the squares, and whether they reached a minimum."""
        data = (self.y, self.x, self.unit, *self._chunks, weights, start, self.limit)
        code = self._code("squares")
        return full_newton_steps(*data, code, tolerance, thread_count(), self.room)

    def unit_scores(self, loss: Loss, params: Floats, bandwidth: float = 0.0) -> Floats:
        """Each unit's share of the gradient, units by regressors."""
        row_scores = np.empty(len(self.y))
        self._sums(loss, params, self.weights, bandwidth, 1, row_scores)
        return self.sum_by_unit(row_scores)

    def sum_by_unit(self, row_values: Floats) -> Floats:
        """Σ value × x over each unit's rows, units by regressors."""
        return sum_by_unit(self.x, row_values, self.starts)

    def trim(self, first: Ints, second: Ints, d: Floats) -> Trimmed:
        """The pairs of these rows, whose indices differ by ``d``."""
        y, down, up = self.y, self.down, self.up
        untrimmed = y[first] - y[second] - d
        middle = (y[first] + y[second]) / 2
        if self.truncated:
            kept = (untrimmed > -down[second]) & (untrimmed < down[first])
            return Trimmed(untrimmed * kept, middle, kept)
        # Beyond these ends the two rows' windows for the error do not overlap.
        lowest, highest = -up[first] - down[second], down[first] + up[second]
        held = np.clip(untrimmed, lowest, highest)
        by_second = np.clip(held, -down[second], up[second])
        by_first = np.clip(held, -up[first], down[first])
        residual = by_first + by_second - held
        both_free = self.free[first] & self.free[second]
        kept = (np.abs(residual) > ON_KINK) | (both_free & (held == untrimmed))
        return Trimmed(residual * kept, middle + (by_second - by_first) / 2, kept)

    def residual_scale(self, params: Floats) -> float:
        """A robust scale of the residuals y1 - y2 - d of pairs that are not trimmed."""
        first, second = self.sampled
        index, down, up = params @ self.x, self.down, self.up
        residuals = self.y[first] - self.y[second] - (index[first] - index[second])
        keep = np.abs(residuals) > ON_KINK
        keep &= residuals < np.minimum(down[first], up[second]) + ON_KINK
        keep &= -residuals < np.minimum(up[first], down[second]) + ON_KINK
        return typical_size(residuals[keep], 1.0)

    def resolution(self, params: Floats) -> float:
        """Roughly, the standard error of any coefficient in standard units."""
        return self.residual_scale(params) / np.sqrt(2 * self.effective_changes())

    def bandwidth(self, params: Floats) -> float:
        """Half of Hall and Sheather's width: how far a window reaches to each side."""
        changes = max(round(self.effective_changes(self.informative)), 1)
        return self.residual_scale(params) * hall_sheather(changes) / 2
