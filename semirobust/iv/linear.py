"""OLS and 2SLS on the net regression, to set beside an estimate."""

import numpy as np

from semirobust.base.covariance import Covariance
from semirobust.base.numerics import Floats
from semirobust.iv.cells import Cells
from semirobust.iv.controls import NetRegression
from semirobust.shared.instruments import two_stage


def linear_fit(
    net: NetRegression,
    instruments: Floats,
    cells: Cells,
    covariance: Covariance,
    df_within: float,
) -> tuple[Floats, Floats]:
    """Every coefficient and its standard error; NaN if they are not identified.

    ``instruments`` are net of the controls. The classical error variance is the sum of
    squares over ``df_within``.
    """
    theta, residuals, loadings = np.empty(0), net.outcome, net.endogenous
    if net.endogenous.size:
        try:
            fit = two_stage(net.outcome, net.endogenous, instruments, net.mass)
        except np.linalg.LinAlgError:
            unknown = np.full(len(net.response), np.nan)
            return unknown, unknown
        theta, residuals, loadings = fit.params, fit.residuals, fit.loadings
    if covariance.kind == "nonrobust":
        variance = float(net.mass @ residuals**2) / df_within
        of_theta = variance * loadings.T @ (net.mass[:, None] * loadings)
        matrix = net.model_covariance(of_theta, variance)
    else:
        rows = net.influence(loadings * residuals[:, None], residuals)
        matrix = cells.covariance(rows, covariance)
    variances = np.diag(matrix)
    return net.params(theta), np.sqrt(np.where(variances >= 0, variances, np.nan))
