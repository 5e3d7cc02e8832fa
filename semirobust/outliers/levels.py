"""Moves of the LTS search that shift the levels of a factor.

Concentration steps cannot free a level whose coefficient was fitted to an outlier:
that row stays and the level's other rows stay out. With many levels nearly every
elemental start has such a level.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from semirobust.base.numerics import Floats, Ints
from semirobust.outliers.regression import Regression
from semirobust.shared.whitening import whitening


@dataclass(frozen=True)
class Levels:
    """Disjoint sets of rows, each of whose fitted values can be shifted alone."""

    codes: Ints  # each row's level, or -1
    directions: Floats  # per level, the change of coefficients that shifts it by one

    def recentre(self, data: Floats, rows: Ints, coefs: Floats) -> None:
        """In each of ``coefs``, zero every level's median residual among ``rows``."""
        resid = data[-1] - coefs @ data[:-1]
        codes = self.codes[rows]
        for level, direction in enumerate(self.directions):
            within = resid[:, codes == level]
            if within.size:
                half = within.shape[1] // 2
                coefs += np.outer(np.partition(within, half)[:, half], direction)

    def shifts(self, resid: Floats, threshold: float) -> Floats:
        """Changes of coefficients that move a level to where its rows lie densest."""
        moves = []
        for level, direction in enumerate(self.directions):
            values = np.sort(resid[self.codes == level]) / threshold
            values = values[np.abs(values) < 1e6]  # or the running sums lose digits
            centres = np.append(0.0, values[:: len(values) // 200 + 1])
            low, high = np.searchsorted(values, [centres - 1, centres + 1])
            sums = np.append(0.0, np.cumsum(values))
            squares = np.append(0.0, np.cumsum(values**2))
            count, total = high - low, sums[high] - sums[low]
            means = total / np.maximum(count, 1)
            gain = count - (squares[high] - squares[low] - total * means)
            best = np.argmax(gain > gain.max() - 1e-6)
            if best:
                moves.append(means[best] * threshold * direction)
        return np.reshape(moves, (len(moves), self.directions.shape[1]))


class Dummies(NamedTuple):
    """Neighbouring two-valued columns of which no two are high in one row."""

    columns: list[int]
    codes: Ints  # the place among them of each row's high one, or -1


def find_dummies(exog: Floats) -> list[Dummies]:
    """Group the two-valued columns into factors."""
    found: list[Dummies] = []
    # A glance at the first rows rules out most continuous columns.
    changes = np.count_nonzero(np.diff(np.sort(exog[:50], axis=0), axis=0), axis=0)
    for j in np.flatnonzero(changes < 2).tolist():
        column = np.ascontiguousarray(exog[:, j])
        high = column == column.max()
        if high.all() or not (high | (column == column.min())).all():
            continue
        if not found or (found[-1].codes[high] >= 0).any():
            found.append(Dummies([], np.full(len(exog), -1)))
        found[-1].codes[high] = len(found[-1].columns)
        found[-1].columns.append(j)
    return found


def find_factors(regression: Regression) -> list[Levels]:
    """The levels of each set of dummies, the baseline included."""
    nobs = regression.nobs
    codings = [regression.sort(own.codes) for own in find_dummies(regression.exog)]
    if not codings:
        return []

    white = whitening(regression.x)
    factors = []
    for codes in codings:
        codes = np.unique(codes, return_inverse=True)[1]
        sums = white.T @ np.array([np.bincount(codes, x) for x in regression.data[:-1]])
        # A level can move alone if the regressors reproduce its indicator.
        free = (sums**2).sum(axis=0) / nobs > np.bincount(codes) * (1 - 1e-6)
        renumbered = np.where(free, np.cumsum(free) - 1, -1)
        factors.append(Levels(renumbered[codes], (white @ sums[:, free]).T / nobs))
    return factors
