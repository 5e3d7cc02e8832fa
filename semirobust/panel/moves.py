"""The changes in the design of which ``get_margeff`` reports the effects."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from semirobust.base.data.columns import factorize
from semirobust.base.data.design import Design
from semirobust.base.data.sample import Sample
from semirobust.base.numerics import Floats, Ints
from semirobust.shared.points import Variables


class Move(NamedTuple):
    """A change in the design's columns.

    For a derivative ``end`` is the direction, in one row or in each. A discrete change
    goes from ``start`` to ``end``, both measured from the row's own design, and
    ``groups`` codes the rows' own levels.
    """

    name: str
    end: Floats
    start: Floats | None = None
    groups: Ints | None = None


def _columns_by_term(design: Design) -> list[list[int]]:
    return [
        [j for j, own in enumerate(design.terms) if own == term]
        for term in dict.fromkeys(design.terms)
    ]


def _are_dummies(columns: Floats) -> bool:
    """Whether columns mark the levels of one category, against a base of all zeros."""
    sums = columns.sum(axis=1)
    return bool(np.isin(columns, (0, 1)).all() and sums.max() == 1 and sums.min() == 0)


def spread_variables(design: Design) -> list[str]:
    """The variables that enter several terms, or several columns of numbers."""
    uses: Counter[str] = Counter()
    for first, *others in _columns_by_term(design):
        curved = bool(others) and not design.is_categorical(first)
        uses.update(dict.fromkeys(design.variables_of(first), 1 + curved))
    return [name for name in design.variables if uses[name] > 1]


def moves(sample: Sample, dummy: bool, by_variable: bool) -> Iterator[Move]:
    """A move for each column that stands alone, then for each other variable."""
    design, matrix = sample.designs["exog"], sample["exog"]
    terms = _columns_by_term(design)
    whole = set(spread_variables(design) if by_variable else ())
    for term in terms if dummy and by_variable else ():
        discrete = (
            design.is_categorical(term[0]) or len(np.unique(matrix[:, term[0]])) == 2
        )
        if discrete and not _are_dummies(matrix[:, term]):
            whole.update(design.variables_of(term[0]))
    tied = [term for term in terms if whole.intersection(design.variables_of(term[0]))]
    for term in terms:
        if term not in tied:
            yield from _column_moves(design, matrix, term, dummy)
    if names := {name for term in tied for name in design.variables_of(term[0])}:
        yield from _variable_moves(sample, names, dummy)


def _column_moves(
    design: Design, matrix: Floats, term: list[int], dummy: bool
) -> Iterator[Move]:
    identity = np.eye(len(design.names))
    if not (dummy and _are_dummies(matrix[:, term])):
        yield from (Move(design.names[j], identity[j]) for j in term)
        return
    to_base = np.zeros(matrix.shape)
    to_base[:, term] = -matrix[:, term]
    levels = (matrix[:, term] @ np.arange(1, len(term) + 1)).astype(np.intp)
    for j in term:
        yield Move(design.names[j], to_base + identity[j], to_base, levels)


def _variable_moves(sample: Sample, names: set[str], dummy: bool) -> Iterator[Move]:
    variables, matrix = Variables(sample), sample["exog"]
    variables.levels = {k: v for k, v in variables.levels.items() if k in names}
    contrasts = variables.overall(dummy)
    rows = variables.rows
    for name, levels in variables.levels.items():
        for _ in range(1 if levels is None else len(levels) - 1):
            contrast = next(contrasts)
            # A row that lacks a variable, as np.where allows, is left where it is.
            start, end = np.zeros((2, *matrix.shape))
            start[rows], end[rows] = np.split(contrast.points, 2) - matrix[rows]
            if dummy and levels is not None:
                own = factorize(sample.rows.variables[name])[0] + 1
                yield Move(contrast.name, end, start, own)
                continue
            # The multipliers are each row's share of the weight, over its step.
            shares = variables.weights / len(variables.weights)
            per_step = np.zeros(len(matrix))
            per_step[rows] = np.split(contrast.multipliers, 2)[1] / shares
            yield Move(contrast.name, (end - start) * per_step[:, None])
