import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

from semirobust import simulate
from semirobust.base.exceptions import IdentificationWarning
from semirobust.selection import KleinSpady
from tests.selection import designs
from tests.selection.designs import MOVE, heckprobit, semiparametric


@pytest.fixture(scope="module")
def large():
    data = simulate.selection("TNorm", 30_000, rng=4)
    return data, semiparametric(data).fit(), heckprobit(data).fit()


def test_the_effect_follows_the_definitions():
    """D1, D3 and D4 written out on all pairs."""
    n, data = 800, simulate.selection("TNorm", 800, rng=5)
    results = semiparametric(
        data, effect_method="average", effect_bandwidth_scale=1
    ).fit()
    v1, v2 = (results.predict(which=w).to_numpy() for w in ("index", "selection_index"))
    s, y, others = data.s.to_numpy(), data.y.fillna(0).to_numpy(), 1 - np.eye(n)
    gaps, pdf = np.subtract.outer(v2, v2) / v2.std(), stats.norm.pdf

    def twicing(u):
        return 2 * pdf(u / n**-0.1) - pdf(u / n**-0.1, scale=2**0.5)

    kernel = twicing(gaps) * others
    p = np.where(kernel.sum(axis=1) > pdf(0), kernel @ s / kernel.sum(axis=1), 0)
    density = (pdf(gaps, scale=n**-0.2) * others).sum(axis=1) / (n - 1)
    tau = 1 / (1 + np.exp(n**0.2 * (density.mean() * n**-0.005 / np.log(n) - density)))

    def member(a):
        x = (-np.log(1 - p.clip(0, 1 - 1e-15)) - a * np.log(n)).clip(0, 0.01 - 1e-12)
        return tau * (1 - np.exp(-(x**2) / (0.01**2 - x**2)))

    effect = results.marginal_effect({"x1": -0.5, "x3": 0}, {"x1": 0})
    found = zip((-0.5, 0), effect.thresholds, effect.probabilities, strict=True)
    for point, threshold, probability in found:
        a, u = -np.log1p(-threshold) / np.log(n), (point - v1) / v1.std()
        square = twicing(u) @ member(a) ** 2 / twicing(u).sum()
        moment = n ** (-0.23 + 1 - 2 * a + 0.01) * member(a).mean() ** 2 / square
        assert moment == pytest.approx(1, abs=1e-4)
        weights = pdf(u / n**-0.23) * s * member(a)
        assert probability == pytest.approx(weights @ y / weights.sum(), abs=1e-5)


def test_the_effect_is_that_of_the_population(large):
    data, results, normal = large
    for fit in (results, normal):
        effect = fit.marginal_effect(*MOVE)
        assert abs(effect.effect - data.attrs["effect"]) < 3 * effect.se < 0.08
        assert effect.pvalue < 1e-10
        assert np.diff(effect.conf_int()) == pytest.approx(3.92 * effect.se, rel=1e-3)
    assert 0.9 < results.marginal_effect(*MOVE).threshold < 1
    assert normal.marginal_effect(*MOVE).threshold is None


def test_nearby_points_share_their_noise(fitted):
    near = fitted.marginal_effect(MOVE[0], {"x1": 0.01})
    assert near.se < 0.1 * fitted.marginal_effect(*MOVE).se
    back = fitted.marginal_effect({"x1": 0.01, "x3": 0}, {"x1": 0})
    assert (back.effect, back.se) == pytest.approx((-near.effect, near.se))


@pytest.mark.filterwarnings("ignore:The excluded regressors .* disagree")
def test_transforms_move_together(mroz):
    formula = "highwage ~ educ + age + I(age**2) + C(city)"
    results = heckprobit(mroz, formula, designs.MROZ_SELECTION).fit()
    points = pd.DataFrame({"age": [35, 50], "educ": mroz.educ.median(), "city": 1})
    effect = results.marginal_effect({"age": 35}, {"age": 50})
    assert effect.effect == pytest.approx(np.diff(results.predict(points))[0])
    assert "Held at educ = 12, city = 1" in str(effect.summary())

    slope = results.params["age"] + 2 * mroz.age * results.params["I(age ** 2)"]
    density = stats.norm.pdf(results.predict(which="index"))
    table = results.get_margeff("overall").summary_frame()
    assert list(table.index) == ["educ", "age", "city"]
    assert table.loc["age", "dy/dx"] == pytest.approx(
        (density * slope).mean(), rel=1e-3
    )


@pytest.mark.filterwarnings("ignore:The excluded regressors .* disagree")
def test_a_jump_in_the_formula_is_not_differentiated(mroz):
    formula = "highwage ~ exper + I(educ > 12)"
    results = heckprobit(mroz, formula, designs.MROZ_SELECTION).fit()
    assert 0 < results.get_margeff("overall").margeff[1] < 0.5


def test_factors_move_from_their_first_level():
    results = semiparametric(designs.survey(4000, 0), *designs.SURVEY).fit()
    table = results.get_margeff().summary_frame()
    assert list(table.index[-4:-1]) == ["union", "region[north]", "region[south]"]
    effect = results.marginal_effect({"region": "east"}, {"region": "west"})
    assert_allclose(table.iloc[-1, :2], [effect.effect, effect.se])


@pytest.mark.parametrize("correction", ["orthogonal", "paper"])
def test_klein_spady_effects_agree_with_a_true_probit(large, correction):
    data = large[0].assign(x3=large[0].x3 > 0)
    results = KleinSpady.from_formula("s ~ x2 + x3", data, correction=correction).fit()
    probit = smf.probit("s ~ x2 + x3", data).fit(disp=0)
    ours, theirs = results.get_margeff("overall"), probit.get_margeff(dummy=True)
    assert (np.abs(ours.margeff - theirs.margeff[::-1]) < 2 * ours.margeff_se).all()
    assert_allclose(ours.margeff_se, theirs.margeff_se[::-1], 0.3)
    assert np.abs(results.predict() - probit.predict()).mean() < 0.01


def test_a_point_outside_the_support_is_refused_or_doubted(fitted):
    for x1 in (4.5, 1e6):
        with pytest.raises(ValueError, match="outside the support"):
            fitted.marginal_effect(MOVE[0], {"x1": x1})
    with pytest.warns(IdentificationWarning, match="effective rows"):
        fitted.marginal_effect(MOVE[0], {"x1": 2.1})
    with pytest.raises(ValueError, match="not identified under selection"):
        fitted.get_margeff("overall")


def test_without_surely_selected_rows_there_is_no_effect():
    data = simulate.selection("TNorm", 4000, rng=6)
    data["s"] *= np.random.default_rng(0).random(4000) < 0.6
    results = semiparametric(data).fit()
    with pytest.raises(ValueError, match="nearly sure to be selected"):
        results.marginal_effect(*MOVE)
    with pytest.warns(IdentificationWarning, match="not identified"):
        assert np.isnan(results.get_margeff().margeff).all()
    with pytest.warns(IdentificationWarning, match="predicted as nan"):
        assert results.predict().isna().all()
    with pytest.raises(ValueError, match="do not identify"):
        results.plot_probability(bounds=False)
    assert results.predict(which="conditional").between(0, 1).all()


@pytest.mark.parametrize(
    ("points", "error", "message"),
    [
        (({}, {"x2": 1}), ValueError, "'x2' is not a variable of the outcome"),
        (({"x1": 0}, {"x1": 0}), ValueError, "same point"),
        (({}, {"x1": [1, 2]}), ValueError, "one value for 'x1'"),
        (({"x1": np.nan}, {"x1": 1}), ValueError, "one value for 'x1'"),
        (({"x1": 0},), TypeError, "evaluation must be a dict"),
    ],
)
def test_bad_points(fitted, points, error, message):
    with pytest.raises(error, match=message):
        fitted.marginal_effect(*points)


def test_every_prediction_is_near_the_truth(large):
    new = simulate.selection("TNorm", 200, rng=0).query("s == 1 and abs(x1) < 2")
    a, b, rho = new.x1 + new.x3, np.sqrt(2) * (new.x2 - new.x3), 2 / np.sqrt(5)
    joint = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(np.c_[a, b])
    truth = {"outcome": special.ndtr(a), "selection": special.ndtr(b), "joint": joint}
    truth["conditional"] = joint / special.ndtr(b)
    gap = {"x1": [0, np.nan], "x2": [0, np.nan], "x3": [-1, -1]}
    for results, tolerance in zip(large[1:], (0.02, 0.005), strict=True):
        for which, expected in truth.items():
            assert (
                np.abs(results.predict(new, which=which) - expected).mean() < tolerance
            )
            assert results.predict(gap, which=which).isna().tolist() == [False, True]
    index = large[1].predict(new, which="index")
    assert_allclose(index, new.x1 + new.x3 * large[1].params["x3"])


def test_predictions_agree_with_effects_and_outlive_the_data(data):
    results, new = semiparametric(data).fit(), data.head(20)
    levels = results.predict({"x1": [0, 1], "x3": [0, 0]})
    assert_allclose(levels, results.marginal_effect(*MOVE).probabilities, atol=0.005)
    before = {w: results.predict(new, which=w) for w in ("outcome", "joint", "index")}
    results.remove_data()
    for which, values in before.items():
        assert results.predict(new, which=which).equals(values)
    with pytest.raises(ValueError, match="data were removed"):
        results.marginal_effect(*MOVE)


@pytest.mark.parametrize("which", ["outcome", "selection", "conditional"])
def test_extrapolation_warns(fitted, which):
    with pytest.warns(IdentificationWarning, match="index of 1 rows is outside"):
        fitted.predict({"x1": [0, 30], "x2": [0, 30], "x3": [-1, -1]}, which=which)


def test_plots_draw_the_estimates(fitted, normal):
    figure = Figure()
    first, second, *pair = figure.subplots(1, 4)
    for results in (fitted, normal):
        assert results.plot_probability(ax=first) is figure
        results.plot_probability("x1", ax=second)
    assert len(first.collections) == 3  # two bands, and the bounds
    for line in first.lines:
        index, probability = line.get_data()
        assert np.nanmax(np.abs(probability - special.ndtr(index))) < 0.15
    assert fitted.plot_high_probability_set(MOVE[0], ax=pair) is figure
    threshold = fitted.marginal_effect(*MOVE).thresholds[0]
    assert pair[0].lines[-1].get_ydata()[0] == pytest.approx(threshold)
    with pytest.raises(ValueError, match="categorical"):
        fitted.plot_probability("x3")
