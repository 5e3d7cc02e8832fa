"""Models and data that several test files use."""

import numpy as np
import pandas as pd

from semirobust.selection import BinarySelection, HeckProbit

MROZ_OUTCOME = "highwage ~ exper + educ + age"
MROZ_SELECTION = "inlf ~ exper + nwifeinc + educ + age + kidslt6"
MOVE = {"x1": 0, "x3": 0}, {"x1": 1}


def semiparametric(data, formula="y ~ x1 + x3", selection="s ~ x2 + x3", **options):
    return BinarySelection.from_formula(formula, data, selection=selection, **options)


def heckprobit(data, formula="y ~ x1 + x3", selection="s ~ x2 + x3"):
    return HeckProbit.from_formula(formula, data, selection=selection)


def two_indices(nobs, shared):
    """Indices x1 + x3 / 2 and x2 + shared * x3."""
    x1, x2, x3, u, e = np.random.default_rng(0).standard_normal((5, nobs))
    s = x2 + shared * x3 + 0.7 > u
    y = np.where(s, x1 + 0.5 * x3 > 0.4 * u + 0.5 * e, np.nan)
    return pd.DataFrame({"y": y, "s": s, "x1": x1, "x2": x2, "x3": x3})


def survey(nobs, seed):
    """Ten regressors an equation, with dummies, a factor and very different units."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "cents": 4e6 + 1e6 * rng.standard_normal(nobs),
            "year": rng.integers(1990, 2020, nobs),
            "stamp": 1e9 + 1e5 * rng.standard_normal(nobs),
            "rate": 1e-5 * rng.random(nobs),
            "age": rng.integers(20, 65, nobs),
            "female": rng.integers(0, 2, nobs),
            "union": rng.random(nobs) < 0.2,
            "region": rng.choice(["east", "north", "south", "west"], nobs),
            "distance": rng.exponential(10, nobs),
        }
    )
    shared = 0.4 * data.female - 0.3 * data.union + 0.3 * (data.region == "west")
    u, e = rng.standard_normal((2, nobs))
    outcome = (data.cents - 4e6) / 1e6 + (data.year - 2005) / 30 + shared
    outcome += (data.stamp - 1e9) / 3e5 - 1e5 * data.rate + (data.age - 40) / 40
    selection = 2 - data.distance / 7 - (data.age - 40) / 30 + shared
    data["s"] = selection + u > 0
    data["y"] = (outcome + 0.5 * u + 0.85 * e > 0).astype(float).where(data.s)
    return data


_SHARED = "year + stamp + rate + age + female + union + region"
SURVEY = f"y ~ cents + {_SHARED}", f"s ~ distance + {_SHARED}"
