"""The partial effect in each row, and the mean or median of those."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from semirobust.base.numerics import Floats
from semirobust.shared.points import weighted_quantile

Curve = Callable[[Floats], Floats]


class RowEffects(NamedTuple):
    """A variable's effect on each row's outcome, with that row's error held fixed.

    The outcome is ``outer(inner(index) + error)``. The variable moves the design from
    ``start`` to ``end``, which are ``sizes`` of its own units apart.
    """

    outcome: Floats  # on the scale of its link
    exog: Floats
    start: Floats
    end: Floats
    sizes: Floats
    inner: Curve
    outer: Curve

    def __call__(self, params: Floats) -> Floats:
        errors = self.outcome - self.inner(self.exog @ params)
        low, high = (
            self.outer(self.inner(design @ params) + errors)
            for design in (self.start, self.end)
        )
        return (high - low) / self.sizes


def centre(effects: Floats, weights: Floats, statistic: str) -> float:
    """The weighted mean or median."""
    if statistic == "mean":
        return float(np.average(effects, weights=weights))
    return weighted_quantile(effects, weights, 0.5)


def _around_median(values: Floats, weights: Floats) -> tuple[float, float, float]:
    """The quantiles n^(-1/3) to either side of the median, and the share between."""
    reach = min(len(values) ** (-1 / 3), 0.49)
    low, high = (weighted_quantile(values, weights, 0.5 + s) for s in (-reach, reach))
    return low, high, 2 * reach


def near_median(values: Floats, weights: Floats) -> Floats:
    """The weights of the rows around the median, and zero for the others."""
    low, high, _ = _around_median(values, weights)
    return weights * ((low <= values) & (values <= high))


def centre_influence(effects: Floats, weights: Floats, statistic: str) -> Floats:
    """Each row's part in the error of `centre`, were the coefficients known."""
    gaps, shares = (
        effects - centre(effects, weights, statistic),
        weights / weights.sum(),
    )
    if statistic == "mean":
        return shares * gaps
    low, high, between = _around_median(effects, weights)
    return shares * np.sign(gaps) / 2 * (high - low) / between


def centre_gradient(
    rows: RowEffects, params: Floats, matrix: Floats, weights: Floats, statistic: str
) -> Floats:
    """The derivative of `centre` in the coefficients, whose covariance is ``matrix``.

    It is a mean of the rows' derivatives: for the median, of those whose effects are
    near it.
    """
    if statistic == "median":
        weights = near_median(rows(params), weights)
    # Small against the error, and large enough to keep the digits of a difference of
    # differences.
    steps = np.diag(1e-2 * np.sqrt(np.diag(matrix)))
    changes = [rows(params + step) - rows(params - step) for step in steps]
    return np.average(changes, axis=1, weights=weights) / (2 * np.diag(steps))
