"""The resistant start of a regression with weights, instruments or absorbed effects."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from semirobust.base.numerics import Bools, Floats, Ints, reciprocal
from semirobust.outliers.fitting import differences, effects, starts
from semirobust.outliers.fitting.differences import Differences, typical_size
from semirobust.outliers.fitting.extended import (
    SWAMPING,
    ExtendedRegression,
    ExtendedStage,
    extended,
)
from semirobust.outliers.fitting.problem import Dispute, Recipe, Search, Stage
from semirobust.outliers.fitting.regression import Regression

# With several factors, the resistant start takes out all but the largest by least
# squares. Each round does so without the outliers that the last one found.
_START_ROUNDS = 3
# A value is wild beyond this many times its column's typical distance from the median.
_WILD = 20
# The rows that a quick search sees, or with effects about so many, in whole levels.
_SEARCHED_ROWS = 2000
# Far values blur a regressor if the effects spread this share of its usual variance
# to the other rows. They lie so many usual differences from their level's median.
_BLUR, _FAR = 0.05, 3
_ROUGH = Recipe(retained=0, cutoff=math.inf, small_sample=True, refined=False)


def _untied(resid: Floats) -> Floats:
    """Of two rows about a level's median, make the lower the nearer in any order."""
    return np.where(resid > 0, resid * (1 + 1e-8), resid)


@dataclass(frozen=True)
class ResistantRegression(ExtendedRegression):
    """The extended regression, with its ways to judge rows without least squares."""

    def trimmed_start(
        self, recipe: Recipe, search: Search, params: Floats | None
    ) -> tuple[Stage, bool]:
        """LTS gives no estimate here, so this is the fit of the rows it accepts."""
        several = self.absorber is not None and len(self.absorber.codes) > 1
        stage, settled = self._opening(self.untrimmed), True
        for _ in range(_START_ROUNDS if several else 1):
            tried = None if params is None else self.coef(params)
            found = self._differences(stage, None, recipe.refined)
            judged, settled = self._resistant_residuals(
                stage, found, recipe, search, tried
            )
            sizes = np.abs(_untied(judged) if recipe.refined else judged)
            stage = self.refit(sizes <= recipe.cutoff, sizes, recipe.cutoff)
        return stage, settled

    def rough_residuals(
        self, stage: Stage, search: Search, rng: np.random.Generator
    ) -> Floats:
        rows, opening = self._searched_rows(rng), self._opening(extended(stage))
        found = self._differences(opening, rows)
        judged, _ = self._resistant_residuals(
            opening, found, _ROUGH, search, opening.coef
        )
        return judged

    def _searched_rows(self, rng: np.random.Generator) -> Ints | None:
        share = max(_SEARCHED_ROWS, 10 * self.width) / self.nobs
        if share >= 1:
            return None
        chance = rng.random(self.nobs)
        if self.absorber is None:
            rows = np.flatnonzero(chance < share)
            return starts.with_rare_rows(self.columns[:, :-1], rows)
        # Levels are drawn whole while they are small; of large ones, some twenty rows.
        codes = self.absorber.codes[self.absorber.largest]
        within = min(max(share, 20 * (codes.max() + 1) / self.nobs), 1.0)
        drawn = rng.random(codes.max() + 1) < share / within
        rows = np.flatnonzero(drawn[codes] & (chance < within))
        # A regressor that seldom changes within a level needs the levels where it does.
        marks = np.empty(len(drawn), dtype=np.intp)
        marks[codes] = np.arange(self.nobs)
        given = self.columns[:, :-1].T
        changed = given != given.take(marks, axis=1).take(codes, axis=1)
        added = np.setdiff1d(starts.with_rare_rows(changed.T, rows), rows, True)
        drawn[codes[added]] = True
        chance[added] = chance[marks[codes[added]]] = 0
        return np.flatnonzero(drawn[codes] & (chance < within))

    def _opening(self, stage: ExtendedStage) -> ExtendedStage:
        """``stage``, but without wild values if there are absorbed effects.

        With several factors, least squares would spread such a value over all the rows
        that share its levels. With one, only its rounding error can.
        """
        if self.absorber is None:
            return stage
        bound = SWAMPING if len(self.absorber.codes) == 1 else _WILD
        sizes = np.abs(self.columns).max(axis=1)
        if sizes[stage.kept].max() < bound:
            return stage
        return self.refit(stage.kept & (sizes < bound), sizes, math.inf)

    def _resistant_residuals(
        self,
        stage: ExtendedStage,
        found: Differences | None,
        recipe: Recipe,
        search: Search,
        tried: Floats | None,
    ) -> tuple[Floats, bool]:
        """Standardised residuals of LTS on the regressors and excluded instruments.

        LTS takes no sampling weights, and also starts from the coefficients ``tried``.
        With absorbed effects it is fitted to differences within the levels of the
        largest factor, whose effects are then medians. Those of any other factors are
        the ones in ``stage``.
        """
        if found is None:
            return self.standardize(stage), True
        regression = found.regression
        if tried is not None:
            excluded = self.columns.shape[1] - 1 - self.width
            moves = np.pad(tried - stage.coef, (0, excluded))
            tried = regression.coef(moves[found.chosen])
        h = starts.rows_retained(recipe.retained, regression.nobs, regression.width)
        coef, settled = search(regression, h, tried)
        scale = found.scale_at(coef, h, recipe.small_sample)
        exact = scale * regression.unit <= self.rounding(stage.coef)
        if recipe.refined and not exact:
            freedom = min(regression.nobs, self.free_rows)
            coef, scale, _ = differences.smooth_fit(
                regression.data, coef, scale, freedom if recipe.small_sample else None
            )
        return self._judged(stage, found, coef, scale), settled

    def _judged(
        self, stage: ExtendedStage, found: Differences, coef: Floats, scale: float
    ) -> Floats:
        """The rows' standardised residuals, by a fit to what was ``found``."""
        moved = stage.columns[:, :-1] @ self._move(found, coef)
        resid = self._less_medians(stage.equations.resid - moved) / self.error_sizes
        scale *= found.regression.unit
        if self.absorber:  # the other factors have taken some degrees of freedom
            within = self.nobs - self.absorber.sizes[self.absorber.largest]
            scale *= math.sqrt(within / max(self.free_rows, 1))
        return starts.over_scale(resid, scale, self.rounding(stage.coef))

    def _move(self, found: Differences, coef: Floats) -> Floats:
        """A fit's coefficients on all the regressors and excluded instruments."""
        move = np.zeros(self.columns.shape[1] - 1)
        move[found.chosen] = found.regression.params(coef)
        return move

    def _differences(
        self, stage: ExtendedStage, rows: Ints | None, refined: bool = True
    ) -> Differences | None:
        """None if there is nothing to fit, or too little to fit it to."""
        x, given = stage.columns[:, :-1], self.columns[:, :-1]
        outcome = stage.equations.resid
        sizes = np.broadcast_to(self.error_sizes, self.nobs)
        if self.absorber is None:
            used = slice(None) if rows is None else rows
            values = np.column_stack([x[used], outcome[used]]) / sizes[used, None]
            given = given[used]
        else:
            if rows is None and refined:
                left, right = self._enough_pairs
            else:
                left, right = self._pairs(rows, refined)
            values = np.column_stack([own[left] - own[right] for own in (x, outcome)])
            values /= np.hypot(sizes[left], sizes[right])[:, None]
            given = given[left] - given[right]
        if not len(values):
            return None
        chosen = starts.independent_columns(values[:, :-1])
        if not 0 < len(chosen) < len(values):
            return None
        values = values[:, np.append(chosen, -1)]
        regression = Regression.build(values[:, -1], values[:, :-1])
        if refined:
            # Other effects would blur which regressors seldom change.
            regression = replace(regression, exog=given[:, chosen])
        return Differences(values, chosen, regression)

    def _pairs(self, rows: Ints | None, shuffled: bool) -> tuple[Ints, Ints]:
        """Pairs of these rows, each within a level of the largest factor."""
        assert self.absorber
        used = slice(None) if rows is None else rows
        codes = [own[used] for own in self.absorber.codes]
        keys = [*self.columns[used, :-1].T, *codes]
        if shuffled:
            keys.insert(0, differences.shuffling_key(self.within[0][used, :-1]))
        left, right = differences.pairs_within(codes[self.absorber.largest], keys)
        return (left, right) if rows is None else (rows[left], rows[right])

    @cached_property
    def _enough_pairs(self) -> tuple[Ints, Ints]:
        """Shuffled pairs of all the rows, thinned if they are very many."""
        left, right = self._pairs(None, True)
        if (stride := len(left) // differences.ENOUGH_PAIRS) <= 1:
            return left, right
        # Evenly spaced in this order, they do not depend on that of the rows.
        resid, given = self.untrimmed.equations.resid, self.columns[:, :-1].T
        order = np.argsort(np.abs(resid[left] - resid[right]))
        left, right = left[order], right[order]
        changed = given.take(left, axis=1) != given.take(right, axis=1)
        used = starts.with_rare_rows(changed.T, np.arange(0, len(left), stride))
        return left[used], right[used]

    def dispute(
        self, stage: Stage, cutoff: float, rng: np.random.Generator | None = None
    ) -> Dispute | None:
        if self.absorber is None or not stage.scale:
            return None
        rows = None if rng is None else self._searched_rows(rng)
        stage = extended(stage)
        found = self._differences(stage, rows)
        if found and (far := self._far_rows(found) & stage.kept).any():
            # The stage's own residuals, but with effects that those rows do not blur.
            sharp = self.refit(stage.kept & ~far, far.astype(float), math.inf)
            resid = sharp.columns[:, -1] - sharp.equations.x @ stage.coef
            equations = sharp.equations._replace(resid=resid)
            stage = replace(stage, columns=sharp.columns, equations=equations)
            found = self._differences(stage, rows)
        if found is None:
            return None
        unit = found.regression.unit
        scale = stage.scale / unit
        other = differences.overruling_fit(found, scale, cutoff, self.free_rows)
        if other is None:
            return None
        fit, typical_gap = other
        judged = self._judged(stage, found, fit.coef, fit.scale)
        move = self._move(found, fit.coef)
        direction = move / (typical_gap * unit)
        # The stage's own effects lean towards the far rows.
        along = self._less_medians(stage.columns[:, :-1] @ direction)
        distances = np.abs(_untied(along)) / self.error_sizes
        return Dispute(
            stage.coef + move[: self.width], direction, _untied(judged), distances
        )

    def _far_rows(self, found: Differences) -> Bools:
        """Rows far from their level's median, if the smaller factors spread them."""
        assert self.absorber
        sizes, far = self.absorber.sizes, np.zeros(self.nobs, dtype=bool)
        codes = self.absorber.codes[self.absorber.largest]
        spread_share = (sum(sizes) - max(sizes)) / self.nobs
        columns = zip(found.chosen, found.regression.exog.T, strict=True)
        for j, changes in columns if spread_share else ():
            if not changes.any():
                continue
            size, x = typical_size(changes[changes != 0]), self.columns[:, j]
            if spread_share * (np.mean(changes**2) - size**2) > _BLUR * size**2:
                far |= np.abs(x - effects.level_medians(codes, x)[codes]) > _FAR * size
        return far

    def distances_along(self, stage: Stage, direction: Floats) -> Floats:
        along = extended(stage).columns[:, :-1] @ direction
        return np.abs(along) * reciprocal(self.linearize(stage).spread)

    def _less_medians(self, resid: Floats) -> Floats:
        if self.absorber is None:
            return resid
        codes = self.absorber.codes[self.absorber.largest]
        return resid - effects.level_medians(codes, resid)[codes]

    def resid_at(self, coef: Floats) -> tuple[Floats, Floats]:
        whole = self.untrimmed
        resid = whole.equations.resid + whole.equations.x @ (whole.coef - coef)
        # Residuals from a level's median are often zero, and so cannot give a scale.
        spread = np.broadcast_to(whole.equations.spread, len(resid))
        typical = (resid * reciprocal(spread))[spread > 0]
        return self._less_medians(resid) / self.error_sizes, typical
