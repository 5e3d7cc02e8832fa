"""Least squares after the removal of outliers."""

import functools
import math
from typing import Any, ClassVar

import numpy as np
from scipy import special
from statsmodels.regression.linear_model import OLS

from semirobust.base.data.reading import read_sample
from semirobust.base.data.roles import Effects, Regressors, Response, Role
from semirobust.base.data.sample import Sample
from semirobust.base.numerics import Bools, Floats
from semirobust.base.options import check_choice, check_integer, check_number, streams
from semirobust.base.report import Report
from semirobust.outliers.fitting.arrays import identified_problem
from semirobust.outliers.fitting.expansions import STARTS
from semirobust.outliers.fitting.procedure import Fit, Procedure
from semirobust.outliers.model import LTS_LIMIT, OutlierModel, check_h, count_and_share

# The cut-off of a gauge of one half, rounded down.
_LEAST_CUTOFF = 0.67
_NEW_OPTIONS = {
    "start": None,
    "start_scale": None,
    "keeps_even_weights": False,
    "weight_type": "sampling",
    "refine_start": True,
}


def _step_options(
    gauge: float | None, cutoff: float | None, steps: Any
) -> dict[str, Any]:
    """The cut-off and the number of steps, checked."""
    if cutoff is None:
        gauge = check_number("gauge", 0.01 if gauge is None else gauge, 0, 0.5, "(]")
        cutoff = float(-special.ndtri(gauge / 2))
    elif gauge is not None:
        raise ValueError("Give gauge or cutoff, not both.")
    return {
        "cutoff": check_number("cutoff", cutoff, _LEAST_CUTOFF, math.inf, "[]"),
        "steps": None if steps is None else check_integer("steps", steps, 1),
    }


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
    instruments : array_like, optional
        All the instruments, with the exogenous regressors and the constant; in a
        formula, ``"y ~ x + [d ~ z]"``. Every fit is then two-stage least squares.
    absorb : column names, array_like or DataFrame, optional
        Factors whose fixed effects are taken out; in a formula, ``"y ~ x | a + b"``.
        They are estimated again at every step, and include the constant. A residual
        is judged by its own standard deviation, which is smaller in a small group.
    drop_absorbed : bool, optional
        Whether to drop the columns that the fixed effects absorb, or raise an error.
        By default only an interaction's lower terms and base levels are dropped, and
        redundant instruments.
    weights : str or array_like, optional
        Only their ratios matter, so weights that are all equal change no estimate.
    weight_type : {"sampling", "precision"}
        With "sampling" all residuals are judged alike, and the default covariance is
        the sandwich. With "precision" the weights are inverse variances, as in
        statsmodels' WLS: a row is judged by its weighted residual, "nonrobust" stays
        the default, and ``scale`` is that of a row of average weight.
    gauge : float, optional
        The share of rows that normal errors would lose, up to 0.5. The default is 0.01.
    cutoff : float, optional
        The same as a number of standard deviations, c. Infinity gives OLS.
    steps : int, None or "auto"
        The number of steps. None repeats them until the rows kept no longer change.
        "auto" is 1, but None from an LTS start with instruments, effects or weights.
    initial : {"ols", "lts", "split"}, results or array_like
        The start. "lts" resists outliers that are many or have high leverage; with
        instruments, effects or weights, it is the fit of the rows that LTS accepts.
        "split" judges each of two matched halves by least squares on the other. A
        fitted result or a vector of coefficients also serves, best with
        ``steps=None``. Its scale is its own for OLS and for this class's fits, and
        otherwise comes from the median absolute residual.
    initial_retained : float, optional
        The share of rows that the LTS start keeps; by default as in `LTS`.
    small_sample : bool
        Whether to correct the scale of an LTS start, which is far too small when
        there are few rows for each coefficient.
    refine_start : bool
        Whether to refine an LTS start with absorbed effects. Without that it depends on
        the seed, and a tenth of the rows with wrong regressors can break it.
    missing : {"drop", "raise"}
        What to do about rows with missing values.

    Notes
    -----
    The default covariance is "nonrobust", whose ``cov_kwds={"calibrate": True}``
    scales it by simulation for the sample's size. ``start_params`` and ``n_starts``
    affect only an LTS start. ``objective`` sums the squared residuals of the rows
    that a default ``fit()`` keeps.

    A fit checks itself for masked outliers, and under "nonrobust" for heteroskedastic
    or correlated errors. ``fit(check=False)`` leaves that out, and changes no number.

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
    _added_options: ClassVar[dict[str, Any]] = {
        "small_sample": False,
        "start": None,
        "start_scale": None,
        "keeps_even_weights": True,
        "weight_type": "sampling",
        "refine_start": False,
    }

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        instruments: Any = None,
        *,
        absorb: Any = None,
        drop_absorbed: bool | None = None,
        weights: Any = None,
        weight_type: str = "sampling",
        gauge: float | None = None,
        cutoff: float | None = None,
        steps: int | str | None = "auto",
        initial: Any = "ols",
        initial_retained: float | None = None,
        small_sample: bool = True,
        refine_start: bool = True,
        missing: str = "drop",
    ) -> None:
        kind = initial if isinstance(initial, str) else "given"
        if isinstance(initial, str) or initial is None:
            check_choice("initial", initial, STARTS)
        check_choice("small_sample", small_sample, (True, False))
        check_choice("refine_start", refine_start, (True, False))
        check_choice("weight_type", weight_type, ("sampling", "precision"))
        if (precision := weight_type == "precision") and weights is None:
            raise ValueError("weight_type='precision' needs weights.")
        automatic = isinstance(steps, str) and steps == "auto"
        options = _NEW_OPTIONS | _step_options(gauge, cutoff, 1 if automatic else steps)
        limit, intercept = LTS_LIMIT if kind == "lts" else None, absorb is None
        roles: dict[str, Role] = {
            "endog": Response(endog),
            "exog": Regressors(exog, intercept, limit=limit, checked=intercept),
            "absorb": Effects(absorb),
        }
        if instruments is not None:
            roles["instruments"] = Regressors(
                instruments, intercept, "z", limit=limit, checked=False
            )
        sample = read_sample(roles, missing=missing, weights=weights)
        if not (intercept or sample.absorbed):
            raise ValueError("absorb names no factor. Leave it out, or pass None.")
        self._arrays, problem = identified_problem(sample, drop_absorbed, precision)
        h = _rows_of_start(sample, kind, initial_retained, self._arrays.is_plain)
        options |= {"initial": kind, "h": h, "small_sample": small_sample}
        options |= {"weight_type": weight_type, "refine_start": refine_start}
        if problem is not None:
            self._problem = problem
            options["absorbed_rank"] = problem.nobs - problem.free_rows
            if kind == "lts" and automatic:
                options["steps"] = None
        super().__init__(sample, **options)
        if kind == "given":
            self._options |= self._read_start(initial)

    @classmethod
    def _from_lts(
        cls, sample: Sample, h: int, params: Floats, gauge: float, steps: int | None
    ) -> "RobustifiedLS":
        """The model that carries on from an LTS fit of this sample."""
        options = _NEW_OPTIONS | _step_options(gauge, None, steps)
        options |= {
            "initial": "lts",
            "h": h,
            "start": params.tolist(),
            "small_sample": True,
        }
        model = cls.__new__(cls)
        OutlierModel.__init__(model, sample, **options)
        return model

    def _read_start(self, initial: Any) -> dict[str, Any]:
        """The options for a start that is a fitted result or its coefficients."""
        model = getattr(initial, "model", None)
        params = self._as_params(getattr(initial, "params", initial), "initial")
        options: dict[str, Any] = {"start": params.tolist()}
        if isinstance(model, OLS):
            options["start_scale"] = math.sqrt(initial.ssr / initial.nobs)
        elif isinstance(model, RobustifiedLS):
            options["start_scale"] = float(initial.scale)
        elif isinstance(model, OutlierModel) and self._arrays.is_plain:
            parts = ("endog", "exog")
            if all(np.array_equal(getattr(model, p), self._sample[p]) for p in parts):
                # LTS of these very rows is a start that we know, and can run again.
                options |= {"initial": "lts", "h": model._options["h"]}
        return options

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
        options = self._options
        return Procedure(
            options["initial"],
            options["h"] / self.nobs,
            self.cutoff,
            options["steps"],
            small_sample=options["small_sample"] and options["initial"] == "lts",
            given=tuple(options["start"]) if options["initial"] == "given" else (),
            given_scale=options["start_scale"],
            refined=options["refine_start"] and bool(self._arrays.factors),
        )

    def _run(self, procedure: Procedure, start: Floats | None) -> Fit:
        problem, found = self._problem, self._options["start"]
        if procedure.initial != "lts" or found is None:
            return procedure.fit(problem, start)
        # The LTS fit that was given takes the place of a search.
        coef, recipe = problem.coef(np.array(found)), procedure.recipe
        stage = problem.trimmed_start(recipe, lambda *_: (coef, True), None)[0]
        return procedure.resume(problem, stage.kept)

    @functools.cached_property
    def _default_fit(self) -> Fit:
        return self._run(self._seeded_procedure(streams(None)[1], None, None), None)

    def _objective(self, params: Floats) -> float:
        problem, last = self._problem, self._default_fit.last
        equations = problem.linearize(last)
        resid = equations.resid + equations.x @ (last.coef - problem.coef(params))
        return (
            float(np.sum((equations.weights * resid**2)[last.kept])) * problem.unit**2
        )

    def _describe(self, fit: Fit, removed: Bools, report: Report) -> None:
        procedure, sample = fit.procedure, self._sample
        starts = {
            "ols": "OLS" if self._arrays.instruments is None else "2SLS",
            "lts": f"LTS (h = {self._options['h']})",
            "split": "split sample",
            "given": "given",
        }
        if sample.absorbed:
            starts["lts"] = "LTS of differences"
        report.fact("Start", starts[procedure.initial])
        report.fact("Steps", procedure.steps or f"{fit.n_steps} (fixed point)")
        report.fact("Cut-off (gauge)", f"{self.cutoff:.3f} ({100 * self.gauge:.3g}%)")
        report.fact("Outliers removed", count_and_share(removed[~self._singletons]))
        if self._has_precision_weights:
            report.fact("Weight type", "precision")
        if sample.absorbed:
            listing = (
                f"{own.name} ({len(own.levels)} levels)" for own in sample.absorbed
            )
            report.note(f"Absorbed effects: {', '.join(listing)}.")


def _rows_of_start(
    sample: Sample, kind: str, retained: float | None, plain: bool
) -> int:
    """The number of rows that the start keeps, if the sample allows that start."""
    nobs, width = sample["exog"].shape
    if kind == "lts":
        if retained is not None:
            check_number("initial_retained", retained, 0.5, 1, "[]")
        return check_h(sample, None, retained)
    if retained is not None:
        raise ValueError("initial_retained applies only with initial='lts'.")
    if kind == "split" and not plain:
        raise ValueError(
            "initial='split' takes no instruments, absorbed effects or weights. Use "
            "initial='ols' or 'lts'."
        )
    if kind == "split" and nobs < 2 * (width + 1):
        raise ValueError(
            f"initial='split' needs {2 * (width + 1)} rows for {width} "
            f"coefficients; there are {nobs}. Use initial='ols'."
        )
    return nobs
