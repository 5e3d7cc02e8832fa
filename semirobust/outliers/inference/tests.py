"""Tests after outlier removal: of normality, the share removed, and robustness."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from semirobust.base.hypotheses import Wald, wald
from semirobust.base.inference import HypothesisTest, critical_value
from semirobust.base.numerics import Floats, Ints
from semirobust.base.report import Report
from semirobust.base.summary import Summary, estimates_table
from semirobust.outliers.fitting.expansions import NormalityConstants, cutoff_of, tau
from semirobust.outliers.fitting.procedure import Fit, Procedure
from semirobust.outliers.inference.covariance import normal_theory
from semirobust.outliers.inference.influence import Influence, kept_root
from semirobust.shared.instruments import CovarianceRule

_NULL = "the errors of all rows are normal, and independent of the regressors."
_FEWEST_EXPECTED = 5  # the usual rule for a count to be near normal
# The difference is a sum over the removed rows. It is near enough to normal if so
# many are expected for each coefficient tested, and for one more.
_ROWS_PER_COEFFICIENT = 10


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
    if fit.problem.free_rows < nobs:  # the limit is not known with absorbed effects
        return False
    expected = nobs * (gauge or 1 - tau(0, fit.procedure.cutoff))
    # The scale's bias moves the count more than it moves the kurtosis.
    return expected >= _FEWEST_EXPECTED and limit_applies(
        fit.procedure, nobs, 8 * width
    )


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


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class RobustnessTest(HypothesisTest):
    """The test that removing outliers moves the coefficients only by chance.

    Attributes
    ----------
    statistic, pvalue : float
        The Wald statistic of the differences, and its p-value.
    table : DataFrame
        For each coefficient tested: the estimate on "all rows", the "robust" one,
        their "difference", and its "se" and "pvalue".
    """

    table: pd.DataFrame
    _df: float | None = None

    def summary(self) -> Summary:
        """The joint test, and that of each coefficient."""
        head, table = super().summary(), self.table
        change, se = table["difference"].to_numpy(), table["se"].to_numpy()
        reach = critical_value(0.05, self._df) * se
        columns = [change, se, _ratio(change, se), table["pvalue"].to_numpy()]
        head.tables.append(
            estimates_table(
                list(table.index),
                [*columns, change - reach, change + reach],
                label="change",
                use_t=self._df is not None,
                alpha=0.05,
            )
        )
        return head


def _ratio(change: Floats, se: Floats) -> Floats:
    return np.asarray(change / np.where(se > 0, se, np.inf))


class Difference(NamedTuple):
    """The estimate less that on all rows, for the coefficients tested."""

    whole: Floats
    change: Floats
    covariance: Floats

    @property
    def se(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    def statistics(self) -> Floats:
        """The joint statistic, and then each coefficient's."""
        return np.append(
            wald(self.change, self.covariance).chi2, _ratio(self.change, self.se) ** 2
        )


def difference(fit: Fit, tested: Ints, rule: CovarianceRule | None) -> Difference:
    """The covariance is that of ``rule``, or without one that of normal errors.

    Least squares is then efficient, so the difference has the variance of the robust
    estimate less that of least squares: (v - 1) σ² (X'X)⁻¹.
    """
    problem, whole = fit.problem, fit.untrimmed()
    change = (problem.transform @ (fit.last.coef - whole.last.coef))[tested]
    if rule is None:
        excess = fit.procedure.variance_factors()[1] ** fit.last.exposure - 1
        root = kept_root(problem.linearize(whole.last), whole.last)
        root = (problem.transform @ root)[tested]
        covariance = excess * fit.last.scale**2 * root @ root.T
    else:
        rows = Influence(fit).of_params() - Influence(whole).of_params()
        covariance = rule(rows[:, tested])
    if fit.last.kept.all():  # what differences there are, are rounding errors
        change = np.zeros_like(change)
    return Difference(whole.params[tested], change, covariance)


def robustness_limit_applies(fit: Fit, count: int) -> bool:
    """Whether a test of ``count`` coefficients is near enough to its χ² limit."""
    procedure, nobs = fit.procedure, fit.problem.nobs
    share = 2 * special.ndtr(-procedure.cutoff)
    if procedure.steps == 0:
        share = 1 - procedure.retained
    # An inefficient stage approaches its limit slowly too.
    slow = max(procedure.variance_factors()) - 1
    settled = nobs > 100 * slow * (fit.problem.width + 2)
    return bool(share * nobs >= _ROWS_PER_COEFFICIENT * (count + 1) and settled)


def robustness_test(
    found: Difference,
    joint: Wald,
    names: list[str],
    simulated: Floats | None,
    null: str,
    report: Report,
) -> RobustnessTest:
    """The differences against their limit, or the ``simulated`` statistics."""
    statistics = found.statistics()
    if simulated is None:
        singles = [Wald(own, 1, 1, joint.df_denom).pvalue for own in statistics[1:]]
        pvalues, distribution = np.array([joint.pvalue, *singles]), joint.distribution
    else:
        joint, distribution = (
            joint._replace(df_denom=None),
            f"{len(simulated)} simulations",
        )
        pvalues = (1 + (simulated >= statistics).sum(axis=0)) / (1 + len(simulated))
    joint.check_rank(report)
    table = {
        "all rows": found.whole,
        "robust": found.whole + found.change,
        "difference": found.change,
        "se": found.se,
        "pvalue": pvalues[1:],
    }
    return RobustnessTest(
        title="Test of Robustness to Outliers",
        null=null,
        statistic=joint.statistic,
        pvalue=float(pvalues[0]),
        distribution=distribution,
        _report=report,
        table=pd.DataFrame(table, names),
        _df=joint.df_denom,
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
