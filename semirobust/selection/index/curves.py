"""Fitted probabilities as tables over the standardised indices.

Predictions interpolate these tables, which are all that must outlive the data.
"""

from typing import Any

import numpy as np
from scipy import interpolate

from semirobust.base.exceptions import IdentificationWarning, warn
from semirobust.base.numerics import Bools, Floats
from semirobust.selection.effects.functionals import (
    MANY_UNSELECTED,
    obstacle,
)
from semirobust.selection.index.high_probability import HighProbabilitySet
from semirobust.selection.index.smoothing import FARTHEST, kernel_sums

Table = dict[str, Any]

_NODES = {1: 257, 2: 65}
_PRIOR_ROWS = 0.01
_SATURATED = 0.05


def _nodes(values: Floats, count: int) -> Floats:
    """Points over the range of an index, closer together in its middle."""
    low, high = np.arcsinh(np.clip([values.min(), values.max()], -FARTHEST, FARTHEST))
    return np.sinh(np.linspace(low, high, count))


def kernel_table(
    indices: Floats, label: Bools, bandwidth: float, everyone: Floats
) -> Table:
    """The kernel regression of a label, over the range of the indices of ``everyone``.

    Where no row is near, it passes smoothly to that of ever wider kernels.
    """
    nodes = [_nodes(column, _NODES[indices.shape[1]]) for column in everyone.T]
    mesh = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
    at, probability = mesh.reshape(-1, len(nodes)), label.mean()
    for widening in (9, 3, 1):
        sums = kernel_sums(
            indices, label, np.ones(len(label)), widening * bandwidth, at
        )
        ones = sums[:, 1] + _PRIOR_ROWS * probability
        probability = ones / (sums.sum(axis=1) + _PRIOR_ROWS)
    values = probability.reshape(mesh.shape[:-1])
    return {"nodes": nodes, "values": values, "slack": bandwidth}


def read_kernel_table(table: Table, indices: Floats) -> Floats:
    """Interpolate; past the range of the data, warn and hold the last value."""
    nodes, values = table["nodes"], np.full(len(indices), np.nan)
    complete = ~np.isnan(indices).any(axis=1)
    ends = np.array([[axis[0], axis[-1]] for axis in nodes])
    wanted = indices[complete].clip(-FARTHEST, FARTHEST)
    at = wanted.clip(*ends.T)
    if count := int((np.abs(wanted - at) > table["slack"]).any(axis=1).sum()):
        warn(
            IdentificationWarning,
            f"The index of {count} rows is outside its range in the data. They get "
            "the probability at the end of that range.",
        )
    if len(nodes) == 1:
        values[complete] = interpolate.CubicSpline(*nodes, table["values"])(at[:, 0])
    else:
        spline = interpolate.RectBivariateSpline(*nodes, table["values"])
        values[complete] = spline.ev(*at.T)
    return values.clip(0, 1)


def outcome_table(smoother: HighProbabilitySet) -> Table:
    """The estimate of D1 along the outcome's index; NaN where it is not identified."""
    nodes = _nodes(smoother.index, _NODES[1])
    values, unselected = np.full((2, len(nodes)), np.nan)
    for j, node in enumerate(nodes):
        near = smoother.near(node)
        if not obstacle(near):
            values[j], unselected[j] = near.probability, near.unselected
    return {"nodes": [nodes], "values": values, "unselected": unselected}


def read_outcome_table(table: Table, index: Floats) -> Floats:
    """Interpolate between the points where the probability is identified.

    Elsewhere that is a guess. It passes without a warning only inside the range of
    the data, and where the curve has already reached 0 or 1.
    """
    (nodes,), known = table["nodes"], ~np.isnan(table["values"])
    if not known.any():
        warn(
            IdentificationWarning,
            "The data do not identify the outcome's probability in the whole "
            "population, so it is predicted as nan: too few rows are nearly sure to be "
            "selected. Use which='conditional' or 'joint'.",
        )
        return np.full(len(index), np.nan)
    values = np.interp(index, nodes[known], table["values"][known]).clip(0, 1)
    guessed = np.interp(index, nodes, known) < 0.5
    guessed &= np.abs(values - 0.5) < 0.5 - _SATURATED
    bounded = index.clip(-FARTHEST, FARTHEST)
    guessed |= (bounded < nodes[0] - 0.25) | (bounded > nodes[-1] + 0.25)
    if guessed.any():
        warn(
            IdentificationWarning,
            f"The index of {guessed.sum()} rows is outside its support among rows "
            "likely to be selected. They get the nearest identified probability.",
        )
    if (share := np.nanmedian(table["unselected"])) > MANY_UNSELECTED:
        warn(
            IdentificationWarning,
            f"{share:.0%} of the high-probability set is not selected, so these "
            "probabilities may be biased by about that much.",
        )
    return values
