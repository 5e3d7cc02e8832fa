"""Where the removal fell: by dummy, absorbed level and cluster, and by weight."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from semirobust.base.covariance import Covariance
from semirobust.base.data.sample import Identifiers, Sample
from semirobust.base.numerics import Bools, Floats, reciprocal
from semirobust.base.report import Report
from semirobust.base.uncertainty.effective_groups import MANY_LEVELS
from semirobust.outliers.fitting.procedure import Fit
from semirobust.outliers.fitting.search import find_dummies

# Removal is uneven if a level's odds of it are so many times those of the other rows,
# and chance would seldom do that to any level of its kind.
_ODDS = 2.0
_LEVEL = 0.005
# Absorbed levels and clusters have no coefficient, so only a large excess is worth a
# note. A cluster shares a shock, and can lose a fifth of its rows to that alone.
_LEAST_EXCESS = {"dummy": 0.0, "effect": 0.1, "cluster": 0.25}
_MOVED = 1.0  # standard errors; a smaller move of a dummy's coefficient goes unsaid
_MOST_NAMED = 4
# With this ratio between the spreads of two halves, the wider loses ten times the rows.
_SPREAD_RATIO = 1.3
_FARTHEST = 4  # medians; residuals are pulled in to this, about a gauge of 1%
# |ε| has this variance, over the square of its mean, under normality.
_SIZE_VARIANCE = math.pi / 2 - 1


class Grouping(NamedTuple):
    """A way to divide the rows, and the regressors that compare its levels."""

    kind: str  # a key of _LEAST_EXCESS
    labels: Identifiers
    columns: tuple[int, ...] = ()


def _dummies(sample: Sample) -> Iterator[Grouping]:
    """The categorical variables, and any other regressors that have two values."""
    design, exog = sample.designs["exog"], sample["exog"]
    named = [name for name in design.variables if design.levels(name) is not None]
    made_of = [design.variables_of(j) for j in range(exog.shape[1])] if named else []
    for name in named:
        columns = tuple(j for j, own in enumerate(made_of) if name in own)
        labels = Identifiers.crossing({name: sample.rows.variables[name]})
        yield Grouping("dummy", labels, columns)
    for j in (j for found in find_dummies(exog) for j in found.columns):
        if named and len(made_of[j]) == 1 and made_of[j][0] in named:
            continue
        levels = pd.Index([exog[:, j].min(), exog[:, j].max()])
        codes = (exog[:, j] == levels[1]).astype(np.intp)
        yield Grouping("dummy", Identifiers(design.names[j], codes, levels), (j,))


def groupings(sample: Sample, covariance: Covariance) -> list[Grouping]:
    """The dummies, the absorbed effects and the first clusters, each name once."""
    found = [*_dummies(sample), *(Grouping("effect", own) for own in sample.absorbed)]
    # The clusters' labels are not saved.
    if covariance.clusters is not None and covariance.labels is not None:
        labels = Identifiers(
            covariance.names[0], covariance.clusters, covariance.labels
        )
        found.append(Grouping("cluster", labels))
    names = [own.labels.name for own in found]
    return [own for j, own in enumerate(found) if own.labels.name not in names[:j]]


def _count(labels: Identifiers, rows: Bools) -> np.ndarray:
    return np.bincount(labels.codes[rows], minlength=len(labels.levels))


def _plain(levels: pd.Index) -> list[Any]:
    """Labels with whole numbers as integers, as an index takes 1.0 and True for 1."""
    return [
        int(level) if isinstance(level, bool | float) and level % 1 == 0 else level
        for level in levels.to_flat_index().tolist()
    ]


def trimming_table(
    ways: list[Identifiers], counted: Bools, removed: Bools, resid: Floats
) -> pd.DataFrame:
    """For each level, the ``counted`` rows and those of them that were removed."""
    names = ["variable", "level"]
    keys = [(own.name, level) for own in ways for level in _plain(own.levels)]
    marks = {"rows": counted, "removed": removed, "above": removed & (resid > 0)}
    counts = {
        name: np.concatenate([np.zeros(0, int), *(_count(own, rows) for own in ways)])
        for name, rows in marks.items()
    }
    table = pd.DataFrame(counts, pd.MultiIndex.from_tuples(keys, names=names))
    return table[table["rows"] > 0].eval("share = removed / rows")


class Excess(NamedTuple):
    """The level of a grouping that lost the most rows beyond its due."""

    grouping: Grouping
    level: int
    share: float
    others: float
    n_uneven: int  # the grouping's levels on which removal fell unevenly


def _excess(
    grouping: Grouping, counted: Bools, removed: Bools, compared: int
) -> Excess:
    """``compared`` counts the levels of all the groupings of this kind."""
    rows, lost = _count(grouping.labels, counted), _count(grouping.labels, removed)
    nobs, total = rows.sum(), lost.sum()
    share, others = lost * reciprocal(rows), (total - lost) * reciprocal(nobs - rows)
    large = share * (1 - others) > _ODDS * others * (1 - share)
    levels = np.flatnonzero(large & (share > others + _LEAST_EXCESS[grouping.kind]))
    # A row that is left alone in its level goes with the others, and is no evidence.
    evidence = lost[levels] - (grouping.kind != "dummy")
    chances = special.bdtrc(evidence - 1, total, rows[levels] / nobs)
    count = int(np.count_nonzero(chances < _LEVEL / compared))
    level = int(levels[chances.argmin()] if count else share.argmax())
    return Excess(grouping, level, share[level], others[level], count)


def _moves(fit: Fit, errors: Floats) -> tuple[Floats, Floats]:
    """The estimates on all rows, and the gaps from them that matter, in ``errors``."""
    first = fit.stages[0]
    whole = (
        fit.problem.params(first.coef) if first.kept.all() else fit.untrimmed().params
    )
    gaps = np.nan_to_num(np.abs(fit.params - whole) * reciprocal(errors))
    # With normal errors a gap has this standard deviation.
    usual = math.sqrt(max(1 - 1 / fit.procedure.variance_factors()[1], 0))
    return whole, gaps * (gaps > max(_MOVED, -special.ndtri(_LEVEL / 2) * usual))


def check_evenness(
    ways: list[Grouping],
    counted: Bools,
    removed: Bools,
    fit: Fit,
    errors: Floats,
    names: list[str],
    report: Report,
) -> None:
    """Name where removal fell unevenly, and the dummies' coefficients that it moved."""
    compared = dict.fromkeys(_LEAST_EXCESS, 0)
    for own in ways:
        compared[own.kind] += len(own.labels.levels)
    found = [_excess(own, counted, removed, compared[own.kind]) for own in ways]
    # A factor with many levels is a control, of which some level moves by chance.
    read = [
        e for e in found if e.n_uneven or len(e.grouping.labels.levels) < MANY_LEVELS
    ]
    whole, gaps = fit.params, np.zeros(len(names))
    if columns := [j for own in read for j in own.grouping.columns]:
        whole, gaps = _moves(fit, errors * np.isin(np.arange(len(names)), columns))

    def rank(excess: Excess) -> tuple[bool, float, bool, float]:
        gap = gaps[list(excess.grouping.columns)].max(initial=0)
        uneven = excess.n_uneven > 0
        return bool(gap and uneven), gap, uneven, excess.share

    worst = max(found, key=rank)
    both, moved, uneven, _ = rank(worst)
    if not (moved or uneven):
        report.check("uneven_removal", failed=False)
        return
    labels = worst.grouping.labels
    shown = [j for j in np.argsort(-gaps)[:_MOST_NAMED] if gaps[j]]
    more = sum(own.n_uneven for own in found) - uneven
    report.flag(
        "uneven_removal",
        worst.share,
        subject=labels.name,
        variant=None if both else "moved" if moved else "mild",
        level=_plain(labels.levels[[worst.level]])[0],
        others=worst.others,
        more=f" It fell heavily on {more} more of the levels." if more else "",
        moves=", ".join(
            f"{names[j]!r} from {whole[j]:.4g} to {fit.params[j]:.4g}" for j in shown
        ),
    )


def _spread_ratio(sizes: Floats, wide: Bools) -> float:
    """That of the mean absolute residuals in the ``wide`` rows and in the others."""
    sizes = np.minimum(sizes, _FARTHEST * np.median(sizes))
    return float(sizes[wide].mean() * reciprocal(sizes[~wide].mean()))


def check_weight_type(fit: Fit, weights: Floats, report: Report) -> None:
    """Whether the residuals, as they are judged, spread alike at all weights."""
    problem = fit.problem
    counted = np.broadcast_to(problem.linearize(fit.last).spread, len(weights)) > 0
    sizes, weights = np.abs(fit.standardized()[counted]), weights[counted]
    if weights.min() == weights.max():
        return
    heavy = weights > np.median(weights)
    heavy = heavy if heavy.any() else weights > weights.min()
    variance = _SIZE_VARIANCE * (1 / heavy.sum() + 1 / (~heavy).sum())
    variance *= problem.counted_rows / problem.free_rows
    allowed = max(_SPREAD_RATIO, math.exp(-special.ndtri(_LEVEL) * math.sqrt(variance)))
    # Each type errs on one side: the half that its rule takes for steadier than it is.
    if np.ndim(problem.error_sizes):
        wide, half, variant, power = heavy, "heavier", "precision", -0.5
    else:
        wide, half, variant, power = ~heavy, "lighter", None, 0.5
    if _spread_ratio(sizes * weights**power, ~wide) > allowed:
        variant = "between"
    ratio = _spread_ratio(sizes, wide)
    report.check("weight_type", ratio, above=allowed, variant=variant, half=half)
