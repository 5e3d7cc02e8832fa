"""Axes for the plots; matplotlib is imported only when one is drawn."""

from typing import Any

import numpy as np


def literal(name: object) -> str:
    """A name for matplotlib, which would read its dollar signs as mathematics."""
    return str(name).replace("$", r"\$")


def figure_and_axes(ax: Any, panels: int = 1) -> tuple[Any, list[Any]]:
    """The figure and ``panels`` axes: the user's ``ax``, or new ones side by side."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != panels:
            raise ValueError(f"This plot needs {panels} axes in ax; got {len(axes)}.")
        return axes[0].figure, axes
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    size = (6.4, 4.2) if panels == 1 else (5.0 * panels, 4.2)
    figure, grid = pyplot.subplots(1, panels, figsize=size, layout="constrained")
    return figure, list(np.ravel(grid))
