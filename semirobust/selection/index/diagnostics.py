"""What a semiparametric fit tells its reader: tuning, signs and doubts."""

import numpy as np
from scipy import special

from semirobust.base.data.sample import Sample
from semirobust.base.exceptions import (
    ConvergenceWarning,
    IdentificationWarning,
    InferenceWarning,
)
from semirobust.base.numerics import Bools, Floats
from semirobust.base.options import quoted
from semirobust.base.report import Report
from semirobust.selection.equations import (
    PREFIXES,
    RESPONSES,
    describe_shares,
    warn_if_weakly_excluded,
)
from semirobust.selection.index.normalization import Normalization
from semirobust.selection.index.smoothing import kernel_sums, share_of_ones
from semirobust.selection.index.two_stage import Prepared, Stage, extrapolation_scores

# A ratio is far from normal when its denominator is under this many standard errors.
_WEAK_NORMALIZER = 3.0
# With fewer rows, the two bandwidths are too noisy to measure smoothing bias by.
_MANY_ROWS = 5000


def describe(
    sample: Sample, data: Prepared, stage: Stage, normalization: Normalization
) -> Report:
    """The facts and notes of the summary."""
    report, factors = Report(), stage.likelihood.factors[::-1]
    describe_shares(sample, report)
    report.fact("Trimmed", f"{1 - stage.likelihood.kept.mean():.1%}")
    report.fact("Bandwidth (sd)", ", ".join(f"{f.bandwidth:.3f}" for f in factors))
    if data.tuning.elongation != 1:
        report.fact("Kernel elongation", f"{data.tuning.elongation:.2f}")
    report.fact("Bias correction", data.tuning.correction)
    if data.tuning.decorrelate:
        report.fact("Kernel correlation", f"{factors[0].correlation:.3f}")
    indices, before = data.indices(stage.corrected), 0
    for j, (role, design) in enumerate(sample.designs.items()):
        column, factor = normalization.columns[j], factors[j]
        name = design.names[column]
        report.fix(PREFIXES[role] + name, 1.0, "fixed", before + column)
        before += len(design.names) - 1
        own = indices[factor.rows, j:].clip(-3, 3)
        own -= own.mean(axis=0)
        trend = np.linalg.lstsq(own.T @ own, factor.label @ own, rcond=None)[0][0]
        direction = stage.corrected[stage.likelihood.blocks[j][0]]
        rises = trend * (data.standardizers[j].transform[column] @ direction) > 0
        response = sample.response_names[RESPONSES[role]]
        report.note(
            f"Coefficients for {response} are relative to that of {name}. On the whole "
            f"its probability {'rises' if rises else 'falls'} with the index"
            f"{'' if rises else ', so a positive coefficient lowers it'}."
        )
    report.note("An intercept is not identified: the unknown link absorbs it.")
    return report


def _explains_little(data: Prepared, stage: Stage, position: int) -> bool:
    """Whether an index adds too little to its factor's likelihood, by a 5% test."""
    factor = stage.likelihood.factors[::-1][position]
    kept, label = stage.likelihood.kept[factor.rows], factor.label
    without = np.full(len(label), label.mean())
    if factor.dims == 2:
        index = data.indices(stage.maximum.directions)[factor.rows, 1]
        without = share_of_ones(
            kernel_sums(index, label, factor.weight, factor.bandwidth)
        )
    fitted = stage.maximum.probabilities[::-1][position]
    ratio = np.where(label, fitted / without, (1 - fitted) / (1 - without))
    critical = special.chdtri(stage.likelihood.sizes[position], 0.05)
    return bool(2 * np.log(ratio[kept].clip(1e-300)).sum() < critical)


def warn_of_doubts(
    report: Report,
    sample: Sample,
    data: Prepared,
    stage: Stage,
    normalization: Normalization,
    continuous: list[Bools],
    excluded: Bools | None,
) -> None:
    """Warn where the search failed or the data say little."""
    if not stage.converged:
        report.warn(
            ConvergenceWarning,
            "The search did not end at a strict maximum of the quasi-likelihood. Do "
            "not rely on these estimates; try a larger bandwidth_scale, other "
            "start_params or fewer regressors.",
        )
        return
    coefficients = data.coefficients(stage.corrected)
    slope = data.coefficients(stage.maximum.tangent)
    cov = slope @ np.linalg.solve(stage.maximum.hessian, slope.T)
    strength = np.abs(coefficients) / np.sqrt(np.diag(cov).clip(1e-300))
    for j, (role, design) in enumerate(sample.designs.items()):
        response = sample.response_names[RESPONSES[role]]
        own = strength[stage.likelihood.blocks[j][0]] * continuous[j]
        if _explains_little(data, stage, j):
            report.warn(
                IdentificationWarning,
                f"The regressors explain little of {response!r}, so their relative "
                "coefficients are not well identified, whatever their standard errors.",
            )
        elif own[normalization.columns[j]] < _WEAK_NORMALIZER:
            column, best = normalization.columns[j], int(own.argmax())
            cure = f" Normalize on {design.names[best]!r} instead."
            report.warn(
                IdentificationWarning,
                f"The effect of {design.names[column]!r} on {response!r} is too weak "
                f"to divide by (z = {own[column]:.1f}), so that equation's ratios and "
                "their errors are unreliable; marginal effects do not depend on it."
                + cure
                * bool(own[best] >= _WEAK_NORMALIZER),
            )
    if excluded is not None:
        _warn_of_exclusion(report, sample, excluded, continuous[1], coefficients, cov)


def warn_if_biased(
    report: Report, data: Prepared, stage: Stage, slope: Floats, names: list[str]
) -> None:
    """Say how far extrapolation would move an estimate; warn if that is far.

    ``slope`` is the parameters' derivative in the coordinates of the search.
    """
    if data.tuning.correction != "paper" or len(data.weight) < _MANY_ROWS:
        return
    scores = extrapolation_scores(
        data, stage.likelihood, stage.maximum, stage.probabilities
    )
    bread = np.linalg.solve(stage.maximum.hessian, slope.T)
    shifts = np.abs(data.weight @ scores @ bread) / np.sqrt(np.diag(slope @ bread))
    if shifts.max() <= 0.25:
        return
    text = (
        f"Smoothing bias may leave the interval of {quoted([names[shifts.argmax()]])} "
        "off centre: correction='extrapolate', which removes part of it, moves that "
        f"estimate by {shifts.max():.1f} standard errors."
    )
    if shifts.max() > 0.5:
        report.warn(InferenceWarning, f"{text} Use that option.")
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


def _warn_of_exclusion(
    report: Report,
    sample: Sample,
    excluded: Bools,
    continuous: Bools,
    coefficients: Floats,
    cov: Floats,
) -> None:
    outcome, selection = sample.designs.values()
    if not any(
        set(selection.variables_of(j)) - set(outcome.variables)
        for j in np.flatnonzero(excluded & continuous).tolist()
    ):
        report.warn(
            IdentificationWarning,
            "No continuous variable enters the selection equation alone, as the "
            "estimator's theory requires. Identification may be weak.",
        )
    if not excluded.all():
        names = np.array(selection.names)[excluded].tolist()
        place = len(outcome.names) + np.flatnonzero(excluded)
        warn_if_weakly_excluded(
            report, names, coefficients[place], cov[np.ix_(place, place)]
        )
