import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from semirobust.base.exceptions import InferenceWarning, SpecificationWarning
from semirobust.outliers import LTS, RobustifiedLS
from semirobust.outliers.fitting import search
from tests.outliers.samples import QUICK, regression, with_factor
from tests.reference import outliers as reference


def test_stackloss():
    data = sm.datasets.stackloss.load_pandas().data
    model = LTS.from_formula("STACKLOSS ~ AIRFLOW + WATERTEMP + ACIDCONC", data)
    results = model.fit(**QUICK)
    assert model.h == 13
    assert_allclose(results.objective, 2.93239125, atol=1e-8)
    assert_allclose(model.objective(results.params), results.objective)
    expected = [-37.323326, 0.740921, 0.391527, 0.011135]
    assert_allclose(results.params, expected, atol=1e-6)
    assert list(data.index[~results.outliers] + 1) == [*range(5, 13), *range(15, 20)]


@pytest.mark.filterwarnings("ignore:.*carry the estimate")
@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 10**6), st.integers(9, 13), st.integers(1, 4), st.booleans())
def test_equals_full_enumeration(seed, nobs, width, discrete):
    rng = np.random.default_rng(seed)
    x = regression(nobs, width, seed)[1]
    x, y = x.round() if discrete else x, rng.standard_t(2, nobs)
    assume(np.linalg.matrix_rank(x) == width)
    h = int(rng.integers((nobs + width + 1) // 2, nobs))
    results = LTS(y, x, h=h).fit(**QUICK)
    assert_allclose(results.objective, reference.enumerate_lts(y, x, h), rtol=1e-9)


def test_exchanges_predict_the_refit():
    y, x = regression(12, 3)
    coef, _ = reference.concentrate(y, x, 8, np.zeros(3), 20)
    ranks = np.argsort(np.abs(y - x @ coef))
    swaps = [np.append(np.delete(ranks[:8], i), j) for i in range(8) for j in ranks[8:]]
    fits = [reference.least_squares(y[rows], x[rows]) for rows in swaps]
    sums = [np.sum((y - x @ b)[rows] ** 2) for b, rows in zip(fits, swaps, strict=True)]
    moves = search._exchanges(x, y - x @ coef, 8, np.zeros((3, 3)))
    assert_allclose(coef + moves, np.array(fits)[np.argsort(sums)[:10]], atol=1e-8)


@pytest.mark.parametrize("nobs", [500, 1400, 30_000])
def test_forty_percent_bad_leverage_points(nobs):
    y, x = regression(nobs, 4)
    bad = np.arange(nobs) % 5 < 2
    y, truth = y + 2 * x[:, 1], np.array([1, 3, 1, 1])
    x[bad, 1] += 25
    assert abs(sm.OLS(y, x).fit().params[1]) < 0.1
    model = LTS(y, x)
    results = model.fit()
    assert results.converged
    assert results.outliers[bad].all()
    assert_allclose(results.params, truth, atol=8 / np.sqrt(nobs))
    polished = reference.concentrate(y, x, model.h, truth, 50)[1]
    assert results.objective <= polished * (1 + 1e-9)


def test_a_weak_slope_is_not_the_minimum_under_heavy_contamination():
    """A limit of the estimator, not of the search: the flat line fits h rows better."""
    y, x = regression(2000)
    x[:800, 1] += 25
    model = LTS(y, x)
    results = model.fit()
    assert abs(results.params[1]) < 0.1
    assert results.objective < 0.8 * model.objective([1, 1])


@pytest.mark.parametrize(("share", "leverage"), [(0.25, False), (0.3, True)])
@pytest.mark.parametrize("formula", ["y ~ C(level) + x", "y ~ 0 + C(level) + x"])
def test_factor_with_twenty_levels(formula, share, leverage):
    data, effects = with_factor(1200, 20, share, leverage)
    results = LTS.from_formula(formula, data).fit(check=False)
    assert results.outliers[data.bad].all()
    assert abs(results.params["x"] - 2) < 0.25
    assert_allclose(
        results.predict({"level": range(20), "x": [0] * 20}), effects, atol=1.5
    )


@pytest.mark.filterwarnings("ignore:.*carry the estimate")
def test_rare_dummies_absent_from_every_subsample():
    y, x = regression(30_000)
    x = np.column_stack([x, np.eye(30_000, 3)])
    y[:3] += [50, -50, 500]
    results = LTS(y, x).fit()
    assert_allclose(results.resid[:3], 0, atol=1e-9)
    assert_allclose(results.params[:2], 1, atol=0.1)


@pytest.mark.parametrize("nobs", [60, 4000])
@pytest.mark.parametrize("origin", [0, 1e9])
def test_exact_fit_of_half_the_rows(nobs, origin):
    y, x = regression(nobs, 3)
    on_plane = np.arange(nobs) % 2 == 0
    y = np.where(on_plane, x @ [1, 2, 3], 5 * y)
    x[:, 1] += origin
    with pytest.warns(InferenceWarning, match=f"Exact fit: {nobs // 2} of {nobs}"):
        results = LTS(y, x, h=nobs // 2).fit()
    assert_allclose(results.params[1:], [2, 3], rtol=1e-6)
    assert_array_equal(results.outliers, ~on_plane)
    assert results.scale == 0
    assert np.isnan(results.bse).all()
    assert "Exact fit" in str(results.summary())
    with pytest.raises(ValueError, match="exactly on a plane"):
        results.test_normality()
    # The default h reaches two rows past the plane.
    assert_allclose(LTS(y, x).fit(**QUICK).params[1:], [2, 3], atol=0.05)


@pytest.mark.parametrize("cov_type", ["nonrobust", "sandwich", "bootstrap"])
def test_an_exact_fit_keeps_every_row_on_its_plane(cov_type):
    y, x = regression(200)
    y[:150] = 0
    for model in (LTS(y, x), RobustifiedLS(y, x, initial="lts", steps=None)):
        with pytest.warns(InferenceWarning, match="150 of 200"):
            results = model.fit(cov_type=cov_type)
        assert_array_equal(results.outliers, y != 0)


def test_a_heaped_outcome_warns():
    y, x = regression(1000)
    y[:400] = 0
    with pytest.warns(SpecificationWarning, match="outcome is 0 in 80%"):
        LTS(y, x).fit()


@pytest.mark.parametrize("wild", [1e6, 1e12, 1e30])
def test_wild_values_cost_no_digits(wild):
    y, x = regression(800, 3)
    clean = LTS(y[20:], x[20:], h=700).fit()
    x[:10, 1], y[10:20] = wild, -wild
    results = LTS(y, x, h=700).fit()
    assert_allclose(results.params, clean.params, rtol=1e-9)
    assert_allclose(results.bse, clean.bse, rtol=1e-9)


def test_keeping_every_row_is_least_squares():
    y, x = regression(50, 3)
    assert_allclose(LTS(y, x, retained=1).fit().params, sm.OLS(y, x).fit().params)


def test_short_kernel_calls_give_the_same_fit(monkeypatch):
    model = LTS(*regression(2000, 3))
    expected = model.fit().params
    monkeypatch.setattr(search, "_CALL_WORK", 1e5)
    assert_allclose(model.fit().params, expected, rtol=1e-10)


def test_start_params_join_the_random_starts():
    y, x = regression(2000, 12)
    y += 2 * x.sum(axis=1)
    x[:900, 1:] += 10
    results = LTS(y, x).fit(start_params=np.full(12, 3), n_starts=1)
    assert results.outliers[:900].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"h": 19}, "h must be a whole number from 20 to 40"),
        ({"h": 41}, "from 20 to 40"),
        ({"h": 0.75}, "whole number"),
        ({"retained": 75}, "retained"),
        ({"h": 30, "retained": 0.75}, "not both"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        LTS(*regression(40), **options)


def test_too_many_regressors_are_refused():
    with pytest.raises(ValueError, match="Use RobustifiedLS"):
        LTS(*regression(600, 501))
