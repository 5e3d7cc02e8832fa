"""The warnings by which a fit checks itself."""

from dataclasses import replace

import numpy as np

from semirobust.base.data.sample import Sample
from semirobust.base.exceptions import (
    IdentificationWarning,
    InferenceWarning,
    SpecificationWarning,
)
from semirobust.base.numerics import Floats
from semirobust.base.options import quoted
from semirobust.base.report import Report
from semirobust.outliers.assumptions import Scores, largest_factor
from semirobust.outliers.extended import Arrays
from semirobust.outliers.levels import find_dummies
from semirobust.outliers.masking import find_masking
from semirobust.outliers.procedure import Fit
from semirobust.outliers.robustness import standard_errors

# Two estimates are as good as one if within this many standard errors of each other:
# a bias of that size lowers the coverage of a 95% interval to 92%.
_SAME_ANSWER = 0.5


def check_heaping(outcomes: Floats, report: Report) -> bool:
    """Warn if one value makes up most of the kept outcomes; it is then their median."""
    middle = np.partition(outcomes, len(outcomes) // 2)[len(outcomes) // 2]
    if (share := np.mean(outcomes == middle)) > 0.5:
        report.warn(
            SpecificationWarning,
            f"The outcome is {middle:g} in {share:.0%} of the kept rows, so the fit "
            "mostly describes that heap. Removing outliers, and these standard errors, "
            "need a continuous outcome; use a model for censored or discrete data.",
        )
    return bool(share > 0.5)


def check_restored(count: int, report: Report) -> None:
    """Warn if some rows beyond the cut-off were kept for a coefficient's sake."""
    if count:
        report.warn(
            IdentificationWarning,
            "Some coefficient, such as a rare category's, has only rows beyond the "
            f"cut-off. The {count} least outlying were kept to identify it; do not "
            "rely on it. Merge rare categories, or raise the cut-off.",
        )


def check_masking(fit: Fit, arrays: Arrays, sample: Sample, report: Report) -> bool:
    """Warn if a quick resistant fit finds outliers that this one kept."""
    try:
        found = find_masking(fit, arrays)
    except np.linalg.LinAlgError:  # as when the instruments work only through outliers
        report.note("No resistant fit could be made, so masking was not checked for.")
        return False
    if found is None:
        return False
    name, count = sample.designs["exog"].names[found.column], int(found.rows.sum())
    labels = sample.index[np.flatnonzero(found.rows)[:5]].tolist()
    rows = quoted(labels) + (f" and {count - 5} more" if count > 5 else "")
    report.warn(
        SpecificationWarning,
        f"Outliers may be masked. A resistant fit rejects rows that this one kept "
        f"({rows}), and puts {name!r} at {found.resistant_value:.4g}, not "
        f"{fit.params[found.column]:.4g}. See plot_leverage(), and fit with "
        "initial='lts', steps=None.",
    )
    return True


def _widest_gap(fit: Fit, other: Fit) -> tuple[int, float]:
    """The parameter on which two fits differ most, and by how many standard errors."""
    gaps = np.abs(other.params - fit.params) / standard_errors(fit, None)
    return int(np.argmax(gaps)), float(gaps.max())


def check_seed(fit: Fit, arrays: Arrays, names: list[str], report: Report) -> None:
    """With dummies or effects, search again, and warn if the answer changes."""
    procedure = fit.procedure
    if not (arrays.factors or find_dummies(arrays.exog)):
        return
    other = replace(procedure, seed=procedure.seed + 1).fit(fit.problem)
    column, gap = _widest_gap(fit, other)
    if gap > _SAME_ANSWER:
        cure = "Keep more rows"
        cure += " (retained=0.9)" if procedure.steps == 0 else " (initial_retained=0.9)"
        if not arrays.factors:
            cure += ", or absorb the factors: RobustifiedLS, initial='lts', 'y ~ x | a'"
        report.warn(
            IdentificationWarning,
            f"The estimates depend on the seed: a second search puts {names[column]!r} "
            f"at {other.params[column]:.4g}, not {fit.params[column]:.4g}. With many "
            f"categories, many sets of rows fit about equally well. {cure}.",
        )


def check_given_start(fit: Fit, names: list[str], report: Report) -> None:
    """Warn if the steps taken have not forgotten a start of unknown precision."""
    column, gap = _widest_gap(fit, fit.rerun(steps=None))
    if gap > _SAME_ANSWER:
        report.warn(
            InferenceWarning,
            f"More steps would move {names[column]!r} by {gap:.1f} standard errors, so "
            "the estimate still leans on the start that was given, whose own error the "
            "standard errors leave out. Use steps=None.",
        )


def check_errors(fit: Fit, errors: Floats, sample: Sample, report: Report) -> None:
    """Warn if the residuals belie these normal-theory standard errors."""
    scores, names = Scores(fit), sample.designs["exog"].names
    cure = "cov_type='sandwich'"
    if (largest := largest_factor(fit)) is not None:
        factor = sample.absorbed[largest]
        cure = f"cov_type='cluster', with {factor.name} as the groups in cov_kwds"
        if found := scores.clustered(factor.codes):
            report.warn(
                InferenceWarning,
                f"The errors are correlated or of unequal size within {factor.name!r}: "
                f"the standard error of {names[found.column]!r} should be about "
                f"{found.ratio:.1f} times as large. Use {cure}.",
            )
            return
    if (correlation := scores.serial_correlation()) is not None:
        report.warn(
            InferenceWarning,
            f"Consecutive residuals are correlated ({correlation:.2f}), so the "
            "standard errors are too small. Use cov_type='HAC' if the rows are in time "
            "order, or cov_type='cluster' if they come in groups.",
        )
    elif found := scores.heteroskedastic(errors):
        report.warn(
            InferenceWarning,
            "The errors look heteroskedastic: the standard error of "
            f"{names[found.column]!r} should be about {found.ratio:.1f} times as "
            f"large. Use {cure}.",
        )
