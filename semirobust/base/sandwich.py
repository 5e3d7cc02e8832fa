"""Sums of products of influence values: by cluster, in two ways, and over lags."""

import numpy as np
from statsmodels.stats import sandwich_covariance

from semirobust.base.numerics import Floats, Ints, sum_by

LAG_KERNELS = ("bartlett", "uniform")


def clustered(influence: Floats, codes: Ints, corrected: bool) -> Floats:
    """The products of the clusters' sums; if ``corrected``, times G / (G - 1)."""
    count = int(codes.max()) + 1
    sums = sum_by(codes, influence, count)
    return sums.T @ sums * (count / (count - 1) if corrected else 1)


def two_way(influence: Floats, first: Ints, second: Ints, corrected: bool) -> Floats:
    """Each way's covariance, less that of the cells, which both of them count."""
    cells = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
    one, other, both = (
        clustered(influence, c, corrected) for c in (first, second, cells)
    )
    return one + other - both


def over_lags(influence: Floats, maxlags: int, kernel: str) -> Floats:
    """Newey and West's sum, for rows in the order of time."""
    weights = sandwich_covariance.kernel_dict[kernel]
    return sandwich_covariance.S_hac_simple(influence, maxlags, weights)


def default_lags(nobs: int) -> int:
    """statsmodels' rule, 4 (n / 100)^(2/9)."""
    return int(4 * (nobs / 100) ** (2 / 9))
