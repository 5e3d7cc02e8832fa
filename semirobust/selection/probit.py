"""The probit, on whitened regressors."""

from functools import partial

import numpy as np
from scipy import special

from semirobust.base.numerics import Bools, Floats
from semirobust.base.threads import sum_over_blocks
from semirobust.shared.newton import Minimum, minimize_newton

LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


def probit_terms(index: Floats) -> tuple[Floats, Floats, Floats]:
    """log Φ and its first two derivatives."""
    if index.min(initial=0) > -30:  # quicker, until Φ underflows
        value = np.log(special.ndtr(index))
    else:
        value = special.log_ndtr(index)
    mills = np.exp(-0.5 * index**2 - LOG_ROOT_TWO_PI - value)
    return value, mills, -mills * (mills + index)


def probit(
    label: Bools,
    design: Floats,
    weight: Floats,
    tolerance: float = 1e-8,
    ridge: float = 0.0,
) -> Minimum:
    """Minimise minus the weighted log-likelihood, plus ridge × |params|² / 2."""
    sign = 2.0 * label - 1

    def terms(params: Floats, rows: slice) -> tuple[float, Floats, Floats]:
        x, q, w = design[rows], sign[rows], weight[rows]
        value, slope, curve = probit_terms(q * (x @ params))
        return float(w @ value), (w * q * slope) @ x, (x.T * (w * curve)) @ x

    def derivatives(params: Floats) -> tuple[float, Floats, Floats]:
        value, score, hessian = sum_over_blocks(partial(terms, params), len(sign))
        return (
            float(ridge * (params @ params) / 2 - value),
            ridge * params - score,
            ridge * np.eye(len(params)) - hessian,
        )

    # The first Newton step from zero needs no special functions.
    weighted = design.T * weight
    linear = np.linalg.lstsq(weighted @ design, weighted @ sign, rcond=None)[0]
    start = np.sqrt(np.pi / 2) * linear
    return minimize_newton(derivatives, start, tolerance=tolerance, maxiter=40)
