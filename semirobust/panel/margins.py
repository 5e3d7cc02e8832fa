"""The table that ``get_margeff`` returns, with its covariance."""

from typing import Any

import numpy as np

from semirobust.base.bootstrap import Draws
from semirobust.base.data.sample import Sample
from semirobust.base.exceptions import IdentificationWarning
from semirobust.base.inference import MarginalEffects
from semirobust.base.numerics import Floats
from semirobust.base.options import quoted
from semirobust.base.report import Report
from semirobust.panel.absorbed import kept_columns, unseen_directions
from semirobust.panel.effects import (
    Effect,
    Position,
    average_change,
    average_derivative,
)
from semirobust.panel.moves import moves
from semirobust.panel.pairs import Pairs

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

    def __init__(self, effects: dict[str, Effect], matrix: Floats, **more: Any) -> None:
        values = np.array([effect.value for effect in effects.values()])
        super().__init__(list(effects), values, matrix, **more)
        self.bounds = np.array([effect.bounds for effect in effects.values()])


def find_effects(
    sample: Sample,
    pairs: Pairs,
    params: Floats,
    absorbed: dict[str, dict[str, float]],
    report: Report,
    *,
    dummy: bool,
    by_variable: bool,
) -> dict[str, Effect]:
    """The effects by name, with influence by unit; none that the unit effects hide."""
    design, units = sample.designs["exog"], sample.rows.labels["groups"].codes
    down, up = pairs.sample_room()
    position = Position(down, up, pairs.unit_weights[units])
    kept, unseen = kept_columns(design, absorbed), unseen_directions(design, absorbed)
    effects, hidden = {}, []
    for move in moves(sample, dummy, by_variable):
        change = move.end if move.start is None else move.end - move.start
        # The terms of a change that the effects cannot offset cancel, up to rounding.
        if (np.abs(change @ unseen) > 1e-6 * (np.abs(change) @ np.abs(unseen))).any():
            hidden.append(move.name)
            continue
        if move.start is None or move.groups is None:
            effect = average_derivative(position, move.end[..., kept], params)
        else:
            start, end = move.start[:, kept], move.end[:, kept]
            effect = average_change(position, start, end, move.groups, params)
        by_unit = np.bincount(units, effect.influence).astype(float)
        effects[move.name] = effect._replace(influence=by_unit)
    text = f"The fixed effects hide the effect of {quoted(hidden)}"
    if not effects:
        raise ValueError(f"{text}, so there is none to report. Read the coefficients.")
    if hidden:
        report.note(f"{text}, which is left out.")
    report.fact("Share uncensored", f"{position.mean(position.free):.1%}")
    return effects


def effect_draws(
    pairs: Pairs, draws: Draws, params: Floats, gradients: Floats, influence: Floats
) -> Floats:
    """Each draw's effects less the estimate's, to first order.

    The gradients grow with the draw's uncensored share, which makes this exact for a
    coefficient times that share.
    """
    rows = pairs.unit_weights * pairs.lengths
    free = pairs.unit_weights * np.bincount(pairs.unit, pairs.free)
    changes = []
    for counts, drawn in draws.replay():
        by_params = gradients @ (drawn - params) * (counts @ free) / free.sum()
        changes.append((by_params + counts @ influence) * rows.sum() / (counts @ rows))
    return np.array(changes)


def describe_extrapolation(
    report: Report, effects: dict[str, Effect], errors: Floats
) -> None:
    """Say what discrete changes assume, and warn where much of one rests on that."""
    if not any(effect.extrapolated for effect in effects.values()):
        return
    report.note(
        "Dummies and categories change from their base level. How far that brings "
        "censored rows out is extrapolated, by a normal tail; the attribute bounds "
        "has the range of each effect without that assumption."
    )
    spans = [
        f"{name!r} ({effect.bounds[0]:.4g} to {effect.bounds[1]:.4g})"
        for (name, effect), error in zip(effects.items(), errors, strict=True)
        if abs(effect.extrapolated) > max(_MUCH_EXTRAPOLATED * abs(effect.value), error)
    ]
    if spans:
        report.warn(
            IdentificationWarning,
            f"Over {_MUCH_EXTRAPOLATED:.0%} of an effect is extrapolated beyond the "
            f"limit. Report it with its bounds: {', '.join(spans[:5])}.",
        )
