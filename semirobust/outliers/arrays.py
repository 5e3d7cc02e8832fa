"""From a sample to the arrays of a regression, with errors that name the columns."""

import numpy as np

from semirobust.base.data.checks import check_rank, check_rows
from semirobust.base.data.sample import Sample
from semirobust.base.options import quoted
from semirobust.outliers.extended import Arrays, ExtendedRegression, Instruments
from semirobust.shared.instruments import Split, split_columns

# A column is absorbed if the effects leave less than this share of its length.
_ABSORBED = 1e-7


def instrument_split(sample: Sample) -> Split | None:
    """Which columns are endogenous, controls and excluded; None without instruments."""
    if "instruments" not in sample.designs:
        return None
    return split_columns(sample["exog"], sample["instruments"])


def read_arrays(sample: Sample) -> Arrays:
    """Raises ValueError if there are too few instruments."""
    instruments = None
    if split := instrument_split(sample):
        excluded = sample["instruments"][:, split.excluded]
        own, given = sample.designs["exog"], sample.designs["instruments"]
        if given.constant is not None and own.constant is None:
            controls = sample["exog"][:, split.controls]
            ones = np.ones((sample.nobs, 1))
            if np.linalg.matrix_rank(np.hstack([controls, ones])) > len(split.controls):
                excluded = np.hstack([excluded, ones])
        if excluded.shape[1] < len(split.endogenous):
            raise ValueError(
                f"{quoted(own.names[j] for j in split.endogenous)} need at least "
                f"{len(split.endogenous)} excluded instruments; there are "
                f"{excluded.shape[1]}. Add instruments, or treat fewer regressors as "
                "endogenous."
            )
        instruments = Instruments(excluded, split.controls)
    factors = tuple(factor.codes for factor in sample.absorbed)
    return Arrays(sample["endog"], sample["exog"], sample.weights, instruments, factors)


def check_identified(problem: ExtendedRegression, sample: Sample) -> None:
    """Raise, naming the columns, unless the fit of all rows exists."""
    absorbed = problem.nobs - problem.free_rows
    check_rows(problem.nobs, absorbed + problem.columns.shape[1])
    try:
        problem.refit(np.ones(problem.nobs, dtype=bool), np.zeros(problem.nobs), np.inf)
    except np.linalg.LinAlgError:
        pass
    else:
        return
    for role, design in sample.designs.items() if problem.absorber else ():
        assert problem.absorber is not None
        where = f" once {quoted(f.name for f in sample.absorbed)} is absorbed"
        within = problem.absorber.residuals(sample[role])
        within[:, within.std(axis=0) < _ABSORBED * sample[role].std(axis=0)] = 0
        check_rank(within, design.names, constant=False, where=where)
    raise ValueError(
        "The instruments do not identify the coefficients: some combination of the "
        "endogenous regressors is unrelated to them. Use other instruments."
    )
