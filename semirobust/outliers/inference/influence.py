"""Influence values that assume neither normal nor identically distributed errors."""

import math
from dataclasses import replace

import numpy as np

from semirobust.base.numerics import Floats, reciprocal, row_blocks
from semirobust.outliers.fitting.expansions import cutoff_of, tau, truncated_variance
from semirobust.outliers.fitting.problem import Linearization, Stage
from semirobust.outliers.fitting.procedure import Fit
from semirobust.outliers.inference.covariance import crowding, regular_rows
from semirobust.shared.whitening import whitening

# Steps that settled before so many are as good as a fixed point.
_MANY_STEPS = 20
# The most of its own error that the scale, or any estimate of an extended
# regression, is taken to pass to the next step. An estimate near 1 is mostly noise,
# and would make the errors endless. Normal errors at a gauge of 5% pass on 1/4.
_MOST_SCALE_FEEDBACK = 0.95
_MOST_FEEDBACK = 0.8
# Rows crowd the cut-off if they pass on this much of an error.
_CROWDED = 0.5
_BLOCK_ROWS = 8192  # few enough to stay in cache


def density_weights(distances: Floats, scale: float, nobs: int | None = None) -> Floats:
    """Kernel weights whose mean estimates the density of ``distances`` at zero.

    The curvature of LTS is a small difference between the share kept and a multiple
    of the density, so the bias of a second-order kernel would swamp it. This is the
    Gaussian kernel of order four, with the rate of bandwidth that suits that order, for
    ``nobs`` rows if these are not all that count.
    """
    bandwidth = 1.2 * scale * (nobs or len(distances)) ** (-1 / 9)
    squares = np.minimum(np.abs(distances) / bandwidth, 30) ** 2
    return (3 - squares) * np.exp(-squares / 2) / (bandwidth * math.sqrt(8 * math.pi))


def kept_root(equations: Linearization, stage: Stage) -> Floats:
    """T with T T' the inverse of Z'WZ over the kept rows."""
    z, kept = equations.z, stage.kept
    z = (
        z.T.compress(kept, axis=1).T
        if z.flags.f_contiguous
        else z.compress(kept, axis=0)
    )
    if np.ndim(equations.weights):
        z *= np.sqrt(np.asarray(equations.weights)[stage.kept])[:, None]
    return whitening(z) / math.sqrt(len(z))


class Influence:
    """Each row's share of the error in the coefficients and the scale.

    A stage solves estimating equations whose indicators depend on the stage before.
    Linearising them gives (B.6) to (B.10) with sample moments in place of normal
    ones, and with the terms that vanish only for symmetric, homoskedastic errors.

    ``values`` has the problem's coefficients and then its scale. ``precise`` is false
    if rows are few, or the estimate's curvature is within a few errors of zero.
    ``crowded`` is true if that is for the many rows near the cut-off of a fixed point.
    ``error_scale`` is the scale of the regular rows, which sets the bandwidth.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._nobs = fit, fit.problem.counted_rows
        regular, self.error_scale = regular_rows(fit)
        self._retained = np.count_nonzero(fit.last.kept) / np.count_nonzero(regular)
        # In these coordinates the last stage's Z'WZ is the identity.
        last = fit.problem.linearize(fit.last)
        self._basis = kept_root(last, fit.last)
        self._plain = fit.problem.follows_paper
        self._x = self._in_basis(last.x)
        self.precise, self.crowded = crowding(fit) < 1, False
        self._judging, values = self._follow_stages()
        self.values = self._in_problem(values)

    @property
    def judging(self) -> Floats:
        """``values`` for the estimates that chose the rows of the last step."""
        return self._in_problem(self._judging)

    def of_params(self) -> Floats:
        """The coefficients' values, in the user's units and order of rows."""
        problem = self._fit.problem
        return problem.unsort(self.values[:, :-1] @ problem.transform.T)

    def _in_problem(self, values: Floats) -> Floats:
        return np.column_stack([values[:, :-1] @ self._basis.T, values[:, -1]])

    def _equations(self, stage: Stage) -> Linearization:
        own = self._fit.problem.linearize(stage)
        x = self._x if self._plain or stage is self._fit.last else self._in_basis(own.x)
        return own._replace(x=x, z=x if own.z is own.x else self._in_basis(own.z))

    def _in_basis(self, columns: Floats) -> Floats:
        """Column-major, in which scaling the rows is several times as quick."""
        return (self._basis.T @ columns.T).T

    def _follow_stages(self) -> tuple[Floats, Floats]:
        """The values before the last step, and after it."""
        stages, steps = self._fit.stages, self._fit.procedure.theory_steps
        if steps is None or (steps > _MANY_STEPS and len(stages) <= steps):
            values = self._fixed_point(stages[-1])
            return values, values
        if not self._plain and self._fit.procedure.retained < 1:
            # This start is itself a step from an LTS fit that has no influence values.
            # Normal theory says what it adds to the variance of the fixed point.
            stopped, settled = (
                replace(self._fit.procedure, steps=count).variance_factors()[1]
                for count in (steps, None)
            )
            values = self._fixed_point(stages[-1])
            values *= math.sqrt(max(stopped / settled, 1))
            return values, values
        before = values = self._start(stages[0])
        for step in range(steps):
            if step + 1 < len(stages):
                own, carried = self._step(stages[step], stages[step + 1])
            before, values = values, own + values @ carried.T
        return before, values

    def _own(self, stage: Stage) -> tuple[Floats, Floats, float]:
        """A stage's influence if its rows were fixed, inverse Jacobian and variance.

        The equations are Σ w z e = 0 and Σ w (e² - variance · spread²) = 0.
        """
        equations = self._equations(stage)
        resid, weights = equations.resid, equations.weights * stage.kept
        shares = weights * np.square(equations.spread)
        scores = weights * resid
        squares = scores * resid
        variance = squares.sum() / shares.sum()
        size = self._fit.problem.width + 1
        inverse = np.zeros((size, size))
        root = (
            np.eye(size - 1) if stage is self._fit.last else kept_root(equations, stage)
        )
        inverse[:-1, :-1] = root @ root.T
        inverse[-1, -1] = stage.scale / (2 * variance * shares.sum())
        # With instruments the sum of squares is not at its minimum, and so moves.
        tilt = -2 * (scores @ equations.x)
        inverse[-1, :-1] = inverse[-1, -1] * tilt @ inverse[:-1, :-1]
        terms = np.empty((len(resid), size), order="F")
        np.multiply(equations.z, scores[:, None], out=terms[:, :-1])
        terms[:, -1] = squares - variance * shares
        return terms @ inverse.T, inverse, float(variance)

    def _curvature(self, stage: Stage, edge: Floats) -> Floats:
        """X'X over the kept rows less X' diag(edge) X, held above its own error."""
        root = kept_root(self._equations(stage), stage)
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
        if stage.kept.all():
            return self._own(stage)[0]
        x, kept, resid = self._x, stage.kept, self._equations(stage).resid
        threshold = np.abs(resid[kept]).max()
        above = density_weights(resid - threshold, self.error_scale)
        below = density_weights(resid + threshold, self.error_scale)
        # The threshold moves so as to keep h rows, which matters if the two densities
        # differ.
        tilt = (above - below) @ x
        mass = max(np.abs(above + below).sum(), np.finfo(float).tiny)
        curvature = self._curvature(stage, threshold * (above + below))
        curvature += threshold / mass * np.outer(tilt, tilt)
        scores = x * (resid * kept)[:, None]
        scores -= threshold / mass * np.outer(kept - kept.mean(), tilt)
        coefs = scores @ np.linalg.inv(curvature)
        squares = np.where(kept, resid**2 - threshold**2, 0.0)
        slope = 2 * stage.scale * len(x) * tau(2, cutoff_of(kept.mean()))
        return np.column_stack([coefs, (squares - squares.mean()) / slope])

    def _step(self, before: Stage, stage: Stage) -> tuple[Floats, Floats]:
        """A step's own influence, and its derivative in the estimates before.

        The derivative adds up, over the rows near each end of the cut-off, the rate at
        which a row crosses it times what the row then adds to the equations.
        """
        own, inverse, variance = self._own(stage)
        carried, cutoff = np.zeros_like(inverse), self._fit.procedure.cutoff
        if math.isinf(cutoff):
            return own, carried
        old = self._equations(before)
        new = self._crossable(before, self._equations(stage))
        for rows in row_blocks(len(own), _BLOCK_ROWS):
            some = old.of_rows(rows), new.of_rows(rows)
            carried += self._crossings(*some, before.scale, variance)
        return own, inverse @ carried

    def _crossings(
        self, old: Linearization, new: Linearization, scale: float, variance: float
    ) -> Floats:
        """Some rows' part in the derivative of a step's equations."""
        cutoff = self._fit.procedure.cutoff
        old_units, new_units = reciprocal(old.spread), reciprocal(new.spread)
        judged, resid = old.resid * old_units, new.resid * new_units
        weights = new.weights * new.crossing * (old_units > 0)
        # A change of coefficients moves rows in at one end and out at the other; a
        # change of scale moves them in at both. Line 0 is of e, and line 1 of e².
        by_shift, by_scale = np.zeros((2, 2, len(resid)))
        for side in (-1, 1):
            distance = judged - side * cutoff * scale
            at_edge = resid - distance
            added = np.array([at_edge * new_units, at_edge**2 - variance])
            added *= weights * density_weights(distance, self.error_scale, self._nobs)
            by_shift += side * added
            by_scale += added
        by_shift *= old_units
        found = np.empty((old.x.shape[1] + 1,) * 2)
        found[:-1, :-1] = (new.z * by_shift[0][:, None]).T @ old.x
        found[-1, :-1] = by_shift[1] @ old.x
        found[:-1, -1] = cutoff * by_scale[0] @ new.z
        found[-1, -1] = cutoff * by_scale[1].sum()
        return found

    def _edge(self, stage: Stage, threshold: float) -> Floats:
        """The weight that each row loses in the curvature by lying near the cut-off."""
        own = self._crossable(stage, self._fit.problem.linearize(stage))
        units = reciprocal(own.spread)
        density = sum(
            density_weights(own.resid * units - end, self.error_scale, self._nobs)
            for end in (-threshold, threshold)
        )
        return np.asarray(threshold * density * own.weights * own.crossing * units**2)

    def _crossable(self, judge: Stage, equations: Linearization) -> Linearization:
        """The same, but the rows that a dispute keeps out cannot cross the cut-off."""
        procedure = self._fit.procedure
        if not procedure.disputed:
            return equations
        near = procedure.distances(self._fit.problem, judge) <= procedure.cutoff
        return equations._replace(crossing=np.where(near, equations.crossing, 0.0))

    def _crowds_a_regressor(self, stage: Stage, edge: Floats) -> bool:
        """Whether the rows where some regressor is unusual lie about the cut-off.

        It looks at them before any absorbing, which spreads a treatment over untreated
        rows. The effects pass errors on too, and the linearisation leaves those out.
        """
        problem = self._fit.problem
        weights = problem.linearize(stage).weights * stage.kept
        squares = problem.regressors**2
        terms = squares * edge[:, None]
        # Less its standard error, as a row or two of a rare dummy lie there by chance.
        lost = terms.sum(axis=0) - np.linalg.norm(terms, axis=0)
        return bool((lost > _CROWDED * (weights @ squares)).any())

    def _fixed_point(self, stage: Stage) -> Floats:
        own, carried = self._step(stage, stage)
        threshold = self._fit.procedure.cutoff * stage.scale
        if math.isinf(threshold):
            return own
        slope = np.eye(len(carried)) - carried
        edge = self._edge(stage, threshold)
        feedback, directions = np.linalg.eig(carried)
        self.crowded = bool(feedback.real.max() > _CROWDED)
        if not self._plain:
            if self._crowds_a_regressor(stage, edge):
                self.precise, self.crowded = False, True
            if (excess := np.maximum(feedback.real - _MOST_FEEDBACK, 0)).any():
                self.precise = False
                slope += (directions * excess @ np.linalg.pinv(directions)).real
            return own @ np.linalg.inv(slope).T
        slope[:-1, :-1] = self._curvature(stage, edge)
        shortfall = 1 - _MOST_SCALE_FEEDBACK - 1 / np.linalg.inv(slope)[-1, -1]
        if shortfall > 0:
            self.precise = False
            slope[-1, -1] += shortfall
        return own @ np.linalg.inv(slope).T
