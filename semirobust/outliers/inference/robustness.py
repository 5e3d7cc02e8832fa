"""The test that removing outliers moves the coefficients only by chance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from semirobust.base.covariance import Covariance
from semirobust.base.hypotheses import Wald, wald
from semirobust.base.inference import HypothesisTest, critical_value
from semirobust.base.numerics import Bools, Floats, Ints, reciprocal, row_blocks, sum_by
from semirobust.base.report import Report
from semirobust.base.summary import Summary, estimates_table
from semirobust.outliers.fitting.procedure import Fit
from semirobust.outliers.inference.influence import Influence, kept_root
from semirobust.outliers.inference.tests import FEWEST_EXPECTED
from semirobust.shared.instruments import CovarianceRule

# The difference is a sum over the removed rows. It is near enough to normal if so
# many are expected for each coefficient tested, and for one more.
_ROWS_PER_COEFFICIENT = 10
# If its covariance is estimated too, it takes so many effective groups for each
# coefficient to keep a 5% test under about 6%.
_GROUPS_PER_COEFFICIENT = 50
# With fewer groups that lost a row, their signs agree in over 5% of samples.
_FEWEST_SIGNS = 6
_SIGNS_AT_ONCE = 2**22


@dataclass(frozen=True, repr=False, kw_only=True, eq=False)
class RobustnessTest(HypothesisTest):
    """The test that removing outliers moves the coefficients only by chance.

    Attributes
    ----------
    statistic, pvalue : float
        The Wald statistic of the differences, and its p-value. With flipped signs the
        statistic is that of normal errors, and only its distribution is robust.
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


def difference(fit: Fit, tested: Ints) -> Difference:
    """With the covariance that normal errors give it.

    Least squares is then efficient, so the difference has the variance of the robust
    estimate less that of least squares: (v - 1) σ² (X'X)⁻¹.
    """
    problem, whole = fit.problem, fit.untrimmed()
    change = (problem.transform @ (fit.last.coef - whole.last.coef))[tested]
    excess = fit.procedure.variance_factors()[1] ** fit.last.exposure - 1
    root = kept_root(problem.linearize(whole.last), whole.last)
    root = (problem.transform @ root)[tested]
    if fit.last.kept.all():  # what differences there are, are rounding errors
        change = np.zeros_like(change)
    covariance = excess * fit.last.scale**2 * root @ root.T
    return Difference(whole.params[tested], change, covariance)


def normal_limit_applies(fit: Fit, effective_rows: Floats) -> bool:
    """Whether a test of coefficients that so many rows carry is near its χ² limit."""
    procedure, nobs = fit.procedure, fit.problem.nobs
    share = 2 * special.ndtr(-procedure.cutoff)
    if procedure.steps == 0:
        share = 1 - procedure.retained
    # An inefficient stage approaches its limit slowly too.
    slow = max(procedure.variance_factors()) - 1
    return bool(
        nobs > 100 * slow * (fit.problem.width + 2)
        and share * nobs >= _ROWS_PER_COEFFICIENT * (len(effective_rows) + 1)
        and share * effective_rows.min() >= FEWEST_EXPECTED
    )


def _independent_groups(covariance: Covariance, nobs: int) -> list[Ints]:
    """Each row's cluster, in one way or two; or its block of periods; or its number."""
    if covariance.kind != "HAC":
        return covariance.ways or [np.arange(nobs)]
    periods = np.arange(nobs) if covariance.periods is None else covariance.periods
    return [periods // (covariance.options["maxlags"] + 1)]


class DifferenceTerms:
    """The difference as a sum over independent groups, whatever the errors are."""

    def __init__(self, fit: Fit, tested: Ints, covariance: Covariance) -> None:
        problem, whole = fit.problem, fit.untrimmed()
        self._whole, self._tested = whole, tested
        self._robust = Influence(fit).of_params()[:, tested]
        # Least squares' terms at the robust residuals add up to its gap from that fit.
        equations = problem.linearize(whole.last)
        root = kept_root(equations, whole.last)
        scores = equations.weights * problem.linearize(fit.last).resid
        pulls = equations.z @ (root @ (problem.transform @ root)[tested].T)
        self.rows = self._robust - problem.unsort(pulls * scores[:, None])
        self._ways = _independent_groups(covariance, problem.nobs)
        self._sums = [sum_by(c, self.rows, int(c.max()) + 1) for c in self._ways]

    def wald_covariance(self, rule: CovarianceRule) -> Floats:
        """That of the difference, from the influence values of both estimates."""
        return rule(self._robust - Influence(self._whole).of_params()[:, self._tested])

    @property
    def limit_applies(self) -> bool:
        """Whether the terms are spread over enough groups for Wald's χ²."""
        needed = _GROUPS_PER_COEFFICIENT * len(self._tested)
        sizes = (np.abs(sums) for sums in self._sums)
        squares = ((own * reciprocal(own.max(axis=0))) ** 2 for own in sizes)
        return all(
            (own.sum(axis=0) ** 2 > needed * (own**2).sum(axis=0)).all()
            for own in squares
        )

    def check_power(self, removed: Bools, report: Report) -> None:
        """Say so if too few groups lost a row for their signs to show anything."""
        count = min(len(np.unique(codes[removed])) for codes in self._ways)
        report.check("weak_test", count, below=_FEWEST_SIGNS, variant="signs")

    def with_flipped_signs(
        self, normal: Difference, reps: int, rng: np.random.Generator
    ) -> Floats:
        """The joint p-value and each coefficient's, from random signs for the groups.

        The joint test keeps the ``normal`` covariance as its measure: with few removed
        rows for each coefficient, an estimated one is mostly noise. Of two ways of
        clustering, the larger p-value counts.
        """
        metric = wald(normal.change, normal.covariance).precision
        assert metric is not None

        def statistics(changes: Floats) -> Floats:
            joint = np.sum(changes @ metric * changes, axis=1)
            return np.column_stack([joint, changes**2])

        observed = statistics(normal.change[None])[0]
        pvalues = [
            simulated_pvalues(observed, statistics(_flipped(sums, reps, rng)))
            for sums in self._sums
        ]
        return np.max(pvalues, axis=0)


def _flipped(sums: Floats, reps: int, rng: np.random.Generator) -> Floats:
    """``reps`` totals of the rows of ``sums``, each with random signs."""
    totals = np.zeros((reps, sums.shape[1]))
    for rows in row_blocks(len(sums), max(_SIGNS_AT_ONCE // reps, 1)):
        plus = rng.integers(2, size=(reps, len(sums[rows])), dtype=bool)
        totals += 2 * (plus @ sums[rows]) - sums[rows].sum(axis=0)
    return totals


def simulated_pvalues(observed: Floats, draws: Floats) -> Floats:
    """The share of draws (rows) that reach each statistic, with the sample as one."""
    reached = draws >= observed * (1 - 1e-9)  # ties count, whatever the rounding
    return np.asarray((1 + reached.sum(axis=0)) / (1 + len(draws)))


def limiting_pvalues(found: Difference, joint: Wald) -> Floats:
    """The joint p-value and each coefficient's, from the χ² or F limit."""
    singles = (Wald(own, 1, 1, joint.df_denom) for own in found.statistics()[1:])
    return np.array([test.pvalue for test in (joint, *singles)])


def robustness_test(
    found: Difference,
    joint: Wald,
    pvalues: Floats,
    distribution: str,
    names: list[str],
    null: str,
    report: Report,
) -> RobustnessTest:
    """What the user gets. The ``pvalues`` begin with the joint one."""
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
