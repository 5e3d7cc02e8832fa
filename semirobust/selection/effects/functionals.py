"""Weighted sums of a probability at given regressors, with their errors.

An effect is such a sum: +1 at the evaluation point and -1 at the baseline.
"""

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple, Protocol

import numpy as np

from semirobust.base.numerics import Floats
from semirobust.shared.effects.target import Sensitivity

Points = Mapping[str, Floats]
"""Rows of each design that a probability reads, by role."""

Use = Literal["points", "average", "last resort"]
"""What a probability is for: a few points, one for every row, or a few points at which
it was refused, and where it may give up some bias to reach more rows."""

# The designs that each probability reads.
ROLES = {
    "outcome": ("exog",),
    "selection": ("exog_select",),
    "conditional": ("exog", "exog_select"),
    "joint": ("exog", "exog_select"),
}

# Effective rows near a point, and shares of the high-probability set that went
# unselected, at which an estimate is refused and at which it is in doubt.
FEWEST_ROWS, FEW_ROWS = 5.0, 20.0
MOST_UNSELECTED, MANY_UNSELECTED = 0.25, 0.10

# A central difference over this much of a probit's index is right to eight digits.
_STEP = 1e-4


class Support(NamedTuple):
    """The probability at one point, and how much of the data is behind it."""

    probability: float
    n_effective: float
    threshold: float | None = None
    unselected: float = 0.0  # the share of the high-probability set


class Probability(Protocol):
    """A fitted probability, as a function of the regressors."""

    def at(self, points: Points) -> Floats:
        """Its value at each point."""

    def sensitivity(self, points: Points, multipliers: Floats) -> Sensitivity:
        """Σ multiplier × probability, with what its standard error needs."""


def obstacle(found: Support) -> str | None:
    """Why the data do not identify the probability at a point, if they do not."""
    sparse = found.n_effective < FEWEST_ROWS
    if found.unselected > (MANY_UNSELECTED if sparse else MOST_UNSELECTED):
        return "too few rows are nearly sure to be selected"
    if sparse:
        among = "" if found.threshold is None else " among rows likely to be selected"
        return (
            f"a point is outside the support of the index{among} (fewer than "
            f"{FEWEST_ROWS:.0f} effective rows are near it)"
        )
    return None


def doubts(supports: tuple[Support, ...]) -> list[str]:
    """Reasons to distrust an estimate that is not refused."""
    if not supports:
        return []
    found = []
    if (share := max(s.unselected for s in supports)) > MANY_UNSELECTED:
        found.append(
            f"{share:.0%} of the high-probability set is not selected, so a "
            "probability may be biased by about that much"
        )
    if (count := min(s.n_effective for s in supports)) < FEW_ROWS:
        found.append(f"a point rests on only {count:.0f} effective rows")
    return found


class NormalProbability(NamedTuple):
    """A probability that is a known function of the indices and of rho.

    ``params`` are each role's ``coefficients``, and then rho.
    """

    predict: Callable[[Floats, Points], Floats]
    params: Floats
    coefficients: Mapping[str, Floats]
    rho_is_known: bool

    def at(self, points: Points) -> Floats:
        return self.predict(self.params, points)

    def sensitivity(self, points: Points, multipliers: Floats) -> Sensitivity:
        # One difference in each index serves for all its coefficients.
        parts = []
        for role, coefficients in self.coefficients.items():
            if role not in points:
                parts.append(np.zeros(len(coefficients)))
                continue
            shift = _STEP * coefficients / (coefficients @ coefficients)
            up, down = ({**points, role: points[role] + way} for way in (shift, -shift))
            slope = (self.at(up) - self.at(down)) / (2 * _STEP)
            parts.append((multipliers * slope) @ points[role])
        step = np.zeros(len(self.params))
        step[-1] = _STEP * (1 - self.params[-1] ** 2)
        higher, lower = (
            self.predict(self.params + way, points) for way in (step, -step)
        )
        in_rho = (
            0.0
            if self.rho_is_known
            else multipliers @ (higher - lower) / (2 * step[-1])
        )
        value = float(multipliers @ self.at(points))
        return Sensitivity(value, np.hstack([*parts, in_rho]))
