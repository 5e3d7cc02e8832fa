"""The results of a regression after outlier removal."""

from collections.abc import Callable
from typing import Any

import numpy as np
from tqdm import tqdm

from semirobust.base.estimator import Estimate, Estimator
from semirobust.base.exceptions import InferenceWarning
from semirobust.base.numerics import Bools, Floats
from semirobust.base.options import (
    Seed,
    check_choice,
    check_integer,
    check_number,
    streams,
)
from semirobust.base.report import Report
from semirobust.base.results import Results
from semirobust.base.threads import limit_threads
from semirobust.outliers import diagnostics, plots
from semirobust.outliers.diagnostics import NormalityTest, OutlierShareTest
from semirobust.outliers.procedure import Fit, Procedure

_METHODS = ("auto", "asymptotic", "simulate")


class TrimmingEstimator(Estimator):
    """What the results may ask of their model, beyond what every model gives."""

    def _fit_of(self, estimate: Estimate) -> Fit:
        """The stages behind an estimate."""
        raise NotImplementedError


class OutlierResults(Results):
    """The results of `RobustifiedLS` or `LTS`.

    Attributes
    ----------
    scale : float
        The errors' standard deviation (not their variance): the kept residuals' root
        mean square, times the factor that makes it consistent under normality.
    objective : float
        The sum of the kept rows' squared residuals.
    """

    model: TrimmingEstimator
    _row_attributes = (*Results._row_attributes, "outliers")

    @property
    def resid(self) -> Floats:
        """The residual of every row, outliers included."""
        return self._row_values("resid").copy()

    @property
    def outliers(self) -> Bools:
        """True for the rows left out of the fit. LTS always leaves out n - h."""
        return ~self._row_values("kept")

    def _check_scale(self) -> None:
        if not self.scale:
            raise ValueError(
                "The kept rows lie exactly on a plane, so their residuals have no "
                "distribution to examine."
            )

    def _fit(self) -> Fit:
        self._check_scale()
        return self.model._fit_of(self._estimate)

    def _simulate(
        self, statistic: Callable[[Fit], Any], reps: int, rng: Seed
    ) -> Floats:
        reps = check_integer("reps", reps, 19)
        # A child stream, so that data made from the same seed are not drawn again.
        draws = self._fit().simulate(reps, streams(rng)[0])
        shown = tqdm(draws, "Simulation", reps, leave=False, delay=3)
        return np.array([statistic(draw) for draw in shown])

    def test_normality(
        self, method: str = "auto", *, reps: int = 999, rng: Seed = None
    ) -> NormalityTest:
        r"""Test that the errors are normal, allowing for the removal of outliers.

        With :math:`\hat\mu_k` the k-th moment of the kept standardised residuals,

        .. math:: n \hat\mu_3^2 / \lambda_6 + n (\hat\mu_4 - \lambda_3)^2 / \lambda_{24}

        is asymptotically chi-squared with two degrees of freedom (Berenguer-Rico and
        Nielsen, 2017, section 4). Jarque and Bera's 3, 6 and 24 are replaced by the
        `normality_constants` of the procedure that was run.

        Parameters
        ----------
        method : {"auto", "asymptotic", "simulate"}
            "simulate" reruns the procedure on normal errors and is exact at any
            size. "asymptotic" needs an intercept, and warns if rows are too few.
            "auto" is "asymptotic" where that is reliable, and otherwise "simulate".
        reps : int
            The number of simulations.
        rng : int or Generator, optional
            Drives the simulations. The default is a fixed seed.

        Returns
        -------
        NormalityTest
            With ``statistic``, ``pvalue``, ``skew``, ``kurtosis`` and ``summary()``.
        """
        check_choice("method", method, _METHODS)
        self._check_scale()
        extras, report, simulated = self._estimate.extras, Report(), None
        procedure = Procedure(**extras["procedure"])
        enough = diagnostics.limit_applies(procedure, self.nobs, len(self.params))
        if method == "asymptotic" and not extras["intercept"]:
            raise ValueError(
                "The asymptotic test needs an intercept. Use method='simulate'."
            )
        if method == "asymptotic" and not enough:
            report.warn(InferenceWarning, diagnostics.TOO_FEW_ROWS)
        if method == "simulate" or (
            method == "auto" and not (enough and extras["intercept"])
        ):
            with limit_threads(None):
                simulated = self._simulate(diagnostics.kept_moments, reps, rng)
        return diagnostics.normality_test(
            procedure, self.nobs, extras["moments"], simulated, report
        )

    def test_outlier_share(
        self,
        method: str = "auto",
        *,
        gauge: float | None = None,
        reps: int = 999,
        rng: Seed = None,
    ) -> OutlierShareTest:
        """Test that the share of rows flagged is what normal errors would give.

        The variance allows for the estimated scale, and so is not the binomial one.

        Parameters
        ----------
        method, reps, rng
            As in `test_normality`. No intercept is needed.
        gauge : float, optional
            Count the final residuals beyond this gauge's cut-off, instead of the rows
            removed. LTS removes a fixed share, so there the default is 0.01.

        Returns
        -------
        OutlierShareTest
            With ``statistic``, the two-sided ``pvalue``, ``share`` and ``gauge``.
        """
        check_choice("method", method, _METHODS)
        with limit_threads(None):
            fit, simulated = self._fit(), None
            if gauge is not None:
                gauge = check_number("gauge", gauge, 1e-12, 1)
            elif fit.procedure.cutoff > 7:  # LTS, or a cut-off that chance never passes
                gauge = 0.01
            if method == "simulate" or (
                method == "auto" and not diagnostics.share_limit_applies(fit, gauge)
            ):
                simulated = self._simulate(
                    lambda draw: diagnostics.flagged_share(draw, gauge), reps, rng
                )
            return diagnostics.outlier_share_test(fit, gauge, simulated)

    def plot_residuals(self, ax: Any = None, *, n_labels: int = 8) -> Any:
        """Plot the residuals with the cut-off, and the kept ones' Q-Q plot.

        The Q-Q plot is against the normal distribution truncated at the cut-off.

        Parameters
        ----------
        ax : pair of matplotlib Axes, optional
            Where to draw the two panels.
        n_labels : int
            How many of the largest outliers to label with their index.

        Returns
        -------
        matplotlib.figure.Figure
        """
        self._check_scale()
        procedure = Procedure(**self._estimate.extras["procedure"])
        return plots.plot_residuals(
            self.resid / self.scale,
            self.outliers,
            procedure.expansion().constants().cutoff,
            self.model._sample.index,
            check_integer("n_labels", n_labels, 0),
            ax,
        )
