"""Censored and truncated panels with fixed effects."""

from semirobust.panel.panel_tlad import PanelTLAD
from semirobust.panel.panel_tls import PanelTLS

__all__ = ["PanelTLAD", "PanelTLS"]
