"""PartialMMD on arrays: the least dependence in the mean, an eigenvalue problem."""

import numpy as np

from semirobust.base.numerics import Floats
from semirobust.iv.partial.problem import (
    BestDirection,
    DirectionSlopes,
    PartialProblem,
    across,
)


def objective(problem: PartialProblem, direction: Floats) -> float:
    """|mean of F e|² over the mean of e²."""
    return float(np.sum((problem.moments @ direction) ** 2))


def minimize(problem: PartialProblem) -> BestDirection:
    """The direction of the least objective."""
    direction = np.linalg.svd(problem.moments)[2][-1]
    return BestDirection(objective(problem, direction), direction)


def linearize(problem: PartialProblem, direction: Floats) -> DirectionSlopes:
    """The first-order change of an eigenvector with its matrix."""
    slopes = problem.moments @ across(direction)
    least = objective(problem, direction)
    hessian = slopes.T @ slopes - least * np.eye(problem.n_endogenous)
    return DirectionSlopes(hessian, problem.columns @ direction[:, None], -slopes[None])
