"""Every covariance type, from a model's influence values or its refits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special
from statsmodels.stats import sandwich_covariance

from semirobust.base.bootstrap import Draws, Resampling, run_bootstrap
from semirobust.base.data.columns import column_sources
from semirobust.base.data.sample import Identifiers
from semirobust.base.estimator import Estimate, Estimator
from semirobust.base.numerics import Floats, Ints, sum_by
from semirobust.base.options import check_choice, check_integer, quoted
from semirobust.base.report import Report
from semirobust.base.state import record

LAG_KERNELS = ("bartlett", "uniform")
DEFAULT_REPS = 499  # gives a standard error to about 3%
# With fewer clusters, the sandwich's 5% tests commonly reject 10% of the time or more.
FEW_CLUSTERS = 20
# The draws that fail are the extreme ones; past this share, their loss shows.
TOLERATED_FAILURES = 0.02
# Draws are wild if their deviation is this many times what their quartiles imply.
WILD_RATIO = 2.0
# With fewer draws, their quartiles are too noisy to judge that by.
_DRAWS_FOR_QUARTILES = 90
# A normal draw is this many interquartile ranges past a quartile once in 1,300 times.
_FENCE = 2

_KEYWORDS = {
    "nonrobust": ("use_correction",),
    "sandwich": ("use_correction",),
    "HC1": (),
    "cluster": ("groups", "use_correction"),
    "HAC": ("maxlags", "kernel", "use_correction"),
    "bootstrap": ("groups", "reps", "progress", "scale"),
}


def clustered(influence: Floats, codes: Ints, corrected: bool) -> Floats:
    """The products of the clusters' sums; if ``corrected``, times G / (G - 1)."""
    count = int(codes.max()) + 1
    sums = sum_by(codes, influence, count)
    return sums.T @ sums * (count / (count - 1) if corrected else 1)


def two_way(influence: Floats, first: Ints, second: Ints, corrected: bool) -> Floats:
    """Each way's covariance, less that of the cells, which both of them count."""
    cells = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
    one, other, both = (
        clustered(influence, c, corrected) for c in (first, second, cells)
    )
    return one + other - both


def over_lags(influence: Floats, maxlags: int, kernel: str) -> Floats:
    """Newey and West's sum, for rows in the order of time."""
    weights = sandwich_covariance.kernel_dict[kernel]
    return sandwich_covariance.S_hac_simple(influence, maxlags, weights)


def default_lags(nobs: int) -> int:
    """statsmodels' rule, 4 (n / 100)^(2/9)."""
    return int(4 * (nobs / 100) ** (2 / 9))


@record("covariance")
class Covariance:
    """A covariance matrix, and how it was made.

    ``options`` are the ``cov_kwds`` other than ``groups``. ``clusters`` codes each
    unit's cluster, and ``n_independent`` counts the clusters or panel units, if any.
    With two ways of clustering, ``second_clusters`` has the second, and the count is
    the smaller one. ``factor`` corrects a sandwich for the parameters estimated.
    """

    kind: str
    options: dict[str, Any]
    clusters: Ints | None
    n_independent: int | None
    report: Report
    matrix: Floats
    draws: Draws | None = None
    second_clusters: Ints | None = None
    factor: float = 1.0

    def of_influence(self, influence: Floats) -> Floats:
        """The covariance of a statistic whose error is the sum of these units' rows."""
        options, first, second = self.options, self.clusters, self.second_clusters
        corrected = options.get("use_correction", False)
        if self.kind == "HAC":
            matrix = over_lags(influence, options["maxlags"], options["kernel"])
        elif first is None:
            matrix = influence.T @ influence
        elif second is None:
            matrix = clustered(influence, first, corrected)
        else:
            matrix = two_way(influence, first, second, corrected)
        return self.factor * matrix

    @property
    def model_options(self) -> dict[str, Any]:
        """The options that the model's own formulas take, such as a bandwidth."""
        return {k: v for k, v in self.options.items() if k not in _KEYWORDS[self.kind]}

    @property
    def links_rows(self) -> bool:
        """Whether it lets rows be correlated, within clusters or over time."""
        return self.clusters is not None or self.kind == "HAC"

    @property
    def formula_type(self) -> str:
        """The name of the covariance that `of_influence` gives."""
        if self.kind not in ("bootstrap", "nonrobust"):
            return self.kind
        return "sandwich" if self.n_independent is None else "cluster"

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
    reach = _FENCE * (high - low)
    tamed = np.clip(values, low - reach, high + reach)
    matrix = np.atleast_2d(np.cov(tamed, rowvar=False))
    spread = np.sqrt(np.diag(matrix))
    ratio = (high - low) / (2 * special.ndtri(0.75)) / np.where(spread, spread, 1)
    return matrix * np.outer(ratio, ratio)


def request(
    model: Estimator, cov_type: str | None, cov_kwds: Mapping[str, Any] | None
) -> Covariance:
    """Check the user's choice before any fitting; the matrix is left as NaN."""
    kind = _checked_kind(model, cov_type)
    options = _checked_options(model, kind, dict(cov_kwds or {}))
    groups, units = options.pop("groups", None), model._units
    count = None if units is None else len(units.levels)
    unknown_yet = np.full((len(model.exog_names),) * 2, np.nan)
    covariance = Covariance(kind, options, None, count, Report(), unknown_yet)
    if groups is not None:
        _add_clusters(covariance, model, groups)
    elif kind == "cluster" and count is None:
        raise ValueError("cov_type='cluster' needs cov_kwds={'groups': 'a column'}.")
    elif kind == "cluster" and count and options.get("use_correction"):
        covariance.clusters = np.arange(count)
    if kind == "HAC":
        covariance.report.fact("Lags", f"{options['maxlags']} ({options['kernel']})")
    if kind != "bootstrap":
        covariance.factor = _degrees_factor(covariance, model, count or model.nobs)
    if options.get("use_correction"):
        covariance.report.fact("Small-sample factor", "applied")
    return covariance


def _degrees_factor(covariance: Covariance, model: Estimator, n: int) -> float:
    """What makes up for the degrees of freedom that the fit took from ``n`` units.

    Absorbed effects can take half of them in a sample of any size, so those are
    counted unless ``use_correction`` is False. The parameters are counted on request.
    """
    kind, asked = covariance.kind, covariance.options.get("use_correction")
    absorbed = model._absorbed_rank
    if kind == "nonrobust":  # a model's own formula has allowed for its effects
        n, absorbed = n - absorbed, 0
    elif absorbed and covariance.clusters is not None:
        absorbed -= _nested_levels(covariance, model) - 1
    if not (asked or kind == "HC1"):
        return 1.0 if asked is False else n / (n - absorbed)
    if n <= (k := len(model.exog_names) + absorbed):
        raise ValueError(
            f"The small-sample correction needs more units ({n}) than parameters "
            f"({k}). Use cov_type='sandwich', without use_correction."
        )
    return (n - (kind == "cluster")) / (n - k)


def _nested_levels(covariance: Covariance, model: Estimator) -> int:
    """The levels of the largest absorbed effect that lies within the clusters.

    Such an effect takes nothing from a cluster's sum, so fixest and reghdfe leave it
    out of the count.
    """
    ways = [
        c for c in (covariance.clusters, covariance.second_clusters) if c is not None
    ]
    nested = [
        len(effect.levels)
        for effect in model._sample.absorbed
        if any(effect.of_each_level(codes) is not None for codes in ways)
    ]
    return max(nested, default=1)


def _checked_kind(model: Estimator, cov_type: str | None) -> str:
    offered = list(model._cov_types)
    if model._sample.weighted and "nonrobust" in offered:
        if cov_type == "nonrobust":
            raise ValueError(
                "With sampling weights the model-based covariance is not valid. Use "
                "cov_type='sandwich', or 'cluster' for the sampling units."
            )
        offered.remove("nonrobust")
    if "sandwich" in offered:
        # A panel's sandwich already allows any correlation within a unit.
        offered += ["HC1", "HAC"] if model._units is None else ["HC1"]
    kind = offered[0] if cov_type is None else cov_type
    kind = {"HC0": "sandwich", "hac": "HAC"}.get(str(kind), kind)
    check_choice(f"cov_type for {type(model).__name__}", kind, offered)
    return kind


def _checked_options(
    model: Estimator, kind: str, options: dict[str, Any]
) -> dict[str, Any]:
    valid = _KEYWORDS[kind] + (() if kind == "bootstrap" else model._cov_options)
    if unknown := [name for name in options if name not in valid]:
        raise ValueError(
            f"cov_type={kind!r} does not take {quoted(unknown)} in cov_kwds. "
            f"It takes {quoted(valid) or 'nothing'}."
        )
    check_choice("use_correction", options.get("use_correction", False), (True, False))
    if kind == "bootstrap":
        options["reps"] = check_integer("reps", options.get("reps", DEFAULT_REPS), 2)
        scale = options.setdefault("scale", model._bootstrap_scale)
        check_choice("scale", scale, ("moment", "interquantile"))
        check_choice("progress", options.get("progress"), (None, True, False))
    if kind == "HAC":
        if (lags := options.get("maxlags")) is None:
            lags = default_lags(model.nobs)
        options["maxlags"] = check_integer("maxlags", lags, 0, model.nobs - 1)
        kernel = options.setdefault("kernel", "bartlett")
        check_choice("kernel", kernel, LAG_KERNELS)
    return options


def _add_clusters(covariance: Covariance, model: Estimator, groups: Any) -> None:
    ways = [model._sample.identifiers(way, "groups") for way in column_sources(groups)]
    if not 1 <= len(ways) <= 2:
        raise ValueError(f"groups must be one column or two; got {len(ways)}.")
    if len(ways) == 2 and covariance.kind == "bootstrap":
        raise ValueError(
            "The bootstrap resamples clusters of one kind. For two, use "
            "cov_type='cluster'."
        )
    codes = [_cluster_of_each_unit(way, model._units) for way in ways]
    covariance.clusters = codes[0]
    covariance.second_clusters = codes[1] if len(ways) == 2 else None
    covariance.n_independent = min(len(way.levels) for way in ways)
    for label, way in zip(("Clusters", "Second clusters"), ways, strict=False):
        covariance.report.fact(label, f"{len(way.levels)} ({way.name})")


def _cluster_of_each_unit(clusters: Identifiers, units: Identifiers | None) -> Ints:
    if len(clusters.levels) < 2:
        raise ValueError(f"{clusters.name!r} is constant, so it makes one cluster.")
    if units is None:
        return clusters.codes
    if (codes := units.of_each_level(clusters.codes)) is None:
        raise ValueError(
            f"{clusters.name!r} changes within a unit of {units.name!r}. Cluster on a "
            "variable that is the same in all of a unit's rows."
        )
    return codes


def compute(
    covariance: Covariance,
    model: Estimator,
    estimate: Estimate,
    rng: np.random.Generator,
    n_jobs: int | None,
) -> Floats | None:
    """Fill in the matrix that ``request`` left; return any influence values used."""
    influence = None
    report, options = covariance.report, covariance.model_options
    if covariance.kind == "bootstrap":
        _bootstrap(covariance, model, estimate, rng, n_jobs)
    elif covariance.kind == "nonrobust":
        if (matrix := model._model_covariance(estimate, report, **options)) is not None:
            covariance.matrix = covariance.factor * (matrix + matrix.T) / 2
    elif (influence := model._influence(estimate, report, **options)) is not None:
        covariance.matrix = covariance.of_influence(influence)

    _check(covariance, estimate, np.array(model.exog_names))
    return influence


def _check(covariance: Covariance, estimate: Estimate, names: np.ndarray) -> None:
    """Judge the number of groups and the variances; negative ones become NaN."""
    report, variances = covariance.report, np.diag(covariance.matrix)
    if (count := covariance.n_independent) is not None:
        report.check("few_groups", count, below=max(FEW_CLUSTERS, len(names) + 1))
    if covariance.second_clusters is not None or covariance.kind == "HAC":
        negative = variances < 0
        covariance.matrix[negative] = covariance.matrix[:, negative] = np.nan
        report.check(
            "negative_variance", negative.sum(), above=0, names=quoted(names[negative])
        )
    if not report.has("standard_errors"):
        lacking = names[~(variances > 0)]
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
    resampled = "rows" if units is None else "units"
    report.fact("Resampled", resampled if covariance.clusters is None else "clusters")
    check_failures(report, reps, len(draws.params))
    if covariance.options["scale"] != "moment":
        report.fact("Bootstrap scale", covariance.options["scale"])
    elif len(draws.params) >= _DRAWS_FOR_QUARTILES:
        typical = np.diag(_interquantile_covariance(draws.params))
        ratios = np.sqrt(
            np.diag(covariance.matrix) / np.where(typical, typical, np.inf)
        )
        wild = quoted(np.array(model.exog_names)[ratios > WILD_RATIO])
        subject = model.exog_names[ratios.argmax()]
        report.check(
            "wild_draws", ratios.max(), above=WILD_RATIO, subject=subject, names=wild
        )
