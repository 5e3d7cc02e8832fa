"""From formulas or arrays to a Sample."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from semirobust.base import columns
from semirobust.base.checks import check_design, check_rows
from semirobust.base.design import Design, learn_design
from semirobust.base.factors import Factor, Table, Value, make_factor
from semirobust.base.formula import Term, parse_response, parse_terms
from semirobust.base.missing import Part, complete_rows
from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.base.options import check_choice, quoted
from semirobust.base.roles import Labels, Regressors, Response, Role
from semirobust.base.sample import Identifiers, Rows, Sample


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """The names a formula may use. Call this directly from ``from_formula``.

    ``eval_env`` is None for the caller's names, a number of frames further up, -1
    for none, a dict, or a ``patsy.EvalEnvironment``.
    """
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, int) and eval_env == -1:
        return {}
    return patsy.EvalEnvironment.capture(eval_env or 0, reference=2).namespace


def read_formulas(
    formula: str,
    roles: Mapping[str, Role],
    data: Any,
    *,
    subset: Any,
    missing: str,
    namespace: Mapping[str, Any],
) -> Sample:
    """Evaluate roles whose sources are formula text on the table ``data``."""
    frame = columns.as_frame(data)
    positions = _subset_positions(frame, subset)
    table = Table(frame if subset is None else frame.iloc[positions])
    parts = {}
    for key, role in roles.items():
        if isinstance(role, Labels):
            if (column := _label_column(key, role, frame)) is not None:
                column = column if subset is None else column.iloc[positions]
                parts[key] = _column_part(role, column)
            continue
        if not isinstance(role.source, str):
            raise TypeError(f"With from_formula, {key} must be text such as 'a + b'.")
        if isinstance(role, Response):
            terms: list[Term] = [(parse_response(role.source),)]
        else:
            terms = parse_terms(role.source)
        factors = {
            code: make_factor(code, table, namespace, positions, frame.index)
            for code in dict.fromkeys(code for term in terms for code in term)
        }
        parts[key] = Part(role, table, factors, terms)
    return _read(parts, frame.copy(deep=False), positions, missing, formula, True)


def read_arrays(roles: Mapping[str, Role], *, missing: str) -> Sample:
    """Read roles whose sources are arrays, Series or tables.

    A Sample as the first source is returned as it is: that is how ``from_formula``
    calls a model's constructor.
    """
    sources = [role.source for role in roles.values()]
    if isinstance(sources[0], Sample):
        return sources[0]
    given = next((s for s in sources if columns.is_labelled(s)), None)
    length = len(columns.as_series(sources[0], next(iter(roles))))
    frame = pd.DataFrame(index=pd.RangeIndex(length) if given is None else given.index)
    parts = {}
    for key, role in roles.items():
        if isinstance(role, Labels):
            if (column := _label_column(key, role, frame)) is not None:
                parts[key] = _column_part(role, column)
        elif role.source is None or isinstance(role.source, str):
            raise TypeError(
                f"{key} must be an array, Series or DataFrame; got {role.source!r}. "
                "To name columns, use from_formula."
            )
        elif isinstance(role, Response):
            column = _aligned_column(role.source, frame.index, key)
            default = "y" if key == "endog" else key
            parts[key] = _column_part(role, column.rename(column.name or default))
        else:
            parts[key] = _matrix_part(key, role, frame.index)
    labelled = given is not None or any(hasattr(s, "to_pandas") for s in sources)
    sample = _read(parts, frame, np.arange(len(frame)), missing, None, labelled)
    sample.rows.frame = None
    return sample


def _subset_positions(frame: pd.DataFrame, subset: Any) -> Ints:
    """The rows that a boolean mask or a list of index labels picks."""
    if subset is None:
        return np.arange(len(frame))
    if isinstance(subset, str):
        raise TypeError("subset must be a mask such as df.age > 30, or index labels.")
    if not isinstance(subset, slice | pd.Index):
        mask = columns.normalize(columns.as_series(subset, "subset"))
        if pd.api.types.is_bool_dtype(mask.dtype):
            mask = _aligned_column(subset, frame.index, "subset")
            return np.flatnonzero(mask.to_numpy(dtype=bool, na_value=False))
    return pd.Series(np.arange(len(frame)), frame.index).loc[subset].to_numpy()


def _aligned_column(source: Any, index: pd.Index, key: str) -> pd.Series:
    column = columns.as_series(source, key)
    return columns.align(column, index, key, by_label=columns.is_labelled(source))


def _label_column(key: str, role: Labels, frame: pd.DataFrame) -> pd.Series | None:
    if isinstance(role.source, str):
        return columns.get_column(frame, role.source).rename(role.source)
    if role.source is not None:
        column = _aligned_column(role.source, frame.index, key)
    elif role.level is not None and frame.index.nlevels == 2:
        column = pd.Series(frame.index.get_level_values(role.level))
    else:
        return None
    return column.rename(key if column.name is None else column.name)


def _column_part(role: Role, column: pd.Series) -> Part:
    name = str(column.name)
    return Part(role, Table(column.to_frame(name)), {name: Factor(name, [name])}, [])


def _matrix_part(key: str, role: Regressors, index: pd.Index) -> Part:
    source = columns.to_pandas(role.source)
    if not columns.is_labelled(source) and np.ndim(source) not in (1, 2):
        raise ValueError(f"{key} must be a matrix; its shape is {np.shape(source)}.")
    frame = pd.DataFrame(source)
    frame = columns.align(frame, index, key, by_label=columns.is_labelled(role.source))
    normalized = [columns.normalize(frame.iloc[:, j]) for j in range(frame.shape[1])]
    ones = [columns.is_numeric(c) and c.min() == c.max() == 1 for c in normalized]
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


def _read(
    parts: dict[str, Part],
    frame: pd.DataFrame,
    positions: Ints,
    missing: str,
    formula: str | None,
    labelled: bool,
) -> Sample:
    check_choice("missing", missing, ("drop", "raise", "none"))
    check_rows(len(positions), 1, "row")
    everything = np.ones(len(positions), dtype=bool)
    values = {
        key: {n: f.evaluate(part.table, everything) for n, f in part.factors.items()}
        for key, part in parts.items()
    }
    kept, dropped, cautions = complete_rows(parts, values, missing)
    arrays: dict[str, Floats] = {}
    labels: dict[str, Identifiers] = {}
    nobs, designs, names, categories = int(kept.sum()), {}, {}, {}
    variables: dict[str, pd.Series] = {}
    for key, part in parts.items():
        for name, factor in part.factors.items():
            if factor.transforms and not kept.all():
                values[key][name] = factor.evaluate(part.table, kept)
        role = part.role
        if isinstance(role, Regressors):
            designs[key], arrays[key] = _design(key, role, part, values[key], kept)
            variables = part.table.take(kept, designs[key].variables) | variables
            continue
        ((name, value),) = values[key].items()
        column = columns.as_series(columns.take_rows(value.data, kept), name)
        if isinstance(role, Labels):
            labels[key] = Identifiers(name, *columns.factorize(column))
            continue
        names[key] = name
        if not role.binary:
            arrays[key] = columns.code_numeric(column, name)
            continue
        gate = role.observed_where
        seen = arrays[gate] == 1 if gate else np.ones(nobs, dtype=bool)
        coded, categories[key] = columns.code_binary(column[seen], name)
        arrays[key] = np.full(nobs, np.nan)
        arrays[key][seen] = coded
    # Floats go in as arrays, which spares pandas the matching of their indexes.
    plain = {k: v.to_numpy() if v.dtype == float else v for k, v in variables.items()}
    used = pd.DataFrame(plain, pd.RangeIndex(nobs), copy=False)
    rows = Rows(arrays, labels, used, positions[kept], frame.index, frame)
    n_dropped = len(kept) - nobs
    return Sample(
        nobs,
        n_dropped,
        dropped,
        cautions,
        designs,
        names,
        categories,
        formula,
        labelled,
        rows,
    )


def _design(
    key: str, role: Regressors, part: Part, values: dict[str, Value], kept: Bools
) -> tuple[Design, Floats]:
    check_rows(int(kept.sum()), len(part.terms) + 1)
    design = learn_design(
        part.terms,
        part.factors,
        values,
        kept,
        part.table,
        intercept=role.intercept,
        sources=part.sources,
    )
    if not design.names:
        raise ValueError(f"{key} needs at least one variable besides the intercept.")
    check_rows(int(kept.sum()), len(design.names) + 1 + (not role.intercept))
    matrix = design.build(values, kept)
    check_design(design, matrix, absorbed=not role.intercept)
    return design, np.ascontiguousarray(matrix)
