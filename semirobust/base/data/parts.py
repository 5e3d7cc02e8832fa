"""Each role's source as factors on a table, whether it came as text or as arrays."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from semirobust.base.data import columns
from semirobust.base.data.factors import Factor, make_factor
from semirobust.base.data.formula import Term, parse_response, parse_terms
from semirobust.base.data.roles import (
    Effects,
    Labels,
    Numbers,
    Regressors,
    Response,
    Role,
)
from semirobust.base.data.sources import Context, Terms
from semirobust.base.data.table import Table
from semirobust.base.options import quoted


class Part(NamedTuple):
    """A role's factors, the table they are evaluated on, and an array's columns."""

    role: Role
    table: Table
    factors: dict[str, Factor]
    terms: list[Term]
    sources: list[str] | None = None


def make_part(key: str, role: Role, context: Context, table: Table) -> Part | None:
    """A role's part; None for an optional role that has no source.

    ``table`` holds the context's rows, and is shared by all the roles given as text.
    """
    source = role.source
    if isinstance(source, Terms):
        is_outcome = isinstance(role, Response)
        text = source.text
        terms: list[Term] = (
            [(parse_response(text),)] if is_outcome else parse_terms(text)
        )
        return _formula_part(role, terms, context, table)
    if isinstance(role, Effects):
        return None if source is None else _effects_part(key, role, context)
    if isinstance(role, Labels | Numbers):
        if source is not None:
            return _column_part(role, _named_column(source, key, context))
        index = context.frame.index
        if isinstance(role, Numbers) or role.level is None or index.nlevels != 2:
            return None
        level = pd.Series(index.get_level_values(role.level))
        return _column_part(role, _named_column(level.set_axis(index), key, context))
    if context.formula is not None:
        raise TypeError(f"With from_formula, {key} must be text such as 'a + b'.")
    if source is None or isinstance(source, str):
        raise TypeError(
            f"{key} must be an array, Series or DataFrame; got {source!r}. "
            "To name columns, use from_formula."
        )
    if isinstance(role, Regressors):
        return _matrix_part(key, role, context.frame.index)
    column = columns.aligned_column(source, context.frame.index, key)
    default = "y" if key == "endog" else key
    return _column_part(role, column.rename(column.name or default))


def _formula_part(
    role: Role, terms: list[Term], context: Context, table: Table
) -> Part:
    factors = {
        code: make_factor(code, table, context.namespace, context.positions)
        for code in dict.fromkeys(code for term in terms for code in term)
    }
    return Part(role, table, factors, terms)


def _named_column(source: Any, key: str, context: Context) -> pd.Series:
    """The context's rows of a column that is given, or named, by ``source``."""
    if isinstance(source, str):
        column = columns.get_column(context.frame, source).rename(source)
    else:
        column = columns.aligned_column(source, context.frame.index, key)
    column = column.rename(key if column.name is None else str(column.name))
    return columns.take_positions(column, context.positions)


def _column_part(role: Role, column: pd.Series) -> Part:
    name = str(column.name)
    return Part(role, Table(column.to_frame(name)), {name: Factor(name, [name])}, [])


def _effects_part(key: str, role: Effects, context: Context) -> Part:
    frame, terms = context.frame, []
    found: dict[str, pd.Series] = {}
    for place, source in enumerate(columns.column_sources(role.source)):
        pieces = [source]
        if isinstance(source, str) and columns.find_column(frame, source) is None:
            pieces = [name.strip() for name in source.split(":")]
        named = [_named_column(p, f"{key}{place + 1}", context) for p in pieces]
        found |= {column.name: column.reset_index(drop=True) for column in named}
        terms.append(tuple(column.name for column in named))
    if len(set(terms)) < len(terms):
        raise ValueError(f"{key} has several columns of one name. Rename them.")
    factors = {name: Factor(name, [name]) for name in found}
    return Part(role, Table(pd.DataFrame(found)), factors, terms)


def _matrix_part(key: str, role: Regressors, index: pd.Index) -> Part:
    source = columns.to_pandas(role.source)
    if not columns.is_labelled(source) and np.ndim(source) not in (1, 2):
        raise ValueError(f"{key} must be a matrix; its shape is {np.shape(source)}.")
    frame = pd.DataFrame(source)
    frame = columns.align(frame, index, key, by_label=columns.is_labelled(role.source))
    normalized = [columns.normalize(column) for _, column in frame.items()]
    ones = [_is_intercept(column) for column in normalized]
    constant = ones.index(True) if any(ones) else None
    names = [str(name) for name in frame.columns]
    if not columns.is_labelled(source) or getattr(source, "name", "") is None:
        names = [f"{role.prefix}{j + 1}" for j in range(len(names) - any(ones))]
        if constant is not None:
            names.insert(constant, "const")
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"{key} has several columns named {quoted(repeated)}.")
    table = Table(pd.DataFrame(index=index))
    for name, column in zip(names, normalized, strict=True):
        table.columns[name] = (
            column.astype(float) if column.dtype.kind == "b" else column
        )
    terms: list[Term] = [
        () if j == constant else (name,) for j, name in enumerate(names)
    ]
    factors = {term[0]: Factor(term[0], [term[0]]) for term in terms if term}
    return Part(role, table, factors, terms, names)


def _is_intercept(column: pd.Series) -> bool:
    if not columns.is_numeric(column):
        return False
    values = column.to_numpy(dtype=float, na_value=np.nan)
    return bool((values == 1).any() and ((values == 1) | np.isnan(values)).all())
