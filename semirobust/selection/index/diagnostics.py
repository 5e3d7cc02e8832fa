"""What a semiparametric fit tells its reader: tuning, signs and doubts."""

from typing import NamedTuple

import numpy as np
from scipy import special

from semirobust.base.data.sample import Sample
from semirobust.base.exceptions import (
    ConvergenceWarning,
    IdentificationWarning,
    InferenceWarning,
    SpecificationWarning,
)
from semirobust.base.numerics import Bools
from semirobust.base.options import quoted
from semirobust.base.report import Report
from semirobust.selection.equations import (
    CONTINUOUS_VALUES,
    PREFIXES,
    RESPONSES,
    describe_shares,
    warn_if_weakly_excluded,
)
from semirobust.selection.index.fitted import FittedIndices
from semirobust.selection.index.normalization import (
    Normalization,
    coefficient_errors,
    strengths,
)
from semirobust.selection.index.search import Fit
from semirobust.selection.index.two_stage import extrapolation_scores
from semirobust.selection.smoothing import kernel_sums, share_of_ones

# A ratio is far from normal when its denominator is under this many standard errors.
_WEAK_NORMALIZER = 3.0
# With fewer rows, the two bandwidths are too noisy to measure smoothing bias by.
_MANY_ROWS = 5000
# A bias of this many standard errors is noted, and of this many warned of. The second
# takes a 95% interval down to 92%.
_SMALL_BIAS, _LARGE_BIAS = 0.25, 0.5
# A likelihood-ratio test at 1% cannot tell a maximum this much lower from the best.
_NEARLY_AS_HIGH = special.chdtri(1, 0.01) / 2
# The orthogonal steps have failed if the next would be this many standard errors long.
_UNSETTLED = 1.0


class Review(NamedTuple):
    """A fit with its names, to be described and judged."""

    sample: Sample
    fit: Fit
    normalization: Normalization
    names: list[str]  # of the parameters

    def response(self, position: int) -> str:
        """The name of an index's label."""
        role = list(self.sample.designs)[position]
        return self.sample.response_names[RESPONSES[role]]


def describe(review: Review, fitted: FittedIndices) -> Report:
    """The facts and notes of the summary."""
    sample, (data, maxima, stage, _) = review.sample, review.fit
    report, factors = Report(), stage.likelihood.factors[::-1]
    describe_shares(sample, report)
    report.fact("Trimmed", f"{1 - stage.likelihood.kept.mean():.1%}")
    report.fact("Bandwidth (sd)", ", ".join(f"{f.bandwidth:.3f}" for f in factors))
    if data.tuning.elongation != 1:
        report.fact("Kernel elongation", f"{data.tuning.elongation:.2f}")
    report.fact("Bias correction", data.tuning.correction)
    if data.tuning.decorrelate:
        report.fact("Kernel correlation", f"{factors[0].correlation:.3f}")
    if data.tuning.starts > 1:
        report.fact("Starts, close maxima", f"{data.tuning.starts}, {len(maxima)}")
    before = 0
    for j, (role, design) in enumerate(sample.designs.items()):
        column = review.normalization.columns[j]
        name = design.names[column]
        report.fix(PREFIXES[role] + name, 1.0, "fixed", before + column)
        before += len(design.names) - 1
        # The fitted directions are those of the parameters, whose normaliser is +1.
        rises = fitted.trend(j) > 0
        report.note(
            f"Coefficients for {review.response(j)} are relative to that of {name}. On "
            f"the whole its probability {'rises' if rises else 'falls'} with the index"
            f"{'' if rises else ', so a positive coefficient lowers it'}."
        )
    report.note("An intercept is not identified: the unknown link absorbs it.")
    return report


def warn_of_failure(report: Report, fit: Fit, maxiter: int | None) -> None:
    """Say why a fit did not converge."""
    if maxiter is not None:
        cause = f"The search did not converge in maxiter={maxiter} steps."
        cure = "raise maxiter, or leave it out"
    elif fit.stage.corrected.converged:
        cause = "The orthogonal step has no information on some coefficient."
        cure = "look for a rare category, or use correction='paper'"
    else:
        cause = "The search did not end at a strict maximum of the quasi-likelihood."
        cure = "try a larger bandwidth_scale, more starts or fewer regressors"
    report.warn(ConvergenceWarning, f"{cause} Do not rely on these estimates; {cure}.")


def warn_of_doubts(report: Report, review: Review, excluded: Bools | None) -> list[str]:
    """Warn where a converged fit's data say little.

    Returns the doubts that also bear on the standard errors of effects.
    """
    doubts, solution = [], review.fit.solution
    for position in range(len(review.sample.designs)):
        if _explains_little(review.fit, position):
            doubts.append(
                f"the regressors explain little of {review.response(position)!r}"
            )
            report.warn(
                IdentificationWarning,
                f"The regressors explain little of {review.response(position)!r}, so "
                "their relative coefficients are not well identified, whatever their "
                "standard errors.",
            )
        else:
            _warn_if_weak_normalizer(report, review, position)
    if excluded is not None:
        _warn_of_exclusion(report, review, excluded)
        if not doubts and _warn_if_equations_disagree(report, review):
            doubts.append("the two equations disagree on the selection index")
    if _warn_of_rival(report, review):
        doubts.append("another maximum is nearly as high")
    if solution.unsettled > _UNSETTLED:
        doubts.append("the orthogonal steps did not settle")
        report.warn(
            InferenceWarning,
            "The orthogonal steps did not settle: another would move the estimates by "
            f"up to {solution.unsettled:.1f} standard errors. The indices are weakly "
            "determined; use fewer regressors, or compare correction='paper'.",
        )
    _warn_if_biased(report, review)
    return doubts


def _explains_little(fit: Fit, position: int) -> bool:
    """Whether an index adds too little to its factor's likelihood, by a 5% test."""
    data, stage = fit.data, fit.stage
    factor = stage.likelihood.factors[::-1][position]
    kept, label = stage.likelihood.kept[factor.rows], factor.label
    without = np.full(len(label), np.average(label, weights=factor.weight))
    if factor.dims == 2:
        index = data.indices(stage.maximum.directions)[factor.rows, 1]
        without = share_of_ones(
            kernel_sums(index, label, factor.weight, factor.bandwidth)
        )
    fitted = stage.maximum.probabilities[::-1][position]
    ratio = np.where(label, fitted / without, (1 - fitted) / (1 - without))
    gain = data.worth * factor.weight[kept] @ np.log(ratio[kept].clip(1e-300))
    return bool(2 * gain < special.chdtri(stage.likelihood.sizes[position], 0.05))


def _warn_if_weak_normalizer(report: Report, review: Review, position: int) -> None:
    names = list(review.sample.designs.values())[position].names
    strength = strengths(review.fit.data, review.fit.solution)[position]
    column = review.normalization.columns[position]
    if strength[column] >= _WEAK_NORMALIZER:
        return
    able, cure = strength * review.fit.data.continuous[position], ""
    if able.max() >= _WEAK_NORMALIZER:
        best = names[int(able.argmax())]
        cure = f" Normalize on {best!r} instead, as normalize='auto' does."
    report.warn(
        IdentificationWarning,
        f"The effect of {names[column]!r} on {review.response(position)!r} is too weak "
        f"to divide by (z = {strength[column]:.1f}), so that equation's ratios and "
        f"their errors are unreliable; marginal effects do not depend on it.{cure}",
    )


def warn_if_discrete(report: Report, review: Review) -> None:
    """Warn of a normaliser that the user named although it has few values."""
    for j, design in enumerate(review.sample.designs.values()):
        column = review.normalization.columns[j]
        if review.fit.data.continuous[j][column]:
            continue
        cure = "Add a continuous regressor, or compare with a probit."
        if review.fit.data.continuous[j].any():
            cure = "normalize='auto' picks a continuous one."
        report.warn(
            IdentificationWarning,
            f"The normaliser {design.names[column]!r} is not continuous: it takes "
            f"fewer than {CONTINUOUS_VALUES} values. An index is identified only if "
            "it is nearly continuous, which many discrete regressors may make it. "
            f"{cure}",
        )


def _warn_of_rival(report: Report, review: Review) -> bool:
    """Warn of a maximum nearly as high that lies outside a confidence interval."""
    data, (best, *rivals), _, solution = review.fit
    params, slope = review.normalization.params(data, solution.directions)
    errors = np.sqrt(np.diag(solution.inverse_information(slope)) / data.worth)
    own = review.normalization.params(data, best.at.directions)[0]
    for rival in rivals:
        gap = data.worth * (rival.at.value - best.at.value)
        other = review.normalization.params(data, rival.at.directions)[0]
        apart = np.minimum(np.abs(other - own), np.abs(other - params)) / errors
        if gap < _NEARLY_AS_HIGH and apart.max() > special.ndtri(0.975):
            j = int(apart.argmax())
            report.warn(
                IdentificationWarning,
                f"The quasi-likelihood has another maximum, whose log is lower by only "
                f"{gap:.1f}. There {review.names[j]!r} is {other[j]:.4g}, against "
                f"{params[j]:.4g} here. The data cannot tell the two apart, and the "
                "standard errors ignore that; report both, or use fewer regressors.",
            )
            return True
    return False


def _warn_if_equations_disagree(report: Report, review: Review) -> bool:
    """Warn if the outcome has pulled the selection index off its own best maximum."""
    data, (best, *rivals), stage, _ = review.fit
    if not rivals:
        return False
    selection = data.likelihood.with_factors([data.likelihood.factors[0]])
    values = [selection.value(m.at.directions) for m in (best, *rivals)]
    gap = data.worth * (values[0] - min(values))
    if 2 * gap <= special.chdtri(stage.likelihood.sizes[1], 0.001):
        return False
    report.warn(
        SpecificationWarning,
        "The two equations disagree on the selection index. At a lower maximum, "
        f"{review.response(1)!r} is fitted better, by {gap:.1f} in the log. The usual "
        f"cause is an excluded regressor that also affects {review.response(0)!r}; add "
        "it to that equation. KleinSpady fits the selection equation alone.",
    )
    return True


def _warn_if_biased(report: Report, review: Review) -> None:
    """Say how far extrapolation would move the paper's estimate; warn if it is far."""
    data, _, stage, solution = review.fit
    if data.tuning.correction != "paper" or len(data.weight) < _MANY_ROWS:
        return
    slope = review.normalization.params(data, solution.directions)[1]
    scores = extrapolation_scores(
        data, stage.likelihood, stage.maximum, stage.probabilities
    )
    moves = solution._replace(scores=scores).influence(data.weight, slope).sum(axis=0)
    shifts = np.abs(moves) / np.sqrt(
        np.diag(solution.inverse_information(slope)) / data.worth
    )
    if shifts.max() <= _SMALL_BIAS:
        return
    text = (
        f"Smoothing bias may leave the interval of {review.names[shifts.argmax()]!r} "
        "off centre: correction='extrapolate', which removes part of it, moves that "
        f"estimate by {shifts.max():.1f} standard errors."
    )
    if shifts.max() > _LARGE_BIAS:
        report.warn(InferenceWarning, f"{text} Use correction='orthogonal'.")
    else:
        report.note(text)


def warn_if_one_sided(report: Report, sample: Sample, names: list[str]) -> None:
    """Warn of regressors at some values of which the outcome never varies."""
    if names:
        report.warn(
            IdentificationWarning,
            f"Perfect prediction: for some values of {quoted(names)}, "
            f"{sample.response_names['endog']!r} is the same in every selected row. "
            "The data bound its coefficient on one side only; merge the category with "
            "another, or drop the rows it predicts.",
        )


def _warn_of_exclusion(report: Report, review: Review, excluded: Bools) -> None:
    outcome, selection = review.sample.designs.values()
    if not any(
        set(selection.variables_of(j)) - set(outcome.variables)
        for j in np.flatnonzero(excluded & review.fit.data.continuous[1]).tolist()
    ):
        report.warn(
            IdentificationWarning,
            "No continuous variable enters the selection equation alone, as the "
            "estimator's theory requires. Identification may be weak.",
        )
    if not excluded.all():
        coefficients, cov = coefficient_errors(review.fit.data, review.fit.solution)
        names = np.array(selection.names)[excluded].tolist()
        place = len(outcome.names) + np.flatnonzero(excluded)
        warn_if_weakly_excluded(
            report, names, coefficients[place], cov[np.ix_(place, place)]
        )
