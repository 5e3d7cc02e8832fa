"""What HeckProbit and Heckman share: a probit selects, and the errors are normal."""

import functools
from typing import Any, ClassVar

import numpy as np
from scipy import special
from statsmodels.base.model import GenericLikelihoodModel

from semirobust.base.bootstrap import Refit
from semirobust.base.data.sample import Sample
from semirobust.base.estimator import Estimate
from semirobust.base.model import Model
from semirobust.base.numerics import Bools, Floats, is_positive_definite
from semirobust.base.report import Report
from semirobust.base.uncertainty.pulls import Pulls
from semirobust.selection import equations
from semirobust.selection.equation_pulls import equation_pulls
from semirobust.selection.normal.likelihood import (
    BOUNDARY,
    SelectedLikelihood,
    refit,
)
from semirobust.selection.normal.results import NormalEstimator
from semirobust.selection.normal.selected_regression import first_step
from semirobust.selection.probit import probit_terms, separating_direction
from semirobust.shared.newton import Minimum
from semirobust.shared.rivals import likelihood_lead


class NormalSelection(Model, NormalEstimator, GenericLikelihoodModel):
    """Two equations with jointly normal errors, fitted by maximum likelihood."""

    _cov_types = ("nonrobust", "sandwich", "cluster", "bootstrap")
    _prefixes = equations.PREFIXES
    _predictors = ("exog", "exog_select")
    _likelihood_class: ClassVar[type[SelectedLikelihood]]
    _alternative: ClassVar[str]  # what to try where the likelihood has no maximum

    def __init__(self, sample: Sample, **options: Any) -> None:
        equations.check_equations(sample, 0, absorbed=False)
        equations.check_separation(sample)
        super().__init__(sample, **options)

    @property
    def _ancillary(self) -> tuple[str, ...]:
        """The names of the parameters that follow the coefficients."""
        return ("rho",)

    def _parameters(self) -> list[tuple[str, str]]:
        own = [(name, name) for name in self._ancillary]
        return equations.parameter_names(self._sample) + own

    def _coefficients(self, params: Floats) -> list[Floats]:
        """Those of the outcome, and those of selection."""
        ends = np.cumsum([len(d.names) for d in self._sample.designs.values()])
        return np.split(params, ends)[:2]

    @functools.cached_property
    def _arrays(self) -> tuple[Floats, Floats, Bools, Floats, Floats]:
        """The fields of a `SelectedLikelihood`, in the user's units."""
        sample = self._sample
        return (
            *equations.observed_values(sample, "exog"),
            *equations.observed(sample, "exog_select"),
            sample.row_weights,
        )

    @property
    def _constants(self) -> list[int | None]:
        return [design.constant for design in self._sample.designs.values()]

    @functools.cached_property
    def _likelihood(self) -> SelectedLikelihood:
        """The likelihood in the user's units."""
        return self._likelihood_class(*self._arrays)

    @functools.cached_property
    def _probit(self) -> Minimum:
        data = self._whitened.likelihood
        fit = first_step(data)
        self._reject_separation("exog_select", data.selected, fit)
        return fit

    def _inside(self, params: Any, name: str = "params") -> Floats:
        """Parameters at which the likelihood is defined."""
        values = self._as_params(params, name)
        if abs(values[-1]) >= 1:
            raise ValueError(f"rho, the last of {name}, must be between -1 and 1.")
        return values

    def loglikeobs(self, params: Any) -> Floats:
        """Each row's log-likelihood, times its sampling weight.

        Parameters
        ----------
        params : array_like
            In the order of ``exog_names``.
        """
        likelihood = self._likelihood
        return likelihood.weight * likelihood.contributions(self._inside(params))

    def loglike(self, params: Any) -> float:
        """The log-likelihood.

        Parameters
        ----------
        params : array_like
            In the order of ``exog_names``.

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.selection("TNorm", 4000, rng=0)
        >>> model = sr.HeckProbit.from_formula(
        ...     "y ~ x1 + x3", data, selection="s ~ x2 + x3"
        ... )
        >>> results = model.fit()
        >>> abs(model.loglike(results.params) - results.llf) < 1e-8
        True
        """
        return float(self.loglikeobs(params).sum())

    def score_obs(self, params: Any) -> Floats:
        """The gradient of each entry of ``loglikeobs``, one to a row.

        Parameters
        ----------
        params : array_like
            In the order of ``exog_names``.
        """
        return self._likelihood.derivatives(self._inside(params), by_row=True).score

    def score(self, params: Any) -> Floats:
        """The gradient of the log-likelihood.

        Parameters
        ----------
        params : array_like
            In the order of ``exog_names``.
        """
        return self._likelihood.derivatives(self._inside(params)).score

    def hessian(self, params: Any) -> Floats:
        """The Hessian of the log-likelihood.

        Parameters
        ----------
        params : array_like
            In the order of ``exog_names``.
        """
        return self._likelihood.derivatives(self._inside(params)).hessian

    def hessian_factor(
        self, params: Any, scale: float | None = None, observed: bool = True
    ) -> Floats:
        """Not available: no single weight for each row gives the Hessian."""
        raise NotImplementedError(
            "A model with two indices has no hessian_factor. Use hessian(params)."
        )

    def expandparams(self, params: Any) -> Floats:
        """``params`` as they are: none is held fixed."""
        return self._as_params(params, "params")

    reduceparams = expandparams

    def _objective(self, params: Floats) -> float:
        return -self.loglike(params)

    def _reject_separation(self, role: str, label: Bools, probit: Minimum) -> None:
        """Raise if an equation's probit, on whitened regressors, was running away."""
        data, first = self._whitened, role == "exog"
        design = data.likelihood.outcome if first else data.likelihood.selection
        if (direction := separating_direction(label, design, probit)) is not None:
            before = 0 if first else data.likelihood.outcome.shape[1]
            own = before + np.arange(len(direction))
            along = data.transform[np.ix_(own, own)] @ direction
            raise equations.perfect_prediction_along(self._sample, role, along)

    def _maximize_from(self, start: Floats, maxiter: int | None) -> Minimum:
        """The one search from the user's ``start_params``."""
        point = self._whitened.point(self._inside(start, "start_params"))
        return self._whitened.likelihood.maximize(point, maxiter)

    def _at_maximum(
        self, maxima: list[Minimum], independent: float, maxiter: int | None
    ) -> Estimate:
        """The estimate at the first of some maxima of the whitened likelihood.

        ``independent`` is the most that it reaches with rho = 0.
        """
        data, found, report = self._whitened, maxima[0], Report()
        params, llf = data.params(found.point), -found.value - data.excess
        interior = abs(params[-1]) < BOUNDARY
        converged = found.converged and interior and is_positive_definite(found.hessian)
        extras = {
            "whitened_params": found.point,
            "llf_independent": independent - data.excess,
            "n_selected": len(data.likelihood.response),
            "bounded_interval": True,
        }
        if (cov := _inverse_hessian(found, data.transform)) is not None:
            extras["inverse_hessian"] = cov
        estimate = Estimate(params, -llf, converged, report, extras, llf=llf)

        equations.describe_shares(self._sample, report)
        if not self._sample.weighted:
            ratio = max(-2 * (found.value + independent), 0)
            pvalue = special.chdtrc(1, ratio)
            report.fact("LR test, rho = 0", f"{ratio:.2f} (p = {pvalue:.3f})")
        report.note("The interval for rho is made on the scale of atanh(rho).")
        if maxiter is not None and not found.converged:
            report.flag("convergence", variant="maxiter", maxiter=maxiter)
        elif not converged:
            cause = "no maximum was found" if interior else "rho is at its boundary"
            errors = "there are no standard errors"
            if cov is not None:
                errors = "the standard errors take rho as known and may be too small"
            words = {"cause": cause, "errors": errors, "other": self._alternative}
            report.flag("convergence", variant="normal", rho=params[-1], **words)
        else:
            self._list_other_maxima(estimate, maxima)
        return estimate

    def _list_other_maxima(self, estimate: Estimate, maxima: list[Minimum]) -> None:
        """Keep them as possible rivals, and name the highest."""
        data, weight = self._whitened, self._whitened.likelihood.weight
        others = [end for end in maxima[1:] if end.converged]
        gaps = [end.value - maxima[0].value for end in others]
        worth = weight.sum() / (weight @ weight)  # Kish's, for unequal weights
        estimate.extras["optima"] = [
            (data.params(end.point), likelihood_lead(worth * gap))
            for end, gap in zip(others, gaps, strict=True)
        ]
        if others:
            rho = others[0].point[-1]
            estimate.report.note(
                f"The likelihood has another maximum, at rho = {rho:.3f}, whose log is "
                f"lower by {gaps[0]:.2f}. A search from one start may stop there."
            )

    def _model_covariance(self, estimate: Estimate, report: Report) -> Floats | None:
        return estimate.extras.get("inverse_hessian")

    def _influence(self, estimate: Estimate, report: Report) -> Floats | None:
        if "inverse_hessian" not in estimate.extras:
            return None
        data, point = self._whitened, estimate.extras["whitened_params"]
        _, scores, hessian = data.likelihood.derivatives(point, by_row=True)
        free = slice(None if estimate.converged else -1)  # without rho at its boundary
        bread = np.linalg.solve(-hessian[free, free], data.transform[free, free].T)
        scores[:, free] = scores[:, free] @ bread
        if not estimate.converged:
            scores[:, -1] = np.nan
        return scores

    def _pulls(self, estimate: Estimate) -> list[Pulls]:
        """Heckman's two steps, with the Mills ratio's slope for the last parameter."""
        sample, count = self._sample, len(estimate.params)
        _, outcome, selected, selection, _ = self._arrays
        slopes, own = self._coefficients(estimate.params)
        k, index = len(slopes), selection @ own
        mills = probit_terms(index[selected])[1]
        binary = outcome @ slopes if "endog" in sample.categories else None
        pulls = functools.partial(equation_pulls, sample, count=count)
        found = [
            pulls("exog", [outcome, mills], [*range(k), count - 1], index=binary),
            pulls("exog_select", [selection], range(k, k + len(own)), index=index),
        ]
        if "sigma" in self._ancillary:  # a mean of squares
            found.append(pulls("exog", [np.ones(len(mills))], [count - 2]))
        return found

    def _refit(self, estimate: Estimate) -> Refit | None:
        if "inverse_hessian" not in estimate.extras:
            return None
        start = estimate.extras["whitened_params"]
        return functools.partial(refit, self._whitened, self._likelihood, start)


def _inverse_hessian(found: Minimum, transform: Floats) -> Floats | None:
    """The covariance in the user's units; NaN for a rho that is at its boundary."""
    rho, size = found.point[-1], len(found.point)
    free = slice(None if abs(rho) < BOUNDARY else -1)
    curvature = found.hessian[free, free]
    if not (found.converged and is_positive_definite(curvature)):
        return None
    # Undo the atanh scale; at a maximum only the Jacobian matters.
    slope = (transform * np.append(np.ones(size - 1), 1 - rho**2))[free, free]
    cov = np.full((size, size), np.nan)
    cov[free, free] = slope @ np.linalg.solve(curvature, slope.T)
    return cov
