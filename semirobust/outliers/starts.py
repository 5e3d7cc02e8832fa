"""Resistant starts, and the residuals by which they judge the rows."""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, special

from semirobust.base.numerics import Floats, Ints
from semirobust.outliers.effects import level_medians
from semirobust.outliers.expansions import cutoff_of, truncated_variance
from semirobust.outliers.extended import ExtendedRegression, ExtendedStage, reciprocal
from semirobust.outliers.problem import Problem
from semirobust.outliers.regression import Regression, sorting_order

Search = Callable[[Regression, int], Floats]
"""From a regression and h to the coefficients of least trimmed squares."""

_NORMAL_MEDIAN = float(special.ndtri(0.75))  # of |ε| / σ
# Rows are paired in several ways while that makes no more pairs than this.
_ENOUGH_PAIRS = 20_000
_MOST_PAIRINGS = 8
# A column is left out of a search if the others explain all but this share of it.
_DEPENDENT = 1e-7
# A value is wild beyond this many times its column's typical distance from the median.
_WILD = 20


def small_sample_factor(nobs: int, width: int, h: int) -> float:
    """What makes the scale of LTS unbiased under normal errors.

    LTS picks the rows that happen to fit, so its scale is too small by more than
    least squares' √(n / (n - p)). The idea is that of Pison, Van Aelst and Willems
    (2002). The constants are fitted to simulations with normal regressors, p up to 35
    and n from 2.3 (p + 2). The part "start_scale" of studies/outliers_checks.py checks
    them.
    """
    trimming = 2 * (nobs - h) / (nobs - width)  # 1 at the default h
    excess = 2.30 * trimming**1.65 * (width - 0.56) ** 0.85 / nobs**0.79
    return math.sqrt(nobs / (nobs - width)) * math.exp(excess)


def trimmed_scale(resid: Floats, width: int, h: int) -> float:
    """The corrected scale of an LTS fit that has these residuals."""
    squares = np.partition(resid**2, h - 1)[:h]
    variance = squares.mean() / truncated_variance(cutoff_of(h / len(resid)))
    return math.sqrt(variance) * small_sample_factor(len(resid), width, h)


def rows_retained(share: float, nobs: int, width: int) -> int:
    """The h of LTS for a share; 0 asks for the most resistant."""
    if not share:
        return (nobs + width + 1) // 2
    return min(max(round(share * nobs), width + 1), nobs)


def over_scale(resid: Floats, scale: float, rounding: float) -> Floats:
    """Standardised residuals; zero or infinite if the scale is rounding error."""
    if scale > rounding:
        return resid / scale
    return np.where(np.abs(resid) <= rounding, 0.0, np.copysign(np.inf, resid))


def pairs_within(codes: Ints, keys: list[np.ndarray]) -> tuple[Ints, Ints]:
    """Pairs of rows in the same level, chosen without regard to the outcome.

    A level's rows are sorted by ``keys`` and set in a ring. Each is paired with the
    one opposite, and in small samples with nearer ones too.
    """
    order = sorting_order([codes, *keys, np.arange(len(codes))], len(codes))
    counts = np.bincount(codes)
    size, first = counts[codes[order]], (np.cumsum(counts) - counts)[codes[order]]
    place = np.arange(len(codes)) - first
    pairings = int(np.clip(_ENOUGH_PAIRS // len(codes), 1, _MOST_PAIRINGS))
    left, right, previous = [], [], np.zeros_like(size)
    for k in range(1, pairings + 1):
        gap = -(-k * (size // 2) // pairings)
        # Exactly opposite rows would meet twice.
        new = (gap > previous) & ((2 * gap < size) | (place < gap))
        left.append(order[new])
        right.append(order[(first + (place + gap) % size)[new]])
        previous = gap
    return np.concatenate(left), np.concatenate(right)


def _less_level_medians(problem: ExtendedRegression, resid: Floats) -> Floats:
    if problem.absorber is None:
        return resid
    codes = problem.absorber.codes[problem.absorber.largest]
    return resid - level_medians(codes, resid)[codes]


def _independent_columns(values: Floats) -> Ints:
    """The numbers of as many columns as their rank."""
    sizes = np.abs(values).max(axis=0)
    # The columns are of typical size one, so a tiny one is what the effects left.
    sizes[sizes < _DEPENDENT] = np.inf
    factor, pivots = linalg.qr(values / sizes, mode="r", pivoting=True)
    return np.sort(pivots[: np.count_nonzero(np.abs(np.diag(factor)) > _DEPENDENT)])


def opening_stage(problem: ExtendedRegression, stage: ExtendedStage) -> ExtendedStage:
    """``stage``, but without wild values if there are several factors.

    Least squares would spread such a value over all the rows that share its levels.
    """
    if problem.absorber is None or len(problem.absorber.codes) == 1:
        return stage
    sizes = np.abs(problem.columns).max(axis=1)
    if sizes[stage.kept].max() < _WILD:
        return stage
    return problem.refit(stage.kept & (sizes < _WILD), sizes, math.inf)


def resistant_residuals(
    problem: ExtendedRegression,
    stage: ExtendedStage,
    retained: float,
    search: Search,
    rows: Ints | None = None,
) -> Floats:
    """Standardised residuals of LTS on the regressors and excluded instruments.

    LTS is unweighted, and is fitted to ``rows`` if they are given. With absorbed
    effects it is fitted to differences within the levels of the largest factor, whose
    effects are then medians. Those of any other factors are the ones in ``stage``.
    """
    x, outcome, absorber = (
        stage.columns[:, :-1],
        stage.equations.resid,
        problem.absorber,
    )
    used = slice(None) if rows is None else rows
    values, inflation = np.column_stack([x[used], outcome[used]]), 1.0
    if absorber:
        codes = [own[used] for own in absorber.codes]
        raw = problem.columns[used, :-1]
        left, right = pairs_within(codes[absorber.largest], [*raw.T, *codes])
        values = (values[left] - values[right]) / math.sqrt(2)
        within = problem.nobs - absorber.sizes[absorber.largest]
        inflation = math.sqrt(within / max(problem.free_rows, 1))
    chosen = _independent_columns(values[:, :-1]) if len(values) else np.arange(0)
    if not 0 < len(chosen) < len(values):
        return problem.standardize(stage)
    regression = Regression.build(values[:, -1], values[:, chosen])
    h = rows_retained(retained, len(values), len(chosen))
    move = np.zeros(x.shape[1])
    move[chosen] = regression.params(search(regression, h))
    scale = trimmed_scale(values[:, -1] - values[:, :-1] @ move, len(chosen), h)
    resid = _less_level_medians(problem, outcome - x @ move)
    return over_scale(resid, inflation * scale, problem.rounding(stage.coef))


def given_residuals(problem: Problem, params: Floats, scale: float | None) -> Floats:
    """Standardised residuals at the user's coefficients.

    Without a ``scale``, it is that which the median absolute residual implies.
    """
    coef = problem.coef(params)
    if isinstance(problem, Regression):
        resid = typical = problem.resid(coef)
    else:
        assert isinstance(problem, ExtendedRegression)
        whole = problem.untrimmed
        resid = whole.equations.resid + whole.equations.x @ (whole.coef - coef)
        # Residuals from a level's median are often zero, and so cannot give a scale.
        spread = np.broadcast_to(whole.equations.spread, len(resid))
        typical = (resid * reciprocal(spread))[spread > 0]
        resid = _less_level_medians(problem, resid)
    if scale is None:
        scale = float(np.median(np.abs(typical))) / _NORMAL_MEDIAN * problem.unit
    return over_scale(resid, scale / problem.unit, problem.rounding(coef))
