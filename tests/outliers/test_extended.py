"""Absorbed effects, instruments and sampling weights."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import semirobust as sr
import semirobust.formula.api as srf
from semirobust.base.exceptions import IdentificationWarning
from semirobust.outliers import marked_edf
from semirobust.outliers.fitting import effects
from semirobust.outliers.fitting.arrays import Arrays
from semirobust.outliers.fitting.extended import Instruments
from semirobust.outliers.fitting.procedure import Procedure
from semirobust.outliers.inference.influence import Influence
from semirobust.shared.absorb import Absorber
from tests.outliers.samples import QUICK, instrumented, panel
from tests.reference import outliers as reference

ABSORBED, DUMMIES = "y ~ x | unit + period", "y ~ x + C(unit) + C(period)"
IV = "y ~ w + [d ~ z + v]"
CORRECTED = {"use_correction": True}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.filterwarnings("ignore:.*carry the estimate")
def test_an_infinite_cutoff_is_statsmodels(weighted):
    data = panel(25, 20).assign(w=lambda d: np.exp(d.x / 4))
    data["w"] /= data.w.mean()
    theirs = smf.wls("y ~ x", data, weights=data.w if weighted else 1.0)
    ours = srf.robustified_ls(
        "y ~ x", data, cutoff=np.inf, weights="w" if weighted else None
    )
    two_way = {"groups": data[["unit", "period"]].to_numpy()}
    cases = [
        ("HC0", {}, {}),
        ("HC1", {}, {}),
        ("HAC", {"maxlags": 3}, {}),
        ("cluster", {"groups": data.unit}, CORRECTED),
        ("cluster", two_way, CORRECTED),
        *([] if weighted else [("nonrobust", {}, CORRECTED)]),
    ]
    for kind, keywords, more in cases:
        expected = theirs.fit(cov_type=kind, cov_kwds=keywords, use_t=True)
        found = ours.fit(cov_type=kind, cov_kwds=keywords | more, use_t=True)
        assert_allclose(found.params, expected.params)
        assert_allclose(found.cov_params(), expected.cov_params())
        assert_allclose(found.conf_int(), expected.conf_int())
        assert_allclose(found.rsquared, expected.rsquared)
        frames = [r.get_prediction(data[:5]).summary_frame() for r in (found, expected)]
        if kind != "cluster":  # statsmodels' predictions ignore the number of clusters
            assert_allclose(*frames)
        assert_allclose(frames[0].mean_se, frames[1].mean_se)


@pytest.mark.parametrize("steps", [1, None])
def test_whole_weights_are_repeated_rows(steps):
    data = instrumented(300)
    data["n"] = np.random.default_rng(1).integers(1, 4, 300)
    for formula in ("y ~ w + d", IV):
        weighted, repeated = (
            srf.robustified_ls(formula, frame, gauge=0.05, steps=steps, **more).fit(
                check=False
            )
            for frame, more in [
                (data, {"weights": "n"}),
                (data.loc[data.index.repeat(data.n)], {}),
            ]
        )
        assert_allclose(weighted.params, repeated.params)
        assert_allclose(weighted.scale, repeated.scale)


@pytest.mark.parametrize("steps", [1, 3])
def test_unit_weights_give_the_plain_sandwich(steps):
    data = instrumented(400).assign(one=1)
    plain, weighted = (
        srf.robustified_ls("y ~ w + d", data, steps=steps, weights=w).fit(
            cov_type="HC0"
        )
        for w in (None, "one")
    )
    assert_allclose(weighted.cov_params(), plain.cov_params())


def test_one_step_in_a_balanced_panel_is_that_with_dummies():
    data = panel(30, 6)
    data.loc[[3, 50], "y"] += 5
    absorbed, dummies = (
        srf.robustified_ls(f, data).fit(**QUICK) for f in (ABSORBED, DUMMIES)
    )
    assert absorbed.outliers[[3, 50]].all()
    assert_array_equal(absorbed.outliers, dummies.outliers)
    assert_allclose(absorbed.params["x"], dummies.params["x"])
    assert_allclose(absorbed.resid, dummies.resid, atol=1e-9)
    assert_allclose(absorbed.predict(data), dummies.predict(data))
    assert_allclose(absorbed.rsquared, dummies.rsquared)
    assert absorbed.df_resid == dummies.df_resid


def test_effects_are_estimated_again_on_the_kept_rows():
    data = panel(40, 8, keep=0.7)
    data.iloc[::25, 0] += 12
    results = srf.robustified_ls(ABSORBED, data, steps=None).fit(**QUICK)
    ols = smf.ols(DUMMIES, data[~results.outliers]).fit()
    assert_allclose(results.params["x"], ols.params["x"])
    assert_allclose(results.model.objective(results.params), ols.ssr)
    assert_allclose(results.fittedvalues + results.resid, data.y)
    untrimmed = srf.robustified_ls(ABSORBED, data, cutoff=np.inf).fit(
        cov_kwds=CORRECTED
    )
    assert_allclose(untrimmed.bse["x"], smf.ols(DUMMIES, data).fit().bse["x"])


@pytest.mark.parametrize("weighted", [False, True])
def test_each_residual_has_its_own_scale(weighted):
    codes = np.repeat(np.arange(4), [1, 2, 3, 6])
    kept = ~np.isin(np.arange(12), [3, 6, 7])
    weights = np.linspace(1, 3, 12) if weighted else None
    absorber = Absorber([codes], weights).on_rows(kept)
    exact = np.linalg.norm(absorber.residuals(np.eye(12)), axis=1)
    assert_allclose(
        effects.shrinkage(absorber, kept, weights, False).spread, exact, atol=1e-7
    )


def test_removed_rows_that_link_the_levels_are_restored():
    unit, firm = np.array([0, 0, 1, 1, 0, 1, 2]), np.array([0, 0, 1, 1, 1, 0, 1])
    cost = np.array([0, 0, 0, 0, 9, 5, 7.0])
    rows, absorber = effects.absorb_kept(Absorber([unit, firm]), cost == 0, cost)
    assert_array_equal(rows, cost < 9)
    assert absorber.determined().all()


def test_of_two_rows_that_disagree_both_are_removed():
    data = panel(200, 2)
    data.loc[0, "y"] += 30
    results = srf.robustified_ls(ABSORBED, data, steps=None).fit()
    assert results.outliers[:2].all()
    assert_allclose(results.resid[0], -results.resid[1])
    with pytest.warns(sr.IdentificationWarning, match="removed as outliers"):
        assert_allclose(results.predict(data) + results.resid, data.y)


def test_singletons_are_not_in_the_share_of_outliers():
    data = panel(100, 8)
    alone = data[:400].assign(unit=1000 + np.arange(400))
    found = []
    for rows in (data, pd.concat([data, alone], ignore_index=True)):
        results = srf.robustified_ls("y ~ x | unit", rows, gauge=0.05).fit()
        test = results.test_outlier_share(reps=19)
        shown = re.search(r"Outliers removed: +(\S+ \S+)", str(results.summary()))[1]
        found.append((test.share, pytest.approx(test.statistic), shown))
    assert found[0] == found[1]


def test_the_resistant_start_copes_with_effects_whatever_the_seed():
    data = panel(60, 6)
    bad = np.random.default_rng(1).random(len(data)) < 0.1
    data["x"] += 12 * bad
    model = srf.robustified_ls(ABSORBED, data, initial="lts")
    one, other = (model.fit(rng=seed, n_starts=50) for seed in (1, 2))
    # Where half of a unit's rows are moved alike, nothing tells which half is right.
    minority = np.bincount(data.unit, bad)[data.unit] < 3
    assert one.outliers[bad & minority].all()
    assert abs(one.params["x"] - 2) < 3 * one.bse["x"] < 0.3
    assert_allclose(other.params, one.params)


@settings(derandomize=True, deadline=None, max_examples=6)
@given(st.integers(0, 10**6), st.floats(-6, 6), st.sampled_from(["ols", "lts"]))
def test_absorbed_fits_ignore_effects_units_and_order(seed, exponent, initial):
    data, unit = panel(40, 5, seed, keep=0.8), 10**exponent
    moved = data.assign(
        y=unit * (data.y + 7 * data.x + data.unit**2 - 50 * data.period)
    )
    moved = moved.assign(x=moved.x + 1e5).sample(frac=1, random_state=seed)
    one, other = (
        srf.robustified_ls(ABSORBED, frame, initial=initial, gauge=0.03).fit(**QUICK)
        for frame in (data, moved)
    )
    assert_array_equal(other.outliers.sort_index(), one.outliers)
    assert_allclose(other.params / unit - 7, one.params, rtol=1e-7)
    assert_allclose(other.bse / unit, one.bse, rtol=1e-7)


def test_a_unit_drawn_twice_is_two_units():
    arrays = Arrays(
        np.arange(4.0),
        np.eye(4, 1),
        factors=(np.array([0, 0, 1, 1]), np.array([0, 1, 0, 1])),
    )
    units, periods = arrays.drawn(np.array([2, 2, 0, 0])).factors
    assert_array_equal([units, periods], [[0, 1, 0, 1], [0, 0, 1, 1]])


def test_absorbed_fits_are_saved_and_predict_without_their_data():
    data = panel(30, 5).assign(
        unit=lambda d: "u" + d.unit.astype(str), half=lambda d: d.period // 3
    )
    results = srf.robustified_ls("y ~ x | unit:half + period", data, steps=None).fit(
        **QUICK
    )
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(*(r.get_robustcov_results().bse for r in (loaded, results)))
    loaded.remove_data()
    assert_allclose(loaded.predict(data), results.fittedvalues)
    assert loaded.predict(data.assign(period=np.nan)).isna().all()
    for new, message in [
        (data[["x"]], "effects=False"),
        (data.assign(period=9), "not fitted"),
    ]:
        with pytest.raises(ValueError, match=message):
            loaded.predict(new)
        assert_allclose(loaded.predict(new, effects=False), data.x * loaded.params["x"])
    assert_allclose(
        results.get_prediction(data, effects=False).se, abs(data.x) * results.bse["x"]
    )


@pytest.mark.filterwarnings("ignore:.*carry the estimate")
def test_a_rare_dummy_whose_rows_are_all_outliers_warns():
    data = panel(40, 6).assign(rare=lambda d: d.index.isin([0, 7]) * 1.0)
    data.loc[[0, 7], "y"] += [12, -12]
    with pytest.warns(IdentificationWarning, match="rare category"):
        results = srf.robustified_ls("y ~ x + rare | unit", data).fit(**QUICK)
    assert np.isfinite(results.bse).all()


@pytest.mark.parametrize("steps", [1, 3])
def test_skipping_2sls_matches_its_twin(steps):
    data = instrumented(500).assign(one=1.0)
    data.loc[:9, "y"] += 6
    x, z = data[["one", "w", "d"]].to_numpy(), data[["one", "w", "z", "v"]].to_numpy()
    params, scale, kept, _ = reference.skipping_2sls(data.y.to_numpy(), x, z, 2, steps)
    results = srf.robustified_ls(IV, data, cutoff=2, steps=steps).fit(**QUICK)
    assert_allclose([*results.params, results.scale], [*params, scale])
    assert_array_equal(results.outliers, ~kept)


def test_the_variance_factor_of_2sls_is_that_of_robust2sls():
    data = instrumented(500).assign(one=1.0)
    results = srf.robustified_ls(IV, data, gauge=0.05).fit()
    x, z = data[["one", "w", "d"]].to_numpy(), data[["one", "w", "z", "v"]].to_numpy()
    *_, kept, predicted = reference.skipping_2sls(
        data.y.to_numpy(), x, z, results.model.cutoff, 1
    )
    naive = np.mean(results.resid[kept] ** 2) * np.linalg.inv(predicted.T @ predicted)
    assert_allclose(results.cov_params(), 1.531009 * naive, rtol=1e-6)
    first = smf.ols("d ~ w + z + v", data[kept]).fit().f_test("z = v = 0").fvalue
    assert_allclose(results.first_stage.F["d"], first)


@pytest.mark.parametrize("steps", [1, None])
@pytest.mark.parametrize("kind", ["instruments", "absorbed"])
def test_influence_predicts_each_samples_error(kind, steps):
    rng, nobs = np.random.default_rng(0), 45_000
    z, error, noise = rng.standard_normal((3, nobs))
    weights, procedure = rng.uniform(0.5, 1.5, nobs), Procedure("ols", 1, 2.0, steps)
    if kind == "instruments":  # skewed, so that the scale's error matters
        error = rng.chisquare(12, nobs) / 5

    def fit(rows):
        if kind == "absorbed":
            units = np.arange(len(rows)) // 5
            arrays = Arrays(error[rows], z[rows, None], weights[rows], None, (units,))
        else:
            exog = np.column_stack([(z + error + noise)[rows], np.ones(len(rows))])
            excluded = Instruments(z[rows, None], np.array([1]))
            arrays = Arrays(error[rows], exog, weights[rows], excluded)
        return procedure.fit(arrays.problem())

    whole, parts = fit(np.arange(nobs)), np.arange(nobs).reshape(30, -1)
    actual = np.array([fit(rows).params for rows in parts])
    predicted = whole.params + 30 * Influence(whole).of_params()[parts].sum(axis=1)
    assert ((actual - predicted).std(axis=0) < 0.35 * actual.std(axis=0)).all()


def test_instruments_with_effects_and_a_resistant_start():
    data = instrumented(900).assign(unit=np.arange(900) // 6)
    data["y"] += np.cos(data.unit) * 9
    untrimmed, dummies = (
        srf.robustified_ls(IV + more, data, cutoff=np.inf).fit()
        for more in (" | unit", " + C(unit)")
    )
    assert_allclose(untrimmed.params, dummies.params[["w", "d"]])
    data.loc[::11, "d"] += 15
    results = srf.robustified_ls(f"{IV} | unit", data, initial="lts").fit(n_starts=50)
    assert results.outliers[::11].all()
    assert abs(results.params["d"] - 2) < 0.12


def test_instruments_that_work_only_through_outliers_warn():
    data = instrumented(300).assign(z=np.random.default_rng(1).standard_normal(300))
    with pytest.warns(IdentificationWarning, match="weak for 'd'"):
        srf.robustified_ls("y ~ w + [d ~ z]", data).fit(**QUICK)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (
            "y ~ d + fixed | unit",
            {},
            "'fixed' does not vary within the levels of 'unit'",
        ),
        ("y ~ d + I(d + fixed) | unit", {}, "collinear with 'd' within"),
        ("y ~ [d ~ fixed] | unit", {}, "'fixed' does not vary"),
        ("y ~ [d + w ~ z]", {}, "need at least 2 excluded"),
        ("y ~ d", {"absorb": []}, "names no factor"),
        ("y ~ d | row", {}, "Too few rows"),
        ("y ~ d | unit", {"initial": "split"}, "takes no instruments"),
    ],
)
def test_bad_models(formula, options, message):
    data = instrumented(60).assign(unit=np.arange(60) // 4, row=np.arange(60))
    with pytest.raises(ValueError, match=message):
        srf.robustified_ls(formula, data.assign(fixed=np.sqrt(data.unit)), **options)


def test_theory_for_least_squares_is_refused():
    data = instrumented(300).assign(
        n=lambda d: np.exp(d.w / 3), unit=np.arange(300) // 5
    )
    for formula, weights, reason in [
        (IV, None, "instruments"),
        ("y ~ d", "n", "weights"),
    ]:
        results = srf.robustified_ls(formula, data, weights=weights).fit(check=False)
        for test in (results.test_normality, results.test_outlier_share):
            with pytest.raises(ValueError, match=reason):
                test()
    with pytest.raises(ValueError, match="RobustifiedLS with initial='lts'"):
        srf.lts("y ~ d", data, weights="n")
    assert srf.robustified_ls("y ~ d", data, weights="n", initial="lts").fit().converged
    absorbed = srf.robustified_ls("y ~ d | unit", data).fit(check=False)
    for test in (absorbed.test_normality, absorbed.test_outlier_share):
        assert test(reps=19).distribution == "19 simulations"
    with pytest.raises(ValueError, match="absorbed"):
        marked_edf(absorbed, 0)


def test_arrays_and_formulas_agree():
    data = instrumented(200).assign(unit=np.arange(200) // 5)
    expected = srf.robustified_ls(f"{IV} | unit", data).fit(**QUICK)
    model = type(expected.model)(
        data.y, data[["w", "d"]], data[["z", "v", "w"]], absorb=data.unit
    )
    pd.testing.assert_series_equal(model.fit(**QUICK).params, expected.params)


EXTENSIONS = {
    "weights": ("y ~ x1 + x2", {"weights": "w"}),
    "instruments": ("y ~ x2 + [x1 ~ z]", {}),
    "effects": ("y ~ x1 + x2 | g", {}),
}


def from_lts(extension, nobs=400, **options):
    formula, own = EXTENSIONS[extension]
    rows = np.arange(nobs)
    data = sr.simulate.iv(nobs=nobs, rng=0).assign(w=1 + rows % 3, g=rows % 4)
    return srf.robustified_ls(formula, data, initial="lts", gauge=0.1, **own, **options)


def quietly(model, **options):
    with warnings.catch_warnings(action="ignore"):
        return model.fit(cov_type="sandwich", **options)


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_an_lts_start_iterates_unless_steps_are_given(extension):
    default, fixed, one = (
        quietly(from_lts(extension, **o)) for o in ({}, {"steps": None}, {"steps": 1})
    )
    assert_allclose(default.params, fixed.params, 0, 0)
    assert fixed._fit().n_steps > one._fit().n_steps == 1
    assert (one.outliers != fixed.outliers).any()
    loaded = pickle.loads(pickle.dumps(one))
    assert_allclose(quietly(loaded.model).bse, one.bse)
    assert_allclose(loaded.get_robustcov_results("sandwich").bse, one.bse)


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_an_lts_start_honours_small_sample(extension):
    on, off = (
        quietly(from_lts(extension, 40, small_sample=flag))._fit().stages[0].kept.sum()
        for flag in (True, False)
    )
    assert off < on


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_an_lts_search_gets_its_options_and_reports_its_end(extension, monkeypatch):
    model, calls = from_lts(extension, steps=1), []

    def search(regression, h, n_starts, rng, start, maxiter):
        calls.append((n_starts, maxiter, regression.params(start)))
        return start, False

    params = quietly(model).params
    monkeypatch.setattr("semirobust.outliers.fitting.procedure.trimmed_search", search)
    options = {"start_params": params, "n_starts": 7, "maxiter": 3, "check": False}
    assert not quietly(model, **options).converged
    problem = model._problem
    moves = problem.coef(params.to_numpy()) - problem.untrimmed.coef
    assert calls[0][:2] == (7, 3)
    assert_allclose(calls[0][2][: len(moves)], moves, atol=1e-10)


def test_equal_weights_keep_the_papers_steps_and_tests():
    data = sr.simulate.outliers(500, contamination=0.05, rng=0)
    plain, even = (
        srf.robustified_ls("y ~ x", data, initial="lts", weights=w).fit(cov_type="HC0")
        for w in (None, np.full(500, 3.0))
    )
    assert even._fit().n_steps == 1
    assert even.test_normality().statistic == plain.test_normality().statistic
