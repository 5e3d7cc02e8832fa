"""Heckman's form of the control function: its test, and the plot that compares it."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from semirobust.base.numerics import Floats
from semirobust.base.plotting import figure_and_axes, literal
from semirobust.selection.continuous import spline
from semirobust.selection.continuous.series import KNOT_COUNTS
from semirobust.selection.normal import two_step
from semirobust.selection.normal.selected_regression import SelectedRegression
from semirobust.selection.probit import probit_terms

_BINS = 20
# A shape of the spline that Heckman's regressors leave less of is not tested.
_NEGLIGIBLE = 1e-10


def departures(data: SelectedRegression) -> tuple[Floats, Floats]:
    """Sums of Heckman's two-step residuals times a spline, and their influence rows.

    The spline has the least size, since one chosen for its fit would reject too often.
    """
    ones = np.ones((len(data.outcome), 1))
    data = replace(data, outcome=np.hstack([ones, data.outcome]))
    fit = two_step.second_step(data, two_step.first_step(data))
    index = (data.selection @ fit.probit.point)[data.selected]
    shapes = spline.basis(spline.place_knots(index, KNOT_COUNTS[0]), index)
    shapes -= fit.regressors @ (fit.bread @ ((fit.regressors.T * fit.weight) @ shapes))
    sizes, axes = np.linalg.eigh(shapes.T @ shapes / len(shapes))
    kept = sizes > _NEGLIGIBLE
    shapes = shapes @ (axes[:, kept] / np.sqrt(sizes[kept]))

    terms = (fit.weight * fit.residuals)[:, None] * shapes
    influence = two_step.probit_influence(data, fit.probit) @ fit.sensitivity(shapes).T
    influence[data.selected] += terms
    return terms.sum(axis=0), influence


def plot(
    index: Floats,
    residuals: Floats,
    weight: Floats,
    grid: Floats,
    band: Floats,
    labels: tuple[str, str],
    ax: Any,
) -> Any:
    """Draw a control function, the Mills ratio that fits best, and binned residuals.

    The first three arrays have the selected rows. ``band`` has the curve and its two
    limits at ``grid``, and ``labels`` names the band and the outcome.
    """
    figure, (axes,) = figure_and_axes(ax)
    residuals = residuals - np.average(residuals, weights=weight)
    bins = np.argsort(np.argsort(index)) * _BINS // len(index)
    centres, means = (
        np.bincount(bins, weight * values) / np.bincount(bins, weight)
        for values in (special.ndtr(index), residuals)
    )
    line = np.polyfit(probit_terms(index)[1], residuals, 1, w=np.sqrt(weight))
    normal, probability = np.polyval(line, probit_terms(grid)[1]), special.ndtr(grid)

    (curve,) = axes.plot(probability, band[:, 0], label=f"Spline, {labels[0]}")
    axes.fill_between(
        probability, *band.T[1:], color=curve.get_color(), alpha=0.2, lw=0
    )
    axes.plot(probability, normal, "--", color="C3", label="Normal errors")
    axes.plot(centres, means, ".", color="0.3", label=f"Means of {_BINS} groups")
    axes.set_xlabel("Probability of selection, by a probit on the index")
    axes.set_ylabel(f"Mean error of {literal(labels[1])} if selected, centred")
    axes.legend()
    return figure
