"""The pilot probits, and the search for the highest of the first stage's maxima.

One search runs on all the rows, from the pilot probits. The others scout on a
subsample, and are given up as soon as they head for a maximum that is known. Only
what they find that is new, and not far behind, is followed up on all the rows.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from semirobust.base.numerics import Floats, is_positive_definite
from semirobust.base.options import generator
from semirobust.selection.index.orthogonal import final_solution
from semirobust.selection.index.quasi_likelihood import (
    KnownMaximumError,
    QuasiLikelihood,
    QuasiValue,
)
from semirobust.selection.index.two_stage import (
    FIRST_TOLERANCE,
    Directions,
    IndexStage,
    Prepared,
    first_likelihood,
    second_stage,
)
from semirobust.selection.probit import probit, probit_terms, separating_direction

# The bandwidth's constant is the first over the root of a pilot's steepness, kept
# between the other two. They were chosen on the paper's four designs, on Mroz's
# regressors and on designs drawn at random.
_SCALE, _LEAST_SCALE, _MOST_SCALE = 1.2, 0.8, 1.5
# The square of the elongation, times the indices' correlation, is at most the first.
_ELONGATION_BIAS, _MOST_ELONGATION = 0.25, 1.25
# A curve is worth a try if its evidence is this share of that for the slopes.
_CURVE_EVIDENCE = 0.05
# A pilot only starts a search, so a Newton step this short ends it.
PILOT_TOLERANCE = 0.03
# With this many, twenty random starts find nothing higher in the real applications of
# studies/selection_applications.py.
DEFAULT_STARTS = 8
# A scout has this many rows in which the outcome is seen, or so many a parameter.
_SCOUT_ROWS, _SCOUT_ROWS_A_PARAMETER = 500, 40
# It starts far from any maximum and need only come near one, so it takes long steps.
_SCOUT_STRIDE, _SCOUT_TOLERANCE, _SCOUT_STEPS = 0.7, 0.05, 10
# Bounds the time spent on all the rows.
_MOST_FOLLOWED = 3
# A maximum replaces that from the pilots if it is higher by this share, so that a
# tie, or the same maximum reached from elsewhere, changes nothing.
_CLEARLY = 1e-5


class Pilot(NamedTuple):
    """A probit of one factor's label on its own index's whitened regressors."""

    slopes: Floats
    covariance: Floats  # of the slopes
    # The direction along which the residuals curve the most, if that is worth a try.
    curved: Floats | None
    # The direction that predicts the label without error, if there is one.
    separating: Floats | None

    @property
    def bandwidth_scale(self) -> float:
        """Narrow for a steep link, to curb bias; wide for a flat one, to curb noise."""
        steepness = float(np.linalg.norm(self.slopes))
        scale = _SCALE / np.sqrt(steepness) if steepness else _MOST_SCALE
        return float(np.clip(scale, _LEAST_SCALE, _MOST_SCALE))


def pilot_probits(data: Prepared, shrink: bool) -> list[Pilot]:
    """One for each factor. The outcome's controls for selection by the Mills ratio.

    With ``shrink`` a standard normal prior keeps the slopes finite.
    """
    pilots, sizes, mills = [], data.likelihood.sizes[::-1], None
    for factor, size in zip(data.likelihood.factors, sizes, strict=True):
        x, weight = factor.design[:, :size], factor.weight * data.ordinary[factor.rows]
        columns = [x.T, np.ones(len(x))]
        if mills is not None:
            columns.append(mills[factor.rows])
        regressors = np.vstack(columns).T
        fit = probit(
            factor.label,
            regressors,
            weight,
            tolerance=PILOT_TOLERANCE,
            ridge=float(shrink),
        )
        away = separating_direction(factor.label, regressors, fit)
        slopes, sign = fit.point[:size], 2.0 * factor.label - 1
        mills = probit_terms(sign * (regressors @ fit.point))[1]
        residual = weight * sign * mills
        curvature, axes = np.linalg.eigh((x.T * residual) @ x)
        strongest = np.abs(curvature).argmax()
        # Both are chi-squared statistics, roughly: of the curve and of the slopes.
        evidence = curvature[strongest] ** 2 / (2 * weight.sum())
        curved = evidence >= _CURVE_EVIDENCE * (slopes @ slopes) * weight.sum()
        pilots.append(
            Pilot(
                slopes,
                linalg.pinvh(data.worth * fit.hessian)[:size, :size],
                axes[:, strongest] if curved else None,
                None if away is None else away[:size],
            )
        )
    return pilots


def _slope_directions(data: Prepared, pilots: list[Pilot]) -> Floats:
    slopes = [p.slopes if p.slopes.any() else p.slopes + 1 for p in pilots[::-1]]
    return data.likelihood.unit(np.concatenate(slopes))


def pilot_elongation(data: Prepared, pilots: list[Pilot]) -> float:
    """How much wider the outcome's kernel may be along the selection index.

    The bias that this adds grows with its square times the indices' correlation, so
    it is allowed only while that product is under a quarter.
    """
    correlation = abs(data.correlation(_slope_directions(data, pilots)))
    allowed = np.sqrt(_ELONGATION_BIAS / correlation) if correlation else np.inf
    return float(np.clip(allowed, 1.0, _MOST_ELONGATION))


def starting_directions(data: Prepared, pilots: list[Pilot]) -> Floats:
    """The probits' slopes.

    A probit misses a probability that rises and falls again, so the direction of
    most curvature replaces its slopes if that has the better likelihood.
    """
    likelihood, best = data.likelihood, _slope_directions(data, pilots)
    for pilot, (own, _) in zip(pilots, likelihood.blocks[::-1], strict=True):
        if pilot.curved is not None:
            rival = best.copy()
            rival[own] = pilot.curved
            best = min(best, rival, key=likelihood.value)
    return best


class Maximum(NamedTuple):
    """Where one search ended."""

    at: QuasiValue
    converged: bool

    @property
    def is_strict(self) -> bool:
        """Whether the quasi-likelihood falls in every direction."""
        return self.converged and is_positive_definite(self.at.hessian)


def _lone_starts(data: Prepared, first: Floats) -> Iterator[Floats]:
    """The first maximum, with one continuous regressor in place of one index."""
    parts = zip(
        data.standardizers, data.continuous, data.likelihood.blocks, strict=True
    )
    for scale, continuous, (own, _) in parts:
        for alone in np.eye(len(continuous))[continuous]:
            start = first.copy()
            start[own] = scale.direction(alone)
            if not data.likelihood.is_among(start, [first]):
                yield start


def _random_starts(likelihood: QuasiLikelihood, first: Floats) -> Iterator[Floats]:
    """The first maximum with one index turned at random, by 90 or by 45 degrees."""
    rng = generator(None)
    movable = [own for own, free in likelihood.blocks if free.stop > free.start]
    for kept, own in itertools.cycle(itertools.product((0.0, 1.0), movable)):
        start, away = first.copy(), rng.standard_normal(own.stop - own.start)
        away -= first[own] * (first[own] @ away)
        start[own] = kept * first[own] + away / np.linalg.norm(away)
        yield likelihood.unit(start)


def _scout(
    data: Prepared, likelihood: QuasiLikelihood
) -> tuple[QuasiLikelihood, float]:
    """The likelihood of a random subsample, and how many times fewer rows it has."""
    wanted = max(_SCOUT_ROWS, _SCOUT_ROWS_A_PARAMETER * sum(likelihood.sizes))
    thinning = len(likelihood.factors[-1].label) / wanted
    if thinning < 1.5:  # too little is saved to pay for following up
        return replace(likelihood, max_step=_SCOUT_STRIDE), 1.0
    drawn = generator(None).random(len(data.weight)) * thinning < 1
    factors = []
    for factor in likelihood.factors:
        own = drawn[factor.rows]
        place = (np.cumsum(drawn) - 1)[factor.rows][own]
        # The bandwidths stay, since wider ones would smooth some maxima away.
        design, label, weight = (
            factor.design[own],
            factor.label[own],
            factor.weight[own],
        )
        factors.append(
            replace(factor, rows=place, design=design, label=label, weight=weight)
        )
    kept = likelihood.kept[drawn]
    small = QuasiLikelihood(tuple(factors), likelihood.sizes, kept, _SCOUT_STRIDE)
    return small, thinning


def _scouted(
    data: Prepared, likelihood: QuasiLikelihood, first: Floats
) -> list[Floats]:
    """Directions from which a search on all the rows may find a rival to ``first``."""
    scout, thinning = _scout(data, likelihood)
    count = data.tuning.starts - 1
    lone = sorted(_lone_starts(data, first), key=scout.value)[: (count + 1) // 2]
    starts = itertools.chain(lone, _random_starts(likelihood, first))
    known = [first]
    if thinning > 1:
        known.append(
            scout.minimize(first, _SCOUT_TOLERANCE, _SCOUT_STEPS)[0].directions
        )
    for start in itertools.islice(starts, count):
        with contextlib.suppress(KnownMaximumError):
            end = scout.minimize(start, _SCOUT_TOLERANCE, _SCOUT_STEPS, known)[0]
            known.append(end.directions)
    leads = [end for end in known if not likelihood.is_among(end, [first])]
    if thinning > 1:
        leads += lone[:1]  # a narrow maximum may not show in a subsample
    # A subsample's maximum falls short of the whole sample's by about half of a
    # chi-squared variable, times the thinning.
    allowance = thinning * special.chdtri(len(first), 0.01) / 2 / data.worth
    values = np.array([likelihood.value(lead) for lead in leads])
    limit = likelihood.value(first) + allowance if leads else 0.0
    return [leads[j] for j in np.argsort(values)[:_MOST_FOLLOWED] if values[j] < limit]


def find_maxima(
    data: Prepared, likelihood: QuasiLikelihood, start: Floats, given: Floats | None
) -> list[Maximum]:
    """The distinct maxima from ``start``, ``given`` and others; the best first."""
    maxiter = data.tuning.maxiter
    found = [Maximum(*likelihood.minimize(start, FIRST_TOLERANCE, maxiter))]
    starts = [] if given is None else [given]
    if data.tuning.starts > 1:
        starts += _scouted(data, likelihood, found[0].at.directions)
    for other in starts:
        known = [m.at.directions for m in found if m.converged]
        with contextlib.suppress(KnownMaximumError):
            end = likelihood.minimize(other, FIRST_TOLERANCE, maxiter, known)
            found.append(Maximum(*end))
    best = min(found, key=lambda m: m.at.value)
    if found[0].converged and best.at.value >= (1 - _CLEARLY) * found[0].at.value:
        best = found[0]
    rest = (m for m in found if m is not best and m.is_strict)
    return [best, *sorted(rest, key=lambda m: m.at.value)]


class IndexFit(NamedTuple):
    """The whole estimator on one sample."""

    data: Prepared
    maxima: list[Maximum]  # of the first stage
    stage: IndexStage  # the second
    solution: Directions


def fit_indices(data: Prepared, start: Floats, given: Floats | None = None) -> IndexFit:
    """Search, run the second stage from the best maximum, and correct its bias."""
    first = first_likelihood(data, start)
    maxima = find_maxima(data, first, start, given)
    stage = second_stage(data, first, *maxima[0])
    return IndexFit(data, maxima, stage, final_solution(data, stage))
