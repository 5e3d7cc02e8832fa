"""How many clusters, units or rows carry each coefficient, and the check on that."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from semirobust.base.covariance import REFITS, Covariance
from semirobust.base.data.formula.design import Design
from semirobust.base.estimator import Estimator
from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.base.options import quoted
from semirobust.base.uncertainty.pulls import Pulls, Shocks

# With fewer clusters, the sandwich's 5% tests commonly reject 10% of the time or more.
FEW_CLUSTERS = 20
# Below the first of these effective counts the sandwich's 95% intervals cover about
# 90% or less. Below the second, so do those of every other covariance.
FEW_EFFECTIVE, TOO_FEW = 10, 3
# A factor with this many levels is a control, as states are. Few treatments have more
# than five arms.
MANY_LEVELS = 6


def _groupings(covariance: Covariance, model: Estimator) -> list[Ints | None]:
    """Each row's independent group, in one way or two; None if those are the rows."""
    if covariance.periods is not None:
        return [covariance.periods]
    if covariance.ways:
        return [model._by_row(way) for way in covariance.ways]
    return [None if model._units is None else model._units.codes]


def _shocks(model: Estimator, groups: Ints | None) -> Shocks | None:
    """Which rows of a group may be correlated in a way that matters.

    All of them, unless effects within the group take up any shock that lasts: then
    those of one period. An absorbed effect that crosses the groups stands for periods.
    """
    sample, units = model._sample, model._units
    if groups is None or (units is not None and groups is units.codes):
        return None
    size = int(groups.max()) + 1
    crossing = [e for e in sample.absorbed if e.of_each_level(groups) is None]
    if units is None and len(crossing) == len(sample.absorbed):
        return Shocks(groups, np.arange(size))
    periods = min(crossing, key=lambda effect: len(effect.levels), default=None)
    if (periods := periods or sample.rows.labels.get("time")) is None:
        return None
    cells, possible = groups + size * periods.codes, size * len(periods.levels)
    if possible <= len(cells):  # no need to number the cells that occur
        return Shocks(cells, np.arange(possible) % size)
    cells, kinds = pd.factorize(cells)
    return Shocks(cells, kinds % size)


def count_groups(
    covariance: Covariance, model: Estimator, pulls: list[Pulls]
) -> Floats:
    """The effective groups of each parameter; of two ways of clustering, the fewer."""
    ways = [(way, _shocks(model, way)) for way in _groupings(covariance, model)]
    return np.fmin.reduce([own.effective_groups(*way) for own in pulls for way in ways])


def has_many_levels(design: Design, column: int) -> bool:
    """Whether a column is made from a factor of `MANY_LEVELS` or more."""
    return any(len(f.levels or ()) >= MANY_LEVELS for f in design.factors_of(column))


def factor_levels(covariance: Covariance, model: Estimator) -> Bools:
    """Mark the parameters of many-valued factors, and the intercepts that they move.

    A factor that is at its base or its commonest level in all but a few groups is left
    unmarked: it is a treatment, as the leads and lags of an event in two states are.
    So is one with a reference in ``i()``, which is named in order to read the others.
    """
    if (groups := _groupings(covariance, model)[0]) is None:
        groups = np.arange(model.nobs)
    enough, names = min(FEW_EFFECTIVE, (groups.max() + 1) / 2), []
    for role, prefix in model._prefixes.items():
        if (design := model._sample.designs.get(role)) is None:
            continue
        terms = np.array(design.terms)
        for term in dict.fromkeys(design.terms):
            own = np.flatnonzero(terms == term).tolist()
            read = any(f.names_reference for f in design.factors_of(own[0]))
            if read or not has_many_levels(design, own[0]):
                continue
            marks = np.abs(model._sample[role][:, own]) > 0
            marks[:, marks.sum(axis=0).argmax()] = False
            if np.count_nonzero(np.bincount(groups[marks.any(axis=1)])) >= enough:
                own += [] if design.constant is None else [design.constant]
                names += [prefix + design.names[j] for j in own]
    return np.isin(model.exog_names, names)


def _any_dummy(model: Estimator, names: Collection[str]) -> bool:
    """Whether any of these parameters is of a column of zeros and ones."""
    sample = model._sample
    return any(
        not (np.abs(sample[role][:, j] * (1 - sample[role][:, j])) > 0).any()
        for role, j in model._columns_of(names)
        if j != sample.designs[role].constant
    )


def _cure(covariance: Covariance, model: Estimator) -> str:
    """The covariance that holds up best, of those that this model offers."""
    same = f" with the same groups ({covariance.names[0]})" if covariance.names else ""
    if not model._jackknife_cures:
        if covariance.second_clusters is not None or covariance.kind == "HAC":
            same = ", with groups that the errors are not correlated across"
        return f"cov_type='bootstrap'{same}"
    if covariance.kind == "HAC":
        return "cov_type='cluster-crv3', with blocks of consecutive periods as groups"
    if covariance.second_clusters is not None:
        return "cov_type='cluster-crv3', in the way that has fewer clusters"
    by_rows = covariance.n_independent is None
    return "cov_type='HC3'" if by_rows else f"cov_type='cluster-crv3'{same}"


def check_groups(covariance: Covariance, model: Estimator, counts: Floats) -> None:
    """Judge the plain number of groups, and each coefficient's effective number."""
    report, names = covariance.report, np.array(model.exog_names)
    kind, cure = covariance.kind, _cure(covariance, model)
    if (total := covariance.n_independent) is not None:
        report.check(
            "few_groups",
            total,
            below=FEW_CLUSTERS,
            failed=total < FEW_CLUSTERS and not covariance.is_jackknife,
            variant="cured" if model._jackknife_cures else None,
            cure=cure,
        )
    least = TOO_FEW if kind in ("nonrobust", "HC3", *REFITS) else FEW_EFFECTIVE
    groups = "rows" if model._units is None else "units"
    groups = "clusters" if covariance.names else groups
    groups = "periods" if covariance.kind == "HAC" else groups

    # Rounding must not decide whether ten equal groups are ten.
    counts = np.round(counts, 6)
    levels = np.zeros(len(names), dtype=bool)
    if (counts < FEW_EFFECTIVE).any():
        levels = factor_levels(covariance, model)
    thin = names[levels & (counts < least)]
    covariance.thin_levels = names[levels & (counts < TOO_FEW)].tolist()
    report.check(
        "thin_levels", len(thin), above=0, names=quoted(thin, 3), groups=groups
    )
    judged = np.where(levels | np.isnan(counts), np.inf, counts)
    if np.isinf(judged).all():
        return
    hopeless = judged < TOO_FEW
    curable = ~hopeless & (judged < least)
    variant, others = None, ""
    if hopeless.any():
        variant, least = "too_few", TOO_FEW
        # The model's own formula holds for a skewed regressor if the model does, and a
        # warning would meet a quarter of clean samples with lognormal ones.
        if kind == "nonrobust" and not _any_dummy(model, names[hopeless].tolist()):
            variant = "skewed"
        elif curable.any():
            others = f" Under ten carry {quoted(names[curable])}: for that, use {cure}."
    elif kind == "bootstrap" and model._jackknife_cures:
        variant, least, curable = "bootstrap", FEW_EFFECTIVE, judged < FEW_EFFECTIVE
    report.check(
        "effective_groups",
        judged.min(),
        below=least,
        subject=model.exog_names[judged.argmin()],
        variant=variant,
        names=quoted(names[hopeless if hopeless.any() else curable]),
        count=np.floor(10 * judged.min()) / 10,
        groups=groups,
        cure=cure,
        others=others,
    )
