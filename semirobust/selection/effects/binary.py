"""Effects on a probability: which of them the data identify, and bounds on the rest."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from semirobust.base.inference import MarginalEffects
from semirobust.base.numerics import Floats
from semirobust.base.options import quoted
from semirobust.base.report import Report
from semirobust.selection.effects.changes import PredictionTarget
from semirobust.selection.effects.effect import Bounded, BoundedEffects, MarginalEffect
from semirobust.selection.effects.functionals import Probability, Use, doubts, obstacle
from semirobust.selection.effects.probabilities import ProbabilityResults
from semirobust.shared.effects.points import Contrast, shown
from semirobust.shared.effects.target import Estimated, Sensitivity, names_and_values

_EVENTS = {
    "selection": "P({s})",
    "conditional": "P({y} | {s})",
    "joint": "P({y} and {s})",
}
# The quantiles of a number at which its probability is tried for identification.
_TRIED = np.linspace(0.025, 0.975, 39)
# Bounds that are this many standard errors apart contradict each other, at 5%.
_CLEAR_GAP = special.ndtri(0.975)


class ProbabilityTarget(PredictionTarget):
    """A probability of a binary model. An effect's ``source`` is its contrast."""

    _results: ProbabilityResults
    _use: Use = "points"

    @property
    def _has_bounds(self) -> bool:
        return self._results._selects and self.which == "outcome"

    @functools.cached_property
    def _probability(self) -> Probability:
        return self._results._probability(self.which, self._use)

    def refusal(self, at: str) -> str | None:
        if at == "overall" and self._has_bounds and not self._results._extrapolates:
            return (
                "An average over all rows is not identified under selection, since "
                "some have an index that no surely selected row has. Use at='median', "
                "or which='conditional'."
            )
        return None

    def describe(self, report: Report) -> None:
        names, which = self._sample.response_names, self.which
        report.fact("Dep. Variable", names[which if which == "selection" else "endog"])
        if which != "outcome":
            event = _EVENTS[which].format(y=names["endog"], s=names["selection"])
            report.fact("Effect on", event)
        super().describe(report)

    def effects(self, at: str, dummy: bool, report: Report) -> Iterator[Estimated]:
        self._use = "average" if at == "overall" else "points"
        return super().effects(at, dummy, report)

    def estimate(self, contrast: Contrast) -> Estimated:
        points = self.split(contrast.points)
        total = self._probability.sensitivity(points, contrast.multipliers)
        reason = next(filter(None, map(obstacle, total.supports)), None)
        if self._use == "average" and self._results._covariance.draws is None:
            contrast = contrast._replace(points=np.empty((0, 0)))  # free the memory
        return Estimated(
            contrast.name, total, contrast.remark, reason, contrast, contrast.moved
        )

    def in_draws(self, found: Sequence[Estimated]) -> Floats:
        draws, rows = self._results._covariance.draws, []
        assert draws is not None
        sums = [(f.source.multipliers, self.split(f.source.points)) for f in found]
        for draw in draws.replay():
            probability = self._results._probability(self.which, self._use, draw)
            rows.append([weights @ probability.at(points) for weights, points in sums])
        return np.array(rows)

    def change(self, contrast: Contrast, report: Report) -> MarginalEffect:
        found = self.estimate(contrast)
        if found.obstacle and self._has_bounds:
            self._use = "last resort"
            del self._probability
            if not (found := self.estimate(contrast)).obstacle:
                report.flag("weak_effect", variant="widened")
        if found.obstacle:
            cure = " Use effect_bounds()." * self._has_bounds
            raise ValueError(
                f"The data do not identify this effect: {found.obstacle}.{cure}"
            )
        self._check([found], report)
        near, points = found.sum.supports, self.split(contrast.points)
        levels = [s.probability for s in near] or list(self._probability.at(points))
        counts = [s.n_effective for s in near]
        counts = counts or [self._results._estimate.extras["n_selected"]]
        effect = self._single(found, report, levels, min(counts))
        report.fact("Probability", " to ".join(f"{p:.3f}" for p in levels))
        report.fact("Effective rows", ", ".join(f"{n:.0f}" for n in counts))
        if cuts := tuple(float(s.threshold) for s in near if s.threshold is not None):
            effect.thresholds, effect.threshold = cuts, min(cuts)
            report.fact("Threshold", ", ".join(f"{cut:.3f}" for cut in cuts))
            shares = ", ".join(f"{s.unselected:.1%}" for s in near)
            report.fact("Unselected in set", shares)
        return effect

    def table(
        self, found: list[Estimated], cov: Floats, report: Report, df: float | None
    ) -> MarginalEffects:
        if near := [s for f in found if not f.obstacle for s in f.sum.supports]:
            least = min(s.n_effective for s in near)
            report.fact("Least effective rows", f"{least:.0f}")
        if cuts := [s.threshold for s in near if s.threshold is not None]:
            report.fact("Least threshold", f"{min(cuts):.3f}")
        self._check(found, report)
        refused = [f.source for f in found if f.obstacle and self._has_bounds]
        if refused:
            self._note_identified_values(refused, report)
        pairs = {
            c.name: self.bounded(c, report) for c in refused if not c.is_derivative
        }
        if not pairs:
            return super().table(found, cov, report, df)
        general, monotone = ({n: pair[j] for n, pair in pairs.items()} for j in (0, 1))
        return BoundedEffects(
            *names_and_values(found),
            cov,
            general=general,
            monotone=monotone,
            title=self.title,
            report=report,
            df=df,
        )

    def bounded(self, contrast: Contrast, report: Report) -> tuple[Bounded, Bounded]:
        """Bounds on a change between two points: general, and if monotone."""
        results, exog = self._results, contrast.points
        anchored, measured = results._anchored, results._can_measure(contrast.moved)

        def covariance(sums: Sequence[Sensitivity]) -> Floats:
            return results._covariance_of(sums) * (1 if measured else np.nan)

        total = self.estimate(contrast).sum
        held = np.array(
            [np.nan if obstacle(s) else s.probability for s in total.supports]
        )
        if not total.supports:  # the model gives a probability everywhere
            held = self._probability.at({"exog": exog})
        general = anchored.change(exog, covariance, held)
        monotone, gap = anchored.monotone_change(
            exog, covariance, general, held[1] - held[0]
        )
        report.check(
            "monotonicity",
            gap,
            above=_CLEAR_GAP,
            failed=monotone is None,
            subject=contrast.name,
            variant=None if gap > _CLEAR_GAP else "unused",
        )
        monotone = monotone or general
        per_unit = float(contrast.multipliers[1])
        return (
            Bounded(general.times(per_unit), per_unit, results._df),
            Bounded(monotone.times(per_unit), per_unit, results._df),
        )

    def _note_identified_values(self, refused: list[Contrast], report: Report) -> None:
        """Say between which values of each variable a change is identified."""
        found, variables = [], self.variables
        for name in dict.fromkeys(contrast.moved[0] for contrast in refused):
            values = levels = variables.levels[name]
            if values is None:
                column = variables.frame[name].to_numpy(dtype=float)
                values = np.unique(
                    np.quantile(column, _TRIED, method="nearest")
                ).tolist()
            points = variables.matrix([{name: v} for v in values])
            held = self._results._identified(points)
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

    def _check(self, found: list[Estimated], report: Report) -> None:
        """Flag the effects in doubt, together where the doubt is the same."""
        troubles: dict[tuple[str, str, str], list[str]] = {}
        for name, total, _, reason, contrast, _ in found:
            keys = []
            if reason:
                instead = "shown as nan"
                if self._has_bounds and contrast.is_derivative:
                    instead += " (a derivative has no bounds; the defaults give some)"
                elif self._has_bounds:
                    instead = "has bounds in its place"
                keys.append(("unidentified_effect", reason, instead))
            elif reasons := doubts(total.supports):
                keys.append(("weak_effect", "; ".join(reasons), ""))
            if not reason and len(contrast.points) == 2:
                change = self.split(contrast.points), contrast.multipliers
                if self._results._contradicts(self.which, *change, total.value):
                    keys.append(("effect_sign", "", ""))
            for key in keys:
                troubles.setdefault(key, []).append(name)
        for (code, why, instead), names in troubles.items():
            words = {"names": quoted(names), "reason": why, "instead": instead}
            report.flag(code, subject=", ".join(names), **words)
