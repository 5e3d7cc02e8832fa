"""Repeated rows, merged so that the work grows with the distinct ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from semirobust.base.covariance import Covariance
from semirobust.base.numerics import Floats, Ints

# Smaller samples are fitted in about the time that it takes to read them.
_LEAST_ROWS = 10_000


def distinct_rows(blocks: Sequence[Floats]) -> tuple[Ints, Ints]:
    """A row of each kind, and each row's kind, over vectors and matrices side by side.

    Rows are told apart by a 64-bit hash.
    """
    key = np.zeros(len(blocks[0]), dtype=np.uint64)
    for block in blocks:
        for column in block.reshape(len(key), -1).T:
            key ^= column.view(np.uint64)
            key = pd.util.hash_array(key)
    codes, kinds = pd.factorize(key)
    rows = np.empty(len(kinds), dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    return rows, codes


def _scaled(values: Floats, sizes: Floats) -> Floats:
    """Each row times its size, without a copy where that changes nothing."""
    return values if (sizes == 1).all() else values * sizes[:, None]


class Cells(NamedTuple):
    """Groups of equal rows: ``copies`` of them, each of sampling weight ``weights``.

    ``rows`` picks one row of each, and ``codes`` gives each row's cell. Where nothing
    is merged both are the slice of everything.
    """

    rows: Ints | slice
    codes: Ints | slice
    copies: Floats
    weights: Floats

    @property
    def mass(self) -> Floats:
        """The weight of all the rows in each cell."""
        return self.copies * self.weights

    def total(self, values: Floats | Ints) -> Floats:
        """Add up a value for each row by cell."""
        if isinstance(self.codes, slice):
            return values.astype(float)
        return np.bincount(self.codes, values, len(self.copies)).astype(float)

    def resample(self, counts: Ints) -> tuple[Ints, Floats, Floats]:
        """The cells in a bootstrap draw, and their ``weights`` and ``copies`` in it.

        A row drawn twice is one row of twice the weight. The rows of a cell are then
        stood for by equal ones with the same sums of weights and of their squares.
        """
        sums, squares = self.total(counts), self.total(counts**2)
        kept = np.flatnonzero(sums)
        each = squares[kept] / sums[kept]
        return kept, each * self.weights[kept], sums[kept] / each

    def influence(self, values: Floats) -> Floats:
        """Influence rows for the sample, from each cell's for a unit of weight."""
        return _scaled(values, self.weights)[self.codes]

    def covariance(self, values: Floats, covariance: Covariance) -> Floats:
        """The covariance of the sum of ``influence(values)``."""
        if not covariance.links_rows:
            # Independent rows add their squares, so copies need not be written out.
            sizes = np.sqrt(self.copies) * self.weights
            return covariance.of_influence(_scaled(values, sizes))
        return covariance.of_influence(self.influence(values))


def merge_rows(blocks: Sequence[Floats], weights: Floats | None) -> Cells:
    """The cells of a large sample, if they are under half as many as its rows."""
    nobs = len(blocks[0])
    blocks = list(blocks) if weights is None else [*blocks, weights]
    weights = np.ones(nobs) if weights is None else weights
    if nobs > _LEAST_ROWS:
        probe = np.random.default_rng(0).choice(nobs, _LEAST_ROWS, replace=False)
        if len(distinct_rows([block[probe] for block in blocks])[0]) < len(probe):
            rows, codes = distinct_rows(blocks)
            if 2 * len(rows) < nobs:
                copies = np.bincount(codes).astype(float)
                return Cells(rows, codes, copies, weights[rows])
    return Cells(slice(None), slice(None), np.ones(nobs), weights)
