"""Steps on a score that errors in the links do not move, to first order.

Each link is a probit on a series B of its indices (see `links`), with index η,
generalised residuals r and information weights W. Let D be η's derivative in the
directions, and S what is left of D after its regression on B with the weights W. A step
is (S'WS)⁻¹ S'r, summed over the links. S is orthogonal to every smooth function of the
indices, so the bias of a link, which is one, drops out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from semirobust.base.numerics import Bools, Floats, is_positive_definite
from semirobust.selection.index.links import SeriesLink, fit_factor
from semirobust.selection.index.quasi_likelihood import MAX_STEP, KnownMaximumError
from semirobust.selection.index.two_stage import (
    FIRST_TOLERANCE,
    Directions,
    IndexStage,
    Prepared,
)

# Two steps are enough in theory, and nearly always in practice. The last is the first
# one after the start that is shorter than this many standard errors.
_SETTLED, _MOST_STEPS = 0.25, 12
_MOST_HALVINGS = 3
# The regression on the series is penalised only enough to make it solvable.
_PROJECTION_RIDGE = 1e-3
# The steps went far if they left the paper's confidence region of this level. It is
# strict because they are meant to move the estimate, and that region is a little small.
_FAR_LEVEL = 0.001


class _Score(NamedTuple):
    solution: Directions
    step: Floats
    links: list[SeriesLink]


def _score(
    data: Prepared, kept: Bools, directions: Floats, earlier: Sequence[SeriesLink] = ()
) -> _Score:
    """Fit the links at some directions, and find the step from there."""
    tangent = data.likelihood.basis(directions)
    count, indices = tangent.shape[1], data.indices(directions)
    information, scores = np.zeros((count, count)), np.zeros((len(kept), count))
    links = []
    for j, factor in enumerate(data.likelihood.factors):
        start = earlier[j].coefficients if earlier else None
        fitted = fit_factor(factor, indices, kept, start)
        derivative = fitted.derivative(data) @ tangent
        regression = fitted.regress(derivative, _PROJECTION_RIDGE)
        efficient = derivative - fitted.columns @ regression
        information += fitted.products(efficient, efficient)
        scores[fitted.rows] += fitted.residual[:, None] * efficient
        links.append(fitted.link)
    if not is_positive_definite(information):
        failed = Directions(directions, tangent, information, scores, False, np.inf)
        return _Score(failed, np.zeros(count), links)
    gradient = data.weight @ scores
    step = np.asarray(np.linalg.solve(information, gradient), float)
    length = float(np.sqrt(data.worth * max(float(gradient @ step), 0)))
    solution = Directions(directions, tangent, information, scores, True, length)
    return _Score(solution, step, links)


def _moved(data: Prepared, here: _Score, step: Floats) -> Floats:
    return data.likelihood.unit(here.solution.directions + here.solution.tangent @ step)


def _advance(data: Prepared, kept: Bools, here: _Score) -> _Score | None:
    """Take the step, halved until the one after it is shorter; None if none is."""
    step = here.step * MAX_STEP / max(float(np.linalg.norm(here.step)), MAX_STEP)
    for _ in range(_MOST_HALVINGS + 1):
        there = _score(data, kept, _moved(data, here, step), here.links)
        if there.solution.unsettled < max(here.solution.unsettled, _SETTLED):
            return there
        step = step / 2
    return None


def _stepped(data: Prepared, stage: IndexStage) -> Directions:
    """Step from the paper's estimate until the next step is short."""
    kept = stage.likelihood.kept
    here = _score(data, kept, stage.corrected.directions)
    for _ in range(_MOST_STEPS):
        there = _advance(data, kept, here) if here.solution.converged else None
        if there is None:
            break
        here = there
        if here.solution.unsettled < _SETTLED:
            return here.solution._replace(directions=_moved(data, here, here.step))
    return here.solution


def shift(data: Prepared, paper: Directions, directions: Floats) -> tuple[float, float]:
    """The standard errors from the paper's estimate, and how many count as far."""
    limit = np.sqrt(special.chdtri(len(paper.information), _FAR_LEVEL))
    return paper.errors_to(directions) * float(np.sqrt(data.worth)), float(limit)


def _climbs_back(stage: IndexStage, directions: Floats) -> bool:
    """Whether a search from there ends at the maximum that the steps started from."""
    known = [stage.maximum.directions]
    try:
        stage.likelihood.minimize(directions, FIRST_TOLERANCE, known=known)
    except KnownMaximumError:
        return True
    return False


def final_solution(data: Prepared, stage: IndexStage) -> Directions:
    """The estimate that ``correction`` asks for, from the paper's second stage.

    The steps are to correct a bias. Their score has other roots, so they are undone if
    they go far and end on the slopes of another maximum.
    """
    paper = stage.corrected
    if data.tuning.correction != "orthogonal" or not paper.converged:
        return paper
    found = _stepped(data, stage)
    length, limit = shift(data, paper, found.directions)
    if length > limit and not _climbs_back(stage, found.directions):
        return paper._replace(strayed=found.directions)
    return found
