"""What RobustifiedLS and LTS share: from a sample to an estimate and its report."""

import dataclasses
import functools
import math
import weakref
from typing import Any

import numpy as np

from semirobust.base.bootstrap import Refit
from semirobust.base.data.roles import ColumnLimit, Regressors, Response, Role
from semirobust.base.data.sample import Sample
from semirobust.base.estimator import Estimate
from semirobust.base.exceptions import (
    IdentificationWarning,
    InferenceWarning,
    SpecificationWarning,
)
from semirobust.base.model import Model
from semirobust.base.numerics import Bools, Floats
from semirobust.base.options import check_choice, check_integer, check_number, generator
from semirobust.base.report import Report
from semirobust.outliers import covariance, diagnostics
from semirobust.outliers.design import Design
from semirobust.outliers.influence import IMPRECISE, Influence
from semirobust.outliers.procedure import Fit, Procedure
from semirobust.outliers.results import OutlierResults, TrimmingEstimator
from semirobust.outliers.search import default_starts

# Each of the search's random starts costs time in the cube of the regressors.
LTS_LIMIT = ColumnLimit(
    500,
    "LTS takes at most 500 regressors; got {count}. Use RobustifiedLS with "
    "initial='ols', or merge categories.",
)


def roles(endog: Any, exog: Any, limit: ColumnLimit | None) -> dict[str, Role]:
    return {"endog": Response(endog), "exog": Regressors(exog, limit=limit)}


def check_h(sample: Sample, h: int | None, retained: float | None) -> int:
    """The number of rows that LTS keeps."""
    nobs, width = sample["exog"].shape
    if h is not None and retained is not None:
        raise ValueError("Give h or retained, not both.")
    least = max(width + 1, nobs // 2)
    if h is not None:
        return check_integer("h", h, least, nobs)
    if retained is None:
        return (nobs + width + 1) // 2
    h = math.floor(check_number("retained", retained, 0.5, 1, "[]") * nobs + 0.5)
    if h < least:
        raise ValueError(
            f"retained={retained} keeps {h} rows, too few for {width} coefficients. "
            "Keep more rows, or use fewer regressors."
        )
    return h


def count_and_share(rows: Bools) -> str:
    return f"{np.count_nonzero(rows)} ({rows.mean():.1%})"


class OutlierModel(Model, TrimmingEstimator):
    """A linear model fitted by a `Procedure`."""

    _results_class = OutlierResults
    _cov_options = ("calibrate",)

    @property
    def _cov_types(self) -> tuple[str, ...]:
        return ("nonrobust", "sandwich", "cluster", "bootstrap")

    @property
    def _procedure(self) -> Procedure:
        raise NotImplementedError

    def _describe(self, fit: Fit, report: Report) -> None:
        """Add the facts that define the estimator."""
        raise NotImplementedError

    @functools.cached_property
    def _design(self) -> Design:
        return Design.build(self._sample["endog"], self._sample["exog"])

    @functools.cached_property
    def _fits(self) -> "weakref.WeakKeyDictionary[Estimate, Fit]":
        return weakref.WeakKeyDictionary()

    def _fit_of(self, estimate: Estimate) -> Fit:
        """The path behind an estimate; after loading, it is retraced from its start."""
        if estimate not in self._fits:
            design, procedure = self._design, Procedure(**estimate.extras["procedure"])
            kept = estimate.rows["kept_by_start"][design.order]
            self._fits[estimate] = procedure.resume(design, kept)
        return self._fits[estimate]

    def _run(
        self, start: Floats | None, rng: np.random.Generator, n_starts: int | None
    ) -> Fit:
        if n_starts is None:
            n_starts = default_starts(len(self.exog_names))
        elif self._procedure.initial != "lts":
            raise ValueError("n_starts applies only with initial='lts'.")
        procedure = dataclasses.replace(
            self._procedure,
            n_starts=check_integer("n_starts", n_starts, 1, 10**6),
            seed=int(rng.integers(2**63)),
        )
        return procedure.fit(self._design, start)

    def _estimate(
        self,
        start: Floats | None,
        rng: np.random.Generator,
        *,
        n_starts: int | None = None,
    ) -> Estimate:
        fit, design, report = self._run(start, rng, n_starts), self._design, Report()
        resid = design.unit * design.resid(fit.last.coef)
        kept, scale = fit.last.kept, design.unit * fit.last.scale
        self._describe(fit, report)
        report.fact("Scale", scale)
        extras = {
            "procedure": dataclasses.asdict(fit.procedure),
            "intercept": design.spans_constant(),
            "moments": diagnostics.kept_moments(fit),
        }
        if scale:
            _report_normality(fit, extras, report)
            if not kept.all():
                _check_heaping(self._sample["endog"][design.order[kept]], report)
        else:
            report.warn(
                InferenceWarning,
                f"Exact fit: {np.count_nonzero(kept)} of {len(kept)} rows lie on one "
                "plane, so the scale is zero and there are no standard errors. An "
                "outcome with many equal values is the usual cause; keep more rows.",
                explains_failure=True,
            )
        if count := np.count_nonzero(fit.restored):
            report.warn(
                IdentificationWarning,
                "Some coefficient, such as a rare category's, has only rows beyond the "
                f"cut-off. The {count} least outlying were kept to identify it; do not "
                "rely on it. Merge rare categories, or raise the cut-off.",
            )
        rows = {"resid": resid, "kept": kept, "kept_by_start": fit.stages[0].kept}
        estimate = Estimate(
            fit.params,
            float(np.sum(resid[kept] ** 2)),
            fit.converged,
            report,
            extras,
            {name: design.unsort(values) for name, values in rows.items()},
            scale=scale,
        )
        self._fits[estimate] = fit
        return estimate

    def _model_covariance(
        self, estimate: Estimate, report: Report, calibrate: bool | None = None
    ) -> Floats | None:
        check_choice("calibrate", calibrate, (None, True, False))
        if not estimate.scale:
            return None
        fit = self._fit_of(estimate)
        theory = covariance.normal_theory(fit)
        root = fit.design.transform @ theory.root
        if theory.n_gross:
            report.note(
                f"The standard errors count only the {self.nobs - theory.n_gross} rows "
                "whose residuals normal errors could have produced."
            )
        if theory.kept_only:
            report.note(
                "The rows removed had unusual leverage, so the standard errors use the "
                "regressors of the kept rows."
            )
        if calibrate or (calibrate is None and covariance.needs_calibration(fit)):
            factor = covariance.calibration(fit, generator(None))
            root *= factor
            report.note(
                f"The standard errors are {factor:.2f} times the asymptotic ones, so "
                "that 95% intervals cover 95% in simulations at this sample size."
            )
        return root @ root.T

    def _influence(
        self, estimate: Estimate, report: Report, calibrate: bool | None = None
    ) -> Floats | None:
        if calibrate:
            raise ValueError("calibrate applies only to cov_type='nonrobust'.")
        if not estimate.scale:
            return None
        influence = Influence(self._fit_of(estimate))
        if not influence.precise:
            report.warn(
                InferenceWarning,
                f"{IMPRECISE} Use cov_type='bootstrap', or keep more rows.",
            )
        design = self._design
        return design.unsort(influence.values[:, :-1] @ design.transform.T)

    def _refit(self, estimate: Estimate) -> Refit | None:
        if not estimate.scale:
            return None
        procedure = Procedure(**estimate.extras["procedure"])
        endog, exog = self._sample["endog"], self._sample["exog"]
        return functools.partial(procedure.resample, endog, exog, estimate.params)


def _check_heaping(outcomes: Floats, report: Report) -> None:
    """Warn if one value makes up most of the kept outcomes; it is then their median."""
    middle = np.partition(outcomes, len(outcomes) // 2)[len(outcomes) // 2]
    if (share := np.mean(outcomes == middle)) > 0.5:
        report.warn(
            SpecificationWarning,
            f"The outcome is {middle:g} in {share:.0%} of the kept rows, so the fit "
            "mostly describes that heap. Removing outliers, and these standard errors, "
            "need a continuous outcome; use a model for censored or discrete data.",
        )


def _report_normality(fit: Fit, extras: dict[str, Any], report: Report) -> None:
    nobs, width = fit.design.x.shape
    procedure = fit.procedure
    test = diagnostics.normality_test(
        procedure, nobs, extras["moments"], None, Report()
    )
    report.fact("Skew (kept)", f"{test.skew:.3f}")
    report.fact("Kurtosis (kept)", f"{test.kurtosis:.3f}")
    report.fact("Kurtosis if normal", f"{test.constants.lambda3:.3f}")
    report.fact("Normality test", f"{test.statistic:.3f}")
    if not (extras["intercept"] and diagnostics.limit_applies(procedure, nobs, width)):
        report.fact("Prob(Normality)", "see note")
        reason = "With so few rows" if extras["intercept"] else "Without an intercept"
        report.note(f"{reason} the p-value must be simulated: call test_normality().")
        return
    report.fact("Prob(Normality)", f"{test.pvalue:.4f}")
    if test.pvalue < 0.01:
        report.note(
            "Normality is rejected. The scale and 'nonrobust' standard errors assume "
            "it; 'sandwich', 'cluster' and 'bootstrap' ones do not."
        )
