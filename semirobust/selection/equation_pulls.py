"""The weighted regression that each equation of a selection model is close to."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from semirobust.base.data.sample import Sample
from semirobust.base.numerics import Floats
from semirobust.base.uncertainty.pulls import Pulls
from semirobust.selection.equations import observed, seen_rows
from semirobust.selection.probit import probit

# Beyond this probit index a row has a millionth of the most information, and is given
# that much, so that a regressor that is seen only out there is not taken for collinear.
_FARTHEST = 5.5
_ROUGHLY = 0.01  # in its coefficients, for a link that only weighs the rows


def equation_pulls(
    sample: Sample,
    role: str,
    columns: list[Floats],
    places: Sequence[int],
    count: int,
    index: Floats | None = None,
) -> Pulls:
    """An equation as a regression on the rows in which its response is seen.

    ``columns`` are those rows' regressors, side by side. The first have the parameters
    at ``places``, of ``count`` in all, and any others are there as controls. With a
    probit's ``index``, each row counts by its information.
    """
    rows, matrix = seen_rows(sample, role), np.column_stack(columns)
    if index is not None:
        size = np.minimum(np.abs(index), _FARTHEST)
        tail = special.ndtr(-size)
        matrix *= (np.exp(-(size**2) / 2) / np.sqrt(tail * (1 - tail)))[:, None]
    axes = np.zeros((count, matrix.shape[1]))
    axes[places, range(len(places))] = 1
    return Pulls.of_regression(matrix, sample.row_weights[rows], axes, rows)


def index_pulls(
    sample: Sample, role: str, coefficients: Floats, fixed: int, first: int, count: int
) -> Pulls:
    """The same for an index whose coefficient at ``fixed`` is 1, with a probit's link.

    A ratio to that coefficient moves as a slope does with the index held constant.
    """
    label, exog = observed(sample, role)
    exog = exog - exog.mean(axis=0)
    index = exog @ coefficients
    both = np.column_stack([index / (index.std() or 1), np.ones(len(index))])
    link = probit(
        label, both, sample.row_weights[seen_rows(sample, role)], _ROUGHLY
    ).point
    columns = [np.delete(exog, fixed, axis=1), both]
    places = range(first, first + len(coefficients) - 1)
    return equation_pulls(sample, role, columns, places, count, both @ link)
