"""A finished fit in the user's units and order of rows."""

from typing import NamedTuple

import numpy as np

from semirobust.base.numerics import Bools, Floats
from semirobust.outliers.arrays import Arrays
from semirobust.outliers.effects import level_medians
from semirobust.outliers.procedure import Fit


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
    problem, effects = fit.problem, fit.problem.level_effects(fit.last)
    resid = problem.unsort(problem.linearize(fit.last).resid) * problem.unit
    kept, restored = problem.unsort(fit.last.kept), problem.unsort(fit.restored)
    weights = kept * (1.0 if arrays.weights is None else arrays.weights)
    objective = float(weights[kept] @ resid[kept] ** 2)
    if problem.absorber:
        # A row left alone in its level only fixes that effect. Of two rows that
        # disagree, neither can be called the good one, so both count as removed.
        alone, largest = problem.left_alone(fit.last), problem.absorber.largest
        kept, restored = kept & ~alone, restored & ~alone
        codes = problem.absorber.codes[largest]
        emptied = (np.bincount(codes, kept) == 0)[codes]
        if emptied.any():
            medians = level_medians(codes[emptied], resid[emptied])
            effects[largest][: len(medians)] += medians
            resid[emptied] -= medians[codes[emptied]]
        weights = weights * kept
    outcome, weights = arrays.endog[kept], weights[kept]
    if problem.spans_constant() and kept.any():
        outcome = outcome - np.average(outcome, weights=weights)
    total = float(weights @ outcome**2)
    rsquared = 1 - objective / total if total else np.nan
    return Outcome(resid, kept, objective, rsquared, int(restored.sum()), effects)
