"""The boundaries between the parts of the package."""

import ast
import graphlib
import pkgutil
from collections import Counter, defaultdict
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


def test_no_circles_between_folders():
    # A folder and one inside it may import each other; two beside each other may not.
    graph = defaultdict(set)
    for module, path in MODULES.items():
        for other in imports_of(module) & set(MODULES):
            own, theirs = path.parent.parts, MODULES[other].parent.parts
            for depth, (a, b) in enumerate(zip(own, theirs, strict=False), 1):
                if a != b:
                    graph[own[:depth]].add(theirs[:depth])
                    break
    assert (ROOT / "selection" / "continuous").parts in graph
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(graph)


def test_no_folder_has_over_twenty_modules():
    files = [path for path in MODULES.values() if path.name != "__init__.py"]
    assert max(Counter(path.parent for path in files).values()) <= 20


def test_a_class_name_has_one_meaning():
    trees = [ast.parse(path.read_text("utf-8")) for path in MODULES.values()]
    classes = [n for tree in trees for n in tree.body if isinstance(n, ast.ClassDef)]
    counts = Counter(node.name for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


# The classes that the manual of 0.3.0 gave by their modules.
RELEASED = {
    "base.hypotheses": "HypothesisTests",
    "base.inference": "HypothesisTest MarginalEffects",
    "base.intervals": "Prediction",
    "base.model": "Model",
    "base.results": "Results",
    "iv.mdep": "MDep",
    "iv.mdep_results": "MDepResults",
    "iv.mmd": "MMDResults",
    "iv.partial.results": "ConfidenceSet PartialResults",
    "iv.results": "InstrumentResults",
    "outliers.diagnostics": "NormalityTest OutlierShareTest",
    "outliers.expansions": "NormalityConstants",
    "outliers.processes": "EdfEstimate TruncatedMoment",
    "outliers.results": "OutlierResults",
    "outliers.robustness": "RobustnessTest",
    "panel.margins": "PanelEffects",
    "panel.results": "PanelResults",
    "selection.continuous.results": "ContinuousSelectionResults",
    "selection.effects.effect": "BoundedEffects EffectBounds MarginalEffect",
    "selection.index.results": "BinarySelectionResults KleinSpadyResults",
    "selection.normal.results": "HeckProbitResults HeckmanResults",
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_paths_still_import(module):
    for name in RELEASED[module].split():
        imported = pkgutil.resolve_name(f"semirobust.{module}:{name}")
        assert imported is pkgutil.resolve_name(f"semirobust:{module}.{name}")
