"""The effective number of groups, and what a fit says of it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import semirobust as sr
import semirobust.formula.api as srf
from tests.base.toy import Toy
from tests.models import standard_data


def obvious_count(x, weights, groups):
    pulls = weights[:, None] * x @ np.linalg.inv(x.T * weights @ x)
    apart = pd.DataFrame(pulls**2).groupby(groups).sum().to_numpy()
    together = pd.DataFrame(pulls).groupby(groups).sum().to_numpy() ** 2
    shares = apart, 0.8 * apart + 0.2 * together
    return np.min([s.sum(axis=0) ** 2 / (s**2).sum(axis=0) for s in shares], axis=0)


def row(results, code):
    return results.diagnostics.set_index("check").loc[code]


def states(treated=2, count=40, size=30):
    rng = np.random.default_rng(0)
    state, year = np.divmod(np.arange(count * size), size)
    frame = pd.DataFrame({"state": state, "year": year % 10})
    frame["x"], frame["y"] = rng.normal(size=(2, len(frame)))
    return frame.assign(policy=1.0 * ((state < treated) & (frame.year >= 5)))


BY_STATE = {"cov_type": "cluster", "cov_kwds": {"groups": "state"}}


@pytest.mark.filterwarnings("ignore::semirobust.InferenceWarning")
@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1e-60, 1.0, 1e60]))
def test_the_count_is_the_formula_in_any_units(seed, clustered, unit):
    rng, n = np.random.default_rng(seed), 5000
    x = np.column_stack([np.ones(n), rng.lognormal(size=n), rng.random(n) < 0.02])
    weights, groups = rng.lognormal(size=n), rng.geometric(0.1, n)
    exog = x * [1, unit, 1] + [0, 50 * unit, 0]
    model = sr.RobustifiedLS(rng.normal(size=n), exog, cutoff=np.inf, weights=weights)
    keywords = {"groups": groups} if clustered else {}
    found = model.fit(cov_type="cluster" if clustered else "HC0", cov_kwds=keywords)
    expected = obvious_count(x, weights, groups if clustered else np.arange(n))
    assert_allclose(found.effective_groups[1:], expected[1:], 1e-8)


def test_outlier_removal_counts_the_kept_rows_after_absorbing():
    data = states(treated=20)
    data.loc[::50, "y"] += 20
    results = srf.robustified_ls("y ~ x + policy | year", data).fit(**BY_STATE)
    kept = data[~results.outliers]
    x = np.column_stack([kept.x, kept.policy, pd.get_dummies(kept.year)])
    expected = obvious_count(x, np.ones(len(x)), kept.state.to_numpy())
    assert_allclose(results.effective_groups, expected[:2])


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("clustered", [False, True])
def test_every_model_names_a_cure_that_it_offers(case, clustered):
    frame = standard_data(2000)
    # Selected rows, with either outcome, in seven regions.
    carriers = frame[frame.s == 1].groupby("region").head(1).iloc[:7].index
    frame.loc[carriers, "seen"] = frame.loc[carriers, "choice"] = np.arange(7) % 2
    frame["rare"] = frame.index.isin(carriers) * 1.0
    model = case.from_formula(frame, ("x", "age", "rare"))
    groups = {"groups": "region"} if clustered else {}
    first = model.fit(cov_type="cluster" if clustered else "HC0", cov_kwds=groups)
    assert 3 < first.effective_groups["rare"] < 7.5
    assert first.effective_groups.drop("rare").min() > 30
    found = row(first, "effective_groups")
    cure = "cluster-crv3" if clustered or case.is_panel else "HC3"
    cure = cure if case.has_jackknife else "bootstrap"
    assert (found.status, found.subject) == ("warn", "rare")
    assert f"cov_type={cure!r}" in found.cure
    if cure == "cluster-crv3" and not case.is_panel:
        groups = {"groups": frame.region.where(frame.region < 7, 7 + frame.region % 13)}
    cured = first.get_robustcov_results(
        cure, **groups, **{"reps": 9} if cure == "bootstrap" else {}
    )
    assert row(cured, "effective_groups").status == "pass"


@pytest.mark.filterwarnings("ignore:Without one of the clusters")
@pytest.mark.filterwarnings("ignore::semirobust.BootstrapWarning")
@pytest.mark.parametrize("kind", ["cluster", "cluster-crv3", "bootstrap"])
def test_one_treated_state_is_beyond_cure(kind):
    model = srf.robustified_ls("y ~ x + policy | state + year", states(treated=1))
    keywords = {"groups": "state"} | ({"reps": 20} if kind == "bootstrap" else {})
    with pytest.warns(sr.InferenceWarning, match="'policy'.*no covariance can be"):
        results = model.fit(cov_type=kind, cov_kwds=keywords)
    assert results.effective_groups["policy"] < 1.1
    assert np.isfinite(results.bse["x"])


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_tied_outcomes_make_the_bootstrap_the_cure_of_a_ranked_model():
    data = states(treated=6).assign(
        d=lambda d: 3 * d.policy + d.x, y=lambda d: d.y // 1
    )
    for model, cure in (srf.partial_mdep, "bootstrap"), (srf.partial_mmd, "crv3"):
        results = model("y ~ [d ~ policy]", data).fit(**BY_STATE)
        assert cure in row(results, "effective_groups").cure


def test_the_model_based_covariance_warns_of_a_dummy_and_notes_a_far_value():
    data = states().assign(two=lambda d: 1.0 * (d.index < 2))
    with pytest.warns(sr.InferenceWarning, match="'two'.*no covariance can be"):
        Toy.from_formula("y ~ x + two", data).fit(cov_type="nonrobust")
    data.loc[0, "x"] = 100
    results = Toy.from_formula("y ~ x", data).fit(cov_type="nonrobust")
    assert row(results, "effective_groups").status == "note"
    assert "no covariance can be trusted" in " ".join(str(results.summary()).split())


def test_a_hopeless_coefficient_does_not_hide_the_cure_for_another():
    data = states(treated=6).assign(lone=lambda d: 1.0 * (d.state == 39))
    with pytest.warns(sr.InferenceWarning, match="'lone'.*'policy'.*cluster-crv3"):
        Toy.from_formula("y ~ policy + lone", data).fit(**BY_STATE)


@pytest.mark.filterwarnings("ignore::semirobust.IdentificationWarning")
def test_an_instrument_in_one_cluster_carries_the_estimate():
    data = states(treated=1).assign(d=lambda d: 3 * d.policy + d.x)
    for model in (srf.partial_mmd, srf.robustified_ls, srf.mmd):
        with pytest.warns(sr.InferenceWarning, match="three clusters carry.*'d'"):
            model("y ~ [d ~ policy]", data).fit(**BY_STATE)


def test_state_dummies_get_a_note_and_an_event_in_two_states_a_warning():
    data = states(treated=2)
    results = Toy.from_formula("y ~ x + C(state)", data).fit(**BY_STATE)
    assert row(results, "thin_levels").status == "note"
    assert row(results, "effective_groups").statistic > 30
    data["event"] = data.year * (data.state < 2)
    with pytest.warns(sr.InferenceWarning, match=r"three clusters carry.*C\(event\)"):
        Toy.from_formula("y ~ x + C(state) + C(event)", data).fit(**BY_STATE)


@pytest.mark.parametrize(
    ("terms", "never"),
    [
        ("C(rel, Treatment(-1)) | state + year", 0),
        ("C(rel) | state + year", -1),
        ("C(rel, Treatment(-1)) + C(year)", -1000),
    ],
)
def test_an_event_in_few_states_warns_however_the_others_are_coded(terms, never):
    data = states().assign(rel=lambda d: (d.year - 5).where(d.state < 2, never))
    with pytest.warns(sr.InferenceWarning, match="three clusters carry.*rel"):
        srf.robustified_ls(f"y ~ {terms}", data).fit(**BY_STATE)


def test_a_lead_that_one_of_many_treated_states_has_warns():
    data = states().assign(start=lambda d: np.where(d.state == 0, 6, 5))
    data["rel"] = (data.year - data.start).where(data.state < 20, -1000)
    with pytest.warns(sr.InferenceWarning, match="three clusters carry.*'rel::-6'"):
        srf.robustified_ls("y ~ i(rel, ref=[-1, -1000]) | state + year", data).fit(
            **BY_STATE
        )
    results = srf.robustified_ls("y ~ x + i(state) | year", data).fit(**BY_STATE)
    assert row(results, "thin_levels").status == "note"


def test_many_parameters_matter_to_joint_tests_only():
    data = states(count=25, size=40).assign(month=np.arange(1000) % 40)
    results = Toy.from_formula("y ~ x + C(month)", data).fit(**BY_STATE)
    assert np.isfinite(results.wald_test("x = 0", scalar=True).pvalue)
    with pytest.warns(sr.InferenceWarning, match="only 24 of the 39 restrictions"):
        results.wald_test_terms()


@pytest.mark.filterwarnings("ignore::semirobust.InferenceWarning")
def test_with_unit_effects_the_shocks_are_those_of_a_state_in_a_year():
    rng = np.random.default_rng(0)
    state = np.repeat(np.arange(40), 1 + 10 * (np.arange(40) % 8 == 0))
    unit, year = np.divmod(np.arange(4 * len(state)), 4)
    data = pd.DataFrame({"unit": unit, "year": year, "state": state[unit]})
    data["policy"] = rng.normal(size=(40, 4))[data.state, year]
    data["y"] = 10 + rng.normal(size=len(data))
    pulls = data.policy - data.groupby("unit").policy.transform("mean")
    pulls -= pulls.groupby(year).transform("mean")
    together = pulls.groupby([data.state, year]).sum() ** 2
    shares = 0.8 * (pulls**2).groupby(data.state).sum()
    shares += 0.2 * together.groupby(level=0).sum()
    for model in (
        srf.panel_tls("y ~ policy + C(year)", data, groups="unit", time="year"),
        srf.robustified_ls("y ~ policy | unit + year", data, cutoff=np.inf),
    ):
        found = model.fit(**BY_STATE).effective_groups["policy"]
        assert_allclose(found, shares.sum() ** 2 / (shares @ shares))


def test_two_ways_count_the_fewer():
    model, fits = Toy.from_formula("y ~ x", states(size=25).eval("t = index % 25")), []
    for groups in ("state", "t", ["state", "t"]):
        fits.append(model.fit(cov_type="cluster", cov_kwds={"groups": groups}))
    one, other, both = (fit.effective_groups for fit in fits)
    assert_allclose(both, np.minimum(one, other))


def test_the_count_outlives_the_data():
    results = Toy.from_formula("y ~ x", states()).fit(cov_type="HC3")
    expected = results.effective_groups
    results.remove_data()
    loaded = pickle.loads(pickle.dumps(results))
    pd.testing.assert_series_equal(loaded.effective_groups, expected)
    assert len(pickle.dumps(results)) < 8 * 1200  # less than a number for each row


def test_a_test_of_state_dummies_warns():
    results = srf.robustified_ls("y ~ x + C(state)", states()).fit(**BY_STATE)
    with pytest.warns(sr.InferenceWarning, match="rejects far too often"):
        results.wald_test("C(state)[T.1] = 0", scalar=True)
    with pytest.warns(sr.InferenceWarning) as caught:
        found = results.test_robustness(method="asymptotic")
    assert any("rejects far too often" in str(w.message) for w in caught)
    assert "rejects far too often" in " ".join(str(found.summary()).split())
    with pytest.warns(sr.InferenceWarning, match="can hardly reject"):
        assert results.test_robustness().pvalue > 0.05
