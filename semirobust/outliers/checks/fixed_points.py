"""Whether another start would have led the steps somewhere else."""

from dataclasses import replace
from typing import Any

import numpy as np

from semirobust.base.numerics import Floats, reciprocal
from semirobust.base.options import generator
from semirobust.base.report import Report
from semirobust.outliers.fitting.arrays import Arrays
from semirobust.outliers.fitting.procedure import Fit
from semirobust.outliers.fitting.regression import Regression
from semirobust.outliers.fitting.search import find_dummies, quick_search
from semirobust.outliers.fitting.starts import rows_retained
from semirobust.outliers.inference.influence import kept_root
from semirobust.outliers.inference.tests import standard_errors
from semirobust.shared.rivals import Optimum, widest_gap

# Two estimates are as good as one if within this many standard errors of each other:
# a bias of that size lowers the coverage of a 95% interval to 92%.
_SAME_ANSWER = 0.5
# Removed rows can hold a fit of their own only if, in some direction, they have this
# much of the kept rows' information.
_RIVAL_INFORMATION = 0.25
# A rival that wins a third of the halves is found in 96% of samples.
_HALVES = 8
# The steps from so many rows in all take about a second.
_RIVAL_ROWS = 1_000_000


def _compare(
    code: str, fit: Fit, other: Fit, names: list[str], report: Report, **words: Any
) -> None:
    """Check that another way to the same estimator gives the same answer."""
    j, gap = widest_gap(fit.params, other.params, standard_errors(fit, None))
    words |= {"theirs": other.params[j], "own": fit.params[j]}
    report.check(code, gap, above=_SAME_ANSWER, subject=names[j], **words)


def check_seed(fit: Fit, arrays: Arrays, names: list[str], report: Report) -> None:
    """With dummies or effects, search again."""
    procedure = fit.procedure
    if arrays.factors or find_dummies(arrays.exog):
        other = replace(procedure, seed=procedure.seed + 1).fit(fit.problem, known=fit)
        option = "retained" if procedure.steps == 0 else "initial_retained"
        variant = "absorbed" if arrays.factors else None
        _compare("seed", fit, other, names, report, variant=variant, option=option)


def check_given_start(fit: Fit, names: list[str], report: Report) -> None:
    """Whether the steps taken have forgotten a start of unknown precision."""
    _compare("given_start", fit, fit.rerun(steps=None), names, report)


def _removed_information(fit: Fit) -> float:
    """The removed rows' information over the kept rows', where that is greatest."""
    equations, removed = fit.problem.linearize(fit.last), ~fit.last.kept
    white = equations.z[removed] @ kept_root(equations, fit.last)
    weights = np.broadcast_to(equations.weights, len(removed))[removed]
    return float(np.linalg.eigvalsh(white.T * weights @ white)[-1])


def _trimmed_losses(fit: Fit) -> tuple[float, Floats]:
    """The objective of the LTS start at a fit, and each row's part in its error."""
    problem = fit.problem
    squares = problem.comparable_resid(fit.last) ** 2
    h = rows_retained(fit.procedure.retained, problem.nobs, problem.width)
    smallest = np.partition(squares, h - 1)[:h]
    return float(smallest.sum()), np.minimum(squares, smallest[-1])


def rival_fits(fit: Fit) -> list[Optimum]:
    """Where the steps end from LTS on halves of the rows, and the estimate's leads.

    Each search also tries the estimate, so what it finds has beaten that on its half.
    """
    problem, procedure, rng = fit.problem, fit.procedure, generator(None)
    if _removed_information(fit) < _RIVAL_INFORMATION:
        return []

    def search(regression: Regression, _: int, start: Any) -> tuple[Floats, bool]:
        h = rows_retained(procedure.retained, regression.nobs, regression.width)
        return quick_search(regression, h, rng, start, halved=True), True

    (objective, losses), found = _trimmed_losses(fit), []
    for _ in range(int(np.clip(_RIVAL_ROWS // problem.nobs, 1, _HALVES))):
        try:
            sizes = np.abs(problem.rough_residuals(fit.last, search, rng))
            first = problem.refit(sizes <= procedure.cutoff, sizes, procedure.cutoff)
            other = procedure.carry_on(problem, first)
        except np.linalg.LinAlgError:  # the instruments do not work in those rows
            continue
        theirs, their_losses = _trimmed_losses(other)
        error = np.std(their_losses - losses) * np.sqrt(problem.nobs)
        found.append((other.params, float((theirs - objective) * reciprocal(error))))
    return found
