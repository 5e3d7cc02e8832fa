"""The text of formulas: sides, terms, instrument brackets and the names they use."""

import ast
import re
import sys
from collections.abc import Iterator
from typing import NamedTuple

import patsy

_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|.""", re.DOTALL)
_QUOTE_HINT = 'Write a column whose name has spaces or signs as Q("its name").'
# patsy's parser recurses twice for each term, so long formulas need a deeper stack.
_SHALLOW_TERMS, _FRAMES_PER_TERM = 100, 3

Term = tuple[str, ...]
"""The code of each factor that a term multiplies; empty for the intercept."""


def _top_level(text: str, wanted: str) -> Iterator[int]:
    """Positions of the characters ``wanted`` outside all quotes and brackets."""
    depth = 0
    for token in _TOKEN.finditer(text):
        character = token.group()
        depth -= character in (")", "]", "}")
        if depth == 0 and len(character) == 1 and character in wanted:
            yield token.start()
        depth += character in ("(", "[", "{")


def split_formula(formula: object, name: str = "formula") -> tuple[str, str]:
    """The two sides of ``outcome ~ regressors``."""
    if not isinstance(formula, str):
        kind = type(formula).__name__
        raise TypeError(f"{name} must be text such as 'y ~ x1 + x2', not {kind}.")
    tildes = list(_top_level(formula, "~"))
    if tildes:
        left, right = formula[: tildes[0]].strip(), formula[tildes[0] + 1 :].strip()
        if left and right:
            return left, right
    raise ValueError(f"{name} must read like 'y ~ x1 + x2'; got {formula!r}.")


def split_effects(right: str) -> tuple[str, str | None]:
    """``x | firm + year`` as the regressors and the absorbed effects, if any."""
    bars = list(_top_level(right, "|"))
    if not bars:
        return right, None
    regressors, effects = right[: bars[0]].strip(), right[bars[0] + 1 :].strip()
    if len(bars) > 1 or not (regressors and effects) or list(_top_level(effects, "~")):
        raise ValueError(
            f"Cannot read {right!r}. One '|' may follow the regressors, as in "
            "'y ~ x + [d ~ z] | firm + year'."
        )
    return regressors, effects


class Bracketed(NamedTuple):
    """``x + [d ~ z]`` as the regressors ``x + d``, instruments ``x + z`` and ``d``."""

    regressors: str
    instruments: str
    endogenous: str


def split_instruments(right: str) -> Bracketed | None:
    """The parts of a right side that has instruments in brackets; else None."""
    marks = list(_top_level(right, "[]"))
    regressors, instruments, declared, position = "", "", [], 0
    for start, stop in zip(marks[::2], marks[1::2], strict=False):
        before, inside = right[position:start], right[start + 1 : stop]
        if right[:start].rstrip()[-1:] not in ("", "+", "*", ":", "/"):
            continue  # a subscript, as in table["x"]
        endogenous, excluded = split_formula(inside, "The bracket [d ~ z]")
        regressors += f"{before}({endogenous})"
        instruments += f"{before}({excluded})"
        declared.append(endogenous)
        position = stop + 1
    if not declared:
        return None
    rest = right[position:]
    return Bracketed(regressors + rest, instruments + rest, " + ".join(declared))


def parse_terms(text: str) -> list[Term]:
    """The terms of one side of a formula, in the order written."""
    names = [name.strip() for name in text.split("+")]
    if all(name.isidentifier() for name in names):  # patsy's tokenizer is slow
        return [(), *((name,) for name in dict.fromkeys(names))]
    if any(True for _ in _top_level(text, "|")):
        raise ValueError(
            f"'|' has no meaning in {text!r}. Write a logical 'or' as I(a | b)."
        )
    if split_instruments(text):
        raise ValueError(f"There can be no instruments in brackets in {text!r}.")
    limit = sys.getrecursionlimit()
    if len(names) > _SHALLOW_TERMS:
        sys.setrecursionlimit(limit + _FRAMES_PER_TERM * len(names))
    try:
        description = patsy.ModelDesc.from_formula(text.replace("\n", " "))
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the formula: {error}") from None
    finally:
        sys.setrecursionlimit(limit)
    if description.lhs_termlist:
        raise ValueError(f"There is one '~' too many in {text!r}.")
    return [tuple(f.code for f in term.factors) for term in description.rhs_termlist]


def parse_response(text: str) -> str:
    """The code of the single expression on the left of a formula."""
    terms = [term for term in parse_terms(text) if term]
    if len(terms) != 1 or len(terms[0]) != 1:
        raise ValueError(
            f"The left of '~' must be one variable; got {text!r}. Wrap arithmetic "
            f"in I(). {_QUOTE_HINT}"
        )
    return terms[0][0]


class Names(NamedTuple):
    """What an expression refers to."""

    values: list[str]
    quoted: list[str]
    functions: list[str]


def _nodes(code: str) -> list[ast.AST]:
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:
        hint = _QUOTE_HINT
        if re.search(r"\[.*~.*\]", code):
            hint = "A bracket [d ~ z] must follow + * : or /, outside all parentheses."
        raise ValueError(f"Cannot read {code!r}. {hint}") from None
    for node in nodes:
        match node:
            case ast.BinOp(_, ast.BitXor(), ast.Constant() | ast.UnaryOp(ast.USub())):
                raise ValueError(
                    f"In {code!r}, '^' is Python's exclusive or. Write a power with "
                    "'**', as in I(x**2)."
                )
    return nodes


def is_bare_column(code: str) -> bool:
    """Whether code only names a column, as ``C(g, Sum)`` and ``Q("a b")`` do."""
    node = ast.parse(code, mode="eval").body
    while isinstance(node, ast.Call) and node.args:
        if getattr(node.func, "id", "") not in ("C", "I", "Q"):
            return False
        node = node.args[0]
    return isinstance(node, ast.Name | ast.Constant)


def coding_names(code: str) -> set[str]:
    """The names that code uses only for the contrast or levels of a ``C()``."""
    nodes, inside = _nodes(code), set()
    for node in nodes:
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "C":
            options = node.args[1:] + [
                k.value for k in node.keywords if k.arg != "data"
            ]
            inside |= {part for option in options for part in ast.walk(option)}
    names = [node for node in nodes if isinstance(node, ast.Name)]
    return {n.id for n in names} - {n.id for n in names if n not in inside}


def names_in(code: str) -> Names:
    """The names in a factor's code, by the part they play."""
    nodes = _nodes(code)
    called = {n.func: n for n in nodes if isinstance(n, ast.Call)}
    named = [n for n in nodes if isinstance(n, ast.Name)]
    local = {n.id for n in named if isinstance(n.ctx, ast.Store)}
    local |= {n.arg for n in nodes if isinstance(n, ast.arg)}
    named = [n for n in named if n.id not in local]
    quotes = [called[n].args[:1] for n in named if n.id == "Q" and n in called]
    return Names(
        [n.id for n in named if n not in called],
        [str(a.value) for args in quotes for a in args if isinstance(a, ast.Constant)],
        [n.id for n in named if n in called],
    )
