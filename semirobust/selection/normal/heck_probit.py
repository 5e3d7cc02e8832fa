"""The bivariate probit with sample selection."""

import functools
from typing import Any

import numpy as np
from scipy import special

from semirobust.base.data.reading import read_sample
from semirobust.base.estimator import Estimate
from semirobust.base.numerics import Floats
from semirobust.base.options import check_choice
from semirobust.base.prediction import Matrices
from semirobust.selection import equations
from semirobust.selection.normal import selected_probit
from semirobust.selection.normal.likelihood import Whitened, whiten
from semirobust.selection.normal.model import NormalSelection
from semirobust.selection.normal.results import HeckProbitResults
from semirobust.selection.normal.selected_probit import SelectedProbit


class HeckProbit(NormalSelection):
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
        The outcome's regressors. No constant is added. They may be missing where
        ``selection`` is 0.
    selection : array_like
        The binary mark of the selected rows.
    exog_select : array_like
        The regressors of selection. No constant is added.
    weights : array_like or str, optional
        Sampling weights. They make the likelihood a pseudo-likelihood.
    missing : {"drop", "raise"}
        What to do with incomplete rows.

    Notes
    -----
    The default covariance, "nonrobust", is the inverse Hessian; with weights it is
    the sandwich. The interval for ``rho`` is made on the scale of its atanh.
    ``predict`` takes ``which="outcome"``, "selection", "conditional", "joint", "index"
    or "selection_index", as in :class:`BinarySelection`.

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
    _likelihood_class = SelectedProbit
    _alternative = "BinarySelection"

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        selection: Any = None,
        exog_select: Any = None,
        *,
        weights: Any = None,
        missing: str = "drop",
    ) -> None:
        sources = endog, exog, selection, exog_select
        roles = equations.roles(*sources, intercept=True, partial=True)
        super().__init__(read_sample(roles, missing=missing, weights=weights))

    @functools.cached_property
    def _whitened(self) -> Whitened[SelectedProbit]:
        return whiten(SelectedProbit(*self._arrays), self._constants, ancillary=1)

    def _estimate(
        self,
        start: Floats | None,
        rng: np.random.Generator,
        *,
        maxiter: int | None = None,
    ) -> Estimate:
        likelihood = self._whitened.likelihood
        outcome = likelihood.outcome_alone()
        self._reject_separation("exog", likelihood.label, outcome)
        selection = self._probit
        if start is None:
            separate = np.hstack([outcome.point, selection.point, 0.0])
            maxima = likelihood.search(separate, maxiter)
        else:
            maxima = [self._maximize_from(start, maxiter)]
        return self._at_maximum(maxima, -(outcome.value + selection.value), maxiter)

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
