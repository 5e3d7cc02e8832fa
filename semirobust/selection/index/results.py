"""The results of the semiparametric models."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from semirobust.base.numerics import Floats
from semirobust.base.prediction import Matrices
from semirobust.base.threads import limit_threads
from semirobust.selection.effects import plots
from semirobust.selection.effects.results import BinaryResults
from semirobust.selection.index import curves
from semirobust.shared.points import Variables


class IndexResults(BinaryResults):
    """The results of a semiparametric index model."""

    @functools.cached_property
    def _tables(self) -> dict[str, curves.Table]:
        return dict(self._estimate.extras.get("tables", {}))

    def _table(self, name: str) -> curves.Table:
        if name not in self._tables:
            self._tables[name] = self.model._table(self.params, name)
        return self._tables[name]

    def _predict(self, params: Floats, matrices: Matrices, **options: Any) -> Floats:
        return self.model._read_tables(params, matrices, self._table, **options)

    def _check_delta_method(self, options: dict[str, Any]) -> None:
        if options.get("which") not in ("index", "selection_index"):
            raise ValueError(
                "These probabilities are kernel estimates, with error beyond that of "
                "the coefficients. Use marginal_effect() or get_margeff(), or pass "
                "which='index'."
            )

    def remove_data(self) -> None:
        """Drop everything that has a value for each row.

        The summary, tests on the parameters and predictions for new data still work.
        Marginal effects and plots need the data.
        """
        tables = {name: self._table(name) for name in self.model._table_names}
        extras = self._estimate.extras | {"tables": tables}
        self._estimate = dataclasses.replace(self._estimate, extras=extras)
        super().remove_data()


class KleinSpadyResults(IndexResults):
    """The results of :class:`KleinSpady`."""


class BinarySelectionResults(IndexResults):
    """The results of :class:`BinarySelection`."""

    def plot_high_probability_set(
        self, at: Mapping[str, Any] | None = None, *, ax: Any = None
    ) -> Any:
        """Plot the rows on which the outcome's probability at a point rests.

        The first panel has the selection probability and its threshold. The second
        has both indices of the rows (at most 4,000), and the point's outcome index.

        Parameters
        ----------
        at : dict, optional
            The point. Variables not named are at their median or mode.
        ax : pair of Axes, optional
            Where to draw.

        Returns
        -------
        Figure
        """
        model, sample = self.model, self.model._sample
        variables = Variables(sample)
        row = variables.matrix([variables.check({} if at is None else at, "at")])[0]
        parts = zip(sample.designs, model._coefficients(self.params), strict=True)
        indices = np.column_stack([sample[role] @ values for role, values in parts])
        with limit_threads(None):
            smoother, scale, _, outcome = model._outcome_function(self.params)
            point = scale(row) @ scale.direction(outcome)
            return plots.high_probability_set(
                smoother, indices, point, row @ outcome, ax
            )
