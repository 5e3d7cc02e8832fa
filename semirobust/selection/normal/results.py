"""The results of the normal selection models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from semirobust.base.hypotheses import Wald
from semirobust.base.inference import HypothesisTest
from semirobust.base.numerics import Floats
from semirobust.base.options import check_choice
from semirobust.base.prediction import Matrices
from semirobust.selection.effects.changes import SelectionResults
from semirobust.selection.effects.outcomes import (
    ContinuousOutcomeResults,
    Linearized,
)
from semirobust.selection.effects.results import BinaryResults
from semirobust.selection.equations import excluded_columns
from semirobust.selection.probit import probit_terms
from semirobust.shared.rivals import check_rivals


class NormalResults(SelectionResults):
    """What the results of HeckProbit and Heckman share."""

    @property
    def rho(self) -> float:
        """The errors' correlation; after two steps the implied one, maybe past ±1."""
        return float(self._estimate.extras.get("rho", self.params[-1]))

    def _review(self, influence: Floats | None) -> None:
        check_rivals(self, influence, "maximum")
        sample = self.model._sample
        if self._exclusion_was_saved:
            return
        if not (excluded := excluded_columns(sample)).any():
            self._covariance.report.flag("exclusion", variant="none")
            return
        place = len(sample.designs["exog"].names) + np.flatnonzero(excluded)
        cov = self._through_params(np.eye(len(self.params))[place])
        self._check_exclusion(excluded, self.params[place], cov)

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self.params) - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return float(np.log(self.nobs) * len(self.params) - 2 * self.llf)

    def conf_int(self, alpha: float = 0.05, *, method: str = "normal") -> Floats:
        """Confidence limits for the parameters.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        method : {"normal", "symmetric", "percentile"}
            "normal" uses the standard errors, and makes the interval for ``rho`` on
            the scale of atanh(rho), which keeps it within ±1. "symmetric" treats
            ``rho`` like the others. "percentile" uses the bootstrap draws.

        Returns
        -------
        DataFrame or ndarray
            The lower and upper limit of each parameter.

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.selection("TNorm", 4000, rng=0)
        >>> model = sr.HeckProbit.from_formula(
        ...     "y ~ x1 + x3", data, selection="s ~ x2 + x3"
        ... )
        >>> bool(model.fit().conf_int().loc["rho"].abs().max() < 1)
        True
        """
        check_choice("method", method, ("normal", "symmetric", "percentile"))
        plain = "normal" if method == "symmetric" else method
        limits = np.array(super().conf_int(alpha, method=plain))
        # Fits in the older saved formats lack this entry, and keep their summaries.
        if method == "normal" and self._estimate.extras.get("bounded_interval"):
            rho = self.params[-1]
            limits[-1] = np.tanh(np.arctanh(rho) + (limits[-1] - rho) / (1 - rho**2))
        return limits

    def _notes(self) -> list[str]:
        notes, extras = super()._notes(), self._estimate.extras
        dependent = self._covariance.n_independent or self.cov_type == "HAC"
        if (
            dependent
            and "bounded_interval" in extras
            and not self.model._sample.weighted
        ):
            notes.insert(
                0, "The LR test takes rows as independent; test_rho() does not."
            )
        return notes

    def test_rho(self, method: str | None = None) -> HypothesisTest:
        """Test that the errors are uncorrelated, so that selection can be ignored.

        Parameters
        ----------
        method : {"lr", "wald"}, optional
            The likelihood ratio against the two equations fitted apart, which assumes
            independent, unweighted rows; or a Wald test, with the fit's covariance, of
            atanh(rho) or of the two-step estimator's ``mills``. The default is "lr"
            for a "nonrobust" fit by maximum likelihood, and "wald" for the others.

        Returns
        -------
        HypothesisTest
            With ``statistic``, ``pvalue`` and ``summary()``.

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.selection("TNorm", 4000, rng=0)
        >>> model = sr.HeckProbit.from_formula(
        ...     "y ~ x1 + x3", data, selection="s ~ x2 + x3"
        ... )
        >>> model.fit().test_rho().distribution
        'chi2(1)'
        """
        likelihood = self._estimate.llf is not None
        if method is None:
            method = "lr" if likelihood and self.cov_type == "nonrobust" else "wald"
        check_choice("method", method, ("lr", "wald"))
        if method == "lr" and (self.model._sample.weighted or not likelihood):
            raise ValueError(
                "The likelihood-ratio test needs an unweighted fit by maximum "
                "likelihood. Use method='wald'."
            )
        last, null = (
            self.params[-1:],
            "the errors of the two equations are independent.",
        )
        with self._derived() as report:
            report.fact(self.model.exog_names[-1], float(last[0]))
            if method == "lr":
                gain = self.llf - self._estimate.extras["llf_independent"]
                ratio = Wald(max(2 * gain, 0), 1, 1, None)  # it has the same limit
                return ratio.as_test("Likelihood-Ratio Test of rho = 0", null, report)
            report.fact("Covariance Type", self.cov_type)
            value = np.arctanh(last) * (1 - last**2) if likelihood else last
            test = self._wald(value, self._covariance.matrix[-1:, -1:])
            return test.as_test("Wald Test of rho = 0", null, report)


class HeckProbitResults(NormalResults, BinaryResults):
    """The results of :class:`HeckProbit`."""


class HeckmanResults(NormalResults, ContinuousOutcomeResults):
    """The results of :class:`Heckman`."""

    @property
    def sigma(self) -> float:
        """The deviation of the outcome's error; after two steps, the implied one."""
        return float(self._estimate.extras.get("sigma", self.params[-2]))

    def _error_variance(self, **options: Any) -> float | None:
        whole = options.get("which", "outcome") in ("outcome", "index")
        return self.sigma**2 if whole else None

    def _linearize(self, designs: Mapping[str, Floats], which: str) -> Linearized:
        sample = self.model._sample
        matrices = Matrices.finished(sample, designs)
        values = self._predict(self.params, matrices, which=which)
        gradient = np.zeros((len(values), len(self.params)))
        k, end = np.cumsum([len(design.names) for design in sample.designs.values()])
        if "exog" in designs:
            gradient[:, :k] = designs["exog"]
        if "exog_select" in designs:
            gradient[:, k:end] = z = designs["exog_select"]
            index, own = z @ self.params[k:end], self.params[end:]
            if which == "selection":
                gradient *= stats.norm.pdf(index)[:, None]
            elif which == "conditional":
                _, mills, slope = probit_terms(index)
                gradient[:, k:end] *= (own.prod() * slope)[:, None]
                # The ratio's coefficient is ``mills``, or sigma times rho.
                gradient[:, end:] = np.outer(mills, own[::-1] if own[1:].size else 1)
        return Linearized(values, gradient)
