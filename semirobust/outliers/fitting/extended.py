"""A regression with weights, instruments or absorbed effects."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from semirobust.base.numerics import Bools, Floats, Ints, reciprocal, triangular_factor
from semirobust.outliers.fitting import effects
from semirobust.outliers.fitting.expansions import cutoff_of, truncated_variance
from semirobust.outliers.fitting.problem import (
    Linearization,
    Problem,
    Recipe,
    Stage,
    rescale_lines,
    restore_origin,
)
from semirobust.outliers.fitting.regression import Regression
from semirobust.outliers.fitting.starts import order_within
from semirobust.shared.absorb import Absorber
from semirobust.shared.instruments import (
    CovarianceRule,
    Projection,
    first_stage,
    two_stage,
)

# A combination of columns is lost if the effects leave less than this share of its
# length in the kept rows. They are solved for to 1e-11.
_LOST = 1e-8
# Second moments resolve a share of the length down to about this.
_RESOLVED = 1e-5
# A value of so many typical sizes, such as a code for missing, would pass for rounding
# in the other levels if it were the usual one in its own.
SWAMPING = 1e6


class Instruments(NamedTuple):
    """The excluded instruments, and which regressors instrument themselves."""

    excluded: Floats
    controls: Ints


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

    follows_paper: ClassVar[bool] = False

    columns: Floats  # rows × (regressors, excluded instruments, outcome), column-major
    spreads: Floats  # what each was divided by
    instruments: Ints | None  # the numbers of all the columns that are instruments
    weights: Floats | None
    # What was taken from the regressors and the outcome, in the user's units. It is one
    # line, or one for each level of the largest factor.
    centres: Floats

    @classmethod
    def build(
        cls,
        endog: Floats,
        exog: Floats,
        weights: Floats | None,
        given: Instruments | None,
        factors: tuple[Ints, ...],
        error_sizes: Floats | float,
        absorber: Absorber | None = None,
    ) -> Self:
        """``absorber`` is that of the factors and weights, if it is at hand."""
        nobs, width = exog.shape
        excluded = np.empty((nobs, 0)) if given is None else given.excluded
        lines = np.empty((width + excluded.shape[1] + 1, nobs))
        lines[:width], lines[width:-1], lines[-1] = exog.T, excluded.T, endog
        varying = np.ptp(lines, axis=1) > 0
        varying[-1] = True
        constant = exog[0] * ~varying[:width]
        centred = varying & (bool(factors) or constant.any())
        centre, spread = rescale_lines(lines, centred)
        own, centres = np.append(np.arange(width), -1), centre[None]
        absorber = absorber or (Absorber(factors, weights) if factors else None)
        if absorber and max(lines.max(), -lines.min()) > SWAMPING:
            centres = centre + spread * _centre_levels(lines, absorber)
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
            columns=lines.T,
            spreads=spread,
            instruments=instruments,
            weights=weights,
            error_sizes=error_sizes,
            absorber=absorber,
            centres=centres[:, own],
        )

    @cached_property
    def within(self) -> tuple[Floats, list[Floats]]:
        """The columns less their effects on all rows, and those effects."""
        if self.absorber is None:
            return self.columns, []
        return self.absorber.decompose(self.columns)

    @cached_property
    def untrimmed(self) -> ExtendedStage:
        """The fit of all rows."""
        return self._fit(np.ones(self.nobs, dtype=bool), np.zeros(self.nobs), math.inf)

    @property
    def counted_rows(self) -> int:
        alone = np.equal(self.untrimmed.equations.spread, 0)
        return self.nobs - int(np.count_nonzero(alone))

    @property
    def regressors(self) -> Floats:
        return self.columns[:, : self.width]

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
            absorber = self.absorber
            if self.absorber is None or rows.all():
                columns, by_level = self.within
            else:
                rows, absorber = effects.absorb_kept(self.absorber, rows, cost)
                columns, by_level = absorber.decompose(self.columns)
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
        spread, crossing = self.error_sizes, np.square(self.error_sizes)
        freedom, exposure = np.sum(weights * crossing), 1.0
        if absorber:
            precision = bool(np.ndim(self.error_sizes))
            own = effects.shrinkage(absorber, rows, self.weights, precision)
            spread, crossing = spread * own.spread, crossing * own.crossing
            freedom = weights @ spread**2
            removable = float((weights * crossing) @ (spread > 0))
            exposure = removable / max(float(freedom), _LOST)
        equations = Linearization(x, z, resid, row_weights, spread, crossing)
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
        given = self.columns[:, :-1]
        lengths = np.sqrt(np.einsum("i,ij,ij->j", weights, given, given))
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

    def start_from(self, kept: Bools, recipe: Recipe) -> Stage:
        cutoff = recipe.cutoff if recipe.retained < 1 else cutoff_of(kept.mean())
        return self.refit(kept, np.zeros(len(kept)), cutoff)

    def normal_root(self, stage: Stage, regular: Bools) -> tuple[Floats, bool]:
        rows = (self.linearize(stage).z.T / self.error_sizes).T
        factor = triangular_factor(rows[regular])
        return np.asarray(np.linalg.inv(factor), float), False

    def spans_constant(self) -> bool:
        x, outcome = self.columns[:, : self.width], self.columns[:, -1]
        if self.absorber or (np.ptp(x, axis=0) == 0).any():
            return True
        return Regression.build(outcome, x).spans_constant()

    def level_effects(self, stage: Stage) -> list[Floats]:
        found = [self.unit * own for own in extended(stage).effects]
        if self.absorber:
            constant = self.centres @ np.append(-self.params(stage.coef), 1)
            found[self.absorber.largest] += constant
        return found

    def left_alone(self, stage: Stage) -> Bools:
        now, before = self.linearize(stage).spread, self.untrimmed.equations.spread
        return np.broadcast_to(np.equal(now, 0) & np.greater(before, 0), self.nobs)

    def first_stage(
        self, stage: Stage, names: list[str], rule: CovarianceRule | None
    ) -> pd.DataFrame:
        assert self.instruments is not None
        controls, last = (
            self.instruments[self.instruments < self.width],
            extended(stage),
        )
        endogenous = np.setdiff1d(np.arange(self.width), controls)
        if not endogenous.size:
            return pd.DataFrame(columns=["partial R2", "F"])
        weights = np.asarray(last.equations.weights * last.kept, dtype=float)
        net = Projection(last.columns[:, controls], weights).residuals
        return first_stage(
            [names[j] for j in endogenous],
            net(last.columns[:, endogenous]),
            net(last.columns[:, self.width : -1]),
            weights,
            rule,
            self.free_rows - int((~last.kept).sum()) - len(self.instruments),
        )

    def with_normal_outcomes(
        self, reps: int, rng: np.random.Generator
    ) -> Iterator[Self]:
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
            errors = rng.standard_normal(self.nobs) * self.error_sizes
            columns = np.column_stack([x, errors])
            yield replace(self, columns=columns, instruments=None)


def _centre_levels(lines: Floats, absorber: Absorber) -> Floats:
    """In place, take out the largest factor's lower medians; return them by level."""
    codes = absorber.codes[absorber.largest]
    counts = np.bincount(codes)
    places = np.cumsum(counts) - 1 - counts // 2
    medians = np.array([line[order_within(codes, line)[places]] for line in lines])
    lines -= medians[:, codes]
    return medians.T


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
