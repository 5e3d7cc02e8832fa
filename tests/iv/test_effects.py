"""Partial effects, predictions with errors, and sampling weights in MDep."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from semirobust import MMD, MDep, PartialMDep, PartialMMD, simulate
from tests.reference import iv as twin

FORMULA = "y ~ x2 + [x1 ~ z]"


@pytest.mark.parametrize("model", [MDep, MMD, PartialMDep, PartialMMD])
@pytest.mark.parametrize("statistic", ["mean", "median"])
def test_a_linear_models_effects_are_its_slopes(model, statistic):
    fit = model.from_formula(FORMULA, simulate.iv(nobs=300, rng=0)).fit()
    found = fit.get_margeff(statistic=statistic)
    assert_allclose(found.margeff, fit.params[found.names], 1e-7)
    assert_allclose(found.margeff_se, fit.bse[found.names], 1e-5)


def test_effects_through_a_link_and_a_square():
    data = simulate.iv(nobs=1000, rng=1).assign(y=lambda d: np.exp(d.y))
    formula = "y ~ x2 + I(x2**2) + [x1 ~ z]"
    fit = PartialMMD.from_formula(formula, data, outcome_link="log").fit()
    _, linear, square, theta = fit.params
    rows = np.array([(linear + 2 * square * data.x2) * data.y, theta * data.y])
    drawn = fit.get_robustcov_results("bootstrap", reps=300, progress=False)
    for statistic in ("mean", "median"):
        found = fit.get_margeff(statistic=statistic)
        assert_allclose(found.margeff, getattr(np, statistic)(rows, axis=1), 5e-3)
        errors = drawn.get_margeff(statistic=statistic).margeff_se
        assert_allclose(found.margeff_se, errors, 0.15)


def test_effects_through_an_index_link():
    data = simulate.iv(nobs=400, rng=2)
    index = 0.5 * (data.x1 - data.x2)
    data["y"] = np.exp(index) + 0.3 * (data.y - index)
    fit = MDep.from_formula(FORMULA, data, index_link="log").fit()
    curve = np.exp(fit.model.exog @ fit.params.to_numpy())
    assert_allclose(fit.get_margeff().margeff, curve.mean() * fit.params[1:], 1e-3)
    with pytest.raises(ValueError, match="at must be"):
        fit.get_margeff("zero")
    with pytest.raises(ValueError, match="get_margeff"):
        fit.compare()


def test_mdeps_predictions_allow_for_the_median():
    data = simulate.iv(nobs=1500, rng=3).assign(x2=lambda d: d.x2 + 10)
    fit = MDep.from_formula(FORMULA, data).fit()
    new = {"x1": [0, 2], "x2": [10, 8]}
    found = fit.get_prediction(new).se
    assert_allclose(found[0], np.sqrt(np.pi / 2 / 1500), 0.15)
    drawn = fit.get_robustcov_results(
        "bootstrap", reps=150, scale="moment", progress=False
    )
    assert_allclose(found, drawn.get_prediction(new).se, 0.25)


def test_mdep_weights_the_pairs():
    data = simulate.iv(nobs=120, rng=4)
    weights = np.random.default_rng(0).uniform(0.3, 2, 120)
    weights /= weights.mean()
    options = {"weights": weights, "instrument_transform": "none"}
    fit = MDep.from_formula(FORMULA, data, **options).fit()
    matrix = twin.weighted_centred(
        twin.distances(data[["x2", "z"]].to_numpy()), weights
    )
    matrix *= np.outer(weights, weights) * (1 - np.eye(120))
    resid = fit.resid.to_numpy()
    assert_allclose(fit.objective, (matrix * twin.distances(resid)).sum() / (120 * 117))
    width = 0.75 * twin.bandwidth(resid)
    rows = twin.influence(resid, -fit.model.exog, matrix, width, weights=weights)
    assert_allclose(fit.cov_params(), rows.T @ rows, 1e-5)
    with pytest.raises(ValueError, match="first_stage"):
        fit.test_relevance()
