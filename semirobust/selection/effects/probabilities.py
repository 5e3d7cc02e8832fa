"""The probabilities that a binary fit estimates, their errors, and their bounds."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from semirobust.base.covariance import TOLERATED_FAILURES
from semirobust.base.estimator import Estimator
from semirobust.base.exceptions import BootstrapWarning
from semirobust.base.numerics import Floats, Ints
from semirobust.base.options import check_choice
from semirobust.base.prediction import Matrices
from semirobust.base.report import Report
from semirobust.base.threads import limit_threads
from semirobust.selection.effects.bounds import Anchored, read_bounds
from semirobust.selection.effects.functionals import (
    ROLES,
    NormalProbability,
    Points,
    Probability,
    Sensitivity,
    Use,
    bias_covariance,
    covariance_of,
    obstacle,
)
from semirobust.selection.effects.measures import FitMeasures
from semirobust.shared.points import Contrast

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


class Estimated(NamedTuple):
    """A contrast's estimate, and why the data do not identify it, if they do not."""

    contrast: Contrast
    sum: Sensitivity
    obstacle: str | None


class ProbabilityResults(FitMeasures):
    """What effects and plots are made from.

    The probabilities are the model's ``_predict``, unless a subclass, which has more to
    estimate than the parameters, overrides `_probability`.
    """

    model: BinaryEstimator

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

    def _points(self, which: str, rows: Floats) -> Points:
        """Rows of the designs that a probability reads, side by side, by role."""
        width = len(self.model._sample.designs["exog"].names)
        roles = ROLES[which]
        parts = np.split(rows, [width], axis=1) if len(roles) == 2 else [rows]
        return dict(zip(roles, parts, strict=True))

    def _covariance_of(self, sums: Sequence[Sensitivity]) -> Floats:
        influence = self._estimate.rows.get("influence")
        return covariance_of(sums, self._covariance, influence)

    def _estimate_sums(
        self,
        which: str,
        contrasts: Iterable[Contrast],
        report: Report,
        use: Use = "points",
    ) -> tuple[list[Estimated], Floats]:
        """Each contrast, and their covariance: NaN where there is an obstacle."""
        replayed = self._covariance.draws is not None
        with limit_threads(None):
            probability, found = self._probability(which, use), []
            for contrast in contrasts:
                points = self._points(which, contrast.points)
                total = probability.sensitivity(points, contrast.multipliers)
                reasons = filter(None, map(obstacle, total.supports))
                if use == "average" and not replayed:  # free the memory
                    contrast = contrast._replace(points=np.empty((0, 0)))
                found.append(Estimated(contrast, total, next(reasons, None)))
            usable = [j for j, f in enumerate(found) if not f.obstacle]
            cov, chosen = np.full((len(found),) * 2, np.nan), [found[j] for j in usable]
            if chosen and replayed:
                cov[np.ix_(usable, usable)] = self._replay(which, use, chosen, report)
            elif chosen:
                cov[np.ix_(usable, usable)] = self._covariance_of(
                    [f.sum for f in chosen]
                )
        return found, cov

    def _replay(
        self, which: str, use: Use, found: list[Estimated], report: Report
    ) -> Floats:
        draws, rows = self._covariance.draws, []
        assert draws is not None
        sums = [
            (f.contrast.multipliers, self._points(which, f.contrast.points))
            for f in found
        ]
        for draw in draws.replay():
            probability = self._probability(which, use, draw)
            rows.append([weights @ probability.at(points) for weights, points in sums])
        values = np.reshape(rows, (-1, len(found)))
        values = values[np.isfinite(values).all(axis=1)]
        failed = draws.reps - len(values)
        report.fact("Bootstrap draws", f"{draws.reps} ({failed} failed)")
        if failed > TOLERATED_FAILURES * draws.reps:
            report.warn(
                BootstrapWarning,
                f"{failed} of {draws.reps} bootstrap draws gave no estimate and were "
                "left out, so the standard errors may be too small.",
            )
        spread = self._covariance.of_draws(values)
        return spread + bias_covariance([f.sum for f in found])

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

    def _prediction_errors(self, matrices: Matrices, **options: Any) -> Floats:
        ProbabilityResults._check_delta_method(self, options)
        return super()._prediction_errors(matrices, **options)

    def _prediction_range(self, **options: Any) -> tuple[float, float]:
        is_index = options.get("which", "outcome").endswith("index")
        return (-np.inf, np.inf) if is_index else (0.0, 1.0)

    def _lasting(self) -> dict[str, Any]:
        """What predictions need of the data, to be kept in ``extras`` without them."""
        return {"bounds": self._bounds_curve} if self._selects else {}

    def remove_data(self) -> None:
        """Drop everything that has a value for each row.

        The summary, tests on the parameters and predictions for new data still work.
        Marginal effects and plots need the data.
        """
        if self.model._sample.stored is not None:
            with limit_threads(None):
                extras = self._estimate.extras | self._lasting()
            self._estimate = dataclasses.replace(self._estimate, extras=extras)
        super().remove_data()
