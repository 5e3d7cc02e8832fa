"""The probabilities that a binary fit estimates, and their bounds."""

import functools
from typing import Any, ClassVar

import numpy as np

from semirobust.base.estimator import Estimator
from semirobust.base.numerics import Floats, Ints
from semirobust.base.options import check_choice
from semirobust.base.prediction import Matrices
from semirobust.selection.effects.bounds import Anchored, read_bounds
from semirobust.selection.effects.functionals import (
    ROLES,
    NormalProbability,
    Points,
    Probability,
    Use,
)
from semirobust.selection.effects.measures import FitMeasures

BOUNDS = ("lower", "upper")


class BinaryEstimator(Estimator):
    """What these results ask of a model, beyond what every model has."""

    def _coefficients(self, params: Floats) -> list[Floats]:
        """Those of the outcome's index, and then those of any selection index."""
        raise NotImplementedError

    def _predict(
        self, params: Floats, matrices: Matrices, *, which: str = "outcome"
    ) -> Floats:
        """An index, or one of the probabilities in ``ROLES``."""
        raise NotImplementedError


class ProbabilityResults(FitMeasures):
    """What effects and plots are made from.

    The probabilities are the model's ``_predict``, unless a subclass, which has more to
    estimate than the parameters, overrides `_probability`.
    """

    model: BinaryEstimator
    # Whether the model gives the outcome's probability where nobody is surely selected.
    _extrapolates: ClassVar[bool] = True

    def _probability(
        self,
        which: str,
        use: Use = "points",
        draw: tuple[Ints, Floats] | None = None,
    ) -> Probability:
        """One of the fit's probabilities, or that of a draw's counts and parameters."""
        model, params = self.model, self.params if draw is None else draw[1]

        def predict(values: Floats, points: Points) -> Floats:
            matrices = Matrices(model._sample, points.get("exog"), False, dict(points))
            return model._predict(values, matrices, which=which)

        # A rho at its boundary has no standard error, and is taken as known.
        coefficients = self._coefficients(params)
        return NormalProbability(predict, params, coefficients, not self.converged)

    def _coefficients(self, params: Floats) -> dict[str, Floats]:
        """Each index's coefficients, by role."""
        roles, values = self.model._sample.designs, self.model._coefficients(params)
        return dict(zip(roles, values, strict=True))

    def _contradicts(
        self, which: str, points: Points, by: Floats, value: float
    ) -> bool:
        """Whether an effect's sign is not the one that the summary implies."""
        return False

    @functools.cached_property
    def _anchored(self) -> Anchored:
        coefficients = self.model._coefficients(self.params)
        return Anchored(self.model._sample, coefficients, self._probability)

    @functools.cached_property
    def _bounds_curve(self) -> dict[str, Floats]:
        return self._estimate.extras.get("bounds") or self._anchored.curve()

    def _read_bounds(self, exog: Floats) -> Floats:
        """The lower bounds at rows of the outcome's design, and the upper ones."""
        index = exog @ self._coefficients(self.params)["exog"]
        return read_bounds(self._bounds_curve, index)

    def _identified(self, exog: Floats) -> Floats:
        """The outcome's probability, without any warning; NaN where it is a guess."""
        return self._probability("outcome").at({"exog": exog})

    def _bounds(self, exog: Floats) -> Floats:
        """The bounds, widened where sampling error puts the estimate outside them."""
        (lower, upper), held = self._read_bounds(exog), self._identified(exog)
        return np.array([np.fmin(lower, held), np.fmax(upper, held)])

    def _predict(self, params: Floats, matrices: Matrices, **options: Any) -> Floats:
        if self._selects:
            which = options.get("which", "outcome")
            check_choice("which", which, (*ROLES, *BOUNDS, "index", "selection_index"))
            if which in BOUNDS and len(options) == 1:
                return self._bounds(matrices["exog"])[BOUNDS.index(which)]
        return self._predict_probability(params, matrices, **options)

    def _predict_probability(
        self, params: Floats, matrices: Matrices, **options: Any
    ) -> Floats:
        """Every prediction but the bounds."""
        return self.model._predict(params, matrices, **options)

    def _check_delta_method(self, options: dict[str, Any]) -> None:
        if options.get("which") in BOUNDS:
            raise ValueError(
                "A bound on one probability has no standard error here. Use "
                "effect_bounds() for a confidence interval of a change."
            )

    def _prediction_variances(self, matrices: Matrices, **options: Any) -> Floats:
        ProbabilityResults._check_delta_method(self, options)
        return super()._prediction_variances(matrices, **options)

    def _prediction_range(self, **options: Any) -> tuple[float, float]:
        is_index = options.get("which", "outcome").endswith("index")
        return (-np.inf, np.inf) if is_index else (0.0, 1.0)

    def _lasting(self) -> dict[str, Any]:
        return {"bounds": self._bounds_curve} if self._selects else {}
