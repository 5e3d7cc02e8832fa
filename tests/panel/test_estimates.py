import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from semirobust import simulate
from semirobust.panel import PanelTLAD, PanelTLS
from semirobust.panel.search import search
from tests.panel.designs import FORMULA, fit
from tests.reference import panel as twin

TRAINING = "hrsemp ~ grant + grant_1 + lemploy + d88 + d89"
SAMPLES = pytest.mark.parametrize("sample", ["censored", "truncated"])


def test_tls_on_jtrain(jtrain):
    results = PanelTLS.from_formula(TRAINING, jtrain, groups="fcode").fit()
    params = [60.826941, 0.815481, -1.493166, 0.263822, 5.817571]
    assert_allclose(results.params, params, atol=1e-6)
    errors = [8.136809, 7.046084, 9.682326, 2.118450, 6.359946]
    assert_allclose(results.bse, errors, atol=1e-6)
    assert (results.nobs, results.n_groups, results.n_pairs) == (390, 131, 379)


@pytest.mark.filterwarnings("ignore:.*carry the estimate")
def test_tls_matches_plm_on_two_years(jtrain):
    model = PanelTLS.from_formula(
        "hrsemp ~ grant + lemploy + d88", jtrain, groups="fcode", subset=jtrain.d89 == 0
    )
    assert_allclose(model.fit().params, [60.247279, -3.785445, 1.300027], atol=1e-6)


def test_tlad_on_jtrain(jtrain):
    model = PanelTLAD.from_formula(TRAINING, jtrain, groups="fcode")
    results = model.fit()
    assert results.cov_type == "bootstrap"
    assert_allclose(results.objective, 1801.57855041, 1e-10)
    # HiGHS returns one end of a flat minimum, and the estimate is its middle.
    corner = np.array([38.622276, 0.359194, -2.514504, 0.629385, 4.176939])
    for end in (corner, 2 * results.params - corner):
        assert_allclose(model.objective(end), results.objective, 1e-7)
    assert "The minimum is flat" in results.summary().as_text()


@pytest.mark.parametrize("limit", [-1e3, -1e15])
def test_without_censoring_tls_is_the_within_estimator(limit):
    data = simulate.panel(200, 4, censored=0.0, rng=0).set_index(["unit", "period"])
    ours = PanelTLS.from_formula(FORMULA, data, limit=limit).fit()
    linearmodels = pytest.importorskip("linearmodels")
    within = linearmodels.PanelOLS(data.y, data[["x1", "x2"]], entity_effects=True)
    within = within.fit(
        cov_type="clustered", cluster_entity=True, debiased=False, auto_df=False,
        count_effects=False,
    )  # fmt: skip
    assert_allclose(ours.params, within.params, 1e-10)
    assert_allclose(ours.cov_params(), within.cov, 1e-9)


@SAMPLES
@pytest.mark.parametrize("pairs", ["all", "adjacent"])
def test_objective_is_the_weighted_sum_over_pairs(estimator, sample, pairs):
    data = simulate.panel(300, (1, 5), sample=sample, rng=1)
    shuffled = data.sample(frac=1, random_state=0)
    results = fit(estimator, shuffled, sample=sample, pairs=pairs, time="period")
    arrays = (data.y.to_numpy(), data[["x1", "x2"]].to_numpy(), data.unit.to_numpy())
    kind = (sample == "truncated", pairs == "adjacent")
    expected = twin.objective(estimator._loss, *arrays, results.params.values, *kind)
    assert_allclose(results.objective, expected, 1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_truncated_search_matches_differential_evolution(estimator, seed):
    data = simulate.panel(300, 3, sample="truncated", rng=seed)
    results = fit(estimator, data, sample="truncated")
    first, second, weight = twin.list_pairs(data.unit.to_numpy())
    y, x = data.y.to_numpy()[:, None], data[["x1", "x2"]].to_numpy()

    def objective(params):
        d = (x[first] - x[second]) @ params
        return weight @ twin.pair_loss(estimator._loss, True, y[first], y[second], d)

    best = optimize.differential_evolution(
        objective, [(-4, 4)] * 2, seed=0, tol=1e-8, polish=False, vectorized=True,
        updating="deferred",
    )  # fmt: skip
    assert results.objective <= best.fun * (1 + 1e-9)


@SAMPLES
def test_large_samples_find_the_truth(estimator, sample):
    data = simulate.panel(30_000, (2, 4), sample=sample, rng=2)
    results = fit(estimator, data, sample=sample)
    assert (np.abs(results.params - [1.0, -0.5]) < 3.5 * results.bse).all()
    assert (results.bse < 0.02).all()


@SAMPLES
def test_limit_and_side_are_a_change_of_outcome(estimator, sample):
    data = simulate.panel(400, 3, sample=sample, rng=3)
    plain = fit(estimator, data, sample=sample)
    flipped = data.assign(y=40 - 7 * data.y)
    right = fit(estimator, flipped, sample=sample, limit=40, side="right")
    assert_allclose(right.params, -7 * plain.params, 1e-8)
    assert_allclose(right.bse, 7 * plain.bse, 1e-7)


@settings(derandomize=True, deadline=None, max_examples=30)
@pytest.mark.filterwarnings("ignore:The departure from symmetry")  # 1% of samples
@given(
    estimator=st.sampled_from([PanelTLS, PanelTLAD]),
    sample=st.sampled_from(["censored", "truncated"]),
    cov_type=st.sampled_from(["sandwich", "bootstrap"]),
    seed=st.integers(0, 999),
    factor=st.sampled_from([1e-6, -1.0, 1e6]),
    origin=st.sampled_from([0.0, 2000.0, 1e6]),
)
def test_order_units_and_origin_change_nothing(
    estimator, sample, cov_type, seed, factor, origin
):
    data = simulate.panel(400, (2, 4), sample=sample, rng=seed)
    data["x3"] = data.period == 1
    other = data.assign(x1=factor * data.x1, x2=data.x2 + origin)
    other = other.sample(frac=1, random_state=seed)
    reps = 12 if cov_type == "bootstrap" else None
    plain, changed = (
        fit(estimator, d, "y ~ x1 + x2 + x3", cov_type, reps, sample=sample)
        for d in (data, other)
    )
    units = pd.Series(1.0, plain.params.index)
    units["x1"] = factor
    assert_allclose(changed.params * units, plain.params, atol=1e-7)
    assert_allclose(changed.bse * units.abs(), plain.bse, 1e-5)
    assert changed.diagnostics.status.equals(plain.diagnostics.status)


def test_arrays_index_and_formula_agree(estimator):
    data = simulate.panel(200, 3, rng=4)
    expected = fit(estimator, data).params
    indexed = data.set_index(["unit", "period"])
    with_constant = np.column_stack([np.ones(len(data)), data.x1, data.x2])
    for model in (
        estimator(data.y.to_numpy(), with_constant, data.unit.to_numpy()),
        estimator(indexed.y, indexed[["x1", "x2"]]),
        estimator.from_formula(FORMULA, indexed),
    ):
        assert_allclose(model.fit(cov_type="sandwich").params, expected, 1e-10)


def test_time_dummies_recover_period_effects(estimator):
    data = simulate.panel(4000, 3, censored=0.0, rng=5)
    data["y"] = np.maximum(data.y - data.y.median() + 0.5 * data.period, 0)
    results = fit(estimator, data, "y ~ x1 + x2 + C(period)")
    effects = results.params[["C(period)[T.1]", "C(period)[T.2]"]]
    assert_allclose(effects, [0.5, 1.0], atol=0.12)


@SAMPLES
def test_the_start_does_not_matter(estimator, sample):
    data = simulate.panel(500, 3, sample=sample, rng=6)
    model = estimator.from_formula(FORMULA, data, groups="unit", sample=sample)
    far = model.fit(cov_type="sandwich", start_params=[-300, 1e4])
    assert_allclose(far.params, model.fit(cov_type="sandwich").params, 1e-8)


@pytest.mark.parametrize("counted", [False, True])
def test_long_panels_never_store_pairs_by_regressors(estimator, counted):
    data = simulate.panel(20, 200, params=(0.2,) * 30, rng=7)
    y = data.y + counted * (data.y.round() - data.y)
    model = estimator(y, data.filter(like="x"), data.unit)
    tracemalloc.start()
    estimate = search(model._pairs, model._loss, None, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert estimate[0].solution.converged
    assert peak < 0.2 * model._pairs.count * 30 * 8
