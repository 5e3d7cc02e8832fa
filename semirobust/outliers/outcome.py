"""A finished fit in the user's units and order of rows."""

from typing import NamedTuple

import numpy as np

from semirobust.base.numerics import Bools, Floats
from semirobust.outliers.effects import level_medians
from semirobust.outliers.extended import Arrays, ExtendedRegression, extended
from semirobust.outliers.procedure import Fit
from semirobust.outliers.regression import Regression


class Outcome(NamedTuple):
    """What the results show of a fit."""

    resid: Floats
    kept: Bools
    objective: float
    rsquared: float
    n_restored: int  # rows beyond the cut-off that were kept for a coefficient
    effects: list[Floats]  # of each absorbed factor's levels


def describe(fit: Fit, arrays: Arrays) -> Outcome:
    """Read off the last stage."""
    problem, effects = fit.problem, []
    resid = problem.unsort(problem.linearize(fit.last).resid) * problem.unit
    kept, restored = problem.unsort(fit.last.kept), problem.unsort(fit.restored)
    weights = kept * (1.0 if arrays.weights is None else arrays.weights)
    objective = float(weights[kept] @ resid[kept] ** 2)
    if isinstance(problem, ExtendedRegression) and problem.absorber:
        stage, largest = extended(fit.last), problem.absorber.largest
        effects = [problem.unit * own for own in stage.effects]
        effects[largest] += problem.origin - problem.centres @ fit.params
        # A row left alone in its level only fixes that effect. Of two rows that
        # disagree, neither can be called the good one, so both count as removed.
        alone = np.equal(stage.equations.spread, 0)
        alone &= np.greater(problem.untrimmed.equations.spread, 0)
        kept, restored = kept & ~alone, restored & ~alone
        codes = problem.absorber.codes[largest]
        emptied = (np.bincount(codes, kept) == 0)[codes]
        if emptied.any():
            medians = level_medians(codes[emptied], resid[emptied])
            effects[largest][: len(medians)] += medians
            resid[emptied] -= medians[codes[emptied]]
        weights = weights * kept
    centred = bool(arrays.factors) or _spans_constant(fit, arrays)
    outcome, weights = arrays.endog[kept], weights[kept]
    if centred and kept.any():
        outcome = outcome - np.average(outcome, weights=weights)
    total = float(weights @ outcome**2)
    rsquared = 1 - objective / total if total else np.nan
    return Outcome(resid, kept, objective, rsquared, int(restored.sum()), effects)


def _spans_constant(fit: Fit, arrays: Arrays) -> bool:
    if isinstance(fit.problem, Regression):
        return fit.problem.spans_constant()
    return bool((np.ptp(arrays.exog, axis=0) == 0).any()) or (
        Regression.build(arrays.endog, arrays.exog).spans_constant()
    )
