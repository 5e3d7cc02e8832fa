"""How strongly the instruments depend on the least related mix of the regressors."""

from typing import NamedTuple

import numpy as np

from semirobust.base.numerics import Floats, Ints
from semirobust.base.options import generator
from semirobust.iv.dependence import Dependence
from semirobust.iv.distances import SlicedDistances, exact_distances

# A bias of this many standard errors makes a 5% test reject 8% of the time.
TOLERATED_PULL = 0.5
# Below this score the data do not show that the instruments are relevant.
WEAK_SCORE = 2.0
# No axis is taken as flatter than this share of the steepest.
_FLOOR = 0.05
# The rows of the exact subsample that gives the distances' variance to about 3%.
_VARIANCE_ROWS = 2000


class Curvature(NamedTuple):
    """Q's Hessian were the errors standard normal, weakest axis first.

    That Hessian sees only dependence in the mean, so small values are floored.
    """

    values: Floats
    axes: Floats

    @property
    def inverse(self) -> Floats:
        return self.axes / self.values @ self.axes.T


class Strength(NamedTuple):
    """The least distance covariance of a mix of regressors with the instruments.

    ``score`` measures it in standard deviations under independence. Q grows along
    ``direction`` at that rate, so a negative score means that Q has no lower bound.
    """

    score: float
    direction: Floats


def normal_curvature(design: Floats, centred_sums: Floats, mass: Floats) -> Curvature:
    """From the regressors (in rows) and their products with the centred distances."""
    hessian = -2 / np.sqrt(np.pi) * (design * mass) @ centred_sums.T / mass.sum() ** 2
    values, axes = np.linalg.eigh(hessian)
    axes *= np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))])
    values = np.abs(values)
    return Curvature(np.maximum(values, _FLOOR * values.max() or 1.0), axes)


def shuffled_rows(columns: Floats, copies: Floats) -> Ints:
    """A fixed shuffle of all the copies, which does not depend on the rows' order."""
    rng = generator(None)
    order = (rng.standard_normal(len(columns)) @ columns).argsort()
    order = np.repeat(order, copies[order].astype(np.intp))
    return order[rng.permutation(len(order))]


def instrument_variance(dependence: Dependence) -> float:
    """The mean of A_ij²; sliced distances borrow it from an exact subsample."""
    if isinstance(dependence.distances, SlicedDistances):
        points = dependence.distances.points
        rows = shuffled_rows(points.T, dependence.copies)[:_VARIANCE_ROWS]
        dependence = dependence.among(rows, exact_distances)[1]
    return dependence.instrument_variance()


def dependence_score(values: Floats, dependence: Dependence, variance: float) -> float:
    """The U-centred Q of values of unit scale, over its deviation if independent."""
    own = dependence.on(exact_distances(values[:, None])).instrument_variance()
    if own * variance <= 1e-12 * dependence.mean_distance**2:
        return 0.0  # values that single out one row have no distance variance at all
    deviation = np.sqrt(2 * own * variance) / dependence.effective_rows
    return float(dependence(values)[0] / deviation)


def main_column(exog: Floats, weights: Floats) -> int:
    """The column that counts most in the mix ``exog @ weights``."""
    return int((np.abs(weights) * exog.std(axis=0)).argmax())


def least_mean_dependence(moments: Floats, dependence: Dependence) -> Strength:
    """The least dependence in the mean alone, from -X'AX of whitened X."""
    values, axes = np.linalg.eigh(moments / dependence.pairs)
    deviation = np.sqrt(2 * instrument_variance(dependence)) / dependence.effective_rows
    return Strength(float(values[0] / deviation) if deviation else 0.0, axes[:, 0])
