"""Whether, and how far, removing outliers moves the coefficients."""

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
from semirobust.outliers.covariance import normal_theory
from semirobust.outliers.influence import Influence, kept_root
from semirobust.outliers.procedure import Fit
from semirobust.shared.instruments import CovarianceRule

# The difference is a sum over the removed rows. It is near enough to normal if so
# many are expected for each coefficient tested, and for one more.
_ROWS_PER_COEFFICIENT = 10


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


def limit_applies(fit: Fit, count: int) -> bool:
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
