"""Tests from the features times functions of the residuals, and the sets they give."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from semirobust._ext.running_sums import mid_sums
from semirobust.base.numerics import Floats
from semirobust.base.threads import map_passes
from semirobust.iv.partial import means
from semirobust.iv.partial.distributions import SMOOTH_ROWS
from semirobust.iv.partial.features import leading_count
from semirobust.iv.partial.problem import PartialProblem, across
from semirobust.shared.instruments import Projection

# The saddlepoint formula is 0/0 at the mean; this near, its limit takes over.
_AT_THE_MEAN = 1e-4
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
# the steps of tied ranks, and narrow enough to be near a derivative.
_TURN = 0.2
# The statistic swings once around the circle of directions, and is narrow only at its
# minimum, which is added to these angles. Large samples use half as many.
_ANGLES = 32
# Evaluations for each other coefficient, in the search for the largest p-value.
_EVALUATIONS = 40
# That search starts where the means' objective is least, and from there gains far less
# than this many normal deviations.
_HOPELESS = 8.0


def upper_tail(value: float, weights: Floats) -> float:
    """P(Σ weights × χ² > value): exact for equal weights, else by the saddlepoint.

    The saddlepoint's error is a few percent of the probability, far into the tail.
    """
    largest = weights.max()
    if not (value > 1e-12 * largest > 0):
        return 1.0
    weights, value = weights[weights > 1e-10 * largest] / largest, value / largest
    if weights.min() > 1 - 1e-6:
        return float(special.chdtrc(len(weights), value))

    # The cumulant function is K(t) = -Σ log(1 - 2 t w) / 2; solve K'(t) = value.
    def excess(t: float) -> float:
        return float((weights / (1 - 2 * t * weights)).sum()) - value

    t = optimize.brentq(excess, -len(weights) / value, 0.5 - 0.25 / value, xtol=1e-14)
    tilted = weights / (1 - 2 * t * weights)
    scaled = t * np.sqrt(2 * tilted @ tilted)
    if abs(scaled) < _AT_THE_MEAN:
        skewness = 8 * (weights**3).sum() / (2 * weights @ weights) ** 1.5
        return float(special.ndtr(-skewness / 6))
    root = np.copysign(np.sqrt(2 * t * value + np.log1p(-2 * t * weights).sum()), t)
    return float(special.ndtr(-root - np.log(scaled / root) / root))


class Verdict(NamedTuple):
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
    """Row by row, each column of ``left`` times all of ``right``, in Fortran order."""
    products = np.multiply(left.T[:, None], right.T, order="C")
    return products.reshape(-1, len(left)).T


def _root(covariance: Floats) -> Floats:
    """R with RR' the covariance, smallest column first; negative parts are dropped."""
    values, vectors = np.linalg.eigh(covariance)
    real = values > 1e-12 * values[-1]
    return vectors[:, real] * np.sqrt(values[real])


def _inverse(products: Floats) -> Floats:
    """The inverse of cross-products, very large along any axis where they vanish."""
    ridge = 1e-14 * products.trace() + 1e-100
    return np.linalg.inv(products + ridge * np.eye(len(products)))


def _ranks(
    problem: PartialProblem, direction: Floats, width: int
) -> tuple[Floats, Floats]:
    """Mid-ranks in (0, 1), and the running means of the first ``width`` features."""
    residuals, features = problem.columns @ direction, problem.features
    order = residuals.argsort()
    return mid_sums(residuals, order, features, width, problem.shares, _TIE)


class CoefficientTest:
    """The test of a direction that holds however weak the instruments are.

    The moments g are the features times the residuals, or with ``ranked`` times their
    ranks. D is the features times the regressors, made uncorrelated with g. Given D,
    any quadratic form in g is a weighted sum of χ². This one is a mix of Kleibergen's
    score, for strong instruments, and the length of g, for weak ones.
    """

    def __init__(
        self, problem: PartialProblem, sampling: Sampling, ranked: bool
    ) -> None:
        self.problem, self.ranked, self._sampling = problem, ranked, sampling
        wanted = max(_FEATURES, len(problem.net.data.split.excluded))
        wanted = max(wanted, 2 * problem.n_endogenous)
        self._width = width = leading_count(problem.variances, wanted)
        self._features = np.asfortranarray(problem.features[:, :width])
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
        factors = np.vstack([scores, axes.T @ problem.tamed.T]).T
        terms = _products(factors, self._features)
        # A row also moves the ranks of those above it. That averages out only if the
        # errors' spread is the same at all values of the instruments.
        running -= problem.shares @ running
        terms[:, : self._width] -= running
        return moments, self._sampling.covariance(terms)

    def __call__(self, direction: Floats) -> Verdict:
        width, count = self._width, self.problem.n_endogenous
        moments, covariance = self._moments(direction)
        if (
            width == 1 and covariance[0, 0] > 0
        ):  # every such form is Anderson and Rubin's
            statistic = float(moments[0] ** 2 / covariance[0, 0])
            return Verdict(statistic, float(special.chdtrc(1, statistic)))
        root = _root(covariance[:width, :width])
        if not root.size:
            return Verdict(np.nan, 1.0)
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
        return Verdict(statistic, upper_tail(statistic, weights))


def specification_test(
    problem: PartialProblem,
    sampling: Sampling,
    direction: Floats,
    ranked: bool,
    narrow: bool = True,
) -> Verdict | None:
    """The length of the moments that no change of θ can remove, over its null mean.

    With ``ranked`` the residuals enter by cos(π j rank) / j, which see any change in
    their distribution. None if there are no more moments than coefficients.

    With ``narrow``, the slope of continuous ranks is taken over about the estimate's
    error. Where their density has a spike, a wider turn points another way.
    """
    turn = _TURN
    if narrow and problem.robust:
        turn = min(turn, problem.net.mass.sum() ** -0.5)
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
        moments(scores(direction + turn * axis) - scores(direction - turn * axis))
        for axis in across(direction).T
    ]
    free = np.linalg.svd(slopes)[2][len(slopes) :]
    net = problem.net.controls.residuals(scores(direction))
    terms = np.empty((len(net), count), order="F")
    for term, (wave, feature) in zip(terms.T, np.argwhere(used), strict=True):
        np.multiply(net[:, wave], problem.features[:, feature], out=term)
    weights = np.linalg.eigvalsh(free @ sampling.covariance(terms) @ free.T).clip(0)
    length = float(np.sum((free @ moments(net)) ** 2))
    return Verdict(length / weights.sum(), upper_tail(length, weights))


def exogeneity_scores(
    problem: PartialProblem, sampling: Sampling
) -> tuple[Floats, Floats]:
    """How residuals without instruments relate to the first stage, and the covariance.

    They come from least squares, or from Huber's fit in a robust problem. Their test
    takes the instruments as given, so it holds however weak they are.
    """
    regressors, errors = problem.tamed[:, :-1], problem.tamed[:, -1]
    predicted = problem.features @ np.linalg.qr(problem.moments[:, :-1])[0]
    own = Projection(regressors, problem.net.mass)
    terms = own.residuals(predicted) * errors[:, None]
    return problem.net.mass @ terms, sampling.covariance(terms)


def _deviations(pvalue: float) -> float:
    """A p-value as |z|, which is close to linear in θ and so quick to solve for."""
    return float(-special.ndtri(max(pvalue, 1e-300) / 2))


def least_rejected(test: CoefficientTest, space: Floats) -> float:
    """The least |z| over the directions that the columns of ``space`` span."""
    problem = test.problem
    values, vectors = np.linalg.eigh(space.T @ problem.products @ space)
    start, others = space @ vectors[:, 0], space @ vectors[:, 1:]
    # Steps of about one standard error, but no wider than half a radian.
    noise = problem.variances.sum() / problem.net.mass.sum()
    others = others * np.sqrt(noise / (values[1:] - values[0] + 4 * noise))

    def deviations(point: Floats) -> float:
        direction = start + others @ point
        return _deviations(test(direction / np.linalg.norm(direction)).pvalue)

    count = others.shape[1]
    first = deviations(np.zeros(count))
    if not count or first > _HOPELESS:
        return first
    simplex = np.vstack([np.zeros(count), np.eye(count)])
    limits = {"maxfev": _EVALUATIONS * count, "xatol": 0.05, "fatol": 0.005}
    options = {"initial_simplex": simplex, **limits}
    found = optimize.minimize(
        deviations, simplex[0], (), "Nelder-Mead", options=options
    )
    return float(found.fun)


def pvalue_at_infinity(test: CoefficientTest) -> float:
    """The largest p-value of an infinite θ."""
    count = test.problem.n_endogenous
    return float(2 * special.ndtr(-least_rejected(test, np.eye(count + 1, count))))


class Profile:
    """The test of one coefficient, at the others' most favourable values.

    The coefficient is ``centre + scale * tan(angle)``, so that the angles from -π/2 to
    π/2 cover the whole line and meet at infinity.
    """

    def __init__(self, test: CoefficientTest, place: int) -> None:
        self._test, problem = test, test.problem
        own, last = problem.axes[place], problem.axes[-1]
        self.centre = -own[-1] / last[-1]
        self.scale = float(np.linalg.norm(own[:-1]) / last[-1])
        self._axis = own[:-1] / np.linalg.norm(own[:-1])
        self._seed = problem.theta(means.minimize(problem).direction)[place]
        self.deviations = functools.cache(self._deviations)

    def _deviations(self, angle: float) -> float:
        normal = np.append(np.cos(angle) * self._axis, np.sin(angle))
        return least_rejected(self._test, across(normal))

    def angle(self, value: float) -> float:
        """The angle of a value of the coefficient."""
        return float(np.arctan((value - self.centre) / self.scale))

    def pvalue(self, value: float) -> float:
        """The largest p-value with the coefficient at ``value``."""
        return float(2 * special.ndtr(-self.deviations(self.angle(value))))

    def intervals(self, alpha: float, estimate: float) -> list[tuple[float, float]]:
        """The pieces of the set, in order; none if every value is rejected."""
        test, critical = self._test, _deviations(alpha)
        problem, ends = test.problem, np.pi / 2
        count = _ANGLES // 2 if len(problem.shares) > SMOOTH_ROWS else _ANGLES
        seeds = [self.angle(estimate), self.angle(self._seed)]
        angles = np.union1d(np.linspace(-ends, ends, count + 1), seeds)

        def margin(angle: float) -> float:
            return critical - self.deviations(ends if angle == -ends else angle)

        passed = len(problem.shares) if test.ranked else 1  # means need no new pass
        others = map_passes(margin, angles[1:].tolist(), passed)
        margins = np.array([others[-1], *others])  # the two ends are one point
        if margins.max() < 0:  # a narrow piece may still lie beside the best angle
            best = angles[margins.argmax()]
            found = optimize.minimize_scalar(
                lambda angle: -margin(angle),
                bounds=(
                    max(best - np.pi / count, -ends),
                    min(best + np.pi / count, ends),
                ),
            )
            angles = np.union1d(angles, found.x)
        inside = np.array([margin(angle) >= 0 for angle in angles])
        # Ranks, and a search over other coefficients, make the margin a step function.
        exact = not test.ranked and problem.n_endogenous == 1
        tolerance = 1e-12 if exact else 2e-3 / np.sqrt(problem.net.mass.sum())
        crossings = [
            optimize.brentq(margin, angles[j], angles[j + 1], xtol=tolerance)
            for j in np.flatnonzero(inside[:-1] != inside[1:])
        ]
        limits = (self.centre + self.scale * np.tan(crossings)).tolist()
        if inside[0]:
            limits = [-np.inf, *limits, np.inf]
        return list(zip(limits[::2], limits[1::2], strict=True))
