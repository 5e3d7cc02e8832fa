"""Small panels for the tests."""

import numpy as np

from semirobust import simulate
from semirobust._ext.unit_rows import demean
from semirobust.panel.limits import Limits
from semirobust.panel.pairs import Pairs
from semirobust.shared.whitening import whitening

FORMULA = "y ~ x1 + x2"


def fit(estimator, data, formula=FORMULA, cov_type="sandwich", reps=None, **options):
    model = estimator.from_formula(formula, data, groups="unit", **options)
    return model.fit(cov_type=cov_type, cov_kwds=reps and {"reps": reps})


def between(units, periods, *, moving=False, **design):
    """A panel whose ``latent`` outcome is censored at ``low`` and ``high``."""
    data = simulate.panel(units, periods, censored=0.0, **design)
    data["latent"] = data.y - data.y.median()
    data["low"] = -1.1 + moving * 0.3 * data.period
    data["high"] = 1.3 + moving * 0.7 * (data.period % 2)
    return data.assign(y=data.latent.clip(data.low, data.high))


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


def standardized(y, x, unit, *, truncated=False, adjacent=False, limits=(0.0, np.inf)):
    starts = starts_of(unit)
    options = {"limits": Limits(*limits), "adjacent": adjacent}
    within = demean(np.ascontiguousarray(x), np.arange(len(y)), starts)
    white = whitening(within.T)
    return Pairs.standardize(
        y, within, white, unit, starts, truncated=truncated, **options
    )


def unscaled(y, x, unit, *, truncated=False, adjacent=False):
    """Pairs in the data's own units, so that exact ties reach the kernels."""
    none, x = (unit[:0], unit[:0]), np.ascontiguousarray(x.T)
    layout = (unit, starts_of(unit), none, adjacent, truncated)
    return Pairs(y, x, 0.0, *layout, 1.0, np.eye(len(x)))
