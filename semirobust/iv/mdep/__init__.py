"""MDep: its search, its standard errors and its checks."""

from semirobust.iv.mdep.mdep import MDep

__all__ = ["MDep"]
