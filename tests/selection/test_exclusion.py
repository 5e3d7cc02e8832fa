"""test_exclusion(), and Heckman's comparison with its two steps."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import semirobust as sr

OUTCOMES = {
    sr.BinarySelection: "b",
    sr.HeckProbit: "b",
    sr.Heckman: "y",
    sr.ContinuousSelection: "y",
}
SELECTION = "s ~ z + d + x + w"
each_model = pytest.mark.parametrize("model", OUTCOMES, ids=lambda cls: cls.__name__)


def draw(nobs=1500, direct=0.0, seed=0):
    """z and d are excluded, and d has a ``direct`` effect on the outcome."""
    rng = np.random.default_rng(seed)
    x, w, z, u, e = rng.standard_normal((5, nobs))
    d = 1.0 * (rng.random(nobs) < 0.4)
    s = z - 0.8 * d + 0.5 * x + 0.8 > u
    latent = x + 0.3 * w + direct * d + 0.7 * u + 0.7 * e
    y, b = np.where(s, [latent, latent > 0], np.nan)
    return pd.DataFrame({"y": y, "b": b, "s": 1 * s, "x": x, "w": w, "z": z, "d": d})


def fit(model, data, terms="x + w", selection=SELECTION, **options):
    formula = f"{OUTCOMES[model]} ~ {terms}"
    return model.from_formula(formula, data, selection=selection, **options).fit()


def status(results, code):
    return results.diagnostics.set_index("check").status[code]


@each_model
def test_a_false_exclusion_warns_and_the_cure_works(model):
    data = draw(direct=0.8)
    with pytest.warns(SpecificationWarning, match="disagree") as caught:
        assert fit(model, data).test_exclusion().agreement.pvalue < 1e-3
    assert "('z', 'd') disagree" in str(caught[0].message)
    cured = fit(model, data, "x + w + d")
    assert cured.test_exclusion().names == ["z"]
    assert cured.test_exclusion().agreement is None
    assert status(cured, "exclusions_disagree") == "not run"


@each_model
def test_the_checks_are_the_test_whatever_the_units_and_after_saving(model):
    data = draw()
    results = fit(model, data)
    test, checks = results.test_exclusion(), results.diagnostics.set_index("check")
    assert checks.statistic["exclusion"] == test.pvalue
    assert checks.statistic["exclusions_disagree"] == test.agreement.pvalue
    assert "Agreement of the Exclusions" in str(pickle.loads(pickle.dumps(test)))
    moved = fit(model, data.assign(z=1e6 - 1e3 * data.z, d=1 - data.d))
    for other in moved, pickle.loads(pickle.dumps(results)):
        again = other.test_exclusion()
        assert again.statistic == pytest.approx(test.statistic, rel=1e-5)
        assert again.agreement.statistic == pytest.approx(
            test.agreement.statistic, abs=1e-2
        )


@pytest.mark.parametrize("normalize", ["z", "x"])
def test_the_strength_is_a_probits_whichever_is_the_normaliser(normalize):
    data, groups = draw(), np.arange(1500) // 5
    binary = fit(sr.BinarySelection, data, normalize=(None, normalize))
    probit = smf.probit(SELECTION, data)
    expected = probit.fit(disp=0).wald_test("z, d", scalar=True).statistic
    assert binary.test_exclusion().statistic == pytest.approx(expected)
    keywords = {"groups": groups, "use_correction": False}
    theirs = probit.fit(disp=0, cov_type="cluster", cov_kwds=keywords)
    for results in binary, fit(sr.ContinuousSelection, data, normalize=normalize):
        test = results.get_robustcov_results("cluster", **keywords).test_exclusion()
        assert_allclose(test.statistic, theirs.wald_test("z, d", scalar=True).statistic)


def test_a_normal_model_tests_its_own_coefficients_with_its_own_covariance():
    results = fit(sr.Heckman, draw()).get_robustcov_results("bootstrap", reps=30, rng=0)
    expected = results.wald_test("select_z, select_d", scalar=True).statistic
    assert results.test_exclusion().statistic == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:The excluded regressors")
def test_the_agreement_is_about_the_test_of_the_freed_coefficient():
    data = draw(5000, direct=0.15)
    test = fit(sr.Heckman, data, method="two-step").test_exclusion().agreement
    freed = fit(sr.Heckman, data, "x + w + d", method="two-step")
    assert test.statistic == pytest.approx(freed.tvalues["d"] ** 2, rel=0.2)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("model", [sr.Heckman, sr.HeckProbit])
def test_the_agreement_of_true_exclusions_is_chi_squared(model):
    tests = [fit(model, draw(800, seed=s)).test_exclusion() for s in range(100)]
    mean = np.mean([test.agreement.statistic for test in tests])
    assert abs(mean - 1) < 3 * (2 / 100) ** 0.5


def test_without_an_exclusion_there_is_no_test():
    with pytest.warns(sr.IdentificationWarning, match="no exclusion"):
        results = fit(sr.Heckman, draw(), "x + w + z + d")
    with pytest.raises(ValueError, match="no exclusion restriction to test"):
        results.test_exclusion()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("skewed", "least", "most"), [(True, 24, 30), (False, 0, 4)])
def test_maximum_likelihood_is_compared_with_the_two_steps(skewed, least, most):
    """It takes mild skewness for selection, and the residuals then look normal."""
    rng, count = np.random.default_rng(1), 0
    for _ in range(30):
        x, z, u, e = rng.standard_normal((4, 1000))
        if skewed:
            e = (rng.chisquare(12, 1000) - 12) / np.sqrt(24)
        s = 0.4 * x + 0.2 * z + u > 0
        data = pd.DataFrame({"y": np.where(s, x + e, np.nan), "s": s, "x": x, "z": z})
        results = fit(sr.Heckman, data, "x", "s ~ x + z")
        if not skewed or abs(results.params["x"] - 1) > 3 * results.bse["x"]:
            count += status(results, "two_steps") == "warn"
        else:
            count += 1  # it is near the truth, and needs no warning
    assert least <= count <= most


@pytest.mark.parametrize("model", [sr.BinarySelection, sr.ContinuousSelection])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_selection_that_rises_and_falls_is_not_called_weak(model):
    data, noise = draw(), np.random.default_rng(1).standard_normal((2, 1500))
    data["s"] = 1.2 * (data.z + 0.3 * data.x) ** 2 - 0.3 > 0.5 * noise[0]
    data["y"] = data.x + 0.3 * data.w + noise[1]
    results = fit(model, data.assign(b=data.y > 0), selection="s ~ z + x")
    assert results.test_exclusion().pvalue < 1e-6
    assert "the index" in str(results.test_exclusion())


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_dummies_for_every_level_are_tested_without_their_intercept():
    data = draw().assign(c=np.arange(1500) % 3)
    one, other = (
        fit(sr.Heckman, data, selection=formula).test_exclusion()
        for formula in ("s ~ x + C(c)", "s ~ 0 + C(c) + x")
    )
    assert one.pvalue == pytest.approx(other.pvalue, rel=1e-4)
    assert one.agreement.pvalue == pytest.approx(other.agreement.pvalue, rel=1e-4)
