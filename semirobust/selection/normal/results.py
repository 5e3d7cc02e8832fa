"""The results of HeckProbit."""

import numpy as np
from scipy import special

from semirobust.base.inference import HypothesisTest
from semirobust.base.options import check_choice
from semirobust.base.report import Report
from semirobust.selection.effects.results import BinaryResults


class HeckProbitResults(BinaryResults):
    """The results of :class:`HeckProbit`."""

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self.params) - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return float(np.log(self.nobs) * len(self.params) - 2 * self.llf)

    def test_rho(self, method: str | None = None) -> HypothesisTest:
        """Test that the errors are uncorrelated, so that selection can be ignored.

        Parameters
        ----------
        method : {"lr", "wald"}, optional
            The likelihood ratio against two separate probits, which assumes
            independent rows; or a Wald test of atanh(rho) with the fit's covariance.
            The default is "lr" for a "nonrobust" fit and "wald" for the others.

        Returns
        -------
        HypothesisTest
            With ``statistic``, ``pvalue`` and ``summary()``.
        """
        if method is None:
            method = "lr" if self.cov_type == "nonrobust" else "wald"
        check_choice("method", method, ("lr", "wald"))
        report, rho = Report(), float(self.params[-1])
        report.fact("rho", rho)
        if method == "lr":
            statistic = max(
                2 * (self.llf - self._estimate.extras["llf_independent"]), 0
            )
        else:
            error = np.sqrt(self._covariance.matrix[-1, -1]) / (1 - rho**2)
            statistic = (np.arctanh(rho) / error) ** 2
            report.fact("Covariance Type", self.cov_type)
        return HypothesisTest(
            title=f"{'Likelihood-Ratio' if method == 'lr' else 'Wald'} Test of rho = 0",
            null="the errors of the two equations are independent.",
            statistic=float(statistic),
            pvalue=float(special.chdtrc(1, statistic)),
            distribution="chi2(1)",
            _report=report,
        )
