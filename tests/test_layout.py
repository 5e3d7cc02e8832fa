"""The boundaries between the parts of the package."""

import ast
import graphlib
from pathlib import Path

import pytest

import semirobust

ROOT = Path(semirobust.__file__).parent
FAMILIES = ("selection", "iv", "panel", "outliers")
MAY_IMPORT = {family: {family, "shared", "base", "_ext"} for family in FAMILIES}
MAY_IMPORT |= {"shared": {"shared", "base", "_ext"}, "base": {"base", "_ext"}}


def module_name(path):
    parts = path.relative_to(ROOT.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in ROOT.rglob("*.py")}


def imports(source, package):
    """All that some code imports from semirobust, in functions and branches too."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            above = package.rsplit(".", node.level - 1)[0] if node.level else None
            origin = ".".join(filter(None, [above, node.module]))
            for alias in node.names:
                inner = f"{origin}.{alias.name}"
                found.add(inner if inner in MODULES else origin)
    return {name for name in found if name.split(".")[0] == "semirobust"}


def imports_of(module):
    path = MODULES[module]
    return imports(path.read_text("utf-8"), module_name(path.parent / "__init__"))


def part_of(module):
    return module.partition(".")[2].partition(".")[0]


@pytest.mark.parametrize(
    ("source", "part"),
    [
        ("from semirobust import MDep", ""),
        ("import semirobust", ""),
        ("from semirobust import iv", "iv"),
        ("from ...iv import mdep", "iv"),
        ("from ... import panel", "panel"),
        ("from . import model", "selection"),
        ("def f():\n    import semirobust.outliers.lts", "outliers"),
    ],
)
def test_every_spelling_of_an_import_is_seen(source, part):
    assert {part_of(m) for m in imports(source, "semirobust.selection.index")} == {part}


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_imports_point_down(part):
    modules = [module for module in MODULES if part_of(module) == part]
    assert modules
    pairs = [(module, other) for module in modules for other in imports_of(module)]
    assert [pair for pair in pairs if part_of(pair[1]) not in MAY_IMPORT[part]] == []


def test_no_import_circles():
    graph = {module: imports_of(module) for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(MODULES)
