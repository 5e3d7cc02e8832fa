"""Probabilities from the series links: of selection, of the outcome, or of both."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from semirobust.base.numerics import Floats, row_blocks
from semirobust.selection.effects.bounds import CovarianceOf
from semirobust.selection.effects.functionals import Points, Support
from semirobust.selection.index.links import (
    BLOCK_ROWS,
    FittedLink,
    fit_factor,
    through_indices,
)
from semirobust.selection.index.two_stage import Prepared
from semirobust.selection.smoothing import FARTHEST, effective_rows
from semirobust.shared.effects.target import Sensitivity

# Sums of more points than this are averages, whose points need no support one by one.
_FEW_POINTS = 2


class _Response(NamedTuple):
    """How one link's coefficients answer to the data and to the directions."""

    inverse: Floats  # of the penalised information
    shift: Floats  # minus their derivative in the directions
    bias: Floats  # their loadings on the bumps that the penalty shrinks


class SeriesLinks:
    """The links of every factor at some directions, each fitted when first needed."""

    def __init__(
        self, data: Prepared, roles: Sequence[str], directions: Floats, slope: Floats
    ) -> None:
        """``slope`` is the directions' derivative in the parameters."""
        self.data, self.roles, self.slope = data, list(roles), slope
        self.directions, self.indices = directions, data.indices(directions)
        extremes = [self.indices.min(axis=0), self.indices.max(axis=0)]
        self.ends = np.clip(extremes, -FARTHEST, FARTHEST)
        self._fitted: dict[int, FittedLink] = {}
        self._responses: dict[int, _Response] = {}

    def fitted(self, factor: int) -> FittedLink:
        """The link of a factor, on all the rows that are not wild."""
        if factor not in self._fitted:
            own = self.data.likelihood.factors[factor]
            self._fitted[factor] = fit_factor(own, self.indices, self.data.ordinary)
        return self._fitted[factor]

    def response(self, factor: int) -> _Response:
        """What the errors of that link are made of."""
        if factor not in self._responses:
            fitted = self.fitted(factor)
            penalty = fitted.link.penalty
            inverse, shift = fitted.response(fitted.derivative(self.data))
            # The penalty is the precision of a prior, under which this is the bias.
            bias = inverse * np.sqrt(penalty / self.data.worth)
            self._responses[factor] = _Response(inverse, shift, bias)
        return self._responses[factor]

    def whitened(self, points: Points, rows: slice = slice(None)) -> list[Floats]:
        """Some points' regressors for each index; zero for one that is not read."""
        count = len(next(iter(points.values()))[rows])
        return [
            scale(points[role][rows])
            if role in points
            else np.zeros((count, len(scale.centre)))
            for role, scale in zip(self.roles, self.data.standardizers, strict=True)
        ]

    def indices_of(self, designs: list[Floats]) -> Floats:
        """The standardised indices of whitened regressors."""
        parts = zip(designs, self.data.likelihood.blocks, strict=True)
        return np.column_stack([x @ self.directions[own] for x, (own, _) in parts])

    def slopes(self) -> Floats:
        """At each row, the slope in the outcome's index of its link; 0 if unseen."""
        fitted, slopes = self.fitted(len(self.roles) - 1), np.zeros(len(self.indices))
        density = stats.norm.pdf(fitted.columns @ fitted.link.coefficients)
        slopes[fitted.rows] = density * fitted.link.slopes(fitted.indices)[:, 0]
        return slopes


class SeriesProbability:
    """The product of the probabilities of some factors.

    Past the range of an index in the data, it stays as at the end of that range.
    """

    def __init__(self, links: SeriesLinks, factors: Sequence[int]) -> None:
        self._links, self._factors = links, factors

    def _blocks(self, points: Points) -> Iterator[tuple[slice, list[Floats], Floats]]:
        """(rows, whitened regressors, indices) for each block of points."""
        for rows in row_blocks(len(next(iter(points.values()))), BLOCK_ROWS):
            designs = self._links.whitened(points, rows)
            yield rows, designs, self._links.indices_of(designs)

    def _own(self, factor: int, indices: Floats) -> Floats:
        """The indices that a factor reads: the last, or both."""
        return indices[:, -1 - factor :]

    def at(self, points: Points) -> Floats:
        parts = []
        for _, _, indices in self._blocks(points):
            held, product = indices.clip(*self._links.ends), np.ones(len(indices))
            for factor in self._factors:
                link = self._links.fitted(factor).link
                product *= special.ndtr(link.probit_index(self._own(factor, held)))
            parts.append(product)
        return np.concatenate(parts)

    def _gradients(
        self, designs: list[Floats], indices: Floats
    ) -> tuple[Floats, list[Floats]]:
        """Each point's derivatives in the parameters, and in each link's coefficients.

        The first allow for the links being fitted anew at other parameters.
        """
        links, held = self._links, indices.clip(*self._links.ends)
        fitted = [links.fitted(factor).link for factor in self._factors]
        own = [self._own(factor, held) for factor in self._factors]
        columns = [link.series.columns(v) for link, v in zip(fitted, own, strict=True)]
        index = np.array(
            [b @ f.coefficients for b, f in zip(columns, fitted, strict=True)]
        )
        in_directions, in_links = np.zeros((len(held), len(links.directions))), []
        for j, factor in enumerate(self._factors):
            others = special.ndtr(np.delete(index, j, axis=0)).prod(axis=0)
            density = (stats.norm.pdf(index[j]) * others)[:, None]
            # Only a wild point loses its slope. Losing it at the end of the range would
            # put a jump between the two points of the last row's derivative.
            tame = np.abs(self._own(factor, indices)) < FARTHEST
            slopes = fitted[j].slopes(own[j]) * tame
            refitting = columns[j] @ links.response(factor).shift
            in_directions += density * (through_indices(slopes, designs) - refitting)
            in_links.append(density * columns[j])
        return in_directions @ links.slope, in_links

    def _through_links(self, loadings: dict[int, Floats]) -> tuple[Floats, Floats]:
        """The influence and the bias of Σ loading'(a link's coefficients)."""
        links = self._links
        influence, bias = np.zeros(len(links.indices)), []
        for factor in range(len(links.roles)):
            if factor not in loadings:
                bias.append(np.zeros(len(links.fitted(factor).link.coefficients)))
                continue
            fitted, response = links.fitted(factor), links.response(factor)
            leverage = fitted.columns @ (response.inverse @ loadings[factor])
            influence[fitted.rows] += fitted.weight * fitted.residual * leverage
            bias.append(loadings[factor] @ response.bias)
        return influence, np.concatenate(bias)

    def _supports(self, points: Points, values: Floats) -> tuple[Support, ...]:
        if len(values) > _FEW_POINTS:
            return ()
        factor, links = max(self._factors), self._links
        fitted, at = links.fitted(factor), links.indices_of(links.whitened(points))
        counts = effective_rows(fitted.indices, fitted.weight, self._own(factor, at))
        return tuple(map(Support, values.tolist(), counts.tolist()))

    def sensitivity(self, points: Points, multipliers: Floats) -> Sensitivity:
        gradient = np.zeros(self._links.slope.shape[1])
        loadings: dict[int, Floats] = {}
        for rows, designs, indices in self._blocks(points):
            in_params, in_links = self._gradients(designs, indices)
            gradient += multipliers[rows] @ in_params
            for factor, own in zip(self._factors, in_links, strict=True):
                loadings[factor] = loadings.get(factor, 0) + multipliers[rows] @ own
        values = self.at(points)
        influence, bias = self._through_links(loadings)
        supports = self._supports(points, values)
        return Sensitivity(
            float(multipliers @ values), gradient, influence, bias, supports
        )

    def variances(self, points: Points, covariance: CovarianceOf) -> Floats:
        """The variance at each of many points."""
        count = self._links.slope.shape[1]
        parts = [Sensitivity(0.0, unit) for unit in np.eye(count)]
        for factor in self._factors:
            for unit in np.eye(len(self._links.fitted(factor).link.coefficients)):
                influence, bias = self._through_links({factor: unit})
                parts.append(Sensitivity(0.0, np.zeros(count), influence, bias))
        matrix, variances = covariance(parts), []
        for _, designs, indices in self._blocks(points):
            in_params, in_links = self._gradients(designs, indices)
            gradient = np.hstack([in_params, *in_links])
            variances.append(((gradient @ matrix) * gradient).sum(axis=1))
        return np.concatenate(variances)
