"""A fit's checks of itself."""

from dataclasses import replace
from typing import Any

import numpy as np

from semirobust.base.data.sample import Sample
from semirobust.base.numerics import Bools, Floats
from semirobust.base.options import quoted
from semirobust.base.report import Report
from semirobust.outliers.arrays import Arrays
from semirobust.outliers.assumptions import Scores, Understated
from semirobust.outliers.levels import find_dummies
from semirobust.outliers.masking import MATERIAL, find_masking, has_enough_rows
from semirobust.outliers.procedure import Fit
from semirobust.outliers.robustness import standard_errors
from semirobust.shared.rivals import widest_gap
from semirobust.shared.ties import ties

# Two estimates are as good as one if within this many standard errors of each other:
# a bias of that size lowers the coverage of a 95% interval to 92%.
_SAME_ANSWER = 0.5
# An outcome with more than this share of the kept rows is their median, and their fit.
_MOSTLY_HEAP = 0.5


def check_heaping(arrays: Arrays, kept: Bools, report: Report) -> bool:
    """Whether one value makes up most of the kept outcomes."""
    weights = None if arrays.weights is None else arrays.weights[kept]
    found = ties(arrays.endog[kept], weights)
    share, mode = found.shares[found.mode], found.values[found.mode]
    failed = share > _MOSTLY_HEAP and found.counts[found.mode] > 1
    return report.check(
        "kept_heap", share, above=_MOSTLY_HEAP, failed=failed, mode=mode
    )


def check_masking(fit: Fit, arrays: Arrays, sample: Sample, report: Report) -> bool:
    """Whether a quick resistant fit finds outliers that were kept, and matter."""
    if not has_enough_rows(fit.problem):
        report.skip("masking", "There are too few rows for a resistant fit.")
        return False
    try:
        found = find_masking(fit, arrays)
    except np.linalg.LinAlgError:  # as when the instruments work only through outliers
        report.flag("masking", variant="impossible")
        return False
    if found is None:
        return report.check("masking", above=MATERIAL, failed=False)
    labels, count = (
        sample.index[np.flatnonzero(found.rows)[:5]].tolist(),
        found.rows.sum(),
    )
    return report.check(
        "masking",
        found.distance,
        above=MATERIAL,
        subject=sample.designs["exog"].names[found.column],
        rows=quoted(labels) + (f" and {count - 5} more" if count > 5 else ""),
        theirs=found.resistant_value,
        own=fit.params[found.column],
    )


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
        other = replace(procedure, seed=procedure.seed + 1).fit(fit.problem)
        option = "retained" if procedure.steps == 0 else "initial_retained"
        variant = "absorbed" if arrays.factors else None
        _compare("seed", fit, other, names, report, variant=variant, option=option)


def check_given_start(fit: Fit, names: list[str], report: Report) -> None:
    """Whether the steps taken have forgotten a start of unknown precision."""
    _compare("given_start", fit, fit.rerun(steps=None), names, report)


def check_errors(fit: Fit, errors: Floats, sample: Sample, report: Report) -> None:
    """Whether the residuals belie these normal-theory errors, up to the first cause."""
    scores, names = Scores(fit), sample.designs["exog"].names
    words: dict[str, Any] = {}

    def fails(code: str, found: Understated, **more: Any) -> bool:
        more |= {"above": found.allowed, "subject": names[found.column]}
        return report.check(code, found.ratio, **words, **more)

    if absorber := fit.problem.absorber:
        factor = sample.absorbed[absorber.largest]
        words["factor"] = factor.name
        if fails("correlated_within", scores.clustered(factor.codes)):
            return
    correlation, allowed, matters = scores.serial_correlation()
    if not report.check(
        "serial_correlation", correlation, above=allowed, failed=matters
    ):
        variant = "absorbed" if absorber else None
        fails("heteroskedasticity", scores.heteroskedastic(errors), variant=variant)
