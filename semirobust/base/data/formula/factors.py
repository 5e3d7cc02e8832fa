"""The expressions that a formula's terms multiply, and their values."""

import ast
import builtins
import copy
import warnings
from collections.abc import Mapping
from dataclasses import field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins

from semirobust.base.data import columns
from semirobust.base.data.columns import Table, held_like
from semirobust.base.data.formula.expressions import Categories, Evaluation, Memory
from semirobust.base.data.formula.syntax import coding_names, names_in
from semirobust.base.data.formula.unknowns import mark, missing_rows
from semirobust.base.numerics import Bools, Ints
from semirobust.base.state import Import, record

_PATSY_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
# Two runs of an expression agree if they differ by less than this share of its size.
# It is above what float32 loses in a few operations, and far below an overflow.
_ROUNDING = 1e-5
# A function that cannot be seen into is tried on this many rows together.
_PROBED_ROWS = 500
_ONLY_CODE = ("C", "I", "Q", "i", "Treatment")  # functions that calculate nothing


class Value(NamedTuple):
    """An evaluated factor: a normalised column or a matrix, and what C() asked for."""

    data: Any
    categorical: bool = False
    contrast: Any = None
    levels: Any = None
    integer: bool = False  # whether pandas gave whole numbers, now held as floats
    crosses_rows: bool = False
    opaque: bool = False  # whether it called code that might read other rows
    coded_text: pd.Series | None = None  # a plain column of text, as categories

    @property
    def quickest(self) -> Any:
        """The data in the form that is quickest to tell apart."""
        return self.data if self.coded_text is None else self.coded_text

    def missing(self) -> Bools:
        """The rows without a value."""
        return missing_rows(self.quickest)


class _Run(NamedTuple):
    value: Value
    memory: Memory


@record("factor")
class Factor:
    """One expression, with all it takes to evaluate it again on new data."""

    name: str
    variables: list[str]
    # None for a plain column. Otherwise the name is Python code, and these are the
    # caller's objects that it uses.
    environment: dict[str, Any] | None = None
    # What center(), bs() and the like learnt from the data, in order of call.
    transforms: list[dict[str, Any]] = field(default_factory=list)
    levels: list[Any] | None = None
    base: int = 0  # the place among the levels of the one that the user named as base
    width: int = 1
    rowwise: bool = True
    # The value in the fit of each statistic in the code, such as x.mean().
    statistics: dict[str, Any] = field(default_factory=dict)
    # How each variable was held. Formats 1 and 2 have None: they evaluated the code on
    # normalised columns, and their levels are named accordingly.
    prototypes: dict[str, Any] | None = None

    def evaluate(self, table: Table, learn_from: Bools | None = None) -> Value:
        """The value in every row; transforms first learn from ``learn_from``."""
        if self.environment is None:
            (name,) = self.variables
            return Value(table[name], coded_text=table.coded_text.get(name))
        scope = self._scope()
        try:
            with np.errstate(all="ignore"):
                value, memory = self._best_run(scope, table, learn_from)
        except Warning:
            raise
        except Exception as error:
            for name in self.variables:
                if table[name].dtype == object:
                    columns.reject_unusable(table[name], name)
            raise ValueError(f"Cannot evaluate {self.name!r}: {error}") from error
        self.transforms, self.statistics = memory.transforms, memory.statistics
        return value

    def _best_run(
        self, scope: dict[str, Any], table: Table, learn_from: Bools | None
    ) -> _Run:
        """The run on the columns as pandas holds them, unless their dtypes spoil it.

        A run on floats takes over where integers overflow or a dtype lacks an
        operation, and restores the digits that float32 loses.
        """

        def run(variables: dict[str, pd.Series], index: pd.Index) -> _Run:
            memory = Memory()
            if learn_from is None:
                memory = Memory(self.transforms, self.statistics)
            evaluation = Evaluation(scope, variables, index, memory, learn_from)
            return _Run(_as_value(self.name, evaluation, index), memory)

        def widened(names: list[str]) -> dict[str, pd.Series]:
            return held | {name: table[name].set_axis(index).copy() for name in names}

        def second_opinion(names: list[str]) -> _Run | None:
            try:
                with warnings.catch_warnings(action="ignore"):
                    return run(widened(names), index)
            except Exception:
                return None

        if self.prototypes is None:
            return run({n: table[n] for n in self.variables}, pd.RangeIndex(len(table)))
        index, examples = table.frame.index, self.prototypes
        held = {n: held_like(table.held(n), examples[n]) for n in self.variables}
        try:
            found = run(held, index)
        except Warning:
            raise
        except Exception:
            if (other := second_opinion(self.variables)) is None:
                raise
            return other
        whole = [name for name, column in held.items() if column.dtype.kind in "iu"]
        single = [name for name, column in held.items() if _is_single(column)]
        if not _calculates(self.name):
            return found
        other = second_opinion(whole) if whole else None
        if other and _agree(found.value, other.value) is False:
            found = other
        other = second_opinion(whole + single) if single else None
        if other and not found.value.integer and _agree(found.value, other.value):
            found = found if found.value.categorical else other
        return found

    def _scope(self) -> dict[str, Any]:
        scope = dict(_PATSY_NAMES)
        for name, value in (self.environment or {}).items():
            try:
                scope[name] = value.resolve() if isinstance(value, Import) else value
            except (ImportError, AttributeError):
                raise ValueError(
                    f"{self.name!r} uses {name!r}, which could not be loaded with the "
                    f"results. Make {value.module}.{value.path} importable, or pass "
                    "the finished regressors with transform=False."
                ) from None
        return scope

    def settle(self, table: Table, value: Value, rows: Bools) -> None:
        """After learning: note if rows depend on others, and drop C()'s contrasts."""
        if self.environment is None:
            return
        for name in coding_names(self.name):
            self.environment.pop(name, None)
        self.rowwise = not value.crosses_rows and (
            not value.opaque
            or all(
                self._repeats(table, value, probe)
                for probe in self._probes(table, rows)
            )
        )

    @property
    def names_reference(self) -> bool:
        """Whether it is an ``i()`` with ``ref=``, in the spelling that formulas get."""
        return self.name.startswith("i(") and ", ref=" in self.name

    def without_data(self, nobs: int) -> "Factor":
        """A copy with no table of the caller's that the code named."""
        if not self.environment:
            return self
        small = {
            key: value
            for key, value in self.environment.items()
            if not isinstance(value, pd.DataFrame | pd.Series | np.ndarray)
            or value.shape[:1] < (nobs,)
        }
        return replace(self, environment=small)

    def _probes(self, table: Table, rows: Bools) -> list[Ints]:
        """Sets of rows that would show a dependence on the others.

        They are single rows, at the ends of the data and of each variable, where
        trends, ranks and winsorising show; and some rows in reverse, for groups.
        """
        used = np.flatnonzero(rows)
        alone = {used[0], used[len(used) // 2], used[-1]}
        for name in self.variables:
            column = table[name].iloc[used]
            absent = column.isna().to_numpy()
            alone.add(used[absent.argmax()])
            if columns.is_numeric(column) and not absent.all():
                alone |= {used[column.argmin()], used[column.argmax()]}
        step = max(2, len(used) // _PROBED_ROWS)
        return [used[::-step], *(np.array([row]) for row in sorted(alone))]

    def _repeats(self, table: Table, value: Value, probe: Ints) -> bool:
        """Whether some rows have the same values without the others."""
        part = {n: table[n].iloc[probe].reset_index(drop=True) for n in self.variables}
        try:
            with warnings.catch_warnings(action="ignore"):
                alone = self.evaluate(Table(pd.DataFrame(part, range(len(probe)))))
        except ValueError:
            return False
        together = value.data[probe] if value.data.ndim > 1 else value.data.iloc[probe]
        if (same := _agree(alone, Value(together))) is not None:
            return same
        return alone.data.astype(str).tolist() == together.astype(str).tolist()


def _is_single(column: pd.Series) -> bool:
    return column.dtype.kind == "f" and column.dtype.itemsize < 8


def _calculates(code: str) -> bool:
    """False for ``C(year)`` and ``I(age > 30)``, which no dtype can spoil."""
    for node in ast.walk(ast.parse(code, mode="eval")):
        called = getattr(node.func, "id", "") if isinstance(node, ast.Call) else "I"
        if isinstance(node, ast.BinOp) or called not in _ONLY_CODE:
            return True
    return False


def _agree(one: Value, other: Value) -> bool | None:
    """Whether two values are the same numbers, where the first did not overflow.

    None if they are not both numbers.
    """
    if not all(value.data.dtype.kind in "biuf" for value in (one, other)):
        return None
    first, second = (
        pd.DataFrame(value.data).to_numpy(dtype=float, na_value=np.nan)
        for value in (one, other)
    )
    if first.shape != second.shape:
        return False
    compared = ~np.isinf(first)
    first, second = first[compared], second[compared]
    sizes = np.abs(second[np.isfinite(second)])
    noise = _ROUNDING * np.median(sizes) if len(sizes) else 0.0
    return bool(np.allclose(first, second, _ROUNDING, noise, equal_nan=True))


def _as_value(code: str, evaluation: Evaluation, index: pd.Index) -> Value:
    """Run the code, and line its result up with ``index`` as a new column would be."""
    found = evaluation.visit(ast.parse(code, mode="eval").body)
    asked = found.value if isinstance(found.value, Categories) else None
    found = asked.data if asked else found
    if isinstance(found.value, list | tuple | range):
        found = mark(
            pd.Series(found.value)
            if np.ndim(found.value) == 1
            else np.array(found.value)
        )
    integer = getattr(getattr(found.value, "dtype", None), "kind", "") in ("i", "u")
    data = _on_index(columns.to_pandas(found.revealed()), index)
    if np.ndim(data) == 0 or len(data) != len(index):
        raise ValueError("it must give one value for each row.")
    if np.ndim(data) == 2 and np.shape(data)[1] > 1:
        data = pd.DataFrame(data).to_numpy(dtype=float, na_value=np.nan)
    else:
        data = columns.normalize(columns.as_series(data, code))
    return Value(
        data,
        categorical=asked is not None,
        contrast=asked and asked.contrast,
        levels=asked and asked.levels,
        integer=integer,
        crosses_rows=evaluation.crosses_rows,
        opaque=evaluation.opaque,
    )


def _on_index(data: Any, index: pd.Index) -> Any:
    if not columns.is_labelled(data) or data.index.equals(index):
        return data
    if data.index.nlevels == index.nlevels:
        ours, theirs = data.index.isin(index).all(), index.isin(data.index).all()
        if data.index.is_unique and (theirs or (ours and index.is_unique)):
            return data.reindex(index)
    if data.index.equals(pd.RangeIndex(len(index))):
        return data  # made afresh from an array, with no labels of its own
    raise ValueError(
        "its result has an index that cannot be matched to the data's. Give the data "
        "a unique index, and keep it in the result, as groupby's transform does."
    )


def make_factor(
    code: str, table: Table, namespace: Mapping[str, Any], positions: Ints
) -> Factor:
    """Sort the names in ``code`` into columns and the caller's own objects.

    A caller's array with a value for each row of the whole frame becomes a column, of
    which the table has the rows at ``positions``.
    """
    if code.isidentifier() and code in table.frame.columns:
        return Factor(code, [code])
    names, index = names_in(code), table.whole.index
    variables, environment = list(names.quoted), {}
    for name in dict.fromkeys(names.values + names.functions):
        is_column = name in names.values and (
            name in table.added or columns.find_column(table.frame, name) is not None
        )
        if is_column:
            variables.append(name)
        ours = name == "i" and not callable(namespace.get(name))
        if (is_column and name not in names.functions) or (
            ours and (is_column or name not in names.values)
        ):
            continue
        if name in namespace:
            value = namespace[name]
            if isinstance(value, pd.Series | np.ndarray) and value.shape == index.shape:
                column = columns.aligned_column(value, index, repr(name))
                table.add(name, column.iloc[positions])
                variables.append(name)
            elif isinstance(value, list | dict | np.ndarray | pd.DataFrame | pd.Series):
                environment[name] = copy.copy(value)
            else:
                environment[name] = value
        elif name == "np":
            environment[name] = np
        elif name not in _PATSY_NAMES and not hasattr(builtins, name):
            if name in names.functions:
                raise ValueError(f"{code!r} calls {name!r}, which is not defined.")
            columns.get_column(table.frame, name)
    variables = list(dict.fromkeys(variables))
    if code.isidentifier() and variables:
        return Factor(code, variables)
    if code.isidentifier() and not environment:
        columns.get_column(table.frame, code)
    prototypes = {name: table.prototype(name) for name in variables}
    return Factor(code, variables, environment, prototypes=prototypes)
