"""Evaluating the Python code of a factor, one operation at a time.

The value is what pandas would give. Going step by step adds three things: a comparison
with a missing value is missing, a statistic such as ``x.mean()`` is remembered for new
data, and it is seen whether a row's value depends on other rows.
"""

import ast
import operator
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins

from semirobust.base.data.formula.fixest import (
    Indicators,
    indicator_arguments,
    is_indicator,
)
from semirobust.base.data.formula.transforms import (
    State,
    TransformCall,
    is_patsys,
    transform_class,
)
from semirobust.base.data.formula.unknowns import (
    Marked,
    carried,
    has_rows,
    is_float,
    mark,
    missing_rows,
    swayed,
)
from semirobust.base.numerics import Bools
from semirobust.base.report import caution

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}

# Functions and methods, by name, that are given missing values as such. The first two
# kinds read other rows; the third deals with missing values itself.
_QUANTILES = {"quantile", "percentile", "nanquantile", "nanpercentile"}
_STATISTICS = _QUANTILES | {
    prefix + name
    for name in ("mean", "median", "min", "max", "std", "var", "sum")
    for prefix in ("", "nan")
}
_ACROSS_ROWS = {"shift", "diff", "pct_change", "roll", "rank", "qcut", "duplicated"}
_ACROSS_ROWS |= {"groupby", "rolling", "expanding", "ewm", "ffill", "bfill"}
_ACROSS_ROWS |= {"cumsum", "cumprod", "cummax", "cummin", "interpolate"}
_HANDLE_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
_HANDLE_MISSING |= {"nan_to_num", "combine_first", "replace", "dropna"}
# These pick among their arguments, so one that is not picked may be missing.
_CHOOSE = {"where", "mask", "select", "case_when"}
# With NumPy's ufuncs, these are known to work row by row.
_ROW_BY_ROW = (patsy.builtins.I, np.where, abs)


class Categories(NamedTuple):
    """What ``C()`` or ``i()`` was given."""

    data: Marked
    contrast: Any = None
    levels: Any = None


@dataclass
class Memory:
    """What an expression learnt: its transforms in order, its statistics by code."""

    transforms: list[State] = field(default_factory=list)
    statistics: dict[str, Any] = field(default_factory=dict)


class Evaluation:
    """One run of an expression.

    ``scope`` has the objects that it names, and ``columns`` its variables, on
    ``index``. It fills ``memory`` from the rows ``learn_from``, or without those
    replays it. Afterwards ``crosses_rows`` says that a value depends on other rows,
    and ``opaque`` that it might.
    """

    def __init__(
        self,
        scope: dict[str, Any],
        columns: dict[str, pd.Series],
        index: pd.Index,
        memory: Memory,
        learn_from: Bools | None,
    ) -> None:
        self._scope = scope | {"Q": columns.__getitem__} | columns
        self._functions, self._columns, self._index = scope, columns, index
        self._learn_from, self._learnt = learn_from, iter(list(memory.transforms))
        self.memory, self.crosses_rows, self.opaque = memory, False, False
        self._in_function = False  # whether any, other than C() or i(), was entered

    def visit(self, node: ast.expr) -> Marked:
        """The value of a part of the expression."""
        match node:
            case ast.Constant(value):
                return Marked(value)
            case ast.Name(name) if name in self._columns:
                return mark(self._columns[name])
            case ast.Compare(left, [sign], [right]) if type(sign) in _OPERATORS:
                return self._operate(sign, [left, right], Marked.lacking)
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as sign, right):
                operands = [self.visit(left), self.visit(right)]
                return _apply(_OPERATORS[type(sign)], operands, {})
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return self._operate(sign, [left, right], lambda m: m.unknown)
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return self._operate(sign, [operand], lambda m: m.unknown)
            case ast.Call():
                return self._call(node)
            case ast.Attribute(owner, name):
                return self._attribute(self.visit(owner), name)
            case ast.Subscript(owner, key):
                self.opaque = True
                return _apply(
                    operator.getitem, [self.visit(owner), self.visit(key)], {}
                )
            case ast.Lambda():
                return Marked(self._lambda(node))
        return self._in_one_step(node)

    def _operate(
        self,
        sign: ast.AST,
        nodes: list[ast.expr],
        mask_of: Callable[[Marked], Bools | None],
    ) -> Marked:
        wrapped = self._in_function
        operands = [self.visit(node) for node in nodes]
        result = _OPERATORS[type(sign)](*(operand.value for operand in operands))
        if isinstance(sign, ast.BitXor) and self._learn_from is not None:
            left, right = map(ast.unparse, nodes)
            logical = pd.Series(np.ravel(result)).dropna().isin([0, 1]).all()
            if not (logical and wrapped):
                caution("exclusive_or", left=left, right=right)
        return mark(result, [carried(mask_of(m), m.value, result) for m in operands])

    def _attribute(self, owner: Marked, name: str) -> Marked:
        value = getattr(owner.value, name)
        if isinstance(owner.value, types.ModuleType):
            return Marked(value)
        self.opaque = True
        if name in ("str", "dt", "cat"):  # what these give has the column's rows
            return Marked(value, owner.lacking())
        if isinstance(owner.value, pd.DataFrame):
            return mark(value)
        return mark(value, _hidden([owner], value) + _unknown([owner], value))

    def _in_one_step(self, node: ast.expr) -> Marked:
        """Names, lists, comprehensions and all else that Python can do unaided."""
        value = eval(compile(ast.Expression(node), "<formula>", "eval"), self._scope)
        names = [n.id for n in ast.walk(node) if isinstance(n, ast.Name)]
        read = [Marked(self._columns[n]) for n in names if n in self._columns]
        self.opaque |= bool(read) or has_rows(value) or isinstance(value, list)
        if isinstance(node, ast.ListComp) and read and len(value) == len(self._index):
            value = pd.Series(value, self._index)
            return mark(value, _hidden(read, value, always=_compares(node)))
        return mark(value) if isinstance(node, ast.Name) else Marked(value)

    def _lambda(self, node: ast.Lambda) -> Callable[..., Any]:
        """The function, stepped through where it is given a column, as by groupby."""
        function, names = self._in_one_step(node).value, [a.arg for a in node.args.args]

        def stepped(*args: Any, **keywords: Any) -> Any:
            whole = len(args) == len(names) and not keywords
            if not (whole and args and isinstance(args[0], pd.Series)):
                return function(*args, **keywords)
            columns = self._columns | dict(zip(names, args, strict=True))
            rows = np.ones(len(args[0]), dtype=bool)
            inner = Evaluation(self._functions, columns, args[0].index, Memory(), rows)
            return inner.visit(node.body).revealed()

        return stepped

    def _argument(self, node: ast.expr) -> Any:
        """A Marked, or a list or tuple of them, as np.select takes."""
        if isinstance(node, ast.List | ast.Tuple):
            kind = list if isinstance(node, ast.List) else tuple
            return kind(self._arguments(node.elts))
        return self.visit(node)

    def _arguments(self, nodes: list[ast.expr]) -> Iterator[Any]:
        for node in nodes:
            if isinstance(node, ast.Starred):
                yield from map(mark, self.visit(node.value).revealed())
            else:
                yield self._argument(node)

    def _call(self, node: ast.Call) -> Marked:
        name = getattr(node.func, "attr", None) or getattr(node.func, "id", "")
        if name == "C":
            return self._categories(node)
        if is_indicator(node, self._functions):
            return self._indicators(node)
        self._in_function |= name != "Q"
        if name not in _STATISTICS:
            return self._run(node, name)
        code, statistics = ast.unparse(node), self.memory.statistics
        if code in statistics:
            return Marked(statistics[code])
        before = self.crosses_rows, self.opaque, len(self.memory.transforms)
        found = self._run(node, name)
        summarises = np.ndim(found.value) == 0 or (
            name in _QUANTILES and not self.crosses_rows
        )
        if summarises and self._learn_from is None:
            self.crosses_rows = True  # fits in formats 1 and 2 remember none
        elif summarises:
            statistics[code] = found.value
            self.crosses_rows, self.opaque, count = before
            del self.memory.transforms[count:]  # no replay will reach those
        return found

    def _categories(self, node: ast.Call) -> Marked:
        given = dict(zip(Categories._fields, node.args, strict=False))
        given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
        data = self.visit(given.pop("data"))
        found = data.value if isinstance(data.value, Categories) else Categories(data)
        if self._learn_from is not None:  # afterwards the design has the coding
            opaque = self.opaque
            found = found._replace(**{k: self.visit(v).value for k, v in given.items()})
            self.opaque = opaque
        return Marked(found)

    def _indicators(self, node: ast.Call) -> Marked:
        given = indicator_arguments(node)
        if "by" in given:
            raise ValueError("i(x, by) can only be a regressor, outside any call.")
        data, references = self.visit(given["x"]), None
        if "ref" in given and self._learn_from is not None:
            opaque = self.opaque
            ref, self.opaque = self.visit(given["ref"]).value, opaque
            references = list(ref) if pd.api.types.is_list_like(ref) else [ref]
        found = data.value if isinstance(data.value, Categories) else Categories(data)
        if found.contrast is not None:
            raise ValueError("i() takes no contrast. Name its base level as ref=.")
        contrast = Indicators(ast.unparse(given["x"]), references)
        return Marked(found._replace(contrast=contrast))

    def _run(self, node: ast.Call, name: str) -> Marked:
        function, args = self._callee(node.func)
        args += self._arguments(node.args)
        keywords: dict[str, Any] = {}
        for keyword in node.keywords:
            given = self._argument(keyword.value)
            if keyword.arg is None:  # f(**options)
                keywords |= {key: mark(value) for key, value in given.value.items()}
            else:
                keywords[keyword.arg] = given
        if function is patsy.builtins.I and len(args) == 1:
            return args[0] if isinstance(args[0], Marked) else mark(_plain(args[0], {}))
        if (kind := transform_class(function)) is not None:
            return self._transform(kind, _revealed(args), _revealed(keywords))
        known = isinstance(function, np.ufunc) or name == "Q"
        self.opaque |= not (known or any(function is f for f in _ROW_BY_ROW))
        inputs = list(_leaves([args, keywords]))
        if name in _ACROSS_ROWS | _STATISTICS | _HANDLE_MISSING:
            reads_rows = any(has_rows(given.value) for given in inputs)
            self.crosses_rows |= name in _ACROSS_ROWS and reads_rows
            return mark(function(*_revealed(args), **_revealed(keywords)))
        if name in _CHOOSE:
            args = _each(args, lambda m: m if m.is_boolean else Marked(m.revealed()))
            inputs = [m for m in inputs[:1] if function is np.where]
        value, unknown = _apply(function, args, keywords)
        compares = any(isinstance(a, ast.Lambda) and _compares(a) for a in node.args)
        hidden = _hidden(inputs, value, always=compares or function is np.where)
        return mark(value, [unknown, *hidden])

    def _callee(self, node: ast.expr) -> tuple[Any, list[Any]]:
        """The function called; a method takes its object as a first argument."""
        if isinstance(node, ast.Name) and node.id == "Q":
            return self._columns.__getitem__, []
        if isinstance(node, ast.Name) and node.id in self._functions:
            return self._functions[node.id], []  # even if a column has its name
        if not isinstance(node, ast.Attribute):
            return self.visit(node).value, []
        owner, name = self.visit(node.value), node.attr
        if isinstance(owner.value, types.ModuleType):
            return getattr(owner.value, name), []
        return lambda on, /, *a, **k: getattr(on, name)(*a, **k), [owner]

    def _transform(
        self, kind: type, args: list[Any], keywords: dict[str, Any]
    ) -> Marked:
        self.opaque |= not is_patsys(kind)
        call = TransformCall(kind, args, keywords, self._index)
        if self._learn_from is None:
            return mark(call.replay(next(self._learnt)))
        state, values = call.learn(self._learn_from)
        self.memory.transforms.append(state)
        return mark(values)


def _compares(node: ast.expr) -> bool:
    """Whether code compares single values, without asking if they are missing."""
    parts = list(ast.walk(node))
    names = {getattr(part, "attr", None) or getattr(part, "id", "") for part in parts}
    handles = names & (_HANDLE_MISSING | _ACROSS_ROWS)
    return not handles and any(isinstance(part, ast.Compare) for part in parts)


def _each(tree: Any, function: Callable[[Marked], Any]) -> Any:
    """Nested arguments with ``function`` applied to every Marked among them."""
    if isinstance(tree, Marked):
        return function(tree)
    if isinstance(tree, dict):
        return {key: _each(branch, function) for key, branch in tree.items()}
    return type(tree)(_each(branch, function) for branch in tree)


def _leaves(tree: Any) -> Iterator[Marked]:
    if isinstance(tree, Marked):
        yield tree
        return
    for branch in tree.values() if isinstance(tree, dict) else tree:
        yield from _leaves(branch)


def _revealed(tree: Any) -> Any:
    return _each(tree, Marked.revealed)


def _plain(tree: Any, replacements: dict[int, Any]) -> Any:
    return _each(tree, lambda marked: replacements.get(id(marked), marked.value))


def _apply(
    function: Callable[..., Any], args: list[Any], keywords: dict[str, Any]
) -> Marked:
    """A call whose result is unknown where it depends on an unknown argument."""

    def compute(replacements: dict[int, Any]) -> Any:
        return function(*_plain(args, replacements), **_plain(keywords, replacements))

    result, inputs = compute({}), list(_leaves([args, keywords]))
    masks = swayed(compute, [given for given in inputs if given.is_boolean], result)
    return mark(
        result, masks + _unknown([m for m in inputs if not m.is_boolean], result)
    )


def _unknown(inputs: list[Marked], result: Any) -> list[Bools | None]:
    return [carried(given.unknown, given.value, result) for given in inputs]


def _hidden(
    inputs: list[Marked], result: Any, always: bool = False
) -> list[Bools | None]:
    """The inputs' missing rows, if the result shows none and is not made of floats.

    That is how ``isin``, ``between``, ``np.digitize`` and their like hide them.
    """
    columns = [given.value for given in inputs if has_rows(given.value)]
    if not (columns and has_rows(result)):
        return []
    if not always and (is_float(result) or missing_rows(result).any()):
        return []
    return [carried(missing_rows(column), column, result) for column in columns]
