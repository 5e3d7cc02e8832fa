"""The residuals as a function of coordinates free of the user's units."""

from dataclasses import dataclass, replace
from math import inf, isfinite

import numpy as np
from scipy import optimize

from semirobust.base.numerics import Floats, Ints, is_positive_definite
from semirobust.iv.controls import MAD_TO_DEVIATION
from semirobust.iv.dependence import Dependence
from semirobust.iv.descent import Function
from semirobust.iv.links import AnyLink
from semirobust.shared.whitening import whitening

# No step of the search moves a residual this many scales, so its rank is settled.
_FAR_RESIDUAL = 1e6
# A curve whose residuals spread this many times more than the preliminary fit's has
# blown up.
_BLOWN_UP = 3
# The preliminary fit is Huber's, cut at two scales. It only has to be near, so it stops
# at a step of 3% of the scale.
_HUBER_CUT, _HUBER_STEP, _HUBER_ROUNDS = 2, 0.03, 30


@dataclass(frozen=True)
class Equation:
    """u(point) = outcome - point @ design, in units of the residuals' scale.

    The point 0 is a preliminary fit, and there the Jacobian is whitened.
    """

    outcome: Floats
    design: Floats  # regressors x rows

    def take(self, rows: Ints) -> "Equation":
        """The same equation on some of the rows."""
        return Equation(self.outcome[rows], self.design.take(rows, axis=1))

    def residuals(self, point: Floats) -> Floats:
        return self.outcome - point.dot(self.design)

    def slopes(self, point: Floats) -> Floats:
        """Minus the Jacobian of the residuals, regressors x rows."""
        return self.design

    def admits(self, point: Floats) -> bool:
        """Whether a minimum at ``point`` may be an estimate."""
        return True

    def objective(self, dependence: Dependence) -> Function:
        """The function from a point to Q and its gradient."""
        outcome, design, factor = self.outcome, self.design, -2 / dependence.pairs

        def function(point: Floats) -> tuple[float, Floats]:
            value, sums = dependence(outcome - point.dot(design))
            return value, factor * design.dot(sums)

        return function


@dataclass(frozen=True)
class CurvedEquation(Equation):
    """u(point) = outcome - g(index + point @ design) / scale, g the inverse link."""

    index: Floats
    link: AnyLink
    scale: float

    def take(self, rows: Ints) -> "Equation":
        part = super().take(rows)
        index = self.index[rows]
        return replace(self, outcome=part.outcome, design=part.design, index=index)

    def residuals(self, point: Floats) -> Floats:
        fitted = self.link.inverse(self.index + point.dot(self.design))
        return self.outcome - fitted / self.scale

    def slopes(self, point: Floats) -> Floats:
        slope = self.link.inverse_slope(self.index + point.dot(self.design))
        return self.design * (slope / self.scale)

    def admits(self, point: Floats) -> bool:
        # When the index blows up a few fitted values, Q takes the sign of their few
        # A_ij. Such minima exist in most samples and say nothing about the model.
        return _spread(self.residuals(point)) < _BLOWN_UP * _spread(
            self.residuals(0 * point)
        )

    def objective(self, dependence: Dependence) -> Function:
        def function(point: Floats) -> tuple[float, Floats]:
            with np.errstate(all="ignore"):
                residuals = self.residuals(point)
                if not np.abs(residuals).max() < 1e100:
                    return inf, point
                value, sums = dependence(residuals)
                gradient = -2 / dependence.pairs * self.slopes(point).dot(sums)
            return (value if isfinite(gradient.sum()) else inf), gradient

        return function


@dataclass(frozen=True)
class Coordinates:
    """params = origin + axes @ point; residuals are divided by ``scale``."""

    origin: Floats
    axes: Floats
    scale: float

    def params(self, point: Floats) -> Floats:
        return self.origin + self.axes @ point

    def point(self, params: Floats) -> Floats:
        return np.asarray(np.linalg.solve(self.axes, params - self.origin), float)


def _spread(residuals: Floats) -> float:
    return float(np.abs(residuals - np.median(residuals)).mean())


def _median_scale(residuals: Floats) -> float:
    return MAD_TO_DEVIATION * float(np.median(np.abs(residuals - np.median(residuals))))


def _huber_fit(outcome: Floats, design: Floats) -> tuple[Floats, float]:
    """Rough slopes on whitened rows, and a scale, that wild errors cannot spoil.

    Least squares stands in where ties in the residuals make the scale collapse.
    """
    design = np.vstack([np.ones(len(outcome)), design])
    first = params = design.dot(outcome) / len(outcome)
    for _ in range(_HUBER_ROUNDS):
        residuals = outcome - params @ design
        scale = _median_scale(residuals)
        if scale <= 1e-12 * np.abs(params).max():
            break
        weighted = design / np.maximum(np.abs(residuals) / (_HUBER_CUT * scale), 1)
        step = np.linalg.lstsq(weighted @ design.T, weighted @ residuals, rcond=None)[0]
        params = params + step
        if step @ step < (_HUBER_STEP * scale) ** 2:
            return params[1:], scale
    return first[1:], float(np.std(outcome - first @ design))


def _check_scale(scale: float, outcome: Floats) -> None:
    if scale <= 1e-12 * (_median_scale(outcome) or outcome.std()):
        raise ValueError(
            "The regressors fit the outcome exactly, so there is no error whose "
            "dependence could be measured. Drop the regressor that repeats the outcome."
        )


def _linear_equation(
    outcome: Floats, exog: Floats, origin: Floats | None, scale: float | None
) -> tuple[Equation, Coordinates]:
    centred, outcome = exog - exog.mean(axis=0), outcome - np.median(outcome)
    axes = whitening(centred)
    design = axes.T @ centred.T
    if origin is None or scale is None:
        slopes, scale = _huber_fit(outcome, design)
        _check_scale(scale, outcome)
        origin = axes @ slopes
    residuals = (outcome - centred @ origin) / scale
    residuals -= np.median(residuals)
    # A residual that no point can reorder adds a constant to Q. Pulling it in keeps
    # that constant from swamping the digits that the search compares.
    far = np.abs(residuals) > _FAR_RESIDUAL
    pulled = _FAR_RESIDUAL * (1 + np.log(np.abs(residuals[far]) / _FAR_RESIDUAL))
    residuals[far] = np.copysign(pulled, residuals[far])
    return Equation(residuals, design), Coordinates(origin, scale * axes, scale)


def _curve_fit(outcome: Floats, basis: Floats, link: AnyLink) -> Floats:
    """Robust nonlinear least squares, first without an additive constant."""
    low, high = link.domain
    level = np.array([np.median(outcome)])
    if not low < level[0] < high:
        level[0] = 0.5 if high == 1 else outcome.std()
    unit = _median_scale(outcome) or outcome.std()

    def residuals(params: Floats) -> Floats:
        fitted = link.inverse(basis @ params[1:]) / unit + params[0]
        return np.nan_to_num(fitted - outcome / unit, nan=1e50).clip(-1e50, 1e50)

    def jacobian(params: Floats, constant: float) -> Floats:
        slope = link.inverse_slope(basis @ params[1:]) / unit
        return np.column_stack([np.full(len(basis), constant), slope[:, None] * basis])

    params = np.append(0.0, link(level) * basis.mean(axis=0))
    natural = unit / abs(link.inverse_slope(link(level))[0])
    for constant in (0.0, 1.0):
        params = optimize.least_squares(
            residuals,
            params,
            lambda params, constant=constant: jacobian(params, constant),
            loss="soft_l1",
            f_scale=_median_scale(residuals(params)) or 1.0,
            x_scale=np.append(1.0, np.full(basis.shape[1], natural)),
            max_nfev=60,
        ).x
    return params[1:]


def make_equation(
    outcome: Floats,
    exog: Floats,
    link: AnyLink | None = None,
    origin: Floats | None = None,
    scale: float | None = None,
) -> tuple[Equation, Coordinates]:
    """The equation u = outcome - g(exog @ params), with g the inverse of ``link``.

    A preliminary fit supplies ``origin`` and ``scale`` unless they are given.
    Without a link, ``exog`` must not hold an intercept.
    """
    if link is None:
        return _linear_equation(outcome, exog, origin, scale)
    white = whitening(exog)
    basis = exog @ white
    with np.errstate(all="ignore"):
        if origin is None:
            origin = white @ _curve_fit(outcome, basis, link)
        index = exog @ origin
        residuals = outcome - link.inverse(index)
        slopes = link.inverse_slope(index)[:, None] * basis
        slopes -= slopes.mean(axis=0)
        usable = is_positive_definite(slopes.T @ slopes, 1e-14)
    if not (usable and np.isfinite(residuals).all()):
        raise ValueError(
            f"With index_link={link} the coefficients cannot be told apart from an "
            "additive constant, or the index leaves the link's range. Include a "
            "regressor with more than two values, pass other start_params, or use "
            "outcome_link."
        )
    scale = scale or _median_scale(residuals) or float(residuals.std())
    _check_scale(scale, outcome)
    axes = scale * whitening(slopes)
    shifted = (outcome - np.median(residuals)) / scale
    equation = CurvedEquation(shifted, axes.T @ basis.T, index, link, scale)
    return equation, Coordinates(origin, white @ axes, scale)
