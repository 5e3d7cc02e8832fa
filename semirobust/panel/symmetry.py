"""A test that the trimmed residuals are symmetric, as exchangeable errors make them.

Cut off at the same errors, a pair's two residuals are exchangeable. So their difference
r is symmetric about zero given the regressors, the periods and the pair's level, and an
odd function of r is uncorrelated with any function of those.
"""

from typing import NamedTuple

import numpy as np

from semirobust.base.numerics import Floats, Ints, sum_by
from semirobust.panel.pairs import Pairs, sample_pairs, typical_size

# A larger panel is represented by a fixed random sample of this many pairs.
MOST_PAIRS = 400_000
# Periods are compared by a trend, a bend and a wave. Each further one would spread the
# power over two more degrees of freedom.
_PERIOD_SHAPES = 3
# A censored pair's moments are continuous in d: a narrow difference is their slope.
_CENSORED_STEP = 1e-5
_BLOCK_PAIRS = 20_000


class Moments(NamedTuple):
    """Each unit's (row) part of moments that have mean zero under the model."""

    values: Floats
    n_pairs: int


def _period_shapes(periods: Ints) -> Floats:
    """Polynomials in each row's period."""
    last = int(periods.max())
    degree = min(last, _PERIOD_SHAPES)
    shapes = np.polynomial.legendre.legvander(2 * periods / last - 1, degree)
    return shapes[:, 1:].astype(float)


def symmetry_moments(pairs: Pairs, params: Floats, periods: Ints | None) -> Moments:
    """The test's moments, freed of the error in ``params`` to first order.

    With s = tanh(r / scale), they are s³ (skewness) and s times the pair's level
    (unequal spread), each times what tells the two rows apart: the difference of their
    indices, and of polynomials in their periods. Subtracting their regression on the
    moments s (x1 - x2), by the derivatives of both, removes the estimate's error.
    """
    first, second = sample_pairs(pairs.unit, pairs.starts, pairs.adjacent, MOST_PAIRS)
    unit = pairs.unit[first]
    # A random sample already favours units as their pairs' weights would.
    weights = (pairs.weights if len(first) == pairs.count else pairs.unit_weights)[unit]
    index = params @ pairs.x
    d, mean_index = index[first] - index[second], (index[first] + index[second]) / 2

    fitted = pairs.trim(first, second, d)
    scale = typical_size(fitted.residual, 1.0)
    levels = (fitted.level - mean_index)[fitted.kept]
    centre = np.median(levels) if len(levels) else 0.0
    level_scale = typical_size(levels - centre, 1.0)

    def odd_functions(at: Floats) -> Floats:
        trimmed = pairs.trim(first, second, at)
        bounded = np.tanh(trimmed.residual / scale)
        level = np.tanh((trimmed.level - mean_index - centre) / level_scale)
        return weights * np.stack([bounded, bounded**3, bounded * level])

    step = pairs.bandwidth(params) if pairs.truncated else _CENSORED_STEP
    values = odd_functions(d)
    slopes = (odd_functions(d + step) - odd_functions(d - step)) / (2 * step)
    contrasts = np.tanh(d / typical_size(d, 1.0))[:, None]
    if periods is not None:
        shapes = _period_shapes(periods)
        contrasts = np.hstack([contrasts, shapes[first] - shapes[second]])

    def tested(functions: Floats) -> Floats:
        return np.hstack([one[:, None] * contrasts for one in functions[1:]])

    k, n_units = len(params), len(pairs.lengths)
    tested_slopes = tested(slopes)
    of_tested, of_scores = np.zeros((k, tested_slopes.shape[1])), np.zeros((k, k))
    for start in range(0, len(first), _BLOCK_PAIRS):
        block = slice(start, start + _BLOCK_PAIRS)
        change = pairs.x[:, first[block]] - pairs.x[:, second[block]]
        of_tested += change @ tested_slopes[block]
        of_scores += (change * slopes[0, block]) @ change.T
    rows = len(pairs.y)
    by_row = np.bincount(first, values[0], rows) - np.bincount(second, values[0], rows)
    regression = np.linalg.lstsq(of_scores, of_tested, rcond=None)[0]
    moments = sum_by(unit, tested(values), n_units)
    return Moments(
        moments - pairs.sum_by_unit(by_row.astype(float)) @ regression, len(first)
    )
