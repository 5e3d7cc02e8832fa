"""Weights, more covariances and predictions, against statsmodels' OLS and WLS."""

import csv

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from semirobust.base.exceptions import (
    ConvergenceWarning,
    HessianInversionWarning,
    MissingValueError,
    SpecificationWarning,
)
from semirobust.base.prediction import delta_variances
from tests.base.toy import Toy


@pytest.fixture
def data():
    rng = np.random.default_rng(2)
    firm, year = np.divmod(np.arange(900), 30)
    shocks = rng.normal(size=(2, 2, 30))
    x, error = rng.normal(size=(2, 900)) + shocks[0][:, firm] + shocks[1][:, year]
    frame = pd.DataFrame({"y": x + error, "x": x, "firm": firm, "year": year})
    frame["g"] = rng.choice(["a", "b", "c"], 900)
    frame["w"] = rng.uniform(1, 9, 900)
    return frame.iloc[rng.integers(900, size=800)].reset_index(drop=True)


COVARIANCES = [
    ("HC0", {}),
    ("HC1", {}),
    ("HAC", {"maxlags": 3}),
    ("HAC", {"maxlags": None}),
    ("HAC", {"maxlags": 2, "kernel": "uniform", "use_correction": True}),
    ("cluster", {"groups": "firm", "use_correction": True}),
    ("cluster", {"groups": ["firm", "year"], "use_correction": True}),
    ("cluster", {"groups": ["firm", "year"], "use_correction": False}),
]


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(("cov_type", "keywords"), COVARIANCES)
def test_inference_equals_statsmodels(data, weights, cov_type, keywords):
    model = Toy.from_formula("y ~ x + g", data, weights=weights)
    ours = model.fit(cov_type=cov_type, cov_kwds=keywords, use_t=True)
    if "groups" in keywords:
        keywords = keywords | {"groups": data[keywords["groups"]].to_numpy()}
    peer = smf.wls("y ~ x + g", data, weights=data.w if weights else 1.0)
    theirs = peer.fit(cov_type=cov_type, cov_kwds=keywords, use_t=True)
    assert_allclose(ours.params, theirs.params)
    assert_allclose(ours.cov_params(), theirs.cov_params())
    assert_allclose(ours.conf_int(), theirs.conf_int())
    assert_allclose([ours.fvalue, ours.f_pvalue], [theirs.fvalue, theirs.f_pvalue])
    tables = [r.get_prediction(data[5:9]).summary_frame() for r in (ours, theirs)]
    assert list(tables[0].index) == [5, 6, 7, 8]
    assert list(tables[0]) == list(tables[1])[:4]
    assert_allclose(tables[0][["mean", "mean_se"]], tables[1][["mean", "mean_se"]])


@pytest.mark.parametrize(
    "spelling",
    [
        lambda d: d[["firm", "year"]],
        lambda d: d[["firm", "year"]].to_numpy(),
        lambda d: (d.firm, d.year.to_numpy()),
        lambda d: ["firm", d.year],
    ],
)
def test_two_clusters_in_any_container(data, spelling):
    results = Toy.from_formula("y ~ x", data).fit()
    named = results.get_robustcov_results("cluster", groups=["firm", "year"])
    other = results.get_robustcov_results("cluster", groups=spelling(data))
    assert_allclose(other.bse, named.bse)
    assert "30 (year)" in str(named.summary())


def test_a_negative_two_way_variance_warns():
    a, b = np.divmod(np.arange(400), 20)
    board = pd.DataFrame({"a": a, "b": b, "y": (-1.0) ** (a + b)})
    with pytest.warns(HessianInversionWarning, match="negative variance"):
        results = Toy.from_formula("y ~ 1", board).fit(
            cov_type="cluster", cov_kwds={"groups": ["a", "b"]}
        )
    assert results.bse.isna().all()


def test_the_bootstrap_refuses_two_ways(data):
    with pytest.raises(ValueError, match="cov_type='cluster'"):
        Toy.from_formula("y ~ x", data).fit(
            cov_type="bootstrap", cov_kwds={"groups": ["firm", "year"]}
        )


def test_rules_for_weights(data):
    data.loc[:9, "w"], data.loc[10, "w"], data.loc[0, "x"] = 0, np.nan, np.nan
    results = Toy.from_formula("y ~ center(x)", data, weights="w").fit()
    clean = Toy.from_formula("y ~ center(x)", data[11:], weights=data.w * 1e300).fit()
    assert results.cov_type == "sandwich"
    assert_allclose([results.params, results.bse], [clean.params, clean.bse])
    for part in ("weight of zero: 10", "values in w (1).", "Rows dropped: 11"):
        assert part in " ".join(str(results.summary()).split())
    with pytest.raises(ValueError, match="not valid"):
        results.model.fit(cov_type="nonrobust")
    with pytest.raises(MissingValueError, match="'w'"):
        Toy.from_formula("y ~ x", data, weights="w", missing="raise")


@pytest.mark.parametrize(
    ("value", "message"),
    [(-1.0, "negative"), (np.inf, "infinite"), (0, "no row"), ("heavy", "numeric")],
)
def test_bad_weights(data, value, message):
    with pytest.raises(ValueError, match=f"'w'.*{message}"):
        Toy.from_formula("y ~ x", data.assign(w=value), weights="w")


@pytest.mark.parametrize("right", ["0 + g + x", "0 + x", "g + x"])
def test_an_implicit_constant(data, right):
    theirs = smf.ols(f"y ~ {right}", data).fit()
    ours = Toy.from_formula(f"y ~ {right}", data, ddof=len(theirs.params)).fit()
    ours.remove_data()
    for name in ("df_model", "df_resid", "k_constant", "fvalue", "f_pvalue"):
        assert_allclose(getattr(ours, name), getattr(theirs, name))


def test_summary2_has_statsmodels_table(data):
    data = data.rename(columns={"x": "<b>&"})
    ours = Toy.from_formula("y ~ Q('<b>&')", data, ddof=2).fit(use_t=True).summary2()
    theirs = smf.ols("y ~ Q('<b>&')", data).fit().summary2()
    pd.testing.assert_frame_equal(ours.tables[1], theirs.tables[1])
    assert "Converged:" in ours.as_text()
    assert "&lt;b&gt;&amp;" in ours.as_html()
    assert r"\textgreater{}\&" in ours.as_latex()


@pytest.mark.parametrize("name", ["=1+1", "+1+x", "-2+x", "@SUM(A1)", " \t=A1", "-1e"])
def test_a_name_is_no_spreadsheet_formula(data, name):
    exog = pd.DataFrame({name: -data.x, 'a,"b"\nc': data.w})
    results = Toy(data.y.rename(name), exog).fit()
    rows = list(csv.reader(results.summary().as_csv().splitlines(keepends=True)))
    assert rows[1][1] == rows[-2][0] == f"'{name.strip()}"
    assert rows[-1][0] == 'a,"b"\nc'
    assert_allclose(float(rows[-2][1]), results.params[name], atol=1e-4)


def test_the_delta_method_knows_which_errors_it_lacks():
    def function(params):
        return np.array([np.exp(params[0]), params[0] * params[1], np.nan])

    covariance = np.array([[4.0, np.nan], [np.nan, np.nan]])
    variances = delta_variances(function, np.array([1.0, 1.0]), covariance)
    assert_allclose(np.sqrt(variances), [2 * np.e, np.nan, np.nan], rtol=1e-5)


def test_an_unrelated_warning_silences_no_other(data):
    class Doubtful(Toy):
        converges = True

        def _estimate(self, start, rng):
            estimate = super()._estimate(start, rng)
            estimate.report.flag("other_rows", subject="x")
            estimate.converged = self.converges
            return estimate

        def _model_covariance(self, estimate, report):
            report.flag("other_rows", subject="z")

    model = Doubtful.from_formula("y ~ x", data)
    with pytest.warns(SpecificationWarning), pytest.warns(HessianInversionWarning):
        model.fit()
    model.converges = False
    with pytest.warns(SpecificationWarning), pytest.warns(ConvergenceWarning):
        model.fit(cov_type="sandwich")
