import warnings

import marginaleffects as me
import numpy as np
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.numdiff import approx_fprime

from semirobust.base.exceptions import (
    ConvergenceWarning,
    IdentificationWarning,
    SpecificationWarning,
)
from semirobust.selection import Heckman
from tests.reference import heckman as reference
from tests.reference.heckman import OUTCOME, SELECTION, draw

WAGE = "lwage ~ educ + exper + expersq"
WORK = "inlf ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6"
methods = pytest.mark.parametrize("method", ["ml", "two-step"])


def heckman(data, formula=OUTCOME, selection=SELECTION, **options):
    return Heckman.from_formula(formula, data, selection=selection, **options)


def arrays(data):
    data = data.assign(one=1.0)
    x, z = data[["one", "x", "d"]], data[["one", "z", "x", "d"]]
    return data.y.to_numpy(), x.to_numpy(), data.s.to_numpy(), z.to_numpy()


@pytest.fixture(scope="module")
def data():
    return draw("normal", 1500, 0)


def test_maximum_likelihood_matches_sampleselection(mroz):
    """The values of R's sampleSelection 1.2-12."""
    results = heckman(mroz, WAGE, WORK).fit()
    names = ["Intercept", "educ", "exper", "sigma", "rho"]
    params = [-0.552696, 0.108350, 0.042837, 0.663398, 0.026607]
    errors = [0.260379, 0.014861, 0.014879, 0.022707, 0.147078]
    assert_allclose(results.params[names], params, rtol=0, atol=1e-6)
    assert_allclose(results.bse[names], errors, rtol=0, atol=1e-6)
    assert results.llf == pytest.approx(-832.885081, abs=1e-6)
    assert results.aic == pytest.approx(2 * 832.885081 + 28)
    assert [results.sigma, results.rho] == results.params[-2:].tolist()
    assert "The errors are not normal" in str(results.summary())
    assert isinstance(results.model, GenericLikelihoodModel)
    apart = smf.ols(WAGE, mroz).fit().llf + smf.probit(WORK, mroz).fit(disp=0).llf
    assert results.test_rho().statistic == pytest.approx(2 * (results.llf - apart))


def test_two_steps_match_sampleselection(mroz):
    results = heckman(mroz, WAGE, WORK, method="two-step").fit()
    names = ["Intercept", "educ", "exper", "mills"]
    params = [-0.578103, 0.109066, 0.043887, 0.032262]
    errors = [0.305006, 0.015523, 0.016261, 0.133625]
    assert_allclose(results.params[names], params, rtol=0, atol=1e-6)
    assert_allclose(results.bse[names], errors, rtol=0, atol=1e-6)
    assert results.test_rho().pvalue == pytest.approx(results.pvalues["mills"])
    assert results.model.objective(results.params) == pytest.approx(results.objective)
    assert not hasattr(results, "llf")
    assert not hasattr(results, "aic")
    with pytest.raises(ValueError, match="method='wald'"):
        results.test_rho("lr")
    with pytest.raises(NotImplementedError, match="method='ml'"):
        results.model.loglike(results.params)


@pytest.mark.parametrize("rho", [-0.95, 0.0, 0.6])
def test_likelihood_and_its_derivatives(data, rho):
    model, point = heckman(data), np.array([1, 0.8, 0.3, 0.2, 1, 0.5, -0.5, 1.3, rho])
    expected = reference.loglikeobs(point, *arrays(data))
    assert_allclose(model.loglikeobs(point), expected, 1e-10, 1e-14)
    rows = approx_fprime(point, model.loglikeobs, 1e-5, centered=True)
    assert_allclose(model.score_obs(point), rows, 1e-5, 1e-6)
    assert_allclose(model.score(point), model.score_obs(point).sum(axis=0))
    curve = approx_fprime(point, model.score, 1e-5, centered=True)
    assert_allclose(model.hessian(point), curve, 1e-5, 1e-3)


def test_two_step_sandwich_is_that_of_the_stacked_equations(data):
    results = heckman(data, method="two-step").fit(cov_type="sandwich")

    def moments(params):
        return reference.two_step_moments(params, *arrays(data))

    assert_allclose(moments(results.params.to_numpy()).sum(axis=0), 0, atol=1e-5)
    expected = reference.sandwich(moments, results.params.to_numpy())
    assert_allclose(results.cov_params(), expected, 1e-5, 1e-10)


@methods
def test_model_covariance_agrees_with_the_sandwich_in_a_large_sample(method):
    results = heckman(draw("normal", 40_000, 1), method=method).fit()
    scale = np.outer(results.bse, results.bse)
    robust = results.get_robustcov_results("sandwich")
    assert_allclose(
        results.cov_params() / scale, robust.cov_params() / scale, atol=0.05
    )
    truth = [1, 1, 0.5, 0.4, 0.6, 0.8, -0.5, *([1, 0.7] if method == "ml" else [0.7])]
    assert_allclose((results.params - truth) / results.bse, 0, atol=3.5)
    assert_allclose([results.sigma, results.rho], [1, 0.7], atol=0.05)
    assert "not normal" not in str(results.summary())


@methods
def test_bootstrap(data, method):
    results = heckman(data, method=method).fit()
    drawn = results.get_robustcov_results("bootstrap", reps=80, progress=False)
    assert_allclose(drawn.bse, results.bse, 0.3)


@pytest.mark.parametrize("copies", [1, 10])
@pytest.mark.filterwarnings("ignore:The excluded regressors")
def test_the_higher_of_two_sharp_maxima_is_found(mroz, copies):
    """Wages in levels have a maximum near rho = 0, where one search stops."""
    data = mroz.loc[mroz.index.repeat(copies)].eval("kids = kidslt6 + kidsge6 > 0")
    formulas = (
        "wage ~ exper + expersq + educ + city",
        "inlf ~ age + faminc + kids + educ",
    )
    model = heckman(data, *formulas)
    with pytest.warns(SpecificationWarning, match="likely biased"):
        best = model.fit()
    start = heckman(data, *formulas, method="two-step").fit()
    with warnings.catch_warnings(action="ignore"):
        local = model.fit(start_params=[*start.params[:-1], start.sigma, start.rho])
    assert local.converged
    assert abs(local.rho) < 0.3 < 0.99 < best.rho
    assert best.llf > local.llf + 90 * copies
    text = " ".join(str(best.summary()).split())
    assert f"another maximum, at rho = {local.rho:.3f}" in text


@methods
def test_whole_weights_are_repeated_rows(data, method):
    copies = np.random.default_rng(1).integers(0, 4, len(data))
    weighted = heckman(data, method=method, weights=copies).fit()
    long = data.loc[data.index.repeat(copies)]
    repeated = heckman(long, method=method).fit(
        cov_type="cluster", cov_kwds={"groups": long.index.to_numpy()}
    )
    assert_allclose(weighted.params, repeated.params, atol=1e-7)
    assert_allclose(weighted.bse, repeated.bse, 1e-6)
    effects = [
        r.get_margeff("overall", which="conditional") for r in (weighted, repeated)
    ]
    assert_allclose(*(e.summary_frame().iloc[:, :2] for e in effects), 1e-5)


@methods
@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(power=st.integers(-8, 8), origin=st.floats(-1e6, 1e6))
def test_units_and_origin_of_the_outcome(data, method, power, origin):
    plain = heckman(data, method=method).fit()
    moved = heckman(data.assign(y=(data.y + origin) * 10.0**power), method=method).fit()
    assert_allclose(moved.tvalues[1:], plain.tvalues[1:], 1e-6)
    assert moved.params["x"] == pytest.approx(plain.params["x"] * 10.0**power)
    assert moved.test_rho().statistic == pytest.approx(plain.test_rho().statistic)


@methods
def test_predictions_and_their_errors(data, method):
    results = heckman(data, method=method).fit()
    _, x, _, z = arrays(data)
    mean, index = x @ results.params[:3], z @ results.params[3:7]
    error = stats.truncnorm.mean(-index[:20], np.inf) * results.rho * results.sigma
    expected = {
        "outcome": mean[:20],
        "conditional": mean[:20] + error,
        "selection": stats.norm.cdf(index[:20]),
        "selection_index": index[:20],
    }
    for which, values in expected.items():
        found = results.get_prediction(data[:20], which=which)
        assert_allclose(found.predicted, values)
        slope = approx_fprime(
            results.params.to_numpy(),
            lambda p, which=which: results.model.predict(p, which=which)[:20],
            centered=True,
        )
        variances = np.diag(slope @ results.cov_params() @ slope.T)
        assert_allclose(found.se**2, variances, 1e-5)
    assert (results.resid.isna() == (data.s == 0)).all()


@pytest.mark.filterwarnings("ignore:.*get_categories:DeprecationWarning")
@pytest.mark.parametrize("which", ["outcome", "conditional", "selection"])
def test_effects_agree_with_marginaleffects(data, which):
    results = heckman(data).fit()
    own = results.get_margeff("overall", which=which).summary_frame().loc["x"]
    model = results.to_marginaleffects(which=which)
    rows = model.get_modeldata()
    if which == "conditional":
        rows = rows.filter(data.s.to_numpy() == 1)
    found = me.avg_slopes(model, variables="x", newdata=rows)
    assert_allclose(found["estimate"], own["dy/dx"], rtol=1e-4)
    assert_allclose(found["std_error"], own["Std. Err."], rtol=1e-2)


def test_an_effect_is_a_difference_of_predictions(data):
    results = heckman(data).fit()
    effect = results.marginal_effect(
        {"x": 0, "z": 1, "d": 0}, {"x": 1}, which="conditional"
    )
    ends = results.predict({"x": [0, 1], "z": [1, 1], "d": [0, 0]}, which="conditional")
    assert effect.effect == pytest.approx(np.diff(ends)[0])
    assert_allclose(results.get_margeff().margeff_se, results.bse[["x", "d"]])


@methods
def test_unselected_rows_may_lack_a_regressor_of_the_outcome(data, method):
    data = data.assign(w=np.random.default_rng(1).normal(size=len(data)))
    whole, holed = (
        heckman(frame, OUTCOME + " + w", method=method).fit()
        for frame in (data, data.assign(w=data.w.where(data.s == 1)))
    )
    assert_allclose(holed.params, whole.params)
    effects = [r.get_margeff("overall", which="conditional") for r in (holed, whole)]
    assert_allclose(effects[0].margeff, effects[1].margeff, 1e-4)


def test_a_correlation_of_one_warns():
    x, z, u = np.random.default_rng(0).standard_normal((3, 200))
    data = {"x": x, "z": z, "y": x + u, "s": x + z + u > 0}
    with pytest.warns(ConvergenceWarning, match="rho is at its boundary"):
        results = heckman(data, "y ~ x", "s ~ x + z").fit()
    assert results.bse.isna().tolist() == [False] * 6 + [True]
    assert np.isfinite(results.get_prediction().se).all()
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert np.isnan(results.get_margeff(which="conditional").margeff_se).all()


def test_an_impossible_correlation_warns(data):
    with pytest.warns(SpecificationWarning, match="imply a correlation of"):
        results = heckman(data.assign(y=data.y - 3 * data.z), method="two-step").fit()
    assert results.rho > 1
    assert np.isfinite(results.bse).all()


@methods
def test_missing_and_weak_exclusions_warn(method):
    data = draw("normal", 3000, 0, strength=0.0)
    with pytest.warns(IdentificationWarning, match="no exclusion restriction"):
        heckman(data, selection="s ~ x + d", method=method).fit()
    with pytest.warns(IdentificationWarning, match=r"\('z'\) hardly affect"):
        heckman(data, method=method).fit()


def test_bad_input(data):
    with pytest.raises(ValueError, match="HeckProbit or BinarySelection"):
        heckman(data, "I(y > 1) ~ x")
    with pytest.raises(ValueError, match="'y' is an exact linear function"):
        heckman(data.assign(copy=2 * data.y), "y ~ x + copy")
    with pytest.raises(ValueError, match="'ml', 'two-step'"):
        heckman(data, method="2step")
    with pytest.raises(ValueError, match=r"Perfect prediction.*'leak'"):
        heckman(data.assign(leak=data.s), selection="s ~ z + leak")
    with pytest.raises(ValueError, match="Mills ratio is collinear"):
        heckman(data, selection="s ~ d", method="two-step").fit()
    with pytest.raises(ValueError, match=r"sigma.*must be positive"):
        heckman(data).fit(start_params=np.zeros(9))
    with pytest.warns(ConvergenceWarning, match="maxiter=1 "):
        heckman(data).fit(maxiter=1)
