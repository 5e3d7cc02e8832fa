"""The upper tail of a weighted sum of independent χ²(1) variables."""

import numpy as np
from scipy import optimize, special

from semirobust.base.numerics import Floats

# The saddlepoint formula is 0/0 at the mean; this near, its limit takes over.
_AT_THE_MEAN = 1e-4


def upper_tail(value: float, weights: Floats) -> float:
    """P(Σ weights × χ² > value): exact for equal weights, else by the saddlepoint.

    The saddlepoint's error is a few percent of the probability, far into the tail.
    """
    largest = weights.max()
    if not (value > 1e-12 * largest > 0):
        return 1.0
    weights, value = weights[weights > 1e-10 * largest] / largest, value / largest
    if weights.min() > 1 - 1e-6:
        return float(special.chdtrc(len(weights), value))

    # The cumulant function is K(t) = -Σ log(1 - 2 t w) / 2; solve K'(t) = value.
    def excess(t: float) -> float:
        return float((weights / (1 - 2 * t * weights)).sum()) - value

    t = optimize.brentq(excess, -len(weights) / value, 0.5 - 0.25 / value, xtol=1e-14)
    tilted = weights / (1 - 2 * t * weights)
    scaled = t * np.sqrt(2 * tilted @ tilted)
    if abs(scaled) < _AT_THE_MEAN:
        skewness = 8 * (weights**3).sum() / (2 * weights @ weights) ** 1.5
        return float(special.ndtr(-skewness / 6))
    root = np.copysign(np.sqrt(2 * t * value + np.log1p(-2 * t * weights).sum()), t)
    return float(special.ndtr(-root - np.log(scaled / root) / root))
