"""The bivariate normal probability, with relative accuracy in the tails."""

import numpy as np
from scipy import special

from semirobust.base.numerics import Floats

_TAIL = 1e-5
_PANELS = 16
_ROOTS, _WEIGHTS = special.roots_legendre(16)
_NODES = ((np.arange(_PANELS)[:, None] + (_ROOTS + 1) / 2) / _PANELS).ravel()
_NODE_WEIGHTS = np.tile(_WEIGHTS, _PANELS) / (2 * _PANELS)
_NEGLIGIBLE = 36.0  # a fall in the log of the integrand
_BLOCK_ROWS = 1024


def log_bivariate_cdf(a: Floats, b: Floats, rho: Floats | float) -> Floats:
    """log P(U < a, V < b) for standard normals with correlation in (-1, 1).

    Owen's T function has absolute accuracy only, so small probabilities are
    recomputed as a sum of positive terms.
    """
    a, b, rho = np.broadcast_arrays(a, b, rho)
    a, b = np.where(a == 0, 1e-100, a), np.where(b == 0, 1e-100, b)
    root = np.sqrt((1 - rho) * (1 + rho))
    probability = (
        (special.ndtr(a) + special.ndtr(b) - ((a < 0) != (b < 0))) / 2
        - special.owens_t(a, (b - rho * a) / (a * root))
        - special.owens_t(b, (a - rho * b) / (b * root))
    )
    result = np.log(probability.clip(_TAIL, 1.0))
    small = np.flatnonzero(probability < _TAIL)
    for start in range(0, len(small), _BLOCK_ROWS):
        rows = small[start : start + _BLOCK_ROWS]
        result[rows] = _log_tail(a[rows], b[rows], rho[rows])
    return result


def _log_tail(a: Floats, b: Floats, rho: Floats) -> Floats:
    """The probability at correlation -1, plus the density integrated from -1 to rho.

    With correlation tanh(u), the integrand is log-concave:
    exp(-(a² + b²)/4 - falling e^(-2u) - rising e^(2u)) / (2π cosh u).
    """
    falling = np.maximum((a + b) ** 2 / 8, 1e-60)
    rising = np.maximum((a - b) ** 2 / 8, 1e-60)
    end = np.arctanh(rho)
    peak = np.minimum(end, np.log(falling / rising) / 4)
    level = falling * np.exp(-2 * peak) + rising * np.exp(2 * peak) + _NEGLIGIBLE
    root = level + np.sqrt(np.maximum(level**2 - 4 * falling * rising, 0))
    high = np.minimum(end, np.log(root / (2 * rising)) / 2)
    low = np.log(2 * falling / root) / 2
    low = np.maximum(low, np.minimum(high, 0) - _NEGLIGIBLE)
    width = np.maximum(high - low, 1e-300)
    growth = np.exp(low[:, None] + width[:, None] * _NODES)
    exponent = -falling[:, None] / growth**2 - rising[:, None] * growth**2
    top = exponent.max(axis=1)
    terms = np.exp(exponent - top[:, None]) / (growth + 1 / growth)
    integral = top + np.log(terms @ _NODE_WEIGHTS) + np.log(width / np.pi)

    upper = special.log_ndtr(np.minimum(a, b))
    lower = special.log_ndtr(-np.maximum(a, b))
    with np.errstate(divide="ignore"):
        opposed = upper + np.log(-np.expm1(np.minimum(lower - upper, 0)))
    return np.logaddexp(opposed, integral - (a**2 + b**2) / 4)
