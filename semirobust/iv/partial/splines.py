"""Freeing columns of a flexible function of the controls, a block of rows at a time.

With thirty continuous controls the regressors are two hundred, too many to store.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from semirobust.base.numerics import Floats, reciprocal, weighted_quantile
from semirobust.base.threads import sum_over_blocks
from semirobust.iv.controls import NetRegression

# Values within this share of a variable's range differ by rounding alone.
_SAME = 1e-9
# A mix of regressors of unit size that is left with less variance repeats the others.
_REDUNDANT = 1e-10

Term = Callable[[slice], Floats]
"""Some regressors, one in each row of the result, at a slice of the sample."""


@dataclass(frozen=True)
class Spline:
    """A continuous curve in ``values`` that is quadratic in each third of them."""

    values: Floats
    low: float
    high: float
    span: float

    def scaled(self, rows: slice) -> Floats:
        """The values, from the lower knot and as a share of their range."""
        return (self.values[rows] - self.low) / self.span

    def __call__(self, rows: slice) -> Floats:
        # Each piece is flat outside its own third, so an outlier swamps only one.
        scaled, middle = self.scaled(rows), (self.high - self.low) / self.span
        pieces = np.empty((6, len(scaled)))
        np.minimum(scaled, 0, out=pieces[0])
        scaled.clip(0, middle, out=pieces[1])
        np.maximum(scaled - middle, 0, out=pieces[2])
        np.square(pieces[:3], out=pieces[3:])
        return pieces


def splines(columns: Sequence[Floats], mass: Floats) -> list[Spline]:
    """One for each column that has over two values.

    The knots leave out the least and the greatest value, where a heap would take both.
    """
    found = []
    for column in columns:
        values = np.ascontiguousarray(column)
        least, most = values.min(), values.max()
        margin = _SAME * (most - least)
        inner = (values > least + margin) & (values < most - margin)
        if inner.any():
            kept, weights = values[inner], mass[inner]
            low = weighted_quantile(kept, weights, 1 / 3)
            high = -weighted_quantile(-kept, weights, 1 / 3)
            high = high if high - low > margin else low
            found.append(Spline(column, low, high, most - least))
    return found


def _times(first: Spline, others: Sequence[Spline], rows: slice) -> Floats:
    return first.scaled(rows) * [other.scaled(rows) for other in others]


def products(variables: Sequence[Spline]) -> list[Term]:
    """The product of each two variables."""
    return [
        functools.partial(_times, variables[j], variables[:j])
        for j in range(1, len(variables))
    ]


def free_of(
    columns: Floats, net: NetRegression, instruments: Floats, terms: Sequence[Term]
) -> None:
    """Subtract from ``columns``, in place, their fit on the controls and the rest.

    The ``instruments`` are net of the controls. Absorbed effects are allowed for in
    that fit, but those of the columns themselves stay in them.
    """
    mass, controls, factors = net.mass, net.controls, net.data.effects
    roots, sizes, levels = np.sqrt(mass), [], []
    for term in terms if factors else ():
        values = term(slice(None))
        sizes.append(np.einsum("ji,ji,i->j", values, values, mass))
        levels.append(controls.effects(values.T))
    effects = [np.hstack(own) for own in zip(*levels, strict=True)]
    del levels

    def regressors(rows: slice) -> Floats:
        linear = [controls.regressors(rows).T, instruments[rows].T]
        block = np.vstack([*linear, *(term(rows) for term in terms)])
        for table, codes in zip(effects, factors, strict=False):
            block[-table.shape[1] :] -= table[codes[rows]].T
        return block

    def moments(rows: slice) -> tuple[Floats, Floats]:
        block = regressors(rows)
        block *= roots[rows]
        return block @ block.T, block @ (roots[rows, None] * columns[rows])

    gram, crossed = sum_over_blocks(moments, len(mass))
    # By its size before the effects, a term that they absorb is seen to be nothing.
    squares = gram.diagonal().copy()
    if sizes:
        squares[-effects[0].shape[1] :] = np.concatenate(sizes)
    scales = np.sqrt(reciprocal(squares))
    variances, axes = np.linalg.eigh(gram * np.outer(scales, scales))
    real = variances > _REDUNDANT
    axes = scales[:, None] * axes[:, real] / np.sqrt(variances[real])
    slopes = axes @ (axes.T @ crossed)

    def subtract(rows: slice) -> tuple[()]:
        columns[rows] -= regressors(rows).T @ slopes
        return ()

    sum_over_blocks(subtract, len(mass))
