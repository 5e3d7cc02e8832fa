import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from semirobust._ext import distance_sums as kernels
from semirobust.iv.dependence import Dependence
from semirobust.iv.distances import SlicedDistances, exact_distances, sliced_distances
from semirobust.iv.mdep.sandwich import SortedFit, paper_bandwidth
from tests.reference import iv as twin

pytestmark = pytest.mark.kernel


def draw(rng, shape, ties):
    values = rng.standard_normal(shape)
    return values.round() if ties else values


def both(points, sliced):
    if not sliced:
        return exact_distances(points), twin.distances(points)
    ours = sliced_distances(points)
    return ours, twin.sliced_distances(points, ours.directions, ours.edges)


def ranges(rng, n):
    position = np.arange(n)
    lower, upper = np.sort(rng.integers(n + 1, size=(2, n)), axis=1)
    yield 0 * position, position
    yield 0 * position, np.full(n, n)
    yield np.maximum(position - 7, 0), np.minimum(position + 3, n)
    yield np.minimum(lower, upper), np.maximum(lower, upper)


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize(
    ("dims", "sliced"),
    [*((d, False) for d in (1, 2, 3, 4, 5, 8, 11)), (2, True), (3, True), (7, True)],
)
def test_range_sums(dims, sliced, ties):
    rng, n = np.random.default_rng(dims), 150 if sliced else 531
    ours, matrix = both(draw(rng, (n, dims), ties), sliced)
    values = rng.standard_normal((3, n))
    for bounds in ranges(rng, n):
        expected = twin.range_sums(matrix, values, *bounds)
        assert_allclose(ours.range_sums(values, *bounds), expected, 0, 1e-10)


def test_a_table_gives_the_sliced_sums_of_few_kinds():
    rng = np.random.default_rng(0)
    tabled = sliced_distances(rng.integers(3, size=(200, 3)).astype(float))
    plain = SlicedDistances(tabled.points, tabled.directions, tabled.edges)
    assert tabled.table.shape == (27, 27)
    values, rows = rng.normal(size=(2, 200)), np.arange(200)
    for lower, upper in [
        (0 * rows, rows),
        ((rows - 9).clip(0), (rows + 5).clip(0, 200)),
    ]:
        found, expected = (d.range_sums(values, lower, upper) for d in (tabled, plain))
        assert_allclose(found, expected, atol=1e-10)


def test_long_sweeps_carry_their_state_and_ignore_the_thread_count():
    rng, n = np.random.default_rng(0), 40_000
    points, values = rng.standard_normal((n, 2)), rng.standard_normal((2, n))
    sliced, line = sliced_distances(points), exact_distances(points[:, :1])
    for lower, upper in ranges(rng, n):
        slices = (points, sliced.directions, sliced.edges, values, lower, upper)
        tree = (line.points[:, 0], line.ranks, line.n_values, values, lower, upper)
        by_slices, by_tree = (
            kernels.sliced_sums(*slices, 1),
            kernels.line_sums(*tree, 1),
        )
        assert_array_equal(by_slices, kernels.sliced_sums(*slices, 3))
        assert_array_equal(by_tree, kernels.line_sums(*tree, 3))
        for i in (5, 16_383, 16_384, 33_000):
            part = np.arange(lower[i], upper[i])
            gaps = np.abs(points[part, 0] - points[i, 0])
            assert_allclose(by_tree[:, i], values[:, part] @ gaps, 0, 1e-8)
            # The same sum, as the first row of a call that has only this range.
            rows = np.append(i, part[part != i])
            alone = sliced.take(rows).sums(values[:, rows])[:, 0]
            assert_allclose(by_slices[:, i], alone, 0, 1e-8)


def test_euclidean_sums_ignore_the_thread_count():
    rng, n = np.random.default_rng(0), 1500
    arguments = (*rng.standard_normal((2, 3, n)), np.zeros(n, np.intp), np.arange(n))
    serial = kernels.euclidean_sums(*arguments, 1)
    assert_array_equal(serial, kernels.euclidean_sums(*arguments, 3))


@pytest.mark.parametrize("dims", [2, 3, 6, 40])
def test_sliced_distances_are_near_euclidean(dims):
    points = np.random.default_rng(1).exponential(size=(120, dims))
    sliced, exact = both(points, True)[1], twin.distances(points)
    assert np.abs(sliced - exact).mean() < 0.03 * exact.mean()


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("centering", ["u", "v"])
@pytest.mark.parametrize("dims", [1, 3])
def test_objective_after_small_and_large_moves(dims, centering, ties):
    rng, n = np.random.default_rng(2), 200
    points, residuals = draw(rng, (n, dims), ties), draw(rng, n, ties)
    dependence = Dependence(exact_distances(points), centering)
    a = twin.centred(twin.distances(points), centering)
    for step in (0, 1e-3, 0.05, 0.3, 5, 0.01, 0):
        residuals = residuals + step * draw(rng, n, ties)
        value, sums = dependence(residuals)
        assert_allclose(value, twin.objective(residuals, points, centering), 0, 1e-13)
        if not ties:
            signs = np.sign(residuals[:, None] - residuals)
            assert_allclose(sums, (a * signs).sum(axis=1), 0, 1e-10)


def test_weights_multiply_pairs_and_enter_the_centring():
    rng, n = np.random.default_rng(3), 40
    points, weights = rng.standard_normal((n, 2)), rng.integers(1, 5, n).astype(float)
    a = twin.weighted_centred(twin.distances(points), weights)
    dependence = Dependence(exact_distances(points), "u", weights)
    residuals = rng.standard_normal(n)
    for moved in (residuals, residuals + 0.05 * points[:, 0]):
        expected = weights @ (a * twin.distances(moved)) @ weights
        assert_allclose(dependence(moved)[0] * dependence.pairs, expected, 1e-10)


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("centering", ["u", "v"])
@pytest.mark.parametrize(("dims", "sliced"), [(1, False), (3, False), (3, True)])
def test_influence(dims, sliced, centering, ties):
    rng, n = np.random.default_rng(4), 90
    points, residuals = draw(rng, (n, dims), ties), draw(rng, n, ties)
    slopes = points[:, 0] + rng.standard_normal((2, n))
    ours, matrix = both(points, sliced)
    fit = SortedFit(Dependence(ours, centering), residuals, slopes)
    a = twin.centred(matrix, centering)
    for full in (True, False):
        found = -np.linalg.solve(fit.hessian(1.2), fit.scores(paper=not full)).T / n
        expected = twin.influence(residuals, -slopes.T, a, 1.2, full)
        assert_allclose(found, expected, 0, 1e-10)


@pytest.mark.parametrize("ties", [False, True])
def test_every_ranked_gap(ties):
    ordered = np.sort(draw(np.random.default_rng(5), 25, ties))
    gaps = np.sort(twin.distances(ordered)[np.triu_indices(25, 1)])
    found = [kernels.ranked_gap(ordered, rank + 1) for rank in range(len(gaps))]
    assert_array_equal(found, gaps)


@pytest.mark.parametrize("sampler", ["standard_cauchy", "random"])
def test_bandwidth(sampler):
    residuals = getattr(np.random.default_rng(6), sampler)(201)
    assert_allclose(paper_bandwidth(residuals), twin.bandwidth(residuals), 1e-10)
