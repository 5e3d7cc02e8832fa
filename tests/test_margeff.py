"""``get_margeff`` means the same on every model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import semirobust as sr
from tests.base.toy import Toy
from tests.models import clean_fit, fit


def predicted(results, frame, **values):
    return np.asarray(results.predict(frame.assign(**values)))


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
@pytest.mark.filterwarnings("ignore:The excluded regressors .* disagree")
def test_each_point_is_what_predictions_give_or_is_refused(case, frame, at):
    refused = at != "overall" if case.is_panel else False
    if refused or (case.name, at) == ("BinarySelection", "overall"):
        with pytest.raises(ValueError, match=r"fixed effects|not identified"):
            clean_fit(case.from_formula).get_margeff(at)
        return
    if case.is_panel or case.name == "BinarySelection":
        effects = clean_fit(case.from_formula).get_margeff(at)
        assert np.isfinite(effects.margeff_se).all()  # they predict something else
        return
    formula, options = case.arguments(["x", "age"])
    results = fit(case.cls.from_formula(f"{formula} + I(age**2)", frame, **options))
    rows = frame
    if at != "overall":
        rows = frame[:1].assign(**frame[["x", "age"]].agg(at))
    low, high = rows.age - 1e-3, rows.age + 1e-3
    if at == "median":
        low, high = np.quantile(frame.age, [0.25, 0.75], method="inverted_cdf")
    change = predicted(results, rows, age=high) - predicted(results, rows, age=low)
    found = results.get_margeff(at).summary_frame()["dy/dx"]["age"]
    assert found == pytest.approx(np.mean(change / (high - low)), rel=1e-3)


@pytest.mark.parametrize("at", ["mean", "median"])
def test_an_effect_at_a_point_is_a_linear_test(frame, at):
    formula = "y ~ x + age + I(age**2) + age:x"
    ours = sr.RobustifiedLS.from_formula(formula, frame, cutoff=np.inf)
    found = ours.fit(cov_type="HC1").get_margeff(at).summary_frame().loc["x"]
    age = frame.age.agg(at)
    test = smf.ols(formula, frame).fit(cov_type="HC1").t_test([0, 1, 0, 0, age])
    assert_allclose(found.iloc[:2], [test.effect[0], test.sd[0, 0]], 1e-6)


def test_the_average_effects_error_matches_its_spread():
    rng, found = np.random.default_rng(0), []
    for _ in range(300):
        x, e = rng.normal(size=(2, 200))
        data = pd.DataFrame({"x": x, "y": x + x**2 + 0.5 * e})
        effects = Toy.from_formula("y ~ x + I(x**2)", data).fit().get_margeff()
        found.append([effects.margeff[0], effects.margeff_se[0]])
    values, errors = np.transpose(found)
    # The rows drawn give most of it. 300 samples measure a spread to 4%.
    assert errors.mean() == pytest.approx(values.std(), rel=0.12)


@pytest.mark.parametrize("at", ["mean", "median"])
def test_through_a_link_a_point_keeps_the_rows_errors(at):
    data = sr.simulate.iv(nobs=1000, rng=0).assign(y=lambda d: np.exp(d.y))
    model = sr.PartialMMD.from_formula("y ~ x2 + [x1 ~ z]", data, outcome_link="log")
    results = model.fit()
    point = data[["x1", "x2"]].agg(at).to_frame().T
    low, high = point.x1.iloc[0] + np.array([-1e-5, 1e-5])
    if at == "median":
        low, high = np.quantile(data.x1, [0.25, 0.75], method="inverted_cdf")
    change = predicted(results, point, x1=high) - predicted(results, point, x1=low)
    expected = change[0] / (high - low) * np.exp(results.resid).mean()
    effects = results.get_margeff(at)
    assert effects.margeff[1] == pytest.approx(expected, rel=1e-6)
    drawn = results.get_robustcov_results("bootstrap", reps=199).get_margeff(at)
    assert_allclose(drawn.margeff_se, effects.margeff_se, 0.2)


@pytest.mark.parametrize(
    ("model", "y"), [(sr.HeckProbit, "seen"), (sr.Heckman, "amount")]
)
def test_over_chooses_the_rows_of_a_conditional_average(frame, model, y):
    results = model.from_formula(f"{y} ~ x + age", frame, selection="s ~ z + age").fit()
    for over, rows in {"all": frame, "selected": frame[frame.s == 1]}.items():
        up, down = (
            results.predict(rows.assign(z=rows.z + step), which="conditional")
            for step in (1, -1)
        )
        effects = results.get_margeff("overall", which="conditional", over=over)
        assert effects.margeff[-1] == pytest.approx((up - down).mean() / 2, rel=1e-3)
    with pytest.raises(ValueError, match="at='overall'"):
        results.get_margeff(over="all")


@pytest.mark.parametrize("which", ["outcome", "conditional", "selection"])
@pytest.mark.parametrize("model", [sr.Heckman, sr.ContinuousSelection])
def test_a_change_in_a_mean_has_every_attribute(frame, model, which):
    results = model.from_formula(
        "amount ~ x + age", frame, selection="s ~ z + age"
    ).fit()
    effect = results.marginal_effect({"age": 30}, {"age": 50}, which=which)
    assert np.diff(effect.probabilities)[0] == pytest.approx(effect.effect)
    assert effect.n_effective == frame.s.sum()
    assert effect.threshold is effect.thresholds is None


def test_a_variable_that_the_effects_absorb_in_part_warns(frame):
    results = fit(sr.RobustifiedLS.from_formula("y ~ x + x:period | period", frame))
    with pytest.warns(sr.IdentificationWarning, match="part of the effect of 'period'"):
        results.get_margeff()
