"""What ``marginal_effect``, ``effect_bounds`` and ``get_margeff`` return."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from semirobust.base.inference import MarginalEffects, Reported
from semirobust.base.numerics import Floats
from semirobust.base.options import check_number
from semirobust.base.report import Report, closing_notes
from semirobust.base.summary import Summary, TextTable, facts_table, number
from semirobust.selection.effects.bounds import Interval


class MarginalEffect(MarginalEffects):
    """The change in a probability, or in a mean, between two points.

    Attributes
    ----------
    effect, se, pvalue : float
        The change, its standard error, and the p-value of no change.
    probabilities : tuple of float
        The probability, or the mean, at the baseline and at the other point.
    threshold : float or None
        The selection probability above which rows were used: the lower of
        ``thresholds``, which has one for each point. None except for the outcome
        of BinarySelection.
    n_effective : float
        The effective number of rows, at the point that has fewer. In HeckProbit and
        for a continuous outcome, the number of selected rows.
    """

    probabilities: tuple[float, ...]
    thresholds: tuple[float, ...] | None
    threshold: float | None
    n_effective: float

    @property
    def effect(self) -> float:
        return float(self.margeff[0])

    @property
    def se(self) -> float:
        return float(self.margeff_se[0])

    @property
    def pvalue(self) -> float:
        return float(self.pvalues[0])

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """The lower and upper confidence limit.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        """
        return super().conf_int(alpha)[0]


class Bounded(NamedTuple):
    """Bounds on an effect, and the size of a change from 0 to 1 in its units."""

    interval: Interval
    reach: float
    df: float | None

    def limits(self, alpha: float) -> Floats:
        """The confidence interval for the effect."""
        check_number("alpha", alpha, 0, 1)
        return self.interval.limits(alpha, self.df).clip(-self.reach, self.reach)


def _bounds_table(
    rows: Mapping[str, Bounded], alpha: float, title: str = ""
) -> TextTable:
    body = [
        [name, *map(number, [*found.interval.ends, *found.limits(alpha)])]
        for name, found in rows.items()
    ]
    level = f"{100 * (1 - alpha):g}%"
    headers = ["", "lower bound", "upper bound", f"{level} from", "to"]
    return TextTable(body, "lrrrr", headers, title)


class EffectBounds(Reported):
    """Bounds on the change in the outcome's probability between two points.

    Attributes
    ----------
    lower, upper : float
        The estimated bounds.
    monotone : bool
        Whether they assume that the outcome is monotone in its index.
    """

    def __init__(
        self, name: str, found: Bounded, monotone: bool, report: Report
    ) -> None:
        self.lower, self.upper = map(float, found.interval.ends)
        self.monotone = monotone
        self._name, self._found, self._report = name, found, report

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Limits that cover the effect, wherever it lies between the true bounds.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        """
        return self._found.limits(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The bounds and their confidence interval as a DataFrame of one row.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        """
        labels = ["Lower bound", "Upper bound", "Conf. Int. Low", "Conf. Int. Hi."]
        row = [self.lower, self.upper, *self.conf_int(alpha)]
        return pd.DataFrame([row], [self._name], labels)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The bounds and their confidence interval as a table.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        """
        head = facts_table("Bounds on a Marginal Effect", self._report.facts)
        table = _bounds_table({self._name: self._found}, alpha)
        return Summary([head, table], closing_notes(self._report))


class BoundedEffects(MarginalEffects):
    """Marginal effects of which some are NaN, and have bounds in their place.

    Attributes
    ----------
    bounds, monotone_bounds : ndarray
        The lower and upper bound of each effect that is NaN, without and with the
        assumption that the outcome is monotone in its index. The other rows are NaN.
    """

    def __init__(
        self,
        names: Sequence[str],
        effects: Floats,
        covariance: Floats,
        *,
        general: Mapping[str, Bounded],
        monotone: Mapping[str, Bounded],
        title: str,
        report: Report,
        df: float | None,
    ) -> None:
        super().__init__(names, effects, covariance, title=title, report=report, df=df)
        self._general, self._monotone = general, monotone
        self.bounds, self.monotone_bounds = (
            np.array([f[n].interval.ends if n in f else [np.nan] * 2 for n in names])
            for f in (general, monotone)
        )

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """The confidence limits; for a bounded effect, those that assume least.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        """
        limits = super().conf_int(alpha)
        for name, found in self._general.items():
            limits[self.names.index(name)] = found.limits(alpha)
        return limits

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects as a DataFrame, with more columns for the bounds.

        The last two are the confidence limits if the outcome is monotone.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        """
        frame = super().summary_frame(alpha)
        frame.iloc[:, -2:] = self.conf_int(alpha)
        frame[["Lower bound", "Upper bound"]] = self.bounds
        frame[["Monotone lower", "Monotone upper"]] = self.monotone_bounds
        frame[["Monotone Conf. Int. Low", "Monotone Conf. Int. Hi."]] = [
            self._monotone[n].limits(alpha) if n in self._monotone else [np.nan] * 2
            for n in self.names
        ]
        return frame

    def summary(self, alpha: float = 0.05) -> Summary:
        """A table of the effects that are identified, and two of bounds on the rest.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        """
        rows = [j for j, name in enumerate(self.names) if name not in self._general]
        identified = MarginalEffects(
            [self.names[j] for j in rows],
            self.margeff[rows],
            self.margeff_cov[np.ix_(rows, rows)],
            title=self._title,
            report=self._report,
            df=self._df,
        )
        tables = identified.summary(alpha).tables[: 2 if rows else 1]
        tables += [
            _bounds_table(self._general, alpha, "Bounds"),
            _bounds_table(self._monotone, alpha, "Bounds if the outcome is monotone"),
        ]
        return Summary(tables, closing_notes(self._report))
