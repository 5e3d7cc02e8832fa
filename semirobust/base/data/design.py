"""Design matrices. patsy chooses the coding; the result is kept as plain values."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
import patsy

from semirobust.base.data.columns import (
    as_frame,
    factorize,
    is_numeric,
    reject_infinite,
    reject_unusable,
    take_rows,
    to_pandas,
)
from semirobust.base.data.factors import Factor, Table, Value
from semirobust.base.data.formula import Term
from semirobust.base.exceptions import SpecificationWarning, warn
from semirobust.base.numerics import Bools, Floats
from semirobust.base.options import quoted
from semirobust.base.state import record

MAX_LEVELS = 5000
MAX_CELLS = 2**30

# The factors that a block of columns multiplies, each with its contrast matrix.
Block = list[tuple[str, Floats | None]]


@record("design")
class Design:
    """How a table becomes a matrix.

    Attributes
    ----------
    names : list of str
        The columns, in patsy's order (categorical terms first) for a formula.
    terms : list of str
        The term each column belongs to.
    written_order : list of int
        The columns in the order the user wrote their terms.
    constant : int or None
        The position of the intercept, if the matrix holds one.
    sources : list of str or None
        For a design made from an array, that array's columns.
    implicit_constant : ndarray or None
        Without an intercept, the mix of columns that is 1 in every row, if there is
        one, as with a full set of dummies.
    """

    names: list[str]
    terms: list[str]
    written_order: list[int]
    constant: int | None
    factors: dict[str, Factor]
    blocks: list[Block]
    sources: list[str] | None
    implicit_constant: Floats | None = None

    @property
    def variables(self) -> list[str]:
        """The columns of the data that the design reads, in the order written."""
        used = (name for factor in self.factors.values() for name in factor.variables)
        return list(dict.fromkeys(used))

    @property
    def has_constant(self) -> bool:
        """Whether the matrix holds an intercept, or columns that add up to one."""
        return self.constant is not None or self.implicit_constant is not None

    @property
    def rowwise(self) -> bool:
        """False if some term, like ``I(x - x.mean())``, depends on the other rows."""
        return all(factor.rowwise for factor in self.factors.values())

    def variables_of(self, column: int) -> list[str]:
        """The columns of the data behind one column of the matrix."""
        factors = self._factors_of(column)
        return list(dict.fromkeys(v for f in factors for v in f.variables))

    def is_categorical(self, column: int) -> bool:
        """Whether a column is made of categorical factors alone."""
        return all(factor.levels is not None for factor in self._factors_of(column))

    def levels(self, variable: str) -> list[Any] | None:
        """The levels of a variable that enters as categories; None if as a number."""
        for factor in self.factors.values():
            direct = factor.environment is None or factor.name.startswith(("C(", "Q("))
            if factor.variables == [variable] and factor.levels is not None and direct:
                return factor.levels
        return None

    def _factors_of(self, column: int) -> list[Factor]:
        ends = np.cumsum([_width(block, self.factors) for block in self.blocks])
        block = self.blocks[int(np.searchsorted(ends, column, side="right"))]
        return [self.factors[name] for name, _ in block]

    def frame(self, data: Any) -> pd.DataFrame:
        """New data as a table with the columns that this design reads."""
        data = to_pandas(data)
        if self.sources is None or isinstance(data, dict):
            return as_frame(data)
        if isinstance(data, pd.DataFrame):
            return data.rename(columns=str)
        if isinstance(data, pd.Series) and set(self.variables) <= set(data.index):
            return as_frame(data)
        values = np.asarray(data)
        if values.ndim < 2:
            values = values.reshape((-1, 1) if len(self.variables) == 1 else (1, -1))
        for names in (self.sources, self.variables):
            if values.shape[1] == len(names):
                own = isinstance(data, pd.Series) and len(data) == len(values)
                return pd.DataFrame(values, data.index if own else None, names)
        raise ValueError(
            f"The new data have {values.shape[1]} columns; the model was fitted on "
            f"{len(self.sources)}: {quoted(self.sources)}."
        )

    def evaluate(self, data: Any) -> Floats:
        """The matrix for new data; a row with a missing value is all NaN."""
        table = Table(self.frame(data))
        missing = np.zeros(len(table), dtype=bool)
        values = {}
        for name, factor in self.factors.items():
            if not factor.rowwise:
                warn(
                    SpecificationWarning,
                    f"{name!r} depends on the other rows, so it may not mean on new "
                    "data what it meant in the fit. Use center() or standardize(), or "
                    "compute the column beforehand.",
                )
            values[name] = factor.evaluate(table)
            missing |= factor.missing(table, values[name])
        matrix = np.full((len(table), len(self.names)), np.nan)
        matrix[~missing] = self.build(values, ~missing)
        return matrix

    def build(self, values: dict[str, Value], rows: Bools) -> Floats:
        """The matrix of some complete rows, in Fortran order."""
        coded = {
            name: _code(factor, take_rows(values[name].data, rows))
            for name, factor in self.factors.items()
        }
        # Filling by columns is several times quicker than by rows.
        columns = np.empty((len(self.names), int(rows.sum())))
        start = 0
        for block in self.blocks:
            parts = [(coded[n] if c is None else c[coded[n]]).T for n, c in block]
            product = parts[0] if parts else np.ones((1, 1))
            for part in parts[1:]:
                # In patsy's column order the first factor varies fastest.
                width = len(part) * len(product)
                product = (part[:, None] * product).reshape(width, columns.shape[1])
            columns[start : start + len(product)] = product
            start += len(product)
        return columns.T

    def without_data(self, nobs: int) -> "Design":
        """A copy with no table of the caller's that the formula named."""
        factors = dict(self.factors)
        for name, factor in factors.items():
            if factor.environment:
                small = {
                    key: value
                    for key, value in factor.environment.items()
                    if not isinstance(value, pd.DataFrame | np.ndarray)
                    or value.shape[:1] < (nobs,)
                }
                factors[name] = dataclasses.replace(factor, environment=small)
        return dataclasses.replace(self, factors=factors)


def _width(block: Block, factors: dict[str, Factor]) -> int:
    widths = [factors[n].width if c is None else c.shape[1] for n, c in block]
    return int(np.prod(widths))


def _code(factor: Factor, data: Any) -> Any:
    """Level numbers for a categorical factor, a matrix for a numeric one."""
    if factor.levels is None:
        if data.ndim == 1 and len(data) and data.dtype.kind not in "iufb":
            reject_unusable(data, factor.name)
            raise ValueError(f"{factor.name!r} was numeric in the fit; pass numbers.")
        values = data.to_numpy(dtype=float) if data.ndim == 1 else data
        values = values.reshape(len(data), factor.width)
        reject_infinite(values, factor.name)
        return values
    codes, found = pd.factorize(data)
    known = {level: number for number, level in enumerate(factor.levels)}
    if unseen := [level for level in found if level not in known]:
        raise ValueError(
            f"{factor.name!r} has values that are not among its levels: "
            f"{quoted(unseen)}. Recode or drop those rows; the levels are "
            f"{quoted(factor.levels)}."
        )
    return np.array([known[level] for level in found], dtype=np.intp)[codes]


class _StandIn:
    """Tells patsy a factor's kind through its factor protocol, without the data."""

    origin = None

    def __init__(self, factor: Factor, contrast: Any) -> None:
        self._factor, self._contrast = factor, contrast

    def name(self) -> str:
        return self._factor.name

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        levels = self._factor.levels
        if levels is None:
            return np.zeros((1, self._factor.width))
        return patsy.builtins.C(levels[:1], self._contrast, levels)


def _learn_kind(factor: Factor, value: Value, rows: Bools, table: Table) -> None:
    """Record a factor's width, or the levels that occur in ``rows``."""
    factor.rowwise = factor.is_rowwise(table, value, rows)
    if value.data.ndim == 2:
        factor.width = value.data.shape[1]
        return
    if is_numeric(value.data) and not value.categorical:
        return
    column = take_rows(value.data, rows)
    if not value.categorical:
        reject_unusable(column, factor.name)
    levels = factorize(column)[1].tolist()
    if value.levels is not None:
        present = set(levels)
        levels = [level for level in value.levels if level in present]
    elif is_numeric(column) and table.integers.issuperset(factor.variables):
        levels = [int(v) if float(v).is_integer() else v for v in levels]
    if len(levels) < 2:
        raise ValueError(
            f"{factor.name!r} is constant in the rows used. Remove it from the model."
        )
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"{factor.name!r} has {len(levels):,} levels, and the limit is "
            f"{MAX_LEVELS:,}. Merge levels, or pass an identifier as groups."
        )
    factor.levels = levels


def _codings(
    terms: list[Term], factors: dict[str, Factor], values: dict[str, Value]
) -> list[tuple[int, list[str], list[Block]]]:
    """Each term's place as written, its columns and its blocks, in patsy's order."""
    if all(f.levels is None and f.width == 1 for f in factors.values()):
        # Plain numbers leave nothing to choose, and the intercept comes first.
        return [
            (place, [":".join(term) or "Intercept"], [[(name, None) for name in term]])
            for place, term in sorted(enumerate(terms), key=lambda item: bool(item[1]))
        ]
    stand_ins = {n: _StandIn(f, values[n].contrast) for n, f in factors.items()}
    written = [patsy.Term([stand_ins[name] for name in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [written], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot code the categories: {error}") from None
    codings = []
    for term, columns in info.term_slices.items():
        blocks = []
        for subterm in info.term_codings[term]:
            matrices = {f: c.matrix for f, c in subterm.contrast_matrices.items()}
            blocks.append([(f.name(), matrices.get(f)) for f in subterm.factors])
        codings.append((written.index(term), info.column_names[columns], blocks))
    return codings


def learn_design(
    terms: list[Term],
    factors: dict[str, Factor],
    values: dict[str, Value],
    rows: Bools,
    table: Table,
    *,
    intercept: bool,
    sources: list[str] | None,
) -> Design:
    """Learn the coding from ``rows``.

    Without ``intercept``, categories are still coded against one, which the model
    absorbs. Array columns (``sources``) keep their order and their constant's name.
    """
    for name, factor in factors.items():
        _learn_kind(factor, values[name], rows, table)
    if not intercept and () not in terms:
        terms = [(), *terms]
    codings = _codings(terms, factors, values)
    design = Design([], [], [], None, factors, [], sources)
    places = []
    for place, names, blocks in codings if sources is None else sorted(codings):
        if not (terms[place] or intercept):
            continue
        if not terms[place]:
            design.constant = len(design.names)
            names = names if sources is None else [sources[place]]
        design.names += names
        design.terms += [":".join(terms[place]) or names[0]] * len(names)
        design.blocks += blocks
        places += [place] * len(names)
    design.written_order = np.argsort(places, kind="stable").tolist()
    if rows.sum() * len(design.names) > MAX_CELLS:
        raise ValueError(
            f"{rows.sum():,} rows by {len(design.names):,} columns is past the limit "
            f"of {MAX_CELLS:,} cells. Use fewer rows, or factors with fewer levels."
        )
    return design
