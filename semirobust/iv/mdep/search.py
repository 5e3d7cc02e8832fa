"""The search for the lowest minimum of the MDep objective."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from semirobust.base.numerics import Floats
from semirobust.iv.dependence import Dependence
from semirobust.iv.descent import ESCAPE_RADIUS, VERTEX, Descent, descend, settle
from semirobust.iv.distances import Distances, exact_distances, sliced_distances
from semirobust.iv.mdep.equation import Equation
from semirobust.iv.strength import (
    WEAK_SCORE,
    Curvature,
    Strength,
    dependence_score,
    instrument_variance,
    normal_curvature,
    shuffled_rows,
)

# The first subsample. Up to this many rows the search also runs on to the vertex.
DIRECT_ROWS = 3000
# A subsample with this score identifies the model well enough to find the basin.
_STRONG_SCORE = 15.0
# Starts along a weak axis, in residual standard deviations, and around the best
# point, in rough standard errors.
_LADDER = (0.15, 0.4, 1.0, 2.5)
_HOPS = (0.4, 1.2)
# Descents stop at steps of these shares of a rough standard error: from the starts,
# from the hops, and last of all in a sample too large to run on to the vertex.
_ROUGH, _FINE, _FINAL = 0.03, 0.01, 1e-3
# Minima within this share of a rough standard error are one and the same.
_SAME = 0.3
# The first step from a start, in residual deviations: short, to stay in its basin.
_FIRST_STEP = 0.1
# A linear estimate farther off than this, in residual deviations, has no first stage.
_FARTHEST_START = 10.0
# Each subsample is this many times the last, so all cost little more than the last.
_GROWTH = 6
# Starts are spread along at most this many axes; their number sets the time taken.
_MOST_WEAK_AXES = 4


class _Survey(NamedTuple):
    curvature: Curvature
    strength: Strength
    starts: list[Floats]


def least_dependence(
    design: Floats, dependence: Dependence, curvature: Curvature, n_weak: int
) -> Strength:
    """Search the mixes around each of the ``n_weak`` weakest axes."""
    dependence = dependence.unbiased()
    nobs, variance = dependence.nobs, instrument_variance(dependence)
    found = []
    for weak in range(n_weak):
        direction = curvature.axes[:, weak]
        others = np.delete(curvature.axes, weak, axis=1)
        rest = Equation(direction @ design, others.T @ design)
        inverse = np.diag(1 / np.delete(curvature.values, weak))
        end = descend(
            rest.objective(dependence),
            np.zeros(len(inverse)),
            inverse,
            0.03 / np.sqrt(nobs),
            reach=0.3,
            floor=-1e-9 * dependence.mean_distance,
        )
        score = dependence_score(rest.residuals(end.point), dependence, variance)
        found.append(Strength(score, direction - others @ end.point))
    return min(found, key=lambda strength: strength.score)


def _survey(equation: Equation, dependence: Dependence, n_weak: int) -> _Survey:
    """Curvature, instrument strength, and the robust, OLS, 2SLS and MMD starts."""
    origin = np.zeros(len(equation.design))
    design, residuals = equation.slopes(origin), equation.residuals(origin)
    mass, roots = dependence.mass, np.sqrt(dependence.mass)[:, None]
    design = design - np.average(design, axis=1, weights=mass)[:, None]
    products = dependence.centred_sums(design)
    curvature = normal_curvature(design, products, mass)
    strength = least_dependence(design, dependence, curvature, n_weak)
    points = dependence.distances.points
    points = points - np.average(points, axis=0, weights=mass)
    projected = (
        points @ np.linalg.lstsq(roots * points, roots * design.T, rcond=None)[0]
    ).T
    starts: list[Floats] = [origin]
    for instruments in (design, projected, products):
        weighted = instruments * mass
        step = np.linalg.lstsq(weighted @ design.T, weighted @ residuals, 1e-8)[0]
        if step @ step < _FARTHEST_START**2:
            starts.append(np.asarray(step, dtype=float))
    return _Survey(curvature, strength, starts)


def _distinct(ends: list[Descent], radius: float) -> list[Descent]:
    kept: list[Descent] = []
    for end in sorted(ends, key=lambda end: end.value):
        if all(np.linalg.norm(end.point - other.point) > radius for other in kept):
            kept.append(end)
    return kept


def _explore(
    equation: Equation,
    dependence: Dependence,
    survey: _Survey,
    n_weak: int,
    extra: Sequence[Floats],
    maxiter: int | None,
) -> list[Descent]:
    """Descend from the starts, then from a ladder and from hops around the best."""
    function, inverse = equation.objective(dependence), survey.curvature.inverse
    error = 1 / np.sqrt(dependence.nobs)
    # Far below any value that a true minimum takes: Q is falling without bound.
    floor = -10 * dependence.mean_distance * np.abs(equation.outcome).mean()
    ends: list[Descent] = []

    def run(start: Floats, reach: float, tolerance: float = _ROUGH) -> None:
        end = descend(
            function, start, inverse, tolerance * error, reach, floor, maxiter
        )
        if end.settled and equation.admits(end.point):
            ends.append(end)

    def best() -> Floats:
        return min(ends, key=lambda end: end.value).point if ends else survey.starts[0]

    for start in (*survey.starts, *extra):
        run(start, _FIRST_STEP)
    values, axes = survey.curvature
    weak = axes[:, :n_weak].T
    centre = best()
    for axis in (*weak, *-weak):
        for distance in _LADDER:
            run(centre + distance * axis, distance / 3)
    errors = error * np.sqrt(values[-1] / values[:n_weak, None]) * weak
    for _ in range(4):
        centre = best()
        for axis in (*errors, *-errors):
            for distance in _HOPS:
                run(centre + distance * axis, distance * error / 2, _FINE)
        if np.linalg.norm(best() - centre) < _SAME * error:
            break
    return _distinct(ends, _SAME * error)


def _stand_ins(
    equation: Equation, dependence: Dependence
) -> Iterator[tuple[Equation, Dependence]]:
    """Ever larger cheap versions of the problem, for the many starts to run on."""
    points, nobs = dependence.distances.points, len(equation.outcome)
    size = DIRECT_ROWS
    if nobs > 2 * size:
        rows = shuffled_rows(
            np.vstack([equation.outcome, equation.design]), dependence.copies
        )
        while nobs > 2 * size:
            measure = exact_distances if size == DIRECT_ROWS else sliced_distances
            kept, part = dependence.among(rows[:size], measure)
            yield equation.take(kept), part
            size *= _GROWTH
        if type(dependence.distances) is Distances:
            dependence = dependence.on(sliced_distances(points, dependence.copies))
    yield equation, dependence


def find_minima(
    equation: Equation,
    dependence: Dependence,
    n_endogenous: int,
    extra: Sequence[Floats] = (),
    maxiter: int | None = None,
) -> tuple[list[Descent], Strength]:
    """The minima, lowest first; a single unsettled point if every start ran away."""
    n_weak = min(max(n_endogenous, 1), len(equation.design), _MOST_WEAK_AXES)
    for stand_in in _stand_ins(equation, dependence):
        survey = _survey(*stand_in, n_weak)
        if survey.strength.score > _STRONG_SCORE:
            break
    minima = _explore(*stand_in, survey, n_weak, extra, maxiter)
    function, inverse = equation.objective(dependence), survey.curvature.inverse
    nobs, strength = dependence.nobs, survey.strength
    if stand_in[1] is not dependence:
        if strength.score < 2 * WEAK_SCORE:
            strength = _survey(equation, dependence, n_weak).strength
        # Q is noisy by about its curvature over n, so ten times that is decisive.
        noise = 10 * survey.curvature.values[-1] / stand_in[1].nobs
        close = [end for end in minima[:3] if end.value < minima[0].value + noise]
        minima = _distinct(close, 2 / np.sqrt(stand_in[1].nobs))
    if nobs > DIRECT_ROWS:
        tolerance = _FINAL / np.sqrt(nobs)
        starts = [*(end.point for end in minima), *extra]
        ends = [
            settle(function, start, inverse, tolerance, _FIRST_STEP, maxiter)
            for start in starts
        ]
        ends = [end for end in ends if end.settled and equation.admits(end.point)]
        minima = _distinct(ends, _SAME / np.sqrt(nobs))
    elif minima:
        vertex = descend(function, minima[0].point, inverse, VERTEX, _ROUGH / nobs**0.5)
        if vertex.point @ vertex.point < ESCAPE_RADIUS**2:
            minima[0] = vertex._replace(settled=True)
    if not minima:
        origin = survey.starts[0]
        minima = [Descent(function(origin)[0], origin, False)]
    return minima, strength
