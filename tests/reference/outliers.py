"""Slow, obvious versions of the outlier estimators."""

import itertools

import numpy as np
from scipy import integrate, stats


def least_squares(y, x):
    return np.linalg.lstsq(x, y, rcond=None)[0]


def concentrate(y, x, h, coef, steps, always=0):
    """Concentration steps in which the first ``always`` rows are kept beside h others.

    Of tied rows the first are kept.
    """

    def keep(coef):
        sizes = np.abs(y - x @ coef)[always:].round(9)
        chosen = always + np.argsort(sizes, kind="stable")[:h]
        return np.concatenate([np.arange(always), chosen])

    for _ in range(steps):
        rows = keep(coef)
        coef = least_squares(y[rows], x[rows])
    return coef, np.sum((y - x @ coef)[keep(coef)] ** 2)


def enumerate_lts(y, x, h):
    """The least residual sum of squares over every subset of h rows."""
    subsets = np.array(list(itertools.combinations(range(len(y)), h)))
    outcomes, designs = y[subsets, None], x[subsets]
    resid = outcomes - designs @ (np.linalg.pinv(designs) @ outcomes)
    return (resid**2).sum(axis=(1, 2)).min()


def tau(power, cutoff):
    return integrate.quad(lambda u: u**power * stats.norm.pdf(u), -cutoff, cutoff)[0]


def robustified(y, x, cutoff, steps, start=None):
    """Example 4 of the paper, repeated; ``start`` is (params, scale) or else OLS."""
    if start is None:
        params = least_squares(y, x)
        start = params, np.sqrt(np.mean((y - x @ params) ** 2))
    params, scale = start
    factor = tau(2, cutoff) / tau(0, cutoff)
    for _ in range(steps):
        kept = np.abs(y - x @ params) <= cutoff * scale
        params = least_squares(y[kept], x[kept])
        scale = np.sqrt(np.mean((y - x @ params)[kept] ** 2) / factor)
    return params, scale, kept


def skipping_2sls(y, x, z, cutoff, steps):
    """2SLS on the rows whose last residual was within the cut-off."""
    kept, factor = np.ones(len(y), dtype=bool), 1.0
    for step in range(steps + 1):
        predicted = z[kept] @ least_squares(x[kept], z[kept])
        params = least_squares(y[kept], predicted)
        resid = y - x @ params
        scale = np.sqrt(np.mean(resid[kept] ** 2) / factor)
        if step < steps:
            kept, factor = (
                np.abs(resid) <= cutoff * scale,
                tau(2, cutoff) / tau(0, cutoff),
            )
    return params, scale, kept, predicted


def reweighted(y, x, power, coef, scale, steps=500):
    """Least squares with the weights exp(-power r² / 2), and its consistent scale."""
    for _ in range(steps):
        resid = y - x @ coef
        weights = np.exp(-power * (resid / scale) ** 2 / 2)
        scale = np.sqrt((1 + power) * np.average(resid**2, weights=weights))
        coef = least_squares(y * weights**0.5, x * weights[:, None] ** 0.5)
    return coef, scale
