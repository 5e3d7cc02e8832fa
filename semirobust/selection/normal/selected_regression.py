"""A normal regression with selection: by maximum likelihood, or Heckman's two steps."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e
from scipy import linalg, special

from semirobust.base.numerics import Floats, Ints, is_positive_definite
from semirobust.selection.normal.likelihood import (
    FARTHEST_START,
    Derivatives,
    SelectedLikelihood,
    Whitened,
    distinct_maxima,
)
from semirobust.selection.probit import (
    LOG_ROOT_TWO_PI,
    probit,
    probit_influence,
    probit_terms,
)
from semirobust.shared.newton import Minimum

# Given rho the likelihood has one maximum (Olsen, 1982), so starts differ in rho alone.
# With a skewed outcome it is often sharply peaked both near 0 and near ±1.
_RIVAL_STARTS = (-0.9, 0.0, 0.9)
# In a large sample those searches take this many selected rows, as many others, and
# this many steps. They are repeated on all rows if they end this far, in atanh(rho),
# from every maximum already known: about three of their standard errors.
_EXPLORED_ROWS, _EXPLORING_STEPS, _ELSEWHERE = 1500, 12, 0.25
# On all the rows, a rough search ends this near to its maximum.
_ROUGHLY_THERE = 0.05


class SelectedRegression(SelectedLikelihood):
    """A normal outcome under selection; the coefficients are followed by sigma and rho.

    With r the outcome's residual over sigma and v the selection index, a selected row
    has the density φ(r) Φ(a) / sigma, where a = (v + rho r) / √(1 - rho²).
    """

    def _indices(self, params: Floats) -> tuple[Floats, Floats]:
        split = self.outcome.shape[1]
        residual = (self.response - self.outcome @ params[:split]) / params[-2]
        return residual, self.selection @ params[split:-2]

    def contributions(self, params: Floats) -> Floats:
        (sigma, rho), (r, index) = params[-2:], self._indices(params)
        signed = -index
        signed[self.selected] = (index[self.selected] + rho * r) / np.sqrt(1 - rho**2)
        value = special.log_ndtr(signed)
        value[self.selected] -= r**2 / 2 + np.log(sigma) + LOG_ROOT_TWO_PI
        return value

    def _derivatives(self, params: Floats, scores: Floats | None) -> Derivatives:
        (sigma, rho), (r, index) = params[-2:], self._indices(params)
        chosen, root = np.flatnonzero(self.selected), np.sqrt(1 - rho**2)
        v, signed = index[chosen], -index
        signed[chosen] = (v + rho * r) / root
        log_cdf, slope, curve = probit_terms(signed)
        mills, bend = slope[chosen], curve[chosen]

        # A selected row's derivatives in r, v and rho (p).
        a_p = (r + rho * v) / root**3
        a_pp = v / root**3 + 3 * rho * a_p / root**2
        d_r, d_p = mills * (rho / root) - r, mills * a_p
        d_rr, d_rv = bend * (rho / root) ** 2 - 1, bend * (rho / root**2)
        d_rp = bend * a_p * (rho / root) + mills / root**3
        d_vp = bend * a_p / root + mills * (rho / root**3)
        d_pp = bend * a_p**2 + mills * a_pp
        # Every row's, in the selection index.
        slope = -slope
        slope[chosen], curve[chosen] = mills / root, bend / root**2

        # r moves by -x / sigma with the coefficients, and by -r / sigma with sigma.
        x, z, w = self.outcome, self.selection, self.weight[chosen]
        z_chosen, k = z.take(chosen, axis=0), x.shape[1]
        d_sigma = -(d_r * r + 1) / sigma
        hessian = np.zeros((len(params), len(params)))
        hessian[:k, :k] = (x.T * (w * d_rr)) @ x / sigma**2
        hessian[:k, k:-2] = (x.T * (w * d_rv)) @ z_chosen / -sigma
        hessian[:k, -2] = (w * (d_rr * r + d_r)) @ x / sigma**2
        hessian[:k, -1] = (w * d_rp) @ x / -sigma
        hessian[k:-2, k:-2] = (z.T * (self.weight * curve)) @ z
        hessian[k:-2, -2] = (w * d_rv * r) @ z_chosen / -sigma
        hessian[k:-2, -1] = (w * d_vp) @ z_chosen
        hessian[-2, -2] = w @ ((d_rr * r + 2 * d_r) * r + 1) / sigma**2
        hessian[-2, -1] = w @ (d_rp * r) / -sigma
        hessian[-1, -1] = w @ d_pp
        hessian = np.triu(hessian) + np.triu(hessian, 1).T
        if scores is not None:
            scores[:] = 0
            scores[chosen, :k] = (d_r / -sigma)[:, None] * x
            scores[:, k:-2] = slope[:, None] * z
            scores[chosen, -2], scores[chosen, -1] = d_sigma, d_p
        parts = (w * d_r) @ x / -sigma, (self.weight * slope) @ z, w @ d_sigma, w @ d_p
        # A step to a negative sigma gives NaN, and so is shortened.
        density = w @ r**2 / 2 + w.sum() * (np.log(sigma) + LOG_ROOT_TWO_PI)
        value = float(self.weight @ log_cdf - density)
        return Derivatives(value, np.hstack(parts), hessian)

    def shape_statistics(self, params: Floats) -> tuple[float, float]:
        """z statistics for more skewness and kurtosis in r than the model implies.

        Among the selected, the Hermite polynomial He_k(r) has the mean
        rho^k He_(k-1)(-v) λ(v), for λ the Mills ratio. Fitting by maximum likelihood
        only lessens the variances, so the statistics are conservative.
        """
        r, index = self._indices(params)
        v, w = index[self.selected], self.weight[self.selected]
        mills = probit_terms(v)[1]

        def mean(series: Floats) -> Floats:
            shrunk = series * params[-1] ** np.arange(len(series))
            return series[0] + hermite_e.hermeval(-v, shrunk[1:]) * mills

        def statistic(degree: int) -> float:
            series = np.eye(degree + 1)[degree]
            centre = mean(series)
            variance = mean(hermite_e.hermemul(series, series)) - centre**2
            terms = hermite_e.hermeval(r, series) - centre
            # Weights that are large where the terms are add the most variance.
            design_effect = (w**2 @ terms**2) / (w @ terms**2)
            return float(w @ terms / np.sqrt(design_effect * (w @ variance)))

        return statistic(3), statistic(4)

    def starts(self, selection: Floats) -> tuple[list[Floats], float]:
        """Starts from a probit's coefficients; and the log-likelihood of least squares.

        Each matches the mean and variance of the selected rows at some rho. The first
        has that of the two-step estimator.
        """
        x, w = self.outcome, self.weight[self.selected]
        _, mills, bend = probit_terms((self.selection @ selection)[self.selected])
        both, weighted = np.column_stack([self.response, mills]), x.T * w
        projection = np.linalg.solve(weighted @ x, weighted @ both)
        both -= x @ projection
        (variance, covariance), (_, spread) = (both.T * w) @ both / w.sum()
        # Least squares leaves the variance sigma² (1 - rho² × shrinkage).
        shrinkage = -(w @ bend) / w.sum() - spread

        def start(rho: float) -> Floats:
            sigma = np.sqrt(variance / (1 - rho**2 * shrinkage))
            return np.hstack([projection @ [1, -rho * sigma], selection, sigma, rho])

        product = covariance / max(spread, np.finfo(float).eps)  # rho × sigma
        rho = product / np.sqrt(max(variance + product**2 * shrinkage, product**2))
        correlations = np.clip(rho, -FARTHEST_START, FARTHEST_START), *_RIVAL_STARTS
        llf = -w.sum() * (np.log(variance) / 2 + 0.5 + LOG_ROOT_TWO_PI)
        return [start(rho) for rho in correlations], float(llf)

    def search(
        self, starts: list[Floats], rng: np.random.Generator, maxiter: int | None
    ) -> list[Minimum]:
        """The maxima reached from some starts, the highest first."""
        ends = [self.maximize(starts[0], maxiter)]
        if len(self.weight) <= 4 * _EXPLORED_ROWS:
            others = (s for s in starts[1:] if not self._leads_to(s, ends[0], maxiter))
            return distinct_maxima(ends + [self.maximize(s, maxiter) for s in others])
        part = self._subsample(rng)
        for start in starts[1:]:
            point = part.maximize(start, _EXPLORING_STEPS, rough=True).point
            known = np.arctanh([end.point[-1] for end in ends])
            if np.abs(known - np.arctanh(point[-1])).min() > _ELSEWHERE:
                point[-1] = np.clip(point[-1], -FARTHEST_START, FARTHEST_START)
                ends.append(self.maximize(point, maxiter))
        return distinct_maxima(ends)

    def _leads_to(self, start: Floats, known: Minimum, maxiter: int | None) -> bool:
        """Whether a rough search ends at a maximum; never for one near rho = ±1."""
        if not known.converged or abs(known.point[-1]) > max(_RIVAL_STARTS):
            return False
        rho = self.maximize(start, maxiter, rough=True).point[-1]
        return bool(abs(np.arctanh(rho) - np.arctanh(known.point[-1])) < _ROUGHLY_THERE)

    def _subsample(self, rng: np.random.Generator) -> "SelectedRegression":
        """Some selected rows and some others, weighted to stand for all."""
        counts = np.zeros(len(self.weight))
        for rows in np.flatnonzero(self.selected), np.flatnonzero(~self.selected):
            size = min(len(rows), _EXPLORED_ROWS)
            counts[rng.choice(rows, size, replace=False)] = len(rows) / size
        return self.resampled(counts)


def with_unit_residuals(
    data: Whitened[SelectedRegression],
) -> Whitened[SelectedRegression]:
    """Replace the outcome by its least-squares residual, scaled to unit size."""
    likelihood = data.likelihood
    x, k = likelihood.outcome, likelihood.outcome.shape[1]
    fitted = likelihood.response @ x / len(x)  # the columns are orthonormal
    residual = likelihood.response - x @ fitted
    scale = np.sqrt(residual @ residual / len(x))
    stretch, origin = np.ones(len(data.origin)), np.zeros(len(data.origin))
    stretch[:k], stretch[-2], origin[:k] = scale, scale, fitted
    return Whitened(
        replace(likelihood, response=residual / scale),
        data.transform * stretch,
        data.params(origin),
        excess=likelihood.weight[likelihood.selected].sum() * np.log(scale),
    )


def first_step(data: SelectedLikelihood) -> Minimum:
    """The probit of selection."""
    return probit(data.selected, data.selection, data.weight)


def first_influence(data: SelectedLikelihood, fit: Minimum, axes: Floats) -> Floats:
    """Each row's part in the error of ``axes @`` that probit's coefficients."""
    return probit_influence(data.selected, data.selection, data.weight, fit, axes)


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

    def influence(self, axes: Floats) -> Floats:
        """Each row's part in the error of ``axes @ point``."""
        data, weighted = self.data, self.weight * self.residuals
        in_steps = axes[:, np.argsort(self._in_order())]
        second, first = np.hsplit(in_steps, [len(self.coefficients)])
        slope, bread = self.sensitivity(self.regressors), second @ self.bread
        # The Mills ratio is also the regressor that multiplies the last equation.
        slope[-1] += (weighted * self.mills_slope) @ data.selection[data.selected]
        rows = first_influence(data, self.probit, first + bread @ slope)
        rows[data.selected] += weighted[:, None] * (self.regressors @ bread.T)
        return rows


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
