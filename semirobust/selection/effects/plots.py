"""Plots of the outcome's probability and of the high-probability set."""

from typing import Any

import numpy as np

from semirobust.base.numerics import Floats
from semirobust.base.plotting import figure_and_axes
from semirobust.selection.index.high_probability import HighProbabilitySet
from semirobust.shared.points import Variables

_POINTS = 61
_MOST_MARKERS = 4000


def path(results: Any, variable: str | None) -> tuple[Floats, Floats]:
    """Positions over the central 98% of the data, and a design row for each."""
    sample = results.model._sample
    if variable is None:
        exog = sample["exog"]
        values = exog @ results.model._coefficients(results.params)[0]
    else:
        variables = Variables(sample)
        variables.check({variable: 0}, "variable")
        if variables.levels[variable] is not None:
            raise ValueError(f"{variable!r} is categorical; use get_margeff() for it.")
        values = variables.frame[variable].to_numpy()
    low, high = np.quantile(values, [0.01, 0.99])
    positions = np.linspace(low, high, _POINTS)
    if variable is not None:
        return positions, variables.matrix([{variable: v} for v in positions])
    # The regressors' linear prediction from the index.
    centred, centre = values - values.mean(), exog.mean(axis=0)
    slope = centred @ (exog - centre) / (centred @ centred)
    return positions, centre + np.outer(positions - values.mean(), slope)


def probability(
    results: Any,
    variable: str | None,
    positions: Floats,
    values: Floats,
    band: Floats,
    alpha: float,
    ax: Any,
) -> Any:
    """Draw a curve and its band."""
    figure, (axes,) = figure_and_axes(ax)
    label = f"{type(results.model).__name__}, {100 * (1 - alpha):g}% band"
    (line,) = axes.plot(positions, values, label=label)
    axes.fill_between(positions, *band.T, color=line.get_color(), alpha=0.2, lw=0)
    axes.set_xlabel(variable or "Outcome index", parse_math=False)
    axes.set_ylabel(f"Probability of {results.model.endog_names}", parse_math=False)
    axes.set_ylim(-0.02, 1.02)
    axes.legend()
    return figure


def high_probability_set(
    found: HighProbabilitySet, indices: Floats, point: float, place: float, ax: Any
) -> Any:
    """Draw the set for an index value: ``point`` standardised, ``place`` not."""
    figure, (left, right) = figure_and_axes(ax, 2)
    near = found.near(point)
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
