"""Tests from the products of the features with functions of the residuals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from semirobust._ext.running_sums import mid_sums
from semirobust.base.numerics import Floats
from semirobust.iv.partial.chi_squares import upper_tail
from semirobust.iv.partial.features import leading_count
from semirobust.iv.partial.problem import Problem, across
from semirobust.shared.instruments import Projection

# A test uses this many features, or one for each instrument if that is more. Each one's
# weight is its variance, so later ones would add time and next to no power.
_FEATURES = 8
# The same for the specification test's moments, and its functions of the ranks.
_MOMENTS, _COSINES = 16, 4
# Residuals of unit scale that are this close differ by rounding alone.
_TIE = 1e-10
# The first-stage F at which the score and the moments' length count equally. Near its
# 5% critical value, Moreira's conditional likelihood ratio mixes them so.
_EVEN_STRENGTH = 4.0
# A regression across independent units takes one regressor for this many of them.
_UNITS_PER_MOMENT = 5
# The turn, in radians, over which the moments' slope is taken: wide enough to smooth
# the steps of ranks, and narrow enough to be near a derivative.
_TURN = 0.2


class Outcome(NamedTuple):
    """A test's statistic and p-value."""

    statistic: float
    pvalue: float


class Sampling(NamedTuple):
    """How sums over the sample vary.

    ``covariance`` takes each row's term for a unit of mass to the covariance of their
    total. ``n_independent`` counts the rows, or the clusters.
    """

    covariance: Callable[[Floats], Floats]
    n_independent: int


def _products(left: Floats, right: Floats) -> Floats:
    """Row by row, each column of ``left`` times all of ``right``."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def _root(covariance: Floats) -> Floats:
    """R with RR' the covariance, smallest column first; negative parts are dropped."""
    values, vectors = np.linalg.eigh(covariance)
    real = values > 1e-12 * values[-1]
    return vectors[:, real] * np.sqrt(values[real])


def _inverse(products: Floats) -> Floats:
    """The inverse of cross-products, very large along any axis where they vanish."""
    ridge = 1e-14 * products.trace() + 1e-100
    return np.linalg.inv(products + ridge * np.eye(len(products)))


def _ranks(problem: Problem, direction: Floats, width: int) -> tuple[Floats, Floats]:
    """Mid-ranks in (0, 1), and the running means of the first ``width`` features."""
    residuals, features = problem.columns @ direction, problem.features[:, :width]
    return mid_sums(residuals, residuals.argsort(), features, problem.shares, _TIE)


class CoefficientTest:
    """The test of a direction that holds however weak the instruments are.

    The moments g are the features times the residuals, or with ``ranked`` times their
    ranks. D is the features times the regressors, made uncorrelated with g. Given D,
    any quadratic form in g is a weighted sum of χ². This one is a mix of Kleibergen's
    score, for strong instruments, and the length of g, for weak ones.
    """

    def __init__(self, problem: Problem, sampling: Sampling, ranked: bool) -> None:
        self.problem, self.ranked, self._sampling = problem, ranked, sampling
        wanted = max(_FEATURES, len(problem.net.data.split.excluded))
        wanted = max(wanted, 2 * problem.n_endogenous)
        self._width = width = leading_count(problem.variances, wanted)
        self._features = problem.features[:, :width]
        self._totals = problem.net.mass.sum() * problem.moments[:width]
        if not ranked:  # every direction's terms are combinations of these
            terms = _products(problem.columns, self._features)
            self._covariance = sampling.covariance(terms)

    def _moments(self, direction: Floats) -> tuple[Floats, Floats]:
        """The moments g, and the covariance of g and the regressors' products."""
        problem, axes = self.problem, across(direction)
        if not self.ranked:
            turn = np.column_stack([direction, axes])[:, None, :, None]
            turn = (turn * np.eye(self._width)[:, None]).reshape(self._covariance.shape)
            return self._totals @ direction, turn.T @ self._covariance @ turn
        ranks, running = _ranks(problem, direction, self._width)
        scores = problem.net.controls.residuals(ranks)
        moments = (problem.net.mass * scores) @ self._features
        terms = _products(
            np.column_stack([scores, problem.tamed @ axes]), self._features
        )
        # A row also moves the ranks of those above it. That averages out only if the
        # errors' spread is the same at all values of the instruments.
        running -= problem.shares @ running
        terms[:, : self._width] -= running
        return moments, self._sampling.covariance(terms)

    def __call__(self, direction: Floats) -> Outcome:
        width, count = self._width, self.problem.n_endogenous
        moments, covariance = self._moments(direction)
        if (
            width == 1 and covariance[0, 0] > 0
        ):  # every such form is Anderson and Rubin's
            statistic = float(moments[0] ** 2 / covariance[0, 0])
            return Outcome(statistic, float(special.chdtrc(1, statistic)))
        root = _root(covariance[:width, :width])
        if not root.size:
            return Outcome(np.nan, 1.0)
        main = root[:, -max(self._sampling.n_independent // _UNITS_PER_MOMENT, 1) :]
        whitener = main / (main**2).sum(axis=0)
        shared = covariance[width:, :width] @ whitener
        slopes = (self._totals @ across(direction)).T
        slopes = (slopes - (shared @ (moments @ whitener)).reshape(count, width)).T

        # The strength is an F statistic, for the weakest mix of the regressors.
        noise = covariance[width:, width:] - shared @ shared.T
        noise = np.einsum("kala->kl", noise.reshape(count, width, count, width))
        signal = _inverse(slopes.T @ slopes)
        weakness = max(np.linalg.eigvals(signal @ noise).real.max(), 0.0)
        mix = _EVEN_STRENGTH * weakness / (1 + _EVEN_STRENGTH * weakness)

        spread = root.T @ slopes
        score = slopes @ _inverse(spread.T @ spread) @ slopes.T
        length = count * np.eye(width) / np.sum(root**2)
        form = (1 - mix) * score + mix * length
        statistic = float(moments @ form @ moments)
        weights = np.linalg.eigvalsh(root.T @ form @ root)
        return Outcome(statistic, upper_tail(statistic, weights))


def specification_test(
    problem: Problem, sampling: Sampling, direction: Floats, ranked: bool
) -> Outcome | None:
    """The length of the moments that no change of θ can remove, over its null mean.

    With ``ranked`` the residuals enter by cos(π j rank) / j, which see any change in
    their distribution. None if there are no more moments than coefficients.
    """
    waves = np.arange(1, _COSINES + 1 if ranked else 2)
    sizes = np.outer(1 / waves**2, problem.variances)
    wanted = max(_MOMENTS, len(problem.net.data.split.excluded), 2 * len(direction))
    count = leading_count(sizes.ravel(), wanted)
    if count <= problem.n_endogenous:
        return None
    used = sizes >= np.sort(sizes.ravel())[-count]

    def scores(at: Floats) -> Floats:
        if not ranked:
            return problem.columns @ at[:, None]
        return np.cos(np.pi * _ranks(problem, at, 0)[0][:, None] * waves) / waves

    def moments(values: Floats) -> Floats:
        return ((problem.net.mass[:, None] * values).T @ problem.features)[used]

    slopes = [
        moments(scores(direction + _TURN * axis) - scores(direction - _TURN * axis))
        for axis in across(direction).T
    ]
    free = np.linalg.svd(slopes)[2][len(slopes) :]
    net = problem.net.controls.residuals(scores(direction))
    terms = np.empty((len(net), count), order="F")
    for term, (wave, feature) in zip(terms.T, np.argwhere(used), strict=True):
        np.multiply(net[:, wave], problem.features[:, feature], out=term)
    weights = np.linalg.eigvalsh(free @ sampling.covariance(terms) @ free.T).clip(0)
    length = float(np.sum((free @ moments(net)) ** 2))
    return Outcome(length / weights.sum(), upper_tail(length, weights))


def exogeneity_scores(problem: Problem, sampling: Sampling) -> tuple[Floats, Floats]:
    """How residuals without instruments relate to the first stage, and the covariance.

    They come from least squares, or from Huber's fit in a robust problem. Their test
    takes the instruments as given, so it holds however weak they are.
    """
    regressors, errors = problem.tamed[:, :-1], problem.tamed[:, -1]
    predicted = problem.features @ np.linalg.qr(problem.moments[:, :-1])[0]
    own = Projection(regressors, problem.net.mass)
    terms = own.residuals(predicted) * errors[:, None]
    return problem.net.mass @ terms, sampling.covariance(terms)
