"""The plot of the high-probability set."""

from typing import Any

import numpy as np

from semirobust.base.numerics import Floats
from semirobust.base.plotting import figure_and_axes
from semirobust.selection.index.high_probability import HighProbabilitySet

_MOST_MARKERS = 4000


def high_probability_set(
    found: HighProbabilitySet, indices: Floats, point: float, place: float, ax: Any
) -> Any:
    """Draw the set for an index value: ``point`` standardised, ``place`` not."""
    figure, (left, right) = figure_and_axes(ax, 2)
    near = found.near(point).support
    assert near.threshold is not None
    order = np.argsort(indices[:, 1])
    order = order[np.linspace(0, len(order) - 1, _MOST_MARKERS).astype(int)]
    shown = order[np.append(True, np.diff(order) != 0)]
    outcome, selection = indices[shown].T
    likely = found.selection_probability[shown]
    inside = likely > near.threshold

    known = found.has_neighbours[shown]
    left.plot(selection[known], likely[known], color="0.4")
    left.plot(selection[inside], likely[inside], ".", color="C0", ms=4)
    label = f"Threshold {near.threshold:.3f}"
    left.axhline(near.threshold, color="C3", ls="--", label=label)
    left.set(xlabel="Selection index", ylabel="Probability of selection")
    left.set_ylim(-0.02, 1.02)
    left.legend()

    chosen = found.selected[shown]
    for rows, style, color, name in [
        (~inside, ".", "0.8", "Outside the set"),
        (inside & chosen, ".", "C0", "In the set, selected"),
        (inside & ~chosen, "x", "C3", "In the set, not selected"),
    ]:
        right.plot(selection[rows], outcome[rows], style, color=color, ms=4, label=name)
    label = f"Point ({near.n_effective:.0f} effective rows)"
    right.axhline(place, color="black", lw=1, label=label)
    right.set(xlabel="Selection index", ylabel="Outcome index")
    right.legend(fontsize="small")
    return figure
