"""Least squares on the dummies of any number of factors, without building them.

Write D for the dummies of the factor with most levels, E for those of all the others,
and W for the weights. D'WD is diagonal, so D is removed exactly, by subtracting means.
The effects b of the other factors then solve

    (E'WE - C'(D'WD)⁻¹C) b = E'W v,      C = D'WE,

where v has had its means subtracted. This reduced system has one row for each level of
E. A small one is solved directly, and a large one by conjugate gradients.
"""

import copy
import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from semirobust._ext.level_sums import level_sums, subtract_levels
from semirobust.base.numerics import Bools, Floats, Ints, reciprocal, row_blocks

# Up to this many levels outside the largest factor, an eigendecomposition of the
# reduced system takes a few milliseconds, and gives its exact rank.
_DIRECT_LEVELS = 300
# Up to this many, it takes about a second, which is worth paying for exact leverages.
_LEVERAGE_LEVELS = 2000
# The rows' loadings on those levels are held this many numbers at a time.
_LEVERAGE_CELLS = 2**20
# An eigenvalue of the reduced system, scaled to lie between 0 and 1, counts as zero
# below this. Rounding leaves about 1e-14; a chain of 300 levels has about 1e-5.
_ZERO = 1e-11
# Conjugate gradients stop when the error is this share of a column's length.
_TOLERANCE = 1e-11
# What rounding leaves of a column that the largest factor absorbs, as a share of it.
_ROUNDING = 1e-14


def _column_products(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->j", left, right))


class Absorber:
    """Weighted many-way demeaning.

    Parameters
    ----------
    codes : list of arrays
        For each factor, the level of every row, as 0, 1, ...
    weights : array, optional
        Non-negative. A row of weight zero has no say in the effects, but still gets
        a finite residual, which means something only where `determined` is true.
    """

    def __init__(self, codes: Sequence[Ints], weights: Floats | None = None) -> None:
        self.codes = [np.asarray(own, dtype=np.intp) for own in codes]
        self.sizes = [int(own.max()) + 1 for own in self.codes]
        self.largest = int(np.argmax(self.sizes))
        self._others = [j for j in range(len(self.codes)) if j != self.largest]
        self._weigh(weights)

    def _dummies(
        self, ways: list[int], codes: Sequence[Ints], weights: Floats | None = None
    ) -> sparse.csr_array:
        """The dummies of some factors, side by side, times any weights."""
        offsets = np.cumsum([0, *(self.sizes[j] for j in ways)])
        columns = np.column_stack([codes[j] for j in ways]) + offsets[:-1]
        starts = np.arange(0, columns.size + 1, len(ways))
        each = np.ones(len(columns)) if weights is None else weights
        layout = (each.repeat(len(ways)), columns.ravel(), starts)
        return sparse.csr_array(layout, shape=(len(columns), offsets[-1]))

    def _cross(self, ways: list[int]) -> sparse.csr_array:
        """The weight in each level of these factors and each of the smaller ones."""
        weighted = self._dummies(ways, self.codes, self.weights)
        return weighted.T.tocsr() @ self._dummies(self._others, self.codes)

    def _weigh(self, weights: Floats | None) -> None:
        """Work out everything that depends on the weights."""
        self.weights = weights
        self._totals = [np.bincount(own, weights).astype(float) for own in self.codes]
        self._inverse_totals = reciprocal(self._totals[self.largest])[:, None]
        if not self._others:
            return
        self._rest_totals = np.concatenate([self._totals[j] for j in self._others])
        # Where C is nearly full, as in a panel, dense tables are far quicker.
        cells = self.sizes[self.largest] * len(self._rest_totals)
        self._crossed: Floats | sparse.csr_array
        if self._is_small and cells <= 4 * len(self.codes[0]):
            self._crossed = self._table([self.largest])
        else:
            self._crossed = self._cross([self.largest])

    def _table(self, ways: list[int]) -> Floats:
        """`_cross` as a dense matrix."""

        def block(i: int, j: int) -> Floats:
            if i == j:
                return np.diag(self._totals[i])
            shape = self.sizes[i], self.sizes[j]
            cells = self.codes[i] * shape[1] + self.codes[j]
            totals = np.bincount(cells, self.weights, math.prod(shape))
            return np.asarray(totals, dtype=float).reshape(shape)

        return np.block([[block(i, j) for j in self._others] for i in ways])

    def residuals(self, values: Floats) -> Floats:
        """``values``, a vector or a matrix of n rows, less their fitted effects."""
        return self._project(values)[0].reshape(values.shape)

    def effects(self, values: Floats) -> list[Floats]:
        """For each factor, the fitted effect of each level on ``values``.

        Only their sums over the factors are unique. They include the constant.
        """
        return self.decompose(values)[1]

    def decompose(self, values: Floats) -> tuple[Floats, list[Floats]]:
        """`residuals` and `effects` at the cost of one."""
        residuals, effects = self._project(values)
        shaped = [own.reshape(-1, *values.shape[1:]) for own in effects]
        return residuals.reshape(values.shape), shaped

    def loadings(self, codes: Sequence[Ints]) -> Floats:
        """How the sum of the effects at these levels responds to each row's value.

        There is a column for each combination of levels, whose sum the rows must fix.
        """
        marks = self._dummies([self.largest], codes).T.toarray()
        first = self._inverse_totals * marks
        rows = np.zeros((len(self.codes[0]), len(codes[0])))
        if self._others:
            marks = self._dummies(self._others, codes).T.toarray()
            allowed = _TOLERANCE**2 * first.sum(axis=0)
            rest = self._solve(marks - self._crossed.T @ first, allowed)
            self._subtract_rest(rows, -rest)
        subtract_levels(self.codes[self.largest], rows, -first)
        return rows if self.weights is None else rows * self.weights[:, None]

    def slack(self) -> list[Floats]:
        """Columns of effects, by factor, that add up to zero in every row of weight.

        In other combinations of levels they do so only if the rows fix that sum.
        """
        if not self._others:
            return [(self._totals[0][:, None] == 0).astype(float)]
        if len(self.codes) == 2:
            left, right = self.components[0, 1]
            return [own[:, None].astype(float) for own in (left, -right)]
        # Random effects differ from their own estimates by all that is undetermined.
        rng = np.random.default_rng(0)
        drawn = [rng.standard_normal((size, 2)) for size in self.sizes]
        rows = [own[codes] for own, codes in zip(drawn, self.codes, strict=True)]
        fitted = self.effects(np.sum(rows, axis=0))
        return [own - other for own, other in zip(drawn, fitted, strict=True)]

    def on_rows(self, rows: Bools) -> "Absorber":
        """The same, with no weight on the other rows."""
        other = copy.copy(self)
        for cached in ("rank", "components", "_inverse_root"):
            vars(other).pop(cached, None)
        other._weigh(np.where(rows, 1.0 if self.weights is None else self.weights, 0.0))
        return other

    def _sums(self, way: int, values: Floats) -> Floats:
        return level_sums(self.codes[way], values, self.sizes[way], self.weights)

    def _project(self, values: Floats) -> tuple[Floats, list[Floats]]:
        """The residuals, in the same order in memory, and each factor's effects."""
        columns = np.asarray(values, dtype=float).reshape(len(values), -1)
        # Without its origin a constant is exactly zero, and a date keeps its digits.
        origin = columns[0 if self.weights is None else np.argmax(self.weights)]
        within = columns - origin
        means = self._inverse_totals * self._sums(self.largest, within)
        subtract_levels(self.codes[self.largest], within, means)
        if not self._others:
            return within, [means + origin]
        sums = np.concatenate([self._sums(j, within) for j in self._others])
        allowed = _ROUNDING**2 * (self._totals[self.largest] @ means**2)
        if not self._is_small:
            weighted = within if self.weights is None else (within.T * self.weights).T
            allowed += _TOLERANCE**2 * _column_products(weighted, within)
        effects = self._subtract_rest(within, self._solve(sums, allowed))
        effects[self.largest] += means + origin
        return within, effects

    def _subtract_rest(self, values: Floats, rest: Floats) -> list[Floats]:
        """In place, take out Eb less its means in D; return that by factor."""
        effects = np.split(rest, np.cumsum([self.sizes[j] for j in self._others]))[:-1]
        effects.insert(self.largest, -self._inverse_totals * (self._crossed @ rest))
        for codes, own in zip(self.codes, effects, strict=True):
            subtract_levels(codes, values, own)
        return effects

    def _solve(self, sums: Floats, allowed: Floats) -> Floats:
        """A solution of the reduced system."""
        if self._is_small:
            return self._inverse_root @ (self._inverse_root.T @ sums)
        return self._iterate(sums, allowed)

    @property
    def _is_small(self) -> bool:
        return len(self._rest_totals) <= _DIRECT_LEVELS

    @cached_property
    def _inverse_root(self) -> Floats:
        """B of full column rank, where BB' inverts the reduced system."""
        shared = self._crossed.T @ (self._crossed * self._inverse_totals)
        shared = shared if isinstance(shared, np.ndarray) else shared.toarray()
        system = self._table(self._others) - shared
        scaling = np.sqrt(reciprocal(self._rest_totals))
        roots, vectors = np.linalg.eigh(system * np.outer(scaling, scaling))
        real = roots > _ZERO
        return np.asarray(scaling[:, None] * vectors[:, real] / np.sqrt(roots[real]))

    def _iterate(self, sums: Floats, allowed: Floats) -> Floats:
        """Conjugate gradients on all columns at once, scaled by the diagonal.

        A column stops when its squared scaled residual is within ``allowed``. SciPy's
        solver takes one column, and so would read the matrix once for each.
        """
        crossed, inverse_totals = self._crossed, self._inverse_totals
        assert isinstance(crossed, sparse.csr_array)
        products, system = self._cross(self._others), None
        # Where few units move, the system has far fewer entries than C, and takes many
        # steps. So it is written out, once the steps have cost as much as that does.
        links = np.diff(crossed.indptr).astype(float)
        break_even = int(links @ links / max(crossed.nnz, 1))
        diagonal = self._rest_totals - (crossed * crossed).T @ inverse_totals[:, 0]
        scaling = reciprocal(diagonal, _ZERO * self._rest_totals)[:, None]
        solution, residual = np.zeros_like(sums), sums.copy()
        direction = scaling * residual
        error = _column_products(residual, direction)
        # Exact arithmetic would need one step a level at most.
        for count in range(20 * len(sums)):
            if not (active := error > allowed).any():
                return solution
            if count == break_even:
                written = products - crossed.T @ (crossed * inverse_totals)
                system = written.tocsr() if written.nnz < 2 * crossed.nnz else None
            if system is None:
                overlap = inverse_totals * (crossed @ direction)
                image = products @ direction - crossed.T @ overlap
            else:
                image = system @ direction
            step = active * error * reciprocal(_column_products(direction, image))
            solution += step * direction
            residual -= step * image
            scaled = scaling * residual
            previous, error = error, _column_products(residual, scaled)
            direction = scaled + error * reciprocal(previous) * direction
        raise np.linalg.LinAlgError(
            "The absorbed effects could not be solved for. Absorb fewer factors, or "
            "use weights that differ less in size."
        )

    @cached_property
    def components(self) -> dict[tuple[int, int], tuple[Ints, Ints]]:
        """For each pair of factors, the connected set that each level belongs to."""
        used = slice(None) if self.weights is None else self.weights > 0
        found = {}
        for i, j in itertools.combinations(range(len(self.codes)), 2):
            ends = self.codes[i][used], self.codes[j][used] + self.sizes[i]
            nodes = self.sizes[i] + self.sizes[j]
            links = np.ones(len(ends[0]), dtype=bool)
            graph = sparse.coo_array((links, ends), shape=(nodes, nodes))
            labels = csgraph.connected_components(graph, directed=False)[1]
            found[i, j] = labels[: self.sizes[i]], labels[self.sizes[i] :]
        return found

    @cached_property
    def rank(self) -> int:
        """The degrees of freedom that the effects take, the constant included.

        It is exact for one or two factors, and for more if all but the largest have
        300 levels in all or fewer. Otherwise it counts the redundancies between pairs
        of factors only, and so may be too high, which is the safe side.
        """
        present = [totals > 0 for totals in self._totals]
        if not self._others:
            return int(present[0].sum())
        if self._is_small:
            return int(present[self.largest].sum()) + self._inverse_root.shape[1]
        redundant = [0] * len(self.codes)
        for (_, j), (_, labels) in self.components.items():
            redundant[j] = max(redundant[j], len(np.unique(labels[present[j]])))
        return int(sum(own.sum() for own in present)) - sum(redundant)

    def rank_of(self, factors: Sequence[int]) -> int:
        """The `rank` of some of the factors, by their numbers."""
        if len(factors) == 1:
            return int(np.count_nonzero(self._totals[factors[0]]))
        return Absorber([self.codes[j] for j in factors], self.weights).rank

    def leverage(self) -> Floats:
        """Each row's hat value in the regression on the effects.

        Beyond 2,000 levels outside the largest factor, it is that of a design in which
        the factors are orthogonal, as in a balanced panel.
        """
        first = self.codes[self.largest]
        weights = np.ones(len(first)) if self.weights is None else self.weights
        if self._others and len(self._rest_totals) > _LEVERAGE_LEVELS:
            pairs = zip(self._totals, self.codes, strict=True)
            return 1 - np.prod(
                [1 - weights * reciprocal(t)[c] for t, c in pairs], axis=0
            )
        values = self._inverse_totals[first, 0]
        if self._others:
            means = sparse.diags_array(self._inverse_totals[:, 0]) @ self._crossed
            step = _LEVERAGE_CELLS // len(self._rest_totals)
            for rows in row_blocks(len(first), step):
                dummies = self._dummies(self._others, [c[rows] for c in self.codes])
                loadings = dummies @ self._inverse_root
                loadings -= means[first[rows]] @ self._inverse_root
                values[rows] += np.einsum("ij,ij->i", loadings, loadings)
        return weights * values

    def determined(self) -> Bools:
        """For which rows the rows of positive weight fix the sum of the effects.

        Each of the row's levels must have weight, and each two must be connected.
        With three factors or more that is necessary, but may not be enough.
        """
        codes = self.codes
        known = (self._totals[0] > 0)[codes[0]]
        for (i, j), (left, right) in self.components.items():
            known &= left[codes[i]] == right[codes[j]]
        return np.asarray(known)
