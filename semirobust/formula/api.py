"""Each model's ``from_formula`` under a lower-case name, as in statsmodels.

>>> import semirobust as sr
>>> import semirobust.formula.api as srf
>>> srf.lts == sr.LTS.from_formula
True
"""

import semirobust
from semirobust.iv import MMD, MDep
from semirobust.outliers import LTS, RobustifiedLS
from semirobust.panel import PanelTLAD, PanelTLS
from semirobust.selection import BinarySelection, HeckProbit, KleinSpady

__all__ = [
    "binary_selection",
    "heck_probit",
    "klein_spady",
    "lts",
    "mdep",
    "mmd",
    "panel_tlad",
    "panel_tls",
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
for _short, _name in {
    "partial_mdep": "PartialMDep",
    "partial_mmd": "PartialMMD",
    "heckman": "Heckman",
    "continuous_selection": "ContinuousSelection",
}.items():
    if hasattr(semirobust, _name):
        globals()[_short] = getattr(semirobust, _name).from_formula
