"""Every covariance type, from a model's influence values or its refits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from semirobust.base.bootstrap import Draws, Resampling, run_bootstrap
from semirobust.base.estimator import Estimate, Estimator
from semirobust.base.exceptions import (
    BootstrapWarning,
    HessianInversionWarning,
    InferenceWarning,
)
from semirobust.base.numerics import Floats, Ints, sum_by
from semirobust.base.options import check_choice, check_integer, quoted
from semirobust.base.report import Report
from semirobust.base.state import record

DEFAULT_REPS = 499
FEW_CLUSTERS = 20
TOLERATED_FAILURES = 0.02
# Draws are wild if their deviation is this many times what their quartiles imply.
WILD_RATIO = 2.0

_KEYWORDS = {
    "nonrobust": (),
    "sandwich": (),
    "cluster": ("groups",),
    "bootstrap": ("groups", "reps", "progress", "scale"),
}


@record("covariance")
class Covariance:
    """A covariance matrix, and how it was made.

    ``options`` are the ``cov_kwds`` other than ``groups``. ``clusters`` codes each
    unit's cluster, and ``n_independent`` counts the clusters or panel units, if any.
    """

    kind: str
    options: dict[str, Any]
    clusters: Ints | None
    n_independent: int | None
    report: Report
    matrix: Floats
    draws: Draws | None = None

    def of_influence(self, influence: Floats) -> Floats:
        """The covariance of a statistic whose error is the sum of these units' rows."""
        if self.clusters is not None:
            influence = sum_by(self.clusters, influence, int(self.clusters.max()) + 1)
        return influence.T @ influence

    def of_draws(self, values: Floats) -> Floats:
        """The covariance of a statistic from its value (a row) in each draw."""
        if len(values) < 2:
            return np.full((values.shape[1],) * 2, np.nan)
        if self.options.get("scale") == "interquantile":
            return _interquantile_covariance(values)
        return np.atleast_2d(np.cov(values, rowvar=False))


def _interquantile_covariance(values: Floats) -> Floats:
    low, high = np.quantile(values, [0.25, 0.75], axis=0)
    # Correlations are taken after pulling in the wild draws that this scale is for.
    tamed = np.clip(values, low - 2 * (high - low), high + 2 * (high - low))
    matrix = np.atleast_2d(np.cov(tamed, rowvar=False))
    spread = np.sqrt(np.diag(matrix))
    ratio = (high - low) / (2 * special.ndtri(0.75)) / np.where(spread, spread, 1)
    return matrix * np.outer(ratio, ratio)


def request(
    model: Estimator, cov_type: str | None, cov_kwds: Mapping[str, Any] | None
) -> Covariance:
    """Check the user's choice before any fitting; the matrix is left as NaN."""
    offered = model._cov_types
    if model._sample.weighted:
        if cov_type == "nonrobust":
            raise ValueError(
                "With sampling weights the model-based covariance is not valid. Use "
                "cov_type='sandwich', or 'cluster' for the sampling units."
            )
        offered = tuple(kind for kind in offered if kind != "nonrobust")
    kind = offered[0] if cov_type is None else cov_type
    kind = "sandwich" if kind == "HC0" else kind
    check_choice(f"cov_type for {type(model).__name__}", kind, offered)
    options = dict(cov_kwds or {})
    valid = _KEYWORDS[kind] + (() if kind == "bootstrap" else model._cov_options)
    if unknown := [name for name in options if name not in valid]:
        raise ValueError(
            f"cov_type={kind!r} does not take {quoted(unknown)} in cov_kwds. "
            f"It takes {quoted(valid) or 'nothing'}."
        )
    if kind == "bootstrap":
        options["reps"] = check_integer("reps", options.get("reps", DEFAULT_REPS), 2)
        scale = options.setdefault("scale", model._bootstrap_scale)
        check_choice("scale", scale, ("moment", "interquantile"))
        check_choice("progress", options.get("progress"), (None, True, False))

    report, units, clusters = Report(), model._units, None
    count = None if units is None else len(units.levels)
    if (groups := options.pop("groups", None)) is not None:
        found = model._sample.identifiers(groups, "groups")
        clusters, count = found.codes, len(found.levels)
        if units is not None:
            clusters = np.zeros(len(units.levels), dtype=np.intp)
            clusters[units.codes] = found.codes
            if (clusters[units.codes] != found.codes).any():
                raise ValueError(
                    f"{found.name!r} changes within a unit of {units.name!r}. Cluster "
                    "on a variable that is the same in all of a unit's rows."
                )
        if count < 2:
            raise ValueError(f"{found.name!r} is constant, so it makes one cluster.")
        report.fact("Clusters", f"{count} ({found.name})")
    elif kind == "cluster" and units is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': 'a column'}.")
    unknown_yet = np.full((len(model.exog_names),) * 2, np.nan)
    return Covariance(kind, options, clusters, count, report, unknown_yet)


def compute(
    covariance: Covariance,
    model: Estimator,
    estimate: Estimate,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> None:
    """Fill in the matrix that ``request`` left."""
    report, options = covariance.report, covariance.options
    if covariance.kind == "bootstrap":
        _bootstrap(covariance, model, estimate, rng, n_jobs)
    elif covariance.kind == "nonrobust":
        if (matrix := model._model_covariance(estimate, report, **options)) is not None:
            covariance.matrix = (matrix + matrix.T) / 2
    elif (influence := model._influence(estimate, report, **options)) is not None:
        covariance.matrix = covariance.of_influence(influence)

    count = covariance.n_independent
    if count is not None and count < max(FEW_CLUSTERS, len(estimate.params) + 1):
        report.warn(
            InferenceWarning,
            f"With only {count} independent groups the standard errors are likely too "
            "small. use_t=True helps, but does not cure it.",
        )
    usable = np.diag(covariance.matrix) > 0
    if not (usable.all() or report.explained or estimate.report.explained):
        names = [n for n, ok in zip(model.exog_names, usable, strict=True) if not ok]
        report.warn(
            HessianInversionWarning,
            f"The data give no usable standard error for {quoted(names)}.",
        )


def _bootstrap(
    covariance: Covariance,
    model: Estimator,
    estimate: Estimate,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> None:
    report, reps = covariance.report, covariance.options["reps"]
    if (refit := model._refit(estimate)) is None:
        return
    units = model._units
    n_units = model._sample.nobs if units is None else len(units.levels)
    covariance.draws = draws = run_bootstrap(
        refit,
        Resampling(int(rng.integers(2**63)), n_units, covariance.clusters),
        len(estimate.params),
        reps=reps,
        n_jobs=n_jobs,
        progress=covariance.options.get("progress"),
    )
    covariance.matrix = covariance.of_draws(draws.params)
    failed = reps - len(draws.params)
    resampled = "rows" if units is None else "units"
    report.fact("Resampled", resampled if covariance.clusters is None else "clusters")
    report.fact("Bootstrap draws", f"{reps} ({failed} failed)")
    if covariance.options["scale"] != "moment":
        report.fact("Bootstrap scale", covariance.options["scale"])
    elif len(draws.params) >= 90:  # with fewer, the quartiles are too noisy to judge by
        typical = np.diag(_interquantile_covariance(draws.params))
        wild = (np.diag(covariance.matrix) > WILD_RATIO**2 * typical) & (typical > 0)
        if wild.any():
            report.warn(
                BootstrapWarning,
                f"A few far-off draws make up most of the standard error of "
                f"{quoted(np.array(model.exog_names)[wild])}, whose distribution is "
                "not normal. Compare with conf_int(method='percentile'), or "
                "cov_kwds={'scale': 'interquantile'}.",
            )
    if failed > TOLERATED_FAILURES * reps:
        report.warn(
            BootstrapWarning,
            f"{failed} of {reps} bootstrap draws could not be fitted and were left "
            "out, so the standard errors may be too small. A rare category or a "
            "weakly identified coefficient is the usual cause.",
        )
