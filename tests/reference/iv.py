"""MDep and MMD on full matrices of pairs."""

import numpy as np
from scipy import linalg, stats


def distances(points):
    points = points.reshape(len(points), -1)
    return np.sqrt(((points[:, None] - points[None]) ** 2).sum(axis=2))


def sliced_distances(points, directions, edges):
    """|t - s| for each projection, interpolated bilinearly between the edges."""
    total = np.zeros((len(points),) * 2)
    for direction, knots in zip(
        np.concatenate(directions.transpose(0, 2, 1)),
        np.concatenate(edges.transpose(0, 2, 1)),
        strict=True,
    ):
        if direction.any():
            units = np.eye(len(knots))
            hats = np.array([np.interp(points @ direction, knots, u) for u in units])
            total += hats.T @ distances(knots) @ hats
    np.fill_diagonal(total, 0)
    return total


def range_sums(matrix, values, lower, upper):
    column = np.arange(len(matrix))
    inside = (lower[:, None] <= column) & (column < upper[:, None])
    return values @ (matrix * inside).T


def centred(matrix, centering="u"):
    n, rows = len(matrix), matrix.sum(axis=1)
    if centering == "v":
        return matrix - (rows[:, None] + rows) / n + rows.sum() / n**2
    result = matrix - (rows[:, None] + rows) / (n - 2) + rows.sum() / (n - 1) / (n - 2)
    np.fill_diagonal(result, 0)
    return result


def weighted_centred(matrix, weights):
    """What is left of the distances after a weighted fit of r_i + r_j, over i != j."""
    i, j = np.triu_indices(len(matrix), 1)
    design, root = (
        np.eye(len(matrix))[[i, j]].sum(axis=0),
        np.sqrt(weights[i] * weights[j]),
    )
    offsets = np.linalg.lstsq(design * root[:, None], matrix[i, j] * root, rcond=None)[
        0
    ]
    return matrix - offsets[:, None] - offsets


def objective(residuals, points, centering="u"):
    n = len(residuals)
    pairs = n * (n - 3) if centering == "u" else n**2
    return (centred(distances(points), centering) * distances(residuals)).sum() / pairs


def bandwidth(residuals):
    n = len(residuals)
    gaps = (residuals[:, None] - residuals)[~np.eye(n, dtype=bool)]
    quartile = np.quantile(np.abs(gaps), 0.5, method="inverted_cdf")
    scale = min(gaps.std(), 2 * quartile / 1.34)
    eta = n ** (-1 / 3) * stats.norm.ppf(0.975) ** (2 / 3) * (3 / 4 / np.pi) ** (1 / 3)
    return scale * (stats.norm.ppf(0.5 + eta) - stats.norm.ppf(0.5 - eta))


def influence(residuals, jacobian, a, width, full=True, weights=1.0):
    n = len(residuals)
    gaps, steps = residuals[:, None] - residuals, jacobian[:, None] - jacobian
    b = (np.sign(gaps) * (np.abs(gaps) > 1e-7))[:, :, None] * steps
    if full:
        b = b - (b * np.reshape(weights, (-1, 1))).sum(axis=1) / (n - 2)
    scores = 2 / (n - 1) * np.einsum("ij,ijk->ik", a * (1 - np.eye(n)), b)
    near = a * (np.abs(gaps) <= width)
    hessian = np.einsum("ij,ijk,ijl->kl", near, steps, steps) / (n**2 * width)
    return -scores @ np.linalg.inv(hessian) / n


def net_of(controls, values):
    return values - controls @ np.linalg.lstsq(controls, values, rcond=None)[0]


def net_distances(points, controls):
    """The distances between standardised points, projected off the controls."""
    matrix = distances(points / points.std(axis=0))
    return net_of(controls, net_of(controls, matrix).T)


def partial_mdep_objective(residuals, matrix):
    gaps = distances(residuals)
    return (matrix * gaps).sum() / gaps.sum() / 2


def partial_mmd(outcome, endogenous, matrix):
    """The coefficients and the objective, by a generalised eigenvalue problem."""
    both = np.column_stack([endogenous, outcome])
    values, vectors = linalg.eigh(-both.T @ matrix @ both / 2, both.T @ both)
    return -vectors[:-1, 0] / vectors[-1, 0], values[0] / len(both)


def mid_sums(residuals, features, shares):
    below = (1 + np.sign(residuals[:, None] - residuals)) / 2 * shares
    return below.sum(axis=1), below @ features


def spline(values, pieces=3):
    """A continuous quadratic spline, in truncated powers."""
    inner = values[(values > values.min() + 1e-9) & (values < values.max() - 1e-9)]
    ordered = np.sort(inner)
    places = np.ceil(np.arange(1, pieces / 2) * len(inner) / pieces).astype(int)
    knots = np.r_[ordered[places - 1], ordered[-places]]
    powers = np.c_[values, (values[:, None] - knots).clip(0)]
    return np.c_[powers, powers**2]


def net_distances_of_one(instrument, controls, many_valued):
    """-2FF' for the net features of one instrument, whose spread no product moves."""
    point = instrument / instrument.std()
    matrix = centred(distances(point), "v")
    line = net_of(controls, point)
    spread = np.abs(line)
    fits = point - line, spread - net_of(controls, spread)
    curved = spline(fits[0], 9), *map(spline, [fits[1], *many_valued])
    flexible = np.column_stack([controls, point, *curved, fits[0] * fits[1]])
    leading = np.linalg.eigvalsh(-matrix / 2)[-1]
    curves = net_of(flexible, net_of(flexible, matrix).T)
    return curves - 2 * leading * np.outer(line, line) / (line @ line)
