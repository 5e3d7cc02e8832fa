"""Signs that an MDep estimate or its standard errors should not be trusted."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from semirobust.base.exceptions import (
    IdentificationWarning,
    InferenceWarning,
    SpecificationWarning,
)
from semirobust.base.numerics import Floats, Ints, is_positive_definite
from semirobust.base.report import Report
from semirobust.iv.dependence import Dependence
from semirobust.iv.descent import Descent
from semirobust.iv.equation import Coordinates, Equation
from semirobust.iv.links import AnyLink
from semirobust.iv.sandwich import BANDWIDTH_SHARE, SortedFit
from semirobust.iv.strength import (
    TOLERATED_PULL,
    WEAK_SCORE,
    Strength,
    dependence_score,
    instrument_variance,
)

# A minimum this many standard errors away is outside any usual interval.
DISTANT_ERRORS = 3
# Under independence the score of the residuals passes this in under 0.5% of samples.
DEPENDENT_SCORE = 5.0
# A curve whose slope varies by less than this share cannot be told from a line.
_STRAIGHT = 0.05
# A column has no part in a change if it moves by under this share of the largest move.
_PART = 0.02


def main_column(exog: Floats, weights: Floats) -> int:
    """The column that counts most in the mix ``exog @ weights``."""
    return int((np.abs(weights) * exog.std(axis=0)).argmax())


def is_stuck(fit: SortedFit, n_params: int) -> bool:
    """Whether tied residuals make a kink as large as the noise in the gradient.

    Tied means within a hundredth of a standard error, and as large a quarter of one.
    """
    nobs = len(fit.residuals)
    vertex = 20 * n_params / nobs**2  # every minimum ties that few pairs
    return bool(fit.tied_share(0.01 / nobs**0.5) > 0.25 / nobs**0.5 + vertex)


def _objective_influence(dependence: Dependence, residuals: Floats) -> Floats:
    """Each row's effect on Q: its centred score in the direction of u itself."""
    scores = SortedFit(dependence, residuals, residuals[None]).scores()
    return scores[0] - scores[0] @ dependence.mass / dependence.total


def _rival_minimum(
    equation: Equation,
    dependence: Dependence,
    fit: SortedFit,
    minima: Sequence[Descent],
) -> Descent | None:
    """The lowest other minimum that is far away and no higher than noise allows.

    Far is more than ``DISTANT_ERRORS`` standard errors, in any direction. The noise
    is one standard error of the difference between the two values of Q.
    """
    best, *others = minima
    if not others:
        return None
    hessian = fit.hessian(BANDWIDTH_SHARE * fit.paper_bandwidth)
    if is_positive_definite(hessian):
        scores = fit.scores() * dependence.error_shares
        precision = hessian @ np.linalg.pinv(scores @ scores.T) @ hessian
        gaps = [other.point - best.point for other in others]
        others = [
            other
            for other, gap in zip(others, gaps, strict=True)
            if gap @ precision @ gap > DISTANT_ERRORS**2
        ]
    for other in others[:3]:
        own, theirs = (
            _objective_influence(dependence, equation.residuals(end.point))
            for end in (best, other)
        )
        noise = np.linalg.norm((theirs - own) * dependence.error_shares)
        if other.value - best.value < noise:
            return other
    return None


class FitChecks(NamedTuple):
    """Each check warns through ``report``; False means that there is no estimate."""

    report: Report
    names: Sequence[str]
    exog: Floats
    coordinates: Coordinates
    endogenous: Ints

    def _blamed(self, change: Floats) -> int:
        """The endogenous column that a change moves most, unless none takes part."""
        sizes = np.abs(change) * self.exog.std(axis=0)
        taking_part = self.endogenous[sizes[self.endogenous] > _PART * sizes.max()]
        columns = taking_part if len(taking_part) else np.arange(len(change))
        return int(columns[sizes[columns].argmax()])

    def bounded(
        self, strength: Strength, options: Mapping[str, Any], cure: str
    ) -> bool:
        """Weak instruments, which may leave the objective without a lower bound."""
        if strength.score >= WEAK_SCORE:
            return True
        column = main_column(self.exog, self.coordinates.axes @ strength.direction)
        mix = f"a mix of the regressors, mostly {self.names[column]!r},"
        can_diverge = options["centering"] == "u" and not options["index_link"]
        if strength.score < 0 and can_diverge:
            self.report.warn(
                IdentificationWarning,
                f"The instruments are not relevant: {mix} shows no dependence on them, "
                "so the objective has no lower bound and these are not estimates. "
                f"{cure}",
                explains_failure=True,
            )
            return False
        self.report.warn(
            IdentificationWarning,
            f"The instruments are weak or not relevant: {mix} depends on them no more "
            f"than chance allows. Do not rely on the estimates or their errors. {cure}",
        )
        return True

    def curved(self, link: AnyLink, params: Floats) -> bool:
        """An intercept in the index that has run off until the curve is a line."""
        slopes = link.inverse_slope(self.exog @ params)
        has_intercept = (np.ptp(self.exog, axis=0) == 0).any()
        if not has_intercept or np.ptp(slopes) > _STRAIGHT * np.abs(slopes).max():
            return True
        self.report.warn(
            IdentificationWarning,
            "The fitted curve is all but a straight line, so the intercept in the "
            "index cannot be told from the additive constant and these are not "
            "estimates. Drop index_link, or use outcome_link.",
            explains_failure=True,
        )
        return False

    def rivals(
        self,
        equation: Equation,
        dependence: Dependence,
        fit: SortedFit,
        minima: Sequence[Descent],
    ) -> None:
        """A distant minimum that another sample might have preferred."""
        if (rival := _rival_minimum(equation, dependence, fit, minima)) is None:
            return
        best, other = (self.coordinates.params(m.point) for m in (minima[0], rival))
        column = self._blamed(other - best)
        self.report.warn(
            IdentificationWarning,
            "A distant minimum is nearly as low: there the coefficient of "
            f"{self.names[column]!r} is {other[column]:.4g}, not {best[column]:.4g}. "
            "The standard errors ignore it; see plot_objective().",
        )

    def pull(
        self, equation: Equation, point: Floats, fit: SortedFit, unbiased: Dependence
    ) -> None:
        """The bias of double centring: a Newton step on the U-centred objective."""
        hessian = fit.hessian(fit.paper_bandwidth)
        if not is_positive_definite(hessian):
            return
        bread = self.coordinates.axes @ np.linalg.inv(hessian)
        errors = np.linalg.norm(bread @ fit.scores() * unbiased.error_shares, axis=1)
        pulls = np.abs(bread @ equation.objective(unbiased)(point)[1]) / errors
        if pulls.max() > TOLERATED_PULL:
            self.report.warn(
                InferenceWarning,
                f"centering='v' pulls {self.names[pulls.argmax()]!r} toward OLS by "
                f"about {pulls.max():.1f} standard errors, so tests reject too often. "
                "Use centering='u', or fewer controls.",
            )

    def independence(
        self, residuals: Floats, dependence: Dependence, endogenous: bool
    ) -> None:
        """Residuals that still depend on the instruments.

        That biases the estimate when a regressor is endogenous. Otherwise it is
        mostly heteroskedasticity, which the estimator and the sandwich allow.
        """
        dependence = dependence.unbiased()
        score = dependence_score(residuals, dependence, instrument_variance(dependence))
        self.report.fact("Residual dependence (z)", f"{score:.1f}")
        if endogenous and score > DEPENDENT_SCORE:
            self.report.warn(
                SpecificationWarning,
                f"The residuals still depend on the instruments (z = {score:.1f}). "
                "With an endogenous regressor MDep may then be biased, even if only "
                "their spread varies. Compare with MMD, which allows "
                "heteroskedasticity, or try an outcome_link that evens the spread.",
            )
