"""The bivariate probit with sample selection."""

import functools
from typing import Any

import numpy as np
from scipy import linalg, special
from statsmodels.base.model import GenericLikelihoodModel

from semirobust.base.bootstrap import Refit
from semirobust.base.data.checks import outside_span
from semirobust.base.data.reading import read_sample
from semirobust.base.estimator import Estimate
from semirobust.base.exceptions import ConvergenceWarning, IdentificationWarning
from semirobust.base.model import Model
from semirobust.base.numerics import Floats, Ints, is_positive_definite
from semirobust.base.options import check_choice
from semirobust.base.prediction import Matrices
from semirobust.base.report import Report
from semirobust.selection import equations
from semirobust.selection.effects.functionals import NormalOutcome, OutcomeFunction
from semirobust.selection.normal import selected_probit
from semirobust.selection.normal.results import HeckProbitResults
from semirobust.selection.normal.selected_probit import (
    BOUNDARY,
    SelectedProbit,
    Whitened,
)
from semirobust.selection.separation import separating_direction


class HeckProbit(Model, GenericLikelihoodModel):
    r"""A probit outcome seen only where a second probit selects, by maximum likelihood.

    The model is

    .. math:: y = 1\{x'\beta + \epsilon > 0\}, \qquad s = 1\{z'\pi + u > 0\},

    with :math:`y` seen where :math:`s = 1`, and standard normal errors of correlation
    :math:`\rho`. The parameters are :math:`\beta`, :math:`\pi` and ``rho``. It is the
    parametric counterpart of :class:`BinarySelection`, and is inconsistent if the
    errors are not normal.

    Parameters
    ----------
    endog : array_like
        The binary outcome. It is ignored where ``selection`` is 0.
    exog : array_like
        The outcome's regressors, for every row. No constant is added.
    selection : array_like
        The binary mark of the selected rows.
    exog_select : array_like
        The regressors of selection. No constant is added.
    missing : {"drop", "raise"}
        What to do with incomplete rows.

    Notes
    -----
    The default covariance, "nonrobust", is the inverse Hessian.
    ``predict`` takes the same ``which`` as :class:`BinarySelection`.

    Examples
    --------
    >>> from semirobust import simulate
    >>> from semirobust.selection import HeckProbit
    >>> data = simulate.selection("TNorm", 4000, rng=0)
    >>> model = HeckProbit.from_formula("y ~ x1 + x3", data, selection="s ~ x2 + x3")
    >>> results = model.fit()
    >>> results.test_rho().pvalue < 0.001
    True
    >>> round(results.marginal_effect({"x1": 0, "x3": 0}, {"x1": 1}).effect, 1)
    0.3
    """

    _title = "Probit with Sample Selection Results"
    _results_class = HeckProbitResults
    _predictors = ("exog", "exog_select")

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        selection: Any = None,
        exog_select: Any = None,
        *,
        missing: str = "drop",
    ) -> None:
        sources = endog, exog, selection, exog_select
        sample = read_sample(equations.roles(*sources, intercept=True), missing=missing)
        equations.check_equations(sample, 0, absorbed=False)
        equations.check_separation(sample)
        super().__init__(sample)

    def _parameters(self) -> list[tuple[str, str]]:
        return [*equations.parameter_names(self._sample), ("rho", "rho")]

    @property
    def _cov_types(self) -> tuple[str, ...]:
        return ("nonrobust", "sandwich", "cluster", "bootstrap")

    @functools.cached_property
    def _likelihood(self) -> SelectedProbit:
        """The likelihood in the user's units."""
        sample = self._sample
        outcome, selection = (equations.observed(sample, r) for r in sample.designs)
        return SelectedProbit(*outcome, *selection, np.ones(sample.nobs))

    @functools.cached_property
    def _whitened(self) -> Whitened:
        constants = [design.constant for design in self._sample.designs.values()]
        return selected_probit.whiten(self._likelihood, constants)

    def _inside(self, params: Any, name: str = "params") -> Floats:
        values = self._as_params(params, name)
        if abs(values[-1]) >= 1:
            raise ValueError(f"rho, the last of {name}, must be between -1 and 1.")
        return values

    def loglikeobs(self, params: Any) -> Floats:
        """Each row's log-likelihood."""
        return self._likelihood.contributions(self._inside(params))

    def loglike(self, params: Any) -> float:
        """The log-likelihood."""
        return float(self.loglikeobs(params).sum())

    def score_obs(self, params: Any) -> Floats:
        """The gradient of each row's log-likelihood."""
        return self._likelihood.derivatives(self._inside(params), by_row=True)[1]

    def score(self, params: Any) -> Floats:
        """The gradient of the log-likelihood."""
        return self._likelihood.derivatives(self._inside(params))[1]

    def hessian(self, params: Any) -> Floats:
        """The Hessian of the log-likelihood."""
        return self._likelihood.derivatives(self._inside(params))[2]

    def _objective(self, params: Floats) -> float:
        return -self.loglike(params)

    def _estimate(self, start: Floats | None, rng: np.random.Generator) -> Estimate:
        sample, (likelihood, transform) = self._sample, self._whitened
        probits = likelihood.independent()
        self._reject_separation(probits)
        if start is None:
            found = likelihood.search(np.hstack([*(p.point for p in probits), 0.0]))
        else:
            start = self._inside(start, "start_params")
            found = likelihood.maximize(linalg.solve(transform, start))
        params, report = transform @ found.point, Report()
        interior = abs(params[-1]) < BOUNDARY
        converged = found.converged and interior and is_positive_definite(found.hessian)
        extras = {
            "whitened_params": found.point,
            "llf_independent": -sum(p.value for p in probits),
            "n_selected": len(likelihood.label),
        }
        equations.describe_shares(sample, report)
        ratio = max(-2 * (found.value + extras["llf_independent"]), 0)
        report.fact(
            "LR test, rho = 0", f"{ratio:.2f} (p = {special.chdtrc(1, ratio):.3f})"
        )
        free = len(params) - (not interior)
        curvature = found.hessian[:free, :free]
        if found.converged and is_positive_definite(curvature):
            # Undo the atanh scale; at a maximum only the Jacobian matters.
            slope = transform * np.append(np.ones(len(params) - 1), 1 - params[-1] ** 2)
            extras["inverse_hessian"] = cov = np.full((len(params),) * 2, np.nan)
            slope = slope[:free, :free]
            cov[:free, :free] = slope @ np.linalg.solve(curvature, slope.T)
        if not converged:
            cause = "no maximum was found" if interior else "rho is at its boundary"
            errors = "there are no standard errors"
            if "inverse_hessian" in extras:
                errors = "the standard errors take rho as known and may be too small"
            report.warn(
                ConvergenceWarning,
                f"The likelihood has no regular maximum: {cause} (rho = "
                f"{params[-1]:.4f}), so {errors}. The usual causes are a strong "
                "correlation, a weak exclusion restriction, and errors that are not "
                "normal.",
            )
        self._warn_of_exclusion(report, params, extras.get("inverse_hessian"))
        return Estimate(
            params, found.value, converged, report, extras, llf=-found.value
        )

    def _reject_separation(self, probits: tuple[Any, Any]) -> None:
        (data, transform), start = self._whitened, 0
        parts = (data.label, data.outcome), (data.selected, data.selection)
        for role, fit, (label, x) in zip(
            self._sample.designs, probits, parts, strict=True
        ):
            own, start = slice(start, start + x.shape[1]), start + x.shape[1]
            if (direction := separating_direction(label, x, fit)) is not None:
                along = transform[own, own] @ direction
                raise equations.perfect_prediction_along(self._sample, role, along)

    def _warn_of_exclusion(self, report: Report, params: Floats, cov: Any) -> None:
        outcome, data = self._whitened.likelihood.outcome, self._likelihood
        excluded = outside_span(outcome, data.selection[data.selected])
        if not excluded.any():
            report.warn(
                IdentificationWarning,
                "There is no exclusion restriction, so only the errors' normality "
                "identifies the model. Add a regressor that affects only selection.",
            )
        elif cov is not None:
            names = np.array(self._sample.designs["exog_select"].names)[excluded]
            place = outcome.shape[1] + np.flatnonzero(excluded)
            equations.warn_if_weakly_excluded(
                report, names.tolist(), params[place], cov[np.ix_(place, place)]
            )

    def _model_covariance(self, estimate: Estimate, report: Report) -> Floats | None:
        return estimate.extras.get("inverse_hessian")

    def _influence(self, estimate: Estimate, report: Report) -> Floats | None:
        if "inverse_hessian" not in estimate.extras:
            return None
        likelihood, transform = self._whitened
        point = estimate.extras["whitened_params"]
        _, scores, hessian = likelihood.derivatives(point, by_row=True)
        free = slice(None if estimate.converged else -1)  # without rho at its boundary
        bread = np.linalg.solve(-hessian[free, free], transform[free, free].T)
        scores[:, free] = scores[:, free] @ bread
        if not estimate.converged:
            scores[:, -1] = np.nan
        return scores

    def _refit(self, estimate: Estimate) -> Refit | None:
        fixed = self._whitened, self._likelihood, estimate.extras["whitened_params"]
        refit = functools.partial(selected_probit.refit, *fixed)
        return refit if "inverse_hessian" in estimate.extras else None

    def _coefficients(self, params: Floats) -> list[Floats]:
        return np.split(params[:-1], [len(self._sample.designs["exog"].names)])

    def _outcome_function(
        self, params: Floats, counts: Ints | None = None, averaged: bool = False
    ) -> OutcomeFunction:
        return NormalOutcome(self._coefficients(params)[0])

    def _in_params(self, gradient: Floats) -> Floats:
        return np.append(gradient, np.zeros(len(self.exog_names) - len(gradient)))

    def _predict(
        self, params: Floats, matrices: Matrices, *, which: str = "outcome"
    ) -> Floats:
        kinds = "outcome", "selection", "conditional", "joint"
        check_choice("which", which, (*kinds, "index", "selection_index"))
        outcome, selection = self._coefficients(params)
        if which in ("conditional", "joint"):
            indices = matrices["exog"] @ outcome, matrices["exog_select"] @ selection
            return selected_probit.both_succeed(*indices, params[-1], which != "joint")
        if which.startswith("selection"):
            index = matrices["exog_select"] @ selection
        else:
            index = matrices["exog"] @ outcome
        return index if which.endswith("index") else special.ndtr(index)
