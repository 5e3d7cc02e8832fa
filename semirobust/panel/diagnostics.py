"""What the summary says about a panel and its fit."""

from typing import Any

import numpy as np

from semirobust.base.covariance import FEW_CLUSTERS
from semirobust.base.data.sample import Identifiers, Sample
from semirobust.base.exceptions import (
    IdentificationWarning,
    InferenceWarning,
    SpecificationWarning,
)
from semirobust.base.numerics import Floats
from semirobust.base.options import quoted
from semirobust.base.report import Report
from semirobust.panel.identification import level_directions, moved_by
from semirobust.panel.limits import declared_ends, shown
from semirobust.panel.pairs import Pairs
from semirobust.panel.sandwich import DominantUnit, Shares

# With fewer units, one of them often gives half of a variance by chance.
_MANY_UNITS = 200
# A sandwich cannot see the noise of a coefficient that rests on fewer units than this.
_FEW_UNITS = 4
# Only a unit with this share of the regressors' squares can be one of so few.
_HIGH_LEVERAGE = 0.01
# With 500 units and t3 errors, TLS covers 93% where a third of the pairs are too far
# apart to compare, and 85% where just over half are.
_MOST_APART = 0.4


def describe_panel(
    report: Report, pairs: Pairs, sample: Sample, options: dict[str, Any]
) -> None:
    """Add the panel's shape and limits, and warn of a binary outcome."""
    lengths = pairs.lengths
    single = int((lengths == 1).sum())
    silent = len(lengths) - int(pairs.informative.sum())
    periods = f"{lengths.min()} to {lengths.max()} (mean {lengths.mean():.1f})"
    report.fact("Units", len(lengths))
    report.fact("Units with a pair", len(lengths) - single)
    report.fact("Uninformative units", silent)
    report.fact("Pairs", f"{pairs.count} ({options['pairs']})")
    report.fact("Periods per unit", periods if np.ptp(lengths) else lengths[0])
    _describe_limits(report, pairs, declared_ends(sample, options))
    report.fix("Intercept", None, "differenced out")
    report.note(
        "Coefficients are effects on the latent outcome. The fixed effects are not "
        "estimated, so predict gives the index without them."
    )
    if silent:
        always = "" if pairs.truncated else f", {silent - single} censored throughout"
        report.note(f"Units that carry no information: {single} with one row{always}.")
    if not pairs.free.all() and ((pairs.y == 0) | (pairs.y == pairs.y.max())).all():
        outcome = sample.response_names["endog"]
        report.warn(
            SpecificationWarning,
            f"{outcome!r} takes only two values, so it is not a censored outcome. Use "
            "a model for binary panels, such as statsmodels' ConditionalLogit.",
        )


def _describe_limits(report: Report, pairs: Pairs, ends: list[float | str]) -> None:
    low, high = ends
    kind = "Truncated" if pairs.truncated else "Censored"
    if high == np.inf or low == -np.inf:
        side, end = ("left", low) if high == np.inf else ("right", high)
        report.fact(kind, f"{side}, at {shown(end)}")
        shares = f"{1 - pairs.free.mean():.1%}"
    else:
        report.fact(kind, f"at {shown(low)} and {shown(high)}")
        shares = f"{np.mean(pairs.down == 0):.1%} and {np.mean(pairs.up == 0):.1%}"
    if not pairs.truncated:
        report.fact("Share censored", shares)


def describe_absorbed(
    report: Report, columns: list[str], absorbed: dict[str, dict[str, float]]
) -> None:
    """Show the dropped columns, and say which coefficients take in their effects."""
    for count, (name, partners) in enumerate(absorbed.items()):
        report.fix(name, None, "absorbed", columns.index(name) - count)
        if partners:
            report.note(
                f"{name!r} was dropped as collinear within units with "
                f"{quoted(partners, 3)}, whose coefficients take in its effect."
            )


def check_continuous(report: Report, pairs: Pairs, outcome: str) -> None:
    """Warn if uncensored outcomes often tie, within units or across them."""
    first, second = pairs.sampled
    both = pairs.free[first] & pairs.free[second]
    values, partners = pairs.y[first[both]], pairs.y[second[both]]
    if len(values) < 2:
        return
    within = int((values == partners).sum())
    rows = pairs.y[pairs.free]
    repeats = np.unique(rows, return_counts=True)[1].astype(float)
    across = repeats @ (repeats - 1) / (len(rows) * (len(rows) - 1.0))
    share = max(within / len(values) if within >= 5 else 0.0, across)
    # An atom distorts a median once it outweighs the sampling error in probability.
    if share > np.clip(len(values) ** -0.5, 0.01, 0.1):
        report.warn(
            InferenceWarning,
            f"{outcome!r} is heaped or a count: {share:.0%} of pairs of uncensored "
            "values tie. TLAD is then not normal in large samples, and its standard "
            "errors and tests may be far off. PanelTLS does not have this weakness.",
        )


def check_support(
    report: Report, pairs: Pairs, scores: Floats, names: list[str]
) -> None:
    """Warn of coefficients that rest on too few units for a sandwich to see noise."""
    informative = pairs.informative
    if len(informative) < max(FEW_CLUSTERS, len(names) + 1):
        return  # so few units have a warning of their own
    doubtful = set(moved_by(pairs, level_directions(scores.T @ scores)))
    leverage = np.bincount(pairs.unit, pairs.norms**2) * informative
    if leverage.max() > _HIGH_LEVERAGE * len(pairs.y):
        for j, axis in enumerate(pairs.axes):
            variation = np.bincount(pairs.unit, (axis @ pairs.x) ** 2) * informative
            if variation.sum() ** 2 < _FEW_UNITS * (variation @ variation):
                doubtful.add(j)
    if doubtful:
        report.warn(
            InferenceWarning,
            f"The pairs that bear on {quoted(names[j] for j in sorted(doubtful))} lie "
            "in very few units or are fitted exactly, so the sandwich misses their "
            "noise. Look for a rare category or an outlying regressor.",
        )


def check_overlap(report: Report, pairs: Pairs, params: Floats) -> None:
    """Warn if the index often changes by more than the distance between the limits."""
    first, second = pairs.sampled
    index, down, up = params @ pairs.x, pairs.down, pairs.up
    residuals = pairs.y[first] - pairs.y[second] - (index[first] - index[second])
    apart = (residuals > down[first] + up[second]) | (
        -residuals > up[first] + down[second]
    )
    if apart.mean() > _MOST_APART:
        report.warn(
            InferenceWarning,
            f"In {apart.mean():.0%} of the pairs the index changes by more than the "
            "distance between the limits. TLS can then be far off, with standard "
            "errors that are too small. Use PanelTLAD, with its default bootstrap.",
        )


def _one_unit(units: Identifiers, code: int) -> str:
    label = str(units.levels[code]).removesuffix(".0")
    return f"One unit, {label} of {units.name!r}"


def warn_of_dominant_unit(
    report: Report,
    found: DominantUnit,
    params: Floats,
    units: Identifiers,
    names: list[str],
) -> None:
    """Warn that one unit moves a coefficient far."""
    report.warn(
        InferenceWarning,
        f"{_one_unit(units, found.unit)}, moves {names[found.coefficient]!r} from "
        f"{found.without:.5g} to {params[found.coefficient]:.5g}, which is "
        f"{found.shift:.1f} of the standard errors without it. Check it for an error, "
        "and compare with PanelTLAD, which resists outlying outcomes.",
    )


def note_dominant_unit(
    report: Report, largest: Shares, units: Identifiers, names: list[str]
) -> None:
    """Name a unit that gives most of a coefficient's variance, among many units."""
    if len(units.levels) < _MANY_UNITS:
        return
    shares = largest.shares
    if shares[j := shares.argmax()] > 0.5:
        report.note(
            f"{_one_unit(units, largest.units[j])}, "
            f"gives {shares[j]:.0%} of the variance of {names[j]!r}. "
            "Check it for an outlier; PanelTLAD is more precise under heavy tails."
        )


def describe_flat(
    report: Report, pairs: Pairs, params: Floats, slack: Floats, names: list[str]
) -> None:
    """Say how far a flat minimum reaches; warn if that rivals the sampling error."""
    reach = np.abs(pairs.axes @ slack) / pairs.resolution(params)
    middle, half = pairs.transform @ params, np.abs(pairs.transform @ slack)
    spans = [
        f"{names[j]!r} from {middle[j] - half[j]:.5g} to {middle[j] + half[j]:.5g}"
        for j in np.argsort(-reach)[:3]
        if reach[j] > 1e-3 * reach.max()
    ]
    text = (
        f"The minimum is flat: it takes in at least {', '.join(spans)}. The estimate "
        "is the midpoint."
    )
    if reach.max() > 0.5:
        report.warn(IdentificationWarning, f"{text} Few pairs bear on these values.")
    else:
        report.note(f"{text} The range is small beside the sampling error.")


def warn_of_rival(
    report: Report, pairs: Pairs, params: Floats, rival: Floats, names: list[str]
) -> None:
    """Warn that a distant minimum fits about as well."""
    j = int(np.argmax(np.abs(pairs.axes @ (rival - params))))
    cause = "Few uncensored pairs can do this between two limits."
    if pairs.truncated:
        cause = (
            "Heavy tails or few pairs can do this in a truncated sample; PanelTLAD is "
            "less prone to it than PanelTLS."
        )
    report.warn(
        IdentificationWarning,
        f"A distant minimum fits about as well, with {quoted([names[j]])} at "
        f"{pairs.transform[j] @ rival:.4g} instead of {pairs.transform[j] @ params:.4g}"
        f". {cause} The bootstrap searches from both minima.",
    )
