"""Designs beyond the paper's four, for studies/selection.py."""

import numpy as np
import pandas as pd
from scipy import special, stats


def correlated(nobs, rng, cluster=1):
    """Correlated indices, a Gumbel outcome error and a logistic selection error."""

    def normal():
        shared = rng.standard_normal(nobs // cluster).repeat(cluster)
        return (shared + rng.standard_normal(nobs)) / np.sqrt(2)

    x3, u = 1.5 * normal(), normal()
    x1 = stats.t.ppf(stats.norm.cdf(normal()), 5)
    x2 = (rng.chisquare(4, nobs) - 4) / np.sqrt(8)
    error = stats.gumbel_r.ppf(stats.norm.cdf(0.6 * u + 0.8 * normal()))
    s = x2 + x3 + 0.7 > 0.6 * stats.logistic.ppf(stats.norm.cdf(u))
    y = np.where(s, x1 + 0.5 * x3 > error, np.nan)
    data = pd.DataFrame({"y": y, "s": s, "x1": x1, "x2": x2, "x3": x3})
    data["cluster"] = np.arange(nobs) // cluster
    effect = np.diff(stats.gumbel_r.cdf([0, 1]))[0]
    data.attrs.update(params={"x3": 0.5, "select_x3": 1}, effect=effect, baseline=0)
    return data


def drawn_at_random(nobs, rng, cluster=1):
    """A new design in each call: its regressors, slopes, steepness and errors.

    Returns the data and the formulas. One to four regressors enter both equations,
    and ``attrs["params"]`` holds each equation's ratio for the first, x3. Half the
    variance of every regressor and error is shared within clusters of ``cluster`` rows.
    The effect is of x1, from -0.5 to 0.5, with the others at their mean of zero.
    """

    def normal(count):
        own = rng.standard_normal((count, nobs))
        if cluster == 1:
            return own
        shared = rng.standard_normal((count, nobs // cluster)).repeat(cluster, axis=1)
        return (shared + own) / np.sqrt(2)

    count, common = rng.integers(3, 7), np.sqrt(rng.uniform(0, 0.45))
    loadings = common * rng.choice([-1, 1], (count, 1))
    x = loadings * normal(1)
    x += np.sqrt(1 - common**2) * normal(count)
    for j in range(count):  # normal, skewed or, but for the normalisers, a dummy
        kinds = x[j], np.exp(0.4 * x[j]), x[j] > rng.uniform(-0.7, 0.7)
        x[j] = stats.zscore(kinds[rng.integers(2 if j < 2 else 3)].astype(float))
    outcome, selection = rng.uniform(-1, 1, (2, count))
    outcome[:2], selection[:2] = (1, 0), (selection[0] * rng.integers(2), 1)
    rho, (u, e) = rng.uniform(-0.8, 0.8), normal(2)
    e = rho * u + np.sqrt(1 - rho**2) * e
    law = stats.norm()
    if rng.random() < 0.5:
        deviation = stats.gumbel_r.std()
        law = stats.gumbel_r(-np.euler_gamma / deviation, 1 / deviation)
        e = law.ppf(special.ndtr(e))
    s = stats.zscore(selection @ x) * rng.uniform(0.8, 2) + rng.uniform(0, 1) > u
    steepness, shift = rng.uniform(0.7, 2) / np.std(outcome @ x), rng.uniform(-0.5, 0.5)
    y = steepness * outcome @ x + shift > e
    names = [f"x{j + 1}" for j in range(count)]
    data = pd.DataFrame(x.T, columns=names).assign(s=s, y=np.where(s, y, np.nan))
    data["cluster"] = np.arange(nobs) // cluster
    data.attrs["params"] = {"x3": outcome[2], "select_x3": selection[2]}
    effect = np.diff(law.cdf(shift + steepness * np.array([-0.5, 0.5])))[0]
    data.attrs.update(effect=effect, baseline=-0.5, held=names[2:])
    shared = " + ".join(names[2:])
    return data, {
        "formula": f"y ~ x1 + {shared}",
        "selection": f"s ~ x2 + {shared}" + " + x1" * bool(selection[0]),
    }


CAP, RHO = 0.8, 0.5


def capped(nobs, rng):
    """Normal errors, and a fifth of the rows that are never selected."""
    x1, x2, x3, u, e = rng.standard_normal((5, nobs))
    s = (x2 + x3 + 0.7 > u) & (rng.random(nobs) < CAP)
    y = np.where(s, x1 + 0.5 * x3 > RHO * u + np.sqrt(1 - RHO**2) * e, np.nan)
    return pd.DataFrame({"y": y, "s": s, "x1": x1, "x2": x2, "x3": x3})


def capped_probabilities(x1, x2, x3):
    """The true probabilities of `capped` at a point, by ``which``."""
    indices = [x1 + 0.5 * x3, x2 + x3 + 0.7]
    joint = CAP * stats.multivariate_normal(cov=[[1, RHO], [RHO, 1]]).cdf(indices)
    selection = CAP * special.ndtr(indices[1])
    return {"selection": selection, "joint": joint, "conditional": joint / selection}


def sampled_on_the_outcome(nobs, rng):
    """`correlated`, with successes that have a positive x3 drawn a third as often."""
    data = correlated(nobs, rng)
    rate = np.where((data.y == 1) & (data.x3 > 0), 1 / 3, 1)
    return data.assign(weight=1 / rate)[rng.random(nobs) < rate]
