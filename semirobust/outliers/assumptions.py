"""Signs that the errors are not what the normal-theory covariance assumes.

Each check wants a departure that chance would seldom give, and that is large enough
to matter. The part "alarms" of studies/outliers_checks.py counts their false alarms.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from semirobust.base.numerics import Floats, Ints, sum_by
from semirobust.outliers.expansions import cutoff_of
from semirobust.outliers.extended import reciprocal
from semirobust.outliers.influence import Influence, kept_root
from semirobust.outliers.procedure import Fit

# If the true error is this many times the reported one, 95% intervals cover 90%.
_MATERIAL = 1.2
_HETEROSKEDASTIC_LEVEL = 0.02
_CORRELATED_LEVEL = 0.005
# Residuals are pulled in to the cut-off of a 1% gauge, so that outliers pass for
# neither fault.
_LARGEST = cutoff_of(0.99)


class Understated(NamedTuple):
    """The coefficient whose error is most understated, and by what factor."""

    column: int
    ratio: float
    allowed: float


class Scores:
    """Each row's term in the error of each parameter: ``loadings`` times ``resid``."""

    def __init__(self, fit: Fit) -> None:
        problem, last = fit.problem, fit.last
        equations = problem.linearize(last)
        root = kept_root(equations, last)
        to_params = root @ (problem.transform @ root).T
        to_params /= np.abs(to_params).max(axis=0)
        self._fit = fit
        judged = problem.standardize(last)
        self.resid = np.clip(judged, -_LARGEST, _LARGEST)
        # A gross outlier was never near the cut-off, and says nothing of the errors.
        counted = (last.kept | (np.abs(judged) < 2 * _LARGEST)) & (
            reciprocal(equations.spread) > 0
        )
        self.resid *= counted
        self.loadings = (to_params.T @ equations.z.T * counted).T
        self.variance = self.resid @ self.resid / np.count_nonzero(counted)
        self._spread = equations.spread

    def heteroskedastic(self, errors: Floats) -> Understated:
        """How much larger the sandwich is than these normal-theory errors."""
        fit, squares = self._fit, self.loadings**2
        expected = np.ones(len(squares)) @ squares
        # A weighted mean of squared normal errors is about χ² with so many degrees.
        freedom = expected**2 / np.einsum("ij,ij->j", squares, squares)
        tail = _HETEROSKEDASTIC_LEVEL / len(errors)
        by_chance = special.chdtri(freedom, tail) / freedom
        rough = self.resid**2 @ squares / (self.variance * expected)
        # The sandwich costs as much as the fit, so the rough ratio must show cause.
        if not (rough > _MATERIAL).any():
            return _worst(np.sqrt(rough), np.maximum(np.sqrt(by_chance), _MATERIAL))
        influence = Influence(fit)
        if not influence.precise:
            return _worst(np.sqrt(rough), np.maximum(np.sqrt(by_chance), _MATERIAL))
        ratio = np.linalg.norm(influence.of_params(), axis=0) / errors
        ratio *= np.sqrt(fit.problem.nobs / fit.problem.free_rows)
        # With its estimated density, the sandwich's error varies about as much as a
        # plain variance does.
        return _worst(ratio, np.maximum(by_chance, _MATERIAL))

    def serial_correlation(self) -> tuple[float, float, bool]:
        """That of consecutive residuals, what chance allows, and whether it matters."""
        problem = self._fit.problem
        resid = problem.unsort(self.resid)
        correlation = float(resid[1:] @ resid[:-1] / (resid @ resid))
        by_chance = -special.ndtri(_CORRELATED_LEVEL) / np.sqrt(len(resid))
        if correlation < by_chance:
            return correlation, by_chance, False
        scores = problem.unsort(self.loadings) * resid[:, None]
        lagged = np.einsum("ij,ij->j", scores[1:], scores[:-1])
        total = np.einsum("ij,ij->j", scores, scores)
        # An autoregression multiplies the variance of a sum by (1 + ρ) / (1 - ρ).
        matters = total + lagged > _MATERIAL**2 * (total - lagged)
        return correlation, by_chance, bool(matters.any())

    def clustered(self, codes: Ints) -> Understated:
        """How much summing the terms within an absorbed factor adds to an error."""
        count = int(codes.max()) + 1
        terms = self.loadings * (self.resid * self._spread)[:, None]
        found = np.square(sum_by(codes, terms, count)).sum(axis=0)
        expected = sum_by(codes, self.loadings**2, count)
        freedom = expected.sum(axis=0) ** 2 / np.square(expected).sum(axis=0)
        by_chance = special.chdtri(freedom, _CORRELATED_LEVEL / len(found)) / freedom
        ratio = np.sqrt(found / (self.variance * expected.sum(axis=0)))
        return _worst(ratio, np.maximum(np.sqrt(by_chance), _MATERIAL))


def _worst(ratio: Floats, allowed: Floats) -> Understated:
    beyond = ratio > allowed
    column = int(np.argmax(np.nan_to_num(ratio) * (beyond | ~beyond.any())))
    return Understated(column, float(ratio[column]), float(allowed[column]))
