"""Small panels for the tests."""

import numpy as np

from semirobust._ext.unit_rows import demean
from semirobust.panel.pairs import Pairs
from semirobust.shared.whitening import whitening

FORMULA = "y ~ x1 + x2"


def fit(estimator, data, formula=FORMULA, cov_type="sandwich", reps=None, **options):
    model = estimator.from_formula(formula, data, groups="unit", **options)
    return model.fit(cov_type=cov_type, cov_kwds=reps and {"reps": reps})


def random_panel(rng, units, k, *, dummies=False, rounded=False, null=False, most=5):
    """y, x and unit; dummies, rounding and a zero coefficient each make ties."""
    lengths = rng.integers(1, most + 1, units)
    unit = np.repeat(np.arange(units), lengths)
    x = rng.normal(size=(len(unit), k))
    x = (x > 0.3) * 1.0 if dummies else x
    latent = x @ rng.normal(size=k) * (not null) + rng.normal(size=units)[unit]
    y = np.maximum(latent + rng.normal(size=len(unit)), 0)
    return y.round() if rounded else y, x, unit


def starts_of(unit):
    return np.append(0, np.cumsum(np.bincount(unit)))


def standardized(y, x, unit, *, truncated=False, adjacent=False):
    starts = starts_of(unit)
    options = {"limit": 0.0, "right": False, "adjacent": adjacent}
    within = demean(np.ascontiguousarray(x), np.arange(len(y)), starts)[0]
    white = whitening(within.T)
    return Pairs.standardize(
        y, within, white, unit, starts, truncated=truncated, **options
    )


def unscaled(y, x, unit, *, truncated=False, adjacent=False):
    """Pairs in the data's own units, so that exact ties reach the kernels."""
    none, x = (unit[:0], unit[:0]), np.ascontiguousarray(x.T)
    layout = (unit, starts_of(unit), none, adjacent, truncated)
    return Pairs(y, x, 0.0, *layout, 1.0, np.eye(len(x)))
