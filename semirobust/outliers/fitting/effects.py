"""What removing rows does to absorbed effects."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from semirobust.base.numerics import Bools, Floats, Ints
from semirobust.outliers.fitting.starts import order_within
from semirobust.shared.absorb import Absorber

# A residual with less than this share of an error's variance is fitted exactly.
_EXACT = 1e-10


def absorb_kept(whole: Absorber, rows: Bools, cost: Floats) -> tuple[Bools, Absorber]:
    """Add to ``rows`` the cheapest others that the effects need, and absorb on them.

    Such a row is fitted exactly, so it moves no coefficient. It is the mark against
    which the next step judges the others of its level.
    """
    if rows.all():
        return rows, whole
    rows = rows.copy()
    for codes, size in zip(whole.codes, whole.sizes, strict=True):
        orphans = np.flatnonzero((np.bincount(codes, rows, size) == 0)[codes])
        orphans = orphans[np.argsort(cost[orphans], kind="stable")]
        rows[orphans[np.unique(codes[orphans], return_index=True)[1]]] = True
    absorber = whole.on_rows(rows)
    if absorber.rank == whole.rank:
        return rows, absorber
    # Kruskal's rule joins again the sets of levels that the removed rows connected.
    loose = np.flatnonzero(~absorber.determined())
    loose = loose[np.argsort(cost[loose], kind="stable")]
    for (i, j), (left, right) in absorber.components.items():
        ends = np.column_stack(
            [left[whole.codes[i][loose]], right[whole.codes[j][loose]]]
        )
        joined = DisjointSet(np.unique(ends).tolist())
        for row, (one, other) in zip(loose, ends.tolist(), strict=True):
            rows[row] |= joined.merge(one, other)
    return rows, whole.on_rows(rows)


class Shrinkage(NamedTuple):
    """How the estimated effects change each row's residual."""

    spread: Floats  # its standard deviation over an error's; 0 if it is fitted exactly
    crossing: Floats  # 1/2 for the two kept rows of a level, whose residuals mirror


def shrinkage(
    absorber: Absorber, kept: Bools, weights: Floats | None, precision: bool
) -> Shrinkage:
    """The residuals' own scales, for errors of equal variance or of these precisions.

    In a level of m kept rows, a kept residual has variance 1 - 1/m and a removed one
    1 + 1/m. The factors' terms are multiplied, which is exact for one factor and for
    a balanced panel, and then scaled to add up to the exact degrees of freedom.
    """
    sign, crossing = 1 - 2.0 * kept, np.ones(len(kept))
    # The variances after the most efficient fit, and after one with sampling weights.
    efficient, sampled = np.ones(len(kept)), np.ones(len(kept))
    for codes in absorber.codes:
        counts = np.bincount(codes, kept)
        if (pairs := counts == 2).any():
            crossing[kept & pairs[codes]] = 0.5
        shares = (1 / counts)[codes]
        if weights is not None:
            own = weights / np.bincount(codes, weights * kept)[codes]
            if precision:
                shares = own
            else:
                own *= kept
                sampled *= 1 - 2 * own + np.bincount(codes, own**2)[codes]
        efficient *= 1 + sign * shares
    variance = efficient if weights is None or precision else sampled
    freedom = np.count_nonzero(kept) - absorber.rank
    variance *= max(int(freedom), 1) / max(float(efficient @ kept), _EXACT)
    variance[variance < _EXACT] = 0
    return Shrinkage(np.sqrt(variance), crossing)


def level_medians(codes: Ints, values: Floats) -> Floats:
    """The median of ``values`` in each level; 0 in one that has no rows."""
    counts, nobs = np.bincount(codes), len(codes)
    ends, ranked = np.cumsum(counts), values[order_within(codes, values)]
    low, high = ends - 1 - counts // 2, np.minimum(ends - (counts + 1) // 2, nobs - 1)
    return np.where(counts, (ranked[low] + ranked[high]) / 2, 0.0)
