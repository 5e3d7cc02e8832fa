"""The trimmed estimators for censored and truncated panels."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import solve_triangular

from semirobust.base.data.reading import read_sample
from semirobust.base.data.roles import Labels, Regressors, Response, Role
from semirobust.base.data.sample import Identifiers
from semirobust.base.estimator import Estimate
from semirobust.base.exceptions import (
    ConvergenceWarning,
    HessianInversionWarning,
    IdentificationWarning,
)
from semirobust.base.model import Model
from semirobust.base.numerics import Floats, hall_sheather
from semirobust.base.options import check_choice, check_number, quoted
from semirobust.base.prediction import Matrices
from semirobust.base.report import Report
from semirobust.panel import diagnostics
from semirobust.panel.identification import level_directions, moved_by
from semirobust.panel.layout import build_pairs
from semirobust.panel.pairs import Loss, Pairs
from semirobust.panel.results import PairedEstimator, PanelResults
from semirobust.panel.search import Refit, rival_minima, search


def _roles(endog: Any, exog: Any, groups: Any, time: Any) -> dict[str, Role]:
    return {
        "endog": Response(endog),
        "exog": Regressors(exog, intercept=False),
        "groups": Labels(groups, level=0),
        # An index's second level is the time only if its first is the unit.
        "time": Labels(time, level=1 if groups is None else None),
    }


class _TrimmedModel(Model, PairedEstimator):
    """What the two losses share."""

    _results_class = PanelResults
    _loss: ClassVar[Loss]
    _most_pairs: ClassVar[int]
    _cov_options = ("bandwidth",)

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        groups: Any = None,
        *,
        time: Any = None,
        sample: str = "censored",
        limit: float = 0.0,
        side: str = "left",
        pairs: str = "all",
        missing: str = "drop",
    ) -> None:
        check_choice("sample", sample, ("censored", "truncated"))
        check_choice("side", side, ("left", "right"))
        check_choice("pairs", pairs, ("all", "adjacent"))
        limit = check_number("limit", limit)
        data = read_sample(_roles(endog, exog, groups, time), missing=missing)
        truncated = sample == "truncated"
        super().__init__(data, truncated=truncated, limit=limit, side=side, pairs=pairs)
        _ = self._pairs  # refuses bad data now, not at fit

    @cached_property
    def _pairs(self) -> Pairs:
        return build_pairs(self._sample, self._options, self._most_pairs)

    @property
    def _units(self) -> Identifiers:
        return self._sample.rows.labels["groups"]

    @property
    def _smooth(self) -> bool:
        """Whether the loss has a continuous slope, and so needs no bandwidth."""
        return self._loss == "squares" and not self._options["truncated"]

    @property
    def _cov_types(self) -> tuple[str, ...]:
        if self._smooth:
            return ("sandwich", "cluster", "bootstrap")
        return ("bootstrap", "sandwich", "cluster")

    def _standard(self, params: Floats) -> Floats:
        return solve_triangular(self._pairs.transform, params)

    def _objective(self, params: Floats) -> float:
        pairs = self._pairs
        value = pairs.value(self._loss, self._standard(params), pairs.weights)
        return value * pairs.scale ** (2 if self._loss == "squares" else 1)

    def _predict(
        self, params: Floats, matrices: Matrices, *, which: str = "index"
    ) -> Floats:
        if which != "index":
            raise ValueError(
                f"which must be 'index'; got {which!r}. The fixed effects are not "
                "estimated, so the outcome itself cannot be predicted."
            )
        return matrices["exog"] @ params

    def _estimate(self, start: Floats | None, rng: np.random.Generator) -> Estimate:
        pairs, names, report = self._pairs, self.exog_names, Report()
        diagnostics.describe_panel(report, pairs, self._options, self.endog_names)
        if self._loss == "absolute":
            diagnostics.check_continuous(report, pairs, self.endog_names)
        start = None if start is None else self._standard(start)
        found = search(pairs, self._loss, start, rng)
        point, converged, identified, slack = found[0].solution
        rivals = rival_minima(pairs, self._loss, found, rng)
        if not identified:
            report.warn(
                IdentificationWarning,
                f"The objective is level in {self._level_names(point)} at its minimum, "
                "because every pair that bears on it is trimmed. The value shown is "
                "arbitrary, and there are no standard errors. Remove the term, or "
                "merge a rare category with another.",
                explains_failure=True,
            )
        elif not converged:
            report.warn(
                ConvergenceWarning,
                "The search did not converge. Do not rely on these estimates.",
            )
        elif slack is not None:
            diagnostics.describe_flat(report, pairs, point, slack, names)
        if rivals:
            diagnostics.warn_of_rival(report, pairs, point, rivals[0], names)
        params = pairs.transform @ point
        extras = {
            "n_groups": int((pairs.lengths > 1).sum()),
            "n_pairs": pairs.count,
            "identified": identified,
            "rivals": [pairs.transform @ rival for rival in rivals],
        }
        objective = self._objective(params)
        return Estimate(params, objective, converged and identified, report, extras)

    def _level_names(self, point: Floats) -> str:
        """The coefficients on which no untrimmed pair bears."""
        pairs = self._pairs
        level = level_directions(pairs.derivatives("squares", point, pairs.weights)[2])
        names = [self.exog_names[j] for j in moved_by(pairs, level)]
        return quoted(names) or "some direction"

    def _influence(
        self, estimate: Estimate, report: Report, bandwidth: float | None = None
    ) -> Floats | None:
        pairs, point = self._pairs, self._standard(estimate.params)
        if self._smooth and bandwidth is not None:
            raise ValueError("The covariance of censored PanelTLS has no bandwidth.")
        if not estimate.extras["identified"]:
            return None
        width = 0.0
        if bandwidth is not None:
            width = check_number("bandwidth", bandwidth, 0) / pairs.scale
        elif not self._smooth:
            changes = (pairs.lengths - 1) @ pairs.informative
            width = pairs.residual_scale(point) * hall_sheather(int(changes)) / 2
        if width:
            report.fact("Bandwidth", width * pairs.scale)
        hessian = pairs.derivatives(self._loss, point, pairs.weights, width)[2]
        if (level := level_directions(hessian)).size:
            names = quoted(self.exog_names[j] for j in moved_by(pairs, level))
            report.warn(
                HessianInversionWarning,
                f"The estimated Hessian is not positive definite in {names}, so there "
                "are no standard errors. Use cov_type='bootstrap'.",
            )
            return None
        scores = pairs.unit_scores(self._loss, point)
        diagnostics.check_support(report, pairs, scores, self.exog_names)
        influence = scores @ -np.linalg.solve(hessian, pairs.transform.T)
        if self._loss == "squares":
            diagnostics.note_dominant_unit(
                report, influence, self._units, self.exog_names
            )
        return influence

    def _refit(self, estimate: Estimate) -> Refit | None:
        if not estimate.extras["identified"]:
            return None
        rivals = [self._standard(rival) for rival in estimate.extras["rivals"]]
        return Refit(self._pairs, self._loss, self._standard(estimate.params), rivals)
