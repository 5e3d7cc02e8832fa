"""The registry of checks, read from codes.toml.

It words the summaries, the Python warnings, ``diagnostics`` and the manual's tables.
The code that computes a check's statistic holds its threshold.
"""

import tomllib
from collections.abc import Collection
from importlib import resources
from typing import Any, NamedTuple


class Check(NamedTuple):
    """An entry of the registry. Keep its texts ASCII, so that LaTeX can set them.

    ``message``, ``advice`` and ``doubt`` are templates, which may name the statistic,
    the threshold, the subject and any words that the check is given.
    """

    about: str  # what is measured
    message: str  # what a failure means
    cure: str
    advice: str | None = None  # the cure in this sample's terms
    status: str = "warn"  # of a failure; or "note"
    category: str = ""  # the class of the warning, in `exceptions`
    models: Collection[str] = ()  # those that it is for; none stands for all
    call: str = "fit"  # what runs it
    # Whether a failure says why there is no convergence, or no standard error.
    explains: bool = False
    # If a failure undoes the errors of effects and tests too, what they say of it.
    doubt: str = ""

    def is_for(self, models: Collection[str]) -> bool:
        """Whether it applies to any of these models."""
        return not self.models or not set(self.models).isdisjoint(models)


CHECKS: dict[str, Check] = {}
# A table within a check's is a variant, which rewords it for one case.
VARIANTS: dict[tuple[str, str], Check] = {}


def _register(code: str, entry: dict[str, Any]) -> None:
    variants = {k: entry.pop(k) for k in list(entry) if isinstance(entry[k], dict)}
    CHECKS[code] = Check(**entry)
    for name, changes in variants.items():
        VARIANTS[code, name] = CHECKS[code]._replace(**changes)


_TEXT = (resources.files("semirobust.base") / "codes.toml").read_text("utf-8")
for _code, _entry in tomllib.loads(_TEXT).items():
    _register(_code, _entry)
