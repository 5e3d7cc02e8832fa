"""The regression in a form free of row order, units and origin."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import linalg

from semirobust.base.numerics import Bools, Floats, Ints, triangular_factor
from semirobust.outliers.fitting import starts
from semirobust.outliers.fitting.expansions import cutoff_of, truncated_variance
from semirobust.outliers.fitting.problem import (
    TYPICAL_ROWS,
    Linearization,
    Problem,
    Recipe,
    Search,
    Stage,
    rescale_lines,
    restore_origin,
)
from semirobust.outliers.fitting.starts import sorting_order
from semirobust.shared.whitening import whitening

_BLOCK_ROWS = 4096  # few enough to stay in cache
# Rows leave a direction unidentified if they hold less than this share of its length.
_LOST = 1e-6
_TOLERATED_LOSS = 1.25  # of variance, from the regressors of the removed rows


def smallest(sizes: Floats, count: int) -> Bools:
    """Mark the ``count`` smallest; of sizes equal up to rounding, the first."""
    bound = np.partition(sizes, count - 1)[count - 1]
    chosen = sizes < bound * (1 - 1e-10)
    tied = np.flatnonzero(~chosen & (sizes <= bound * (1 + 1e-10)))
    chosen[tied[: count - np.count_nonzero(chosen)]] = True
    return chosen


@dataclass(frozen=True)
class Regression(Problem):
    """Sorted rows, whitened regressors and a standardised outcome.

    Rows are sorted by the regressors and then the outcome, so a random choice of
    positions picks the same rows however the user ordered or rescaled them. The
    whitening bounds each row's weight: a wild regressor value would otherwise
    squeeze the other rows into rounding error.
    """

    follows_paper: ClassVar[bool] = True

    data: Floats  # one line per regressor, then the outcome
    order: Ints  # the user's row at each position
    exog: Floats  # as the user gave it
    varying: Bools  # the columns other than the constant

    @classmethod
    def build(cls, endog: Floats, exog: Floats) -> "Regression":
        """Raises LinAlgError if the regressors are collinear."""
        nobs, width = exog.shape
        columns = [*exog.T, endog]
        order = sorting_order([*exog.T[::-1], endog], nobs)
        data = np.empty((width + 1, nobs))
        for line, column in zip(data, columns, strict=True):
            line[:] = column[order]
        varying = np.array([(x[:9] != x[0]).any() or np.ptp(x) > 0 for x in data[:-1]])
        centred = np.append(varying, True) & (not varying.all())
        centre, spread = rescale_lines(data, centred)

        try:
            white = _bounded_whitening(data[:-1], -(-nobs // TYPICAL_ROWS))
        except np.linalg.LinAlgError:
            # Perhaps the rows that looked wild are sound, and the others are rounding.
            largest = np.abs(data[:-1]).max(axis=1).clip(1)
            data[:-1] /= largest[:, None]
            spread[:-1] *= largest
            white = _bounded_whitening(data[:-1], 1)
        for start in range(0, nobs, _BLOCK_ROWS):
            block = data[:-1, start : start + _BLOCK_ROWS]
            block[:] = white.T @ block
        transform = white * (spread[-1] / spread[:-1, None])
        offset = restore_origin(transform, centre, exog[0] * ~varying)
        unit, magnitudes = float(spread[-1]), np.abs(centre) + spread
        return cls(
            transform, offset, unit, magnitudes, nobs, data, order, exog, varying
        )

    @property
    def x(self) -> Floats:
        return self.data[:-1].T

    def resid(self, coef: Floats) -> Floats:
        return self.data[-1] - coef @ self.data[:-1]

    def comparable_resid(self, stage: Stage) -> Floats:
        return self.resid(stage.coef)

    def refit(self, rows: Bools, cost: Floats, cutoff: float) -> Stage:
        """Least squares on ``rows``, with the scale of equation (4.1)."""
        kept, factor = self.span(rows, cost)
        upper, outcome = factor[:-1, :-1], factor[:-1, -1]
        coef = linalg.solve_triangular(upper, outcome, check_finite=False)
        resid = self.resid(coef)[kept]
        if np.abs(resid).max() <= self.rounding(coef):
            return Stage(coef, kept, 0.0)
        variance = resid @ resid / len(resid) / truncated_variance(cutoff)
        return Stage(coef, kept, math.sqrt(variance))

    def linearize(self, stage: Stage) -> Linearization:
        x = self.x
        return Linearization(x, x, self.resid(stage.coef))

    def trimmed_start(
        self, recipe: Recipe, search: Search, params: Floats | None
    ) -> tuple[Stage, bool]:
        h = starts.rows_retained(recipe.retained, self.nobs, self.width)
        coef, settled = search(self, h, None if params is None else self.coef(params))
        return self._corrected(self.trimmed_stage(coef, h), recipe), settled

    def trimmed_stage(self, coef: Floats, h: int) -> Stage:
        """A search's fit to full precision. An exact one keeps all on its plane."""
        cutoff = cutoff_of(h / self.nobs)
        for _ in range(len(coef) + 1):
            sizes = np.abs(self.resid(coef))
            stage = self.refit(smallest(sizes, h), sizes, cutoff)
            if not stage.scale:
                return replace(stage, kept=self.standardize(stage) == 0)
            # Rows added for a coefficient that had none are fitted exactly, and so
            # displace others in the next round.
            if np.count_nonzero(stage.kept) == h:
                break
            coef = stage.coef
        return stage

    def start_from(self, kept: Bools, recipe: Recipe) -> Stage:
        stage = self.refit(kept, np.zeros(len(kept)), cutoff_of(kept.mean()))
        return self._corrected(stage, recipe)

    def _corrected(self, start: Stage, recipe: Recipe) -> Stage:
        if not (recipe.small_sample and start.scale):
            return start
        h = int(np.count_nonzero(start.kept))
        factor = starts.small_sample_factor(self.nobs, self.width, h)
        return replace(start, scale=start.scale * factor)

    def rough_residuals(
        self, stage: Stage, search: Search, rng: np.random.Generator
    ) -> Floats:
        h = starts.rows_retained(0, self.nobs, self.width)
        coef = search(self, h, stage.coef)[0]
        scale = starts.trimmed_scale(resid := self.resid(coef), self.width, h)
        return starts.over_scale(resid, scale, self.rounding(coef))

    def split_residuals(self) -> Floats:
        """Rows sorted by the regressors are dealt out in the pattern ABBA.

        So both halves hold every level of a factor and the whole range of a trend.
        """
        nobs = self.nobs
        columns = map(self.sort, self.exog.T)
        first = np.empty(nobs, dtype=bool)
        first[sorting_order([*columns, np.arange(nobs)], nobs)] = np.isin(
            np.arange(nobs) % 4, (0, 3)
        )
        judged = np.empty(nobs)
        for half in (first, ~first):
            other = self.refit(~half, np.zeros(nobs), np.inf)
            judged[half] = self.standardize(other)[half]
        return judged

    def resid_at(self, coef: Floats) -> tuple[Floats, Floats]:
        resid = self.resid(coef)
        return resid, resid

    def normal_root(self, stage: Stage, regular: Bools) -> tuple[Floats, bool]:
        whole, kept = (self.inverse_root(rows) for rows in (regular, stage.kept))
        kept *= math.sqrt(np.count_nonzero(stage.kept) / np.count_nonzero(regular))
        # The coefficients of varying columns do not depend on the regressors' origin.
        slopes = self.transform[self.varying] if self.varying.any() else np.eye(1)
        loss = ((slopes @ kept) ** 2).sum(axis=1) / ((slopes @ whole) ** 2).sum(axis=1)
        return (kept, True) if loss.max() > _TOLERATED_LOSS else (whole, False)

    def sort(self, values: np.ndarray) -> np.ndarray:
        return values[self.order]

    def unsort(self, values: np.ndarray) -> np.ndarray:
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored

    def spans_constant(self) -> bool:
        if not self.varying.all():
            return True
        white = self.inverse_root(np.ones(len(self.order), dtype=bool))
        explained = np.sum((self.data[:-1].sum(axis=1) @ white) ** 2)
        return bool(explained > len(self.order) * (1 - 1e-8))

    def with_normal_outcomes(
        self, reps: int, rng: np.random.Generator
    ) -> Iterator["Regression"]:
        """Copies with standard normal outcomes, sorted where the regressors tie."""
        changes = np.diff(self.exog[self.order], axis=0).any(axis=1)
        run = np.append(0, np.cumsum(changes))
        for _ in range(reps):
            outcome = rng.standard_normal(len(run))
            if not changes.all():
                outcome = outcome[np.lexsort((outcome, run))]
            yield replace(self, data=np.vstack([self.data[:-1], outcome]))

    def moments(self, rows: Bools, outcome: Floats) -> Floats:
        """Cross-products of the regressors and ``outcome`` over ``rows``."""
        size = len(self.data)
        moments = np.zeros((size, size))
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            part = self.data[:, block].compress(rows[block], axis=1)
            part[-1] = outcome[block].compress(rows[block])
            moments += part @ part.T
        return moments

    def factor(self, rows: Bools) -> Floats:
        """The square triangular R with R'R the moments of ``data`` over ``rows``."""
        moments = self.moments(rows, self.data[-1])
        # Cholesky is several times faster than QR, and as good on whitened columns
        # unless wild rows are among those chosen.
        factor, failed = linalg.lapack.dpotrf(moments)
        if not failed and (np.diag(factor) ** 2 > 1e-4 * np.diag(moments)).all():
            return factor
        factor = np.zeros_like(moments)
        if rows.any():
            part = triangular_factor(self.data.compress(rows, axis=1).T)
            factor[: len(part)] = part
        return factor

    def inverse_root(self, rows: Bools) -> Floats:
        """T with T T' the inverse of X'X over ``rows``."""
        return linalg.lapack.dtrtri(self.factor(rows)[:-1, :-1])[0]

    def span(self, rows: Bools, cost: Floats) -> tuple[Bools, Floats]:
        """Add to ``rows`` the cheapest others needed to identify every coefficient.

        Returns the rows and the triangular factor of their regressors and outcome.
        """
        factor = self.factor(rows)
        least = _LOST * np.sqrt(len(rows))
        if np.linalg.svd(factor[:-1, :-1], compute_uv=False)[-1] >= least:
            return rows, factor
        # The faster driver, NumPy's, can fail on the equal singular values of dummies.
        _, values, directions = linalg.svd(factor[:-1, :-1], lapack_driver="gesvd")
        lost = directions[values < least]
        rows = rows.copy()
        reach = lost @ self.data[:-1]
        for _ in lost:
            lengths = np.einsum("ji,ji->i", reach, reach)
            useful = np.flatnonzero(~rows & (lengths > 1e-8))
            if not len(useful):
                break
            row = useful[np.argmax(smallest(cost[useful], 1))]
            rows[row] = True
            reach -= np.outer(reach[:, row] / lengths[row], reach[:, row] @ reach)
        return rows, self.factor(rows)


def _bounded_whitening(x: Floats, stride: int) -> Floats:
    """Whiten with long rows shortened, from every ``stride``-th if those will do."""
    rows = x[:, ::stride]
    length = np.sqrt(np.einsum("ji,ji->i", rows, rows) / (4 * len(x)))
    rows = rows / np.maximum(length, 1)
    if stride > 1 and not np.linalg.eigvalsh(rows @ rows.T)[0] > 1e-6 * len(length):
        return _bounded_whitening(x, 1)
    white = whitening(rows.T)
    if not np.abs(white).max() < 1e12:
        raise np.linalg.LinAlgError("The regressors are collinear.")
    return white
