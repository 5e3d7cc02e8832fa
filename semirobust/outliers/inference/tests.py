"""Tests after outlier removal: of normality and of the share removed."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from semirobust.base.inference import HypothesisTest
from semirobust.base.numerics import Floats
from semirobust.base.report import Report
from semirobust.outliers.fitting.expansions import NormalityConstants, cutoff_of, tau
from semirobust.outliers.fitting.procedure import Fit, Procedure
from semirobust.outliers.inference.covariance import normal_theory
from semirobust.outliers.inference.influence import Influence
from semirobust.shared.instruments import CovarianceRule

_NULL = "the errors of all rows are normal, and independent of the regressors."
FEWEST_EXPECTED = 5  # the usual rule for a count to be near normal


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class NormalityTest(HypothesisTest):
    """The moment test of normality on the rows kept.

    Attributes
    ----------
    statistic, pvalue : float
        The sum of the squares of the two parts, and its p-value.
    skew, kurtosis : float
        The third and fourth moments of the kept standardised residuals. Under
        normality they tend to 0 and ``constants.lambda3``, which is below 3.
    skew_statistic, kurtosis_statistic : float
        The two parts, each standard normal in large samples.
    skew_pvalue, kurtosis_pvalue : float
        Their two-sided p-values.
    constants : NormalityConstants
        The normalisation for the procedure used.
    """

    skew: float
    kurtosis: float
    skew_statistic: float
    kurtosis_statistic: float
    skew_pvalue: float
    kurtosis_pvalue: float
    constants: NormalityConstants


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class OutlierShareTest(HypothesisTest):
    """The test of the share of rows flagged.

    Attributes
    ----------
    statistic, pvalue : float
        The standardised excess of ``share`` over ``gauge``, and its two-sided p-value.
    share, gauge : float
        The share of rows flagged, and its limit under normal errors.
    """

    share: float
    gauge: float


def kept_moments(fit: Fit) -> Floats:
    """The third and fourth moments of equation (4.2)."""
    resid = fit.standardized()[fit.last.kept]
    squares = resid**2
    return np.array([squares @ resid, squares @ squares]) / len(resid)


def limit_applies(procedure: Procedure, nobs: int, width: int) -> bool:
    """Whether the asymptotic 5% test of normality rejects no more than about 10%.

    Fitting the rows it chose biases a procedure's kurtosis statistic by the order of
    width/√n. The bound comes from the part "small" of studies/outliers.py.
    """
    return width**2 * (max(procedure.variance_factors()) - 1) < 0.8 * nobs


def _two_sided(observed: Floats | float, simulated: Floats | None) -> Floats:
    if simulated is None:
        return 2 * special.ndtr(-np.abs(observed))
    above, below = (simulated >= observed).sum(0), (simulated <= observed).sum(0)
    return np.minimum(2 * (1 + np.minimum(above, below)) / (1 + len(simulated)), 1.0)


def normality_test(
    procedure: Procedure,
    nobs: int,
    moments: Floats,
    simulated: Floats | None,
    report: Report,
    absorbed: bool = False,
) -> NormalityTest:
    """Equation (4.3), against its limit or the ``simulated`` moments.

    ``absorbed`` effects change the constants, which then come from the simulation.
    """
    constants = procedure.expansion().constants()
    centre = np.array([0.0, constants.lambda3])
    spread = np.sqrt(np.array([constants.lambda6, constants.lambda24]) / nobs)
    if absorbed and simulated is not None:
        pooled = np.vstack([moments, simulated])
        centre[1], spread = pooled[:, 1].mean(), pooled.std(axis=0)
    parts = (moments - centre) / spread
    statistic = float(parts @ parts)
    if simulated is None:
        pvalue, distribution = math.exp(-statistic / 2), "chi2(2)"
    else:
        draws = (((simulated - centre) / spread) ** 2).sum(axis=1)
        pvalue = float(1 + (draws >= statistic).sum()) / (1 + len(draws))
        distribution = f"{len(draws)} simulations"
    pvalues = _two_sided(parts if simulated is None else moments, simulated)
    report.fact("No. Observations", nobs)
    for j, name in enumerate(("Skew", "Kurtosis")):
        report.fact(f"{name} (if normal)", f"{moments[j]:.4f} ({centre[j]:.4f})")
        report.fact(f"{name} z (p-value)", f"{parts[j]:.3f} ({pvalues[j]:.4f})")
    return NormalityTest(
        title="Normality Test after Outlier Removal",
        null=_NULL,
        statistic=statistic,
        pvalue=pvalue,
        distribution=distribution,
        _report=report,
        skew=float(moments[0]),
        kurtosis=float(moments[1]),
        skew_statistic=float(parts[0]),
        kurtosis_statistic=float(parts[1]),
        skew_pvalue=float(pvalues[0]),
        kurtosis_pvalue=float(pvalues[1]),
        constants=constants,
    )


def flagged_share(fit: Fit, gauge: float | None) -> float:
    """The share the last step flagged, or that of residuals past a gauge's cut-off.

    Singletons have no residual, and are left out of it.
    """
    if gauge is None:
        flagged = np.abs(fit.judged) > fit.procedure.cutoff
    else:
        flagged = np.abs(fit.standardized()) > cutoff_of(1 - gauge)
    return int(flagged.sum()) / fit.problem.counted_rows


def share_limit_applies(fit: Fit, gauge: float | None) -> bool:
    """Whether enough rows are expected beyond the cut-off for a normal limit."""
    nobs, width = fit.problem.nobs, fit.problem.width
    if not fit.problem.follows_paper:
        return False
    expected = nobs * (gauge or 1 - tau(0, fit.procedure.cutoff))
    # The scale's bias moves the count more than it moves the kurtosis.
    return expected >= FEWEST_EXPECTED and limit_applies(fit.procedure, nobs, 8 * width)


def outlier_share_test(
    fit: Fit, gauge: float | None, simulated: Floats | None, report: Report
) -> OutlierShareTest:
    """The share flagged against its limit, or against the ``simulated`` shares."""
    share, nobs = flagged_share(fit, gauge), fit.problem.counted_rows
    if simulated is None and not share_limit_applies(fit, gauge):
        report.flag("small_sample_test")
    if gauge is None:
        gauge = float(2 * special.ndtr(-fit.procedure.cutoff))
        variance = fit.procedure.expansion().removed_share_variance()
    else:
        variance = fit.procedure.expansion(cutoff_of(1 - gauge)).probed_share_variance()
    statistic = (share - gauge) / math.sqrt(max(variance, gauge / 1e6) / nobs)
    report.fact("Rows flagged", f"{round(share * nobs)} ({share:.2%})")
    report.fact("Expected if normal", f"{gauge * nobs:.1f} ({gauge:.2%})")
    return OutlierShareTest(
        title="Test of the Share of Outliers",
        null=_NULL,
        statistic=statistic,
        pvalue=float(_two_sided(statistic if simulated is None else share, simulated)),
        distribution="normal" if simulated is None else f"{len(simulated)} simulations",
        _report=report,
        share=share,
        gauge=gauge,
    )


def standard_errors(fit: Fit, rule: CovarianceRule | None) -> Floats:
    """The asymptotic errors under ``rule``, or without one under normality."""
    if not fit.last.scale:
        return np.full(fit.problem.width, np.nan)
    if rule is None:
        return np.asarray(
            np.linalg.norm(fit.problem.transform @ normal_theory(fit).root, axis=1)
        )
    variances = np.diag(rule(Influence(fit).of_params()))
    return np.sqrt(np.where(variances > 0, variances, np.nan))


def gauge_path(
    fit: Fit, cutoffs: Floats, rule: CovarianceRule | None
) -> tuple[Floats, Floats]:
    """The parameters and their errors at each cut-off, from the fit's own start."""
    changes = {"steps": 1, "small_sample": True} if fit.procedure.steps == 0 else {}
    fits = (fit.rerun(cutoff=float(cutoff), **changes) for cutoff in cutoffs)
    params, errors = zip(
        *((f.params, standard_errors(f, rule)) for f in fits), strict=True
    )
    return np.array(params), np.array(errors)
