"""The results of a trimmed panel estimator."""

from typing import Any

import numpy as np
from scipy import stats

from semirobust.base.estimator import Estimator
from semirobust.base.exceptions import (
    IdentificationWarning,
    InferenceWarning,
    SpecificationWarning,
    warn,
)
from semirobust.base.inference import HypothesisTest
from semirobust.base.numerics import Floats
from semirobust.base.options import check_choice, check_integer, quoted
from semirobust.base.plotting import figure_and_axes
from semirobust.base.report import Report
from semirobust.base.results import Results
from semirobust.base.threads import limit_threads
from semirobust.panel import margins
from semirobust.panel.effects import Effect
from semirobust.panel.moves import spread_variables
from semirobust.panel.pairs import Pairs
from semirobust.panel.periods import period_ranks
from semirobust.panel.symmetry import symmetry_moments

# The statistic cannot exceed the number of independent groups, so with fewer of them
# than this for each moment the test has little power.
_GROUPS_PER_MOMENT = 5


class PairedEstimator(Estimator):
    """What the results may ask of a panel model, beyond what every model gives."""

    @property
    def _pairs(self) -> Pairs:
        raise NotImplementedError

    def _standard(self, params: Floats) -> Floats:
        """Coefficients in the coordinates of the pairs."""
        raise NotImplementedError


class PanelResults(Results):
    """The results of PanelTLS or PanelTLAD.

    The fixed effects are not estimated. So ``predict`` and ``fittedvalues`` give the
    index x'θ alone, whose differences within a unit are changes in the latent outcome,
    and rows have no residuals.
    """

    model: PairedEstimator
    _row_attributes = ("fittedvalues",)

    @property
    def n_groups(self) -> int:
        """The units with at least one pair of rows."""
        return self._estimate.extras["n_groups"]

    @property
    def n_pairs(self) -> int:
        """The pairs of rows in the objective."""
        return self._estimate.extras["n_pairs"]

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        *,
        dummy: bool = False,
        by: str = "variable",
    ) -> margins.PanelEffects:
        """Average effects on the observed, censored outcome.

        A derivative is that of the index in the uncensored rows, and zero in the
        others. The standard errors allow for the error in the coefficients and in the
        average, and are of the fit's covariance type.

        Parameters
        ----------
        at : {"overall"}
            Effects at a point would need the fixed effects.
        method : {"dydx"}
            Derivatives.
        dummy : bool
            Give dummies and categories the effect of a change from their base level.
            The data do not show how far beyond the limit a censored row lies, so its
            part in that is extrapolated; ``bounds`` does without.
        by : {"variable", "column"}
            Whether a variable with powers or interactions has one effect through all of
            them, or each column is moved alone. A term that shares no variable with
            another keeps its columns either way: ``np.log(x)`` is per unit of the log.

        Returns
        -------
        PanelEffects
            With ``summary``, ``summary_frame`` and ``bounds``.

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.panel(2000, 3, params=(1.0, -0.4), rng=0)
        >>> model = sr.PanelTLS.from_formula("y ~ x1 * x2", data, groups="unit")
        >>> model.fit().get_margeff().summary_frame()["dy/dx"].round(1).to_dict()
        {'x1': 0.5, 'x2': -0.2}
        """
        check_choice("at", at, ("overall",))
        check_choice("method", method, ("dydx",))
        check_choice("dummy", dummy, (True, False))
        check_choice("by", by, ("variable", "column"))
        model, pairs = self.model, self.model._pairs
        if pairs.truncated:
            raise ValueError(
                "A truncated sample does not show how many rows were cut off, so the "
                "effect on the observed outcome is not identified. The coefficients "
                "are the effects on the latent outcome."
            )
        report, design = self._new_report(), model._sample.designs["exog"]
        # A term that reads other rows, as a lag does, has no value at a moved point.
        by_variable = by == "variable" and design.rowwise
        if not by_variable and (spread := spread_variables(design)):
            report.warn(
                SpecificationWarning,
                f"{quoted(spread)} enters several terms, so no single row here is its "
                "effect. Add up the rows, each times its column's derivative.",
            )
        with limit_threads(None):
            effects = margins.find_effects(
                model._sample,
                pairs,
                self.params,
                model._options["absorbed"],
                report,
                dummy=dummy,
                by_variable=by_variable,
            )
            matrix = self._effects_covariance(list(effects.values()))
        report.note("Each effect is on the observed outcome, averaged over the rows.")
        margins.describe_extrapolation(report, effects, np.sqrt(np.diag(matrix)))
        title = "Average Marginal Effects"
        return margins.PanelEffects(
            effects, matrix, title=title, report=report, df=self._df
        )

    def _check_delta_method(self, options: dict[str, Any]) -> None:
        if absorbed := self.model._options["absorbed"]:
            warn(
                IdentificationWarning,
                f"The index leaves out {quoted(absorbed)}, which the fixed effects "
                "absorb, so its slopes in those variables are not their effects. "
                "get_margeff gives the effects that are identified.",
            )

    def _new_report(self) -> Report:
        """A derived statistic's report, which repeats the fit's warnings."""
        report = Report(
            warnings=self._estimate.report.warnings + self._covariance.report.warnings
        )
        report.fact("Dep. Variable", self.model.endog_names)
        return report

    def _effects_covariance(self, effects: list[Effect]) -> Floats:
        model, cov = self.model, self._covariance
        gradients = np.array([effect.gradient for effect in effects])
        of_rows = np.column_stack([effect.influence for effect in effects])
        if np.isnan(cov.matrix).all():
            return np.full((len(effects),) * 2, np.nan)
        if cov.draws is not None:
            drawn = margins.effect_draws(
                model._pairs, cov.draws, self.params, gradients, of_rows
            )
            return cov.of_draws(drawn)
        of_params = model._influence(self._estimate, Report(), **cov.model_options)
        assert of_params is not None
        return cov.of_influence(of_params @ gradients.T + of_rows)

    def test_specification(self) -> HypothesisTest:
        """Test the symmetry of the trimmed residuals, which the model implies.

        It looks for skewness and for unequal spread between the two rows of a pair,
        where they differ in their index or, given ``time``, in their period. So it
        rejects errors whose variance or shape changes over time or with the index, a
        misdeclared limit, and some errors of form. It allows for the estimated
        coefficients, and for the fit's clusters and weights.

        Returns
        -------
        HypothesisTest
            With ``statistic``, ``pvalue`` and ``summary``.

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.panel(1000, 3, rng=0).set_index(["unit", "period"])
        >>> results = sr.PanelTLS.from_formula("y ~ x1 + x2", data).fit()
        >>> results.test_specification().pvalue > 0.05
        True
        """
        if not self.converged:
            raise ValueError(
                "The fit did not converge, so it has no residuals to test."
            )
        model, pairs, report = self.model, self.model._pairs, self._new_report()
        periods = None
        if (time := model._sample.rows.labels.get("time")) is None:
            report.note(
                "Periods are not compared. Give the model time= to detect errors whose "
                "variance changes by period."
            )
        else:
            ranks = period_ranks(time)  # any order gives a valid test
            periods = (time.codes if ranks is None else ranks)[pairs.order]
        with limit_threads(None):
            moments = symmetry_moments(pairs, model._standard(self.params), periods)
            variances, axes = np.linalg.eigh(
                self._covariance.of_influence(moments.values)
            )
        used = variances > 1e-10 * variances[-1]
        if not (df := int(used.sum())):
            raise ValueError(
                "Every pair is fitted exactly, so there is nothing to test."
            )
        totals = moments.values.sum(axis=0) @ axes[:, used]
        statistic = float(totals @ (totals / variances[used]))
        report.fact("Pairs", moments.n_pairs)
        groups = min(self._covariance.n_independent or np.inf, pairs.informative.sum())
        if groups < _GROUPS_PER_MOMENT * df:
            report.warn(
                InferenceWarning,
                f"With {groups} independent groups for {df} moments the test can "
                "hardly reject. A large p-value is no support for the model.",
            )
        return HypothesisTest(
            title="Symmetry of the Trimmed Residuals",
            null="the model holds, with errors that are exchangeable within a unit.",
            statistic=statistic,
            pvalue=float(stats.chi2.sf(statistic, df)),
            distribution=f"chi2({df})",
            _report=report,
        )

    def plot_trimmed_residuals(self, ax: Any = None, *, bins: int | None = None) -> Any:
        """Plot the symmetry that the estimator rests on.

        Each pair is ordered so that its first row has the higher index (the lower,
        under one upper limit), and both rows are cut off at the same errors. Under the
        model the difference of their residuals is then symmetric about zero, so its
        histogram should match its mirror image. The untrimmed difference, drawn for
        comparison, need not. Pairs trimmed away entirely are left out, and a large
        panel is represented by 20,000 pairs. Pairs count by their sampling weights.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.
        bins : int, optional
            Bins on each side of zero.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.panel(1000, 3, rng=0)
        >>> results = sr.PanelTLS.from_formula("y ~ x1 + x2", data, groups="unit").fit()
        >>> figure = results.plot_trimmed_residuals()
        """
        pairs = self.model._pairs
        index = self.model._standard(self.params) @ pairs.x
        first, second = pairs.sampled
        d = index[first] - index[second]
        size = pairs.scale * pairs.sign * np.where(d < 0, -1, 1)
        down, up = pairs.down, pairs.up
        same_end = (down[first] + down[second] == 0) | (up[first] + up[second] == 0)
        untrimmed = (size * (pairs.y[first] - pairs.y[second] - d))[~same_end]
        residuals, _, kept = pairs.trim(first, second, d)
        trimmed = (size * residuals)[kept]
        weights = pairs.unit_weights[pairs.unit[first]]
        if bins is None:
            bins = int(np.clip(len(trimmed) ** (1 / 3) * 1.5, 4, 25))
        bins = check_integer("bins", bins, 1)
        # One bin is centred on zero, where exact fits and ties fall.
        edge = np.quantile(np.abs(untrimmed), 0.98) or pairs.scale
        edges = np.linspace(-edge, edge, 2 * bins + 2)
        counts = np.histogram(trimmed, edges, weights=weights[kept])[0]
        figure, (axes,) = figure_and_axes(ax)
        axes.stairs(counts, edges, fill=True, alpha=0.45, label="Trimmed")
        axes.stairs(counts[::-1], edges, color="black", label="Trimmed, mirrored")
        before = np.histogram(untrimmed, edges, weights=weights[~same_end])[0]
        axes.stairs(before, edges, color="C3", linestyle=":", label="Untrimmed")
        axes.set_xlabel("Difference of residuals within a pair")
        axes.set_ylabel("Pairs")
        axes.legend(frameon=False)
        return figure
