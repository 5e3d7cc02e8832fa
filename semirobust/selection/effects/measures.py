"""Residuals and measures of fit of a binary outcome, as a probit has them."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from semirobust.base.numerics import Floats
from semirobust.base.options import check_choice, check_number
from semirobust.selection.effects.changes import SelectionResults
from semirobust.selection.probit import probit_terms

# Fitted probabilities are kept this far from 0 and 1, so that residuals are finite.
_EDGE = 1e-12


class _Fitted(NamedTuple):
    """A label and its fitted probability; the weight is 0 where it is not seen."""

    label: Floats
    probability: Floats
    weight: Floats

    def total(self, values: Floats) -> float:
        seen = self.weight > 0
        return float(self.weight[seen] @ values[seen])

    def mean(self, values: Floats) -> float:
        return self.total(values) / self.weight.sum()

    @property
    def observed(self) -> Floats:
        """The probability of the label that occurred."""
        return self.label * self.probability + (1 - self.label) * (1 - self.probability)

    @property
    def llnull(self) -> float:
        share = self.mean(self.label)
        return -self.weight.sum() * float(special.entr([share, 1 - share]).sum())


class FitMeasures(SelectionResults):
    """What compares the fitted probabilities with the outcomes.

    Under selection the outcome is compared, in the selected rows, with its
    ``"conditional"`` probability. Residuals are NaN in the other rows.
    """

    _row_attributes: ClassVar[tuple[str, ...]] = (
        "fittedvalues",
        "resid_response",
        "resid_pearson",
        "resid_dev",
        "resid_generalized",
    )

    @property
    def _equations(self) -> tuple[str, ...]:
        return ("outcome", "selection") if self._selects else ("outcome",)

    def _fitted(self, equation: str = "outcome") -> _Fitted:
        sample, which = self.model._sample, equation
        if equation == "outcome" and self._selects:
            which = "conditional"
        label = sample["endog" if equation == "outcome" else "selection"]
        probability = np.asarray(self.predict(which=which)).clip(_EDGE, 1 - _EDGE)
        return _Fitted(label, probability, sample.row_weights * ~np.isnan(label))

    @property
    def resid_response(self) -> Floats:
        """The outcome minus its fitted probability."""
        label, probability, _ = self._fitted()
        return label - probability

    @property
    def resid_pearson(self) -> Floats:
        """``resid_response`` over its standard deviation."""
        label, probability, _ = self._fitted()
        return (label - probability) / np.sqrt(probability * (1 - probability))

    @property
    def resid_dev(self) -> Floats:
        """The signed root of each row's deviance."""
        fitted = self._fitted()
        return (2 * fitted.label - 1) * np.sqrt(-2 * np.log(fitted.observed))

    @property
    def resid_generalized(self) -> Floats:
        """The generalised residual of a probit with the same fitted probability."""
        fitted = self._fitted()
        mills = probit_terms(special.ndtri(fitted.observed))[1]
        return (2 * fitted.label - 1) * mills

    @property
    def llnull(self) -> float:
        """The log-likelihood, over all rows, with a constant alone in each equation."""
        return sum(self._fitted(equation).llnull for equation in self._equations)

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R², over all rows and both equations.

        It takes the log-likelihood of the fitted probabilities. In a semiparametric
        model that is not ``llf``, which leaves out the trimmed rows.
        """
        parts = [self._fitted(equation) for equation in self._equations]
        reached = sum(part.total(np.log(part.observed)) for part in parts)
        return 1 - reached / sum(part.llnull for part in parts)

    @property
    def brier_score(self) -> float:
        """The mean square of ``resid_response``; lower is better."""
        fitted = self._fitted()
        return fitted.mean((fitted.label - fitted.probability) ** 2)

    def pred_table(self, threshold: float = 0.5, *, which: str = "outcome") -> Any:
        """Count the outcomes against those predicted.

        Parameters
        ----------
        threshold : float
            A fitted probability above this predicts a success.
        which : {"outcome", "selection"}
            The outcome, among the selected rows; or selection, among all.

        Returns
        -------
        ndarray
            Entry [i, j] counts the rows with outcome i and prediction j, by their
            sampling weights if there are any.

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.selection("TNorm", 1000, rng=0)
        >>> results = sr.KleinSpady.from_formula("s ~ x2 + x3", data).fit()
        >>> int(results.pred_table().sum())
        1000
        """
        check_number("threshold", threshold, 0, 1, "[]")
        check_choice("which", which, self._equations)
        label, probability, weight = self._fitted(which)
        cell = 2 * (label == 1) + (probability > threshold)
        return np.bincount(cell, weight, minlength=4).reshape(2, 2)
