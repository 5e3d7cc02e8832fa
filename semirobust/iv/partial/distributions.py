"""PartialMDep on arrays: the least dependence in the whole distribution."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from semirobust._ext.running_sums import running_norms
from semirobust.base.numerics import Floats, weighted_quantile
from semirobust.base.threads import map_passes
from semirobust.iv.controls import robust_deviation
from semirobust.iv.descent import descend, settle
from semirobust.iv.partial import means
from semirobust.iv.partial.problem import (
    BestDirection,
    DirectionSlopes,
    PartialProblem,
    across,
)

# Above this many rows the objective is smooth enough for a quarter of the angles.
SMOOTH_ROWS = 20_000
ANGLES = 64
# With several regressors, circles are scanned anew until none finds a lower value.
_ROUNDS = 5
# Silverman's rule: the kernel's deviation is this times n^(-1/5) residual deviations.
_SILVERMAN = 0.9
# The integral weighs a residual by its density, which is negligible beyond this many
# robust deviations.
_REACH = 6.0
# The smoothed derivatives are combinations of this many shapes.
_SHAPES = 8


def _evaluate(problem: PartialProblem, direction: Floats) -> tuple[float, Floats]:
    residuals = problem.columns @ direction
    order = residuals.argsort()
    return running_norms(residuals, order, problem.features, problem.shares)


def objective(problem: PartialProblem, direction: Floats) -> float:
    """∫ |mean of F 1{e ≤ s}|² ds over ∫ G(s) (1 - G(s)) ds, in O(n log n)."""
    return _evaluate(problem, direction)[0]


def _scan(
    problem: PartialProblem, best: BestDirection, axis: Floats, angles: Floats
) -> BestDirection:
    """The lowest point at these angles from ``best`` toward ``axis``."""
    circle = np.outer(np.cos(angles), best.direction) + np.outer(np.sin(angles), axis)
    found = map_passes(
        lambda point: BestDirection(objective(problem, point), point),
        list(circle),
        len(problem.shares),
    )
    return min([best, *found], key=lambda minimum: minimum.value)


def _polish(
    problem: PartialProblem, start: BestDirection, maxiter: int | None
) -> BestDirection:
    """Descend in the plane that touches the sphere at ``start``."""
    axes, error = across(start.direction), 1 / np.sqrt(problem.net.mass.sum())

    def function(point: Floats) -> tuple[float, Floats]:
        value, gradient = _evaluate(problem, start.direction + axes @ point)
        return value, gradient @ problem.columns @ axes

    # For normal errors the Hessian is about that of the objective for the means.
    curvature = axes.T @ problem.products @ axes
    curvature += error**2 * problem.variances.sum() * np.eye(len(curvature))
    origin, inverse = np.zeros(len(curvature)), np.linalg.inv(curvature)
    if len(problem.shares) <= SMOOTH_ROWS:
        end = descend(function, origin, inverse, 1e-9, 3 * error, maxiter=maxiter)
    else:
        end = settle(function, origin, inverse, 1e-3 * error, 3 * error, maxiter)
    direction = start.direction + axes @ end.point
    return BestDirection(end.value, direction / np.linalg.norm(direction), end.settled)


def minimize(
    problem: PartialProblem, starts: Sequence[Floats] = (), maxiter: int | None = None
) -> BestDirection:
    """The lowest minimum found by scanning circles of directions, then descending.

    With one endogenous regressor a single circle holds every θ.
    """
    smooth = len(problem.shares) > SMOOTH_ROWS
    count = ANGLES // 4 if smooth else ANGLES
    whole = np.pi * np.arange(1, count) / count
    near = np.linspace(-2, 2, count) * np.pi / count
    start = means.minimize(problem).direction
    best = BestDirection(objective(problem, start), start)
    for _ in range(1 if problem.n_endogenous == 1 else _ROUNDS):
        before = best.value
        for angles in [whole] if smooth else [whole, near]:
            for place in range(problem.n_endogenous):
                # Weakly identified axes come first, and are scanned by themselves.
                axes = across(best.direction)
                axes = axes @ np.linalg.eigh(axes.T @ problem.products @ axes)[1]
                best = _scan(problem, best, axes[:, place], angles)
        best = _polish(problem, best, maxiter)
        if best.value >= before * (1 - 1e-9):
            break
    others = (_polish(problem, BestDirection(np.inf, at), maxiter) for at in starts)
    return min([best, *others], key=lambda minimum: minimum.value)


def linearize(problem: PartialProblem, direction: Floats) -> DirectionSlopes:
    """With g(s) the derivative of the mean of F 1{e ≤ s}, smoothed by a normal kernel.

    The Hessian is ∫ g(s)'g(s) ds less each row's product with itself, and a row's score
    is its features times the integral of g from its residual upward.
    """
    shares, features, nobs = problem.shares, problem.features, problem.net.mass.sum()
    residuals = problem.columns @ direction
    residuals -= weighted_quantile(residuals, shares, 0.5)
    deviation = robust_deviation(residuals, shares)
    bandwidth = _SILVERMAN * deviation * nobs**-0.2
    step = bandwidth / 2
    half = int(_REACH * deviation / step)
    nodes = step * np.arange(-half, half + 1)
    inside = np.abs(residuals) < nodes[-1]
    nearest = np.rint(residuals.clip(nodes[0], nodes[-1]) / step).astype(np.intp) + half
    kernel = np.exp(-0.5 * ((nodes[:, None] - nodes) / bandwidth) ** 2)
    kernel /= np.sqrt(2 * np.pi) * bandwidth

    # Each row's pull on g goes to the nearest node, and the kernel then spreads it.
    moves = (problem.tamed @ across(direction)) * (shares * inside)[:, None]
    layout = nearest, np.arange(len(shares) + 1)
    shape = len(nodes), len(shares)
    binned = [sparse.csc_array((m, *layout), shape) @ features for m in moves.T]
    slopes = np.tensordot(kernel, np.stack(binned, axis=2), 1)  # nodes × features × θ
    products = step * np.einsum("sak,sal->kl", slopes, slopes)
    lengths = np.einsum("ij,ij->i", features, features) / problem.copies
    own = moves.T @ (lengths[:, None] * moves) / (2 * np.sqrt(np.pi) * bandwidth)

    # Few profiles can stand for all the nodes, and each must be freed of the controls.
    upward = step * (slopes[::-1].cumsum(axis=0)[::-1] - slopes / 2)
    upward = upward.reshape(len(nodes), -1)
    upward -= upward[half]
    shapes, sizes, table = np.linalg.svd(upward, full_matrices=False)
    profiles = [
        np.interp(residuals, nodes, own) for own in (shapes * sizes).T[:_SHAPES]
    ]
    table = table[:_SHAPES].reshape(-1, *slopes.shape[1:])
    return DirectionSlopes(_less_noise(products, own), np.column_stack(profiles), table)


def _less_noise(products: Floats, noise: Floats) -> Floats:
    """``products - noise``, kept positive definite where the noise is over half.

    Along such an axis the instruments are weak, and the error is left large but finite.
    """
    ratios, vectors = linalg.eigh(noise, products)
    kept = np.where(ratios < 0.5, 1 - ratios, 0.25 / np.maximum(ratios, 0.5))
    roots = products @ vectors
    return roots * kept @ roots.T
