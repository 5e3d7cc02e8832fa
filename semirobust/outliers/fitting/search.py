"""The search for the least trimmed squares fit.

FAST-LTS (Rousseeuw and Van Driessen, 2006) finds the right basin on nested
subsamples. Its floor is rough, so local moves then look for lower points in it.

Concentration steps cannot free a level whose coefficient was fitted to an outlier:
that row stays and the level's other rows stay out. With many levels nearly every
elemental start has such a level. So one kind of move shifts levels.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from semirobust._ext import concentration
from semirobust.base.numerics import Floats, Ints
from semirobust.base.threads import thread_count
from semirobust.outliers.fitting.regression import Regression
from semirobust.outliers.fitting.starts import with_rare_rows
from semirobust.shared.whitening import whitening

# The subsamples and finalists are those of Rousseeuw and Van Driessen.
_GROUP_ROWS = 300
_GROUPS = 5
_FINALISTS = 10
_SEMIFINALISTS = 40  # carried from the subsamples to their union
_JOLTS = 24  # random moves tried at once from a settled fit
_EXCHANGE_ROWS = 30  # on each side of the threshold; farther rows seldom gain by a swap
_SETTLE = 500  # steps; enough for any fit to settle
_ROUNDS = 200  # of local moves; a search that needs more has not converged
WIDE = 40  # regressors, from which solving for a step costs more than its pass
# The quick search: with a fifth of the rows bad and ten regressors, one of 60 starts
# is clean in 99.9% of samples. Among very many regressors none would be.
_QUICK_STARTS = 60
_QUICK_WIDTH = 100
# With under this share of nonzero values, a subsample has only a handful of them.
_SPARSE = 0.02
_SLOPE_TRIALS = 50
_CALL_WORK = 5e9  # operations in one kernel call, so that Ctrl-C is heard
_THREAD_WORK = 2e6  # operations that repay the start of threads


@dataclass(frozen=True)
class Levels:
    """Disjoint sets of rows, each of whose fitted values can be shifted alone."""

    codes: Ints  # each row's level, or -1
    directions: Floats  # per level, the change of coefficients that shifts it by one

    def recentre(self, data: Floats, rows: Ints, coefs: Floats) -> None:
        """In each of ``coefs``, zero every level's median residual among ``rows``."""
        resid = data[-1] - coefs @ data[:-1]
        codes = self.codes[rows]
        for level, direction in enumerate(self.directions):
            within = resid[:, codes == level]
            if within.size:
                half = within.shape[1] // 2
                coefs += np.outer(np.partition(within, half)[:, half], direction)

    def shifts(self, resid: Floats, threshold: float) -> Floats:
        """Changes of coefficients that move a level to where its rows lie densest."""
        moves = []
        for level, direction in enumerate(self.directions):
            values = np.sort(resid[self.codes == level]) / threshold
            values = values[np.abs(values) < 1e6]  # or the running sums lose digits
            centres = np.append(0.0, values[:: len(values) // 200 + 1])
            low, high = np.searchsorted(values, [centres - 1, centres + 1])
            sums = np.append(0.0, np.cumsum(values))
            squares = np.append(0.0, np.cumsum(values**2))
            count, total = high - low, sums[high] - sums[low]
            means = total / np.maximum(count, 1)
            gain = count - (squares[high] - squares[low] - total * means)
            best = np.argmax(gain > gain.max() - 1e-6)
            if best:
                moves.append(means[best] * threshold * direction)
        return np.reshape(moves, (len(moves), self.directions.shape[1]))


class Slope(NamedTuple):
    """A regressor that is zero in nearly all rows, which subsamples barely see."""

    rows: Ints  # the others
    values: Floats  # what ``direction`` adds to their fitted values
    direction: Floats

    def shifts(self, resid: Floats, threshold: float) -> Floats:
        """The change of coefficients that brings most of those rows in, if any does."""
        resid, stride = resid[self.rows], len(self.rows) // _SLOPE_TRIALS + 1
        trials = np.append(0.0, resid[::stride] / self.values[::stride])
        losses = np.array(
            [np.minimum(abs(resid - t * self.values), threshold) ** 2 for t in trials]
        ).sum(axis=1)
        best = trials[[losses.argmin()]]
        return np.outer(best[best != 0], self.direction)


def find_slopes(regression: Regression) -> list[Slope]:
    """The regressors, other than dummies, that the subsamples of a search can miss."""
    nobs, found = regression.nobs, []
    if nobs <= _GROUPS * _GROUP_ROWS:
        return []
    counts = np.count_nonzero(regression.exog, axis=0)
    for j in np.flatnonzero(counts < _SPARSE * nobs):
        column = regression.sort(regression.exog[:, j])
        rows = np.flatnonzero(column)
        direction = np.linalg.solve(regression.transform, np.eye(regression.width)[j])
        values = direction @ regression.data[:-1, rows]
        if len(np.unique(column[rows])) > 1 and values.all():
            found.append(Slope(rows, values, direction))
    return found


class Dummies(NamedTuple):
    """Neighbouring two-valued columns of which no two are high in one row."""

    columns: list[int]
    codes: Ints  # the place among them of each row's high one, or -1


def find_dummies(exog: Floats) -> list[Dummies]:
    """Group the two-valued columns into factors."""
    found: list[Dummies] = []
    # A glance at the first rows rules out most continuous columns.
    changes = np.count_nonzero(np.diff(np.sort(exog[:50], axis=0), axis=0), axis=0)
    for j in np.flatnonzero(changes < 2).tolist():
        column = np.ascontiguousarray(exog[:, j])
        high = column == column.max()
        if high.all() or not (high | (column == column.min())).all():
            continue
        if not found or (found[-1].codes[high] >= 0).any():
            found.append(Dummies([], np.full(len(exog), -1)))
        found[-1].codes[high] = len(found[-1].columns)
        found[-1].columns.append(j)
    return found


def find_factors(regression: Regression) -> list[Levels]:
    """The levels of each set of dummies, the baseline included."""
    nobs = regression.nobs
    codings = [regression.sort(own.codes) for own in find_dummies(regression.exog)]
    if not codings:
        return []

    white = whitening(regression.x)
    factors = []
    for codes in codings:
        codes = np.unique(codes, return_inverse=True)[1]
        sums = white.T @ np.array([np.bincount(codes, x) for x in regression.data[:-1]])
        # A level can move alone if the regressors reproduce its indicator.
        free = (sums**2).sum(axis=0) / nobs > np.bincount(codes) * (1 - 1e-6)
        renumbered = np.where(free, np.cumsum(free) - 1, -1)
        factors.append(Levels(renumbered[codes], (white @ sums[:, free]).T / nobs))
    return factors


def default_starts(width: int) -> int:
    """500, falling to 50 for wide models, where a start costs the cube of the width."""
    return int(np.clip(500 * (WIDE / width) ** 2, 50, 500))


def _threads(work: float) -> int:
    return thread_count() if work > _THREAD_WORK else 1


def concentrate(
    data: Floats, h: int, coefs: Floats, steps: int, fixed: Floats | None = None
) -> tuple[Floats, Floats]:
    """Concentrate every start; return the distinct fits and objectives, best first."""
    lines, nobs = data.shape
    fixed = np.zeros((lines, lines)) if fixed is None else fixed
    coefs, objectives = np.array(coefs, order="C"), np.empty(len(coefs))
    work = nobs * (lines**2 + 30) + lines**3
    # Long runs on few starts: after the first few, steps only update their moments.
    stride = int(np.clip(_CALL_WORK / (2 * work), 1, max(steps, 1)))
    batch = max(int(_CALL_WORK / (work * min(stride, 20))), 2)
    for first in range(0, len(coefs), batch):
        part = slice(first, first + batch)
        threads = _threads(work * min(stride, 10) * len(coefs[part]))
        for done in range(0, max(steps, 1), stride):
            objectives[part], settled = concentration.concentrate(
                data, h, fixed, coefs[part], min(stride, steps - done), threads
            )
            if settled.all():
                break
    # Of objectives equal up to rounding, the first wins whatever the units.
    ranks = np.unique(np.log(np.maximum(objectives, 1e-24)).round(11), True)[1]
    return coefs[ranks], objectives[ranks]


def _elemental(data: Floats, count: int, rng: np.random.Generator) -> Floats:
    seeds = rng.integers(2**64, size=count, dtype=np.uint64)
    work = data.shape[1] * len(data) ** 2
    batches = np.array_split(
        seeds, min(math.ceil(4 * work * count / _CALL_WORK), count)
    )
    threads = _threads(count * len(data) ** 3)
    return np.vstack([concentration.elemental_fits(data, s, threads) for s in batches])


def _subsample(regression: Regression, rows: Ints, rng: np.random.Generator) -> Ints:
    """``rows`` in order, with random others if a rare dummy is not among them."""
    nobs = regression.nobs
    if len(rows) == nobs:
        return np.arange(nobs)
    x = regression.data[:-1].take(rows, axis=1)
    values = np.linalg.eigvalsh(x @ x.T)
    if values[0] > 1e-10 * values[-1]:
        return np.sort(rows)
    chosen = np.zeros(nobs, dtype=bool)
    chosen[rows] = True
    return np.flatnonzero(regression.span(chosen, rng.random(nobs))[0])


def _finalists(
    regression: Regression,
    h: int,
    factors: list[Levels],
    n_starts: int,
    rng: np.random.Generator,
) -> Floats:
    """The best few fits from random starts, on subsamples where rows are many."""
    nobs, width = regression.x.shape
    size = max(_GROUP_ROWS, 12 * width)
    groups = min(nobs // size, _GROUPS) if nobs >= 2 * size else 1
    merged = nobs if groups < _GROUPS else size * groups
    sizes = [merged]
    while sizes[-1] * 16 < nobs:
        sizes.append(sizes[-1] * 8)
    drawn = rng.choice(nobs, sizes[-1], replace=False)

    found, carried = [], min(_SEMIFINALISTS, max(n_starts // 10, _FINALISTS))
    for group in np.array_split(drawn[:merged], groups):
        rows = _subsample(regression, group, rng)
        data = regression.data.take(rows, axis=1)
        starts = _elemental(data, -(-n_starts // groups), rng)
        for factor in factors:
            factor.recentre(data, rows, starts[::2])
        # Steps on a few rows are cheap, and two of them rank the starts poorly.
        steps = _SETTLE if nobs <= 50 else 2 + 2 * (groups == 1)
        kept = -(-h * len(rows) // nobs)
        fits = concentrate(data, kept, starts, steps)
        found.append(_leaders(*fits, kept, -(-carried // groups)))
    coefs = np.vstack(found)
    for size in sizes:
        rows = _subsample(regression, drawn[:size], rng)
        data, kept = regression.data.take(rows, axis=1), -(-h * len(rows) // nobs)
        fits = concentrate(data, kept, coefs, _SETTLE if size == nobs else 6)
        # The more rows a ranking has seen, the fewer near-copies deserve another look.
        coefs = _leaders(*fits, kept, max(_FINALISTS * sizes[0] // size, 2))
    return coefs


def _leaders(coefs: Floats, objectives: Floats, h: int, count: int) -> Floats:
    """The first ``count`` fits, and the best of a few basins that they miss."""
    chosen = np.arange(len(coefs)) < count
    # A subsample can misjudge distant rivals, but not by a factor of two.
    rivals = np.flatnonzero(~chosen & (objectives < 2 * objectives[0]))
    for _ in range(3):
        gaps = ((coefs[rivals, None] - coefs[chosen]) ** 2).sum(axis=2).min(axis=1)
        rivals = rivals[gaps > 4 * objectives[0] / h]
        chosen[rivals[:1]] = True
    return coefs[chosen]


def _exchanges(x: Floats, resid: Floats, h: int, gram: Floats) -> Floats:
    """Changes of coefficients from the best swaps of a kept row for a trimmed one.

    ``resid`` belongs to least squares on the ``h`` kept rows and on any others
    already counted in ``gram``. The change in the sum of squares is exact.
    """
    ranks = np.argsort(np.abs(resid).astype(np.float32), kind="stable")
    inner = x[ranks[:h]]
    ridge = 1e-10 * np.eye(len(gram))
    inverse = np.linalg.pinv(gram + inner.T @ inner + ridge, hermitian=True)
    old, new = ranks[:h][-_EXCHANGE_ROWS:], ranks[h:][:_EXCHANGE_ROWS]
    pull_old, pull_new = x[old] @ inverse, x[new] @ inverse
    stay = 1 - (pull_old * x[old]).sum(axis=1)[:, None]
    join = 1 + (pull_new * x[new]).sum(axis=1)
    cross = pull_old @ x[new].T
    determinant = stay * join + cross**2
    determinant[determinant < 1e-8] = np.inf
    leaving = (resid[old, None] * join - resid[new] * cross) / determinant
    joining = (resid[new] * stay + resid[old, None] * cross) / determinant
    change = (joining * resid[new] - leaving * resid[old, None]).astype(np.float32)
    best = np.argsort(change, axis=None, kind="stable")[:_FINALISTS]
    i, j = np.unravel_index(best, change.shape)
    return joining[i, j, None] * pull_new[j] - leaving[i, j, None] * pull_old[i]


class _Boundary:
    """The problem near one fit, where only rows close to the threshold change sides.

    The rows well inside enter through their moments, so a step costs O(n^(2/3)).
    Its objective bounds the true one from above and equals it at the fit itself.
    """

    def __init__(self, regression: Regression, h: int, coef: Floats) -> None:
        nobs, width = regression.x.shape
        self.resid = regression.resid(coef)
        sizes = np.abs(self.resid)
        reach = int(max(250, 10 * width, nobs ** (2 / 3)))
        ranked = np.partition(sizes, h - 1)
        self.threshold = ranked[h - 1]
        below, above = max(h - reach, 0), min(reach, nobs - h)
        low = np.partition(ranked[:h], below)[below]
        high = np.partition(ranked[h - 1 :], above)[above]
        inside = sizes < low * (1 - 1e-10)
        near = np.flatnonzero(~inside & (sizes <= high * (1 + 1e-10)))
        self.data = regression.data.take(near, axis=1)
        self.data[-1] = self.resid[near]
        self.fixed = regression.moments(inside, self.resid)
        self.h = h - int(np.count_nonzero(inside))
        self.objective = self.descend(np.zeros((1, width)), 0)[1]

    def descend(self, moves: Floats, steps: int = _SETTLE) -> tuple[Floats, float]:
        moves, objectives = concentrate(self.data, self.h, moves, steps, self.fixed)
        return moves[0], objectives[0]

    def exchanges(self, move: Floats) -> Floats:
        x = self.data[:-1].T
        resid = self.data[-1] - x @ move
        return move + _exchanges(x, resid, self.h, self.fixed[:-1, :-1])


def _refine(
    regression: Regression,
    h: int,
    factors: list[Levels | Slope],
    coef: Floats,
    rng: np.random.Generator,
    rounds: int,
) -> tuple[Floats, bool]:
    """Descend until no step, shift of a level or slope, exchange or jolt helps."""
    width, jolts_left = len(coef), 3
    for _ in range(rounds):
        near = _Boundary(regression, h, coef)
        if near.threshold <= regression.rounding(coef):
            return coef, True
        goal = near.objective * (1 - 1e-11)
        move, value = near.descend(np.zeros((1, width)))
        if value < goal:
            coef = coef + move
            continue
        shifts = [factor.shifts(near.resid, near.threshold) for factor in factors]
        if any(map(len, shifts)):
            single = np.vstack(shifts)[:_JOLTS]
            trials = np.vstack([[shift.sum(axis=0) for shift in shifts], single])
            trials += coef
            if width > WIDE:  # a step now costs far more than the objective alone
                trials = concentrate(regression.data, h, trials, 0)[0][:2]
            fits, values = concentrate(regression.data, h, trials, 3)
            if values[0] < goal:
                coef = fits[0]
                continue
        if jolts_left:
            jolts_left -= 1
            sizes = np.geomspace(0.5, 6, _JOLTS)[:, None] * near.threshold / np.sqrt(h)
            jolts = sizes * rng.standard_normal((_JOLTS, width))
            move, value = near.descend(np.vstack([move, jolts]))
        for _ in range(_ROUNDS):
            swapped, lower = near.descend(np.vstack([move, near.exchanges(move)]))
            if not lower < value * (1 - 1e-11):
                break
            move, value = swapped, lower
        if not value < goal:
            return coef, True
        coef = coef + move
    return coef, False


def trimmed_search(
    regression: Regression,
    h: int,
    n_starts: int,
    rng: np.random.Generator,
    start: Floats | None = None,
    maxiter: int = _ROUNDS,
) -> tuple[Floats, bool]:
    """Coefficients with the least sum of ``h`` squares found, and whether it settled.

    The cost is O(n p²) beyond that of the starts, which does not grow with n.
    """
    factors = find_factors(regression)
    coefs = _finalists(regression, h, factors, n_starts, rng)
    if start is not None:
        coefs = np.vstack([coefs, concentrate(regression.data, h, start[None], 10)[0]])
    steps = int(np.clip(30_000 // regression.nobs, 1, _SETTLE))
    best = concentrate(regression.data, h, coefs, steps)[0][0]
    movable: list[Levels | Slope] = [*factors, *find_slopes(regression)]
    return _refine(regression, h, movable, best, rng, min(maxiter, _ROUNDS))


def quick_search(
    regression: Regression,
    h: int,
    rng: np.random.Generator,
    start: Floats | None,
    halved: bool = False,
) -> Floats:
    """A rough LTS fit from ``start`` and a few random ones, on a few hundred rows.

    They include enough of any that alone identify a coefficient; or, if ``halved``,
    they are at most half of the rows, all drawn alike.
    """
    nobs, width = regression.nobs, regression.width
    size = min(max(2 * _GROUP_ROWS, 12 * width), (nobs + 1) // 2 if halved else nobs)
    rows = rng.choice(nobs, size, replace=False)
    if size < nobs and not halved:
        chosen = np.zeros(nobs, dtype=bool)
        chosen[with_rare_rows(regression.exog, regression.order[rows])] = True
        rows = np.flatnonzero(regression.sort(chosen))
    rows = _subsample(regression, rows, rng)
    data, kept = regression.data.take(rows, axis=1), -(-h * len(rows) // nobs)
    coefs = np.zeros((1, width)) if start is None else start[None]
    if width <= _QUICK_WIDTH:
        count = _QUICK_STARTS if width <= WIDE else _FINALISTS
        coefs = np.vstack([coefs, _elemental(data, count, rng)])
    leaders = concentrate(data, kept, coefs, 2)[0][:3]
    return concentrate(data, kept, leaders, 10)[0][0]
