"""Slow, obvious twins of the estimators for a continuous outcome under selection.

Also the designs on which the tests, studies and benchmarks try them.
"""

import numpy as np
import pandas as pd
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

OUTCOME, SELECTION = "y ~ x + d", "s ~ z + x + d"
TRUTH = {"Intercept": 1.0, "x": 1.0, "d": 0.5}
ERRORS = ("normal", "skewed", "heavy-tailed", "U-shaped")


def errors(kind, nobs, rng):
    """The errors of selection and of the outcome, of mean 0 and variance 1."""
    u, e = rng.standard_normal((2, nobs))
    if kind == "skewed":  # lognormal
        u, e = (np.exp([u, e]) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
    elif kind == "heavy-tailed":  # bivariate t with 3 degrees of freedom
        u, e = np.array([u, e]) / np.sqrt(rng.chisquare(3, nobs))
    elif kind == "U-shaped":  # the outcome is high at both extremes of selection
        return u, 0.7 * (u**2 - 1) / np.sqrt(2) + np.sqrt(0.51) * e
    return u, 0.7 * u + np.sqrt(0.51) * e


def draw(kind, nobs, rng, shift=0.4, strength=0.6):
    """A sample; ``strength`` is the coefficient of the excluded regressor z."""
    rng = np.random.default_rng(rng)
    x, z = rng.standard_normal((2, nobs))
    d = rng.integers(0, 2, nobs)
    u, error = errors(kind, nobs, rng)
    s = shift + strength * z + 0.8 * x - 0.5 * d + u > 0
    y = np.where(s, 1 + x + 0.5 * d + error, np.nan)
    return pd.DataFrame({"y": y, "s": s.astype(int), "x": x, "d": d, "z": z})


def loglikeobs(params, y, x, s, z):
    """Heckman's likelihood: the outcome's density times P(selected | outcome)."""
    beta, gamma = np.split(params[:-2], [x.shape[1]])
    sigma, rho = params[-2:]
    mean = z @ gamma + rho * (y - x @ beta) / sigma
    seen = stats.norm.logpdf(y, x @ beta, sigma)
    seen += stats.norm.logsf(0, mean, np.sqrt(1 - rho**2))
    return np.where(s == 1, seen, stats.norm.logcdf(-z @ gamma))


def two_step_moments(params, y, x, s, z):
    """The equations that both steps solve, a row for each row of the data."""
    beta, gamma = np.split(params[:-1], [x.shape[1]])
    p, density = special.ndtr(z @ gamma), stats.norm.pdf(z @ gamma)
    residual = np.where(s == 1, y - x @ beta - params[-1] * density / p, 0)
    score = (s - p) * density / (p * (1 - p))
    return np.column_stack(
        [residual[:, None] * x, score[:, None] * z, residual * density / p]
    )


def sandwich(moments, params):
    """The covariance of the root of some moments, by numerical derivatives."""
    slope = approx_fprime(params, lambda p: moments(p).sum(axis=0), centered=True)
    influence = moments(params) @ np.linalg.inv(slope).T
    return influence.T @ influence


def natural_spline(values, knots):
    """The truncated-power basis of a natural cubic spline, with its constant."""

    def cubic(knot):
        rise = (values - knot).clip(0) ** 3 - (values - knots[-1]).clip(0) ** 3
        return rise / (knots[-1] - knot)

    curved = [cubic(knot) - cubic(knots[-2]) for knot in knots[:-2]]
    return np.column_stack([np.ones(len(values)), values, *curved])
