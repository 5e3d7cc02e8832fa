"""Splines in the probability of selection."""

import numpy as np
from scipy import interpolate, special

from semirobust.base.numerics import Floats

# expit(1.7 t) is within 0.01 of Φ(t). It nears 0 and 1 more slowly, so that rows far
# out in a heavy tail of the selection error stay apart.
_LOGISTIC_SCALE = 1.7
# Knots that are closer in probability are merged; there is nothing to fit between them.
_LEAST_GAP = 1e-6
# A curve turns flat this share of its range beyond the outer knots, so that the rows
# at those knots still have a derivative.
_MARGIN = 0.01


def _probability(index: Floats) -> Floats:
    return special.expit(_LOGISTIC_SCALE * index)


def place_knots(index: Floats, count: int) -> Floats:
    """At most ``count`` even quantiles of a probit index, its extremes included."""
    knots = np.quantile(index, np.linspace(0, 1, count))
    apart = np.diff(_probability(knots)) > _LEAST_GAP
    return knots[np.append(True, apart)] if apart.any() else knots[[0, -1]]


def confine(knots: Floats, index: Floats) -> Floats:
    """The index, held at the ends of the range in which a curve moves."""
    margin = _MARGIN * (knots[-1] - knots[0])
    return index.clip(knots[0] - margin, knots[-1] + margin)


def _curve(knots: Floats, heights: Floats) -> interpolate.CubicSpline:
    return interpolate.CubicSpline(_probability(knots), heights, bc_type="natural")


def basis(knots: Floats, index: Floats) -> Floats:
    """A natural cubic spline's basis at a probit index; it is flat beyond the knots.

    A column is 1 at its own knot and 0 at the others, so the coefficients are the
    curve's heights at the knots, and the columns add up to a constant.
    """
    inside = confine(knots, index)
    return _curve(knots, np.eye(len(knots)))(_probability(inside))


def slope(knots: Floats, heights: Floats, index: Floats) -> Floats:
    """The derivative of ``basis(knots, index) @ heights`` in the index."""
    probability = _probability(index)
    chain = _LOGISTIC_SCALE * probability * (1 - probability)
    inside = confine(knots, index) == index
    return inside * chain * _curve(knots, heights)(probability, 1)
