"""Modules that have moved since a release, importable under their old names.

The manual gave these paths, and a test or a table that was pickled alone holds one.
"""

import sys
from importlib import import_module

_MOVED = {
    "base.intervals": "base.prediction",
    "iv.mdep_results": "iv.mdep.results",
    "outliers.diagnostics": "outliers.inference.tests",
    "outliers.expansions": "outliers.fitting.expansions",
    "outliers.robustness": "outliers.inference.robustness",
}


def keep_old_paths() -> None:
    """Make each old name an alias of the module that took its place."""
    for old, new in _MOVED.items():
        module = sys.modules[f"semirobust.{old}"] = import_module(f"semirobust.{new}")
        folder, _, name = old.rpartition(".")
        setattr(import_module(f"semirobust.{folder}"), name, module)
