"""The eight linear designs of Tsyawo and Soale's replication package (June 2025)."""

import numpy as np
from scipy import special

TRUTH = 0.5
# Their estimator, in this package's options.
AUTHORS = {"centering": "v", "instrument_transform": "none"}
# Their RMSE and rejection rate for the first coefficient, with 500 rows.
PRINTED = {
    "0a": (0.047, 0.054),
    "0b": (0.118, 0.056),
    "1a": (0.109, 0.051),
    "1b": (0.142, 0.022),
    "1c": (0.043, 0.055),
    "2a": (0.083, 0.041),
    "2b": (0.131, 0.049),
    "3": (0.043, 0.071),
}
_QUARTILE = special.ndtri(0.75)


def authors_sample(design, nobs, rng):
    """The outcome, the regressors (the one of interest first) and the instruments."""
    a, other, normal = rng.standard_normal((3, nobs))
    b = -0.2 * a + 0.96**0.5 * other
    uniform = rng.uniform(-(3**0.5), 3**0.5, nobs)
    error = u = normal if design in ("0a", "1c") else (normal**2 - 1) / 2**0.5
    v = -0.2 * u + 0.96**0.5 * uniform
    d, x, z = a + v, b, [a, b]
    if design in ("0a", "0b"):
        d = a
        if design == "0b":
            error = rng.standard_cauchy(nobs) * (0.1 + np.abs(a))
    elif design == "1a":
        z = [np.abs(a) < _QUARTILE, b]
    elif design == "1b":
        d = v < _QUARTILE - np.abs(a)
    elif design == "1c":
        error = u / (0.1 + np.abs(a))
    else:
        angle = rng.uniform(0, 2 * np.pi, nobs)
        d, x = {
            "2a": (a + v, 0.2 * a + a**2),
            "2b": (np.cos(angle) + 0.2 * u, np.sin(angle)),
            "3": (0.2 * u + uniform * a**2, a),
        }[design]
        z = [x]
    return TRUTH * d - 0.5 * x + error, np.c_[d, x], np.column_stack(z)
