"""Binary outcomes, with or without sample selection."""

from semirobust.selection.index.binary_selection import BinarySelection
from semirobust.selection.index.klein_spady import KleinSpady
from semirobust.selection.normal.heck_probit import HeckProbit

__all__ = ["BinarySelection", "HeckProbit", "KleinSpady"]
