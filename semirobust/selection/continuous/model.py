"""What the results of ContinuousSelection may ask of it."""

import functools

import numpy as np

from semirobust.base.data.sample import Sample
from semirobust.base.estimator import Estimator
from semirobust.base.numerics import Bools, Floats
from semirobust.base.prediction import Matrices
from semirobust.selection import equations
from semirobust.selection.continuous.curves import Units
from semirobust.selection.normal.selected_regression import SelectedRegression
from semirobust.shared.whitening import standardize

# The predictions that need nothing but ``params``.
INDICES = ("index", "selection_index")


def whiten(sample: Sample) -> tuple[SelectedRegression, Units]:
    """A sample's arrays as the second step takes them, and the maps that gave them."""
    response, exog = equations.observed_values(sample, "exog")
    selected, exog_select = equations.observed(sample, "exog_select")
    units = Units(float(response.mean()), *standardize(exog), *standardize(exog_select))
    data = SelectedRegression(
        response - units.level,
        units.outcome(exog),
        selected,
        units.selection(exog_select),
        equations.row_weights(sample),
    )
    return data, units


def split(params: Floats, free: Bools) -> tuple[Floats, Floats]:
    """The outcome's slopes, and selection's coefficients with the 1 put back."""
    slopes, own = np.split(params, [len(params) - free.sum()])
    coefficients = np.ones(len(free))
    coefficients[free] = own
    return slopes, coefficients


class SeriesEstimator(Estimator):
    """A model whose second step is a series in the index of selection."""

    @functools.cached_property
    def _whitened(self) -> tuple[SelectedRegression, Units]:
        return whiten(self._sample)

    @property
    def _free(self) -> Bools:
        """Marks the coefficients of selection that are not fixed at 1."""
        names = self._sample.designs["exog_select"].names
        return np.array(names) != self._options["first_step"]["normalize"]

    def _predict_index(self, params: Floats, matrices: Matrices, which: str) -> Floats:
        """One of `INDICES`."""
        slopes, coefficients = split(params, self._free)
        if which == "index":
            return matrices["exog"] @ slopes
        return matrices["exog_select"] @ coefficients

    def _index_influence(self, params: Floats, index: Floats, rows: Floats) -> Floats:
        """From influence ``rows`` for selection's params to those for its ``index``."""
        unit, jacobian = self._whitened[1].direction(split(params, self._free)[1])
        slope = (unit @ index[1:]) * jacobian[:, self._free]
        return rows @ np.vstack([np.zeros(slope.shape[1]), slope]).T
