"""What the summary says about a panel and its fit."""

from typing import Any

import numpy as np

from semirobust.base.covariance import FEW_CLUSTERS
from semirobust.base.data.sample import Identifiers, Sample
from semirobust.base.numerics import Floats
from semirobust.base.options import quoted
from semirobust.base.report import Report
from semirobust.panel.identification import level_directions, moved_by
from semirobust.panel.limits import declared_ends, shown
from semirobust.panel.pairs import Pairs
from semirobust.panel.sandwich import DominantUnit, Shares
from semirobust.shared.ties import ties

# With fewer units, one of them often gives half of a variance by chance.
_MANY_UNITS = 200
# A unit dominates if it moves a coefficient by this many of the standard errors that
# the other units give: that is, out of their 99.7% interval.
_DOMINANT_SHIFT = 3.0
# A flat minimum matters if it reaches this many rough standard errors to each side.
_WIDE_FLAT = 0.5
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
    """Add the panel's shape and limits, and look for a binary outcome."""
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
    binary = (
        not pairs.free.all() and ((pairs.y == 0) | (pairs.y == pairs.y.max())).all()
    )
    outcome = sample.response_names["endog"]
    report.check("binary_outcome", failed=binary, subject=outcome)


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
    """Whether uncensored outcomes often tie, within units or across them."""
    first, second = pairs.sampled
    both = pairs.free[first] & pairs.free[second]
    values, partners = pairs.y[first[both]], pairs.y[second[both]]
    if len(values) < 2:
        return
    within = int((values == partners).sum())
    weights = None if pairs.sampling is None else pairs.sampling[pairs.unit[pairs.free]]
    across = ties(pairs.y[pairs.free], weights).pair_share
    share = max(within / len(values) if within >= 5 else 0.0, across)
    # An atom distorts a median once it outweighs the sampling error in probability.
    limit = np.clip(len(values) ** -0.5, 0.01, 0.1)
    report.check("tied_pairs", share, above=limit, subject=outcome)


def check_support(
    report: Report, pairs: Pairs, scores: Floats, names: list[str]
) -> None:
    """Look for coefficients that rest on too few units for a sandwich to see noise."""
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
    listed = quoted(names[j] for j in sorted(doubtful))
    report.check("few_units", len(doubtful), above=0, names=listed)


def check_overlap(report: Report, pairs: Pairs, params: Floats) -> None:
    """Whether the index often changes by more than the distance between the limits."""
    first, second = pairs.sampled
    index, down, up = params @ pairs.x, pairs.down, pairs.up
    residuals = pairs.y[first] - pairs.y[second] - (index[first] - index[second])
    apart = (residuals > down[first] + up[second]) | (
        -residuals > up[first] + down[second]
    )
    report.check("pairs_apart", apart.mean(), above=_MOST_APART)


def check_dominance(
    report: Report,
    moves: list[DominantUnit],
    largest: Shares,
    params: Floats,
    units: Identifiers,
    names: list[str],
) -> None:
    """Name the units that move a coefficient far, or give most of its variance."""

    def label(code: int) -> str:
        return f"{str(units.levels[code]).removesuffix('.0')} of {units.name!r}"

    dominant = [found for found in moves if found.shift > _DOMINANT_SHIFT]
    for unit, j, without, shift in dominant or moves[:1]:
        words = {"unit": label(unit), "without": without, "own": params[j]}
        report.check(
            "dominant_unit", shift, above=_DOMINANT_SHIFT, subject=names[j], **words
        )
    if not moves:
        report.check("dominant_unit", above=_DOMINANT_SHIFT, failed=False)
    if not dominant and len(units.levels) >= _MANY_UNITS:
        j = int(largest.shares.argmax())
        share, who = largest.shares[j], label(largest.units[j])
        report.check("unit_share", share, above=0.5, subject=names[j], unit=who)


def describe_flat(
    report: Report, pairs: Pairs, params: Floats, slack: Floats, names: list[str]
) -> None:
    """Say how far a flat minimum reaches, beside the sampling error."""
    reach = np.abs(pairs.axes @ slack) / pairs.resolution(params)
    middle, half = pairs.transform @ params, np.abs(pairs.transform @ slack)
    spans = [
        f"{names[j]!r} from {middle[j] - half[j]:.5g} to {middle[j] + half[j]:.5g}"
        for j in np.argsort(-reach)[:3]
        if reach[j] > 1e-3 * reach.max()
    ]
    report.flag(
        "flat_minimum",
        reach.max(),
        above=_WIDE_FLAT,
        subject=names[reach.argmax()],
        variant=None if reach.max() > _WIDE_FLAT else "small",
        spans=", ".join(spans),
    )
