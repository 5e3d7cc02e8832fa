import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

from semirobust import simulate
from semirobust.base.exceptions import (
    HessianInversionWarning,
    IdentificationWarning,
    InferenceWarning,
    SpecificationWarning,
)
from semirobust.iv import MDep
from tests.reference import iv as twin

WAGE = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
FORMULA = "y ~ x2 + [x1 ~ z]"


def standardized(frame):
    return (frame / frame.std(ddof=0)).to_numpy()


def test_mroz_reference(mroz):
    fit = MDep.from_formula(WAGE, mroz).fit(cov_kwds={"bandwidth": "hall-sheather"})
    reference = {"exper": 0.039133, "expersq": -0.000765, "educ": 0.112098}
    assert fit.converged
    assert fit.objective <= 4.8213745e-05  # differential evolution, to seven digits
    assert_allclose(fit.params, list(reference.values()), atol=1e-6)
    assert round(fit.bse["educ"], 4) == 0.0305
    assert_allclose(fit.model.objective(fit.params), fit.objective, 1e-9)
    assert_allclose(fit.fittedvalues + fit.resid, mroz.lwage, atol=1e-12)
    assert abs(fit.resid.median()) < 1e-12


def test_mroz_with_raw_instruments_is_unbounded(mroz):
    model = MDep.from_formula(WAGE, mroz, instrument_transform="none")
    with pytest.warns(IdentificationWarning, match="not relevant.*'educ'"):
        fit = model.fit()
    assert not fit.converged
    assert fit.bse.isna().all()
    assert "no lower bound" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize("centering", ["u", "v"])
def test_objective_and_covariances_match_the_dense_formulas(centering):
    data = simulate.iv("clustered", 150, rng=0)
    fit = MDep.from_formula(FORMULA, data, centering=centering).fit()
    resid, points = fit.resid.to_numpy(), standardized(data[["x2", "z"]])
    assert_allclose(fit.objective, twin.objective(resid, points, centering), 1e-9)
    a, width = twin.centred(twin.distances(points), centering), twin.bandwidth(resid)
    parts = (resid, -data[["x2", "x1"]].to_numpy(), a)
    full = twin.influence(*parts, 0.75 * width)
    cases = [
        ("sandwich", {}, full),
        ("sandwich", {"bandwidth": 1}, twin.influence(*parts, 1.0)),
        ("nonrobust", {}, twin.influence(*parts, width, full=False)),
        ("cluster", {"groups": "cluster"}, full.reshape(-1, 5, 2).sum(axis=1)),
    ]
    for kind, options, influence in cases:
        found = fit.get_robustcov_results(kind, **options).cov_params()
        assert_allclose(found, influence.T @ influence, 1e-8)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("design", ["2.1", "2.2", "2.3"])
def test_no_lower_point_on_a_fine_grid(design):
    for seed in range(3):
        data = simulate.iv(design, 500, rng=seed)
        model = MDep.from_formula(
            "y ~ x1 + x2", data, instruments=data.attrs["instruments"]
        )
        fit, measure = model.fit(), model._dependence.fresh()
        y, x = data.y.to_numpy(), data[["x1", "x2"]].to_numpy()
        lowest = optimize.brute(
            lambda params: measure(y - x @ params)[0],  # noqa: B023
            [(-0.5, 1.5), (-0.9, -0.1)],
            Ns=50,
            full_output=True,
        )[1]
        assert fit.objective <= lowest + 1e-6


def test_the_three_ways_to_give_instruments_agree():
    data = simulate.iv(rng=1)
    bracket = MDep.from_formula(FORMULA, data).fit()
    whole = MDep.from_formula("y ~ x2 + x1", data, instruments="x2 + z").fit()
    arrays = MDep(data.y.values, data[["x2", "x1"]].values, data[["x2", "z"]].values)
    assert_array_equal(bracket.params, whole.params)
    assert_array_equal(bracket.params, arrays.fit().params)
    own = MDep.from_formula("y ~ x2 + z", data).fit()
    same = MDep.from_formula("y ~ x2 + z", data, instruments="x2 + z").fit()
    assert_array_equal(own.params, same.params)
    assert "Endogenous: none" in str(own.summary())


def test_two_endogenous_regressors_and_one_instrument():
    rng = np.random.default_rng(0)
    z, u, v, w = rng.standard_normal((4, 4000))
    x = np.column_stack([z + u + v, z**2 - u + w])
    fit = MDep(x @ [1, -2] + u, x, z).fit()
    assert (np.abs(fit.params - [1, -2]) < 3 * fit.bse).all()
    assert fit.bse.max() < 0.05


@settings(derandomize=True, deadline=None, max_examples=12)
@given(
    st.integers(0, 999),
    st.sampled_from([1e-6, -3.0, 1e6]),
    st.sampled_from([0.0, 2000.0, 1e6]),
    st.sampled_from(["standardize", "atan"]),
)
def test_row_order_units_and_origin(seed, unit, origin, transform):
    data = simulate.iv("2.4", 200, rng=seed)
    moved = data.sample(frac=1, random_state=seed)
    moved = moved.assign(x2=(moved.x2 + origin) * unit, z=moved.z / unit, y=7 * moved.y)
    first, second = (
        MDep.from_formula(FORMULA, frame, instrument_transform=transform).fit()
        for frame in (data, moved)
    )
    factor = np.array([unit, 1]) / 7
    assert_allclose(second.params * factor, first.params, 1e-6)
    assert_allclose(second.bse * np.abs(factor), first.bse, 1e-4)


def test_a_wild_outcome_counts_only_by_its_rank():
    data = simulate.iv(rng=2)
    fits = []
    for wild in (1e3, 1e15):
        data.loc[:2, "y"] = [wild, 2 * wild, -wild]
        fits.append(MDep.from_formula(FORMULA, data).fit())
    assert_allclose(fits[0].params, fits[1].params, atol=1e-3)
    assert_allclose(fits[0].bse, fits[1].bse, 0.01)


def test_start_params_do_not_trap_the_search_and_refits_repeat():
    model = MDep.from_formula(FORMULA, simulate.iv(rng=3))
    first = model.fit()
    assert_allclose(model.fit(start_params=[40, -40]).params, first.params, 1e-6)
    assert_array_equal(model.fit().params, first.params)


@pytest.mark.parametrize("design", ["2.4", "skedastic"])
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_errors_match_the_spread(design):
    errors = []
    for seed in range(120):
        data = simulate.iv(design, 400, rng=seed)
        instruments = data[data.attrs["instruments"].split(" + ")]
        fit = MDep(data.y, data[["x1", "x2"]], instruments).fit()
        errors.append((fit.params["x1"] - 0.5) / fit.bse["x1"])
    # The median of 120 absolute z statistics is 0.674, give or take 0.072.
    assert 0.48 < np.median(np.abs(errors)) < 0.87


def test_bootstrap_is_centred_and_near_the_sandwich():
    fit = MDep.from_formula(FORMULA, simulate.iv("clustered", rng=4)).fit()
    for kind, groups in (("sandwich", {}), ("cluster", {"groups": "cluster"})):
        analytic = fit.get_robustcov_results(kind, **groups)
        draws = fit.get_robustcov_results("bootstrap", reps=300, **groups)
        assert_allclose(draws.bse, analytic.bse, 0.2)
        assert (abs(draws.bootstrap_params.mean() - fit.params) < 0.3 * draws.bse).all()


def test_a_draw_that_loses_a_dummy_fails():
    data = simulate.iv(rng=5).assign(rare=np.arange(500) < 30)
    fit = MDep.from_formula("y ~ x2 + rare + [x1 ~ z]", data).fit()
    refit = fit.model._refit(fit._estimate)
    assert refit(np.where(data.rare, 0, 1)) is None
    assert_allclose(refit(np.ones(500, int)), fit.params, atol=0.01)


@pytest.mark.parametrize("width", [2, 5])
def test_sliced_is_within_a_quarter_of_an_error(width):
    rng = np.random.default_rng(width)
    z, (u, v) = rng.exponential(size=(3500, width)), rng.standard_normal((2, 3500))
    z[:, -1] = z[:, -1] > 1
    x = np.column_stack([np.log(z[:, 0]) + u + v, z[:, 1:]])
    exact, sliced = (
        MDep(x.sum(axis=1) + u, x, z, method=method).fit()
        for method in ("exact", "sliced")
    )
    assert (np.abs(sliced.params - exact.params) < 0.25 * exact.bse).all()
    assert_allclose(sliced.bse, exact.bse, 0.03)
    assert "sliced" in str(sliced.summary())
    assert "exact" in str(exact.summary())


def test_auto_slices_large_samples():
    fit = MDep.from_formula(FORMULA, simulate.iv(nobs=20_000, rng=6)).fit()
    assert "sliced, 16 directions" in str(fit.summary())
    assert (abs(fit.params - [-0.5, 0.5]) < 3 * fit.bse).all()


def test_exact_refuses_too_many_rows():
    x = np.random.default_rng(0).random((200_001, 3))
    with pytest.raises(ValueError, match="method='sliced'"):
        MDep(x[:, 0], x[:, 1:], method="exact")


@pytest.mark.parametrize("centering", ["u", "v"])
def test_irrelevant_instruments_warn(centering):
    for seed in range(5):
        data = simulate.iv(rng=seed)
        data["z"] = np.random.default_rng([seed, 1]).standard_normal(500)
        model = MDep.from_formula(FORMULA, data, centering=centering)
        with pytest.warns((IdentificationWarning, HessianInversionWarning)) as caught:
            model.fit(cov_type="sandwich")
        assert "not relevant" in str(caught[0].message)


def test_an_outlying_instrument_is_named_and_atan_cures_it():
    data = simulate.iv(rng=1)
    data.loc[0, "z"] = 1e4
    with pytest.warns(IdentificationWarning, match="'z' has outliers"):
        MDep.from_formula(FORMULA, data).fit()
    fit = MDep.from_formula(FORMULA, data, instrument_transform="atan").fit()
    assert abs(fit.params["x1"] - 0.5) < 3 * fit.bse["x1"] < 0.2


def test_dependent_residuals_warn_only_with_an_endogenous_regressor():
    data = simulate.iv(rng=10)
    error = (data.y - 0.5 * data.x1 + 0.5 * data.x2) * np.exp(data.x2)
    with pytest.warns(SpecificationWarning, match="still depend"):
        MDep.from_formula(FORMULA, data.assign(y=data.x1 + error)).fit()
    fit = MDep.from_formula("y ~ x2 + z", data.assign(y=data.z + error)).fit()
    assert abs(fit.params["z"] - 1) < 3 * fit.bse["z"]


@pytest.mark.filterwarnings("ignore:.*carry the estimate")
def test_a_dummy_for_one_row_is_named():
    data = simulate.iv(rng=7).assign(single=1.0 * (np.arange(500) == 0))
    with pytest.warns((IdentificationWarning, HessianInversionWarning)) as caught:
        MDep.from_formula("y ~ x2 + single + [x1 ~ z]", data).fit()
    assert "'single'" in str(caught[0].message)


def test_a_rival_minimum_warns():
    rng = np.random.default_rng(0)
    z = np.tile(rng.standard_normal(300), 2)
    # y - x and y + x are both independent of z; y alone, and x alone, are not.
    first, second = rng.standard_normal((2, 300))
    second = np.where(z[:300] > 0, first, -first) + 0.1 * second
    first, second = np.r_[first, second], np.r_[second, first]
    with pytest.warns(IdentificationWarning, match="distant minimum"):
        fit = MDep((first + second) / 2, (first - second) / 2, z).fit()
    assert abs(abs(fit.params[0]) - 1) < 0.2


def test_a_hessian_that_is_not_positive_gives_no_errors():
    fit = MDep.from_formula(FORMULA, simulate.iv(rng=8)).fit()
    with pytest.warns(HessianInversionWarning, match="not positive definite"):
        tiny = fit.get_robustcov_results(bandwidth=1e-300)
    assert tiny.bse.isna().all()


def test_a_discrete_outcome_warns():
    data = simulate.iv(rng=9)
    data["y"] = 1.0 * (data.y > 1.5)
    with pytest.warns(InferenceWarning, match="tied"):
        MDep.from_formula("y ~ x2", data).fit()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"instruments": "z"}, "not both"),
        (FORMULA, {"centering": "w"}, "centering must be"),
        (FORMULA, {"method": "fast"}, "method must be"),
        (FORMULA, {"instrument_transform": None}, "instrument_transform must be"),
        ("I(0 * y) ~ x1", {}, "is constant"),
        ("I(x1 - x2) ~ x1 + x2", {}, "exactly"),
    ],
)
def test_bad_models(formula, options, message):
    with pytest.raises(ValueError, match=message):
        MDep.from_formula(formula, simulate.iv(rng=0), **options).fit()


@pytest.mark.parametrize("bandwidth", [0, -1.0, "silverman", True])
def test_bad_bandwidths(bandwidth):
    model = MDep.from_formula(FORMULA, simulate.iv(nobs=100, rng=0))
    with pytest.raises(ValueError, match="bandwidth"):
        model.fit(cov_kwds={"bandwidth": bandwidth})


def test_too_few_rows():
    with pytest.raises(ValueError, match="Too few rows"):
        MDep.from_formula("y ~ x", pd.DataFrame({"y": [1, 2, 4, 3], "x": [1, 3, 2, 5]}))


def test_double_centring_warns_when_many_controls_pull_it_toward_ols():
    rng = np.random.default_rng(0)
    z, u, v = rng.standard_normal((3, 500))
    x, controls = 0.5 * z + 0.6 * u + 0.8 * v, rng.random((500, 12)) < 0.3
    arrays = 0.5 * x + u, np.c_[x, controls], np.c_[z, controls]
    with pytest.warns(InferenceWarning, match="pulls 'x1' toward OLS"):
        pulled = MDep(*arrays, centering="v").fit()
    assert pulled.params[0] - MDep(*arrays).fit().params[0] > pulled.bse[0] / 2
