"""Evaluating the expressions that a formula's terms multiply."""

import builtins
import copy
import functools
from collections.abc import Mapping
from dataclasses import field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins

from semirobust.base.data.columns import (
    align,
    as_series,
    find_column,
    get_column,
    is_labelled,
    normalize,
    reject_unusable,
    take_rows,
)
from semirobust.base.data.formula import names_in
from semirobust.base.numerics import Bools
from semirobust.base.state import Import, record

# An expression that calls one of these deals with missing values itself.
_HANDLES_MISSING = frozenset(
    {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"}
    | {"ffill", "bfill", "interpolate", "combine_first"}
)


class Value(NamedTuple):
    """An evaluated factor: a normalised column or a matrix, and what C() asked for."""

    data: Any
    categorical: bool = False
    contrast: Any = None
    levels: Any = None

    def missing(self) -> Bools:
        """The rows without a value."""
        flags = np.asarray(pd.isna(getattr(self.data, "array", self.data)))
        return flags if flags.ndim == 1 else np.logical_or.reduce(flags, axis=1)


def _categorical(data: Any, contrast: Any = None, levels: Any = None) -> Value:
    if isinstance(data, Value):
        contrast = data.contrast if contrast is None else contrast
        data, levels = data.data, data.levels if levels is None else levels
    return Value(data, True, contrast, levels)


class Table:
    """The columns that formulas read, each normalised once, on first use."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.columns: dict[str, pd.Series] = {}
        self.integers: set[str] = set()

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self.columns:
            self.add(name, get_column(self.frame, name))
        return self.columns[name]

    def add(self, name: str, column: pd.Series) -> None:
        """Take ``column``, which is in the frame's row order, as a variable."""
        self.columns[name] = normalize(column)
        if column.dtype.kind in "iu":
            self.integers.add(name)

    def take(self, rows: Bools, names: list[str]) -> dict[str, pd.Series]:
        """Some rows of some variables, indexed 0, 1, ..."""
        return {name: take_rows(self[name], rows) for name in names}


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
    width: int = 1
    rowwise: bool = True

    def evaluate(self, table: Table, learn_from: Bools | None = None) -> Value:
        """The value in every row; transforms first learn from ``learn_from``."""
        if self.environment is None:
            return Value(table[self.variables[0]])
        if learn_from is not None:
            self.transforms = []
        scope = self._scope(table, learn_from)
        try:
            with np.errstate(all="ignore"):
                result = eval(self.name, scope)
        except Exception as error:
            for name in self.variables:
                if table[name].dtype == object:
                    reject_unusable(table[name], name)
            raise ValueError(f"Cannot evaluate {self.name!r}: {error}") from error
        value = result if isinstance(result, Value) else Value(result)
        data = value.data
        if np.ndim(data) == 0 or len(data) != len(table):
            raise ValueError(f"{self.name!r} must give one value for each row.")
        if np.ndim(data) == 2 and np.shape(data)[1] > 1:
            return value._replace(data=np.asarray(data, dtype=float))
        return value._replace(data=normalize(as_series(data, self.name)))

    def missing(self, table: Table, value: Value) -> Bools:
        """Rows with no value, or made from none: ``I(x > 0)`` hides a missing x."""
        flags = value.missing()
        if self.environment is not None:
            names = names_in(self.name)
            if _HANDLES_MISSING.isdisjoint(names.functions + names.attributes):
                for name in self.variables:
                    flags = flags | table[name].isna().to_numpy()
        return flags

    def is_rowwise(self, table: Table, value: Value, rows: Bools) -> bool:
        """Whether a row's value ignores other rows; ``x - x.mean()`` does not."""
        if self.environment is None:
            return True
        ends = np.zeros_like(rows)
        ends[np.flatnonzero(rows)[[0, -1, rows.sum() // 2]]] = True
        try:
            alone = self.evaluate(
                Table(pd.DataFrame(table.take(ends, self.variables)))
            ).data
        except ValueError:
            return False
        alone, together = np.asarray(alone), np.asarray(value.data[ends])
        if alone.dtype == together.dtype == float:
            return bool(np.allclose(alone, together, rtol=1e-9, atol=0))
        return alone.tolist() == together.tolist()

    def _scope(self, table: Table, learn_from: Bools | None) -> dict[str, Any]:
        names = names_in(self.name)
        scope = {n: getattr(patsy.builtins, n) for n in patsy.builtins.__all__}
        for name, value in (self.environment or {}).items():
            scope[name] = self._resolve(name, value)
        scope.update(C=_categorical, Q=table.__getitem__)
        learnt = iter(self.transforms)
        for name in names.functions:
            if factory := getattr(
                scope.get(name), "__patsy_stateful_transform__", None
            ):
                scope[name] = functools.partial(
                    self._transform, factory, len(table), learn_from, learnt
                )
        scope.update({name: table[name] for name in self.variables})
        return scope

    def _resolve(self, name: str, value: Any) -> Any:
        try:
            return value.resolve() if isinstance(value, Import) else value
        except (ImportError, AttributeError):
            raise ValueError(
                f"{self.name!r} uses {name!r}, and code is not saved with results. "
                f"Make {value.module}.{value.path} importable, or pass the finished "
                "regressors with transform=False."
            ) from None

    def _transform(
        self,
        factory: type,
        nobs: int,
        learn_from: Bools | None,
        learnt: Any,
        /,
        *args: Any,
        **keywords: Any,
    ) -> Any:
        """Run one of patsy's stateful transforms on the complete rows only."""
        data = {
            place: np.asarray(arg, dtype=float)
            for place, arg in enumerate(args)
            if np.shape(arg)[:1] == (nobs,) and not isinstance(arg, list | tuple)
        }
        rows = np.ones(nobs, dtype=bool) if learn_from is None else learn_from.copy()
        for values in data.values():
            if np.isinf(values[rows]).any():
                raise ValueError("it is infinite in some rows. Correct or drop them.")
            rows &= ~np.isnan(values.reshape(nobs, -1)).any(axis=1)
        args = tuple(data[i][rows] if i in data else a for i, a in enumerate(args))
        transform = factory()
        if learn_from is None:
            vars(transform).update(next(learnt))
        else:
            transform.memorize_chunk(*args, **keywords)
            transform.memorize_finish()
            state = vars(transform)
            # patsy sums in long doubles, whose bytes mean other numbers elsewhere.
            for key, value in state.items():
                if getattr(value, "dtype", None) == np.longdouble:
                    state[key] = value.astype(float)
            self.transforms.append(state)
        result = np.asarray(transform.transform(*args, **keywords), dtype=float)
        filled = np.full((nobs, *result.shape[1:]), np.nan)
        filled[rows] = result
        return pd.Series(filled) if filled.ndim == 1 else filled


def make_factor(
    code: str, table: Table, namespace: Mapping[str, Any], rows: Any, index: pd.Index
) -> Factor:
    """Sort the names in ``code`` into columns and the caller's own objects.

    A caller's array with a value for each row of ``index`` becomes a column, of
    which ``rows`` are in the table.
    """
    if code.isidentifier() and code in table.frame.columns:
        return Factor(code, [code])
    names = names_in(code)
    variables, environment = list(names.quoted), {}
    for name in dict.fromkeys(names.values + names.functions):
        is_value = name in names.values
        if is_value and (
            name in table.columns or find_column(table.frame, name) is not None
        ):
            variables.append(name)
        elif name in namespace:
            value = namespace[name]
            if isinstance(value, pd.Series | np.ndarray) and value.shape == index.shape:
                column = as_series(value, name)
                column = align(column, index, repr(name), by_label=is_labelled(value))
                table.add(name, column.iloc[rows])
                variables.append(name)
            elif isinstance(value, list | dict | np.ndarray | pd.DataFrame | pd.Series):
                environment[name] = copy.copy(value)
            else:
                environment[name] = value
        elif not (hasattr(patsy.builtins, name) or hasattr(builtins, name)):
            if name == "np":
                environment[name] = np
            elif is_value:
                get_column(table.frame, name)
            else:
                raise ValueError(f"{code!r} calls {name!r}, which is not defined.")
    if code.isidentifier() and not variables:
        if not environment:
            get_column(table.frame, code)
        return Factor(code, [], environment)
    variables = list(dict.fromkeys(variables))
    return Factor(code, variables, None if code.isidentifier() else environment)
