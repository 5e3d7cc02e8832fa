"""From index directions to coefficients relative to one regressor, and back."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from semirobust.base.data.formula.design import Design
from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.base.options import quoted, suggestion
from semirobust.selection.equations import CONTINUOUS_VALUES
from semirobust.selection.index.orthogonal import final_solution
from semirobust.selection.index.quasi_likelihood import QuasiLikelihood
from semirobust.selection.index.two_stage import (
    Directions,
    IndexEquation,
    Prepared,
    Tuning,
    both_stages,
    prepare,
)

AUTOMATIC = "auto"


def choose_normalizer(
    design: Design, continuous: Bools, name: str | None, response: str
) -> str | None:
    """The user's choice, checked, or the first continuous column; None for "auto"."""
    if name is not None:
        for spelling in (name, f"Q({name!r})", f'Q("{name}")'):
            if spelling in design.names:
                return spelling
    able = [design.names[j] for j in design.written_order if continuous[j]]
    if name is not None and name != AUTOMATIC:
        raise ValueError(
            f"Cannot normalize on {name!r}: it is not a regressor in the equation for "
            f"{response!r}.{suggestion(name, design.names)} Choose from "
            f"{quoted(able or design.names)}."
        )
    if not able:
        raise ValueError(
            f"The equation for {response!r} has no continuous regressor to normalise "
            f"on: none of {quoted(design.names)} takes {CONTINUOUS_VALUES} values. Add "
            "one, name the one with the most values in normalize, or use a probit."
        )
    return None if name == AUTOMATIC else able[0]


def coefficient_errors(data: Prepared, solution: Directions) -> tuple[Floats, Floats]:
    """The coefficients of indices of unit variance, and their covariance."""
    slope = linalg.block_diag(*(scale.transform for scale in data.standardizers))
    if (data.weight == 1).all():
        return slope @ solution.directions, solution.inverse_information(slope)
    influence = solution.influence(data.weight, slope)
    return slope @ solution.directions, influence.T @ influence


def strengths(data: Prepared, solution: Directions) -> list[Floats]:
    """Each index's coefficients in their standard errors, or else standard units."""
    if solution.converged:
        coefficients, cov = coefficient_errors(data, solution)
        units = np.sqrt(np.diag(cov).clip(1e-300))
    else:
        coefficients = data.coefficients(solution.directions)
        units = np.hstack(
            [linalg.norm(s.transform, axis=1) for s in data.standardizers]
        )
    return [np.abs(coefficients / units)[own] for own, _ in data.likelihood.blocks]


def continuous_strengths(data: Prepared, solution: Directions, position: int) -> Floats:
    """The same for one index, if its continuous regressors' part has unit variance.

    The others get zero.
    """
    own, continuous = data.likelihood.blocks[position][0], data.continuous[position]
    coefficients, cov = coefficient_errors(data, solution)
    values, cov = coefficients[own] * continuous, cov[own, own]
    root = np.linalg.inv(data.standardizers[position].transform)
    moments = continuous * (root.T @ root @ values)
    jacobian = np.eye(len(values)) - np.outer(values, moments) / (values @ moments or 1)
    return np.abs(values) / np.sqrt(np.diag(jacobian @ cov @ jacobian.T).clip(1e-300))


class Normalization(NamedTuple):
    """Which coefficient of each index is fixed at one."""

    sizes: tuple[int, ...]
    columns: tuple[int, ...]

    @property
    def free(self) -> Bools:
        """Marks the coefficients, end to end, that are parameters."""
        parts = zip(self.sizes, self.columns, strict=True)
        return np.concatenate([np.arange(size) != column for size, column in parts])

    def coefficients(self, params: Floats) -> list[Floats]:
        """Each index's coefficients, with the ones put back."""
        values = np.ones(sum(self.sizes))
        values[self.free] = params
        return np.split(values, np.cumsum(self.sizes)[:-1])

    def params(self, data: Prepared, directions: Floats) -> tuple[Floats, Floats]:
        """The parameters for whitened directions, and their Jacobian."""
        ratios, slopes = directions.copy(), np.zeros((len(directions),) * 2)
        parts = zip(
            data.standardizers, data.likelihood.blocks, self.columns, strict=True
        )
        for (_, transform), (own, _), column in parts:
            coefficients = transform @ directions[own]
            ratios[own] = coefficients / coefficients[column]
            slope = transform - np.outer(ratios[own], transform[column])
            slopes[own, own] = slope / coefficients[column]
        free = self.free
        return ratios[free], slopes[free]

    def _whitened_slope(self, data: Prepared, params: Floats) -> Floats:
        """dw/dθ over |w|, where w are each index's coefficients on whitened columns."""
        blocks = []
        parts = zip(data.standardizers, self.coefficients(params), strict=True)
        for (_, transform), coefficients in parts:
            inverse = linalg.solve_triangular(transform, np.eye(len(transform)))
            blocks.append(inverse / np.linalg.norm(inverse @ coefficients))
        return linalg.block_diag(*blocks)[:, self.free]

    def direction_slope(self, data: Prepared, params: Floats) -> Floats:
        """The derivative of the directions in the parameters."""
        basis = data.likelihood.basis(data.directions(self.coefficients(params)))
        return basis @ (basis.T @ self._whitened_slope(data, params))

    def derivatives(
        self, data: Prepared, likelihood: QuasiLikelihood, params: Floats
    ) -> tuple[Floats, Floats]:
        """The quasi-likelihood's gradient and Hessian in the parameters.

        In the chart with centre u and basis B, an index's coordinates are
        t = B'w / u'w. The second derivative of that ratio gives the cross terms.
        """
        centre = data.directions(self.coefficients(params))
        basis, slope = likelihood.basis(centre), self._whitened_slope(data, params)
        found = likelihood.evaluate(centre, basis, np.zeros(len(params)))
        jacobian, growth = basis.T @ slope, centre @ slope
        gradient = found.gradient @ jacobian
        hessian = jacobian.T @ found.hessian @ jacobian
        for _, free in likelihood.blocks:
            cross = np.outer(gradient[free], growth[free])
            hessian[free, free] -= cross + cross.T
        return -gradient, -hessian


def refit(
    equations: list[IndexEquation],
    weight: Floats,
    tuning: Tuning,
    normalization: Normalization,
    params: Floats,
    counts: Ints,
) -> Floats | None:
    """The whole estimator on one bootstrap draw, from the estimate alone."""
    rows = np.flatnonzero(counts)
    drawn = [
        IndexEquation(e.label[rows], e.exog[rows], e.continuous) for e in equations
    ]
    data = prepare(drawn, (counts * weight)[rows], tuning)
    for factor, design in zip(data.likelihood.factors, data.designs[::-1], strict=True):
        own = design[factor.rows]
        if factor.label.all() or not factor.label.any():
            return None
        # A rare category that was not drawn leaves a column of rounding errors.
        if np.linalg.matrix_rank(own - own.mean(axis=0), 1e-7) < own.shape[1]:
            return None
    stage = both_stages(data, data.directions(normalization.coefficients(params)))
    found = final_solution(data, stage)
    return normalization.params(data, found.directions)[0] if found.converged else None
