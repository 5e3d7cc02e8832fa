"""The search for the highest of the first stage's maxima.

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
from scipy import special

from semirobust.base.numerics import Floats, is_positive_definite
from semirobust.base.options import generator
from semirobust.selection.index.orthogonal import final_solution
from semirobust.selection.index.quasi_likelihood import (
    Evaluation,
    KnownMaximumError,
    QuasiLikelihood,
)
from semirobust.selection.index.two_stage import (
    FIRST_TOLERANCE,
    Prepared,
    Solution,
    Stage,
    first_likelihood,
    second_stage,
)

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


class Maximum(NamedTuple):
    """Where one search ended."""

    at: Evaluation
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


class Fit(NamedTuple):
    """The whole estimator on one sample."""

    data: Prepared
    maxima: list[Maximum]  # of the first stage
    stage: Stage  # the second
    solution: Solution


def fit_indices(data: Prepared, start: Floats, given: Floats | None = None) -> Fit:
    """Search, run the second stage from the best maximum, and correct its bias."""
    first = first_likelihood(data, start)
    maxima = find_maxima(data, first, start, given)
    stage = second_stage(data, first, *maxima[0])
    return Fit(data, maxima, stage, final_solution(data, stage))
