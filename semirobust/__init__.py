"""Semiparametric and outlier-robust estimators for statsmodels."""

from semirobust import iv, selection, simulate
from semirobust.base.exceptions import (
    BootstrapWarning,
    IdentificationWarning,
    InferenceWarning,
)
from semirobust.iv import MMD, MDep, distance_covariance
from semirobust.outliers import (
    LTS,
    RobustifiedLS,
    marked_edf,
    normality_constants,
    truncated_moment,
)
from semirobust.panel import PanelTLAD, PanelTLS
from semirobust.selection import BinarySelection, HeckProbit, KleinSpady

__version__ = "0.2.0"

__all__ = [
    "LTS",
    "MMD",
    "BinarySelection",
    "BootstrapWarning",
    "HeckProbit",
    "IdentificationWarning",
    "InferenceWarning",
    "KleinSpady",
    "MDep",
    "PanelTLAD",
    "PanelTLS",
    "RobustifiedLS",
    "distance_covariance",
    "marked_edf",
    "normality_constants",
    "simulate",
    "truncated_moment",
]

for _family in (iv, selection):
    for _name in set(_family.__all__) - set(__all__):
        globals()[_name] = getattr(_family, _name)
        __all__.append(_name)
