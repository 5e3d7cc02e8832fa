import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_fprime

from semirobust import simulate
from semirobust._ext import gauss_sums
from semirobust.base.exceptions import IdentificationWarning, InferenceWarning
from semirobust.selection import BinarySelection, KleinSpady
from tests.reference import selection as twin
from tests.selection import designs
from tests.selection.designs import MOVE, semiparametric

PAPER = {"correction": "paper", "starts": 1}


@pytest.mark.parametrize("count", [1e-3, 1])
def test_both_stages_follow_the_definitions(count):
    """D5 to D10 written out on all pairs, in the user's parameter."""
    data = simulate.selection("TWeibull", 400, rng=3)
    x, y, n = data[["x2", "x3"]].to_numpy(), data.s.to_numpy(), 400
    wide, narrow = n ** (-1 / 6.01), n**-0.2

    def index(theta):
        v = x @ [1, theta]
        return (v - v.mean()) / v.std()

    def sums(theta, h):
        kernel = np.exp(-0.5 * (np.subtract.outer(index(theta), index(theta)) / h) ** 2)
        return (kernel - np.eye(n)) @ np.column_stack([1 - y, y])

    def stage(kept, lift):
        def p(theta, h=wide, lift=lift, count=count):
            f = sums(theta, h) + count + lift(index(theta))
            return f[:, 1] / f.sum(axis=1)

        def loss(theta):
            return -np.log(np.where(y, p(theta), 1 - p(theta)))[kept].sum()

        theta, step = optimize.minimize_scalar(loss, (-1.2, -0.9), tol=1e-9).x, 1e-3
        curve = (loss(theta + step) - 2 * loss(theta) + loss(theta - step)) / step**2
        slope = (p(theta + step) - p(theta - step)) / (2 * step)
        gap = p(theta) - p(theta, narrow, lambda v: 0, 1e-3)
        correction = (gap * slope / (p(theta) * (1 - p(theta))))[kept].sum() / curve
        return theta + correction, curve**-0.5

    def central(values):
        low, high = np.sort(values)[[4, -5]]
        return (low <= values) & (values <= high), low, high

    initial = stage(central(x[:, 0])[0], lambda v: 0)[0]
    kept, low, high = central(index(initial))
    size = wide**0.5 * np.sort(sums(initial, wide), axis=0)[4]

    def lift(v):
        inside = special.expit(np.log(n) * (v - low)) * special.expit(
            np.log(n) * (high - v)
        )
        return np.outer(1 - inside, size)

    theta, error = stage(kept, lift)
    results = KleinSpady(
        y, x, bandwidth_scale=1, pseudo_count=count, correction="paper"
    ).fit()
    # The step is taken on the sphere, which differs at the order of its square.
    assert results.params[0] == pytest.approx(theta, abs=2e-3)
    assert results.bse[0] == pytest.approx(error, rel=0.06)


def test_the_outcomes_kernel_is_elongated_along_the_selection_index():
    data = simulate.selection("TNorm", 400, rng=3)
    prepared = semiparametric(data, bandwidth_scale=1, elongation=2)._data
    likelihood, seen = prepared.likelihood, data.s.to_numpy() == 1
    directions = prepared.directions([np.array([1.0, 1.0]), np.array([1.0, -1.0])])
    indices, y = prepared.indices(directions), data.y.to_numpy()[seen]
    points = indices[seen] / [1, 2] * 400 ** (1 / 8.01)
    kernel = np.exp(-0.5 * ((points[:, None] - points) ** 2).sum(axis=2))
    sums = (kernel - np.eye(len(y))) @ np.column_stack([1 - y, y])
    selection, outcome = likelihood.factors
    assert_allclose(outcome.sums(indices, outcome.bandwidth), sums, 1e-6, 1e-7)
    terms = np.log((np.where(y, sums[:, 1], sums[:, 0]) + 1) / (sums.sum(axis=1) + 2))
    alone = likelihood.with_factors([selection]).value(directions)
    expected = alone - terms[likelihood.kept[seen]].sum()
    assert likelihood.value(directions) == pytest.approx(expected, rel=1e-7)


def test_only_uncorrelated_indices_are_elongated_by_default():
    def elongation(data, **options):
        return semiparametric(data, **options)._data.tuning.elongation

    assert elongation(designs.two_indices(4000, shared=0)) == 1.25
    assert elongation(designs.two_indices(4000, shared=1.5)) == 1
    assert elongation(designs.two_indices(4000, shared=0), bandwidth_scale=1) == 1


def test_smoothing_bias_is_reported_where_extrapolation_moves_the_estimate():
    data = designs.two_indices(30_000, shared=2.5)
    with pytest.warns(InferenceWarning, match="Smoothing bias.*'x3'") as caught:
        paper = semiparametric(data, **PAPER).fit()
    extrapolated = semiparametric(data, correction="extrapolate", starts=1).fit()
    shift = (extrapolated.params - paper.params).abs() / paper.bse
    assert f"by {shift.max():.1f} standard errors" in str(caught[0].message)
    advised = semiparametric(data, correction="orthogonal", starts=1).fit()
    assert abs(advised.params["x3"] - 0.5) < abs(paper.params["x3"] - 0.5)
    mild, none = (
        semiparametric(designs.two_indices(30_000, b), **PAPER) for b in (1, 0)
    )
    assert "Smoothing bias" in str(mild.fit().summary())
    assert "Smoothing bias" not in str(none.fit().summary())


def test_the_fit_is_the_same_on_dense_sums(monkeypatch):
    data = simulate.selection("TNorm", 500, rng=2)
    fast = semiparametric(data, decorrelate=True).fit()
    monkeypatch.setattr(gauss_sums, "label_sums", twin.label_sums)
    monkeypatch.setattr(gauss_sums, "index_likelihood", twin.index_likelihood)
    dense = semiparametric(data, decorrelate=True).fit()
    assert_allclose(fast.params, dense.params, 1e-6)
    assert_allclose(fast.bse, dense.bse, 1e-5)


@pytest.mark.parametrize("decorrelate", [False, True])
def test_derivatives_away_from_the_centre_of_the_chart(mroz, decorrelate):
    formulas = designs.MROZ_OUTCOME, designs.MROZ_SELECTION
    model = semiparametric(mroz, *formulas, decorrelate=decorrelate, elongation=1.4)
    fit = model._default_fit
    likelihood, centre = fit.stage.likelihood, fit.maxima[0].at.directions
    offset = np.linspace(-0.3, 0.4, 6)

    def at(offset):
        return likelihood.evaluate(centre, likelihood.basis(centre), offset)

    slope = approx_fprime(offset, lambda t: at(t).value, 1e-4, centered=True)
    curve = approx_fprime(offset, lambda t: at(t).gradient, 1e-4, centered=True)
    assert_allclose(at(offset).gradient, slope, atol=1e-3)
    assert_allclose(at(offset).hessian, curve, atol=2e-2)


@pytest.mark.filterwarnings("ignore:Perfect prediction")
def test_tnorm_is_near_the_papers_table_and_its_errors_match_the_spread():
    rows = []
    for seed in range(400):
        results = semiparametric(simulate.selection("TNorm", rng=seed), **PAPER).fit()
        effect = results.marginal_effect(*MOVE)
        rows.append([[*results.params, effect.effect], [*results.bse, effect.se]])
    estimates, errors = np.transpose(rows, (1, 0, 2))
    assert_allclose(estimates.mean(axis=0), [0.98, -1.02, 0.33], atol=0.03)
    assert_allclose(estimates.std(axis=0), [0.07, 0.04, 0.05], atol=0.02)
    assert_allclose(errors.mean(axis=0), estimates.std(axis=0), rtol=0.25)


def test_mroz_fits_and_names_a_better_normalizer(mroz):
    formulas = designs.MROZ_OUTCOME, designs.MROZ_SELECTION
    with pytest.warns(IdentificationWarning, match="'age'.*on 'educ'.*'auto'"):
        weak = semiparametric(mroz, *formulas, normalize=("age", None)).fit()
    results = semiparametric(mroz, *formulas, normalize="auto").fit()
    assert results.model._options["normalize"] == ["educ", "exper"]
    assert results.converged
    assert weak.params["educ"] == pytest.approx(1 / results.params["age"])
    probit = np.array([-0.011990, 0.133070, -0.057705, -0.881256]) / 0.068885
    assert (np.abs(results.params[2:] - probit) < 1.5 * results.bse[2:]).all()
    for which in ("outcome", "conditional"):
        one, other = (
            fit.marginal_effect({"educ": 14}, {"educ": 15}, which=which)
            for fit in (weak, results)
        )
        assert_allclose([one.effect, one.se], [other.effect, other.se], 1e-8)


def test_ten_regressors_in_any_units_converge_to_the_truth():
    results = semiparametric(designs.survey(4000, 0), *designs.SURVEY).fit()
    truth = pd.Series(0.0, results.params.index)
    slopes = {"female": 0.4, "union[T.True]": -0.3, "region[T.west]": 0.3}
    for name, slope in slopes.items():
        truth[name], truth[f"select_{name}"] = 1e6 * slope, -7 * slope
    truth[["year", "stamp", "rate", "age"]] = 1e6 / 30, 1 / 0.3, -1e11, 1e6 / 40
    truth["select_age"] = 7 / 30
    assert results.converged
    assert (np.abs(results.params - truth) < 3.5 * results.bse).all()
    assert "falls with the index" in " ".join(str(results.summary()).split())


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    st.integers(-8, 8), st.sampled_from([-1, 1]), st.floats(-1e4, 1e4), st.booleans()
)
def test_units_origin_sign_and_order(data, fitted, power, sign, origin, normalizer):
    factor, name = sign * 10.0**power, "x1" if normalizer else "x3"
    changed = data.assign(**{name: factor * (data[name] + origin)})
    results = semiparametric(changed.sample(frac=1, random_state=power + 8)).fit()
    undo = np.array([1 / factor, 1] if normalizer else [factor, factor])
    assert_allclose(results.params * undo, fitted.params, 1e-7)
    assert_allclose(results.bse * abs(undo), fitted.bse, 1e-6)
    points = [
        {k: factor * (v + origin) if k == name else v for k, v in point.items()}
        for point in MOVE
    ]
    effect, expected = results.marginal_effect(*points), fitted.marginal_effect(*MOVE)
    assert_allclose([effect.effect, effect.se], [expected.effect, expected.se], 1e-6)


@pytest.mark.parametrize("name", ["x1", "x2"])
def test_a_wild_value_barely_moves_the_fit(data, fitted, name):
    wild = data.copy()
    wild.loc[wild.s.idxmax(), name] = 1e9
    results = semiparametric(wild).fit()
    assert (np.abs(results.params - fitted.params) < 0.3 * fitted.bse).all()
    assert results.marginal_effect(*MOVE).effect == pytest.approx(
        fitted.marginal_effect(*MOVE).effect, abs=0.02
    )


def test_a_link_that_falls_and_rises_is_found_from_the_default_start():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((2000, 4))
    y = (x @ [1, -1, 0.5, 0]) ** 2 + rng.standard_normal(2000) > 1.5
    assert_allclose(KleinSpady(y, x).fit().params, [-1, 0.5, 0], atol=0.12)


def test_arrays_start_and_objective(data, fitted):
    arrays = data.y, data[["x1", "x3"]], data.s, data[["x2", "x3"]]
    results = BinarySelection(*(a.to_numpy() for a in arrays)).fit()
    assert_allclose(results.params, fitted.params, 1e-12)
    assert results.model.exog_names == ["x2", "select_z2"]
    assert_allclose(
        fitted.model.fit(start_params=[0.5, -2]).params, fitted.params, 1e-4
    )
    assert fitted.model.objective(fitted.params) == pytest.approx(-fitted.llf)
    assert fitted.model.objective(fitted.params + 0.3) > fitted.objective


def test_one_equation_may_have_a_single_regressor(data):
    data = data[data.x3 == -1].assign(w=lambda d: np.cos(np.arange(len(d))))
    results = semiparametric(data, "y ~ x1 + w", "s ~ x2").fit()
    assert abs(results.params["w"]) < 3 * results.bse["w"]


def test_a_bootstrap_draw_leaves_out_every_copy_of_a_row(fitted):
    """Were copies neighbours, fifty of each would pull every probability to its row."""
    model = fitted.model
    refit = model._refit(fitted._estimate)
    assert_allclose(refit(np.ones(2000, int)), fitted.params, 1e-4)
    factor = model._data.likelihood.factors[0]
    indices = model._data.indices(model._directions(fitted.params.to_numpy()))
    many = type(factor)(**vars(factor) | {"weight": 50 * factor.weight})
    assert_allclose(many.sums(indices, 0.1), 50 * factor.sums(indices, 0.1), atol=1e-9)


def test_covariances_agree_and_clusters_of_copies_widen_them(data, fitted):
    sandwich = fitted.get_robustcov_results("sandwich")
    options = {"reps": 80, "progress": False}
    drawn = fitted.get_robustcov_results("bootstrap", **options)
    assert len(drawn.bootstrap_params) == 80
    for results in (sandwich, drawn):
        assert_allclose(results.bse, fitted.bse, 0.35)
        error = results.marginal_effect(*MOVE).se
        assert error == pytest.approx(fitted.marginal_effect(*MOVE).se, rel=0.3)
    doubled = semiparametric(pd.concat([data, data]).reset_index()).fit(cov_type="HC0")
    clustered = doubled.get_robustcov_results("cluster", groups="index")
    assert_allclose(clustered.bse, np.sqrt(2) * doubled.bse)
    error = clustered.marginal_effect(*MOVE).se
    assert error == pytest.approx(np.sqrt(2) * doubled.marginal_effect(*MOVE).se)


def test_extrapolation_shrinks_the_bias_of_a_wide_bandwidth():
    data = simulate.selection("TWeibull", 50_000, rng=0)
    paper, extrapolated = (
        KleinSpady.from_formula("s ~ x2 + x3", data, bandwidth_scale=2, correction=kind)
        for kind in ("paper", "extrapolate")
    )
    with pytest.warns(InferenceWarning, match="Smoothing bias"):
        fits = [paper.fit(), extrapolated.fit()]
    bias = [abs(results.params["x3"] + 1) for results in fits]
    assert bias[1] < 0.7 * bias[0]
