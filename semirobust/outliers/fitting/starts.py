"""The parts of the starts: their scales, their rows, and their residuals."""

import math
from collections.abc import Iterable

import numpy as np
from scipy import linalg, special

from semirobust.base.numerics import Floats, Ints
from semirobust.outliers.fitting.expansions import cutoff_of, truncated_variance
from semirobust.outliers.fitting.problem import Problem, middle

_NORMAL_MEDIAN = float(special.ndtri(0.75))  # of |ε| / σ
# Among so many rows, the bad ones are seldom far from their share of all the rows.
_RARE_ROWS = 60
# A column is left out of a search if the others explain all but this share of it.
_DEPENDENT = 1e-7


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


def trimmed_scale(resid: Floats, width: int, h: int, corrected: bool = True) -> float:
    """The scale of an LTS fit that has these residuals."""
    squares = np.partition(resid**2, h - 1)[:h]
    variance = squares.mean() / truncated_variance(cutoff_of(h / len(resid)))
    factor = small_sample_factor(len(resid), width, h) if corrected else 1.0
    return math.sqrt(variance) * factor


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


def order_within(codes: Ints, values: np.ndarray) -> Ints:
    """Sort rows by their codes, and then by their values."""
    order, nobs = np.argsort(values), len(codes)
    # One sort of whole numbers, by code and then by rank, is far quicker than lexsort.
    return order[np.sort(codes[order] * nobs + np.arange(nobs)) % nobs]


def sorting_order(columns: Iterable[np.ndarray], nobs: int) -> Ints:
    """Sort rows by the first column, its ties by the second, and so on."""
    order = np.arange(nobs)
    tied = np.arange(nobs)
    run = np.zeros(nobs, dtype=np.intp)
    for column in columns:
        values = column[order[tied]]
        ranks = np.argsort(values) if run[0] == run[-1] else order_within(run, values)
        order[tied], values = order[tied[ranks]], values[ranks]
        same = (values[1:] == values[:-1]) & (run[1:] == run[:-1])
        if not same.any():
            break
        follows = np.append(False, same)
        still = follows | np.append(same, False)
        tied, run = tied[still], np.cumsum(~follows)[still]
    return order


def with_rare_rows(x: np.ndarray, rows: Ints) -> Ints:
    """``rows``, and enough others for each column that seldom leaves its usual value.

    Only the rows where it does say anything of its coefficient.
    """
    if not len(rows):
        return rows
    usual, found = middle(x[rows].T), [rows]
    for j in np.flatnonzero((x[rows] != usual).sum(axis=0) < _RARE_ROWS):
        others = np.flatnonzero(x[:, j] != usual[j])
        found.append(others[:: max(len(others) // _RARE_ROWS, 1)])
    return np.unique(np.concatenate(found))


def independent_columns(values: Floats) -> Ints:
    """The numbers of as many columns as their rank."""
    sizes = np.abs(values).max(axis=0)
    # The columns are of typical size one, so a tiny one is what the effects left.
    sizes[sizes < _DEPENDENT] = np.inf
    factor, pivots = linalg.qr(values / sizes, mode="r", pivoting=True)
    return np.sort(pivots[: np.count_nonzero(np.abs(np.diag(factor)) > _DEPENDENT)])


def given_residuals(problem: Problem, params: Floats, scale: float | None) -> Floats:
    """Standardised residuals at the user's coefficients.

    Without a ``scale``, it is that which the median absolute residual implies.
    """
    coef = problem.coef(params)
    resid, typical = problem.resid_at(coef)
    if scale is None:
        scale = float(np.median(np.abs(typical))) / _NORMAL_MEDIAN * problem.unit
    return over_scale(resid, scale / problem.unit, problem.rounding(coef))
