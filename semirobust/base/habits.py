"""Keywords that people bring from other packages, and what to write instead."""

from collections.abc import Mapping
from typing import Any

_OF_CLUSTERS = ("cluster", "clusters", "cluster_by")
_OF_ANY_COVARIANCE = ("vcov", "vce", "se", "se_type")
# The names in fixest, pyfixest and Stata of the types that need no clusters.
_TYPES = {
    "iid": "nonrobust",
    "standard": "nonrobust",
    "hetero": "HC1",
    "robust": "HC1",
    "HC1": "HC1",
    "HC2": "HC2",
    "HC3": "HC3",
}
_OTHERS = {
    "ssc": "The small-sample factor is fit(cov_kwds={'use_correction': True}).",
    "cov_type": "Give it to fit, not to the model.",
    "cov_kwds": "Give it to fit, not to the model.",
    "fixef": "Write the effects after a bar, as in 'y ~ x | firm + year'.",
    "fixef_rm": "Singletons stay in the sample, and count in no standard error.",
}


def _clustered(groups: Any, kind: str = "cluster") -> str:
    """The options of ``fit`` for clusters written as ``"a"`` or ``"~a + b"``."""
    if isinstance(groups, str):
        groups = [name.strip() for name in groups.lstrip("~ ").split("+")]
    if not (isinstance(groups, list) and all(isinstance(g, str) for g in groups)):
        groups = ["a column"]
    shown = groups[0] if len(groups) == 1 else groups
    return f"cov_type={kind!r}, cov_kwds={ {'groups': shown, 'use_correction': True} }"


def _covariance(value: Any) -> str:
    """The options of ``fit`` that a ``vcov`` stands for."""
    if isinstance(value, Mapping) and len(value) == 1:
        ((kind, groups),) = value.items()
        return _clustered(groups, "cluster-crv3" if kind == "CRV3" else "cluster")
    if isinstance(value, str) and value in _TYPES:
        return f"cov_type={_TYPES[value]!r}"
    if isinstance(value, str) and value in ("DK", "NW"):
        return "cov_type='HAC', cov_kwds={'time': 'a column'}"
    return _clustered(value if str(value).startswith("~") else None)


def refuse_foreign_keywords(options: Mapping[str, Any]) -> None:
    """Raise TypeError, with our spelling, for another package's keyword."""
    for name, value in options.items():
        if name in _OF_CLUSTERS:
            cure = f"Write .fit({_clustered(value)})."
        elif name in _OF_ANY_COVARIANCE:
            cure = f"Write .fit({_covariance(value)})."
            if isinstance(value, str) and value == "NW":
                cure += " In a panel that is Driscoll and Kraay's; or cluster by unit."
        elif (cure := _OTHERS.get(name, "")) == "":
            continue
        raise TypeError(f"There is no option {name!r}. {cure}")
