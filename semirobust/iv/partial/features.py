"""The functions of the excluded instruments that the partial estimators use."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import interpolate, special
from scipy.spatial.distance import cdist

from semirobust.base.numerics import Floats, reciprocal
from semirobust.base.threads import sum_over_blocks
from semirobust.iv.controls import NetRegression
from semirobust.iv.distances import distinct_rows
from semirobust.iv.partial.splines import Term, free_of, product, splines
from semirobust.shared.instruments import Projection

# The features are eigenfunctions of the distances among this many typical rows.
_LANDMARKS = 128
# For one instrument the eigenvalues fall as 1/j², so these hold about 97% of their sum.
_FEATURES = 24
# A column with less than this share of the largest variance is rounding error.
NO_VARIANCE = 1e-11
# The instruments' fit on the controls enters by this many principal components. Few
# models have more continuous instruments, and each costs a spline and its products.
_FITS = 3
# The pieces of a spline. Those in the instruments' fit are finer, since an instrument
# that follows it closely can stand in for any of its bends.
_PIECES, _FINE_PIECES = 3, 9
# A product of two controls is allowed for if it predicts the instruments' spread, by a
# test that picks any by chance this often. A pick too many costs only one row.
_PICK_LEVEL = 0.01
# Clusters can make hundreds seem to; this many cost about as much as five splines.
_MOST_PRODUCTS = 30


def leading_count(values: Floats, wanted: int) -> int:
    """How many values reach the ``wanted``-th largest, so as to split no tie."""
    least = np.sort(values)[-min(wanted, len(values))]
    return int(np.count_nonzero(values >= least * (1 - 1e-6)))


def _landmarks(points: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """Points at even steps of weight through their sorted order, and their shares."""
    if len(points) <= max(_LANDMARKS, points.shape[1] + 1):
        return points, shares
    order = (
        np.lexsort(points.T[::-1]) if points.shape[1] > 1 else points[:, 0].argsort()
    )
    # Just off the middle of each step, where equal shares would put a boundary.
    steps = (np.arange(_LANDMARKS) + 0.500001) / _LANDMARKS
    picks, counts = np.unique(
        shares[order].cumsum().searchsorted(steps), return_counts=True
    )
    return points[order[picks]], counts / _LANDMARKS


def _distance_sums(
    points: Floats, landmarks: Floats, mixing: Floats, centre: Floats
) -> Floats:
    """The points' distances from the landmarks, times ``mixing``, less ``centre``."""
    if points.shape[1] == 1:  # on a line, the sums bend only at the landmarks
        knots = np.unique(np.append(landmarks, [points.min(), points.max()]))
        heights = cdist(knots[:, None], landmarks) @ mixing - centre
        return interpolate.make_interp_spline(knots, heights, 1)(points[:, 0])
    sums = np.empty((len(points), len(centre)))

    def fill(rows: slice) -> tuple[()]:
        sums[rows] = cdist(points[rows], landmarks) @ mixing - centre
        return ()

    sum_over_blocks(fill, len(points))
    return sums


def _eigenfunctions(points: Floats, mass: Floats) -> tuple[Floats, bool]:
    """Those of the centred distances, then a spare column for each instrument.

    They are exact, as the second result says, if the points take few values. Otherwise
    the leading ones come from landmarks (Nyström's method).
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
    mixing = np.zeros((len(landmarks), count + width))
    mixing[:, :count] = roots[:, None] * vectors[:, :count] / np.sqrt(values[:count])
    mixing *= -0.5
    features = _distance_sums(distinct, landmarks, mixing, means @ mixing)
    return features if len(distinct) == len(points) else features[codes], exact


def raw_features(points: Floats, mass: Floats) -> Floats:
    """F, for which the centred distances are -2FF' once each column is centred.

    What inexact features miss of each instrument is added, so that no linear first
    stage is lost.
    """
    features, exact = _eigenfunctions(points, mass)
    leading, spare = np.split(features, [-points.shape[1]], axis=1)
    if exact:
        return np.ascontiguousarray(leading)
    shares = mass / mass.sum()
    gaps = points - shares @ points

    def moments(rows: slice) -> tuple[Floats, Floats]:
        weighted = leading[rows].T * shares[rows]
        return weighted @ leading[rows], weighted @ gaps[rows]

    missed = gaps - leading @ np.linalg.solve(*sum_over_blocks(moments, len(gaps)))
    # To first order in z'z*, a distance is its mean less z'z* over that mean.
    typical = shares @ np.linalg.norm(gaps, axis=1)
    spare[:] = missed / np.sqrt(2 * np.sqrt(2) * typical)
    return features


def line_features(points: Floats, net: NetRegression) -> Floats:
    """The instruments net of the controls, uncorrelated and of unit variance."""
    return Projection(net.controls.residuals(points), net.mass / net.mass.sum()).basis


def _pairs_behind(
    spread: Floats, net: NetRegression, controls: Sequence[int]
) -> list[tuple[Floats, Floats]]:
    """The pairs of controls whose product predicts ``spread``, which is net of them."""
    if len(controls) < 2:
        return []
    exog, mass = net.data.exog, net.mass
    means = (mass @ exog / mass.sum())[controls]
    spans = np.ptp(exog, axis=0)[controls]

    def scores(rows: slice) -> tuple[Floats, Floats]:
        centred = (exog[rows][:, controls] - means) * reciprocal(spans)
        scaled = centred.T * spread[rows]
        return scaled * mass[rows] @ centred, scaled**2 * mass[rows] @ centred**2

    sums, squares = sum_over_blocks(scores, len(mass))
    first, second = np.triu_indices(len(controls), 1)
    sizes = np.abs(sums * np.sqrt(reciprocal(squares)))[first, second]
    critical = -special.ndtri(_PICK_LEVEL / (2 * len(sizes)))
    picks = [j for j in np.argsort(-sizes)[:_MOST_PRODUCTS] if sizes[j] > critical]
    return [(exog[:, controls[first[j]]], exog[:, controls[second[j]]]) for j in picks]


def _fits(values: Floats, left: Floats, shares: Floats) -> list[Floats]:
    """The leading components of ``values`` less what the controls have ``left``."""
    fitted = values - shares @ values - left
    variances, axes = np.linalg.eigh(fitted.T @ (shares[:, None] * fitted))
    real = variances > NO_VARIANCE * np.max(shares @ values**2)
    return list((fitted @ axes[:, real][:, -_FITS:]).T.copy())


def _flexible_terms(
    points: Floats, lines: Floats, net: NetRegression, controls: Sequence[int]
) -> list[Term]:
    """Functions of the controls, for which a curve of the instruments may stand in.

    A curve's mean depends on the controls mostly through the instruments' own mean and
    spread. So the fits of those are variables too, and carry the dummies and effects.
    """
    shares = net.mass / net.mass.sum()
    lengths = np.linalg.norm(lines, axis=1, keepdims=True)
    spread = net.controls.residuals(lengths)
    means = _fits(points, net.controls.residuals(points), shares)
    spreads = _fits(lengths, spread, shares)
    pairs = [*itertools.combinations(means + spreads, 2)]
    pairs += _pairs_behind(spread[:, 0], net, controls)
    return [
        *splines(means, net.mass, _FINE_PIECES),
        *splines(spreads + [net.data.exog[:, j] for j in controls], net.mass, _PIECES),
        *itertools.starmap(product, pairs),
    ]


def net_features(points: Floats, net: NetRegression, controls: Sequence[int]) -> Floats:
    """The curves that are the instruments' own, and then their lines.

    The lines are the instruments of 2SLS, each as large as the leading raw feature. The
    curves are the raw features less their fit on the lines and on a flexible function
    of the controls. ``controls`` numbers those that get splines and products.
    """
    features, _ = _eigenfunctions(points, net.mass)
    curves, spare = np.split(features, [-points.shape[1]], axis=1)
    if curves.shape[1] == points.shape[1] == 1:  # a binary instrument is its own line
        return np.ascontiguousarray(curves)
    lines = line_features(points, net)
    size = np.sqrt(np.cov(curves[:, 0], aweights=net.mass, ddof=0))
    if curves.shape[1] <= points.shape[1]:  # and so are the dummies of one factor
        return size * lines
    free_of(features, net, lines, _flexible_terms(points, lines, net, controls))
    spare[:] = size * lines
    return features
