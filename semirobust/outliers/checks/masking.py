"""A quick resistant fit, and whether it finds outliers that the estimate kept."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from semirobust.base.numerics import Bools, Floats, Ints, reciprocal
from semirobust.base.options import generator
from semirobust.outliers.fitting.arrays import Arrays
from semirobust.outliers.fitting.distances import continuous_columns
from semirobust.outliers.fitting.expansions import cutoff_of, truncated_variance
from semirobust.outliers.fitting.problem import Problem, Stage
from semirobust.outliers.fitting.procedure import Fit, Procedure
from semirobust.outliers.fitting.regression import Regression
from semirobust.outliers.fitting.search import find_dummies, quick_search
from semirobust.outliers.inference.influence import kept_root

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
    found = _rejected_by_lts(fit, arrays)
    if found is not None and found.distance > MATERIAL:
        return found
    # With absorbed effects, far rows can hold LTS too.
    problem, cutoff = fit.problem, cutoff_of(1 - GAUGE)
    if (dispute := problem.dispute(fit.last, cutoff, generator(None))) is None:
        return found
    far = dispute.distances > cutoff
    if not (masked := fit.last.kept & far & (np.abs(dispute.judged) > cutoff)).any():
        return found
    columns, params = np.arange(problem.width), problem.params(dispute.coef)
    return _masking(masked, fit, arrays, problem, fit.last, columns, params)


def _rejected_by_lts(fit: Fit, arrays: Arrays) -> Masking | None:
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
    params = problem.params(stage.coef)
    return _masking(masked, fit, arrays, problem, stage, found.columns, params)


def _masking(
    masked: Bools,
    fit: Fit,
    arrays: Arrays,
    problem: Problem,
    stage: Stage,
    columns: Ints,
    params: Floats,
) -> Masking:
    """Compare resistant ``params`` with the estimate, by the errors of ``stage``."""
    ours, root = fit.params[columns], kept_root(problem.linearize(stage), stage)
    gap = np.linalg.solve(root, problem.coef(ours) - problem.coef(params))
    distance = float(np.linalg.norm(gap) / stage.scale) if stage.scale else np.inf
    moved = np.abs(ours - params) / np.linalg.norm(problem.transform @ root, axis=1)
    # A slope tells a reader more than the intercept does.
    most = int(np.argmax(moved * (np.ptp(arrays.exog[:, columns], axis=0) > 0)))
    return Masking(masked, int(columns[most]), float(params[most]), distance)
