"""Marginal effects and the probability plot, the same for all three models."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from semirobust.base.covariance import TOLERATED_FAILURES
from semirobust.base.exceptions import (
    BootstrapWarning,
    ConvergenceWarning,
    IdentificationWarning,
)
from semirobust.base.inference import MarginalEffects
from semirobust.base.numerics import Floats
from semirobust.base.options import check_choice, quoted
from semirobust.base.report import Report
from semirobust.base.results import Results
from semirobust.base.threads import limit_threads
from semirobust.selection.effects import plots
from semirobust.selection.effects.effect import MarginalEffect
from semirobust.selection.effects.functionals import Sensitivity, doubts, obstacle
from semirobust.shared.points import Contrast, Variables, shown


class _Estimated(NamedTuple):
    contrast: Contrast
    sum: Sensitivity
    obstacle: str | None


class BinaryResults(Results):
    """The results of a model for a binary outcome."""

    _row_attributes = ("fittedvalues",)

    def marginal_effect(
        self,
        baseline: Mapping[str, Any] | None = None,
        evaluation: Mapping[str, Any] | None = None,
    ) -> MarginalEffect:
        """The change in P(outcome = 1 | x), in the whole population, between points.

        The points give values of the data's variables, and pass through the formula:
        a change in ``age`` also moves ``I(age**2)``. The standard error includes the
        covariance of the two points and the error in the coefficients; after a
        bootstrap fit it comes from the same draws.

        Parameters
        ----------
        baseline : dict, optional
            Values by variable. Those not named are at their median, or at their mode
            if they are categorical or take two values.
        evaluation : dict
            The values that differ from the baseline.

        Returns
        -------
        MarginalEffect
            With ``effect``, ``se``, ``pvalue``, ``conf_int()``, ``summary()``,
            ``threshold`` and ``n_effective``.

        Raises
        ------
        ValueError
            If the data do not identify the effect.
        """
        variables = Variables(self.model._sample)
        start = variables.typical | variables.check(
            {} if baseline is None else baseline, "baseline"
        )
        end = start | variables.check(evaluation, "evaluation")
        points, moved = variables.matrix([start, end]), []
        for name, value in start.items():
            if value != end[name]:
                moved.append(f"{name}: {shown(value)} to {shown(end[name])}")
        if not moved:
            raise ValueError("evaluation is the same point as baseline.")
        contrast = Contrast(", ".join(moved), points, np.array([-1.0, 1.0]))
        report = self._effect_report()
        (found,), cov = self._estimate_sums(lambda: [contrast], report)
        if found.obstacle:
            raise ValueError(f"The data do not identify this effect: {found.obstacle}.")
        near = found.sum.neighbourhoods
        if reasons := doubts(near):
            message = f"The effect is weakly identified: {'; '.join(reasons)}."
            report.warn(IdentificationWarning, message)
        held = [f"{k} = {shown(v)}" for k, v in start.items() if v == end[k]]
        if held:
            report.note(f"Held at {', '.join(held)}.")
        effect = MarginalEffect(
            [contrast.name],
            np.array([found.sum.value]),
            cov,
            title="Marginal Effect",
            report=report,
            df=self._df,
        )
        self._describe(effect, found)
        return effect

    def _describe(self, effect: MarginalEffect, found: _Estimated) -> None:
        near, report = found.sum.neighbourhoods, effect._report
        levels = [n.probability for n in near]
        if not near:
            function = self.model._outcome_function(self.params)
            levels = [function.value(found.contrast.points, row) for row in np.eye(2)]
        counts = [n.n_effective for n in near] or [self._estimate.extras["n_selected"]]
        cuts = tuple(float(n.threshold) for n in near if n.threshold is not None)
        effect.probabilities = tuple(map(float, levels))
        effect.n_effective = float(min(counts))
        effect.thresholds, effect.threshold = cuts or None, min(cuts, default=None)
        report.fact("Probability", " to ".join(f"{p:.3f}" for p in levels))
        report.fact("Effective rows", ", ".join(f"{n:.0f}" for n in counts))
        if cuts:
            report.fact("Threshold", ", ".join(f"{cut:.3f}" for cut in cuts))
            share = ", ".join(f"{n.unselected:.1%}" for n in near)
            report.fact("Unselected in set", share)

    def get_margeff(self, at: str = "median") -> MarginalEffects:
        """The effect of each variable on P(outcome = 1 | x), in the whole population.

        A categorical or two-valued variable moves from its first level to each other
        one. An effect that the data do not identify is NaN, with a warning.

        Parameters
        ----------
        at : {"median", "overall"}
            With "median", a number moves from its lower to its upper quartile, and
            the change is divided by that distance; the other variables stay at their
            median or mode. "overall" averages derivatives and discrete changes over
            the rows. BinarySelection does not offer it.

        Returns
        -------
        MarginalEffects
            With ``summary()`` and ``summary_frame()``.
        """
        check_choice("at", at, ("median", "overall"))
        variables, report = Variables(self.model._sample), self._effect_report()
        contrasts = variables.at_median if at == "median" else variables.overall
        found, cov = self._estimate_sums(contrasts, report, at == "overall")
        report.fact("At", at)
        near = [n for f in found if not f.obstacle for n in f.sum.neighbourhoods]
        if near:
            report.fact(
                "Least effective rows", f"{min(n.n_effective for n in near):.0f}"
            )
        if cuts := [n.threshold for n in near if n.threshold is not None]:
            report.fact("Least threshold", f"{min(cuts):.3f}")
        if remarks := [f.contrast.remark for f in found if f.contrast.remark]:
            report.note(f"Changes: {'; '.join(remarks)}.")
        troubles: dict[str, list[str]] = {}
        for f in found:
            if f.obstacle:
                text = f"not identified, and shown as nan: {f.obstacle}"
            elif reasons := doubts(f.sum.neighbourhoods):
                text = f"weakly identified: {'; '.join(reasons)}"
            else:
                continue
            troubles.setdefault(text, []).append(f.contrast.name)
        for text, names in troubles.items():
            message = f"The effect of {quoted(names)} is {text}."
            report.warn(IdentificationWarning, message)
        return MarginalEffects(
            [f.contrast.name for f in found],
            np.array([np.nan if f.obstacle else f.sum.value for f in found]),
            cov,
            title="Marginal Effects",
            report=report,
            df=self._df,
        )

    def plot_probability(
        self, variable: str | None = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Plot P(outcome = 1 | x) with a pointwise band, where it is identified.

        Parameters
        ----------
        variable : str, optional
            A numeric variable to plot against, with the others at their median or
            mode. The default is the outcome's index.
        alpha : float
            One minus the coverage of the band.
        ax : Axes, optional
            Where to draw. Give two fits the same axes to compare them.

        Returns
        -------
        Figure
        """
        positions, points = plots.path(self, variable)
        contrasts = [Contrast("", point[None], np.ones(1)) for point in points]
        found, cov = self._estimate_sums(lambda: contrasts, Report())
        reasons = [f.obstacle for f in found]
        if all(reasons):
            reason = reasons[len(reasons) // 2]
            raise ValueError(f"The data do not identify the probability: {reason}.")
        values = np.array([np.nan if f.obstacle else f.sum.value for f in found])
        curve = MarginalEffects([], values, cov, title="", report=Report(), df=self._df)
        band = curve.conf_int(alpha).clip(0, 1)
        return plots.probability(self, variable, positions, values, band, alpha, ax)

    def _effect_report(self) -> Report:
        report = Report()
        report.fact("Dep. Variable", self.model.endog_names)
        report.fact("Model", type(self.model).__name__)
        report.fact("Covariance Type", self.cov_type)
        if not self.converged:
            report.warn(ConvergenceWarning, "The fit behind this did not converge.")
        return report

    def _estimate_sums(
        self,
        contrasts: Callable[[], Iterable[Contrast]],
        report: Report,
        averaged: bool = False,
    ) -> tuple[list[_Estimated], Floats]:
        """Each contrast, and their covariance: NaN where there is an obstacle."""
        with limit_threads(None):
            function = self.model._outcome_function(self.params, averaged=averaged)
            found = []
            for contrast in contrasts():
                total = function.sensitivity(contrast.points, contrast.multipliers)
                reasons = filter(None, map(obstacle, total.neighbourhoods))
                if averaged and self._covariance.draws is None:  # free the memory
                    contrast = contrast._replace(points=np.empty((0, 0)))
                found.append(_Estimated(contrast, total, next(reasons, None)))
            usable = [j for j, f in enumerate(found) if not f.obstacle]
            cov, chosen = np.full((len(found),) * 2, np.nan), [found[j] for j in usable]
            if chosen and self._covariance.draws is not None:
                cov[np.ix_(usable, usable)] = self._replay(chosen, report, averaged)
            elif chosen:
                cov[np.ix_(usable, usable)] = self._delta([f.sum for f in chosen])
        return found, cov

    def _delta(self, sums: list[Sensitivity]) -> Floats:
        gradient = np.array([self.model._in_params(s.gradient) for s in sums])
        used = gradient.any(axis=0)  # rho may have no standard error, and needs none
        cov = self._covariance.matrix[np.ix_(used, used)]
        through_params = gradient[:, used] @ cov @ gradient[:, used].T
        if sums[0].influence is None or np.isnan(through_params).any():
            return through_params
        influence = self._row_values("influence") @ gradient.T
        if (
            self.cov_type == "nonrobust"
        ):  # keep the correlations, but match its variance
            size = np.linalg.norm(influence, axis=0)
            wanted = np.sqrt(np.diag(through_params).clip(0))
            influence *= wanted / np.where(size, size, 1)
        influence += np.array([s.influence for s in sums]).T
        return self._covariance.of_influence(influence)

    def _replay(
        self, found: list[_Estimated], report: Report, averaged: bool
    ) -> Floats:
        draws, rows = self._covariance.draws, []
        assert draws is not None
        for counts, params in draws.replay():
            function = self.model._outcome_function(params, counts, averaged)
            contrasts = (f.contrast for f in found)
            rows.append([function.value(c.points, c.multipliers) for c in contrasts])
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
        return self._covariance.of_draws(values)
