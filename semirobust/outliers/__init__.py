"""Regression after outlier removal, with errors and tests that allow for it."""

from semirobust.outliers.fitting.expansions import normality_constants
from semirobust.outliers.lts import LTS
from semirobust.outliers.processes import marked_edf, truncated_moment
from semirobust.outliers.robustified_ls import RobustifiedLS

__all__ = [
    "LTS",
    "RobustifiedLS",
    "marked_edf",
    "normality_constants",
    "truncated_moment",
]
