"""A regression with sampling weights, instruments or absorbed effects."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from semirobust.base.numerics import Bools, Floats, Ints, triangular_factor
from semirobust.outliers import effects
from semirobust.outliers.expansions import truncated_variance
from semirobust.outliers.problem import (
    Linearization,
    Problem,
    Stage,
    rescale_lines,
    restore_origin,
)
from semirobust.outliers.regression import Regression
from semirobust.shared.absorb import Absorber
from semirobust.shared.instruments import Projection, two_stage

# A combination of columns is lost if the effects leave less than this share of its
# length in the kept rows. They are solved for to 1e-11.
_LOST = 1e-8
# Second moments resolve a share of the length down to about this.
_RESOLVED = 1e-5


class Instruments(NamedTuple):
    """The excluded instruments, and which regressors instrument themselves."""

    excluded: Floats
    controls: Ints


class Arrays(NamedTuple):
    """A sample in the user's units and order."""

    endog: Floats
    exog: Floats
    weights: Floats | None = None
    instruments: Instruments | None = None
    factors: tuple[Ints, ...] = ()  # the codes of the absorbed effects

    @property
    def is_plain(self) -> bool:
        """Whether this is the paper's regression."""
        return self.weights is None and self.instruments is None and not self.factors

    def problem(self) -> Problem:
        """Raises LinAlgError if the regressors are collinear."""
        if self.is_plain:
            return Regression.build(self.endog, self.exog)
        return ExtendedRegression.build(self)

    def drawn(self, counts: Ints) -> "Arrays":
        """Each row ``counts`` times. A level drawn whole twice becomes two levels."""
        rows = np.repeat(np.arange(len(counts)), counts)
        copy = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
        factors = []
        for codes in self.factors:
            of_level = np.zeros(codes.max() + 1, dtype=np.intp)
            of_level[codes] = counts
            drawn_whole = np.array_equal(of_level[codes], counts)
            labels = codes[rows] + len(of_level) * copy * drawn_whole
            factors.append(np.unique(labels, return_inverse=True)[1])
        weights, instruments = self.weights, self.instruments
        if weights is not None:
            weights = weights[rows]
        if instruments is not None:
            instruments = instruments._replace(excluded=instruments.excluded[rows])
        endog, exog = self.endog[rows], self.exog[rows]
        return Arrays(endog, exog, weights, instruments, tuple(factors))


@dataclass(frozen=True)
class ExtendedStage(Stage):
    """A stage, with what would be costly to compute again."""

    columns: Floats  # the problem's, less the effects fitted on the kept rows
    equations: Linearization
    effects: list[Floats]  # by factor, on the outcome less the regressors' part


def extended(stage: Stage) -> ExtendedStage:
    """A stage that an `ExtendedRegression` made."""
    assert isinstance(stage, ExtendedStage)
    return stage


@dataclass(frozen=True)
class ExtendedRegression(Problem):
    """Weighted 2SLS, with the effects estimated again on every set of kept rows."""

    columns: Floats  # rows × (regressors, excluded instruments, outcome)
    instruments: Ints | None  # the numbers of all the columns that are instruments
    weights: Floats | None
    absorber: Absorber | None  # on all rows
    origin: float  # the constant that centring took from the effects, but for ...
    centres: Floats  # ... these times the parameters

    @classmethod
    def build(cls, arrays: Arrays) -> "ExtendedRegression":
        (nobs, width), given = arrays.exog.shape, arrays.instruments
        excluded = np.empty((nobs, 0)) if given is None else given.excluded
        lines = np.empty((width + excluded.shape[1] + 1, nobs))
        lines[:width], lines[width:-1], lines[-1] = (
            arrays.exog.T,
            excluded.T,
            arrays.endog,
        )
        varying = np.ptp(lines, axis=1) > 0
        varying[-1] = True
        constant = arrays.exog[0] * ~varying[:width]
        centred = varying & (bool(arrays.factors) or constant.any())
        centre, spread = rescale_lines(lines, centred)
        own = np.append(np.arange(width), -1)
        transform = np.diag(spread[-1] / spread[:width])
        instruments = None
        if given is not None:
            instruments = np.append(given.controls, np.arange(width, len(lines) - 1))
        return cls(
            transform=transform,
            offset=restore_origin(transform, centre[own], constant),
            unit=float(spread[-1]),
            magnitudes=(np.abs(centre) + spread)[own],
            nobs=nobs,
            columns=np.ascontiguousarray(lines.T),
            instruments=instruments,
            weights=arrays.weights,
            absorber=Absorber(arrays.factors, arrays.weights)
            if arrays.factors
            else None,
            origin=float(centre[-1]),
            centres=centre[:width],
        )

    @property
    def free_rows(self) -> int:
        return self.nobs - (self.absorber.rank if self.absorber else 0)

    @cached_property
    def untrimmed(self) -> ExtendedStage:
        """The fit of all rows."""
        return self._fit(np.ones(self.nobs, dtype=bool), np.zeros(self.nobs), math.inf)

    def comparable_resid(self, stage: Stage) -> Floats:
        equations = self.linearize(stage)
        return equations.resid * reciprocal(equations.spread)

    def linearize(self, stage: Stage) -> Linearization:
        return extended(stage).equations

    def rounding(self, coef: Floats) -> float:
        return super().rounding(coef) + (_LOST if self.absorber else 0)

    def refit(self, rows: Bools, cost: Floats, cutoff: float) -> ExtendedStage:
        if math.isinf(cutoff) and rows.all():
            return self.untrimmed
        return self._fit(rows, cost, cutoff)

    def _fit(self, rows: Bools, cost: Floats, cutoff: float) -> ExtendedStage:
        for _ in range(self.columns.shape[1] + 1):
            absorber, columns = None, self.columns
            by_level: list[Floats] = []
            if self.absorber:
                rows, absorber = effects.absorb_kept(self.absorber, rows, cost)
                columns, by_level = absorber.decompose(columns)
            weights = np.where(rows, 1.0 if self.weights is None else self.weights, 0.0)
            useful = self._identifying_rows(columns, weights)
            if not useful.size:
                break
            rows = rows.copy()
            rows[useful[np.argmin(cost[useful])]] = True

        x = columns[:, : self.width]
        coef, z = _solve(columns, self.width, self.instruments, weights)
        resid = columns[:, -1] - x @ coef
        row_weights = 1.0 if self.weights is None else self.weights
        equations = Linearization(x, z, resid, row_weights)
        freedom, exposure = weights.sum(), 1.0
        if absorber:
            spread, crossing = effects.shrinkage(absorber, rows, self.weights)
            equations = equations._replace(spread=spread, crossing=crossing)
            freedom = weights @ spread**2
            removable = float((weights * crossing) @ (spread > 0))
            exposure = removable / max(float(freedom), _LOST)
        scale = 0.0
        if np.abs(resid[rows]).max() > self.rounding(coef):
            variance = weights @ resid**2 / freedom
            scale = math.sqrt(variance / truncated_variance(cutoff) ** exposure)
        fitted = [own[:, -1] - own[:, : self.width] @ coef for own in by_level]
        return ExtendedStage(
            coef,
            rows,
            scale,
            columns,
            equations,
            fitted,
            exposure=exposure,
        )

    def _identifying_rows(self, columns: Floats, weights: Floats) -> Ints:
        """The removed rows that would identify something that the kept ones do not.

        Raises LinAlgError if something is unidentified and no row would help.
        """
        root = np.sqrt(weights)[:, None]
        lengths = np.sqrt(weights @ np.square(self.columns[:, :-1]))
        lengths[lengths == 0] = 1
        scaled = columns[:, :-1] * root
        moments = scaled.T @ scaled / np.outer(lengths, lengths)
        sets = [np.arange(self.width)]
        for chosen in sets if self.instruments is None else [*sets, self.instruments]:
            if np.linalg.eigvalsh(moments[np.ix_(chosen, chosen)])[0] > _RESOLVED**2:
                continue
            factor = triangular_factor(scaled[:, chosen]) / lengths[chosen]
            _, values, directions = np.linalg.svd(factor)
            if values[-1] > _LOST:
                continue
            reach = np.abs(columns[:, chosen] @ (directions[-1] / lengths[chosen]))
            useful = np.flatnonzero((weights == 0) & (reach > 100 * _LOST))
            if not useful.size:
                raise np.linalg.LinAlgError("The regressors are collinear.")
            return useful
        return np.empty(0, dtype=np.intp)

    def with_normal_outcomes(
        self, reps: int, rng: np.random.Generator
    ) -> Iterator["ExtendedRegression"]:
        """Copies with standard normal outcomes.

        With instruments these are least squares on the predicted regressors, whose
        estimates have the same distribution as ours to first order.
        """
        x = (
            self.columns[:, :-1]
            if self.instruments is None
            else self.untrimmed.equations.z
        )
        for _ in range(reps):
            columns = np.column_stack([x, rng.standard_normal(self.nobs)])
            yield replace(self, columns=columns, instruments=None)


def _solve(
    columns: Floats, width: int, instruments: Ints | None, weights: Floats
) -> tuple[Floats, Floats]:
    """Weighted least squares or 2SLS, and the regressors as the instruments predict."""
    x, outcome = columns[:, :width], columns[:, -1]
    if instruments is None:
        return Projection(x, weights).coefficients(outcome), x
    fit = two_stage(outcome, x, columns[:, instruments], weights)
    inverse_gram = fit.loadings.T @ (fit.loadings * weights[:, None])
    return fit.params, fit.loadings @ np.linalg.inv(inverse_gram)


def reciprocal(spread: Floats | float) -> Floats:
    """1 / spread, and 0 for the rows that are fitted exactly."""
    return np.asarray(1 / np.where(spread, spread, np.inf))
