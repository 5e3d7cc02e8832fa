"""Distances of the regressors that a far group of rows cannot hide.

Their centre and shape are those of the minimum covariance determinant: of the tightest
half of the rows, found by concentration steps, and then of all the rows near that half.
"""

import math
from operator import itemgetter

import numpy as np
from scipy import special

from semirobust.base.numerics import Bools, Floats, Ints, reciprocal
from semirobust.outliers.fitting.problem import rescale_lines

_NEAR_SHARE = 0.975  # the share of normal rows that are not called far
_SEARCHED_ROWS = 1500
_STARTS = 100
_FINALISTS = 5  # the starts that go on after two steps
_DISTANCE_STEPS = 30
# Keeps the shape invertible where half of the rows lie on a plane.
_RIDGE = 1e-9


def continuous_columns(x: Floats) -> Ints:
    """The columns in which no value fills half of the rows, as it does in a dummy."""
    shares = [np.unique(column, return_counts=True)[1].max() / len(x) for column in x.T]
    return np.flatnonzero(np.less(shares, 0.5))


def distance_cutoff(width: int) -> float:
    """The distance that the share `_NEAR_SHARE` of normal rows stay within."""
    return math.sqrt(special.chdtri(width, 1 - _NEAR_SHARE))


def _squared_distances(x: Floats, members: Floats) -> tuple[Floats, float]:
    """Distances of ``x`` in the shape of ``members``, and its log determinant."""
    centre = members.mean(axis=0)
    _, sizes, axes = np.linalg.svd(members - centre, full_matrices=False)
    variances = sizes**2 / len(members) + _RIDGE
    return ((x - centre) @ axes.T) ** 2 @ (1 / variances), float(
        np.log(variances).sum()
    )


def _concentrate(x: Floats, members: Floats, steps: int) -> tuple[float, Floats]:
    """Move to the nearest half of the rows; return its log determinant and rows."""
    h, size = (len(x) + x.shape[1] + 1) // 2, math.inf
    squares = _squared_distances(x, members)[0]
    for _ in range(steps):
        members, before = x[np.argpartition(squares, h - 1)[:h]], size
        squares, size = _squared_distances(x, members)
        if size >= before:
            break
    return size, members


def _tightest_half(x: Floats, rng: np.random.Generator) -> Floats:
    nobs, width = x.shape
    central = np.argsort(np.square(x).sum(axis=1))[: (nobs + width + 1) // 2]
    random = (rng.choice(nobs, width + 1, replace=False) for _ in range(_STARTS))
    tried = [_concentrate(x, x[rows], 2) for rows in (central, *random)]
    leaders = sorted(tried, key=itemgetter(0))[:_FINALISTS]
    settled = (_concentrate(x, members, _DISTANCE_STEPS) for _, members in leaders)
    return min(settled, key=itemgetter(0))[1]


def robust_distances(x: Floats, rng: np.random.Generator) -> Floats:
    """Each row's distance, on the scale of √χ² for normal rows."""
    lines = np.array(x.T, order="C")
    rescale_lines(lines, np.ones(len(lines), dtype=bool))
    x, (nobs, width) = lines.T, x.shape
    searched = x[rng.choice(nobs, min(nobs, _SEARCHED_ROWS), replace=False)]
    squares = _squared_distances(x, _tightest_half(searched, rng))[0]
    squares *= special.chdtri(width, 0.5) / max(np.median(squares), _RIDGE)
    bound = distance_cutoff(width) ** 2
    squares = _squared_distances(x, x[squares <= bound])[0]
    # The rows within the bound have this share of the normal variance.
    return np.sqrt(squares * special.chdtr(width + 2, bound) / _NEAR_SHARE)


def nearest_half(differences: Floats) -> Bools:
    """Mark the half of some differences that lie nearest zero, in their own shape."""
    if not differences.size:
        return np.ones(len(differences), dtype=bool)
    x = differences * reciprocal(np.median(np.abs(differences), axis=0))
    searched = x[:: -(-len(x) // _SEARCHED_ROWS)]
    both = np.vstack([searched, -searched])
    central = np.argsort(np.square(both).sum(axis=1))[: len(searched)]
    members = _concentrate(both, both[central], _DISTANCE_STEPS)[1]
    squares = _squared_distances(x, np.vstack([members, -members]))[0]
    return np.asarray(squares <= np.median(squares))
