"""Freeing columns of a flexible function of the controls, a block of rows at a time.

With thirty continuous controls the regressors are two hundred, too many to store.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from semirobust.base.numerics import Floats, reciprocal, row_blocks, weighted_quantile
from semirobust.base.threads import map_passes, sum_over_blocks
from semirobust.iv.controls import BLOCK_ROWS, NetRegression

# Values within this share of a variable's range differ by rounding alone.
_SAME = 1e-9
# A mix of regressors of unit size that is left with less variance repeats the others.
_REDUNDANT = 1e-10

Term = Callable[[slice], Floats]
"""Some regressors, one in each row of the result, at a slice of the sample."""


def _spline(values: Floats, knots: Floats, span: float) -> Term:
    # Each piece is flat outside its own stretch, so an outlier swamps only one.
    edges = np.concatenate([[-np.inf], knots, [np.inf]])[:, None]
    origins = np.append(knots[0], knots)[:, None]

    def term(rows: slice) -> Floats:
        own = np.ascontiguousarray(values[rows])
        both = np.empty((2, len(origins), len(own)))
        pieces = own.clip(edges[:-1], edges[1:], out=both[0])
        pieces -= origins
        pieces *= 1 / span
        np.square(pieces, out=both[1])
        return both.reshape(-1, len(own))

    return term


def splines(columns: Sequence[Floats], mass: Floats, pieces: int) -> list[Term]:
    """For each column of over two values, a continuous curve of quadratic pieces.

    Those are odd in number, so that the knots mirror when a column changes its sign.
    The knots leave out the least and the greatest value, where a heap would take many.
    """
    found, shares = [], np.arange(1, (pieces + 1) // 2) / pieces
    for column in columns:
        values = np.ascontiguousarray(column)
        least, most = values.min(), values.max()
        margin = _SAME * (most - least)
        inner = (values > least + margin) & (values < most - margin)
        if inner.any():
            kept, weights = values[inner], mass[inner]
            knots = np.sort(
                [
                    sign * weighted_quantile(sign * kept, weights, share)
                    for sign in (1, -1)
                    for share in shares
                ]
            )
            knots = knots[np.diff(knots, prepend=least) > margin]
            found.append(_spline(column, knots, most - least))
    return found


def product(first: Floats, second: Floats) -> Term:
    """That of two columns, each from its mean and as a share of its range."""
    scales = [(values, values.mean(), np.ptp(values)) for values in (first, second)]

    def term(rows: slice) -> Floats:
        left, right = ((values[rows] - mean) / span for values, mean, span in scales)
        return (left * right)[None]

    return term


def free_of(
    columns: Floats, net: NetRegression, instruments: Floats, terms: Sequence[Term]
) -> None:
    """Subtract from ``columns``, in place, their fit on the controls and the rest.

    The ``instruments`` are net of the controls. Absorbed effects are allowed for in
    that fit, but those of the columns themselves stay in them.
    """
    mass, controls, factors = net.mass, net.controls, net.data.effects

    def size_and_effects(term: Term) -> list[Floats]:
        values = term(slice(None))
        size = np.einsum("ji,ji,i->j", values, values, mass)
        return [size, *controls.effects(values.T)]

    found = map_passes(size_and_effects, terms if factors else (), len(mass))
    stacked = [np.hstack(own) for own in zip(*found, strict=True)]
    sizes, *effects = stacked or [np.empty(0)]
    roots = np.sqrt(mass)
    del found

    def regressors(share: slice) -> Iterator[tuple[slice, Floats]]:
        """A thread's share of the rows in small blocks, since each thread holds one."""
        for rows in row_blocks(share.stop, BLOCK_ROWS, share.start):
            linear = [controls.regressors(rows).T, instruments[rows].T]
            block = np.vstack([*linear, *(term(rows) for term in terms)])
            for table, codes in zip(effects, factors, strict=False):
                block[-table.shape[1] :] -= table[codes[rows]].T
            yield rows, block

    def moments(share: slice) -> tuple[Floats, Floats]:
        gram, crossed = np.zeros(()), np.zeros(())
        for rows, block in regressors(share):
            block *= roots[rows]
            gram = gram + block @ block.T
            crossed = crossed + block @ (roots[rows, None] * columns[rows])
        return gram, crossed

    gram, crossed = sum_over_blocks(moments, len(mass))
    # By its size before the effects, a term that they absorb is seen to be nothing.
    squares = gram.diagonal().copy()
    squares[len(squares) - len(sizes) :] = sizes
    scales = np.sqrt(reciprocal(squares))
    variances, axes = np.linalg.eigh(gram * np.outer(scales, scales))
    real = variances > _REDUNDANT
    axes = scales[:, None] * axes[:, real] / np.sqrt(variances[real])
    slopes = axes @ (axes.T @ crossed)

    def subtract(share: slice) -> tuple[()]:
        for rows, block in regressors(share):
            columns[rows] -= block.T @ slopes
        return ()

    sum_over_blocks(subtract, len(mass))
