"""Binary and continuous outcomes under sample selection, and the single-index model."""

from semirobust.selection.continuous.continuous_selection import ContinuousSelection
from semirobust.selection.index.binary_selection import BinarySelection
from semirobust.selection.index.klein_spady import KleinSpady
from semirobust.selection.normal.heck_probit import HeckProbit
from semirobust.selection.normal.heckman import Heckman

__all__ = [
    "BinarySelection",
    "ContinuousSelection",
    "HeckProbit",
    "Heckman",
    "KleinSpady",
]
