"""Coordinates in which regressors are uncorrelated and of unit size.

Every search runs in them, so that its tolerances mean the same for any data.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from semirobust.base.numerics import (
    WELL_CONDITIONED,
    Floats,
    is_positive_definite,
    triangular_factor,
)


def whitening(values: Floats) -> Floats:
    """Upper triangular T such that ``values @ T`` has identity second moments.

    Coefficients ``b`` on the whitened columns are ``T @ b`` on the original ones.
    ``values`` (rows × columns) must have full column rank.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        moments = values.T @ values / len(values)
    if is_positive_definite(moments, WELL_CONDITIONED):
        factor = linalg.lapack.dpotrf(moments)[0]
    else:
        factor = triangular_factor(values)
        factor *= np.sign(np.diag(factor))[:, None] / np.sqrt(len(values))
    inverse = linalg.solve_triangular(factor, np.eye(len(factor)), check_finite=False)
    return np.ascontiguousarray(inverse)


class Standardizer(NamedTuple):
    """The affine map ``(exog - centre) @ transform`` to whitened regressors."""

    centre: Floats
    transform: Floats

    def __call__(self, exog: Floats) -> Floats:
        return (self.transform.T @ (exog - self.centre).T).T  # in Fortran order

    def direction(self, coefficients: Floats) -> Floats:
        """The unit vector that gives the same index as these coefficients."""
        whitened = np.linalg.solve(self.transform, coefficients)
        return whitened / np.linalg.norm(whitened)


def standardize(exog: Floats, weights: Floats | None = None) -> Standardizer:
    """The map that gives columns without a constant mean 0 and identity covariance."""
    if weights is None:
        centre = exog.mean(axis=0)
        return Standardizer(centre, whitening(exog - centre))
    # Measured from a row that counts, a column that is constant under the weights is
    # exactly zero, and so is seen to be collinear.
    origin = exog[weights.argmax()]
    centred = exog - origin
    shift = weights @ centred / weights.sum()
    centred -= shift
    centred *= np.sqrt(weights / weights.mean())[:, None]
    return Standardizer(origin + shift, whitening(centred))


def whiten_design(exog: Floats, constant: int | None) -> tuple[Floats, Floats]:
    """Whitened columns, and the T that takes their coefficients to the original ones.

    If column ``constant`` is the intercept, the others are centred first, which keeps
    the digits of a regressor far from zero. That column stays one of ones.
    """
    if constant is None:
        transform = whitening(exog)
        return exog @ transform, transform
    centre = exog.mean(axis=0)
    centre[constant] = 0
    centred = exog - centre
    transform = whitening(centred)
    whitened = centred @ transform
    transform[constant] -= centre @ transform
    return whitened, transform
