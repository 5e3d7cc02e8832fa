"""Differences within absorbed levels, and what a resistant start fits to them.

A difference is bad if either of its rows is, so LTS meets nearly twice the share of bad
rows. Its fit is also rough, as many sets of differences fit about equally well. Smooth
weights take such fits to one, with a scale that the bad differences do not inflate.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from semirobust.base.numerics import Bools, Floats, Ints, reciprocal
from semirobust.outliers.fitting import distances, starts
from semirobust.outliers.fitting.expansions import truncated_variance
from semirobust.outliers.fitting.regression import Regression

# Rows are paired in several ways while that makes no more pairs than this, and a
# refined start sees about so many. The steps that follow forget an error of this size.
ENOUGH_PAIRS = 20_000
_MOST_PAIRINGS = 8
_TURNS = 1000  # for each usual size of a regressor; enough to mix a level's rows
# A residual of r scales has the weight exp(-POWER r² / 2), which gives half of the
# efficiency of least squares. With gentler weights, rows of high leverage that LTS had
# rejected draw the fit to themselves.
_POWER = 1.5
# Its variance over σ² (X'WX)⁻¹.
_EXCESS_VARIANCE = (1 + _POWER) ** 2.5 / (1 + 2 * _POWER) ** 1.5
_WEIGHTLESS = 20  # scales; beyond them not even a wild regressor may pull
# The scale stays above this share of its start, which half of bad differences inflate
# about twofold. Ties, or few rows, could otherwise draw it down to zero.
_LEAST_SCALE = 0.5
_SMOOTH_STEPS = 200
# The last step, in scales. Only a start must end at the same place from any seed.
_SETTLED, _NEARLY_SETTLED = 1e-6, 3e-3
_CHANGING = 0.75  # of the pairs; with fewer, the nearest half are mostly ties
# A scale from the values within so many scales falls back to that of the good ones in
# a few rounds, if the bad ones lie four scales out.
_NARROW, _NARROWINGS = 2.0, 10
_IDLE = 0.1  # of the gap in the pairs that have the information; less is no move
_LEAST_GAP = 0.5  # scales; a fit that moves the pairs by less makes no outliers of them
_DISPUTE_LEVEL = 0.001  # small, since a dispute removes rows that may be sound


def pairs_within(codes: Ints, keys: list[np.ndarray]) -> tuple[Ints, Ints]:
    """Pairs of rows in the same level, chosen without regard to the outcome.

    A level's rows are sorted by ``keys`` and set in a ring. Each is paired with the
    one opposite, and in small samples with nearer ones too.
    """
    order = starts.sorting_order([codes, *keys, np.arange(len(codes))], len(codes))
    counts = np.bincount(codes)
    size, first = counts[codes[order]], (np.cumsum(counts) - counts)[codes[order]]
    place = np.arange(len(codes)) - first
    pairings = int(np.clip(ENOUGH_PAIRS // len(codes), 1, _MOST_PAIRINGS))
    left, right, previous = [], [], np.zeros_like(size)
    for k in range(1, pairings + 1):
        gap = -(-k * (size // 2) // pairings)
        # Exactly opposite rows would meet twice.
        new = (gap > previous) & ((2 * gap < size) | (place < gap))
        left.append(order[new])
        right.append(order[(first + (place + gap) % size)[new]])
        previous = gap
    return np.concatenate(left), np.concatenate(right)


def shuffling_key(x: Floats) -> Floats:
    """Numbers that mix the rows, whatever their order and the columns' units.

    In a ring sorted by a regressor, every row that is far off would spoil a good one.
    """
    return np.asarray((x @ (_TURNS * reciprocal(np.abs(x).mean(axis=0)))) % 1)


class Differences(NamedTuple):
    """What an LTS start is fitted to. Without absorbed effects these are rows.

    The outcome is a stage's residual, so coefficients are moves from that stage.
    """

    values: Floats  # the regressors that were ``chosen``, and then the outcome
    chosen: Ints  # as many of the regressors and excluded instruments as their rank
    regression: Regression

    def inner(self) -> Bools:
        """Mark the differences of least leverage, in the regression's order.

        They are the nearest half in the regressors that nearly always change, less the
        farther half of the changes in each of the others.
        """
        sizes = np.abs(self.regression.exog)
        changing = (sizes > 0).mean(axis=0) > _CHANGING
        inner = distances.nearest_half(self.values[:, :-1][:, changing])
        for own in sizes.T[~changing & sizes.any(axis=0)]:
            inner &= own <= np.median(own[own > 0]) * (1 + _SETTLED)
        return self.regression.sort(inner)

    def scale_at(self, coef: Floats, h: int, corrected: bool) -> float:
        """The scale of LTS, in the regression's unit."""
        resid = self.regression.resid(coef)
        return starts.trimmed_scale(resid, len(self.chosen), h, corrected)


class SmoothFit(NamedTuple):
    """Weighted least squares whose weights fall smoothly with its own residuals."""

    coef: Floats
    scale: float
    gram: Floats  # X'WX


def _weights(resid: Floats, scale: float) -> tuple[Floats, Floats]:
    """The weights, and the squares of the standardised residuals that have any."""
    squares = np.minimum(np.abs(resid) / scale, _WEIGHTLESS) ** 2
    return np.exp(-_POWER / 2 * squares) * (squares < _WEIGHTLESS**2), squares


def smooth_fit(
    data: Floats,
    coef: Floats,
    scale: float,
    freedom: float | None,
    settled: float = _SETTLED,
) -> SmoothFit:
    """Reweight and refit until nothing moves, from these coefficients and scale.

    ``data`` has a line for each regressor, and then the outcome. It too picks the rows
    that fit, so its scale is corrected as that of LTS on ``freedom`` rows would be.
    """
    x, factor = data[:-1], 1.0
    if freedom is not None:
        count = max(round(freedom), len(x) + 2)
        h = starts.rows_retained(0, count, len(x))
        factor = starts.small_sample_factor(count, len(x), h)
    first, least = scale, min(_LEAST_SCALE * factor, 1) * scale
    for _ in range(_SMOOTH_STEPS):
        resid = data[-1] - coef @ x
        weights, squares = _weights(resid, scale)
        weighted = x * weights
        gram = weighted @ x.T
        step = np.linalg.lstsq(gram, weighted @ resid, rcond=None)[0]
        variance = weights @ squares * reciprocal(weights.sum())
        ratio = factor * math.sqrt((1 + _POWER) * variance)
        before, scale, coef = scale, min(max(scale * ratio, least), first), coef + step
        if max(np.abs(step).max(), abs(scale - before)) < settled * scale:
            break
    # The weights' own scale is that of the peak, which heavy tails make far too small.
    scale = factor * typical_size(data[-1] - coef @ x)
    return SmoothFit(coef, min(max(scale, least), first), gram)


def overruling_fit(
    found: Differences, scale: float, cutoff: float, freedom: int
) -> tuple[SmoothFit, float] | None:
    """The fit of the half of least leverage, if it shows that far rows hold a stage.

    It must reject that stage, whose ``scale`` is given. The differences that it alone
    calls outliers must also have most of the information on the gap between the two.
    The second value is that gap's size in an ordinary pair.
    """
    regression = found.regression
    if (inner := found.inner()).all() or inner.sum() <= regression.width:
        return None
    x, outcome = regression.data[:-1], regression.data[-1]
    # A row in several pairs says no more than it would in one.
    worth = min(freedom / len(outcome), 1)

    def fit_of(rows: Bools, start: Floats) -> SmoothFit:
        data = regression.data[:, rows]
        return smooth_fit(data, start, scale, worth * rows.sum(), _NEARLY_SETTLED)

    def have_most(rows: Bools, gaps: Floats) -> bool:
        squares = gaps**2 * (np.abs(outcome) <= cutoff * scale)
        return bool(2 * squares[rows].sum() > squares.sum())

    gaps = (fit := fit_of(inner, np.zeros(len(x)))).coef @ x
    if not have_most(np.abs(gaps) > _LEAST_GAP * scale, gaps):
        return None
    # That half has little of the information. The pairs that are near in the direction
    # of its gap from the stage have most of it.
    fit = fit_of(np.abs(gaps) <= cutoff * _usual_gap(gaps, inner), fit.coef)
    statistic = fit.coef @ fit.gram @ fit.coef * worth / _EXCESS_VARIANCE
    if statistic <= fit.scale**2 * special.chdtri(len(x), _DISPUTE_LEVEL):
        return None
    gaps = fit.coef @ x
    if not have_most(np.abs(outcome - gaps) > cutoff * fit.scale, gaps):
        return None
    return fit, _usual_gap(gaps, inner)


def _usual_gap(gaps: Floats, inner: Bools) -> float:
    """The typical size of the gaps, without those of pairs that hardly move."""
    squares = gaps[inner] ** 2
    carrying = math.sqrt(squares @ squares * reciprocal(squares.sum()))
    return typical_size(gaps[np.abs(gaps) >= _IDLE * carrying], carrying)


def typical_size(values: Floats, size: float | None = None) -> float:
    """The standard deviation about zero of values, nearly half of them far off.

    The search for it begins at ``size``, or else at the scale of LTS.
    """
    if size is None:
        size = starts.trimmed_scale(values, 1, (len(values) + 1) // 2, corrected=False)
    for _ in range(_NARROWINGS):
        within = values[np.abs(values) <= _NARROW * size]
        size = math.sqrt(np.mean(within**2) / truncated_variance(_NARROW))
    return size
