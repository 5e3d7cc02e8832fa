"""A probability at one value of an index, from weighted rows near it.

The paper averages their labels. That is biased where the rows lie to one side of the
point, as those nearly sure to be selected do if the two indices are correlated. A
probit on the distance from the point is not.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from semirobust.base.numerics import Bools, Floats
from semirobust.selection.probit import probit_terms
from semirobust.shared.newton import minimize_newton

# Rows with a smaller variance than this, in squared bandwidths, have one index value,
# through which no line is determined.
_NO_SPREAD = 1e-8
# A derivative is a difference of two fits, so each must be far more exact than its use.
_TOLERANCE = 1e-9
# A row that alone determines the line has leverage 1, and a residual of 0 / 0.
_MOST_LEVERAGE = 0.9


class LocalFit(NamedTuple):
    """The probability at a point, and how it depends on each row."""

    probability: float
    n_effective: float  # the equal rows at the point itself that it is worth
    weights: Floats  # its derivatives in the labels
    centring: Floats  # these sum to one, and give the centre of the rows
    residuals: Floats  # scaled up to the variance of their errors


LocalMethod = Callable[[Floats, Bools, Floats, float], LocalFit]
"""Of the rows' distances in bandwidths, labels, shares, and effective number."""


def local_average(
    distance: Floats, label: Bools, shares: Floats, count: float
) -> LocalFit:
    """The share of successes."""
    probability = float(shares @ label)
    inflation = 1 / np.sqrt(1 - 1 / count) if count > 1 else np.nan
    residuals = (label - probability) * inflation
    return LocalFit(probability, count, shares, shares, residuals)


def local_probit(
    distance: Floats, label: Bools, shares: Floats, count: float
) -> LocalFit:
    """A probit on the distance, with Firth's penalty to keep it finite."""
    centre = shares @ distance
    variance = shares @ (distance - centre) ** 2
    design, point = np.ones((len(label), 1)), np.ones(1)
    if variance > _NO_SPREAD:
        design = np.column_stack([design, (distance - centre) / np.sqrt(variance)])
        point = np.append(point, -centre / np.sqrt(variance))
    weight, sign = count * shares, 2.0 * label - 1

    def terms(params: Floats) -> tuple[float, Floats, Floats]:
        """The penalty is half the log of the information's determinant."""
        index = sign * (design @ params)
        (value, mills, bend), other = probit_terms(index), probit_terms(-index)[1]
        information = weight * mills * other
        matrix = (design.T * information) @ design
        if not (determinant := np.linalg.det(matrix)) > 0:  # far too long a step
            return np.inf, params * np.nan, matrix
        leverage = information * ((design @ np.linalg.inv(matrix)) * design).sum(axis=1)
        penalty_slope = leverage * (other - mills - 2 * index) / 2
        gradient = (sign * (weight * mills + penalty_slope)) @ design
        # The penalty acts as ``leverage`` more rows, half of them of each label.
        curvature = -weight * bend + leverage * mills * other
        level = weight @ value + np.log(determinant) / 2
        return -level, -gradient, (design.T * curvature) @ design

    params = minimize_newton(terms, np.zeros(len(point)), tolerance=_TOLERANCE).point
    index, at = design @ params, point @ params
    up, down = probit_terms(index)[1], probit_terms(-index)[1]
    information = weight * up * down
    solved = design @ np.linalg.inv((design.T * information) @ design)
    leverage = np.minimum(information * (solved * design).sum(axis=1), _MOST_LEVERAGE)
    weights = stats.norm.pdf(at) * (solved @ point) * weight * (up + down)
    residuals = label - special.ndtr(index)
    # The penalty draws the probability toward a half, which would bend the curve back
    # where few rows all have one label. Their mean residual undoes that.
    probability = float(np.clip(special.ndtr(at) + weights @ residuals, 0, 1))
    # A line is less sure away from the rows' centre, whatever their labels.
    worth = count / float(point @ point)
    centring = (solved @ point) * information
    return LocalFit(
        probability, worth, weights, centring, residuals / np.sqrt(1 - leverage)
    )


METHODS: dict[str, LocalMethod] = {"probit": local_probit, "average": local_average}
