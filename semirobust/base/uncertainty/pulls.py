"""How hard each row pulls on each coefficient, whatever its error turns out to be.

Every model is close to a weighted regression in each of its equations. The effective
number of groups, the leverage of "HC2" and "HC3", and the coefficients that one cluster
alone identifies are all read from those regressions.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import linalg

from semirobust.base.numerics import (
    WELL_CONDITIONED,
    Bools,
    Floats,
    Ints,
    is_positive_definite,
    reciprocal,
    row_blocks,
    triangular_factor,
)

# The correlation within a cell that the count allows for, beside none at all.
CORRELATION = 0.2
_BLOCK_ROWS = 4096  # few enough to stay in cache
# A direction with less than this share of the longest one's length is rounding error.
_COLLINEAR = 1e-12
# Rows that hold all but this share of a direction's squares hold all of it.
_ALL_BUT = 1e-9
# The other rows still identify a direction of which they have more than this share of
# the length, as they do beside a missing-value code such as 999999.
_NOTHING_LEFT = 1e-8
# A coefficient moves along a direction if the cosine between them exceeds this.
_ALONG = 1e-6
# Absorbed effects spread a cluster's own regressor over the others. It still keeps this
# much of the leverage, unless it has nine tenths of the rows in their levels.
_SPREAD_LEVERAGE = 0.1


class Absorbing(Protocol):
    """What the base asks of absorbed effects."""

    def on_rows(self, rows: Bools) -> Self:
        """The same, with no weight on the other rows."""

    def residuals(self, values: Floats) -> Floats:
        """``values`` less their fitted effects."""

    def leverage(self) -> Floats:
        """Each row's hat value in the regression on the effects alone."""

    def rank_of(self, factors: Sequence[int]) -> int:
        """The degrees of freedom that some of the factors take together."""


class Shocks(NamedTuple):
    """The cell in which each row shares a shock, and each cell's group."""

    cells: Ints
    groups: Ints


def _principal_axes(values: Floats) -> tuple[Floats, Floats]:
    """The singular values, largest first, and their right vectors as rows."""
    factor = triangular_factor(values)
    return linalg.svd(factor, full_matrices=False, lapack_driver="gesvd")[1:]


def _inverse_root(columns: Floats, weights: Floats) -> Floats:
    """T that makes ``columns @ T`` orthonormal, with a column for each direction."""
    moments = sum(
        (columns[rows].T * weights[rows]) @ columns[rows]
        for rows in row_blocks(len(columns), _BLOCK_ROWS)
    )
    if is_positive_definite(np.asarray(moments), WELL_CONDITIONED):
        return linalg.lapack.dtrtri(linalg.lapack.dpotrf(moments)[0])[0]
    scales = reciprocal(np.sqrt(np.diag(moments)))
    lengths, axes = _principal_axes(columns * np.sqrt(weights)[:, None] * scales)
    real = lengths > _COLLINEAR * lengths[0]
    return scales[:, None] * axes[real].T / lengths[real]


def _effective(sums: Any, squares: Any) -> Any:
    """Kish's count of equal shares, from the sums of some shares and their squares."""
    return sums**2 / np.where(squares > 0, squares, np.nan)


class Pulls(NamedTuple):
    """An equation's regression, in which the pulls are ``weights * (columns @ mix)``.

    ``columns`` (rows × regressors) are net of absorbed effects, and as any instruments
    predict them. A row that is left out has no weight. ``mix`` has a column for each of
    the model's parameters, which is zero for those of other equations. ``rows`` gives
    each row's place in the sample. ``error_sizes`` are the errors' standard deviations,
    where the model says that they differ.
    """

    columns: Floats
    weights: Floats
    mix: Floats
    rows: Ints | slice = slice(None)
    error_sizes: Floats | float = 1.0

    @classmethod
    def of_regression(
        cls,
        columns: Floats,
        weights: Floats,
        axes: Floats,
        rows: Ints | slice = slice(None),
    ) -> "Pulls":
        """Those on the parameters that are ``axes @`` the columns' coefficients."""
        root = _inverse_root(columns, weights)
        return cls(columns, weights, root @ (axes @ root).T, rows)

    def effective_groups(self, groups: Ints | None, shocks: Shocks | None) -> Floats:
        """For each parameter, how many equal groups its variance is spread over.

        ``groups`` codes each row's group; with none, each row is one. The count is
        MacKinnon, Nielsen and Webb's G*, with and without any ``shocks``, whichever is
        less. It is NaN for another equation's parameter.
        """
        counts, own = np.full(self.mix.shape[1], np.nan), self.mix.any(axis=0)
        # In the columns' units, fourth powers could overflow.
        mix = (self.mix[:, own] / np.abs(self.mix[:, own]).max(axis=0)).T
        weights = self.weights * self.error_sizes
        if groups is None:
            sums = np.zeros((2, len(mix)))
            for rows in row_blocks(len(self.columns), _BLOCK_ROWS):
                shares = mix @ self.columns[rows].T
                shares *= weights[rows]
                shares *= shares
                sums += shares.sum(axis=1), np.einsum("ji,ji->j", shares, shares)
            counts[own] = _effective(*sums)
            return counts
        codes = groups[self.rows]
        cells = codes if shocks is None else shocks.cells[self.rows]
        for j, pulls in zip(np.flatnonzero(own), mix @ self.columns.T, strict=True):
            pulls *= weights
            apart = np.bincount(codes, pulls**2)
            counts[j] = _effective(apart.sum(), apart @ apart)
            if shocks is not None:
                together = np.bincount(cells, pulls, len(shocks.groups)) ** 2
                both = CORRELATION * np.bincount(shocks.groups, together)
                both[: len(apart)] += (1 - CORRELATION) * apart
                counts[j] = min(counts[j], _effective(both.sum(), both @ both))
        return counts

    def _basis(self) -> tuple[Floats, Floats]:
        """Orthonormal columns, and their hat values."""
        basis = self.columns @ _inverse_root(self.columns, self.weights)
        return basis, self.weights * np.einsum("ij,ij->i", basis, basis)

    def leverage(self, effects: Absorbing | None) -> Floats:
        """Each row's hat value; 0 if it is fitted exactly, and so has no residual."""
        values = self._basis()[1]
        if effects is not None:
            values += effects.on_rows(self.weights > 0).leverage()
        return np.where(values < 1 - _ALL_BUT, values, 0.0)

    def lost_without(
        self, groups: Ints, effects: Absorbing | None
    ) -> Iterator[tuple[int, Bools]]:
        """Each group that alone identifies something, and the parameters it moves."""
        (basis, leverage), codes = self._basis(), groups[self.rows]
        moves = self.mix.T @ (self.columns.T * self.weights) @ basis
        moves *= reciprocal(np.linalg.norm(moves, axis=1))[:, None]
        least = 1 - _ALL_BUT if effects is None else _SPREAD_LEVERAGE
        roots = np.sqrt(self.weights)[:, None]
        for group in np.flatnonzero(np.bincount(codes, leverage) > least):
            inside = codes == group
            lengths, axes = _principal_axes(basis[inside] * roots[inside])
            if lengths[0] ** 2 <= least:
                continue
            if effects is None:
                axes = axes[lengths**2 > least]
                rest = basis @ axes.T
            else:
                axes = np.eye(basis.shape[1])
                rest = effects.on_rows(~inside & (self.weights > 0)).residuals(basis)
            left, directions = _principal_axes(rest * (roots * ~inside[:, None]))
            if (lost := directions[left < _NOTHING_LEFT] @ axes).size:
                yield int(group), np.linalg.norm(moves @ lost.T, axis=1) > _ALONG
