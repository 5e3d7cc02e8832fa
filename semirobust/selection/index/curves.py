"""Fitted probabilities as functions of the standardised indices, in plain values.

Predictions read these curves, which are all that must outlive the data. Each has its
``"nodes"`` on every axis; one from a kernel has ``"values"`` there, and one from a
series has its ``"link"``.
"""

from typing import Any

import numpy as np
from scipy import interpolate, special

from semirobust.base.numerics import Bools, Floats
from semirobust.base.report import caution
from semirobust.selection.effects.functionals import MANY_UNSELECTED, obstacle
from semirobust.selection.index.high_probability import HighProbabilitySet
from semirobust.selection.index.links import Link, Series
from semirobust.selection.smoothing import FARTHEST, kernel_sums, nodes_over
from semirobust.shared.whitening import Standardizer

Curve = dict[str, Any]

_NODES = {1: 257, 2: 65}
# Each kernel counts the next wider one's estimate as this many rows.
_PRIOR_ROWS, _WIDENINGS = 0.01, (9, 3, 1)
# A probability this close to 0 or 1 has nowhere further to go.
_SATURATED = 0.05
# About a bandwidth: an index no further than this past its range raises no warning.
_SLACK = 0.25


def kernel_curve(
    indices: Floats, label: Bools, weight: Floats, bandwidth: float, everyone: Floats
) -> Curve:
    """The kernel regression of a label, over the range of the indices of ``everyone``.

    Where no row is near, it passes smoothly to that of ever wider kernels.
    """
    nodes = [nodes_over(column, _NODES[indices.shape[1]]) for column in everyone.T]
    mesh = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
    at, probability = mesh.reshape(-1, len(nodes)), np.average(label, weights=weight)
    for widening in _WIDENINGS:
        sums = kernel_sums(indices, label, weight, widening * bandwidth, at)
        ones = sums[:, 1] + _PRIOR_ROWS * probability
        probability = ones / (sums.sum(axis=1) + _PRIOR_ROWS)
    values = probability.reshape(mesh.shape[:-1])
    return {"nodes": nodes, "values": values, "slack": bandwidth}


def series_curve(link: Link, ends: Floats) -> Curve:
    """A link, between the (low, high) rows of ``ends``."""
    assert isinstance(link.series, Series)
    whiten, knots = link.series
    parts = [whiten.centre, whiten.transform, knots, link.coefficients, link.penalty]
    return {"nodes": list(ends.T), "link": parts, "slack": _SLACK}


def read_curve(curve: Curve, indices: Floats) -> Floats:
    """The probability; past the range of the data, warn and hold the last value."""
    nodes, values = curve["nodes"], np.full(len(indices), np.nan)
    complete = ~np.isnan(indices).any(axis=1)
    ends = np.array([[axis[0], axis[-1]] for axis in nodes])
    wanted = indices[complete].clip(-FARTHEST, FARTHEST)
    at = wanted.clip(*ends.T)
    if count := int((np.abs(wanted - at) > curve["slack"]).any(axis=1).sum()):
        caution("index_range", count, above=0)
    if "link" in curve:
        centre, transform, knots, *fit = curve["link"]
        link = Link(Series(Standardizer(centre, transform), knots), *fit)
        values[complete] = special.ndtr(link.probit_index(at))
    elif len(nodes) == 1:
        values[complete] = interpolate.CubicSpline(*nodes, curve["values"])(at[:, 0])
    else:
        spline = interpolate.RectBivariateSpline(*nodes, curve["values"])
        values[complete] = spline.ev(*at.T)
    return values.clip(0, 1)


def outcome_curve(smoother: HighProbabilitySet) -> Curve:
    """The estimate of D1 along the outcome's index; NaN where it is not identified."""
    nodes = nodes_over(smoother.index, _NODES[1])
    values, unselected = np.full((2, len(nodes)), np.nan)
    for j, node in enumerate(nodes):
        found = smoother.near(node).support
        if not obstacle(found):
            values[j], unselected[j] = found.probability, found.unselected
    return {"nodes": [nodes], "values": values, "unselected": unselected}


def _interpolated(curve: Curve, index: Floats) -> tuple[Floats, Bools, Bools]:
    """The outcome's probability, whether it is a guess, and whether past the data."""
    (nodes,), known = curve["nodes"], ~np.isnan(curve["values"])
    values = np.full(len(index), np.nan)
    if known.any():
        values = np.interp(index, nodes[known], curve["values"][known]).clip(0, 1)
    bounded = index.clip(-FARTHEST, FARTHEST)
    beyond = (bounded < nodes[0] - _SLACK) | (bounded > nodes[-1] + _SLACK)
    return values, beyond | (np.interp(index, nodes, known) < 0.5), beyond


def read_identified(curve: Curve, index: Floats) -> Floats:
    """The outcome's probability where it is identified, and NaN elsewhere."""
    values, guessed, _ = _interpolated(curve, index)
    return np.where(guessed, np.nan, values)


def read_outcome_curve(curve: Curve, index: Floats, bounds: Floats | None) -> Floats:
    """Interpolate between the points where the probability is identified.

    Elsewhere that is a guess, and is kept within the (lower, upper) ``bounds``. It
    passes without a warning only inside the range of the data, where the curve has
    reached 0 or 1, and where the selected rows do not say otherwise.
    """
    values, guessed, beyond = _interpolated(curve, index)
    if np.isnan(curve["values"]).all():
        caution("unidentified_level")
        return values
    plausible = np.abs(values - 0.5) >= 0.5 - _SATURATED
    if bounds is not None:
        lower, upper = bounds
        # Among the selected the probability is lower / chance.
        chance = 1 - (upper - lower)
        plausible &= np.abs(lower - values * chance) <= _SATURATED * chance
        values = np.where(guessed, values.clip(lower, upper), values)
    if count := int((beyond | (guessed & ~plausible)).sum()):
        caution("unidentified_level", count, above=0, variant="support")
    if (share := np.nanmedian(curve["unselected"])) > MANY_UNSELECTED:
        caution("unidentified_level", share, above=MANY_UNSELECTED, variant="impure")
    return values
