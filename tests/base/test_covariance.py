"""Covariances and the bootstrap, against statsmodels' OLS."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

from semirobust.base.exceptions import BootstrapWarning, InferenceWarning
from tests.base.toy import Toy, least_squares


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    firm = np.repeat(np.arange(100), 5)
    x, error = rng.normal(size=(2, 500)) + rng.normal(size=(2, 100))[:, firm]
    frame = pd.DataFrame({"y": x + error, "x": x, "firm": firm})
    frame["g"] = rng.choice(["a", "b", "c"], 500)
    frame.loc[[1, 77], "x"] = np.nan
    return frame.sample(frac=1, random_state=0)


@pytest.fixture
def model(data):
    return Toy.from_formula("y ~ x + g", data, ddof=4)


@pytest.fixture
def ols(data):
    return smf.ols("y ~ x + g", data.dropna())


@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_inference_equals_statsmodels(model, ols, cov_type, use_t):
    ours, theirs = (m.fit(cov_type=cov_type, use_t=use_t) for m in (model, ols))
    assert_allclose(ours.cov_params(), theirs.cov_params())
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1))
    assert_allclose(ours.pvalues, theirs.pvalues)
    tables = [
        r.wald_test_terms(combine_terms=["g"], scalar=True) for r in (ours, theirs)
    ]
    assert_allclose(tables[0].table, tables[1].table.astype(float))


@pytest.mark.parametrize(
    "groups",
    [
        lambda d: "firm",
        lambda d: d.firm,
        lambda d: d.firm.sort_index(),
        lambda d: d.firm.to_numpy(),
        lambda d: d.dropna().firm,
        lambda d: list(d.dropna().firm),
        lambda d: "f" + d.firm.astype(str),
    ],
)
def test_clusters_follow_the_rows_used(data, model, ols, groups):
    keywords = {"groups": data.dropna().firm, "use_correction": False}
    theirs = ols.fit(cov_type="cluster", cov_kwds=keywords, use_t=True)
    ours = model.fit(cov_type="cluster", cov_kwds={"groups": groups(data)}, use_t=True)
    assert_allclose(ours.bse, theirs.bse)
    assert_allclose(ours.pvalues, theirs.pvalues)


@pytest.mark.filterwarnings("ignore:.*carry the estimate")
def test_few_clusters_warn(model):
    with pytest.warns(InferenceWarning, match="only 3") as caught:
        results = model.fit(cov_type="cluster", cov_kwds={"groups": "g"})
    assert caught[0].filename == __file__
    assert "Warning: With only 3" in str(results.summary())


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds", "message"),
    [
        ("HC4", None, "'nonrobust', 'sandwich', 'cluster', 'bootstrap'"),
        ("cluster", None, "needs cov_kwds"),
        ("cluster-crv3", None, "needs cov_kwds"),
        ("cluster-jk", {"groups": ["firm", "g"]}, "clusters of one kind"),
        ("HC3", {"groups": "firm"}, "does not take 'groups'"),
        ("HAC", {"time": "g"}, "'g' have no clear order"),
        ("HAC", {"time": np.ones(500)}, "one period"),
        ("sandwich", {"groups": "firm"}, "does not take 'groups'"),
        ("cluster", {"groups": "frim"}, "Did you mean 'firm'"),
        ("cluster", {"groups": np.arange(7)}, "has 7 rows"),
        ("cluster", {"groups": np.ones(500)}, "one cluster"),
        ("cluster", {"groups": np.full(500, np.nan)}, "missing in 498"),
        ("bootstrap", {"reps": 1}, "reps must be"),
        ("bootstrap", {"scale": "mad"}, "'moment', 'interquantile'"),
    ],
)
def test_bad_requests(model, cov_type, cov_kwds, message):
    with pytest.raises(ValueError, match=message):
        model.fit(cov_type=cov_type, cov_kwds=cov_kwds)


@pytest.mark.parametrize("scale", ["moment", "interquantile"])
@pytest.mark.parametrize("groups", [None, "firm"])
def test_bootstrap_agrees_with_the_sandwich(model, groups, scale):
    keywords = {"groups": groups, "reps": 2000, "scale": scale, "progress": False}
    drawn = model.fit(cov_type="bootstrap", cov_kwds=keywords)
    exact = model.fit(cov_type="sandwich")
    if groups:
        exact = exact.get_robustcov_results("cluster", groups=groups)
    # Four Monte Carlo errors of the interquartile scale at 2000 draws.
    assert_allclose(drawn.bse, exact.bse, rtol=4 * 1.17 / np.sqrt(2000))


def test_draws_can_be_replayed(model):
    results = model.fit(cov_type="bootstrap", cov_kwds={"reps": 5, "groups": "firm"})
    replayed = [
        least_squares(model.endog, model.exog, counts)
        for counts, _ in results._covariance.draws.replay()
    ]
    assert_array_equal(replayed, results.bootstrap_params)


@pytest.mark.filterwarnings("ignore:.*carry the estimate")
def test_failed_draws_are_counted(data):
    data["rare"] = (np.arange(500) < 2).astype(float)
    with pytest.warns(BootstrapWarning, match="of 100 bootstrap draws"):
        results = Toy.from_formula("y ~ rare", data).fit(
            cov_type="bootstrap", cov_kwds={"reps": 100}
        )
    plan = results._covariance.draws.plan
    failed = sum(not plan.counts(draw)[:2].any() for draw in range(100))
    assert len(results.bootstrap_params) == 100 - failed
    assert f"100 ({failed} failed)" in str(results.summary())


@pytest.mark.filterwarnings("ignore:.*carry the estimate")
def test_a_dummy_of_one_row_costs_no_draw(data):
    data["rare"] = (np.arange(500) == 10).astype(float)
    with pytest.warns(InferenceWarning, match="no estimate of 'rare'"):
        results = Toy.from_formula("y ~ rare", data).fit(
            cov_type="bootstrap", cov_kwds={"reps": 100}
        )
    plan, others = results._covariance.draws.plan, data.rare == 0
    means = [
        np.average(data.y[others], weights=plan.counts(j)[others]) for j in range(100)
    ]
    assert_allclose(results.bse, [np.std(means, ddof=1), np.nan])
    limits = results.conf_int(method="percentile")
    assert limits.isna().all(axis=1).tolist() == [False, True]


@pytest.mark.parametrize("progress", [True, False])
def test_progress_bar(model, capsys, progress):
    model.fit(cov_type="bootstrap", cov_kwds={"reps": 5, "progress": progress})
    assert ("Bootstrap" in capsys.readouterr().err) == progress


def test_setting_use_t_changes_the_pvalues(model):
    results = model.fit()
    assert results.pvalues["x"] < model.fit(use_t=True).pvalues["x"]
    results.use_t = True
    assert_array_equal(results.pvalues, model.fit(use_t=True).pvalues)


def test_far_off_draws_warn_unless_the_scale_ignores_them(model, monkeypatch):
    def refit(counts):
        return least_squares(model.endog, model.exog, counts) + np.array(
            [0, 0, 0, 9]
        ) * (counts[0] > 3)

    monkeypatch.setattr(model, "_refit", lambda estimate: refit)
    with pytest.warns(BootstrapWarning, match="standard error of 'x',"):
        wild = model.fit(cov_type="bootstrap")
    tame = model.fit(cov_type="bootstrap", cov_kwds={"scale": "interquantile"})
    assert wild.bse["x"] > 10 * tame.bse["x"]
