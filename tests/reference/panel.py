"""Honoré's losses on explicit lists of pairs, and TLAD as a linear program."""

from itertools import combinations, pairwise

import numpy as np
from scipy import optimize, sparse


def list_pairs(unit, adjacent=False):
    """First rows, second rows and weights, for rows in time order."""
    found = []
    for label in np.unique(unit):
        rows = np.flatnonzero(unit == label)
        if adjacent:
            found += [(s, t, 1.0) for s, t in pairwise(rows)]
        else:
            found += [(s, t, 1 / (len(rows) - 1)) for s, t in combinations(rows, 2)]
    return tuple(np.array(part) for part in zip(*found, strict=True))


def pair_loss(loss, truncated, y1, y2, d):
    """The loss of each pair; the outcomes are measured from the limit."""
    r = y1 - y2 - d
    if loss == "squares" and truncated:
        low, between, high = y1**2, r**2, y2**2
    elif loss == "squares":
        low, between, high = y1**2 - 2 * y1 * (y2 + d), r**2, y2**2 - 2 * y2 * (y1 - d)
    elif truncated:
        low, between, high = y1, np.abs(r), y2
    else:
        return (y1 > 0) * np.maximum(r, 0) + (y2 > 0) * np.maximum(-r, 0)
    return np.where(d <= -y2, low, np.where(d >= y1, high, between))


def pair_derivatives(loss, truncated, y1, y2, d, bandwidth):
    """Slope in d (|r|'s kinks count half), and curvature with a uniform kernel."""
    r, inside = y1 - y2 - d, (-y2 < d) & (d < y1)
    free = (y1 > 0) * 1.0 + (y2 > 0)
    middle, low, high = (
        (np.abs(z) < bandwidth) / (2 * bandwidth) for z in (r, d + y2, d - y1)
    )
    if loss == "squares" and truncated:
        return -2 * r * inside, 2 * (inside - y1 * low - y2 * high)
    if loss == "squares":
        slope = np.where(d <= -y2, -2 * y1, np.where(d >= y1, 2 * y2, -2 * r))
        return slope, np.where(d == 0, free, 2.0 * inside)
    if truncated:
        slope = -np.sign(r) * np.heaviside(d + y2, 0.5) * np.heaviside(y1 - d, 0.5)
        return slope, 2 * middle - low - high
    slope = (y2 > 0) * np.heaviside(-r, 0.5) - (y1 > 0) * np.heaviside(r, 0.5)
    return slope, free * middle


def objective(loss, y, x, unit, params, truncated=False, adjacent=False, counts=None):
    first, second, weight = list_pairs(unit, adjacent)
    if counts is not None:
        weight = weight * counts[unit[first]]
    d = (x[first] - x[second]) @ params
    return weight @ pair_loss(loss, truncated, y[first], y[second], d)


def tlad_program(y, x, unit, adjacent=False, counts=None):
    """The least censored TLAD objective, from HiGHS."""
    first, second, weight = list_pairs(unit, adjacent)
    if counts is not None:
        weight = weight * counts[unit[first]]
    k, identity = x.shape[1], sparse.identity(len(first))
    found = optimize.linprog(
        np.r_[np.zeros(k), weight * (y[first] > 0), weight * (y[second] > 0)],
        A_eq=sparse.hstack([x[first] - x[second], identity, -identity]),
        b_eq=y[first] - y[second],
        bounds=[(None, None)] * k + [(0, None)] * (2 * len(first)),
    )
    assert found.success
    return found.fun


def _recensored(one, two, d):
    """``one`` and ``two`` are each a row's outcome, lower limit and upper limit."""
    (y1, low1, high1), (y2, low2, high2) = one, two
    d = np.clip(d, low1 - high2, high1 - low2)
    return d, np.clip(y1 - d, low2, high2), np.clip(y2 + d, low1, high1)


def residual_between(one, two, d):
    """The trimmed residual of Alan, Honoré, Hu and Leth-Petersen (2014)."""
    d, a, b = _recensored(one, two, d)
    return a - b + d


def loss_between(loss, one, two, d):
    """The loss between two limits, whose slope is -2r or -sign(r)."""
    (y1, low1, high1), (y2, low2, high2) = one, two
    d, a, b = _recensored(one, two, d)
    if loss == "squares":
        return 2 * a * (y1 - d) - a**2 + 2 * b * (y2 + d) - b**2 - d**2 - 2 * y1 * y2
    above, below = (y1 > low1) & (y2 < high2), (y1 < high1) & (y2 > low2)
    return above * np.maximum(y1 - y2 - d, 0) + below * np.maximum(d - y1 + y2, 0)
