"""Average effects on the observed outcome, from changes in the latent one.

An uncensored row shows its latent outcome, so any change in it is known. A censored
row that is pushed toward the open range comes out by an amount that depends on how far
beyond the limit it lay. A derivative does not need that depth; a discrete change does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from semirobust.base.numerics import Floats, Ints, weighted_quantile

# The step of the numerical derivative in a share, in rows of its group.
_SHARE_STEP = 1e-5


class Position(NamedTuple):
    """Each row's distances to its limits, in the outcome's units, and its weight."""

    down: Floats
    up: Floats
    weights: Floats

    @property
    def free(self) -> Floats:
        """1 in the uncensored rows, else 0."""
        return ((self.down > 0) & (self.up > 0)).astype(float)

    def mean(self, values: Floats) -> Floats:
        """The weighted mean over rows."""
        return self.weights @ values / self.weights.sum()


class Effect(NamedTuple):
    """An average effect, with what its standard error needs.

    ``gradient`` is in the coefficients, and ``influence`` has each row's part of the
    error at given coefficients. ``bounds`` hold whatever the censored rows' depths.
    """

    value: float
    gradient: Floats
    influence: Floats
    bounds: tuple[float, float]
    extrapolated: float = 0.0


def average_derivative(position: Position, slopes: Floats, params: Floats) -> Effect:
    """The effect of moving the design along ``slopes``: one row, or one for each."""
    free, shares = position.free, position.weights / position.weights.sum()
    values = free * (slopes @ params)
    value = float(shares @ values)
    gradient = (
        (shares @ free) * slopes if slopes.ndim == 1 else (shares * free) @ slopes
    )
    return Effect(value, gradient, shares * (values - value), (value, value))


class _Tail:
    """How far beyond one limit the censored rows lie, in each group of rows.

    The latent outcome's distribution is continued past the limit as the normal one
    that has the group's shares at the limit, and within ``window`` of it.
    """

    def __init__(self, room: Floats, position: Position, groups: Ints) -> None:
        free, weights = position.free > 0, position.weights
        self.window = weighted_quantile(room[free], weights[free], 0.5)
        self.marks = np.stack([room == 0, (room == 0) | (free & (room <= self.window))])
        self.rows, self.groups, self.weights = room == 0, groups, weights
        self.width = (position.down + position.up)[self.rows]
        # Half a row in each of the three cells keeps the shares apart, and off 0 and 1.
        self.sizes = np.bincount(groups, weights) + 1.5
        counts = np.stack([np.bincount(groups, weights * m) for m in self.marks])
        self.shares = (counts + np.array([[0.5], [1.0]])) / self.sizes

    def _normal(self, shares: Floats) -> tuple[Floats, Floats]:
        """The limit as a z-score, and the z-scores in a unit of the outcome, by row."""
        at_limit, at_window = special.ndtri(shares)[:, self.groups[self.rows]]
        return at_limit, (at_window - at_limit) / self.window

    def _between(self, function: Callable[[Floats], Floats], push: Floats) -> Floats:
        """A function of the push, less its value for what passes the other limit."""
        return function(push.clip(0)) - function((push - self.width).clip(0))

    def change(self, before: Floats, after: Floats, shares: Floats) -> Floats:
        """How much further in each censored row comes, from one push to another."""
        z, rate = self._normal(shares)

        def integral(point: Floats) -> Floats:
            return point * special.ndtr(point) + np.exp(-(point**2) / 2) / np.sqrt(
                2 * np.pi
            )

        def expected(by: Floats) -> Floats:
            depth = (integral(z) - integral(z - rate * by)) / (rate * special.ndtr(z))
            return by - depth

        return self._between(expected, after) - self._between(expected, before)

    def chance_free(self, push: Floats) -> Floats:
        """The chance that each censored row is uncensored after the push."""
        z, rate = self._normal(self.shares)
        return self._between(
            lambda by: -special.ndtr(z - rate * by) / special.ndtr(z), push
        )

    def influence(self, before: Floats, after: Floats) -> Floats:
        """Each row's part, through the shares, in the weighted sum of `change`."""
        step, groups = _SHARE_STEP / self.sizes, self.groups
        at_shares, total = (
            self.change(before, after, self.shares),
            np.zeros(len(groups)),
        )
        for moved, marks, shares in zip(
            np.eye(2), self.marks, self.shares, strict=True
        ):
            change = (
                self.change(before, after, self.shares + np.outer(moved, step))
                - at_shares
            )
            sums = np.bincount(
                groups[self.rows], self.weights[self.rows] * change, len(step)
            )
            total += (sums / step / self.sizes)[groups] * (marks - shares[groups])
        return self.weights * total


def average_change(
    position: Position, start: Floats, end: Floats, groups: Ints, params: Floats
) -> Effect:
    """The effect of moving every row's design from ``start`` to ``end``.

    Both are measured from the row's own design. ``groups`` codes the rows' own levels.
    """
    down, up, weights = position
    free, shifts = position.free, np.stack([start @ params, end @ params])
    reached = np.clip(shifts, -down, up)
    known = free * (reached[1] - reached[0])
    chances = free * ((-down < shifts) & (shifts < up))
    guessed, through_shares = np.zeros((2, len(down)))
    extremes = np.zeros(len(down))
    for room, inward in ((down, 1.0), (up, -1.0)):
        if not (room == 0).any():
            continue
        tail = _Tail(room, position, groups)
        before, after = inward * shifts[:, tail.rows]
        guessed[tail.rows] = inward * tail.change(before, after, tail.shares)
        through_shares += inward * tail.influence(before, after)
        chances[:, tail.rows] = tail.chance_free(before), tail.chance_free(after)
        most = after.clip(0) - before.clip(0)
        extremes[tail.rows] = inward * most.clip(-tail.width, tail.width)
    value = float(position.mean(known + guessed))
    gradient = (weights * chances[1]) @ end - (weights * chances[0]) @ start
    influence = weights * (known + guessed - value) + through_shares
    low, high = (
        position.mean(known + f(extremes, 0)) for f in (np.minimum, np.maximum)
    )
    return Effect(
        value,
        gradient / weights.sum(),
        influence / weights.sum(),
        (float(low), float(high)),
        float(position.mean(guessed)),
    )
