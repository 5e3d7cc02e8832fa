"""What a semiparametric fit tells its reader: tuning, signs and doubts."""

from typing import NamedTuple

import numpy as np
from scipy import special

from semirobust.base.data.sample import Sample
from semirobust.base.numerics import Bools, Floats
from semirobust.base.options import quoted
from semirobust.base.report import Report
from semirobust.selection.equations import (
    CONTINUOUS_VALUES,
    PREFIXES,
    RESPONSES,
    describe_shares,
    seen_rows,
)
from semirobust.selection.index.fitted import FittedIndices
from semirobust.selection.index.links import FittedLink
from semirobust.selection.index.normalization import (
    Normalization,
    continuous_strengths,
    strengths,
)
from semirobust.selection.index.orthogonal import shift
from semirobust.selection.index.search import PILOT_TOLERANCE, IndexFit, Pilot
from semirobust.selection.index.series_probability import SeriesLinks
from semirobust.selection.index.two_stage import extrapolation_scores
from semirobust.selection.probit import probit
from semirobust.selection.smoothing import CENTRAL_TAIL, kernel_sums, share_of_ones
from semirobust.shared.rivals import Optimum, likelihood_lead, widest_gap

# A ratio is far from normal when its denominator is under this many standard errors.
_WEAK_NORMALIZER = 3.0
# With fewer rows, the two bandwidths are too noisy to measure smoothing bias by.
_MANY_ROWS = 5000
# A bias of this many standard errors is noted, and of this many warned of. The second
# takes a 95% interval down to 92%.
_SMALL_BIAS, _LARGE_BIAS = 0.25, 0.5
# The orthogonal steps have failed if the next would be this many standard errors long.
_UNSETTLED = 1.0
# A dummy's coefficient is the shift that makes its rows' link match the others'. With
# less than this share of either side among the other, there is little to match; the
# second share serves where some dummy's coefficient is already seen to be loose.
_LEAST_OVERLAP = 0.1, 0.3
# Half of a normal index lies within 1.35 standard deviations, and a link's bumps are
# about 0.5 wide. Within less than this, they cannot follow a bend among those rows.
_CROWDED = 0.8
# The likelihood ratio at which a link bends: 1%, for the three shapes it mostly takes.
_CLEAR_BEND = special.chdtri(3, 0.01)


class Review(NamedTuple):
    """A fit with its names, to be described and judged."""

    sample: Sample
    fit: IndexFit
    pilots: list[Pilot]  # by index
    normalization: Normalization
    names: list[str]  # of the parameters, as the user sees them
    prefix: str  # what that adds to the model's own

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


def flag_failure(report: Report, fit: IndexFit, maxiter: int | None) -> None:
    """Say why a fit did not converge."""
    variant = "orthogonal" if fit.stage.corrected.converged else "index"
    report.flag(
        "convergence", variant="maxiter" if maxiter else variant, maxiter=maxiter
    )


def check_solution(report: Report, review: Review, excluded: Bools | None) -> None:
    """Look for where a converged fit's data say little."""
    empty = False
    for position in range(len(review.sample.designs)):
        if _explains_little(report, review, position):
            empty = True
        else:
            loose = _check_normalizer(report, review, position)
            _check_overlap(report, review, position, _LEAST_OVERLAP[loose])
    if excluded is not None:
        _check_continuous_exclusion(report, review, excluded)
        if not empty:
            _check_agreement(report, review)
    if review.fit.data.tuning.correction == "orthogonal":
        _check_steps(report, review)
    _check_bias(report, review)


def other_optima(review: Review) -> list[Optimum]:
    """The first stage's lower maxima, with the best one's lead over each."""
    data, (best, *others) = review.fit.data, review.fit.maxima
    return [
        (
            review.normalization.params(data, other.at.directions)[0],
            likelihood_lead(data.worth * (other.at.value - best.at.value)),
        )
        for other in others
    ]


def _explains_little(report: Report, review: Review, position: int) -> bool:
    """Whether an index adds too little to its factor's likelihood, by a 5% test."""
    data, stage = review.fit.data, review.fit.stage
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
    critical = special.chdtri(stage.likelihood.sizes[position], 0.05)
    subject = review.response(position)
    return report.check("explains_little", 2 * gain, below=critical, subject=subject)


def _check_normalizer(report: Report, review: Review, position: int) -> bool:
    """Judge its z, and say whether only the dummies' errors made that small."""
    data, solution = review.fit.data, review.fit.solution
    names = list(review.sample.designs.values())[position].names
    column, continuous = (
        review.normalization.columns[position],
        data.continuous[position],
    )
    strength = overall = strengths(data, solution)[position]
    best = int((strength * continuous).argmax())  # the choice of normalize="auto"
    # That z is in units of the index's spread, which one loose dummy can make unsure.
    # The spread of the continuous regressors' part is free of it, but takes for granted
    # that they matter at all, which the pilot probit must then show.
    if not continuous.all():
        pilot, axes = review.pilots[position], data.standardizers[position].transform
        variances = np.diag(axes @ pilot.covariance @ axes.T)
        in_probit = np.abs(axes @ pilot.slopes) / np.sqrt(variances.clip(1e-300))
        apart = continuous_strengths(data, solution, position)
        strength = np.maximum(strength, np.minimum(apart, in_probit))
    report.check(
        "weak_normalizer",
        strength[column],
        below=_WEAK_NORMALIZER,
        subject=names[column],
        variant=None
        if continuous[best] and strength[best] >= _WEAK_NORMALIZER
        else "all",
        response=review.response(position),
        best=names[best],
    )
    return bool(overall[column] < _WEAK_NORMALIZER <= strength[column])


def _overlap(index: Floats, marked: Bools) -> float:
    """The larger share, of the marked rows or the others, in the other side's range."""
    sides, shares = (index[marked], index[~marked]), []
    for own, other in sides, sides[::-1]:
        low, high = np.quantile(other, [CENTRAL_TAIL, 1 - CENTRAL_TAIL])
        shares.append(np.mean((own >= low) & (own <= high)))
    return float(max(shares))


def _check_overlap(
    report: Report, review: Review, position: int, needed: float
) -> None:
    """Look for a dummy whose rows have index values that no others have."""
    (data, _, _, solution), sample = review.fit, review.sample
    role, design = list(sample.designs.items())[position]
    rows, overlaps = seen_rows(sample, role), {}
    index = data.indices(solution.directions)[rows, position]
    for j in np.flatnonzero(~data.continuous[position]):
        values = sample[role][rows, j]
        marked = values == values.max()
        if (marked | (values == values.min())).all():
            overlaps[PREFIXES[role] + design.names[j]] = _overlap(index, marked)
    if overlaps:
        least = min(overlaps, key=overlaps.__getitem__)
        report.check(
            "dummy_overlap",
            overlaps[least],
            below=needed,
            subject=review.prefix + least,
            names=quoted(
                [review.prefix + n for n, o in overlaps.items() if o < needed]
            ),
        )


def _check_steps(report: Report, review: Review) -> None:
    """Whether the orthogonal steps settled, and how far they went."""
    data, _, stage, solution = review.fit
    undone, paper = solution.strayed is not None, stage.corrected
    if not undone:
        report.check("unsettled_steps", solution.unsettled, above=_UNSETTLED)
    end = solution.directions if solution.strayed is None else solution.strayed
    before, slope = review.normalization.params(data, paper.directions)
    after = review.normalization.params(data, end)[0]
    errors = np.sqrt(np.diag(paper.inverse_information(slope)))
    column, (length, limit) = (
        widest_gap(before, after, errors)[0],
        shift(data, paper, end),
    )
    report.check(
        "orthogonal_shift",
        length,
        above=limit,
        subject=review.names[column],
        variant=None if undone else "kept",
        before=before[column],
        after=after[column],
    )


def check_discrete(report: Report, review: Review) -> None:
    """Look for a normaliser that the user named although it has few values."""
    for j, design in enumerate(review.sample.designs.values()):
        column, continuous = (
            review.normalization.columns[j],
            review.fit.data.continuous[j],
        )
        report.check(
            "discrete_normalizer",
            failed=not continuous[column],
            subject=design.names[column],
            variant=None if continuous.any() else "all",
            least=CONTINUOUS_VALUES,
        )


def _check_agreement(report: Report, review: Review) -> None:
    """Whether the outcome has pulled the selection index off its own best maximum."""
    data, maxima, stage, _ = review.fit
    selection, gap = data.likelihood.with_factors([data.likelihood.factors[0]]), 0.0
    if maxima[1:]:
        values = [selection.value(m.at.directions) for m in maxima]
        gap = data.worth * (values[0] - min(values))
    report.check(
        "equations_disagree",
        gap,
        above=special.chdtri(stage.likelihood.sizes[1], 0.001) / 2,
        subject=review.response(1),
        outcome=review.response(0),
    )


def _check_bias(report: Report, review: Review) -> None:
    """How far extrapolation would move the paper's estimate."""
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
    report.check(
        "smoothing_bias",
        shifts.max(),
        above=_LARGE_BIAS,
        failed=shifts.max() > _SMALL_BIAS,
        subject=review.names[shifts.argmax()],
        variant=None if shifts.max() > _LARGE_BIAS else "small",
    )


def _check_continuous_exclusion(
    report: Report, review: Review, excluded: Bools
) -> None:
    outcome, selection = review.sample.designs.values()
    count = sum(
        bool(set(selection.variables_of(j)) - set(outcome.variables))
        for j in np.flatnonzero(excluded & review.fit.data.continuous[1]).tolist()
    )
    report.check("continuous_exclusion", count, below=1)


def _shortest_half(values: Floats) -> float:
    """The width of the shortest interval that holds half of some values."""
    ordered, half = np.sort(values), len(values) // 2
    return float((ordered[half : 2 * half] - ordered[:half]).min())


def _bends(link: FittedLink, worth: float) -> bool:
    """Whether a link fits its rows clearly better than a plain probit does."""
    index, plane = link.columns @ link.link.coefficients, 1 + link.indices.shape[1]
    sign = np.copysign(1, link.residual)  # that of the label
    plain = probit(sign > 0, link.columns[:, :plane], link.weight, PILOT_TOLERANCE)
    gain = link.weight @ special.log_ndtr(sign * index) + plain.value
    return bool(2 * worth * gain > _CLEAR_BEND)


def check_crowding(
    report: Report, sample: Sample, links: SeriesLinks, resampled: bool
) -> None:
    """Look for a link that bends, along an index with most rows in one narrow heap."""
    data = links.data
    for position, role in enumerate(sample.designs):
        width = _shortest_half(links.indices[data.ordinary, position])
        factor = len(sample.designs) - 1 - position
        report.check(
            "crowded_index",
            width,
            below=_CROWDED,
            failed=width < _CROWDED and _bends(links.fitted(factor), data.worth),
            subject=sample.response_names[RESPONSES[role]],
            variant="resampled" if resampled else None,
        )
