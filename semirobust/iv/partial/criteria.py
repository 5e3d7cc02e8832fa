"""What sets the two partial estimators apart."""

from collections.abc import Callable
from typing import NamedTuple

from semirobust.base.numerics import Floats
from semirobust.iv.partial import distributions, means
from semirobust.iv.partial.problem import BestDirection, DirectionSlopes, PartialProblem


class Criterion(NamedTuple):
    """A measure of dependence. The tests of a ``ranked`` one use ranks."""

    name: str
    objective: Callable[[PartialProblem, Floats], float]
    minimize: Callable[..., BestDirection]
    linearize: Callable[[PartialProblem, Floats], DirectionSlopes]
    ranked: bool


MEANS = Criterion("PartialMMD", means.objective, means.minimize, means.linearize, False)
DISTRIBUTIONS = Criterion(
    "PartialMDep",
    distributions.objective,
    distributions.minimize,
    distributions.linearize,
    True,
)
