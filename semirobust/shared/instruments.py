"""Linear instrumental variables: the columns' roles, 2SLS and the first stage.

Matrices are rows × columns. ``weights`` multiply the rows' terms and may be zero, so
a 0/1 mask fits a subset. Absorbed effects are taken out of every column beforehand.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from semirobust.base.data.checks import outside_span
from semirobust.base.hypotheses import wald
from semirobust.base.numerics import Floats, Ints, row_blocks
from semirobust.shared.whitening import whitening

# A canonical correlation of regressors and instruments below this is rounding error.
_NO_CORRELATION = 1e-10
# Columns that agree in this many rows are then compared in full, a block at a time.
_PROBE_ROWS, _BLOCK_ROWS = 64, 1024

CovarianceRule = Callable[[Floats], Floats]
"""From influence rows to their covariance: a fit's ``of_influence``."""


class Split(NamedTuple):
    """Column numbers: two sets in the regressors, and one in the instruments."""

    endogenous: Ints
    controls: Ints
    excluded: Ints


def split_columns(exog: Floats, instruments: Floats) -> Split:
    """Sort the columns by what they span, whatever their names or coding.

    A control, such as the constant, is linear in the instruments and a constant. The
    excluded instruments are the first that complete the controls to that span.
    """
    copies = copied_columns(exog, instruments)
    inside = np.isin(np.arange(exog.shape[1]), list(copies))
    inside |= _is_constant(exog)
    unmatched = np.flatnonzero(~inside)
    if unmatched.size:
        inside[unmatched] = ~outside_span(instruments, exog[:, unmatched])
    spare = ~np.isin(np.arange(instruments.shape[1]), list(copies.values()))
    excluded = np.flatnonzero(spare & ~_is_constant(instruments))
    if inside[unmatched].any():  # some control is coded otherwise as an instrument
        basis, candidates, kept = exog[:, inside], excluded, []
        for column in candidates:
            if outside_span(basis, instruments[:, [column]])[0]:
                basis = np.column_stack([basis, instruments[:, column]])
                kept.append(column)
        excluded = np.array(kept, dtype=np.intp)
    return Split(np.flatnonzero(~inside), np.flatnonzero(inside), excluded)


def _is_constant(values: Floats) -> np.ndarray:
    constant = (values[:_PROBE_ROWS] == values[0]).all(axis=0)
    constant[constant] = (values[:, constant] == values[0, constant]).all(axis=0)
    return constant


def copied_columns(exog: Floats, instruments: Floats) -> dict[int, int]:
    """For each regressor that is also an instrument, that instrument's column."""
    probe = np.linspace(0, len(exog) - 1, _PROBE_ROWS).astype(np.intp)
    alike = (exog[probe, :, None] == instruments[probe, None, :]).all(axis=0)
    own, other = np.nonzero(alike)
    for rows in row_blocks(len(exog), _BLOCK_ROWS):
        same = (exog[rows].take(own, 1) == instruments[rows].take(other, 1)).all(axis=0)
        own, other = own[same], other[same]
    return dict(zip(own.tolist(), other.tolist(), strict=True))


class Projection:
    """Weighted least squares on fixed columns, of which there may be none.

    ``basis = columns @ transform`` is orthonormal under the weights. Raises
    ``LinAlgError`` if the rows with weight leave the columns collinear.
    """

    def __init__(self, columns: Floats, weights: Floats | None = None) -> None:
        self.weights = weights
        self.transform = np.empty((0, 0))
        if columns.shape[1]:
            scaled = columns if weights is None else columns * np.sqrt(weights)[:, None]
            self.transform = whitening(scaled) / np.sqrt(len(columns))
            # Each entry is a column's length over that of its part new to the span.
            lengths = np.sqrt(np.einsum("ij,ij->j", scaled, scaled))
            if not (np.diag(self.transform) * lengths < 1e13).all():
                raise np.linalg.LinAlgError("The columns are collinear.")
        self.basis = columns @ self.transform

    def weighted(self, values: Floats) -> Floats:
        """Each row of ``values`` times its weight."""
        return values if self.weights is None else (values.T * self.weights).T

    def coordinates(self, values: Floats) -> Floats:
        """The coefficients of ``values`` on the basis."""
        return self.basis.T @ self.weighted(values)

    def coefficients(self, values: Floats) -> Floats:
        """The coefficients of ``values`` on the columns."""
        return self.transform @ self.coordinates(values)

    def residuals(self, values: Floats) -> Floats:
        """What the columns leave of ``values``, in every row."""
        return values - self.basis @ self.coordinates(values)


class LinearFit(NamedTuple):
    """A linear estimate, whose error is ``loadings.T @ (weights * errors)``.

    Row i of ``loadings`` is (X̂'WX̂)⁻¹ x̂_i, with X̂ the regressors as the instruments
    predict them. It and ``residuals`` cover the rows without weight too.
    """

    params: Floats
    residuals: Floats
    loadings: Floats
    weights: Floats | None

    @property
    def influence(self) -> Floats:
        """A row for each observation, whose sum is the estimate's error."""
        weights = 1.0 if self.weights is None else self.weights
        return self.loadings * (weights * self.residuals)[:, None]


def two_stage(
    outcome: Floats, exog: Floats, instruments: Floats, weights: Floats | None = None
) -> LinearFit:
    """Two-stage least squares; ordinary least squares if ``instruments`` is ``exog``.

    ``instruments`` is the whole set, with the controls and any constant. Raises
    ``LinAlgError`` if they do not identify every coefficient.
    """
    own, first = Projection(exog, weights), Projection(instruments, weights)
    # Between orthonormal bases, the singular values are the canonical correlations.
    left, correlations, right = np.linalg.svd(
        first.coordinates(own.basis), full_matrices=False
    )
    if len(correlations) < exog.shape[1] or correlations[-1] < _NO_CORRELATION:
        raise np.linalg.LinAlgError("The instruments do not identify the regressors.")
    solution = own.transform @ (right.T / correlations) @ left.T
    params = solution @ first.coordinates(outcome)
    return LinearFit(params, outcome - exog @ params, first.basis @ solution.T, weights)


def first_stage(
    names: Sequence[str],
    endogenous: Floats,
    excluded: Floats,
    weights: Floats | None,
    rule: CovarianceRule | None,
    df_resid: float,
) -> pd.DataFrame:
    """The strength of the excluded instruments for each endogenous regressor.

    Both matrices are residuals on the controls, as ``Projection.residuals`` gives.
    "F" is the Wald statistic over the number of instruments, with the covariance from
    ``rule``, or with none the classical one on ``df_resid`` degrees of freedom. It is
    NaN where that covariance cannot measure every instrument, as with too few clusters.

    With several regressors, each F may be large while the instruments cannot tell
    them apart. "conditional F" (Sanderson and Windmeijer's) is then that of the part
    of a regressor which the others do not explain in 2SLS.
    """
    projection, count = Projection(excluded, weights), excluded.shape[1]

    def strength(values: Floats) -> float:
        slopes, errors = projection.coordinates(values), projection.residuals(values)
        unexplained = errors @ projection.weighted(errors)
        if unexplained <= 1e-24 * (slopes @ slopes):
            return np.inf
        if rule is None:
            return float(slopes @ slopes / (unexplained / df_resid))
        matrix = rule(projection.basis * projection.weighted(errors)[:, None])
        # The classical error shows a variance of zero for what it is.
        found = wald(slopes, matrix, unit=float(unexplained / len(values)) ** 0.5)
        return found.chi2 if found.df == count else np.nan

    explained = projection.coordinates(endogenous)
    total = np.einsum("ij,ij->j", endogenous, projection.weighted(endogenous))
    table = pd.DataFrame(
        {"partial R2": (explained**2).sum(axis=0) / total}, list(names)
    )
    table["F"] = [
        strength(column) / count if count else np.nan for column in endogenous.T
    ]
    if len(names) > 1:
        spare, conditional = count - len(names) + 1, np.full(len(names), np.nan)
        units = explained / np.sqrt(total)
        for j in range(len(names) if spare > 0 else 0):
            others = np.arange(len(names)) != j
            mix = np.ones(len(names))
            mix[others] = -np.linalg.lstsq(units[:, others], units[:, j], rcond=None)[0]
            conditional[j] = strength(endogenous @ (mix / np.sqrt(total))) / spare
        table["conditional F"] = conditional
    return table
