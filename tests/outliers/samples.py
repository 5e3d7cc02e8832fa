"""Data for the tests of the outlier family."""

import numpy as np
import pandas as pd

ASYMPTOTIC = {"calibrate": False}
# For tests of the numbers alone, on data that the checks would rightly warn of.
QUICK = {"cov_kwds": ASYMPTOTIC, "check": False}


def regression(nobs, width=2, seed=0):
    """An intercept, normal regressors, unit coefficients and normal errors."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(nobs), rng.standard_normal((nobs, width - 1))])
    return x.sum(axis=1) + rng.standard_normal(nobs), x


def with_factor(nobs, levels, share, leverage, seed=0):
    """y = effect + 2x + ε, with a share of the rows moved in x or in y."""
    rng = np.random.default_rng(seed)
    level, x = np.arange(nobs) % levels, rng.standard_normal(nobs)
    effects = 5 * rng.standard_normal(levels)
    y = effects[level] + 2 * x + rng.standard_normal(nobs)
    bad = rng.permutation(nobs) < share * nobs
    x, y = (x + 15 * bad, y) if leverage else (x, y + 15 * bad)
    return pd.DataFrame({"y": y, "x": x, "level": level, "bad": bad}), effects


def panel(units, periods, seed=0, keep=1.0):
    """y = 2x + unit and period effects + ε, with about a share of the rows kept."""
    rng = np.random.default_rng(seed)
    unit, period = np.divmod(np.arange(units * periods), periods)
    effect = rng.standard_normal(units)[unit] + np.sin(period)
    x, error = rng.standard_normal((2, len(unit)))
    columns = {"y": 2 * (x + effect) + 5 * effect + error, "x": x + effect}
    frame = pd.DataFrame(columns | {"unit": unit, "period": period})
    return frame[rng.random(len(unit)) < keep].copy()


def instrumented(nobs, seed=0):
    """y = 1 + 2d + w + ε, with d endogenous and the instruments z and v."""
    w, z, v, error, noise = np.random.default_rng(seed).standard_normal((5, nobs))
    d = z + (v + w) / 2 + 0.6 * error + 0.8 * noise
    return pd.DataFrame({"y": 1 + 2 * d + w + error, "d": d, "w": w, "z": z, "v": v})
