"""Each model's ``from_formula`` under a lower-case name, as in statsmodels.

>>> import semirobust as sr
>>> import semirobust.formula.api as srf
>>> srf.lts == sr.LTS.from_formula
True
"""

from semirobust.iv import MMD, MDep, PartialMDep, PartialMMD
from semirobust.outliers import LTS, RobustifiedLS
from semirobust.panel import PanelTLAD, PanelTLS
from semirobust.selection import (
    BinarySelection,
    ContinuousSelection,
    Heckman,
    HeckProbit,
    KleinSpady,
)

__all__ = [
    "binary_selection",
    "continuous_selection",
    "heck_probit",
    "heckman",
    "klein_spady",
    "lts",
    "mdep",
    "mmd",
    "panel_tlad",
    "panel_tls",
    "partial_mdep",
    "partial_mmd",
    "robustified_ls",
]

binary_selection = BinarySelection.from_formula
klein_spady = KleinSpady.from_formula
heck_probit = HeckProbit.from_formula
mdep = MDep.from_formula
mmd = MMD.from_formula
panel_tls = PanelTLS.from_formula
panel_tlad = PanelTLAD.from_formula
robustified_ls = RobustifiedLS.from_formula
lts = LTS.from_formula
partial_mdep = PartialMDep.from_formula
partial_mmd = PartialMMD.from_formula
heckman = Heckman.from_formula
continuous_selection = ContinuousSelection.from_formula
