"""The manual's tables of checks, written from the package's registry at each build."""

import re
from pathlib import Path

from semirobust.base.codes import CHECKS, Check

# Each guide's table has the checks of these models.
GUIDES = {
    "selection": ["BinarySelection", "KleinSpady", "HeckProbit"],
    "continuous": ["Heckman", "ContinuousSelection"],
    "iv": ["PartialMMD", "PartialMDep", "MMD", "MDep"],
    "panel": ["PanelTLS", "PanelTLAD"],
    "outliers": ["RobustifiedLS", "LTS"],
}
_HEAD = "| Check | It says | What is measured | What to do |\n|---|---|---|---|\n"


def _row(code: str, check: Check, models: list[str]) -> str:
    scope = [f"`{code}`", "a note" if check.status == "note" else check.category]
    own = [model for model in models if model in check.models]
    if own != models:
        scope.append(f"{', '.join(own)} only")
    if check.call != "fit":
        scope.append(f"in {check.call}")
    opening = re.sub(r"\{.*?\}", "…", check.message).split(". ")[0].rstrip(".")
    cells = ["<br>".join(scope), opening, check.about, check.cure]
    return "| " + " | ".join(re.sub(r"([|*])", r"\\\1", c) for c in cells) + " |\n"


def write_tables(folder: Path) -> None:
    """Write a table for each guide, and one of the checks that every model has."""
    folder.mkdir(exist_ok=True)
    for name, models in {"common": [], **GUIDES}.items():
        rows = [
            _row(code, check, models)
            for code, check in CHECKS.items()
            if bool(check.models) == bool(models) and check.is_for(models)
        ]
        (folder / f"{name}.md").write_text(_HEAD + "".join(rows), "utf-8")
