"""The results of a regression after outlier removal."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from semirobust.base.estimator import Estimate, Estimator
from semirobust.base.exceptions import InferenceWarning
from semirobust.base.inference import critical_value
from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.base.options import (
    Seed,
    check_choice,
    check_integer,
    check_number,
    generator,
    streams,
)
from semirobust.base.prediction import Matrices
from semirobust.base.report import Report
from semirobust.base.results import Results, ResultsWrapper
from semirobust.base.threads import limit_threads
from semirobust.outliers import (
    diagnostics,
    distances,
    first_stage,
    masking,
    outcome,
    plots,
    robustness,
)
from semirobust.outliers.diagnostics import NormalityTest, OutlierShareTest
from semirobust.outliers.expansions import cutoff_of
from semirobust.outliers.extended import Arrays
from semirobust.outliers.prediction import effects_of
from semirobust.outliers.procedure import Fit, Procedure
from semirobust.outliers.robustness import RobustnessTest
from semirobust.shared.instruments import CovarianceRule

_METHODS = ("auto", "asymptotic", "simulate")
_PATH_GAUGES = (0.0001, 0.0003, 0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.07, 0.1)
_PATH_PANELS = 6  # unless more are named
# Normal errors pass this cut-off once in 10¹¹ rows.
_NEVER_PASSED = 7
_NO_LIMIT = "With absorbed effects the test has no known limit. Use method='simulate'."


class TrimmingEstimator(Estimator):
    """What the results may ask of their model, beyond what every model gives."""

    @property
    def _arrays(self) -> Arrays:
        """The sample, with its instruments sorted out."""
        raise NotImplementedError

    def _fit_of(self, estimate: Estimate) -> Fit:
        """The stages behind an estimate."""
        raise NotImplementedError

    def _reweighted(self, params: Floats, gauge: float, steps: int | None) -> Estimator:
        """The model that carries on from an LTS fit."""
        raise ValueError(
            "reweighted() follows LTS; this fit is already least squares on the rows "
            "within a cut-off. For more steps, build the model with steps=None."
        )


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

    @property
    def rsquared(self) -> float:
        """R² among the kept rows, with any absorbed effects counted as regressors.

        The rows were kept because they fit, so it overstates that of new data.
        """
        if "rsquared" in self._estimate.extras:
            return self._estimate.extras["rsquared"]
        fit = self.model._fit_of(self._estimate)
        return outcome.describe(fit, self.model._arrays).rsquared

    @property
    def first_stage(self) -> pd.DataFrame:
        """The instruments' partial R² and F among the kept rows, by regressor."""
        if "instruments" not in self.model._sample.designs:
            raise AttributeError("There is no first stage without instruments.")
        with limit_threads(None):
            return first_stage.table(self._fit(), self.model._sample, self._rule)

    def _review(self, influence: Floats | None) -> None:
        if self.scale and "instruments" in self.model._sample.designs:
            first_stage.describe(self.first_stage, self._covariance.report)

    @property
    def _rule(self) -> CovarianceRule | None:
        """The covariance of influence rows; None under normal theory."""
        return None if self.cov_type == "nonrobust" else self._covariance.of_influence

    @property
    def _effects(self) -> list[tuple[str, pd.Index, Floats]]:
        """The name, levels and effects of each absorbed factor."""
        return self._estimate.extras.get("effects", [])

    @property
    def _procedure(self) -> Procedure:
        return Procedure(**self._estimate.extras["procedure"])

    def predict(self, exog: Any = None, transform: bool = True, **options: Any) -> Any:
        """Predict for new data, or for the rows used.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New data. A row with a missing value is predicted as NaN.
        transform : bool
            False if ``exog`` is the finished design matrix.
        **options
            ``effects=False`` leaves out absorbed effects, and with them the constant.

        Returns
        -------
        Series or ndarray
            A Series on the index of the data, if they have one.

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.outliers(200, rng=0).assign(firm=[1, 2, 3, 4] * 50)
        >>> results = sr.RobustifiedLS.from_formula("y ~ x | firm", data).fit()
        >>> print(results.predict({"x": [1], "firm": [3]}).round().tolist())
        [3.0]
        """
        wanted = options.pop("effects", True)
        predicted = super().predict(exog, transform, effects=False, **options)
        for j, factor in enumerate(self._effects if wanted else ()):
            if exog is None:
                predicted += factor[2][self.model._sample.absorbed[j].codes]
            else:
                tabular = hasattr(exog, "columns") or isinstance(exog, dict)
                predicted += effects_of(exog if tabular else {}, *factor)
        return predicted

    def _predict(self, params: Floats, matrices: Matrices, **options: Any) -> Floats:
        self._check_delta_method(options)
        options.pop("effects", None)
        return super()._predict(params, matrices, **options)

    def _check_delta_method(self, options: dict[str, Any]) -> None:
        if self._effects and options.get("effects", True):
            raise ValueError(
                "Absorbed effects have no standard errors, so a prediction that "
                "includes them has none. Pass effects=False for the regressors' part "
                "alone, or write the factors as dummies, such as C(firm)."
            )

    def _error_variance(self, **options: Any) -> float | None:
        """That of a regular row, with least squares' allowance for the coefficients."""
        if self._effects or "instruments" in self.model._sample.designs:
            return None
        return float(self.scale**2 * self.nobs / self.df_resid)

    def reweighted(
        self, gauge: float = 0.025, *, steps: int | None = 1, **options: Any
    ) -> ResultsWrapper:
        """Least squares on the rows that lie within a cut-off of this LTS fit.

        It resists the same outliers, and is several times as precise. The standard
        errors allow for the search. The defaults are those of R's ``ltsReg``.

        Parameters
        ----------
        gauge : float
            The share of rows that normal errors would lose.
        steps : int or None
            How often to remove and refit; None repeats until nothing changes.
        **options
            Those of ``fit``. By default the covariance is of the same kind as here.

        Returns
        -------
        ResultsWrapper
            The results of `RobustifiedLS` with this fit as its start.

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.outliers(1000, contamination=0.3, leverage=True, rng=0)
        >>> results = sr.LTS.from_formula("y ~ x", data).fit().reweighted()
        >>> print(round(results.params["x"]), results.outliers[data.planted].all())
        2 True
        """
        model, cov = self.model._reweighted(self.params, gauge, steps), self._covariance
        if not {"cov_type", "cov_kwds"} & set(options):
            ways = [
                way for way in (cov.clusters, cov.second_clusters) if way is not None
            ]
            groups = {"groups": ways} if ways else {}
            options |= {"cov_type": cov.kind, "cov_kwds": cov.options | groups}
        return model.fit(**{"use_t": self.use_t} | options)

    def _check_least_squares(self, what: str, *, absorbed_too: bool = False) -> None:
        """Refuse where the theory of the residuals does not reach."""
        sample, procedure = self.model._sample, self._procedure
        reasons = {
            "instruments": "instruments" in sample.designs,
            "sampling weights": sample.weighted,
            "absorbed effects": absorbed_too and self._effects,
        }
        for reason, present in reasons.items():
            if present:
                raise ValueError(
                    f"The theory of {what} is for least squares, and does not hold "
                    f"with {reason}. See plot_residuals() and test_robustness()."
                )
        self._check_start_known(procedure, what)

    @staticmethod
    def _check_start_known(procedure: Procedure, what: str) -> None:
        if procedure.initial == "given" and procedure.steps is not None:
            raise ValueError(
                f"The distribution of {what} depends on the start, which was given and "
                "cannot be simulated. Use steps=None, which forgets the start."
            )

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
        return np.array([statistic(draw) for draw in draws])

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

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.outliers(500, errors="skewed", rng=0)
        >>> results = sr.RobustifiedLS.from_formula("y ~ x", data).fit()
        >>> results.test_normality().pvalue < 0.01
        True
        """
        check_choice("method", method, _METHODS)
        self._check_scale()
        extras, report, simulated = self._estimate.extras, Report(), None
        self._check_least_squares("the normality test")
        procedure = self._procedure
        if method == "asymptotic" and self._effects:
            raise ValueError(_NO_LIMIT)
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
            procedure,
            self.nobs,
            extras["moments"],
            simulated,
            report,
            bool(self._effects),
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

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.outliers(2000, contamination=0.03, rng=0)
        >>> results = sr.RobustifiedLS.from_formula("y ~ x", data).fit()
        >>> results.test_outlier_share().share
        0.03
        """
        check_choice("method", method, _METHODS)
        self._check_least_squares("the test of the share of outliers")
        if method == "asymptotic" and self._effects:
            raise ValueError(_NO_LIMIT)
        with limit_threads(None):
            fit, simulated = self._fit(), None
            if gauge is not None:
                gauge = check_number("gauge", gauge, 1e-12, 1)
            elif fit.procedure.cutoff > _NEVER_PASSED:  # as for LTS
                gauge = 0.01
            if method == "simulate" or (
                method == "auto" and not diagnostics.share_limit_applies(fit, gauge)
            ):
                simulated = self._simulate(
                    lambda draw: diagnostics.flagged_share(draw, gauge), reps, rng
                )
            return diagnostics.outlier_share_test(fit, gauge, simulated)

    def _chosen(self, names: str | Sequence[str] | None) -> Ints:
        """The places of these parameters; by default, of all but the intercept."""
        known = self.model.exog_names
        if names is None:
            constant = self.model._sample.designs["exog"].constant
            return np.array([j for j in range(len(known)) if j != constant] or [0])
        wanted = [names] if isinstance(names, str) else list(dict.fromkeys(names))
        for name in wanted or [""]:
            check_choice("Each of names", name, known)
        return np.array([known.index(name) for name in wanted])

    def test_robustness(
        self,
        names: str | Sequence[str] | None = None,
        *,
        method: str = "auto",
        reps: int = 999,
        rng: Seed = None,
    ) -> RobustnessTest:
        """Test whether removing the outliers moves the coefficients.

        The estimate is compared with least squares (or 2SLS) on all rows, by the
        variance of their difference (Jiao, Pretis and Schwarz, 2024). That variance
        follows the fit's covariance. Under "nonrobust" the null hypothesis is of
        normal errors. Under the others it is only that both estimate the same thing,
        and the test then has little power against just a few outliers.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients to compare. The default is all but the intercept.
        method : {"auto", "asymptotic", "simulate"}
            "simulate" reruns the procedure on normal errors, and is for "nonrobust"
            fits. "auto" chooses it where few rows are expected to be removed.
        reps, rng
            As in `test_normality`.

        Returns
        -------
        RobustnessTest
            With ``statistic``, ``pvalue``, ``table`` and ``summary()``.

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.outliers(3000, contamination=0.02, leverage=True, rng=0)
        >>> results = sr.RobustifiedLS.from_formula("y ~ x", data, steps=None).fit()
        >>> results.test_robustness().pvalue < 0.01
        True
        """
        check_choice("method", method, _METHODS)
        self._check_start_known(self._procedure, "the test of robustness")
        if not self._procedure.trims:
            raise ValueError("This fit removes no rows. Use a finite cut-off.")
        tested, rule, report = self._chosen(names), self._rule, Report()
        if rule is not None and method == "simulate":
            raise ValueError(
                "method='simulate' draws independent normal errors, and so is for "
                "cov_type='nonrobust'. Use method='asymptotic'."
            )
        with limit_threads(None):
            fit, simulated = self._fit(), None
            enough = rule is not None or robustness.limit_applies(fit, len(tested))
            if method == "simulate" or (method == "auto" and not enough):
                simulated = self._simulate(
                    lambda draw: robustness.difference(draw, tested, None).statistics(),
                    reps,
                    rng,
                )
            elif not enough:
                report.warn(InferenceWarning, diagnostics.TOO_FEW_ROWS)
            found = robustness.difference(fit, tested, rule)
        report.fact("Rows removed", np.count_nonzero(self.outliers))
        report.fact("Covariance Type", self.cov_type)
        null = "removing outliers moves the coefficients only by chance"
        null += ", the errors being normal." if rule is None else "."
        labels = [self.model.exog_names[j] for j in tested]
        return robustness.robustness_test(found, labels, simulated, null, report)

    def plot_path(
        self,
        names: str | Sequence[str] | None = None,
        ax: Any = None,
        *,
        gauges: Sequence[float] = _PATH_GAUGES,
        alpha: float = 0.05,
    ) -> Any:
        """Plot the estimates against the gauge, beside those on all rows.

        Each point keeps this fit's start and number of steps; after LTS it is the
        reweighted fit. A level path shows that the choice of gauge does not matter.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients to show. The default is the last six but the intercept.
        ax : matplotlib Axes, optional
            One for each coefficient.
        gauges : list of float
            Where to estimate.
        alpha : float
            One minus the coverage of the pointwise bands. They follow the fit's
            covariance, with the sandwich standing in for the bootstrap.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.outliers(500, contamination=0.02, rng=0)
        >>> figure = sr.RobustifiedLS.from_formula("y ~ x", data).fit().plot_path("x")
        """
        shown = self._chosen(names)[-_PATH_PANELS if names is None else 0 :]
        points = np.sort(
            [check_number("gauge", g, 0, 0.5, "(]") for g in gauges or [0]]
        )
        with limit_threads(None):
            fit, rule = self._fit(), self._rule
            params, errors = robustness.gauge_path(
                fit, -special.ndtri(points / 2), rule
            )
            if rule is None and fit.procedure.steps != 0:  # keep any calibration
                errors *= self.bse / robustness.standard_errors(fit, None)
            untrimmed = fit.untrimmed().params
        return plots.plot_path(
            points,
            params[:, shown],
            critical_value(alpha, self._df) * errors[:, shown],
            untrimmed[shown],
            float(2 * special.ndtr(-fit.procedure.cutoff)),
            [self.model.exog_names[j] for j in shown],
            ax,
        )

    def plot_leverage(self, ax: Any = None, *, n_labels: int = 8) -> Any:
        """Plot resistant residuals against robust distances of the regressors.

        Rows far to the right and outside the horizontal lines are bad leverage
        points. If such rows are drawn as kept, they have masked themselves. Unless
        this fit started from LTS, the residuals are those of a quick resistant fit.
        The distances are those of the minimum covariance determinant, and leave out
        dummies and any absorbed effects.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        n_labels : int
            How many of the most extreme rows to label with their index.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.outliers(200, contamination=0.2, leverage=True, rng=0)
        >>> figure = sr.LTS.from_formula("y ~ x", data).fit().plot_leverage()
        """
        n_labels = check_integer("n_labels", n_labels, 0)
        with limit_threads(None):
            fit, arrays = self._fit(), self.model._arrays
            resid, x = masking.resistant_view(fit, arrays)
            if not x.size:
                raise ValueError(
                    "No regressor is continuous, so there is no leverage to show. Use "
                    "plot_residuals()."
                )
            far = distances.robust_distances(x, generator(None))
        cutoffs = distances.distance_cutoff(x.shape[1]), cutoff_of(1 - masking.GAUGE)
        index = self.model._sample.index
        return plots.plot_leverage(
            far, resid, self.outliers, cutoffs, index, n_labels, ax
        )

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

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.outliers(200, contamination=0.02, rng=0)
        >>> figure = sr.RobustifiedLS.from_formula("y ~ x", data).fit().plot_residuals()
        """
        self._check_scale()
        procedure, resid = self._procedure, self.resid / self.scale
        if self._effects:  # each on its own scale
            with limit_threads(None):
                judged = self._fit().standardized()
            resid = np.where(judged, judged, resid)
        return plots.plot_residuals(
            resid,
            self.outliers,
            procedure.expansion().constants().cutoff,
            self.model._sample.index,
            check_integer("n_labels", n_labels, 0),
            ax,
        )
