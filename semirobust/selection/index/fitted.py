"""The probabilities that some parameters imply, once the links are estimated.

Predictions read *curves* of plain values, which are all that must outlive the data.
Each has its ``"nodes"`` on every axis of the standardised indices; one from a kernel
has ``"values"`` there, and one from a series has its ``"link"``.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import interpolate, special

from semirobust.base.data.checks import outside_span
from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.base.options import check_choice
from semirobust.base.report import caution
from semirobust.selection.effects.functionals import (
    MANY_UNSELECTED,
    Points,
    Probability,
    Use,
    obstacle,
)
from semirobust.selection.effects.probabilities import BinaryEstimator
from semirobust.selection.index.high_probability import (
    AveragedKernelOutcome,
    HighProbabilitySet,
    KernelOutcome,
    KernelSlopes,
    LocalSmoother,
    WidenedSet,
)
from semirobust.selection.index.links import Series, SeriesLink
from semirobust.selection.index.local_fits import METHODS
from semirobust.selection.index.normalization import Normalization
from semirobust.selection.index.series_probability import SeriesLinks, SeriesProbability
from semirobust.selection.index.two_stage import Prepared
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
# The factors of the likelihood whose product is each probability. Without selection
# the outcome has the only factor.
_FACTORS = {"outcome": (0,), "selection": (0,), "conditional": (1,), "joint": (0, 1)}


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


def series_curve(link: SeriesLink, ends: Floats) -> Curve:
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
        link = SeriesLink(Series(Standardizer(centre, transform), knots), *fit)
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


def _drawn(data: Prepared, counts: Ints) -> Prepared:
    """The same rows with the weights of a bootstrap draw, some of them zero."""
    weight = data.weight * counts
    factors = [replace(f, weight=weight[f.rows]) for f in data.likelihood.factors]
    return data._replace(
        weight=weight, likelihood=data.likelihood.with_factors(factors)
    )


class FittedIndices:
    """A sample's indices at some parameters, with the smoothers on them.

    With ``counts`` the sample is a bootstrap draw, whose probabilities have no errors.
    """

    def __init__(
        self,
        data: Prepared,
        roles: Sequence[str],
        normalization: Normalization,
        params: Floats,
        effect_bandwidth_scale: float,
        effect_method: str,
        counts: Ints | None = None,
    ) -> None:
        self.data = data if counts is None else _drawn(data, counts)
        self.directions = data.directions(normalization.coefficients(params))
        slope = normalization.direction_slope(data, params)
        self.links = SeriesLinks(self.data, roles, self.directions, slope)
        self._selects, self._is_draw = len(roles) == 2, counts is not None
        self._bandwidth_scale, self._method = effect_bandwidth_scale, effect_method

    @functools.cached_property
    def smoother(self) -> LocalSmoother:
        """The kernel estimator of the outcome's probability."""
        return self._smoother(HighProbabilitySet)

    def _smoother(self, kind: type[HighProbabilitySet]) -> LocalSmoother:
        data, epsilon = self.data, self.data.tuning.epsilon
        rows, factors = np.flatnonzero(data.weight), data.likelihood.factors
        indices, weight = self.links.indices[rows], data.weight[rows]
        width = self._bandwidth_scale * weight.sum() ** -(0.2 + 3 * epsilon)
        if not self._selects:
            return LocalSmoother(indices[:, 0], factors[0].label[rows], weight, width)
        outcome = np.zeros(len(data.weight), dtype=bool)
        outcome[factors[1].rows] = factors[1].label
        labels = outcome[rows], factors[0].label[rows]
        return kind(indices, *labels, weight, width, epsilon, METHODS[self._method])

    def _has_series_curve(self, which: str) -> bool:
        unseen = self._selects and which == "outcome"
        return self.data.tuning.correction == "orthogonal" and not unseen

    def kernel_outcome(self, use: Use = "points") -> KernelOutcome:
        """The outcome's probability from `smoother`."""
        data, own = self.data, self.data.likelihood.blocks[0][0]
        linear = None
        if not self._is_draw:
            linear = KernelSlopes(
                data.designs[0], self.links.slope[own], self.links.slopes()
            )
        kind = AveragedKernelOutcome if use == "average" else KernelOutcome
        smoother = self._smoother(WidenedSet) if use == "last resort" else self.smoother
        return kind(smoother, data.standardizers[0], self.directions[own], linear)

    def series(self, which: str) -> SeriesProbability | None:
        """The probability that predictions read, if it is from the series links."""
        if self._has_series_curve(which):
            return SeriesProbability(self.links, _FACTORS[which])
        return None

    def probability(self, which: str, use: Use = "points") -> Probability:
        """The probability that effects are taken of."""
        if which == "outcome" and not self._has_series_curve(which):
            return self.kernel_outcome(use)
        return SeriesProbability(self.links, _FACTORS[which])

    def trend(self, position: int) -> float:
        """The slope in an index of a linear fit to its equation's label."""
        factor = self.data.likelihood.factors[::-1][position]
        own = self.links.indices[factor.rows, position:].clip(
            -3, 3
        )  # against wild rows
        own -= np.average(own, axis=0, weights=factor.weight)
        weighted = own.T * factor.weight
        return float(
            np.linalg.lstsq(weighted @ own, weighted @ factor.label, rcond=None)[0][0]
        )

    def curve(self, name: str) -> Curve:
        """A probability's curve, with the maps from regressors to its indices."""
        data, links, (position,) = self.data, self.links, _FACTORS[name]
        factor = data.likelihood.factors[position]
        used = list(range(len(links.roles)))[-factor.dims :]
        if self._has_series_curve(name):
            curve = series_curve(links.fitted(position).link, links.ends[:, used])
        elif name == "outcome" and isinstance(self.smoother, HighProbabilitySet):
            used, curve = [0], outcome_curve(self.smoother)
        else:
            own, width = links.indices[:, used], factor.optimal_bandwidth
            if name == "outcome":
                width = self.smoother.bandwidth
            rows = own[factor.rows], factor.label, factor.weight
            curve = kernel_curve(*rows, width, own)
        scales, blocks = data.standardizers, data.likelihood.blocks
        curve["indices"] = [
            (
                links.roles[j],
                scales[j].centre,
                scales[j].transform @ self.directions[blocks[j][0]],
            )
            for j in used
        ]
        return curve


class IndexEstimator(BinaryEstimator):
    """What the results of a semiparametric model ask of it."""

    @functools.cached_property
    def _excluded(self) -> Bools | None:
        if "exog_select" not in self._sample.designs:
            return None
        return outside_span(self._sample["exog"], self._sample["exog_select"])

    def _fitted_indices(
        self, params: Floats, counts: Ints | None = None
    ) -> FittedIndices:
        """The sample, or the bootstrap draw with these counts, at some parameters."""
        raise NotImplementedError


def curve_indices(curve: Curve, points: Points) -> Floats:
    """The standardised indices that a curve reads."""
    parts = curve["indices"]
    return np.column_stack([(points[role] - centre) @ b for role, centre, b in parts])


def predict(
    coefficients: Mapping[str, Floats],
    points: Points,
    curve_of: Callable[[str], Curve],
    bounds_at: Callable[[Floats], Floats | None],
    /,
    *,
    which: str = "outcome",
) -> Floats:
    """An index or a probability, from each role's coefficients and the named curves."""
    kinds = [*_FACTORS, "index", "selection_index"]
    check_choice(
        "which", which, kinds if len(coefficients) == 2 else ("outcome", "index")
    )
    if which.endswith("index"):
        role = "exog" if which == "index" else "exog_select"
        return points[role] @ coefficients[role]
    factors = []
    for name in ("selection", "conditional") if which == "joint" else (which,):
        curve = curve_of(name)
        at = curve_indices(curve, points)
        if "unselected" in curve:
            bounds = bounds_at(points["exog"])
            factors.append(read_outcome_curve(curve, at[:, 0], bounds))
        else:
            factors.append(read_curve(curve, at))
    return np.prod(factors, axis=0)
