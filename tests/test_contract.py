"""The results interface, on every model, with missing values planted in the data."""

import csv
import functools
import random
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.base.model import (
    LikelihoodModel,
    LikelihoodModelResults,
    LikelihoodResultsWrapper,
)

import semirobust.formula.api as srf
from tests.models import CASES, assert_same_fit, fit, standard_data

DRAWS = {"reps": 24, "scale": "moment", "progress": False}


def holed():
    frame = standard_data()
    frame.index = frame.index * 3 + 5
    selected = frame.index[frame.s == 1]  # some models keep the other rows
    frame.loc[selected[[2, 40]], "x"] = np.nan
    frame.loc[selected[[40, 99]], "g"] = None
    return frame


@functools.cache
def _fitted(name):
    return next(c for c in CASES if c.name == name).from_formula(holed()).fit()


@pytest.fixture
def results(case):
    return _fitted(case.name)


def test_classes(case, results):
    assert isinstance(results.model, LikelihoodModel)
    assert isinstance(results, LikelihoodResultsWrapper)
    assert isinstance(results._results, LikelihoodModelResults)
    assert getattr(srf, case.shortcut) == case.cls.from_formula


def test_parameters_agree_with_each_other(results):
    names = list(results.params.index)
    assert names == results.model.exog_names == list(results.cov_params().columns)
    assert results.converged is True
    assert (
        np.linalg.eigvalsh(results.cov_params() / np.outer(*[results.bse] * 2))[0] > 0
    )
    assert_allclose(results.bse**2, np.diag(results.cov_params()))
    assert_allclose(results.tvalues, results.params / results.bse)
    assert_allclose(results.pvalues, 2 * stats.norm.sf(results.tvalues.abs()))
    limits = results.conf_int(0.1)
    assert list(limits.index) == names
    upper = results.params + stats.norm.isf(0.05) * results.bse
    plain = upper.index != "rho"  # its limits stay within one
    assert_allclose(limits[1][plain], upper[plain])


def test_params_hold_only_what_is_estimated(case, results):
    names = set(results.params.index)
    assert ("Intercept" in names) == case.has_intercept
    assert ("x" in names) != case.normalizes
    assert ("select_age" in names) == case.selects
    assert (results.params.index[-1] == "rho") == case.is_normal
    shown = [row[0].data for row in results.summary().tables[1]]
    assert "x" in shown
    assert case.normalizes or "Intercept" in shown


def test_rows(results):
    complete = holed().dropna(subset=["x", "g"])
    assert results.nobs == len(complete) == 797
    assert results.fittedvalues.index.equals(complete.index)
    assert_allclose(results.predict(), results.fittedvalues)
    assert_allclose(results.predict(complete), results.fittedvalues, atol=1e-6)


def test_objective(results):
    assert_allclose(results.model.objective(results.params), results.objective)
    assert results.model.objective(results.params + 2 * results.bse) > results.objective


def test_hypothesis_tests(case, results):
    z = (results.params["age"] - 2) / results.bse["age"]
    assert_allclose(results.t_test("age = 2").tvalue, z)
    assert_allclose(results.wald_test("age = 2", scalar=True).statistic, z**2)
    if case.selects:
        assert_allclose(results.t_test("select_age = 0").sd, results.bse["select_age"])
    table = results.wald_test_terms().table
    levels = ["g[T.b]", "g[T.c]"]
    b, v = results.params[levels], results.cov_params().loc[levels, levels]
    assert_allclose(table.loc["g", "statistic"], b @ np.linalg.solve(v, b))
    assert table.loc["g", "df_constraint"] == 2


def test_likelihood_figures_exist_only_where_they_mean_something(case, results):
    assert hasattr(results, "llf") == (case.is_binary or case.is_normal)
    for name in ("aic", "bic"):
        assert hasattr(results, name) == case.is_normal


def test_summary(case, results):
    summary = results.summary()
    text = " ".join(summary.as_text().split())
    for part in (case.name, "Observations: 797", "dropped: 3", "Converged: True"):
        assert part in text
    assert "x (2)" in text
    assert f"Covariance Type: {results.cov_type}" in text
    assert text.isascii()
    assert "<th>g[T.b]</th>" in summary.as_html()
    assert "g{[}T.b{]} &" in summary.as_latex()
    rows = {row[0]: row for row in csv.reader(summary.as_csv().splitlines())}
    assert len(rows["g[T.b]"]) == 7
    assert_allclose(float(rows["g[T.b]"][1]), results.params["g[T.b]"], rtol=1e-3)


def test_use_t(results):
    other = results.get_robustcov_results("sandwich", use_t=True)
    assert (other.pvalues >= 2 * stats.norm.sf(other.tvalues.abs())).all()
    assert "P>|t|" in str(other.summary())


def test_another_covariance_needs_no_refit(results, monkeypatch):
    model, groups = results.model, {"groups": "region"}
    direct = model.fit(cov_type="cluster", cov_kwds=groups)
    monkeypatch.setattr(type(model), "_estimate", None)
    later = results.get_robustcov_results("cluster", **groups)
    assert_array_equal(later.params, results.params)
    assert_array_equal(later.bse, direct.bse)
    assert later.cov_type == "cluster" != results.cov_type


def test_singleton_clusters_give_the_sandwich(case, results):
    groups = "unit" if case.is_panel else np.arange(800)
    clustered = results.get_robustcov_results("cluster", groups=groups)
    assert_allclose(clustered.bse, results.get_robustcov_results("HC0").bse)


def test_bootstrap_is_the_same_on_any_number_of_cores(results):
    np.random.seed(1)  # noqa: NPY002
    before = np.random.get_state()[1].copy(), random.getstate()  # noqa: NPY002
    one, two = (
        results.model.fit(cov_type="bootstrap", cov_kwds=DRAWS, rng=7, n_jobs=n_jobs)
        for n_jobs in (1, 2)
    )
    pd.testing.assert_frame_equal(
        one.bootstrap_params, two.bootstrap_params, rtol=0, atol=0
    )
    assert_array_equal(one.params, two.params)
    assert_array_equal(before[0], np.random.get_state()[1])  # noqa: NPY002
    assert before[1] == random.getstate()

    assert_allclose(one.bse, one.bootstrap_params.std())
    percentile = one.conf_int(method="percentile")
    assert_allclose(percentile.T, one.bootstrap_params.quantile([0.025, 0.975]))
    # 24 draws give a standard error to about 15%.
    ratio = one.bse / results.get_robustcov_results("sandwich").bse
    assert ratio.between(0.45, 2.2).all()


def test_no_draws_without_a_bootstrap(results):
    plain = results.get_robustcov_results("sandwich")
    assert not hasattr(plain, "bootstrap_params")
    with pytest.raises(ValueError, match="bootstrap"):
        plain.conf_int(method="percentile")


def test_every_run_gives_the_same_estimate(case, results):
    assert_array_equal(fit(case.from_formula(holed())).params, results.params)


def test_start_params_and_maxiter(case, results, capsys):
    def gap(**options):
        found = results.model.fit(cov_type="sandwich", **options)
        return ((found.params - results.params) / results.bse).abs().max()

    if not case.searches:
        assert gap(start_params=results.params + 50 * results.bse, maxiter=1) == 0
        return
    assert gap(start_params=results.params, disp=True) < 0.05
    assert f"{case.name} converged" in capsys.readouterr().out
    with warnings.catch_warnings(action="ignore"):
        # These correct the point where a search ends.
        if case.normalizes or case.name == "ContinuousSelection":
            assert not results.model.fit(maxiter=1).converged
            return
        if case.name == "LTS":
            return  # any start finds this answer; its own tests plant a harder one
        # One iteration is too few, unless it starts from the answer.
        assert gap(start_params=results.params, maxiter=1) < gap(maxiter=1)


def test_both_constructors_agree(case, results):
    arrays = fit(case.from_arrays(holed()))
    names = results.params.index.str.replace("[T.True]", "")
    gap = (arrays.params[names].to_numpy() - results.params) / results.bse
    assert_allclose(gap, 0, atol=case.precision)


def test_subset(case, frame):
    part = fit(case.from_formula(frame, subset=frame.unit >= 10))
    assert_same_fit(part, fit(case.from_formula(frame[frame.unit >= 10])))


def test_formulas_see_the_callers_names(case, frame):
    def decades(years):
        return years / 10

    formula, options = case.arguments()
    formula = formula.replace("age", "decades(age)")
    assert "decades(age)" in case.cls.from_formula(formula, frame, **options).exog_names


def test_unknown_options_raise(case, frame, results):
    with pytest.raises(TypeError, match="tolerence"):
        case.from_formula(frame, tolerence=1)
    with pytest.raises(TypeError, match="Did you mean 'cov_type'"):
        results.model.fit(covtype="cluster")
    with pytest.raises(ValueError, match="'sandwich'"):
        results.model.fit(cov_type="HC4")
    with pytest.raises(ValueError, match="start_params"):
        results.model.fit(start_params=[1.0])
    with pytest.raises(TypeError, match="wich"):
        results.predict(frame, wich="index")
