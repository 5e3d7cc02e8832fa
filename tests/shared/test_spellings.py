"""i(), a^b and the bar, and what is said of the habits that do not carry over."""

import contextlib
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import semirobust as sr
from semirobust.base.exceptions import IdentificationWarning, SpecificationWarning
from tests.staggered import staggered


def fit(formula, data=None, **options):
    data = staggered() if data is None else data
    model = sr.RobustifiedLS.from_formula(formula, data, cutoff=np.inf, **options)
    return model.fit(check=False)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x | unit[year]", r"'y ~ x \+ C\(unit\):year \| unit'"),
        ("x + educ | unit", "drop_absorbed=True"),
        ("x + treated + post | unit + year", "'treated', 'post' does not vary"),
        ("i(rel, ref=-1) | unit + year", r"i\(rel, ref=\[-1, -1000\]\)"),
        ("i(rel.where(treated == 1), ref=-1) | unit + year", "missing one are dropped"),
        ("i(year, ref=9) | unit", "reference 9 of"),
        ("i(year, 2) | unit", "by is not a variable"),
        ("i(year, keep=2) | unit", "Cannot read"),
        ("i(post, ref=[0, 1]) | unit", "Every level"),
        ("i(post, ref=0) * C(state, Sum) | unit", "would ignore the contrast"),
        ("i(post):C(state, Treatment('none'))", "reference 'none' of"),
        ("i(C(year, Treatment(2))) | unit", "base level as ref="),
        ("C(year) + treated + i(year, C(treated), ref=2)", "ref2="),
    ],
)
def test_what_cannot_be_fitted_names_its_cure(formula, message):
    with pytest.raises(ValueError, match=message):
        fit(f"y ~ {formula}")


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_the_spelling_offered_for_slopes_works():
    data = staggered()
    found = fit("y ~ x + C(state):year | state + year", data)
    trends = [(data.state == s) * data.year for s in range(1, 12)]
    dummies = [np.eye(12)[data.state], np.eye(6)[data.year][:, 1:]]
    design = np.column_stack([data.x, *trends, *dummies])
    assert_allclose(found.params["x"], np.linalg.lstsq(design, data.y)[0][0])


@pytest.mark.parametrize("keyword", ["vcov", "cluster"])
def test_a_foreign_keyword_gets_ours(keyword):
    with pytest.raises(TypeError, match="cov_type="):
        fit("y ~ x | unit", **{keyword: "unit"})
    with pytest.raises(TypeError, match="cov_type="):
        sr.LTS.from_formula("y ~ x", staggered()).fit(**{keyword: "unit"})


def test_a_users_own_i_keeps_its_meaning():
    data = staggered().assign(i=lambda d: d.x)
    assert_allclose(fit("y ~ i + i(post)", data).params, fit("y ~ x + post").params)

    def i(values):
        return 2 * values

    found = sr.RobustifiedLS.from_formula("y ~ i(x)", data, cutoff=np.inf)
    assert_allclose(found.exog[:, 1], 2 * data.x)


@pytest.mark.parametrize(
    "term",
    [
        "I(state ^ year)",
        "treated^post",
        "treated^(year > 2).astype(int)",
        "i(treated^post)",
        "d | C(treated^post)",
    ],
)
def test_a_caret_that_crosses_nothing_warns(term):
    with pytest.warns(SpecificationWarning, match="exclusive or"):
        fit(f"y ~ x + {term}")


def test_the_exclusive_or_of_dummies_can_be_asked_for():
    found, expected = fit("y ~ I(treated ^ post)"), fit("y ~ I(treated != post)")
    assert_allclose(found.params, expected.params)


def test_a_second_base_is_never_chosen_in_silence():
    treated = staggered().query("treated == 1")
    with pytest.warns(IdentificationWarning, match="also cost"):
        fit("y ~ i(rel, ref=-1) | unit + year", treated, drop_absorbed=True)


def test_clusters_may_be_crossed():
    results = fit("y ~ x | unit")
    cells = staggered().eval("10 * state + year")
    found, expected = (
        results.get_robustcov_results("cluster", groups=g)
        for g in ("state^year", cells)
    )
    assert_allclose(found.bse, expected.bse)


def test_event_times_can_be_tested_and_have_effects():
    results = fit("y ~ x + i(rel, ref=[-1, -1000]) | unit + year")
    assert_allclose(results.t_test("rel::0 = 0").tvalue, results.tvalues["rel::0"])
    leads = results.wald_test("rel::-2 = 0, rel::-3 = 0", scalar=True)
    assert leads.df_denom == 2
    effects = results.get_margeff().summary_frame()["dy/dx"]
    assert_allclose(effects[["rel[-1]", "rel[0]"]], [0, results.params["rel::0"]])


@pytest.mark.parametrize("model", [sr.PanelTLS, sr.PanelTLAD])
def test_a_panels_unit_is_the_first_effect(model):
    data = staggered()
    found = model.from_formula("censored ~ x + d | unit + year", data)
    expected = model.from_formula("censored ~ x + d + C(year)", data, groups="unit")
    assert found.exog_names == expected.exog_names
    assert found.objective(np.ones(7)) == expected.objective(np.ones(7))
    with pytest.raises(ValueError, match="Write the unit first"):
        model.from_formula("censored ~ x | year + unit", data)


@pytest.mark.parametrize("filler", [np.nan, np.inf, 999])
def test_a_limit_known_only_where_it_binds(filler):
    data = staggered().assign(cap=lambda d: 2 + d.w, y=lambda d: d.y.clip(upper=d.cap))
    sr.PanelTLS.from_formula("y ~ x | unit", data, limit=(None, "cap"))
    data["cap"] = data.cap.where(data.y == data.cap, filler)
    with pytest.raises(ValueError, match=r"'cap' .* known on uncensored rows"):
        sr.PanelTLS.from_formula("y ~ x | unit", data, limit=(None, "cap"))
    # A limit that is missing in one row, or missed by one, hides nothing.
    data.loc[data.index[data.y != data.cap][0], "cap"] = np.nan
    with pytest.raises(ValueError, match="known on uncensored rows"):
        sr.PanelTLS.from_formula("y ~ x | unit", data, limit=(None, "cap"))
    data.loc[data.index[data.y == data.cap][0], "y"] -= 0.01
    with (
        pytest.warns(SpecificationWarning, match="known on uncensored rows"),
        contextlib.suppress(ValueError),  # the rows left may identify nothing
    ):
        sr.PanelTLS.from_formula("y ~ x | unit", data, limit=(None, "cap"))


def test_a_filler_that_is_also_a_real_limit_warns():
    data = staggered().assign(low=lambda d: d.year // 2, y=lambda d: d.y.clip(d.low))
    data["low"] = data.low.where(data.y == data.low, 0)
    with pytest.warns(SpecificationWarning, match="known on uncensored rows"):
        sr.PanelTLS.from_formula("y ~ x | unit", data, limit="low")


def test_a_long_panel_needs_its_unit_or_its_time_named():
    data = staggered(units=12, years=20)
    for options in ({"time": "year"}, {"groups": "unit"}):
        model = sr.PanelTLS.from_formula("censored ~ x | unit + year", data, **options)
        assert len(model.exog_names) == 20
    with pytest.raises(ValueError, match="Write the unit first"):
        sr.PanelTLS.from_formula("censored ~ x | post + unit^treated", data)
    with pytest.raises(ValueError, match="needs groups="):
        sr.PanelTLS.from_formula("censored ~ x | 0", data)


def test_the_models_columns_are_those_of_the_parameters():
    results = fit("y ~ treated * post + x | unit + year")
    assert_allclose(results.model.exog @ results.params, results.predict(effects=False))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("treated:C(rel, Treatment(-1))", "i(rel, ref=[-1, -1000])"),
        ("i(year, i.treated, ref=2, ref2=0)", "i(year, treated, ref=2)"),
    ],
)
def test_other_spellings_of_an_event_study(typed, meant):
    found, expected = (fit(f"y ~ {terms} | unit + year") for terms in (typed, meant))
    assert_allclose(found.params, expected.params)


def test_one_top_code_known_only_where_it_binds():
    data = staggered().assign(y=lambda d: d.y.clip(upper=3))
    data["cap"] = data.y.where(data.y == 3)
    with pytest.raises(ValueError, match=r"'cap' .* known on uncensored rows"):
        sr.PanelTLS.from_formula("y ~ x | unit", data, limit=(None, "cap"))
    with pytest.raises(ValueError, match="nothing to explain"):
        sr.PanelTLS.from_formula(
            "y ~ x | unit", data.assign(y=1, cap=3), limit=(None, "cap")
        )


@pytest.mark.parametrize("model", [sr.PanelTLS, sr.PanelTLAD, sr.RobustifiedLS])
@pytest.mark.parametrize(
    ("terms", "hidden"),
    [
        ("i(year, treated, ref=2) | unit + year", "'treated'"),
        ("C(treated):year | unit + year", "'treated'"),
        ("x:post + d:post | unit + year", "'post'"),
    ],
)
def test_an_effect_that_depends_on_the_base_warns(model, terms, hidden):
    results = model.from_formula(f"censored ~ x + {terms}", staggered(units=240))
    with warnings.catch_warnings(action="ignore"):
        results = results.fit(cov_type="sandwich")
    with pytest.warns(IdentificationWarning, match=f"part of the effect of.*{hidden}"):
        results.get_margeff()


def test_a_panels_period_dummies_hide_nothing():
    model = sr.PanelTLS.from_formula(
        "censored ~ x * year - year | unit + year", staggered()
    )
    found = model.fit().get_margeff().diagnostics
    assert "warn" not in set(found.status)


def test_a_region_with_fewer_units_than_periods_is_no_exact_fit():
    data = staggered(years=12).assign(region=lambda d: (d.unit // 10).clip(upper=1))
    model = sr.PanelTLS.from_formula("censored ~ x | unit + region^year", data)
    status = model.fit().diagnostics.set_index("check").status
    assert status["exact_pairs"] == "pass"


def test_newey_and_wests_spelling_needs_the_time():
    with pytest.raises(TypeError, match=r"'time'.* cluster by unit"):
        fit("y ~ x | unit", vcov="NW")
