"""A test that the trimmed residuals are symmetric, as exchangeable errors make them.

Cut off at the same errors, a pair's two residuals are exchangeable. So their difference
r is symmetric about zero given the regressors, the periods and the pair's level, and an
odd function of r is uncorrelated with any function of those.
"""

from typing import NamedTuple

import numpy as np

from semirobust.base.hypotheses import Wald, wald
from semirobust.base.numerics import Floats, Ints, sum_by
from semirobust.panel.pairs import ON_KINK, Pairs, sample_pairs, typical_size

# A larger panel is represented by a fixed random sample of this many pairs.
MOST_PAIRS = 400_000
# Periods are compared by a trend, a bend and a wave. Each further one would spread the
# power over two more degrees of freedom.
_PERIOD_SHAPES = 3
# A censored pair's moments are continuous in d: a narrow difference is their slope.
_CENSORED_STEP = 1e-5
_BLOCK_PAIRS = 4096  # few enough to stay in cache


class Moments(NamedTuple):
    """Each unit's (row) part of moments that have mean zero under the model."""

    values: Floats
    n_pairs: int
    trimmed: float  # the share of the informative pairs that trimming changes

    @property
    def test_by_unit(self) -> Wald:
        """Their test, were the units independent."""
        products = self.values.T @ self.values
        return wald(self.values.sum(axis=0), products, unit=np.sqrt(products.max()))

    def departure(self, pairs: Pairs) -> float:
        """The size of the asymmetry, which does not grow with the sample.

        It is the length of the moments' means, in deviations of one unit's moments and
        less what chance gives. Asymmetry biases the estimate only through the pairs
        that are trimmed, so that length counts by their share.
        """
        found, weights = self.test_by_unit, pairs.unit_weights[pairs.informative]
        units = weights.sum() ** 2 / (weights @ weights)
        return self.trimmed * float(np.sqrt(max(found.chi2 - found.df, 0) / units))


def _period_shapes(periods: Ints) -> Floats:
    """Polynomials (lines) in each row's period."""
    last = int(periods.max())
    degree = min(last, _PERIOD_SHAPES)
    shapes = np.polynomial.legendre.legvander(np.linspace(-1, 1, last + 1), degree)
    return shapes.T[1:].astype(float).take(periods, axis=1)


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

    step = pairs.bandwidth(params) if pairs.truncated else _CENSORED_STEP
    contrasts = np.tanh(d / typical_size(d, 1.0))[None]
    if periods is not None:
        shapes = _period_shapes(periods)
        changes = shapes.take(first, axis=1) - shapes.take(second, axis=1)
        contrasts = np.vstack([contrasts, changes])

    k, count = len(params), 2 * len(contrasts)
    scores, tested = np.empty(len(d)), np.empty((count, len(d)))
    of_tested, of_scores = np.zeros((k, count)), np.zeros((k, k))
    for start in range(0, len(d), _BLOCK_PAIRS):
        block = slice(start, start + _BLOCK_PAIRS)
        rows = first[block], second[block]
        # Each function has three lines: at d, and a step to either side.
        trimmed = pairs.trim(*rows, d[block] + [[0], [step], [-step]])
        bounded = np.tanh(trimmed.residual / scale)
        level = np.tanh((trimmed.level - mean_index[block] - centre) / level_scale)
        plain = weights[block] * bounded
        odd = np.stack([plain, plain * bounded * bounded, plain * level])
        values, slopes = odd[:, 0], (odd[:, 1] - odd[:, 2]) / (2 * step)
        scores[block] = values[0]
        tested[:, block] = (values[1:, None] * contrasts[:, block]).reshape(count, -1)
        change = pairs.x.take(rows[0], axis=1) - pairs.x.take(rows[1], axis=1)
        of_tested += (
            change @ (slopes[1:, None] * contrasts[:, block]).reshape(count, -1).T
        )
        of_scores += (change * slopes[0]) @ change.T
    nobs = len(pairs.y)
    by_row = np.bincount(first, scores, nobs) - np.bincount(second, scores, nobs)
    regression = np.linalg.lstsq(of_scores, of_tested, rcond=None)[0]
    moments = sum_by(unit, tested.T, len(pairs.lengths))
    moments -= pairs.sum_by_unit(by_row.astype(float)) @ regression
    changed = np.abs(fitted.residual - (pairs.y[first] - pairs.y[second] - d)) > ON_KINK
    counted = weights * (pairs.free[first] | pairs.free[second])
    return Moments(moments, len(first), float(counted @ changed / (counted.sum() or 1)))
