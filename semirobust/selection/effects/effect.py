"""What ``marginal_effect`` returns."""

from semirobust.base.inference import MarginalEffects
from semirobust.base.numerics import Floats


class MarginalEffect(MarginalEffects):
    """The change in the outcome's probability between two points.

    Attributes
    ----------
    effect, se, pvalue : float
        The change, its standard error, and the p-value of no change.
    probabilities : tuple of float
        The probability at the baseline and at the evaluation point.
    threshold : float or None
        The selection probability above which rows were used: the lower of
        ``thresholds``, which has one for each point. None except in BinarySelection.
    n_effective : float
        The effective number of rows, at the point that has fewer. In HeckProbit, the
        number of selected rows.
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
        """The lower and upper confidence limit."""
        return super().conf_int(alpha)[0]
