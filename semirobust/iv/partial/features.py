"""Functions F of the instruments such that their centred distances are -2FF'."""

import numpy as np
from scipy.spatial.distance import cdist

from semirobust.base.numerics import Floats
from semirobust.iv.cells import distinct_rows
from semirobust.iv.controls import BLOCK_ROWS

# The features are eigenfunctions of the distances among this many typical rows.
_LANDMARKS = 128
# For one instrument the eigenvalues fall as 1/j², so these hold about 97% of their sum.
_FEATURES = 24


def leading_count(values: Floats, wanted: int) -> int:
    """How many values reach the ``wanted``-th largest, so as to split no tie."""
    least = np.sort(values)[-min(wanted, len(values))]
    return int(np.count_nonzero(values >= least * (1 - 1e-6)))


def _landmarks(points: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Points at even steps of weight through their sorted order, and their shares."""
    if len(points) <= max(_LANDMARKS, points.shape[1] + 1):
        return points, shares
    order = np.lexsort(points.T[::-1])
    # Just off the middle of each step, where equal shares would put a boundary.
    steps = (np.arange(_LANDMARKS) + 0.500001) / _LANDMARKS
    picks, counts = np.unique(
        shares[order].cumsum().searchsorted(steps), return_counts=True
    )
    return points[order[picks]], counts / _LANDMARKS


def distance_features(points: Floats, mass: Floats) -> Floats:
    """A row of features for each point, up to a constant in each column.

    They are exact if the points take few values. Otherwise the leading ones come from
    landmarks (Nyström's method), and what they miss of each instrument is added, so
    that no linear first stage is lost.
    """
    first, codes = distinct_rows([points])
    distinct, shares = points[first], np.bincount(codes, mass) / mass.sum()
    landmarks, weights = _landmarks(distinct, shares)
    distances = cdist(landmarks, landmarks)
    means, roots = distances @ weights, np.sqrt(weights)
    centred = distances - means - means[:, None] + means @ weights
    values, vectors = np.linalg.eigh(-0.5 * centred * np.outer(roots, roots))
    values, vectors = values[::-1], vectors[:, ::-1]
    width = points.shape[1]
    exact = len(distinct) - 1 <= max(_FEATURES, width)
    count = int(np.count_nonzero(values > 1e-12 * values[0]))
    if not exact:
        count = min(count, leading_count(values, _FEATURES))
    mixing = -0.5 * roots[:, None] * vectors[:, :count] / np.sqrt(values[:count])

    features = np.empty((len(distinct), count + (0 if exact else width)))
    products, slopes = np.zeros((count, count)), np.zeros((count, width))
    gaps = distinct - shares @ distinct
    for start in range(0, len(distinct), BLOCK_ROWS):
        rows = slice(start, start + BLOCK_ROWS)
        block = (cdist(distinct[rows], landmarks) - means) @ mixing
        features[rows, :count] = block
        products += (block.T * shares[rows]) @ block
        slopes += (block.T * shares[rows]) @ gaps[rows]
    if not exact:
        missed = gaps - features[:, :count] @ np.linalg.solve(products, slopes)
        # To first order in z'z*, a distance is its mean less z'z* over that mean.
        typical = shares @ np.linalg.norm(gaps, axis=1)
        features[:, count:] = missed / np.sqrt(2 * np.sqrt(2) * typical)
    return features if len(distinct) == len(points) else features[codes]
