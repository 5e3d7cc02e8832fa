"""The parts a model asks of its data.

A role's source is what the user gave the constructor: an array, Series or table, the
name of a column, or the `Terms` into which ``from_formula`` splits a formula.
"""

from typing import Any, NamedTuple


class Response(NamedTuple):
    """One outcome column; a ``binary`` one is coded 0 and 1.

    With ``observed_where``, the role of an earlier binary response, it is read only
    where that is 1, and is NaN elsewhere.
    """

    source: Any
    binary: bool = False
    observed_where: str | None = None


class ColumnLimit(NamedTuple):
    """The most columns that a model takes, and the error: text with a ``{count}``."""

    most: int
    message: str


class Regressors(NamedTuple):
    """A design matrix of full rank.

    With ``intercept`` it holds a constant if the formula or array does. Without, the
    model absorbs the constant: it is removed, and no column may stand in for it.
    Unnamed array columns are called ``prefix`` + 1, 2, ... With ``observed_where``, a
    row in which that binary response is 0 may be incomplete, and is then all NaN.
    """

    source: Any
    intercept: bool = True
    prefix: str = "x"
    observed_where: str | None = None
    limit: ColumnLimit | None = None


class Numbers(NamedTuple):
    """A column of numbers that may be constant or infinite, such as a limit."""

    source: Any


class Labels(NamedTuple):
    """Identifiers of any type: a column name, an index level, a Series or an array.

    Without a source, that ``level`` of a two-level index serves if there is one.
    """

    source: Any
    level: int | None = None


class Effects(NamedTuple):
    """Any number of identifiers whose fixed effects the model absorbs.

    They are names (``"firm"``, ``["firm", "state:year"]``), columns, or a table.
    """

    source: Any


Role = Response | Regressors | Numbers | Labels | Effects
