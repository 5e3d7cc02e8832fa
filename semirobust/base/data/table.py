"""The columns that formulas read."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from semirobust.base.data.columns import (
    get_column,
    mark_missing,
    normalize,
    take_positions,
    take_rows,
    text_as_categories,
)
from semirobust.base.numerics import Bools, Ints

_WIDE_INTEGERS = {np.dtype: "int64", pd.ArrowDtype: "int64[pyarrow]"}


class Table:
    """Some rows of a frame: ``table[name]`` is normalised, ``held(name)`` is not."""

    def __init__(self, whole: pd.DataFrame, positions: Ints | None = None) -> None:
        self.whole = whole
        self.frame = whole if positions is None else take_positions(whole, positions)
        self.columns: dict[str, pd.Series] = {}
        # Hashing is most of the time that text takes, so each column is coded once.
        self.coded_text: dict[str, pd.Series] = {}
        self.added: dict[str, pd.Series] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self.columns:
            column = self._column(name)
            if (coded := text_as_categories(column)) is None:
                self.columns[name] = normalize(column)
            else:
                self.coded_text[name], self.columns[name] = coded, coded.astype(object)
        return self.columns[name]

    def _column(self, name: str) -> pd.Series:
        return self.added[name] if name in self.added else get_column(self.frame, name)

    def add(self, name: str, column: pd.Series) -> None:
        """Take ``column``, which is in the frame's row order, as a variable."""
        self.added[name] = column.set_axis(self.frame.index)

    def prototype(self, name: str) -> Any:
        """An empty array that records how a column is held, where that can matter."""
        column = self._column(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return pd.Categorical([], dtype=self[name].dtype)
        if column.dtype.kind in "iu":
            return np.empty(0, np.int64)
        if column.dtype.kind == "f":
            return np.empty(0, np.float32 if column.dtype.itemsize == 4 else float)
        return None

    def held(self, name: str) -> pd.Series:
        """A copy of a column with its index and dtype, but integers in 64 bits."""
        column = mark_missing(self._column(name)).copy().rename(name)
        if column.dtype.kind in "iu" and column.dtype.itemsize < 8:
            kinds = _WIDE_INTEGERS.items()
            wide = (w for kind, w in kinds if isinstance(column.dtype, kind))
            return column.astype(next(wide, "Int64"))
        return column

    def take(self, rows: Bools, names: Iterable[str]) -> dict[str, pd.Series]:
        """Some rows of some normalised variables, indexed 0, 1, ..."""
        return {name: take_rows(self[name], rows) for name in names}


def held_like(column: pd.Series, example: Any) -> pd.Series:
    """New values in the dtype of the fit's ``prototype``, if that holds them exactly.

    So ``a | b`` takes 1.0 for 1, and ``grade > "low"`` keeps the categories' order.
    """
    if example is None or column.dtype == example.dtype:
        return column
    if isinstance(example, pd.Categorical):
        known = column.dropna().isin(example.categories).all()
        return column.astype(object).astype(example.dtype) if known else column
    if column.dtype.kind not in "iuf" or column.dtype.kind == example.dtype.kind == "i":
        return column
    values = column.to_numpy(dtype=float, na_value=np.nan)
    present = values[~np.isnan(values)]
    with np.errstate(all="ignore"):
        if (present.astype(example.dtype) != present).any():
            return column
    gaps = example.dtype.kind == "i" and len(present) < len(values)
    floats = pd.Series(values, column.index, name=column.name)
    return floats.astype("Int64" if gaps else example.dtype)
