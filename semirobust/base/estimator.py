"""What results and covariances may ask of a model, and the estimate that it gives.

`Estimator` only declares. `Model` adds the calls that users make, and so can import
the results and covariances, which import this.
"""

import functools
from collections.abc import Collection
from dataclasses import field
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from semirobust.base import state
from semirobust.base.bootstrap import Refit
from semirobust.base.data.sample import Identifiers, Sample
from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.base.prediction import Matrices
from semirobust.base.report import Report
from semirobust.base.uncertainty.pulls import Absorbing, Pulls


@state.record("estimate")
class Estimate:
    """A point estimate.

    ``objective`` is the quantity minimised. ``extras`` and ``rows`` hold whatever
    else the family needs later, as plain Python and NumPy values under permanent
    names; ``remove_data`` keeps the first and empties the second. ``llf`` is for
    (quasi-)likelihood models and ``scale`` for those that estimate one.
    """

    params: Floats
    objective: float
    converged: bool
    report: Report
    extras: dict[str, Any] = field(default_factory=dict)
    rows: dict[str, Any] = field(default_factory=dict)
    llf: float | None = None
    scale: float = 1.0


class Estimator(LikelihoodModel):
    """The members that a family fills in, and that the rest of the base may use.

    A family whose results need more declares that in a subclass of this, which both
    its model and its results import.
    """

    _title: ClassVar[str]
    # The cov_kwds that _influence and _model_covariance take.
    _cov_options: ClassVar[tuple[str, ...]] = ()
    # The designs that predictions read.
    _predictors: ClassVar[tuple[str, ...]] = ("exog",)
    # What the names of each design's parameters start with.
    _prefixes: ClassVar[dict[str, str]] = {"exog": ""}
    # False where deleting a few rows says little of the variance, as for a median.
    _has_jackknife: ClassVar[bool] = True
    _bootstrap_scale: ClassVar[str] = "moment"
    _likelihood_label: ClassVar[str] = "Log-Likelihood"

    _sample: Sample
    _options: dict[str, Any]
    _named_terms: list[tuple[str, str]]  # what _parameters gave

    def _parameters(self) -> list[tuple[str, str]]:
        """The name of each entry of ``params``, and of the term it belongs to."""
        design = self._sample.designs["exog"]
        return list(zip(design.names, design.terms, strict=True))

    def _columns_of(self, names: Collection[str]) -> list[tuple[str, int]]:
        """The role and column of each of these parameters that is a coefficient."""
        return [
            (role, j)
            for role, design in self._sample.designs.items()
            for j, name in enumerate(design.names)
            if role in self._prefixes and self._prefixes[role] + name in names
        ]

    @property
    def _cov_types(self) -> tuple[str, ...]:
        """The covariance types on offer, the default first.

        The base adds the jackknife and the variants of the sandwich, and removes
        "nonrobust" if there are weights.
        """
        return ("sandwich", "cluster", "bootstrap")

    @property
    def _units(self) -> Identifiers | None:
        """The independent units, where they are not the rows."""
        return None

    @property
    def _jackknife_cures(self) -> bool:
        """Whether a warning may name it, or HC3, for this sample."""
        return self._has_jackknife

    @property
    def _has_precision_weights(self) -> bool:
        """Whether the weights are inverse variances, and so are part of the model."""
        return False

    @property
    def _n_units(self) -> int:
        return self._sample.nobs if self._units is None else len(self._units.levels)

    def _by_row(self, values: Ints) -> Ints:
        """Each unit's value, for each of its rows."""
        return values if self._units is None else values[self._units.codes]

    @functools.cached_property
    def _singletons(self) -> Bools:
        """Marks the units that their own effect fits exactly, which say nothing."""
        if self._units is not None:
            return np.bincount(self._units.codes) == 1
        return self._sample.singletons()

    @property
    def _absorber(self) -> Absorbing | None:
        """Any absorbed effects, on the sample's rows and with its weights."""
        return None

    @property
    def _absorbed_rank(self) -> int:
        """The degrees of freedom that absorbed effects take, the constant included."""
        return self._options.get("absorbed_rank", 0)

    def _estimate(self, start: Floats | None, rng: np.random.Generator) -> Estimate:
        """Fit. Keyword-only arguments added here become options of ``fit``.

        A model that iterates adds ``maxiter: int | None = None``.
        """
        raise NotImplementedError

    def _influence(self, estimate: Estimate, report: Report) -> Floats | None:
        """A row for each unit, whose sum is the estimate's error; None if undefined.

        The rows are in the sample's order, and include any sampling weights.
        """
        raise NotImplementedError

    def _pulls(self, estimate: Estimate) -> list[Pulls]:
        """The weighted regression that each equation is close to."""
        exog, weights = self._sample["exog"], self._sample.row_weights
        return [Pulls.of_regression(exog, weights, np.eye(exog.shape[1]))]

    def _model_covariance(self, estimate: Estimate, report: Report) -> Floats | None:
        """The "nonrobust" covariance; None if undefined."""
        raise NotImplementedError

    def _refit(self, estimate: Estimate) -> Refit | None:
        """A picklable function that fits one draw of the units; None if undefined."""
        raise NotImplementedError

    def _objective(self, params: Floats) -> float:
        """The quantity minimised."""
        raise NotImplementedError

    def _predict(self, params: Floats, matrices: Matrices) -> Floats:
        """Predictions from design matrices by role, whose NaN rows must stay NaN."""
        return matrices["exog"] @ params

    def _hold(self, frame: pd.DataFrame) -> None:
        """Keep the user's table, for clusters that are named later."""
        raise NotImplementedError

    def _without_data(self) -> "Estimator":
        """A copy with nothing that grows with the rows."""
        raise NotImplementedError
