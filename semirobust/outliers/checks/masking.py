"""A quick resistant fit, and whether it finds outliers that the estimate kept.

Leverage is shown by distances of the regressors that a far group cannot hide. Their
centre and shape are those of the minimum covariance determinant: of the tightest half
of the rows, found by concentration steps, and then of all the rows near that half.
"""

import math
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from semirobust.base.numerics import Bools, Floats, Ints, reciprocal
from semirobust.base.options import generator
from semirobust.outliers.fitting.arrays import Arrays
from semirobust.outliers.fitting.expansions import cutoff_of, truncated_variance
from semirobust.outliers.fitting.problem import Problem, Stage, rescale_lines
from semirobust.outliers.fitting.procedure import Fit, Procedure
from semirobust.outliers.fitting.regression import Regression
from semirobust.outliers.fitting.search import find_dummies, quick_search
from semirobust.outliers.inference.influence import kept_root

_NEAR_SHARE = 0.975  # the share of normal rows that are not called far
_SEARCHED_ROWS = 1500
_STARTS = 100
_FINALISTS = 5  # the starts that go on after two steps
_DISTANCE_STEPS = 30
# Keeps the shape invertible where half of the rows lie on a plane.
_RIDGE = 1e-9
GAUGE = 0.01  # of the quick fit
# The Bonferroni level at which a row is a clear outlier. Few such rows also matter, so
# false alarms are far rarer, except that with few rows for each coefficient the search
# makes outliers of its own: see the part "alarms" of studies/outliers_checks.py.
_LEVEL = 0.05
_CROWDED_LEVEL = 0.01
_CROWDED_ROWS = 6  # for each coefficient
# Masking matters if it moves some combination of coefficients by this many errors.
MATERIAL = 2.0
# The quick fit absorbs a set of more dummies than this, where LTS would be slow.
_MANY_DUMMIES = 10
# Steps are cheap up to this many rows in all, and beyond it the first is enough.
_STEP_ROWS = 100_000
_MOST_STEPS = 10
# With many rows the rough fit's residuals are within this share of the final ones.
_ROUGH_ERROR = 0.1


def continuous_columns(x: Floats) -> Ints:
    """The columns in which no value fills half of the rows, as it does in a dummy."""
    shares = [np.unique(column, return_counts=True)[1].max() / len(x) for column in x.T]
    return np.flatnonzero(np.less(shares, 0.5))


def distance_cutoff(width: int) -> float:
    """The distance that the share `_NEAR_SHARE` of normal rows stay within."""
    return math.sqrt(special.chdtri(width, 1 - _NEAR_SHARE))


def _squared_distances(x: Floats, members: Floats) -> tuple[Floats, float]:
    """Distances of ``x`` in the shape of ``members``, and its log determinant."""
    centre = members.mean(axis=0)
    _, sizes, axes = np.linalg.svd(members - centre, full_matrices=False)
    variances = sizes**2 / len(members) + _RIDGE
    return ((x - centre) @ axes.T) ** 2 @ (1 / variances), float(
        np.log(variances).sum()
    )


def _concentrate(x: Floats, members: Floats, steps: int) -> tuple[float, Floats]:
    """Move to the nearest half of the rows; return its log determinant and rows."""
    h, size = (len(x) + x.shape[1] + 1) // 2, math.inf
    squares = _squared_distances(x, members)[0]
    for _ in range(steps):
        members, before = x[np.argpartition(squares, h - 1)[:h]], size
        squares, size = _squared_distances(x, members)
        if size >= before:
            break
    return size, members


def _tightest_half(x: Floats, rng: np.random.Generator) -> Floats:
    nobs, width = x.shape
    central = np.argsort(np.square(x).sum(axis=1))[: (nobs + width + 1) // 2]
    random = (rng.choice(nobs, width + 1, replace=False) for _ in range(_STARTS))
    tried = [_concentrate(x, x[rows], 2) for rows in (central, *random)]
    leaders = sorted(tried, key=itemgetter(0))[:_FINALISTS]
    settled = (_concentrate(x, members, _DISTANCE_STEPS) for _, members in leaders)
    return min(settled, key=itemgetter(0))[1]


def robust_distances(x: Floats, rng: np.random.Generator) -> Floats:
    """Each row's distance, on the scale of √χ² for normal rows."""
    lines = np.array(x.T, order="C")
    rescale_lines(lines, np.ones(len(lines), dtype=bool))
    x, (nobs, width) = lines.T, x.shape
    searched = x[rng.choice(nobs, min(nobs, _SEARCHED_ROWS), replace=False)]
    squares = _squared_distances(x, _tightest_half(searched, rng))[0]
    squares *= special.chdtri(width, 0.5) / max(np.median(squares), _RIDGE)
    bound = distance_cutoff(width) ** 2
    squares = _squared_distances(x, x[squares <= bound])[0]
    # The rows within the bound have this share of the normal variance.
    return np.sqrt(squares * special.chdtr(width + 2, bound) / _NEAR_SHARE)


class ResistantFit(NamedTuple):
    """Least squares on the rows that agree with a rough LTS fit."""

    problem: Problem
    stage: Stage
    columns: Ints  # the user's regressors that it did not absorb
    t: Floats  # the residuals over their standard errors, in the user's order of rows
    freedom: int


def _rough_residuals(problem: Problem, stage: Stage) -> Floats:
    rng = generator(None)

    def search(regression: Regression, h: int, start: Any) -> tuple[Floats, bool]:
        return quick_search(regression, h, rng, start), True

    return problem.rough_residuals(stage, search, rng)


def _studentize(problem: Problem, stage: Stage) -> tuple[Floats, int]:
    """Residuals over their errors as predictions, and the degrees of freedom."""
    free = int(np.count_nonzero(stage.kept)) - (problem.nobs - problem.free_rows)
    freedom = max(free - problem.width, 1)
    t = problem.standardize(stage) * math.sqrt(freedom / max(free, 1))
    equations, removed = problem.linearize(stage), ~stage.kept
    leverage = np.square(equations.x[removed] @ kept_root(equations, stage)).sum(axis=1)
    units = np.broadcast_to(reciprocal(equations.spread), len(t))[removed]
    t[removed] /= np.sqrt(1 + leverage * units**2)
    return t, freedom


def _without_many_dummies(fit: Fit, arrays: Arrays) -> tuple[Problem, Stage, Ints]:
    """The problem to search, a stage to start from, and the regressors that it has."""
    columns = np.arange(fit.problem.width)
    if fit.problem.width > _MANY_DUMMIES and arrays.instruments is None:
        sets = [s for s in find_dummies(arrays.exog) if len(s.columns) > _MANY_DUMMIES]
        absorbed = [column for dummies in sets for column in dummies.columns]
        rest = np.setdiff1d(np.flatnonzero(np.ptp(arrays.exog, axis=0)), absorbed)
        if sets and rest.size:
            codes = [np.unique(s.codes, return_inverse=True)[1] for s in sets]
            factors = (*arrays.factors, *codes)
            problem = arrays._replace(
                exog=arrays.exog[:, rest], factors=factors
            ).problem()
            return problem, Procedure.least_squares(problem).last, rest
    return fit.problem, fit.last, columns


def has_enough_rows(problem: Problem) -> bool:
    """Whether half of the rows can fit the coefficients."""
    return problem.free_rows >= 2 * (problem.width + 1)


def resistant_fit(
    fit: Fit, arrays: Arrays, suspects: Bools | None = None
) -> ResistantFit | None:
    """Fit by a rough LTS, and take back the rows that this predicts well enough.

    None if there are too few rows for it, or so many that it is plain at once
    that none of the ``suspects`` (in the user's order) is a clear outlier.
    """
    if not has_enough_rows(fit.problem):
        return None
    problem, stage, columns = _without_many_dummies(fit, arrays)
    sizes, cutoff = np.abs(_rough_residuals(problem, stage)), cutoff_of(1 - GAUGE)
    rows = sizes <= cutoff
    if suspects is not None and problem.nobs > _STEP_ROWS:
        scale = math.sqrt(np.mean(sizes[rows] ** 2) / truncated_variance(cutoff))
        bound = cutoff_of(1 - _LEVEL / problem.nobs) * (1 - _ROUGH_ERROR) * scale
        if not (sizes[problem.sort(suspects)] > bound).any():
            return None
    for _ in range(int(np.clip(_STEP_ROWS // problem.nobs, 1, _MOST_STEPS))):
        stage = problem.refit(rows, sizes, cutoff)
        t, freedom = _studentize(problem, stage)
        rows = stage.kept | (np.abs(t) <= -special.stdtrit(freedom, GAUGE / 2))
        if np.array_equal(rows, stage.kept):
            break
    return ResistantFit(problem, stage, columns, problem.unsort(t), freedom)


def resistant_view(fit: Fit, arrays: Arrays) -> tuple[Floats, Floats]:
    """Resistant standardised residuals, and the continuous regressors."""
    problem, stage, columns = fit.problem, fit.last, np.arange(fit.problem.width)
    if fit.procedure.retained == 1 and (found := resistant_fit(fit, arrays)):
        problem, stage, columns = found.problem, found.stage, found.columns
    resid = problem.unsort(problem.standardize(stage))
    x = arrays.exog[:, columns]
    continuous = continuous_columns(x)
    x = x[:, continuous]
    if problem.absorber:
        x = problem.linearize(stage).x[:, continuous]
    return resid, x


class Masking(NamedTuple):
    """Clear outliers that the estimate kept, and the coefficient most moved by them."""

    rows: Bools  # in the user's order
    column: int
    resistant_value: float
    distance: float  # between the two fits, in standard errors


def find_masking(fit: Fit, arrays: Arrays) -> Masking | None:
    """The outliers that the estimate kept, if there are any."""
    kept = fit.problem.unsort(fit.last.kept)
    if (found := resistant_fit(fit, arrays, kept)) is None:
        return None
    problem, stage = found.problem, found.stage
    crowded = problem.free_rows < _CROWDED_ROWS * problem.width
    level = _CROWDED_LEVEL if crowded else _LEVEL
    bound = -special.stdtrit(found.freedom, level / (2 * problem.nobs))
    masked = kept & (np.abs(found.t) > max(bound, fit.procedure.cutoff))
    masked &= problem.unsort(~stage.kept)
    if not masked.any():
        return None
    params, ours = problem.params(stage.coef), fit.params[found.columns]
    root = kept_root(problem.linearize(stage), stage)
    gap = np.linalg.solve(root, problem.coef(ours) - stage.coef)
    distance = float(np.linalg.norm(gap) / stage.scale) if stage.scale else np.inf
    moved = np.abs(ours - params) / np.linalg.norm(problem.transform @ root, axis=1)
    # A slope tells a reader more than the intercept does.
    most = int(np.argmax(moved * (np.ptp(arrays.exog[:, found.columns], axis=0) > 0)))
    return Masking(masked, int(found.columns[most]), float(params[most]), distance)
