"""Marginal effects, their bounds and the probability plot, for all three models."""

import itertools
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from semirobust.base.exceptions import (
    ConvergenceWarning,
    IdentificationWarning,
    InferenceWarning,
)
from semirobust.base.inference import MarginalEffects
from semirobust.base.options import check_choice, quoted
from semirobust.base.report import Report
from semirobust.base.threads import limit_threads
from semirobust.selection.effects import plots
from semirobust.selection.effects.effect import (
    Bounded,
    BoundedEffects,
    EffectBounds,
    MarginalEffect,
)
from semirobust.selection.effects.functionals import ROLES, Use, doubts
from semirobust.selection.effects.probabilities import Estimated, ProbabilityResults
from semirobust.shared.points import Contrast, Variables, shown

_EVENTS = {
    "outcome": "P({y})",
    "selection": "P({s})",
    "conditional": "P({y} | {s})",
    "joint": "P({y} and {s})",
}
# The quantiles of a number at which its probability is tried for identification.
_TRIED = np.linspace(0.025, 0.975, 39)


class BinaryResults(ProbabilityResults):
    """The results of a model for a binary outcome."""

    _plots_bounds: ClassVar[bool] = False

    def marginal_effect(
        self,
        baseline: Mapping[str, Any] | None = None,
        evaluation: Mapping[str, Any] | None = None,
        *,
        which: str = "outcome",
    ) -> MarginalEffect:
        """The change in a probability between two points.

        The points give values of the data's variables, and pass through the formulas:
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
        which : {"outcome", "conditional", "selection", "joint"}
            The probability: of the outcome in the whole population, of the outcome
            among the selected, of selection, or of both. A variable that is in both
            equations moves in both.

        Returns
        -------
        MarginalEffect
            With ``effect``, ``se``, ``pvalue``, ``conf_int()``, ``summary()``,
            ``threshold`` and ``n_effective``.

        Raises
        ------
        ValueError
            If the data do not identify the effect.

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.selection("TNorm", 2000, rng=0)
        >>> results = sr.KleinSpady.from_formula("s ~ x2 + x3", data).fit()
        >>> round(results.marginal_effect({"x2": 0, "x3": 1}, {"x2": 1}).effect, 1)
        0.4
        """
        contrast, report = self._between(which, baseline, evaluation)
        (found,), cov = self._estimate_sums(which, [contrast], report)
        if found.obstacle and self._has_bounds(which):
            (found,), cov = self._estimate_sums(
                which, [contrast], report, "last resort"
            )
            if not found.obstacle:
                report.warn(
                    IdentificationWarning,
                    "A point is outside the support of the paper's high-probability "
                    "set, so the threshold was lowered to reach it. That adds bias; "
                    "compare effect_bounds().",
                )
        if found.obstacle:
            cure = " Use effect_bounds()." * self._has_bounds(which)
            raise ValueError(
                f"The data do not identify this effect: {found.obstacle}.{cure}"
            )
        self._warn_of_effects(which, [found], report)
        effect = MarginalEffect(
            [contrast.name],
            np.array([found.sum.value]),
            cov,
            title="Marginal Effect",
            report=report,
            df=self._df,
        )
        self._describe(effect, which, found)
        return effect

    def effect_bounds(
        self,
        baseline: Mapping[str, Any] | None = None,
        evaluation: Mapping[str, Any] | None = None,
        monotone: bool = False,
    ) -> EffectBounds:
        """Bounds on the change in P(outcome = 1 | x) in the whole population.

        They need nobody to be sure of selection: the unselected are allowed any
        outcome. After HeckProbit they show how much of its effect rests on normality
        beyond the selection probabilities that occur in the data.

        Parameters
        ----------
        baseline, evaluation : dict
            As for ``marginal_effect``.
        monotone : bool
            Assume that a higher index moves everybody's outcome the same way, as it
            does in a probit or any other threshold model. The bounds are then about
            half as wide, and have a sign.

        Returns
        -------
        EffectBounds
            With ``lower``, ``upper``, ``conf_int()`` and ``summary()``.

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.selection("TNorm", 2000, rng=0)
        >>> results = sr.BinarySelection.from_formula(
        ...     "y ~ x1 + x3", data, selection="s ~ x2 + x3"
        ... ).fit()
        >>> bounds = results.effect_bounds({"x1": 0, "x3": 0}, {"x1": 1}, monotone=True)
        >>> low, high = bounds.conf_int()
        >>> bool(0 < low < data.attrs["effect"] < high)
        True
        """
        check_choice("monotone", monotone, (False, True))
        if not self._selects:
            raise ValueError(
                "Without selection an effect needs no bounds. Use marginal_effect()."
            )
        contrast, report = self._between("outcome", baseline, evaluation)
        report.fact("Monotone", str(monotone))
        found = self._bounded(contrast)[monotone]
        self._warn_of_fit(report)
        return EffectBounds(contrast.name, found, monotone, report)

    def get_margeff(
        self, at: str = "median", *, dummy: bool = True, which: str = "outcome"
    ) -> MarginalEffects:
        """The effect of each variable on a probability.

        An effect that the data do not identify is NaN, with a warning. One on the
        outcome of BinarySelection then has bounds in its place.

        Parameters
        ----------
        at : {"median", "mean", "overall"}
            With "median", a number moves from its lower to its upper quartile, and
            the change is divided by that distance; the other variables stay at their
            median or mode. "mean" takes derivatives at the means, with categories at
            their shares. "overall" averages derivatives over all the rows; the
            "outcome" of BinarySelection does not offer it.
        dummy : bool
            Move a categorical or two-valued variable from its first level to each
            other one. If False, take the derivative in its dummy, which is
            statsmodels' default.
        which : {"outcome", "conditional", "selection", "joint"}
            As for ``marginal_effect``.

        Returns
        -------
        MarginalEffects
            With ``summary()`` and ``summary_frame()``.

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.selection("TNorm", 4000, rng=0)
        >>> results = sr.HeckProbit.from_formula(
        ...     "y ~ x1 + x3", data, selection="s ~ x2 + x3"
        ... ).fit()
        >>> results.get_margeff("overall", which="joint").names
        ['x1', 'x3[1]', 'x2']
        """
        variables, report = self._variables(which), self._effect_report(which)
        contrasts = variables.contrasts(at, dummy)
        report.fact("At", at)
        use: Use = "average" if at == "overall" else "points"
        found, cov = self._estimate_sums(which, contrasts, report, use)
        near = [s for f in found if not f.obstacle for s in f.sum.supports]
        if near:
            report.fact(
                "Least effective rows", f"{min(s.n_effective for s in near):.0f}"
            )
        if cuts := [s.threshold for s in near if s.threshold is not None]:
            report.fact("Least threshold", f"{min(cuts):.3f}")
        if remarks := [f.contrast.remark for f in found if f.contrast.remark]:
            report.note(f"Changes: {'; '.join(remarks)}.")
        if left_out := int((~variables.rows).sum()):
            report.note(f"{left_out} rows lack a regressor, and count in no average.")
        self._warn_of_effects(which, found, report)
        names = [f.contrast.name for f in found]
        effects = np.array([np.nan if f.obstacle else f.sum.value for f in found])
        common: dict[str, Any] = {
            "title": "Marginal Effects",
            "report": report,
            "df": self._df,
        }
        refused = [f.contrast for f in found if f.obstacle]
        if not (refused and self._has_bounds(which)):
            return MarginalEffects(names, effects, cov, **common)
        self._note_identified_values(variables, refused, report)
        pairs = {c.name: self._bounded(c) for c in refused if not c.is_derivative}
        if not pairs:
            return MarginalEffects(names, effects, cov, **common)
        general, monotone = ({n: pair[j] for n, pair in pairs.items()} for j in (0, 1))
        return BoundedEffects(
            names, effects, cov, general=general, monotone=monotone, **common
        )

    def plot_probability(
        self,
        variable: str | None = None,
        *,
        alpha: float = 0.05,
        bounds: bool | None = None,
        ax: Any = None,
    ) -> Any:
        """Plot P(outcome = 1 | x) with a pointwise band, where it is identified.

        Parameters
        ----------
        variable : str, optional
            A numeric variable to plot against, with the others at their median or
            mode. The default is the outcome's index.
        alpha : float
            One minus the coverage of the band.
        bounds : bool, optional
            Shade the bounds of ``predict(which="lower")`` and ``"upper"``. By default
            they are drawn for BinarySelection.
        ax : Axes, optional
            Where to draw. Give two fits the same axes to compare them.

        Returns
        -------
        Figure

        Examples
        --------
        >>> import semirobust as sr
        >>> data = sr.simulate.selection("TNorm", 1000, rng=0)
        >>> results = sr.KleinSpady.from_formula("s ~ x2 + x3", data).fit()
        >>> figure = results.plot_probability("x2")
        """
        check_choice(
            "bounds", bounds, (None, False, True) if self._selects else (None, False)
        )
        model, shaded = self.model, self._plots_bounds if bounds is None else bounds
        along = plots.path(model._sample, model._coefficients(self.params)[0], variable)
        contrasts = [Contrast("", point[None], np.ones(1)) for point in along.exog]
        found, cov = self._estimate_sums("outcome", contrasts, Report())
        if all(f.obstacle for f in found) and not shaded:
            reason = found[len(found) // 2].obstacle
            raise ValueError(f"The data do not identify the probability: {reason}.")
        values = np.array([np.nan if f.obstacle else f.sum.value for f in found])
        curve = MarginalEffects([], values, cov, title="", report=Report(), df=self._df)
        with limit_threads(None):
            limits = self._bounds(along.exog) if shaded else None
        return plots.probability(
            along,
            values,
            curve.conf_int(alpha).clip(0, 1),
            limits,
            label=f"{type(model).__name__}, {100 * (1 - alpha):g}% band",
            outcome=model.endog_names,
            ax=ax,
        )

    def _has_bounds(self, which: str) -> bool:
        return self._selects and which == "outcome"

    def _variables(self, which: str) -> Variables:
        check_choice("which", which, ROLES if self._selects else ("outcome",))
        return Variables(self.model._sample, ROLES[which])

    def _effect_report(self, which: str) -> Report:
        report, names = Report(), self.model._sample.response_names
        report.fact(
            "Dep. Variable", names["selection" if which == "selection" else "endog"]
        )
        if which != "outcome":
            event = _EVENTS[which].format(y=names["endog"], s=names["selection"])
            report.fact("Effect on", event)
        report.fact("Model", type(self.model).__name__)
        report.fact("Covariance Type", self.cov_type)
        return report

    def _between(
        self,
        which: str,
        baseline: Mapping[str, Any] | None,
        evaluation: Mapping[str, Any] | None,
    ) -> tuple[Contrast, Report]:
        """The change between a user's two points, and a report that describes it."""
        variables, report = self._variables(which), self._effect_report(which)
        return variables.between(baseline, evaluation, report), report

    def _describe(self, effect: MarginalEffect, which: str, found: Estimated) -> None:
        near, report = found.sum.supports, effect._report
        levels = [s.probability for s in near]
        if not near:
            points = self._points(which, found.contrast.points)
            levels = self._probability(which).at(points).tolist()
        counts = [s.n_effective for s in near] or [self._estimate.extras["n_selected"]]
        cuts = tuple(float(s.threshold) for s in near if s.threshold is not None)
        effect.probabilities = tuple(map(float, levels))
        effect.n_effective = float(min(counts))
        effect.thresholds, effect.threshold = cuts or None, min(cuts, default=None)
        report.fact("Probability", " to ".join(f"{p:.3f}" for p in levels))
        report.fact("Effective rows", ", ".join(f"{n:.0f}" for n in counts))
        if cuts:
            report.fact("Threshold", ", ".join(f"{cut:.3f}" for cut in cuts))
            report.fact(
                "Unselected in set", ", ".join(f"{s.unselected:.1%}" for s in near)
            )

    def _bounded(self, contrast: Contrast) -> tuple[Bounded, Bounded]:
        """Bounds on a change between two points: general, and if monotone."""
        exog, per_unit = contrast.points, float(contrast.multipliers[1])
        with limit_threads(None):
            anchored, covariance = self._anchored, self._covariance_of
            general = anchored.change(exog, covariance, self._identified(exog))
            monotone = anchored.monotone_change(exog, covariance, general)
        return (
            Bounded(general.times(per_unit), per_unit, self._df),
            Bounded(monotone.times(per_unit), per_unit, self._df),
        )

    def _note_identified_values(
        self, variables: Variables, refused: list[Contrast], report: Report
    ) -> None:
        """Say between which values of each variable a change is identified."""
        found = []
        for name in dict.fromkeys(contrast.variable for contrast in refused):
            values = levels = variables.levels[name]
            if values is None:
                column = variables.frame[name].to_numpy(dtype=float)
                values = np.unique(
                    np.quantile(column, _TRIED, method="nearest")
                ).tolist()
            with limit_threads(None):
                held = self._identified(variables.matrix([{name: v} for v in values]))
            pairs = zip(values, ~np.isnan(held), strict=True)
            groups = itertools.groupby(pairs, key=lambda pair: pair[1])
            runs = [[shown(v) for v, _ in run] for known, run in groups if known]
            if sum(map(len, runs)) < 2:
                continue
            if levels is None:
                spans = (
                    f"{run[0]} to {run[-1]}" if run[1:] else run[0] for run in runs
                )
                found.append(f"{name} in {' and '.join(spans)}")
            else:
                found.append(f"{name} in {', '.join(itertools.chain(*runs))}")
        where = f"for {'; '.join(found)}" if found else "between no two values of these"
        report.note(
            "With the other variables at their median or mode, marginal_effect() is "
            f"identified {where}."
        )

    def _contradicts(self, which: str, found: Estimated) -> bool:
        """Whether an effect's sign is not the one that the summary implies."""
        return False

    def _warn_of_fit(self, report: Report) -> None:
        if not self.converged:
            report.warn(ConvergenceWarning, "The fit behind this did not converge.")
        elif reasons := self._estimate.extras.get("doubts"):
            report.warn(
                InferenceWarning,
                f"The standard errors cannot be trusted: {'; '.join(reasons)}.",
            )

    def _warn_of_effects(
        self, which: str, found: list[Estimated], report: Report
    ) -> None:
        self._warn_of_fit(report)
        troubles: dict[str, list[str]] = {}
        for f in found:
            texts = []
            if f.obstacle:
                instead = "shown as nan"
                if self._has_bounds(which) and f.contrast.is_derivative:
                    instead += " (a derivative has no bounds; the defaults give some)"
                elif self._has_bounds(which):
                    instead = "has bounds in its place"
                texts.append(f"is not identified, and {instead}: {f.obstacle}")
            elif reasons := doubts(f.sum.supports):
                texts.append(f"is weakly identified: {'; '.join(reasons)}")
            if not f.obstacle and self._contradicts(which, f):
                cure = " Compare effect_bounds(monotone=True)" * self._has_bounds(which)
                texts.append(
                    "has the sign opposite to the one that the summary implies: there "
                    "the estimated probability runs against its trend in the index, by "
                    f"chance or because it is not monotone{cure and '.'}{cure}"
                )
            for text in texts:
                troubles.setdefault(text, []).append(f.contrast.name)
        for text, names in troubles.items():
            report.warn(IdentificationWarning, f"The effect of {quoted(names)} {text}.")
