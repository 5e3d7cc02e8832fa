"""Filling in a covariance from influence values or refits, and judging it."""

import numpy as np

from semirobust.base.bootstrap import Deletions, Refit, Resampling, run_bootstrap
from semirobust.base.covariance import (
    LEVERAGED,
    REFITS,
    Covariance,
    interquantile_covariance,
)
from semirobust.base.estimator import Estimate, Estimator
from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.base.options import quoted
from semirobust.base.report import Report
from semirobust.base.uncertainty.effective_groups import (
    check_groups,
    count_groups,
    factor_levels,
)
from semirobust.base.uncertainty.jackknife import run_jackknife
from semirobust.base.uncertainty.pulls import Pulls

# The draws that fail are the extreme ones; past this share, their loss shows.
TOLERATED_FAILURES = 0.02
# Draws are wild if their deviation is this many times what their quartiles imply.
WILD_RATIO = 2.0
# With fewer draws, their quartiles are too noisy to judge that by.
_DRAWS_FOR_QUARTILES = 90


def compute(
    covariance: Covariance,
    model: Estimator,
    estimate: Estimate,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> Floats | None:
    """Fill in the matrix that ``request`` left; return any influence values used."""
    influence, kind = None, covariance.kind
    report, options = covariance.report, covariance.model_options
    pulls = model._pulls(estimate)
    covariance.effective_groups = count_groups(covariance, model, pulls)
    if kind in LEVERAGED:
        covariance.leverage = _leverage(model, pulls)
    if kind not in REFITS:
        del pulls  # as large as the influence values
        if kind == "nonrobust":
            matrix = model._model_covariance(estimate, report, **options)
            if matrix is not None:
                covariance.matrix = covariance.factor * (matrix + matrix.T) / 2
        elif (influence := model._influence(estimate, report, **options)) is not None:
            covariance.matrix = covariance.of_influence(influence)
    elif (refit := model._refit(estimate)) is not None:
        needed, lost = _lone_clusters(covariance, model, pulls)
        del pulls
        if kind == "bootstrap":
            _bootstrap(covariance, model, refit, needed, rng, n_jobs)
        else:
            _jackknife(covariance, model, estimate.params, refit, needed, n_jobs)
        if covariance.draws is not None:
            _blank_lost(covariance, model, lost)
            _check_wild_draws(covariance, np.array(model.exog_names))

    check_groups(covariance, model, covariance.effective_groups)
    _check_variances(covariance, estimate, np.array(model.exog_names))
    return influence


def _leverage(model: Estimator, pulls: list[Pulls]) -> Floats:
    """Each row's hat value; the larger, if it is in two equations."""
    found = np.zeros(model.nobs)
    for own in pulls:
        found[own.rows] = np.maximum(found[own.rows], own.leverage(model._absorber))
    return found


def _check_variances(
    covariance: Covariance, estimate: Estimate, names: np.ndarray
) -> None:
    report, variances = covariance.report, np.diag(covariance.matrix)
    if covariance.may_be_indefinite:
        negative = names[variances < 0]
        report.check(
            "negative_variance", len(negative), above=0, names=quoted(negative)
        )
    if not report.has("standard_errors"):
        lacking = names[~(variances > 0) & ~np.isin(names, covariance.lost)]
        explained = report.explained or estimate.report.explained
        report.check(
            "standard_errors",
            len(lacking),
            above=0,
            variant="explained" if explained else None,
            names=quoted(lacking),
        )


def check_failures(report: Report, reps: int, usable: int) -> None:
    """Say how many bootstrap draws gave no estimate, and judge that."""
    count = reps - usable
    report.fact("Bootstrap draws", f"{reps} ({count} failed)")
    report.check(
        "failed_draws", count / reps, above=TOLERATED_FAILURES, count=count, reps=reps
    )


def _clusters(covariance: Covariance, model: Estimator) -> Ints:
    """Each unit's cluster, which without any is the unit itself."""
    clusters = covariance.clusters
    return np.arange(model._n_units) if clusters is None else clusters


def _lone_clusters(
    covariance: Covariance, model: Estimator, pulls: list[Pulls]
) -> tuple[Ints, Bools]:
    """The clusters that alone identify something, and the parameters that need them."""
    codes = model._by_row(_clusters(covariance, model))
    needed, lost = [], np.zeros(len(model.exog_names), dtype=bool)
    for own in pulls + _first_stage(model):
        for cluster, moved in own.lost_without(codes, model._absorber):
            needed.append(cluster)
            lost |= moved
    return np.unique(needed).astype(np.intp), lost


def _first_stage(model: Estimator) -> list[Pulls]:
    """That of any instruments, of which a cluster can lose one, but no parameter."""
    sample, effects = model._sample, model._absorber
    if "instruments" not in sample.designs:
        return []
    columns = sample["instruments"]
    if effects is None:
        columns = np.column_stack([columns, np.ones(len(columns))])
    else:
        columns = effects.residuals(columns)
    none = np.zeros((columns.shape[1], len(model.exog_names)))
    return [Pulls(columns, sample.row_weights, none)]


def _bootstrap(
    covariance: Covariance,
    model: Estimator,
    refit: Refit,
    needed: Ints,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> None:
    report, reps = covariance.report, covariance.options["reps"]
    seed = int(rng.integers(2**63))
    covariance.draws = draws = run_bootstrap(
        refit,
        Resampling(seed, model._n_units, covariance.clusters, needed),
        len(model.exog_names),
        reps=reps,
        n_jobs=n_jobs,
        progress=covariance.options.get("progress"),
    )
    covariance.matrix = covariance.of_draws(draws.params)
    resampled = "rows" if model._units is None else "units"
    report.fact("Resampled", resampled if covariance.clusters is None else "clusters")
    check_failures(report, reps, len(draws.params))
    if covariance.options["scale"] != "moment":
        report.fact("Bootstrap scale", covariance.options["scale"])


def _check_wild_draws(covariance: Covariance, names: np.ndarray) -> None:
    assert covariance.draws is not None
    draws = covariance.draws.params
    if covariance.options.get("scale") != "moment" or len(draws) < _DRAWS_FOR_QUARTILES:
        return
    typical = np.diag(interquantile_covariance(draws))
    ratios = np.sqrt(np.diag(covariance.lost_held) / np.where(typical, typical, np.inf))
    covariance.report.check(
        "wild_draws",
        ratios.max(),
        above=WILD_RATIO,
        subject=str(names[ratios.argmax()]),
        names=quoted(names[ratios > WILD_RATIO]),
    )


def _jackknife(
    covariance: Covariance,
    model: Estimator,
    params: Floats,
    refit: Refit,
    needed: Ints,
    n_jobs: int | None,
) -> None:
    report, clusters = covariance.report, _clusters(covariance, model)
    if (labels := covariance.labels) is None:
        assert model._units is not None
        labels = model._units.levels
    deleted = np.unique(clusters[~model._singletons])
    found = run_jackknife(
        refit,
        params,
        Deletions(clusters, deleted, np.isin(deleted, needed)),
        n_jobs=n_jobs,
        progress=covariance.options.get("progress"),
    )
    troubled = found.failed if found.failed.size else found.retried
    report.fact("Jackknife refits", f"{len(deleted)} ({len(troubled)} failed)")
    report.check(
        "failed_refits",
        len(troubled),
        above=0,
        variant=None if found.failed.size else "retried",
        clusters=quoted(
            int(label) if isinstance(label, float) and label.is_integer() else label
            for label in labels[troubled].tolist()
        ),
    )
    if found.draws is not None:
        covariance.draws = found.draws
        covariance.matrix = covariance.of_draws(found.draws.params)


def _blank_lost(covariance: Covariance, model: Estimator, lost: Bools) -> None:
    """Give no error to the coefficients that one cluster alone identifies."""
    names = np.array(model.exog_names)
    covariance.matrix[lost] = covariance.matrix[:, lost] = np.nan
    covariance.lost = names[lost].tolist()
    covariance.lost += _lost_levels(covariance, model)
    others = lost & ~factor_levels(covariance, model) if lost.any() else lost
    covariance.report.check(
        "lost_coefficients",
        lost.sum(),
        above=0,
        variant=None if others.any() else "levels",
        names=quoted(names[others]) or quoted(names[lost], 3),
    )


def _lost_levels(covariance: Covariance, model: Estimator) -> list[str]:
    """The intercepts outside ``params`` that rest on one cluster: the dummies' base."""
    sample, found = model._sample, []
    lost = model._columns_of(set(covariance.lost))
    for role in dict.fromkeys(role for role, _ in lost):
        base = (sample[role][:, [j for own, j in lost if own == role]] == 0).all(axis=1)
        codes = model._by_row(_clusters(covariance, model))[base]
        if sample.designs[role].constant is None and len(np.unique(codes)) == 1:
            found.append(f"{model._prefixes[role]}Intercept")
    return found
