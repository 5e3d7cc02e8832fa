"""The probabilities that some parameters imply, once the links are estimated."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from semirobust.base.data.checks import outside_span
from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.base.options import check_choice
from semirobust.selection.effects.functionals import Points, Probability, Use
from semirobust.selection.effects.probabilities import BinaryEstimator
from semirobust.selection.index import curves
from semirobust.selection.index.high_probability import (
    HighProbabilitySet,
    LocalAverage,
    WidenedSet,
)
from semirobust.selection.index.kernel_outcome import (
    AveragedKernelOutcome,
    KernelOutcome,
    Linearization,
)
from semirobust.selection.index.normalization import Normalization
from semirobust.selection.index.series_probability import SeriesLinks, SeriesProbability
from semirobust.selection.index.two_stage import Prepared

# The factors of the likelihood whose product is each probability. Without selection
# the outcome has the only factor.
_FACTORS = {"outcome": (0,), "selection": (0,), "conditional": (1,), "joint": (0, 1)}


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
        counts: Ints | None = None,
    ) -> None:
        self.data = data if counts is None else _drawn(data, counts)
        self.directions = data.directions(normalization.coefficients(params))
        slope = normalization.direction_slope(data, params)
        self.links = SeriesLinks(self.data, roles, self.directions, slope)
        self._selects, self._is_draw = len(roles) == 2, counts is not None
        self._bandwidth_scale = effect_bandwidth_scale

    @functools.cached_property
    def smoother(self) -> LocalAverage:
        """The paper's estimator of the outcome's probability."""
        return self._smoother(HighProbabilitySet)

    def _smoother(self, kind: type[HighProbabilitySet]) -> LocalAverage:
        data, epsilon = self.data, self.data.tuning.epsilon
        rows, factors = np.flatnonzero(data.weight), data.likelihood.factors
        indices, weight = self.links.indices[rows], data.weight[rows]
        width = self._bandwidth_scale * weight.sum() ** -(0.2 + 3 * epsilon)
        if not self._selects:
            return LocalAverage(indices[:, 0], factors[0].label[rows], weight, width)
        outcome = np.zeros(len(data.weight), dtype=bool)
        outcome[factors[1].rows] = factors[1].label
        labels = outcome[rows], factors[0].label[rows]
        return kind(indices, *labels, weight, width, epsilon)

    def _has_series_curve(self, which: str) -> bool:
        unseen = self._selects and which == "outcome"
        return self.data.tuning.correction == "orthogonal" and not unseen

    def kernel_outcome(self, use: Use = "points") -> KernelOutcome:
        """The outcome's probability from `smoother`."""
        data, own = self.data, self.data.likelihood.blocks[0][0]
        linear = None
        if not self._is_draw:
            linear = Linearization(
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

    def curve(self, name: str) -> curves.Curve:
        """A probability's curve, with the maps from regressors to its indices."""
        data, links, (position,) = self.data, self.links, _FACTORS[name]
        factor = data.likelihood.factors[position]
        used = list(range(len(links.roles)))[-factor.dims :]
        if self._has_series_curve(name):
            curve = curves.series_curve(
                links.fitted(position).link, links.ends[:, used]
            )
        elif name == "outcome" and isinstance(self.smoother, HighProbabilitySet):
            used, curve = [0], curves.outcome_curve(self.smoother)
        else:
            own, width = links.indices[:, used], factor.optimal_bandwidth
            if name == "outcome":
                width = self.smoother.bandwidth
            rows = own[factor.rows], factor.label, factor.weight
            curve = curves.kernel_curve(*rows, width, own)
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


def curve_indices(curve: curves.Curve, points: Points) -> Floats:
    """The standardised indices that a curve reads."""
    parts = curve["indices"]
    return np.column_stack([(points[role] - centre) @ b for role, centre, b in parts])


def predict(
    coefficients: Mapping[str, Floats],
    points: Points,
    curve_of: Callable[[str], curves.Curve],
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
            factors.append(curves.read_outcome_curve(curve, at[:, 0], bounds))
        else:
            factors.append(curves.read_curve(curve, at))
    return np.prod(factors, axis=0)
