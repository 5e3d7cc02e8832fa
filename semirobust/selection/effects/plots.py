"""The plot of the outcome's probability."""

from typing import Any, NamedTuple

import numpy as np

from semirobust.base.data.sample import Sample
from semirobust.base.numerics import Floats
from semirobust.base.plotting import figure_and_axes
from semirobust.selection.effects.bounds import IndexLine
from semirobust.selection.smoothing import CENTRAL_TAIL
from semirobust.shared.points import Variables

_POINTS = 61


class Path(NamedTuple):
    """The horizontal axis: its name, positions on it, and a design row for each."""

    name: str
    positions: Floats
    exog: Floats


def _across(values: Floats) -> Floats:
    low, high = np.quantile(values, [CENTRAL_TAIL, 1 - CENTRAL_TAIL])
    return np.linspace(low, high, _POINTS)


def path(sample: Sample, coefficients: Floats, variable: str | None) -> Path:
    """Over the central 98% of a variable, or of the outcome's index."""
    if variable is None:
        exog = sample["exog"][~np.isnan(sample["exog"][:, 0])]
        positions = _across(exog @ coefficients)
        line = IndexLine.through(exog, coefficients)
        return Path("Outcome index", positions, line.at(positions))
    variables = Variables(sample)
    variables.check({variable: 0}, "variable")
    if variables.levels[variable] is not None:
        raise ValueError(f"{variable!r} is categorical; use get_margeff() for it.")
    positions = _across(variables.frame[variable].to_numpy(dtype=float))
    return Path(
        variable, positions, variables.matrix([{variable: v} for v in positions])
    )


def probability(
    along: Path,
    values: Floats,
    band: Floats,
    bounds: Floats | None,
    *,
    label: str,
    outcome: str,
    ax: Any,
) -> Any:
    """Draw a curve and its band where they are not NaN, over any bounds."""
    figure, (axes,) = figure_and_axes(ax)
    if bounds is not None:
        style = {"facecolor": "0.92", "edgecolor": "0.5", "lw": 0.8, "zorder": 0}
        axes.fill_between(along.positions, *bounds, label="Bounds", **style)
    if not np.isnan(values).all():
        (line,) = axes.plot(along.positions, values, label=label)
        color = line.get_color()
        axes.fill_between(along.positions, *band.T, color=color, alpha=0.2, lw=0)
    axes.set_xlabel(along.name, parse_math=False)
    axes.set_ylabel(f"Probability of {outcome}", parse_math=False)
    axes.set_ylim(-0.02, 1.02)
    axes.legend()
    return figure
