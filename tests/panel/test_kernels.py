from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from semirobust import simulate
from semirobust._ext.unit_rows import demean
from semirobust.base.threads import limit_threads
from semirobust.panel import PanelTLAD
from semirobust.panel.absolute import (
    AbsoluteRefit,
    Ball,
    minimize_absolute,
    solve_absolute,
)
from semirobust.panel.squares import minimize_squares
from tests.panel.designs import random_panel, standardized, starts_of, unscaled
from tests.reference import panel as twin

pytestmark = pytest.mark.kernel


@pytest.mark.parametrize("loss", ["squares", "absolute"])
@pytest.mark.parametrize("truncated", [False, True])
@pytest.mark.parametrize("adjacent", [False, True])
@pytest.mark.parametrize("ties", [False, True])
def test_sums_match_the_twin(loss, truncated, adjacent, ties):
    rng = np.random.default_rng(1)
    y, x, unit = random_panel(rng, 400, 3, dummies=ties, rounded=ties, most=9)
    y = y + truncated
    params = np.array([1.0, 0.0, -1.0]) if ties else rng.normal(size=3)
    counts = rng.poisson(1, 400)
    pairs = unscaled(y, x, unit, truncated=truncated, adjacent=adjacent)
    weights = pairs.weights * counts
    expected = twin.objective(loss, y, x, unit, params, truncated, adjacent, counts)
    assert_allclose(pairs.value(loss, params, weights), expected, 1e-12)

    first, second, weight = twin.list_pairs(unit, adjacent)
    assert pairs.count == len(first)
    change = x[first] - x[second]
    slope, curvature = twin.pair_derivatives(
        loss, truncated, y[first], y[second], change @ params, 0.3
    )
    hessian = change.T * (weight * counts[unit[first]] * curvature) @ change
    assert_allclose(pairs.derivatives(loss, params, weights, 0.3)[2], hessian, 1e-10)
    scores = np.zeros((400, 3))
    np.add.at(scores, unit[first], change * (weight * slope)[:, None])
    assert_allclose(pairs.unit_scores(loss, params), scores, atol=1e-10)
    gradient = pairs.derivatives(loss, params, weights)[1]
    assert_allclose(gradient, counts @ scores, atol=1e-10)


@pytest.mark.parametrize("truncated", [False, True])
def test_smoothed_loss_is_the_average_over_the_bandwidth(truncated):
    y, x, unit = random_panel(np.random.default_rng(2), 60, 2)
    y, params = y + truncated, np.array([0.7, -0.2])
    pairs = unscaled(y, x, unit, truncated=truncated)
    first, second, weight = twin.list_pairs(unit)
    shifts = 0.4 * (np.arange(-999, 1000, 2) / 1000)[:, None]
    d = (x[first] - x[second]) @ params + shifts
    average = twin.pair_loss("absolute", truncated, y[first], y[second], d).mean(axis=0)
    value, gradient, _ = pairs.derivatives("absolute", params, pairs.weights, 0.4)
    assert_allclose(value, weight @ average, 1e-6)
    moved = pairs.value("absolute", params + np.array([1e-7, 0]), pairs.weights, 0.4)
    assert_allclose(gradient[0], (moved - value) / 1e-7, 1e-4)


@pytest.mark.parametrize("loss", ["squares", "absolute"])
@pytest.mark.parametrize("ties", [False, True])
def test_sums_between_limits_match_the_twin(loss, ties):
    rng = np.random.default_rng(9)
    y, x, unit = random_panel(rng, 300, 3, dummies=ties, rounded=ties, most=6)
    low, high = rng.choice([-np.inf, 0, 1], len(y)), rng.choice([2, 3, np.inf], len(y))
    y, params = (
        y.clip(low, high),
        np.array([1.0, 0, -2]) if ties else rng.normal(size=3),
    )
    pairs = replace(unscaled(y, x, unit), room=np.stack([y - low, high - y]))
    first, second, weight = twin.list_pairs(unit)
    rows, change = np.stack([y, low, high]), x[first] - x[second]
    one, two, d = rows[:, first], rows[:, second], change @ params
    residual = twin.residual_between(one, two, d)
    assert_allclose(pairs.trim(first, second, d).residual, residual, atol=1e-12)
    value = weight @ twin.loss_between(loss, one, two, d)
    assert_allclose(pairs.value(loss, params, pairs.weights), value, 1e-12)

    def slope(at):
        r = twin.residual_between(one, two, at).round(12)
        return -2 * r if loss == "squares" else -np.sign(r)

    # On a kink the kernel takes the mean of the two sides.
    gradient = weight * (slope(d - 1e-7) + slope(d + 1e-7)) / 2 @ change
    assert_allclose(pairs.gradient(loss, params, pairs.weights), gradient, atol=1e-4)
    step = 1e-6 if loss == "squares" else 0.3
    curvature = (slope(d + step) - slope(d - step)) / (2 * step)
    hessian = pairs.derivatives(loss, params, pairs.weights, 0.3).hessian
    assert_allclose(hessian, change.T * weight * curvature @ change, atol=1e-3)


@pytest.mark.parametrize("limit", [0.0, (0.0, 1.5)])
def test_draws_by_the_shortcut_are_exact_on_any_number_of_threads(limit):
    data = simulate.panel(300, 10, params=(0.3,) * 16, rng=10)
    y = data.y.clip(*limit) if limit else data.y
    model = PanelTLAD(y, data.filter(like="x"), data.unit, limit=limit)
    results, threaded = (model.fit(cov_kwds={"reps": 6}, n_jobs=n) for n in (1, None))
    assert_array_equal(threaded.bootstrap_params, results.bootstrap_params)
    refit, pairs = model._refit(results._estimate), model._pairs
    assert refit.releases_gil
    for counts, params in results._covariance.draws.replay():
        weights = pairs.weights * counts
        assert refit.simplexes[0].shortcut(weights) is not None
        plain = minimize_absolute(pairs, weights, np.zeros(16), np.inf)
        # Between limits the loss has many local minima, a little apart.
        slack = 1e-9 if pairs.convex else pairs.resolution(plain.params)
        assert_allclose(model._standard(params), plain.params, atol=slack)


def test_hessian_at_zero_is_a_half_not_a_quarter():
    n = 200_000
    y = np.maximum(np.random.default_rng(3).standard_normal(2 * n), 0)
    pairs = unscaled(y, np.tile([[1.0], [0.0]], (n, 1)), np.repeat(np.arange(n), 2))
    assert np.mean((y[::2] > 0) & (y[1::2] > 0)) == pytest.approx(0.25, abs=0.005)

    def slope(at):
        return pairs.derivatives("squares", np.array([at]), pairs.weights)[1][0]

    half_hessian = pairs.derivatives("squares", np.zeros(1), pairs.weights)[2] / (2 * n)
    assert half_hessian[0, 0] == pytest.approx(0.5, abs=0.005)
    assert (slope(1e-4) - slope(-1e-4)) / (4e-4 * n) == pytest.approx(0.5, abs=0.005)


def test_demean_sorts_and_is_exact_for_constants():
    rng = np.random.default_rng(8)
    _, x, unit = random_panel(rng, 50, 2)
    x = np.column_stack([x, 1e9 + 0.1 * unit])
    means = np.array([x[unit == u].mean(axis=0) for u in unit])
    shuffle = rng.permutation(len(x))
    within = demean(x[shuffle], np.argsort(shuffle), starts_of(unit))
    assert_allclose(within[:2], (x - means).T[:2], atol=1e-14)
    assert not within[2].any()


def test_sums_do_not_depend_on_threads():
    pairs = standardized(*random_panel(np.random.default_rng(4), 20_000, 3))
    found = []
    for threads in (1, 2):
        with limit_threads(threads):
            found.append(pairs.derivatives("squares", np.ones(3), pairs.weights))
    for one, two in zip(*found, strict=True):
        assert_array_equal(one, two)


@pytest.mark.parametrize(
    ("truncated", "high"), [(False, np.inf), (True, np.inf), (False, 1)]
)
def test_a_ball_reproduces_the_loss_inside_it(truncated, high):
    rng = np.random.default_rng(5)
    y, x, unit = random_panel(rng, 200, 3)
    pairs = standardized(
        np.minimum(y + truncated, high),
        x,
        unit,
        truncated=truncated,
        limits=(0.0, high),
    )
    centre, weights = rng.normal(size=3) / 3, pairs.weights * rng.poisson(1, 200)
    ball = Ball.around(pairs, weights, centre, 0.1)
    assert 0 < len(ball.sizes) < pairs.count
    for move in rng.normal(size=(5, 3)):
        move *= 0.1 / np.linalg.norm(move)
        after = np.maximum(ball.residuals - move @ ball.x, 0)
        change = ball.sizes * weights[ball.unit] @ (after - ball.residuals.clip(0))
        change += weights @ pairs.sum_by_unit(ball.row_slopes) @ move
        values = [pairs.value("absolute", p, weights) for p in (centre, centre + move)]
        assert_allclose(change, values[1] - values[0], atol=1e-10)


@pytest.mark.parametrize("seed", range(48))
def test_simplex_matches_highs(seed):
    rng = np.random.default_rng(seed)
    units, k = (15, 60, 400)[seed % 3], rng.integers(1, 6)
    ties = {"dummies": seed & 1, "rounded": seed & 2, "null": seed & 4}
    y, x, unit = random_panel(rng, units, k, **ties)
    adjacent = bool(seed & 8)
    pairs = standardized(y, x, unit, adjacent=adjacent)
    estimate = solve_absolute(pairs, np.zeros(k))
    counts = rng.poisson(1, units)
    draw = AbsoluteRefit(pairs, estimate.params, 0.1)(pairs.weights * counts)
    for found, c in ((estimate, None), (draw, counts)):
        params = pairs.transform @ found.params
        reached = twin.objective("absolute", y, x, unit, params, False, adjacent, c)
        assert found.converged
        first, second, _ = twin.list_pairs(unit, adjacent)
        used = (y[first] + y[second] > 0) & (c is None or c[unit[first]] > 0)
        if np.linalg.matrix_rank((x[first] - x[second])[used]) < k:
            assert not found.identified  # the search stops as soon as it sees so
            continue
        assert_allclose(reached, twin.tlad_program(y, x, unit, adjacent, c), 1e-9, 1e-9)


def test_simplex_on_row_numbers_matches_simplex_on_differences():
    # So many pairs tie at zero that the ball keeps row numbers, not differences.
    data = simulate.panel(12, 150, params=(0.0,) * 5, censored=0.2, rng=6)
    y, unit = data.y.round().to_numpy(), data.unit.to_numpy()
    pairs = standardized(y, data.filter(like="x").to_numpy(), unit)
    ball = Ball.around(pairs, pairs.weights, np.full(5, 0.03), 0.3)
    assert ball.first is not None
    differences = ball.x.take(ball.first, axis=1) - ball.x.take(ball.second, axis=1)
    dense = Ball(**vars(ball) | {"x": differences, "first": None, "second": None})
    linear = pairs.x @ (ball.row_slopes * pairs.weights[unit])
    found = [b.minimize(pairs, pairs.weights, linear, 0.01)[0] for b in (ball, dense)]
    assert_allclose(found, 0, atol=1e-12)


@pytest.mark.parametrize("start", [0.0, 3.0, -1e4])
def test_newton_reaches_a_zero_gradient_from_any_start(start):
    pairs = standardized(*random_panel(np.random.default_rng(7), 300, 4))
    found = minimize_squares(pairs, pairs.weights, np.full(4, start))
    assert found.converged
    assert found.identified
    gradient = pairs.derivatives("squares", found.params, pairs.weights)[1]
    assert_allclose(gradient, 0, atol=1e-8)
