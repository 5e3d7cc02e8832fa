"""The bounds on effects and the probability plot, for the three binary models."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from semirobust.base.inference import MarginalEffects
from semirobust.base.options import check_choice
from semirobust.base.report import Report, public_call
from semirobust.selection.effects import plots
from semirobust.selection.effects.binary import ProbabilityTarget
from semirobust.selection.effects.effect import EffectBounds
from semirobust.selection.effects.functionals import ROLES
from semirobust.selection.effects.probabilities import ProbabilityResults
from semirobust.shared.effects.target import names_and_values
from semirobust.shared.points import Contrast


class BinaryResults(ProbabilityResults):
    """The results of a model for a binary outcome."""

    def _target(self, which: str, over: str | None = None) -> ProbabilityTarget:
        check_choice("which", which, ROLES if self._selects else ("outcome",))
        return ProbabilityTarget(self, which, over)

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
        target = self._target("outcome")
        with self._derived() as report:
            target.describe(report)
            contrast = target.variables.between(baseline, evaluation, report)
            report.fact("Monotone", str(monotone))
            found = target.bounded(contrast)[monotone]
        return EffectBounds(contrast.name, found, monotone, report)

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
        model, shaded = self.model, not self._extrapolates if bounds is None else bounds
        along = plots.path(model._sample, model._coefficients(self.params)[0], variable)
        contrasts = [Contrast("", point[None], np.ones(1)) for point in along.exog]
        target = self._target("outcome")
        with public_call() as report:
            found, cov = self._with_covariance(
                target, map(target.estimate, contrasts), report
            )
            limits = self._bounds(along.exog) if shaded else None
        if all(f.obstacle for f in found) and not shaded:
            reason = found[len(found) // 2].obstacle
            raise ValueError(f"The data do not identify the probability: {reason}.")
        values = names_and_values(found)[1]
        curve = MarginalEffects([], values, cov, title="", report=Report(), df=self._df)
        return plots.probability(
            along,
            values,
            curve.conf_int(alpha).clip(0, 1),
            limits,
            label=f"{type(model).__name__}, {100 * (1 - alpha):g}% band",
            outcome=model.endog_names,
            ax=ax,
        )
