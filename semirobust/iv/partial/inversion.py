"""The values of one coefficient that the robust test does not reject."""

import functools

import numpy as np
from scipy import optimize, special

from semirobust.base.numerics import Floats
from semirobust.iv.partial import means
from semirobust.iv.partial.distributions import SMOOTH_ROWS
from semirobust.iv.partial.moment_tests import CoefficientTest
from semirobust.iv.partial.problem import across

# The statistic swings once around the circle of directions, and is narrow only at its
# minimum, which is added to these angles. Large samples use half as many.
_ANGLES = 32
# Evaluations for each other coefficient, in the search for the largest p-value.
_EVALUATIONS = 40
# That search starts where the means' objective is least, and from there gains far less
# than this many normal deviations.
_HOPELESS = 8.0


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

        margins = np.array([margin(angle) for angle in angles])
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
