"""Signs that an MDep estimate or its standard errors should not be trusted."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from semirobust.base.numerics import Floats, is_positive_definite
from semirobust.base.report import Report
from semirobust.iv.dependence import Dependence
from semirobust.iv.descent import Descent
from semirobust.iv.links import AnyLink
from semirobust.iv.mdep.equation import Coordinates, Equation
from semirobust.iv.mdep.sandwich import BANDWIDTH_SHARE, SortedFit
from semirobust.iv.strength import (
    TOLERATED_PULL,
    WEAK_SCORE,
    Strength,
    dependence_score,
    instrument_variance,
    main_column,
)
from semirobust.shared.rivals import Optimum

# Minima within this many standard errors, in any direction, are dips of one valley.
_SAME_VALLEY = 3
# Under independence the score of the residuals passes this in under 0.5% of samples.
DEPENDENT_SCORE = 5.0
# A curve whose slope varies by less than this share cannot be told from a line.
_STRAIGHT = 0.05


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


def other_optima(
    equation: Equation,
    coordinates: Coordinates,
    dependence: Dependence,
    fit: SortedFit,
    minima: Sequence[Descent],
) -> list[Optimum]:
    """The three lowest minima in other valleys, with the estimate's lead over each."""
    best, *others = minima
    if not others:
        return []
    hessian = fit.hessian(BANDWIDTH_SHARE * fit.paper_bandwidth)
    if is_positive_definite(hessian):
        scores = fit.scores() * dependence.error_shares
        precision = hessian @ np.linalg.pinv(scores @ scores.T) @ hessian
        gaps = [other.point - best.point for other in others]
        others = [
            other
            for other, gap in zip(others, gaps, strict=True)
            if gap @ precision @ gap > _SAME_VALLEY**2
        ]
    found = []
    for other in others[:3]:
        own, theirs = (
            _objective_influence(dependence, equation.residuals(end.point))
            for end in (best, other)
        )
        noise = float(np.linalg.norm((theirs - own) * dependence.error_shares))
        # On a quadratic, d standard errors away, the gap is d / 2 times its noise.
        lead = 2 * (other.value - best.value) / noise if noise else np.inf
        found.append((coordinates.params(other.point), lead))
    return found


class FitChecks(NamedTuple):
    """Each check goes to ``report``; False means that there is no estimate."""

    report: Report
    names: Sequence[str]
    exog: Floats
    coordinates: Coordinates

    def bounded(
        self, strength: Strength, options: Mapping[str, Any], cure: Callable[[], str]
    ) -> bool:
        """Weak instruments, which may leave the objective without a lower bound."""
        column = main_column(self.exog, self.coordinates.axes @ strength.direction)
        can_diverge = options["centering"] == "u" and not options["index_link"]
        unbounded = strength.score < 0 and can_diverge
        self.report.check(
            "relevance",
            strength.score,
            below=WEAK_SCORE,
            subject=self.names[column],
            variant="unbounded" if unbounded else None,
            advice=cure() if strength.score < WEAK_SCORE else "",
        )
        return not unbounded

    def curved(self, link: AnyLink, params: Floats) -> bool:
        """An intercept in the index that has run off until the curve is a line."""
        slopes = link.inverse_slope(self.exog @ params)
        if not (np.ptp(self.exog, axis=0) == 0).any():
            return True
        bend = np.ptp(slopes) / (np.abs(slopes).max() or 1.0)
        return not self.report.check("straight_link", bend, below=_STRAIGHT)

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
        subject = self.names[pulls.argmax()]
        self.report.check(
            "pull_to_ols", pulls.max(), above=TOLERATED_PULL, subject=subject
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
        if endogenous:
            self.report.check("residual_dependence", score, above=DEPENDENT_SCORE)
