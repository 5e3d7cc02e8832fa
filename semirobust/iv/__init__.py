"""Instrumental variables through the distances between the instruments."""

from semirobust.iv.dependence import distance_covariance
from semirobust.iv.mdep import MDep
from semirobust.iv.mmd import MMD
from semirobust.iv.partial.partial_mdep import PartialMDep
from semirobust.iv.partial.partial_mmd import PartialMMD

__all__ = ["MMD", "MDep", "PartialMDep", "PartialMMD", "distance_covariance"]
