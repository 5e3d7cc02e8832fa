"""Heckman's two steps: a probit, then least squares with its inverse Mills ratio."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from semirobust.base.numerics import Floats, Ints, is_positive_definite
from semirobust.selection.normal.likelihood import Whitened
from semirobust.selection.normal.selected_regression import SelectedRegression
from semirobust.selection.probit import probit, probit_terms
from semirobust.shared.newton import Minimum


def first_step(data: SelectedRegression) -> Minimum:
    """The probit of selection."""
    return probit(data.selected, data.selection, data.weight)


def probit_influence(data: SelectedRegression, fit: Minimum) -> Floats:
    """Each row's part in the error of the probit's coefficients."""
    sign = 2.0 * data.selected - 1
    slope = sign * probit_terms(sign * (data.selection @ fit.point))[1]
    return (data.weight * slope)[:, None] * data.selection @ np.linalg.inv(fit.hessian)


class TwoStep(NamedTuple):
    """The second step. Its arrays have the selected rows."""

    data: SelectedRegression
    probit: Minimum
    regressors: Floats  # the outcome's, then the Mills ratio
    weight: Floats
    bread: Floats  # the inverse of the regressors' weighted products
    coefficients: Floats
    residuals: Floats
    mills_slope: Floats  # the ratio's derivative in the index: Heckman's -δ

    @property
    def point(self) -> Floats:
        """The outcome's coefficients, the probit's, and that of the Mills ratio."""
        own = self.coefficients
        return np.hstack([own[:-1], self.probit.point, own[-1]])

    @property
    def sigma(self) -> float:
        """The deviation of the outcome's error in the whole population."""
        squares = self.residuals**2 - self.coefficients[-1] ** 2 * self.mills_slope
        return float(np.sqrt(np.average(squares, weights=self.weight)))

    def _in_order(self) -> Ints:
        """Takes (second step, probit) to the order of `point`."""
        k = len(self.coefficients)
        return np.r_[: k - 1, k : k + len(self.probit.point), k - 1]

    def sensitivity(self, columns: Floats) -> Floats:
        """The derivative of Σ weight × columns × residual in the probit's params."""
        moved = -self.coefficients[-1] * self.weight * self.mills_slope
        return (columns.T * moved) @ self.data.selection[self.data.selected]

    def covariance(self) -> Floats:
        """Heckman's (1979) covariance of `point`, for unweighted rows.

        An implied correlation beyond ±1 is taken as ±1, which keeps variances positive.
        """
        product, x = self.coefficients[-1], self.regressors
        variances = max(self.sigma**2, product**2) + product**2 * self.mills_slope
        own = self.bread @ ((x.T * variances) @ x) @ self.bread
        first = np.linalg.inv(self.probit.hessian)
        response = self.bread @ self.sensitivity(x)
        across = response @ first
        whole = np.block([[own + across @ response.T, across], [across.T, first]])
        return whole[np.ix_(self._in_order(), self._in_order())]

    def influence(self) -> Floats:
        """Each row's part in the error of `point`."""
        data, weighted = self.data, self.weight * self.residuals
        first = probit_influence(data, self.probit)
        slope = self.sensitivity(self.regressors)
        # The Mills ratio is also the regressor that multiplies the last equation.
        slope[-1] += (weighted * self.mills_slope) @ data.selection[data.selected]
        own = first @ (self.bread @ slope).T
        own[data.selected] += weighted[:, None] * self.regressors @ self.bread
        return np.hstack([own[:, :-1], first, own[:, -1:]])


def second_step(data: SelectedRegression, fit: Minimum) -> TwoStep:
    """Least squares; LinAlgError if the Mills ratio is collinear with the rest."""
    _, mills, slope = probit_terms((data.selection @ fit.point)[data.selected])
    x, weight = np.column_stack([data.outcome, mills]), data.weight[data.selected]
    weighted = x.T * weight
    if not is_positive_definite(products := weighted @ x):
        raise np.linalg.LinAlgError("The regressors are collinear.")
    bread = linalg.inv(products)
    coefficients = bread @ (weighted @ data.response)
    residuals = data.response - x @ coefficients
    return TwoStep(data, fit, x, weight, bread, coefficients, residuals, slope)


def in_user_units(data: Whitened[SelectedRegression], point: Floats) -> Floats:
    """The parameters for a whitened point, whose ``mills`` has the units of sigma."""
    return data.params(np.append(point, 0))[:-1]


def refit(
    data: Whitened[SelectedRegression], raw: SelectedRegression, counts: Ints
) -> Floats | None:
    """Both steps on one bootstrap draw; ``raw`` is in the user's units."""
    if raw.resampled(counts).is_separated():
        return None
    drawn = data.likelihood.resampled(counts)
    fit = first_step(drawn)
    if not (fit.converged and is_positive_definite(fit.hessian)):
        return None
    return in_user_units(data, second_step(drawn, fit).point)
