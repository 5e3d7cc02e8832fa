"""Least squares after the removal of outliers."""

import functools
import math
from typing import Any

import numpy as np
from scipy import special

from semirobust.base.data.reading import read_sample
from semirobust.base.numerics import Bools, Floats
from semirobust.base.options import check_choice, check_integer, check_number, streams
from semirobust.base.report import Report
from semirobust.outliers.expansions import STARTS
from semirobust.outliers.model import (
    LTS_LIMIT,
    OutlierModel,
    check_h,
    count_and_share,
    roles,
)
from semirobust.outliers.procedure import Fit, Procedure


class RobustifiedLS(OutlierModel):
    r"""Least squares after removing the rows with large residuals.

    From a start :math:`\tilde\beta, \tilde\sigma`, a step keeps the rows with
    :math:`|y_i - x_i'\tilde\beta| \le c \tilde\sigma` and refits by least squares.
    The standard errors and the normality test allow for that selection, as the usual
    ones on the kept rows do not.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like
        The regressors. No constant is added.
    gauge : float, optional
        The share of rows that normal errors would lose, up to 0.5. The default is 0.01.
    cutoff : float, optional
        The same as a number of standard deviations, c. Infinity gives OLS.
    steps : int or None
        The number of steps. None repeats them until the rows kept no longer change.
    initial : {"ols", "lts", "split"}
        The start. Only "lts" resists outliers that are many or have high leverage.
        "split" judges each of two matched halves by least squares on the other.
    initial_retained : float, optional
        The share of rows that the LTS start keeps; by default as in `LTS`.
    missing : {"drop", "raise"}
        What to do about rows with missing values.

    Notes
    -----
    The default covariance is "nonrobust", whose ``cov_kwds={"calibrate": True}``
    scales it by simulation for the sample's size. ``start_params`` and ``n_starts``
    affect only an LTS start. ``objective`` sums the squared residuals of the rows
    that a default ``fit()`` keeps.

    References
    ----------
    Berenguer-Rico, V. and Nielsen, B. (2017). Marked and weighted empirical
    processes of residuals with applications to robust regressions. University of
    Oxford, Department of Economics Discussion Paper 841.

    Examples
    --------
    >>> from semirobust import simulate
    >>> from semirobust.outliers import RobustifiedLS
    >>> data = simulate.outliers(500, contamination=0.02, rng=0)
    >>> results = RobustifiedLS.from_formula("y ~ x", data, gauge=0.01).fit()
    >>> print(results.outliers[data.planted].all())
    True
    """

    _title = "Robustified Least Squares Results"

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        gauge: float | None = None,
        cutoff: float | None = None,
        steps: int | None = 1,
        initial: str = "ols",
        initial_retained: float | None = None,
        missing: str = "drop",
    ) -> None:
        check_choice("initial", initial, STARTS)
        if cutoff is None:
            gauge = check_number(
                "gauge", 0.01 if gauge is None else gauge, 0, 0.5, "(]"
            )
            cutoff = float(-special.ndtri(gauge / 2))
        elif gauge is not None:
            raise ValueError("Give gauge or cutoff, not both.")
        else:
            cutoff = check_number("cutoff", cutoff, 0.67, math.inf, "[]")
        if steps is not None:
            steps = check_integer("steps", steps, 1)
        limit = LTS_LIMIT if initial == "lts" else None
        sample = read_sample(roles(endog, exog, limit), missing=missing)
        h, width = sample["exog"].shape
        if initial == "lts":
            if initial_retained is not None:
                check_number("initial_retained", initial_retained, 0.5, 1, "[]")
            h = check_h(sample, None, initial_retained)
        elif initial_retained is not None:
            raise ValueError("initial_retained applies only with initial='lts'.")
        elif initial == "split" and h < 2 * (width + 1):
            raise ValueError(
                f"initial='split' needs {2 * (width + 1)} rows for {width} "
                f"coefficients; there are {h}. Use initial='ols'."
            )
        super().__init__(sample, cutoff=cutoff, steps=steps, initial=initial, h=h)

    @property
    def cutoff(self) -> float:
        """The cut-off, in standard deviations."""
        return self._options["cutoff"]

    @property
    def gauge(self) -> float:
        """The share of normal errors beyond the cut-off."""
        return float(2 * special.ndtr(-self.cutoff))

    @property
    def _procedure(self) -> Procedure:
        initial, h, steps = (self._options[key] for key in ("initial", "h", "steps"))
        return Procedure(initial, h / self.nobs, self.cutoff, steps)

    @functools.cached_property
    def _kept(self) -> Bools:
        return self._design.unsort(self._run(None, streams(None)[1], None).last.kept)

    def _objective(self, params: Floats) -> float:
        resid = self._sample["endog"] - self._sample["exog"] @ params
        return np.sum(resid[self._kept] ** 2)

    def _describe(self, fit: Fit, report: Report) -> None:
        initial, steps = fit.procedure.initial, fit.procedure.steps
        starts = {"ols": "OLS", "lts": f"LTS (h = {self._options['h']})"}
        report.fact("Start", starts.get(initial, "split sample"))
        report.fact("Steps", steps or f"{len(fit.stages) - 1} (fixed point)")
        report.fact("Cut-off (gauge)", f"{self.cutoff:.3f} ({100 * self.gauge:.3g}%)")
        report.fact("Outliers removed", count_and_share(~fit.last.kept))
