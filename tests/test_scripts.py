"""What an ordinary statsmodels script asks for, on every model."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults

from tests.models import assert_same_fit, clean_fit, fit, only


@pytest.fixture
def results(case):
    return clean_fit(case.from_formula)


@pytest.fixture
def weighted(frame):
    return frame.assign(w=1.0 + frame.unit % 3)


@only("takes_weights")
def test_weights(case, weighted, results):
    found = case.from_formula(weighted, weights="w").fit(cov_type="sandwich")
    assert "Weights: w" in " ".join(str(found.summary()).split())
    assert 1e-3 < ((found.params - results.params) / results.bse).abs().max() < 3
    rescaled = fit(case.from_formula(weighted, weights=1e4 * weighted.w.to_numpy()))
    assert_same_fit(rescaled, found, case.precision)
    arrays = fit(case.from_arrays(weighted, weights=weighted.w))
    assert abs(arrays.params["age"] - found.params["age"]) < 0.01 * found.bse["age"]
    with pytest.raises(ValueError, match="'sandwich'"):
        found.get_robustcov_results("nonrobust")
    keywords = {"reps": 24, "scale": "moment", "progress": False}
    drawn = found.get_robustcov_results("bootstrap", **keywords)
    # 24 draws give a standard error to about 15%.
    assert (drawn.bse / found.bse).between(0.45, 2.2).all()


@only("takes_weights")
def test_equal_weights_change_no_estimate(case, frame, results):
    equal = fit(case.from_formula(frame, weights=np.full(len(frame), 7.0)))
    assert_allclose((equal.params - results.params) / results.bse, 0, atol=1e-2)


@only("takes_weights")
def test_a_weight_of_zero_drops_the_row(case, weighted):
    weighted.loc[weighted.unit < 5, "w"] = 0
    zeroed = fit(case.from_formula(weighted, weights="w"))
    assert_same_fit(zeroed, fit(case.from_formula(weighted[20:], weights="w")))


@only("is_panel")
def test_a_panels_weights_are_constant_within_a_unit(case, frame):
    with pytest.raises(ValueError, match=r"'w'.*within"):
        case.from_formula(frame.assign(w=1.0 + frame.period), weights="w")


def test_variants_of_the_sandwich(case, frame, results):
    def covariance(kind, **keywords):
        return results.get_robustcov_results(kind, **keywords).cov_params()

    n, k = 200 if case.is_panel else 800, len(results.params)
    assert_allclose(covariance("HC1"), results.cov_params() * n / (n - k))
    first, second = frame.region, frame.unit % 25
    ways = (
        covariance("cluster", groups=g) for g in (first, second, 25 * first + second)
    )
    both = covariance("cluster", groups=["region", second])
    assert_allclose(both, next(ways) + next(ways) - next(ways), rtol=1e-6)
    if case.is_panel:
        with pytest.raises(ValueError, match="'sandwich'"):
            covariance("HAC", maxlags=2)
        return
    assert_allclose(covariance("HAC", maxlags=0), results.cov_params())
    # Bartlett's sum over one lag is the mean of the two ways to pair the rows.
    pairs = [covariance("cluster", groups=(frame.index + j) // 2) for j in (0, 1)]
    assert_allclose(covariance("HAC", maxlags=1), sum(pairs) / 2, rtol=1e-6)


def test_get_prediction(case, frame, results):
    new = frame[frame.age.between(35, 45) & (frame.x.abs() < 5e3)][:6].copy()
    new.iloc[2, new.columns.get_loc("x")] = np.nan
    with warnings.catch_warnings(action="ignore"):
        found = results.get_prediction(new)
    assert_allclose(found.predicted, results.predict(new))
    known = np.arange(6) != 2
    assert np.isnan(found.se[2])
    low, high = found.conf_int()[known].T
    assert (found.se[known] > 0).all()
    assert ((low <= found.predicted[known]) & (found.predicted[known] <= high)).all()
    assert not case.is_binary or (low.min() >= 0 and high.max() <= 1)
    assert found.summary_frame().index.equals(new.index)


def test_figures_that_scripts_read(results):
    assert_allclose(results.normalized_cov_params * results.scale, results.cov_params())
    table = results.summary2().tables[1]
    assert_allclose(table[["Coef.", "Std.Err."]].T, [results.params, results.bse])
    assert_allclose(table.iloc[:, -2:], results.conf_int())
    slopes = results.model._sample.designs["exog"].names
    slopes = results.params.index.isin(set(slopes) - {"Intercept"})
    test = results.f_test(np.eye(len(slopes))[slopes])
    assert_allclose(
        [results.fvalue, results.f_pvalue], [test.fvalue, test.pvalue], 1e-6
    )


@only("is_binary")
def test_the_likelihood_and_its_derivatives(case, results):
    model, params = results.model, results.params.to_numpy()
    assert_allclose(model.loglike(params), results.llf)
    step = 1e-3 * results.bse.to_numpy()
    at = params + 500 * step
    rise = model.loglike(at + step) - model.loglike(at - step)
    assert_allclose(2 * model.score(at) @ step, rise, rtol=1e-2)
    bend = (model.score(at + step) - model.score(at - step)) @ step
    assert_allclose(2 * step @ model.hessian(at) @ step, bend, rtol=1e-2)
    assert np.isfinite(results.resid_response).any()


def test_no_inherited_member_fails_without_a_reason(case, results):
    model = results.model
    inherited = {
        name
        for kind in type(model).__mro__
        if kind.__module__.startswith("statsmodels")
        for name in vars(kind)
    }
    members = [(model, name) for name in inherited - {"fit", "from_formula"}]
    members += [(results, name) for name in dir(LikelihoodModelResults)]
    for owner, name in members:
        if name.startswith("_"):
            continue
        try:
            found = getattr(owner, name)
            if owner is model and callable(found):
                found(*[results.params.to_numpy()] * (name != "initialize"))
        except (NotImplementedError, AttributeError, ValueError) as error:
            reason = str(error)
        else:
            continue
        assert len(reason.split()) > 3, name
        assert "object has no attribute" not in reason, name


@pytest.mark.filterwarnings("ignore:The excluded regressors .* disagree")
def test_names_stay_text_in_every_plot(case, frame):
    from matplotlib import pyplot

    names = {"x": "cost ($) as % of sales ($)", case.outcome: r"$\nonsense$"}
    formula, options = case.arguments([names["x"], "age"])
    formula = formula.replace(case.outcome, f"Q({names[case.outcome]!r})", 1)
    results = fit(
        case.cls.from_formula(formula, frame.rename(columns=names), **options)
    )
    with warnings.catch_warnings(action="ignore"):
        for name in dir(results):
            if name.startswith("plot_"):
                arguments = [names["x"]] * (name == "plot_probability")
                assert getattr(results, name)(*arguments).canvas.draw() is None
    pyplot.close("all")
