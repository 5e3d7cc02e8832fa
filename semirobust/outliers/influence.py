"""Influence values that assume neither normal nor identically distributed errors."""

import math

import numpy as np

from semirobust.base.numerics import Floats
from semirobust.outliers.covariance import crowding, regular_rows
from semirobust.outliers.expansions import cutoff_of, tau, truncated_variance
from semirobust.outliers.procedure import Fit, Stage
from semirobust.shared.whitening import whitening

IMPRECISE = (
    "Too few rows lie near the cut-off to estimate the density there, so standard "
    "errors that rest on it may be too small."
)


def density_weights(distances: Floats, scale: float) -> Floats:
    """Kernel weights whose mean estimates the density of ``distances`` at zero.

    The curvature of LTS is a small difference between the share kept and a multiple
    of the density, so the bias of a second-order kernel would swamp it. This is the
    Gaussian kernel of order four.
    """
    bandwidth = 1.2 * scale * len(distances) ** (-1 / 9)
    squares = np.minimum(np.abs(distances) / bandwidth, 30) ** 2
    return (3 - squares) * np.exp(-squares / 2) / (bandwidth * math.sqrt(8 * math.pi))


class Influence:
    """Each row's share of the error in the coefficients and the scale.

    A stage solves estimating equations whose indicators depend on the stage before.
    Linearising them gives (B.6) to (B.10) with sample moments in place of normal
    ones, and with the terms that vanish only for symmetric, homoskedastic errors.

    ``values`` has the design's coefficients and then its scale. ``precise`` is false
    if rows are few, or the estimate's curvature is within a few errors of zero.
    ``spread`` is the scale of the regular rows, which sets the bandwidth.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        regular, self.spread = regular_rows(fit)
        self._retained = np.count_nonzero(fit.last.kept) / np.count_nonzero(regular)
        # In these coordinates the last stage's X'X is the identity.
        kept = fit.design.data[:-1].compress(fit.last.kept, axis=1).T
        basis = whitening(kept) / math.sqrt(len(kept))
        self._x = fit.design.x @ basis
        self.precise = crowding(fit) < 1
        self.values = self._follow_stages()
        self.values[:, :-1] = self.values[:, :-1] @ basis.T

    def _follow_stages(self) -> Floats:
        stages, steps = self._fit.stages, self._fit.procedure.steps
        if steps is None or (steps > 20 and len(stages) <= steps):
            return self._fixed_point(stages[-1])
        values = self._start(stages[0])
        for step in range(steps):
            if step + 1 < len(stages):
                own, carried = self._step(stages[step], stages[step + 1])
            values = own + values @ carried.T
        return values

    def _inverse_gram(self, stage: Stage) -> Floats:
        root = whitening(self._x[stage.kept])
        return root @ root.T / np.count_nonzero(stage.kept)

    def _curvature(self, stage: Stage, edge: Floats) -> Floats:
        """X'X over the kept rows less X' diag(edge) X, held above its own error."""
        root = whitening(self._x[stage.kept]) / math.sqrt(np.count_nonzero(stage.kept))
        x = self._x @ root
        lost, directions = np.linalg.eigh(x.T @ (x * edge[:, None]))
        error = math.sqrt(len(x)) * ((x @ directions) ** 2 * edge[:, None]).std(axis=0)
        if stage is self._fit.last:
            # An overestimate, which shrinks the errors, must not vouch for itself.
            if_normal = truncated_variance(cutoff_of(self._retained))
            enough = (1 - lost > 3 * error) & (if_normal > 4.5 * error)
            self.precise &= bool(enough.all())
        back = np.linalg.solve(root.T, directions)
        return back * np.maximum(1 - lost, error) @ back.T

    def _start(self, stage: Stage) -> Floats:
        """Least squares, or LTS with its threshold at an estimated quantile."""
        x, kept, resid = self._x, stage.kept, self._fit.design.resid(stage.coef)
        scores = x * (resid * kept)[:, None]
        threshold = np.abs(resid[kept]).max()
        if kept.all():
            coefs = scores @ self._inverse_gram(stage)
        else:
            above = density_weights(resid - threshold, self.spread)
            below = density_weights(resid + threshold, self.spread)
            curvature = self._curvature(stage, threshold * (above + below))
            tilt = (above - below) @ x
            mass = max(np.abs(above + below).sum(), np.finfo(float).tiny)
            curvature += threshold / mass * np.outer(tilt, tilt)
            scores -= threshold / mass * np.outer(kept - kept.mean(), tilt)
            coefs = scores @ np.linalg.inv(curvature)
        squares = np.where(kept, resid**2 - threshold**2, 0.0)
        slope = 2 * stage.scale * len(x) * tau(2, cutoff_of(kept.mean()))
        return np.column_stack([coefs, (squares - squares.mean()) / slope])

    def _step(self, before: Stage, stage: Stage) -> tuple[Floats, Floats]:
        """A step's own influence, and its derivative in the estimates before."""
        x, cutoff = self._x, self._fit.procedure.cutoff
        earlier, resid = (self._fit.design.resid(s.coef) for s in (before, stage))
        variance = truncated_variance(cutoff) * stage.scale**2

        def equations(resid: Floats, weights: Floats) -> Floats:
            squares = (resid**2 - variance) * weights
            return np.column_stack([x * (resid * weights)[:, None], squares])

        size = x.shape[1] + 1
        inverse, carried = np.zeros((size, size)), np.zeros((size, size))
        inverse[:-1, :-1] = self._inverse_gram(stage)
        inverse[-1, -1] = stage.scale / (2 * variance * np.count_nonzero(stage.kept))
        for side in (-1, 1) if math.isfinite(cutoff) else ():
            distance = earlier - side * cutoff * before.scale
            at_edge = equations(
                resid - distance, density_weights(distance, self.spread)
            )
            carried[:, :-1] += side * at_edge.T @ x
            carried[:, -1] += cutoff * at_edge.sum(axis=0)
        return equations(resid, stage.kept.astype(float)) @ inverse, inverse @ carried

    def _fixed_point(self, stage: Stage) -> Floats:
        own, carried = self._step(stage, stage)
        threshold = self._fit.procedure.cutoff * stage.scale
        if math.isinf(threshold):
            return own
        resid = self._fit.design.resid(stage.coef)
        density = density_weights(resid - threshold, self.spread)
        density += density_weights(resid + threshold, self.spread)
        slope = np.eye(len(carried)) - carried
        slope[:-1, :-1] = self._curvature(stage, threshold * density)
        # The scale's feedback on itself is estimated too, and must stay below one.
        remainder = 1 / np.linalg.inv(slope)[-1, -1]
        if remainder < 0.05:
            self.precise = False
            slope[-1, -1] += 0.05 - remainder
        return own @ np.linalg.inv(slope).T
