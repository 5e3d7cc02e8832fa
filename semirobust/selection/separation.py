"""Finding regressors that predict a binary label without error."""

import numpy as np
from statsmodels.tools.sm_exceptions import PerfectSeparationError

from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.shared.newton import Minimum


class PerfectPredictionError(PerfectSeparationError, ValueError):
    """Some regressors predict the label without error, so no estimate is finite."""


def separating_columns(label: Bools, exog: Floats) -> Ints:
    """Columns that vary, and on which the two labels overlap in one value at most."""
    if label.all() or not label.any():
        return np.arange(exog.shape[1])
    columns = np.ascontiguousarray(exog.T)
    ones, zeros = columns.compress(label, axis=1), columns.compress(~label, axis=1)
    above = ones.min(axis=1) >= zeros.max(axis=1)
    below = ones.max(axis=1) <= zeros.min(axis=1)
    return np.flatnonzero(above != below)


def separating_direction(
    label: Bools, design: Floats, probit: Minimum
) -> Floats | None:
    """Coefficients along which a probit on whitened columns was running away."""
    curvature, axes = np.linalg.eigh(probit.hessian)
    if curvature[0] > 1e-4 * len(label):
        return None
    flat = axes[:, curvature <= 1e-4 * len(label)]
    for direction in (probit.point, flat @ (flat.T @ probit.point)):
        margin = (2.0 * label - 1) * (design @ direction)
        if margin.max() > 0 and margin.min() >= -1e-6 * margin.max():
            return direction
    return None
