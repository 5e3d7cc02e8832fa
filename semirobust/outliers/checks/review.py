"""A fit's checks of itself, and of the errors that its covariance assumes.

Each check wants a departure that chance would seldom give, and that is large enough
to matter. The part "alarms" of studies/outliers_checks.py counts their false alarms.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from semirobust.base.data.sample import Sample
from semirobust.base.numerics import Bools, Floats, Ints, reciprocal, sum_by
from semirobust.base.options import quoted
from semirobust.base.report import Report
from semirobust.outliers.checks.masking import MATERIAL, find_masking, has_enough_rows
from semirobust.outliers.fitting.arrays import Arrays
from semirobust.outliers.fitting.expansions import cutoff_of
from semirobust.outliers.fitting.procedure import Fit
from semirobust.outliers.inference.influence import Influence, kept_root
from semirobust.outliers.inference.tests import standard_errors
from semirobust.shared.rivals import widest_gap
from semirobust.shared.ties import ties

# If the true error is this many times the reported one, 95% intervals cover 90%.
_MATERIAL = 1.2
_HETEROSKEDASTIC_LEVEL = 0.02
_CORRELATED_LEVEL = 0.005
# Residuals are pulled in to the cut-off of a 1% gauge, so that outliers pass for
# neither fault.
_LARGEST = cutoff_of(0.99)
# An outcome with more than this share of the kept rows is their median, and their fit.
_MOSTLY_HEAP = 0.5


class Understated(NamedTuple):
    """The coefficient whose error is most understated, and by what factor."""

    column: int
    ratio: float
    allowed: float


class Scores:
    """Each row's term in the error of each parameter: ``loadings`` times ``resid``."""

    def __init__(self, fit: Fit) -> None:
        problem, last = fit.problem, fit.last
        equations = problem.linearize(last)
        root = kept_root(equations, last)
        to_params = root @ (problem.transform @ root).T
        to_params /= np.abs(to_params).max(axis=0)
        self._fit, sizes = fit, problem.error_sizes
        judged = problem.standardize(last)
        self.resid = np.clip(judged, -_LARGEST, _LARGEST)
        # A gross outlier was never near the cut-off, and says nothing of the errors.
        counted = (last.kept | (np.abs(judged) < 2 * _LARGEST)) & (
            reciprocal(equations.spread) > 0
        )
        self.resid *= counted
        self.loadings = (to_params.T @ equations.z.T * (counted / sizes)).T
        self.variance = self.resid @ self.resid / np.count_nonzero(counted)
        self._spread = equations.spread / sizes

    def heteroskedastic(self, errors: Floats) -> Understated:
        """How much larger the sandwich is than these normal-theory errors."""
        fit, squares = self._fit, self.loadings**2
        expected = np.ones(len(squares)) @ squares
        # A weighted mean of squared normal errors is about χ² with so many degrees.
        freedom = expected**2 / np.einsum("ij,ij->j", squares, squares)
        tail = _HETEROSKEDASTIC_LEVEL / len(errors)
        by_chance = special.chdtri(freedom, tail) / freedom
        rough = self.resid**2 @ squares / (self.variance * expected)
        # The sandwich costs as much as the fit, so the rough ratio must show cause.
        if not (rough > _MATERIAL).any():
            return _worst(np.sqrt(rough), np.maximum(np.sqrt(by_chance), _MATERIAL))
        influence = Influence(fit)
        if not influence.precise:
            return _worst(np.sqrt(rough), np.maximum(np.sqrt(by_chance), _MATERIAL))
        ratio = np.linalg.norm(influence.of_params(), axis=0) / errors
        ratio *= np.sqrt(fit.problem.nobs / fit.problem.free_rows)
        # With its estimated density, the sandwich's error varies about as much as a
        # plain variance does.
        return _worst(ratio, np.maximum(by_chance, _MATERIAL))

    def serial_correlation(self) -> tuple[float, float, bool]:
        """That of consecutive residuals, what chance allows, and whether it matters."""
        problem = self._fit.problem
        resid = problem.unsort(self.resid)
        correlation = float(resid[1:] @ resid[:-1] / (resid @ resid))
        by_chance = -special.ndtri(_CORRELATED_LEVEL) / np.sqrt(len(resid))
        if correlation < by_chance:
            return correlation, by_chance, False
        scores = problem.unsort(self.loadings) * resid[:, None]
        lagged = np.einsum("ij,ij->j", scores[1:], scores[:-1])
        total = np.einsum("ij,ij->j", scores, scores)
        # An autoregression multiplies the variance of a sum by (1 + ρ) / (1 - ρ).
        matters = total + lagged > _MATERIAL**2 * (total - lagged)
        return correlation, by_chance, bool(matters.any())

    def clustered(self, codes: Ints) -> Understated:
        """How much summing the terms within an absorbed factor adds to an error."""
        # A removed row is no part of its level's mean, so only the kept ones add up.
        count, kept = int(codes.max()) + 1, self._fit.last.kept
        resid, loadings = (
            self.resid * self._spread * kept,
            self.loadings * kept[:, None],
        )
        variance = resid @ resid / (np.square(self._spread) @ kept)
        found = np.square(sum_by(codes, loadings * resid[:, None], count)).sum(axis=0)
        expected = sum_by(codes, loadings**2, count)
        freedom = expected.sum(axis=0) ** 2 / np.square(expected).sum(axis=0)
        by_chance = special.chdtri(freedom, _CORRELATED_LEVEL / len(found)) / freedom
        ratio = np.sqrt(found / (variance * expected.sum(axis=0)))
        return _worst(ratio, np.maximum(np.sqrt(by_chance), _MATERIAL))


def _worst(ratio: Floats, allowed: Floats) -> Understated:
    beyond = ratio > allowed
    column = int(np.argmax(np.nan_to_num(ratio) * (beyond | ~beyond.any())))
    return Understated(column, float(ratio[column]), float(allowed[column]))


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


def check_dispute(fit: Fit, names: list[str], report: Report) -> None:
    """Say so if the rows of least leverage overruled where the steps first ended."""
    if (first := fit.overruled) is None:
        report.check("far_rows", failed=False)
        return
    j, gap = widest_gap(fit.params, first, standard_errors(fit, None))
    report.flag("far_rows", gap, subject=names[j], own=fit.params[j], theirs=first[j])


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
