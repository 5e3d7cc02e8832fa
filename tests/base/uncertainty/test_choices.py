"""Two-way clusters, HAC, the corrections for absorbed effects, and derived fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from statsmodels.regression.linear_model import OLS
from statsmodels.tools.sm_exceptions import (
    HessianInversionWarning,
    SpecificationWarning,
    ValueWarning,
)

import semirobust as sr
import semirobust.formula.api as srf
from tests.base.toy import Toy
from tests.models import standard_data

NAMES = [f"x{j}" for j in range(8)]
pytestmark = pytest.mark.filterwarnings("ignore:.*(carry the estimate|With only)")


def two_way(condition):
    """The first of some small two-way fits whose matrix meets a condition."""
    for seed in range(100):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.normal(size=(100, 9)), columns=[*NAMES, "y"])
        data["firm"], data["year"] = np.divmod(np.arange(100), 10)
        groups = data[["firm", "year"]].to_numpy()
        keywords = {"groups": groups, "use_correction": False}
        arrays = data.y, data.assign(Intercept=1.0)[["Intercept", *NAMES]]
        raw = OLS(*arrays).fit(cov_type="cluster", cov_kwds=keywords)
        if condition(matrix := raw.cov_params()):
            return Toy(*arrays), keywords, matrix
    raise AssertionError("No sample met the condition.")


def test_an_indefinite_block_gives_no_negative_statistic():
    model, keywords, matrix = two_way(
        lambda m: np.diag(m).min() > 0 > np.linalg.eigvalsh(m.iloc[1:, 1:])[0]
    )
    results = model.fit(cov_type="cluster", cov_kwds=keywords)
    assert_allclose(results.cov_params(), matrix)
    with pytest.warns(sr.InferenceWarning, match="of the 8 restrictions"):
        test = results.wald_test(np.eye(9)[1:], scalar=True)
    assert test.statistic > 0
    assert np.isnan(results.fvalue)
    contrast = np.linalg.eigh(matrix)[1][:, 0]
    with pytest.warns(HessianInversionWarning, match="negative variance"):
        assert np.isnan(results.t_test(contrast).sd)
    for _ in ("with the data", "and without"):
        with pytest.warns(HessianInversionWarning, match="1 of the predictions"):
            found = results.get_prediction([contrast, np.eye(9)[0]], transform=False)
        assert_allclose(found.se, [np.nan, results.bse["Intercept"]])
        results.remove_data()


def test_a_negative_variance_reaches_no_other_coefficient():
    model, keywords, matrix = two_way(
        lambda m: (np.diag(m) < 0).tolist() == [False] * 3 + [True] + [False] * 5
    )
    with pytest.warns(HessianInversionWarning, match="'x2' a negative variance"):
        results = model.fit(cov_type="cluster", cov_kwds=keywords)
    errors = pd.Series(np.diag(matrix), matrix.index).drop("x2") ** 0.5
    assert_allclose(results.bse.drop("x2"), errors)
    assert_allclose(results.t_test("x1 = 0").sd, errors["x1"])
    with pytest.warns(sr.InferenceWarning, match="only 0 of the 1"):
        table = results.wald_test_terms().table
    assert_allclose(table.statistic, results.tvalues**2)
    with pytest.warns(HessianInversionWarning, match="effect of 'x2'"):
        assert_allclose(results.get_margeff().margeff_se, results.bse[1:])


def test_restrictions_that_repeat_each_other_warn():
    results = Toy.from_formula("y ~ flag + g", standard_data()).fit(cov_type="HC1")
    with pytest.warns(ValueWarning, match="rank is 1"):
        results.wald_test("Intercept = 0, Intercept = 1", scalar=True)


@pytest.fixture
def series():
    x, e = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(2, 300)))
    dates = pd.date_range("2000-01-01", periods=300)
    return pd.DataFrame({"x": x, "y": x + e, "date": dates, "t": np.arange(300)})


def hac(data, **keywords):
    return Toy.from_formula("y ~ x", data).fit(cov_type="HAC", cov_kwds=keywords)


@pytest.mark.parametrize(
    "way",
    [
        lambda d: (d, "t"),
        lambda d: (d, "date"),
        lambda d: (d, "week " + d.t.astype(str)),
        lambda d: (d, pd.Categorical(iso := d.date.astype(str), iso.unique())),
        lambda d: (d.set_index("date"), None),
        lambda d: (d.set_index(d.date.dt.date), None),
        lambda d: (d.set_index(d.date.astype("timestamp[ns][pyarrow]")), None),
        lambda d: (d.set_index("date").to_period("D"), None),
    ],
)
def test_hac_puts_the_rows_in_order(series, way):
    data, time = way(series.sample(frac=1, random_state=0))
    assert_allclose(hac(data, time=time).cov_params(), hac(series).cov_params())


@pytest.mark.parametrize("form", ["%m.%Y", "%m%Y", "%m/%Y", "%m.%y", "%d%m%Y"])
def test_hac_refuses_months_that_are_written_first(series, form):
    months = pd.date_range("2000-01-01", periods=300, freq="MS")
    with pytest.raises(ValueError, match="no clear order"):
        hac(series, time=months.strftime(form).to_numpy())
    assert_allclose(
        hac(series, time=months.strftime("%Y%m").to_numpy()).bse, hac(series).bse
    )


def test_hac_with_time_holds_in_every_model(case):
    frame = standard_data().assign(t=np.arange(800))
    if case.is_panel:
        with pytest.raises(ValueError, match="'cluster'"):
            case.from_formula(frame).fit(cov_type="HAC")
        return
    expected = case.from_formula(frame).fit(cov_type="HAC")
    shuffled = case.from_formula(frame.sample(frac=1, random_state=0))
    found = shuffled.fit(cov_type="HAC", cov_kwds={"time": "t"})
    assert_allclose(found.bse, expected.bse, case.precision)


def test_hac_sums_the_rows_of_a_period(series):
    series["month"] = series.t // 5
    keywords = {"time": series.month.to_numpy(), "maxlags": 3, "use_correction": False}
    theirs = smf.ols("y ~ x", series).fit(cov_type="hac-groupsum", cov_kwds=keywords)
    ours = hac(series.sample(frac=1, random_state=0), time="month", maxlags=3)
    assert_allclose(ours.cov_params(), theirs.cov_params())
    assert ours.df_resid_inference == 59
    stacked = series.set_index(pd.DatetimeIndex(np.tile(series.date[:60], 5)))
    with pytest.warns(SpecificationWarning, match="repeated or missing dates"):
        assert_allclose(hac(stacked).bse, hac(stacked, time="t").bse)
    with pytest.warns(SpecificationWarning, match="repeated or missing dates"):
        hac(stacked.sort_index())


@pytest.mark.parametrize(("kernel", "most"), [("bartlett", 59), ("uniform", 29)])
def test_lags_near_the_length_warn(series, kernel, most):
    hac(series, kernel=kernel, maxlags=most)
    with pytest.warns(sr.InferenceWarning, match="much of the 300 periods"):
        hac(series, kernel=kernel, maxlags=most + 1)


@pytest.fixture
def firms():
    """200 states, each with two firms in two years."""
    rng, row = np.random.default_rng(0), np.arange(800)
    data = pd.DataFrame({"state": row // 4, "firm": row // 2, "year": row % 2})
    data["cell"] = 2 * data.state + data.year
    data["z"], v, e = rng.normal(size=(3, 800))
    data["wave"] = rng.integers(5, size=800)
    return data.assign(x=data.z + v, y=e + rng.normal(size=400)[data.firm])


@pytest.mark.filterwarnings("ignore:.*only rows beyond the cut-off")
@pytest.mark.parametrize("model", [srf.robustified_ls, srf.partial_mmd])
@pytest.mark.parametrize(
    ("effects", "counted"), [("firm + cell", 1), ("firm + cell + wave", 5)]
)
def test_every_nested_effect_is_left_out_of_the_factor(firms, model, effects, counted):
    bare = model(f"y ~ [x ~ z] | {effects}", firms).fit(
        cov_type="cluster", cov_kwds={"groups": "state", "use_correction": False}
    )
    found = bare.get_robustcov_results("cluster", groups="state", use_correction=True)
    factor = 200 / 199 * 799 / (800 - 1 - counted)
    assert_allclose(found.bse**2, factor * bare.bse**2)


def test_singletons_are_found_in_turn():
    # The last row is alone in b. Without it, the one before is alone in a.
    data = pd.DataFrame({"a": [0, 0, 1, 1] * 5 + [2, 2], "b": [0, 1] * 10 + [0, 2]})
    data["x"], data["y"] = np.random.default_rng(0).normal(size=(2, 22))
    model = srf.robustified_ls("y ~ x | a + b", data)
    assert np.flatnonzero(model._singletons).tolist() == [20, 21]


@pytest.mark.parametrize("model", [srf.robustified_ls, srf.partial_mmd])
def test_the_bootstrap_draws_small_levels_whole(firms, model):
    plain = model("y ~ [x ~ z] | firm", firms).fit(cov_type="sandwich")
    drawn = plain.get_robustcov_results("bootstrap", reps=200, progress=False)
    assert_allclose(drawn.bse, plain.bse, 4 / np.sqrt(2 * 200))
    assert "400 (firm)" in str(drawn.summary())
    with pytest.warns(sr.BootstrapWarning, match="split the small levels"):
        plain.get_robustcov_results("bootstrap", reps=20, groups="cell")
    for rows in (firms, firms[:80]):  # levels that are large, or few
        results = model("y ~ [x ~ z] | wave", rows).fit(
            cov_type="bootstrap", cov_kwds={"reps": 20}
        )
        assert "Resampled: rows" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize(
    ("first", "later", "whole"),
    [
        ("cluster", {}, {}),
        ("cluster", {"cov_kwds": {"use_correction": True}}, {"use_correction": True}),
        ("cluster", {"cov_type": "cluster-crv3"}, {}),
        ("HAC", {"cov_kwds": {"kernel": "uniform"}}, {"kernel": "uniform"}),
    ],
)
def test_a_reweighted_fit_keeps_its_clusters(first, later, whole):
    data = standard_data().assign(t=np.arange(800)).sample(frac=1, random_state=0)
    data.loc[[3, 8], "x"] = np.nan
    keywords = {"groups": "region"} if first == "cluster" else {"time": "t"}
    raw = srf.lts("y ~ x", data, retained=0.9).fit(cov_type=first, cov_kwds=keywords)
    found = raw.reweighted(**later)
    expected = raw.reweighted(cov_type="sandwich").get_robustcov_results(
        later.get("cov_type", first), **keywords | whole
    )
    assert str(found.summary()) == str(expected.summary())
