"""The effects on the observed outcome, for ``get_margeff``."""

from collections.abc import Iterator, Sequence

import numpy as np

from semirobust.base.inference import MarginalEffects
from semirobust.base.numerics import Floats
from semirobust.base.options import quoted
from semirobust.base.report import Report
from semirobust.base.results import Results
from semirobust.panel.effects import (
    Effect,
    Position,
    average_change,
    average_derivative,
)
from semirobust.panel.moves import moves, spread_variables
from semirobust.panel.pairs import Pairs
from semirobust.shared.absorbed import kept_columns, unseen_directions
from semirobust.shared.effects.target import Estimated, Sensitivity, Target

# The extrapolated part of an effect is warned of above this share, if it also exceeds
# the standard error.
_MUCH_EXTRAPOLATED = 0.25


class PanelEffects(MarginalEffects):
    """Average effects on the observed outcome of a censored panel.

    Attributes
    ----------
    bounds : ndarray
        The least and the most that each effect can be, at the estimated coefficients,
        however far beyond their limits the censored rows lie. For a derivative both
        are the effect itself.
    """

    bounds: Floats


class PanelTarget(Target):
    """The observed outcome, averaged over the rows."""

    title = "Average Marginal Effects"

    def __init__(self, results: Results, pairs: Pairs, by_variable: bool) -> None:
        self._results, self._pairs, self._by_variable = results, pairs, by_variable

    def refusal(self, at: str) -> str | None:
        if self._pairs.truncated:
            return (
                "A truncated sample does not show how many rows were cut off, so the "
                "effect on the observed outcome is not identified. The coefficients "
                "are the effects on the latent outcome."
            )
        if at != "overall":
            return (
                f"An effect at the {at} depends on the fixed effects, which are not "
                "estimated. Use at='overall'."
            )
        return None

    def effects(self, at: str, dummy: bool, report: Report) -> Iterator[Estimated]:
        """Those that the unit effects do not hide, with their influence by unit."""
        model, params, pairs = self._results.model, self._results.params, self._pairs
        sample, absorbed = model._sample, model._options["absorbed"]
        design, units = sample.designs["exog"], sample.rows.labels["groups"].codes
        down, up = pairs.sample_room()
        position = Position(down, up, pairs.unit_weights[units])
        report.fact("Dep. Variable", model.endog_names)
        report.fact("Share uncensored", f"{position.mean(position.free):.1%}")
        # A term that reads other rows, as a lag does, has no value at a moved point.
        by_variable = self._by_variable and design.rowwise
        if not by_variable and (spread := spread_variables(design)):
            report.flag("split_variable", names=quoted(spread))
        kept, unseen = (
            kept_columns(design, absorbed),
            unseen_directions(design, absorbed),
        )
        hidden, count = [], 0
        for move in moves(sample, dummy, by_variable):
            change, count = (
                move.end - (0 if move.start is None else move.start),
                count + 1,
            )
            # The terms of a change that the effects cannot offset all but cancel.
            if (
                np.abs(change @ unseen) > 1e-6 * (np.abs(change) @ np.abs(unseen))
            ).any():
                hidden.append(move.name)
                continue
            if move.start is None or move.groups is None:
                effect = average_derivative(position, move.end[..., kept], params)
            else:
                start, end = move.start[:, kept], move.end[:, kept]
                effect = average_change(position, start, end, move.groups, params)
            by_unit = np.bincount(units, effect.influence).astype(float)
            total = Sensitivity(effect.value, effect.gradient, by_unit)
            yield Estimated(move.name, total, source=effect._replace(influence=by_unit))
        text = f"The fixed effects hide the effect of {quoted(hidden)}"
        if len(hidden) == count:
            raise ValueError(
                f"{text}, so there is none to report. Read the coefficients."
            )
        if hidden:
            report.note(f"{text}, which is left out.")

    def in_draws(self, found: Sequence[Estimated]) -> Floats:
        """Each draw's effects less the estimate's, to first order.

        The gradients grow with the draw's uncensored share, which makes this exact for
        a coefficient times that share.
        """
        pairs, draws = self._pairs, self._results._covariance.draws
        assert draws is not None
        gradients = np.array([effect.sum.gradient for effect in found])
        influence = np.column_stack([effect.source.influence for effect in found])
        rows = pairs.unit_weights * pairs.lengths
        free = pairs.unit_weights * np.bincount(pairs.unit, pairs.free)
        changes = []
        for counts, drawn in draws.replay():
            moved = gradients @ (drawn - self._results.params)
            total = moved * (counts @ free) / free.sum() + counts @ influence
            changes.append(total * rows.sum() / (counts @ rows))
        return np.array(changes)

    def table(
        self, found: list[Estimated], cov: Floats, report: Report, df: float | None
    ) -> PanelEffects:
        effects: dict[str, Effect] = {effect.name: effect.source for effect in found}
        report.note("Each effect is on the observed outcome, averaged over the rows.")
        values = np.array([effect.value for effect in effects.values()])
        table = PanelEffects(
            list(effects), values, cov, title=self.title, report=report, df=df
        )
        table.bounds = np.array([effect.bounds for effect in effects.values()])
        _describe_extrapolation(report, effects, table.margeff_se)
        return table


def _describe_extrapolation(
    report: Report, effects: dict[str, Effect], errors: Floats
) -> None:
    """Say what discrete changes assume, and whether much of one rests on that."""
    if not any(effect.extrapolated for effect in effects.values()):
        return
    report.note(
        "Dummies and categories change from their base level. How far that brings "
        "censored rows out is extrapolated, by a normal tail; the attribute bounds "
        "has the range of each effect without that assumption."
    )
    shares = {
        name: abs(effect.extrapolated) / max(abs(effect.value), np.finfo(float).tiny)
        for (name, effect), error in zip(effects.items(), errors, strict=True)
        if not abs(effect.extrapolated) <= error
    }
    spans = [
        "{!r} ({:.4g} to {:.4g})".format(name, *effects[name].bounds)
        for name, share in shares.items()
        if share > _MUCH_EXTRAPOLATED
    ]
    report.check(
        "extrapolated_effect",
        max(shares.values(), default=0.0),
        above=_MUCH_EXTRAPOLATED,
        spans=", ".join(spans[:5]),
    )
