"""The four models against pyfixest's 2SLS and a search on dcor, and at scale."""

import functools

import numpy as np
import pandas as pd
from scipy import optimize

from benchmarks.harness import Comparison, Kernel, PythonPeer, Scaling
from semirobust._ext import distance_sums as kernels
from semirobust._ext.running_sums import running_norms
from semirobust.iv import MMD, MDep, PartialMDep, PartialMMD
from semirobust.iv.distances import exact_distances, sliced_distances
from studies.iv_applications import APPLICATIONS

FOUR = "y ~ x1 + x2 + x3 + [d ~ z]"
CONTROLS = " + ".join(f"x{j}" for j in range(30))
THIRTY = f"y ~ {CONTROLS} + [d ~ z]"
FERTILITY = APPLICATIONS["angrist-evans"]


def data(rows):
    z, x1, x2, x3, u, v = np.random.default_rng(0).standard_normal((6, rows))
    d = z + 0.6 * u + 0.8 * v
    columns = {"d": d, "z": z, "x1": x1, "x2": x2, "x3": x3}
    return pd.DataFrame({"y": d + x1 + x2 + x3 + u, **columns})


def wide_data(rows):
    draws = np.random.default_rng(0).standard_normal((33, rows))
    z, u, v = draws[30:].copy()
    draws[31] = z + 0.6 * u + 0.8 * v + draws[0]
    draws[32] = draws[31] + draws[0] + u
    names = [*(f"x{j}" for j in range(30)), "z", "d", "y"]
    return pd.DataFrame(draws.T, columns=names, copy=False)


def grouped_data():
    frame = data(200_000)
    rng = np.random.default_rng(1)
    group = rng.integers(30, size=len(frame))
    effect = rng.standard_normal(30)[group]
    return frame.assign(group=group, d=frame.d + effect, y=frame.y + 2 * effect)


def fertility():
    """pyfixest needs numbers on both sides of the first stage."""
    return FERTILITY.load().astype({"more": float, "samesex": float})


def two_stage(formula, name, frame):
    from pyfixest import feols

    return feols(formula, frame, vcov="hetero").coef()[name]


def coefficient(model, formula, name, frame):
    """The whole fit, with the robust set that a partial form's summary shows."""
    return model.from_formula(formula, frame).fit().params[name]


def against_two_stage(title, load, model, formulas, name, target):
    """``formulas`` are ours and pyfixest's."""
    peer = functools.partial(two_stage, formulas[1], name)
    return Comparison(
        f"{model.__name__}, {title} (coefficient)",
        load,
        functools.partial(coefficient, model, formulas[0], name),
        PythonPeer("pyfixest's 2SLS", peer, ("pyfixest",)),
        target,
    )


def fit(model, formula, frame, **options):
    return model.from_formula(formula, frame, **options).fit().objective


def nelder_mead(frame):
    """One run from OLS, with scipy's default tolerances and no covariance."""
    from dcor import u_distance_covariance_sqr

    y, x = frame.y.to_numpy(), frame[["x1", "x2", "x3", "d"]].to_numpy()
    z = frame[["x1", "x2", "x3", "z"]].to_numpy()
    z = z / z.std(axis=0)
    start = np.linalg.lstsq(x - x.mean(axis=0), y, rcond=None)[0]
    return optimize.minimize(
        lambda params: u_distance_covariance_sqr(y - x @ params, z),
        start,
        method="Nelder-Mead",
    ).fun


def prefix_arguments(rows, dims, channels=1):
    rng, position = np.random.default_rng(0), np.arange(rows)
    points, values = rng.standard_normal((rows, dims)), rng.random((channels, rows))
    return points, (values, 0 * position, position)


def euclidean():
    points, rest = prefix_arguments(20_000, 4)
    return functools.partial(kernels.euclidean_sums, points.T.copy(), *rest)


def sliced():
    points, rest = prefix_arguments(1_000_000, 4)
    slices = sliced_distances(points)
    return functools.partial(
        kernels.sliced_sums, points, slices.directions, slices.edges, *rest
    )


def line():
    points, rest = prefix_arguments(1_000_000, 1, channels=2)
    ranks = exact_distances(points).ranks
    return functools.partial(kernels.line_sums, points[:, 0], ranks, len(ranks), *rest)


def running():
    rng, rows = np.random.default_rng(0), 1_000_000
    residuals, features = rng.standard_normal(rows), rng.standard_normal((rows, 25))
    arguments = residuals, residuals.argsort(), features, np.full(rows, 1 / rows)
    return lambda n_threads: running_norms(*arguments)


COMPARISONS = [
    Comparison(
        "MDep, 4 regressors, n = 2,000",
        functools.partial(data, 2000),
        functools.partial(fit, MDep, FOUR),
        PythonPeer("Nelder-Mead on dcor", nelder_mead, ("dcor",)),
        100,
    ),
    *(
        against_two_stage(
            "Angrist and Evans, n = 254,654",
            fertility,
            model,
            (
                FERTILITY.formula,
                "work ~ age + afam + hispanic + other | more ~ samesex",
            ),
            "more",
            target,
        )
        for model, target in ((PartialMMD, 1), (PartialMDep, 0.4), (MDep, 0.5))
    ),
    *(
        against_two_stage(
            f"continuous instrument, {title}, n = 200,000", load, model, both, "d", aim
        )
        for title, load, both in (
            (
                "30 dummies",
                grouped_data,
                ("y ~ C(group) + [d ~ z]", "y ~ C(group) | d ~ z"),
            ),
            (
                "30 absorbed",
                grouped_data,
                ("y ~ [d ~ z] | group", "y ~ 1 | group | d ~ z"),
            ),
            (
                "30 continuous controls",
                functools.partial(wide_data, 200_000),
                (THIRTY, f"y ~ {CONTROLS} | d ~ z"),
            ),
        )
        for model, aim in ((PartialMMD, 1), (PartialMDep, 0.4))
    ),
]


SCALING = [
    *(
        Scaling(
            f"{model.__name__}, 30 controls",
            wide_data,
            functools.partial(fit, model, THIRTY),
        )
        for model in (PartialMMD, PartialMDep)
    ),
    Scaling("MDep, 1 instrument", data, functools.partial(fit, MDep, "y ~ [d ~ z]")),
    Scaling("MDep, 4 instruments, sliced", data, functools.partial(fit, MDep, FOUR)),
    Scaling("MMD, 4 instruments, sliced", data, functools.partial(fit, MMD, FOUR)),
    Scaling(
        "MDep, 4 instruments, exact (quadratic)",
        data,
        functools.partial(fit, MDep, FOUR, method="exact"),
        50_000,
    ),
]

KERNELS = [
    # A pair takes 13 operations and a square root, which is what limits the loop.
    Kernel("Euclidean distance sums", euclidean, flops=14 * 20_000**2 / 2),
    # A row takes 64 projections of 8 operations, and 8 for each of their 16 cells.
    Kernel("Sliced distance sums", sliced, flops=1e6 * 64 * (8 + 8 * 16)),
    # Each row and channel visits about 20 tree nodes of 16 bytes, at random.
    Kernel("Distance sums on a line", line, bytes=2 * 1e6 * 20 * 16),
    # Each row's 25 features are read once, at random, with five numbers beside them.
    Kernel("Running norms of features (one thread)", running, bytes=1e6 * 30 * 8),
]
