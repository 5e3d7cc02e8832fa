"""What the results of the four instrumental-variables models may ask of them."""

import functools
from typing import ClassVar

from semirobust.base.estimator import Estimator
from semirobust.base.numerics import Floats
from semirobust.base.uncertainty.effective_groups import has_many_levels
from semirobust.iv.controls import InstrumentData, NetRegression
from semirobust.iv.dependence import Dependence
from semirobust.iv.distances import (
    Cells,
    Distances,
    make_distances,
    merge_rows,
    transform_instruments,
)
from semirobust.iv.links import AnyLink, restore_link
from semirobust.iv.partial.criteria import Criterion
from semirobust.iv.partial.features import net_features, raw_features
from semirobust.iv.partial.problem import PartialProblem
from semirobust.iv.strength import WEAK_SCORE, dependence_score, instrument_variance
from semirobust.shared.instruments import split_columns
from semirobust.shared.ties import Ties, ties

# An outcome is heaped if two rows tie this often, as among 100 equally likely values,
# or if this share of the rows, and at least five, have one value.
TIED_PAIRS, _HEAP_SHARE, _HEAP_ROWS = 0.01, 0.05, 5


class InstrumentEstimator(Estimator):
    """The data of a regression with instruments, in the forms that its users need."""

    # The measure of dependence of this model's partial form.
    _criterion: ClassVar[Criterion]

    def _link(self, option: str) -> AnyLink | None:
        return restore_link(self._options.get(option))

    @functools.cached_property
    def _outcome(self) -> Floats:
        """The outcome on the scale of its link."""
        outcome, link = self._sample["endog"], self._link("outcome_link")
        if link is None:
            return outcome
        link.check(outcome, self._sample.response_names["endog"])
        return link(outcome)

    def _to_outcome_scale(self, values: Floats) -> Floats:
        link = self._link("outcome_link")
        return values if link is None else link.inverse(values)

    def _from_index(self, index: Floats) -> Floats:
        """The systematic part, on the scale of the outcome's link."""
        link = self._link("index_link")
        return index if link is None else link.inverse(index)

    @functools.cached_property
    def _ties(self) -> Ties:
        # Without weights: a heap matters here for the rows that tie, however light.
        return ties(self._outcome)

    @property
    def _is_heaped(self) -> bool:
        """Whether the outcome is binary, a count, or otherwise often tied."""
        most, heap = self._ties.counts.max(), max(_HEAP_SHARE * self.nobs, _HEAP_ROWS)
        return bool(most >= heap or (self._ties.pair_share > TIED_PAIRS and most > 2))

    @property
    def _jackknife_cures(self) -> bool:
        # Ties hold a ranked estimate on one kink, whichever cluster is deleted.
        return not (self._criterion.ranked and self._is_heaped)

    @property
    def _instrument_role(self) -> str:
        """Without instruments, the regressors serve."""
        return "instruments" if "instruments" in self._sample.designs else "exog"

    @functools.cached_property
    def _cells(self) -> Cells:
        sample = self._sample
        blocks = [self._outcome, sample["exog"], sample[self._instrument_role]]
        blocks += [effect.codes.astype(float) for effect in sample.absorbed]
        return merge_rows(blocks, sample.weights)

    @functools.cached_property
    def _regression(self) -> InstrumentData:
        """The data, with a row for each cell."""
        sample, rows = self._sample, self._cells.rows
        exog, instruments = sample["exog"][rows], sample[self._instrument_role][rows]
        return InstrumentData(
            self._outcome[rows],
            exog,
            instruments,
            [effect.codes[rows] for effect in sample.absorbed],
            self._cells.mass,
            split_columns(exog, instruments),
            sample.designs["exog"].constant,
        )

    @functools.cached_property
    def _net(self) -> NetRegression:
        return NetRegression(self._regression)

    @property
    def _endogenous(self) -> list[str]:
        """The regressors that are not linear in the instruments."""
        return [self.exog_names[j] for j in self._regression.split.endogenous]

    @property
    def _excluded(self) -> list[str]:
        """The instruments that are not linear in the regressors."""
        names = self._sample.designs[self._instrument_role].names
        return [names[j] for j in self._regression.split.excluded]

    @property
    def _has_partial_form(self) -> bool:
        """Whether there is an excluded instrument for each endogenous regressor."""
        return len(self._excluded) >= len(self._endogenous) > 0

    def _points(self, instruments: Floats) -> Floats:
        """Columns of the whole sample on the scale of the distances, by cell."""
        transform = self._options["instrument_transform"]
        weights = self._sample.uneven_weights
        return transform_instruments(instruments, transform, weights)[self._cells.rows]

    @property
    def _excluded_points(self) -> Floats:
        columns = self._regression.split.excluded
        return self._points(self._sample[self._instrument_role][:, columns])

    def _features(self) -> Floats:
        """The features of the excluded instruments, in a new array."""
        if self._options.get("features") == "raw":
            return raw_features(self._excluded_points, self._cells.mass)
        # The levels of a large factor get no terms of their own, as when absorbed.
        design = self._sample.designs["exog"]
        controls = [
            j
            for j in self._regression.split.controls
            if j != design.constant and not has_many_levels(design, j)
        ]
        return net_features(self._excluded_points, self._net, controls)

    def _made_instruments(self) -> Floats:
        """By cell, an instrument for each endogenous regressor, net of the controls."""
        raise NotImplementedError

    def _partial_problem(
        self, features: Floats, net: NetRegression | None = None
    ) -> PartialProblem:
        """Raises ``LinAlgError`` if the features cannot identify it."""
        # Most residuals of a heaped outcome may be tiny, so their median is no scale.
        robust = self._criterion.ranked and not self._is_heaped
        return PartialProblem(net or self._net, features, robust, self._cells.copies)


class DistanceEstimator(InstrumentEstimator):
    """The data of a model in whose distances the controls count as instruments."""

    @property
    def _instrument_columns(self) -> list[int]:
        design = self._sample.designs[self._instrument_role]
        return [j for j in range(len(design.names)) if j != design.constant]

    @property
    def _instrument_names(self) -> list[str]:
        names = self._sample.designs[self._instrument_role].names
        return [names[j] for j in self._instrument_columns]

    @functools.cached_property
    def _distances(self) -> Distances:
        """Between the cells."""
        if not (columns := self._instrument_columns):
            raise ValueError("The model needs a regressor besides the intercept.")
        instruments = self._sample[self._instrument_role].take(columns, axis=1)
        points, method = self._points(instruments), self._options["method"]
        return make_distances(points, method, self._cells.copies)

    @functools.cached_property
    def _dependence(self) -> Dependence:
        """Call a ``fresh`` copy of it, never the object itself."""
        centering, cells = self._options.get("centering", "u"), self._cells
        return Dependence(self._distances, centering, cells.weights, cells.copies)

    def _controls_dilute(self, place: int) -> bool:
        """Whether a regressor depends on all instruments, but more on the excluded."""
        values, every = self._net.endogenous[:, place], self._dependence.unbiased()
        method, copies = self._options["method"], self._cells.copies
        excluded = every.on(make_distances(self._excluded_points, method, copies))
        joint, alone = (
            dependence_score(
                values / values.std(), own.fresh(), instrument_variance(own)
            )
            for own in (every, excluded)
        )
        return alone > joint > WEAK_SCORE
