import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.genmod.families import links

from semirobust import simulate
from semirobust.base.exceptions import IdentificationWarning
from semirobust.iv import MMD, MDep, PartialMDep, PartialMMD
from semirobust.iv.links import parse_link
from tests.reference import iv as twin

FORMULA = "y ~ x2 + [x1 ~ z]"


@pytest.mark.parametrize("model", [MDep, MMD])
@pytest.mark.parametrize(
    ("link", "inverse"),
    [
        ("log", np.exp),
        (links.Log(), np.exp),
        (("boxcox", 0), np.exp),
        (links.Logit, special.expit),
        (links.Probit(), special.ndtr),
        (("boxcox", -0.2), lambda v: (1 - 0.2 * v) ** -5),
        (links.Sqrt(), np.square),
    ],
)
def test_outcome_link_is_the_linear_model_on_its_scale(model, link, inverse):
    data = simulate.iv(nobs=200, rng=0)
    data["y"] = 2 + data.y / 4
    plain = model.from_formula(FORMULA, data).fit()
    bent = data.assign(y=inverse(data.y))
    linked = model.from_formula(FORMULA, bent, outcome_link=link).fit()
    assert_allclose(linked.params, plain.params, 1e-6)
    assert_allclose(linked.bse, plain.bse, 1e-4)
    assert_allclose(linked.predict(data[:5]), inverse(plain.predict(data[:5])), 1e-6)


def curved(inverse, noise, constant, nobs=800):
    data = simulate.iv(nobs=nobs, rng=1)
    error = data.y - 0.5 * data.x1 + 0.5 * data.x2
    index = 0.3 + 0.5 * data.x1 - 0.5 * data.x2
    return data.assign(y=constant + inverse(index) + noise * error)


@pytest.mark.parametrize(
    ("link", "inverse", "noise", "constant"),
    [
        ("exp", np.exp, 0.5, 0),
        (links.Log(), np.exp, 0.5, -20),
        ("log", np.exp, 0.5, 100),
        ("logit", special.expit, 0.05, 0),
        ("probit", special.ndtr, 0.05, 3),
    ],
)
def test_index_link_recovers_the_index(link, inverse, noise, constant):
    data = curved(inverse, noise, constant)
    fit = MDep.from_formula(FORMULA, data, index_link=link).fit()
    truth = pd.Series({"Intercept": 0.3, "x2": -0.5, "x1": 0.5})
    assert (abs(fit.params - truth) < 3 * fit.bse).all()
    assert fit.bse["x1"] < 0.05
    assert fit.objective <= fit.model.objective(truth)
    assert_allclose(fit.fittedvalues + fit.resid, data.y, atol=1e-10)
    assert_allclose(fit.predict(data[:3]), fit.fittedvalues[:3])


def test_index_link_covariances():
    data = curved(np.exp, 0.5, 0, 300)
    fit = MDep.from_formula(FORMULA, data, index_link="exp").fit()
    exog, points = fit.model.exog, data[["x2", "z"]].to_numpy()
    a = twin.centred(twin.distances(points / points.std(axis=0)))
    jacobian, resid = (
        -np.exp(exog @ fit.params.values)[:, None] * exog,
        fit.resid.values,
    )
    influence = twin.influence(resid, jacobian, a, 0.75 * twin.bandwidth(resid))
    assert_allclose(fit.cov_params(), influence.T @ influence, 1e-4)
    draws = fit.get_robustcov_results("bootstrap", reps=200, scale="interquantile")
    assert_allclose(draws.bse, fit.bse, 0.35)


def test_index_link_is_free_of_units():
    data = curved(np.exp, 0.5, 0, 300)
    moved = data.assign(y=1e6 * data.y, x2=1e4 * (data.x2 + 2000))[::-1]
    first, second = (
        MDep.from_formula(FORMULA, frame, index_link="exp").fit()
        for frame in (data, moved)
    )
    assert_allclose(second.params[1:] * [1e4, 1], first.params[1:], 1e-5)


def test_a_useless_start_does_no_harm():
    model = MDep.from_formula(FORMULA, curved(np.exp, 0.5, 0, 300), index_link="exp")
    for start in ([0, 0, 0], [900, 1, 1]):
        assert_allclose(model.fit(start_params=start).params, model.fit().params, 1e-5)


def test_a_curve_that_runs_off_to_a_line_is_not_converged(mroz):
    formula = "wage ~ exper + expersq + [educ ~ motheduc + fatheduc]"
    with pytest.warns(IdentificationWarning, match="straight line"):
        fit = MDep.from_formula(formula, mroz, index_link="exp").fit()
    assert not fit.converged


def test_one_dummy_cannot_bend_a_curve():
    data = curved(np.exp, 0.5, 0, 100)
    with pytest.raises(ValueError, match="additive constant"):
        MDep.from_formula("y ~ I(x2 > 0)", data, index_link="exp").fit()


@pytest.mark.parametrize(
    "link",
    [
        "log",
        "logit",
        "cauchy",
        "cloglog",
        "loglog",
        "logc",
        ("boxcox", 2),
        ("power", -1),
    ],
)
def test_inverse_and_its_slope(link):
    link, values = parse_link("index_link", link), np.array([0.1, 0.5, 0.9])
    index = link(values)
    assert_allclose(link.inverse(index), values)
    step = (link.inverse(index + 1e-6) - link.inverse(index - 1e-6)) / 2e-6
    assert_allclose(link.inverse_slope(index), step, 1e-6)


class Asinh(links.Log):  # not to be taken for its parent
    def __call__(self, values):
        return np.arcsinh(values)

    def inverse(self, index):
        return np.sinh(index)


@pytest.mark.parametrize("model", [MDep, MMD, PartialMDep, PartialMMD])
def test_a_users_outcome_link_fits_and_is_saved(model):
    data = simulate.iv(nobs=200, rng=0)
    plain = model.from_formula(FORMULA, data).fit()
    bent = data.assign(y=np.sinh(data.y))
    fit = model.from_formula(FORMULA, bent, outcome_link=Asinh()).fit()
    loaded = pickle.loads(pickle.dumps(fit))
    assert_allclose(loaded.params, plain.params, 1e-6)
    assert_allclose(loaded.predict(data[:5]), np.sinh(plain.predict(data[:5])), 1e-5)
    assert "Asinh" in str(loaded.summary())


def test_a_users_index_link_equals_the_named_one():
    data = curved(special.expit, 0.05, 0, 300)
    own, named = (
        MDep.from_formula(FORMULA, data, index_link=link).fit()
        for link in (links.CDFLink(stats.logistic), "logit")
    )
    assert_allclose(own.params, named.params, 1e-5)
    assert_allclose(own.bse, named.bse, 1e-3)


def test_a_users_link_must_be_undone_by_its_inverse():
    link = Asinh()
    link.inverse = np.exp
    with pytest.raises(ValueError, match="does not give 'y' back"):
        MMD.from_formula(FORMULA, simulate.iv(rng=0), outcome_link=link)


@pytest.mark.parametrize("link", ["exp", "boxcox", ("power", 0), np.log])
def test_unknown_links(link):
    with pytest.raises(ValueError, match="outcome_link must be one of"):
        MDep.from_formula(FORMULA, simulate.iv(rng=0), outcome_link=link)


def test_an_outcome_outside_the_link():
    data = simulate.iv(rng=0)
    data["y"] = special.expit(data.y).where(data.index > 1, 1.0)
    with pytest.raises(ValueError, match=r"'y' between 0 and 1.* 2 rows"):
        MDep.from_formula(FORMULA, data, outcome_link="logit")
