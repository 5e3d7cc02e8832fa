"""Predictions with absorbed effects, against those with dummies."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import semirobust as sr
from semirobust.base.exceptions import IdentificationWarning, InferenceWarning
from semirobust.shared import absorb, predictions
from tests.staggered import staggered

MODELS = {
    "RobustifiedLS": ("y ~ x + d", {"cutoff": np.inf}),
    "PartialMMD": ("y ~ x + [d ~ z]", {"features": "raw"}),
    "PartialMDep": ("y ~ x + [d ~ z]", {"features": "raw"}),
}
each_model = pytest.mark.parametrize("name", MODELS)
pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ModelWarning"
)


def build(name, rest, data, **options):
    start, own = MODELS[name]
    return getattr(sr, name).from_formula(f"{start} {rest}", data, **own | options)


def without_data(results):
    results = pickle.loads(pickle.dumps(results))
    results.remove_data()
    return pickle.loads(pickle.dumps(results))


@each_model
@pytest.mark.parametrize("direct_levels", [0, 300])
@pytest.mark.parametrize(
    ("kind", "groups", "weights"),
    [("nonrobust", None, None), ("sandwich", None, "w"), ("cluster", "pair", None)],
)
def test_errors_are_those_of_dummies(
    name, kind, groups, weights, direct_levels, monkeypatch
):
    monkeypatch.setattr(absorb, "_DIRECT_LEVELS", direct_levels)
    data = staggered(units=360).assign(pair=lambda d: d.index // 2)
    keywords = {"use_correction": True} | ({"groups": groups} if groups else {})
    new = data.iloc[::50].assign(x=2.0, year=lambda d: (d.year + 1) % 6)
    new.iloc[3, new.columns.get_loc("state")] = np.nan
    found, expected = (
        build(name, rest, data, weights=weights)
        .fit(cov_type=kind, cov_kwds=keywords)
        .get_prediction(new)
        for rest in ("| state + year", "+ C(state) + C(year)")
    )
    assert np.isnan(found.se).sum() == 1
    assert_allclose(found.predicted, expected.predicted, atol=1e-4)
    # The classical variance counts the degrees of freedom in another way.
    assert_allclose(found.se, expected.se, 5e-3 if kind == "nonrobust" else 1e-4)


@pytest.mark.parametrize("name", ["RobustifiedLS", "PartialMMD"])
@pytest.mark.parametrize("kind", ["nonrobust", "sandwich", "bootstrap"])
def test_errors_match_the_spread_with_few_rows_in_a_level(name, kind):
    """Each level's error is a draw of its own, so one fit holds many."""
    rng, unit = np.random.default_rng(0), np.arange(3000) // 3
    x, z, u, e = rng.standard_normal((4, 3000))
    truth = x + z + u + np.sin(unit)
    data = pd.DataFrame({"x": x, "z": z, "d": z + u, "unit": unit, "y": truth + e})
    model = build(name, "| unit", data, **({"cutoff": 2.5} if "LS" in name else {}))
    results = model.fit(cov_type=kind, cov_kwds={"reps": 20} if "boot" in kind else {})
    found = results.get_prediction(data[::3])
    removed = np.asarray(getattr(results, "outliers", unit < 0)).reshape(-1, 3).all(1)
    assert np.isnan(found.se).tolist() == removed.tolist()
    gaps = (found.predicted - truth[::3])[~removed]
    assert 0.8 < gaps.std() / np.sqrt(np.nanmean(found.se**2)) < 1.07


@each_model
def test_an_effect_that_is_a_cluster_warns(name):
    data = staggered()
    model = build(name, "| unit + year", data)
    results = model.fit(cov_type="cluster", cov_kwds={"groups": "unit"})
    with pytest.warns(InferenceWarning, match=r"In 4 of the rows .* three clusters"):
        found = results.get_prediction(data[:4])
    classical = model.fit(cov_type="nonrobust").get_prediction(data[:4])
    assert_allclose(found.se, classical.se, 0.05)


def test_a_link_carries_the_error_along():
    data = staggered()
    logs = build("PartialMMD", "| state", data).fit().get_prediction(data[:5])
    model = build(
        "PartialMMD", "| state", data.assign(y=np.exp(data.y)), outcome_link="log"
    )
    found = model.fit().get_prediction(data[:5])
    assert_allclose(found.se, logs.se * np.exp(logs.predicted), 1e-5)


def test_a_new_outcomes_interval_is_that_of_dummies():
    data = staggered()
    found, expected = (
        build("RobustifiedLS", rest, data).fit().get_prediction(data[:5]).se_obs
        for rest in ("| state", "+ C(state)")
    )
    assert_allclose(found, expected, 1e-3)


def test_too_many_levels_for_errors(monkeypatch):
    monkeypatch.setattr(predictions, "_MOST_LOADINGS", 7200)
    results = build("RobustifiedLS", "| state", staggered()).fit()
    with pytest.raises(ValueError, match=r"12 combinations .* limit of 10"):
        results.get_prediction()


@each_model
@pytest.mark.parametrize(
    "effects",
    [
        "I(unit // 10)",
        "C(state, Sum) + Q('year')",
        "state^I(year > 2)",
        "pd.cut(z, [-9, 0, 1, 9]) + state",
        "I(educ > educ.median())",
    ],
)
def test_new_rows_give_their_levels_as_the_fit_did(name, effects):
    data = staggered()
    results = build(name, f"| {effects}", data).fit()
    rows = data.sample(9, random_state=0)
    expected = results.fittedvalues[rows.index] + results.params["x"]
    for fit in (results, without_data(results)):
        assert_allclose(fit.predict(rows.assign(x=rows.x + 1)), expected)


@each_model
@pytest.mark.parametrize("source", ["quantiles", "namesake", "array"])
def test_levels_that_new_rows_cannot_give_are_asked_for(name, source):
    data = staggered()
    if source == "quantiles":
        levels, model = pd.qcut(data.educ, 4), build(name, "| pd.qcut(educ, 4)", data)
    else:
        levels = data.state // 3 if source == "namesake" else data.state.to_numpy()
        model = build(name, "", data, absorb=levels)
    results = model.fit()
    with pytest.raises(ValueError, match="Give the levels as absorb="):
        results.predict(data[:30])
    found = results.get_prediction(data[:30], absorb=levels[:30])
    assert_allclose(found.predicted, results.fittedvalues[:30])
    matrix = results.model.exog[:30]
    found = results.predict(matrix, transform=False, absorb=np.asarray(levels)[:30])
    assert_allclose(found, results.fittedvalues[:30])


@each_model
@pytest.mark.parametrize(
    ("effects", "change"),
    [
        ("unit + judge", {"judge": 35}),  # a judge of another state
        (
            "state + year + age",
            {"age": 5},
        ),  # every pair is connected, but not all three
    ],
)
def test_levels_that_nothing_connects_get_no_number(name, effects, change):
    data = staggered().assign(age=lambda d: d.state + d.year)
    results = build(name, f"| {effects}", data).fit()
    new = pd.concat([data[:2], data[:1].assign(**change)])
    for fit in (results, without_data(results)):
        with pytest.warns(IdentificationWarning, match="In 1 of the rows, nothing"):
            assert fit.predict(new).isna().tolist() == [False, False, True]
    assert np.isnan(results.get_prediction(new).se).tolist() == [False, False, True]
    assert results.predict(new, effects=False).notna().all()


@each_model
def test_a_change_in_an_absorbed_term_warns(name, recwarn):
    data = staggered()
    results = build(name, "+ treated * post | unit + year", data).fit()
    for fit in (results, without_data(results)):
        with pytest.warns(IdentificationWarning, match="In 3 of the rows, one of"):
            fit.predict(data[:6].assign(post=0))
        recwarn.clear()
        fit.predict(data.assign(x=0))
        assert not recwarn.list


def test_levels_are_matched_by_name_where_they_have_the_fits_names():
    data = staggered()
    results, new = build("RobustifiedLS", "| state + year", data).fit(), data[:30]
    for levels in (
        new[["year", "state"]],
        ["year", "state"],
        {"year": new.year.tolist(), "state": new.state.tolist()},
        new[["state", "year"]].to_numpy(),
    ):
        assert_allclose(results.predict(new, absorb=levels), results.fittedvalues[:30])


def test_a_finished_matrix_may_have_the_dropped_columns_or_not():
    data = staggered().eval("did = treated * post")
    results = build("RobustifiedLS", "+ treated * post | unit + year", data).fit()
    for names in (["x", "d", "did"], ["x", "d", "treated", "post", "did"]):
        found = results.predict(
            data[names], transform=False, absorb=data[["unit", "year"]]
        )
        assert_allclose(found, results.fittedvalues)


@pytest.mark.parametrize("effects", ["unit", "unit + year", "unit + year + state"])
def test_a_level_whose_rows_were_all_removed_has_no_error(effects):
    data = staggered().query("unit > 0 or year < 2").copy()
    data.loc[0, "y"] += 30
    results = build("RobustifiedLS", f"| {effects}", data, cutoff=3).fit()
    assert results.outliers[:2].all()
    for fit in (results, without_data(results)):
        with pytest.warns(IdentificationWarning, match="In 2 of .* removed as outl"):
            assert_allclose(fit.predict(data[:4]), results.fittedvalues[:4])
    with pytest.warns(IdentificationWarning, match="removed as outliers"):
        errors = results.get_prediction(data[:4]).se
    assert np.isnan(errors).tolist() == [True, True, False, False]
