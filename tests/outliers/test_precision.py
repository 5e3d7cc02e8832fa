"""Weights that are inverse variances, and the check of either type."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import semirobust.formula.api as srf
from semirobust import RobustifiedLS
from semirobust.base.exceptions import SpecificationWarning
from semirobust.outliers.fitting import effects
from semirobust.outliers.fitting.arrays import Arrays
from semirobust.outliers.fitting.procedure import Procedure
from semirobust.outliers.inference.tests import standard_errors
from semirobust.shared.absorb import Absorber
from tests.outliers.samples import QUICK, panel

PRECISION = {"weights": "w", "weight_type": "precision"}
FORMULAS = {"y ~ x": "y ~ x", "y ~ x | unit": "y ~ x + C(unit)"}

pytestmark = pytest.mark.filterwarnings("ignore:.*carry the estimate")


def states(power=1.0, floor=0.0):
    """y = 2x + an error whose variance is floor + 1 / w ** power."""
    data, rng = panel(60, 10), np.random.default_rng(1)
    data["w"] = rng.lognormal(0, 1.2, 60)[data.unit] * rng.uniform(0.5, 2, 600)
    data["sd"] = np.sqrt(floor + data.w**-power)
    return data.assign(y=2 * data.x + data.sd * rng.standard_normal(600))


@pytest.mark.parametrize(("formula", "dummies"), FORMULAS.items())
def test_an_infinite_cutoff_is_wls(formula, dummies):
    data = states()
    model = srf.robustified_ls(formula, data, cutoff=np.inf, **PRECISION)
    ours = model.fit(cov_kwds={"use_correction": True})
    theirs = smf.wls(dummies, data, weights=data.w).fit()
    assert ours.cov_type == "nonrobust"
    assert_allclose(ours.params["x"], theirs.params["x"])
    assert_allclose(ours.bse["x"], theirs.bse["x"])
    found, expected = (r.get_prediction(data[::90]) for r in (ours, theirs))
    assert_allclose(found.se, expected.se_mean, rtol=0.01)


@pytest.mark.parametrize("steps", [1, None])
def test_it_is_the_plain_fit_of_scaled_rows(steps):
    data = states()
    root = np.sqrt(data.w / data.w.mean()).to_numpy()
    scaled = (root * data.y, np.column_stack([root, root * data.x]))
    options = {"steps": steps, "gauge": 0.05}
    plain = RobustifiedLS(*scaled, **options).fit(cov_type="sandwich")
    ours = srf.robustified_ls("y ~ x", data, **PRECISION, **options).fit(cov_type="HC0")
    assert_array_equal(ours.outliers, plain.outliers)
    assert_allclose(ours.params, plain.params)
    assert_allclose(ours.scale, plain.scale)
    assert_allclose(ours.bse, plain.bse, rtol=1e-6)
    assert_allclose(ours.effective_groups, plain.effective_groups)


def test_each_residual_has_its_own_scale():
    codes, weights = np.repeat(np.arange(4), [1, 2, 3, 6]), np.linspace(1, 9, 12)
    kept = ~np.isin(np.arange(12), [3, 6, 7])
    absorber = Absorber([codes], weights).on_rows(kept)
    exact = np.linalg.norm(absorber.residuals(np.diag(weights**-0.5)), axis=1)
    found = effects.shrinkage(absorber, kept, weights, True).spread
    assert_allclose(found / np.sqrt(weights), exact, atol=1e-7)


@pytest.mark.parametrize("initial", ["ols", "lts"])
@pytest.mark.parametrize("formula", FORMULAS)
def test_a_row_is_judged_by_its_weighted_residual(formula, initial):
    data = states()
    wild = data.w.idxmax()
    data.loc[wild, "y"] += 8 * data.sd[wild]
    results = srf.robustified_ls(formula, data, initial=initial, **PRECISION).fit()
    assert results.outliers[wild]
    assert results.outliers.mean() < 0.025
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.get_robustcov_results("nonrobust").bse, results.bse)
    assert results.test_normality(reps=19).distribution == "19 simulations"


def test_both_errors_match_the_spread():
    data, rng, found = states(), np.random.default_rng(2), []
    w, sd, x, unit = (data[name].to_numpy() for name in ("w", "sd", "x", "unit"))
    for _ in range(300):
        y = sd * rng.standard_normal(600)
        problem = Arrays(y, x[:, None], w, None, (unit,), sd).problem()
        fit = Procedure("ols", 1.0, 2.24, None).fit(problem)
        rules = None, lambda rows: rows.T @ rows * 600 / 540
        found.append([fit.params[0], *(standard_errors(fit, r)[0] for r in rules)])
    estimates, *errors = np.transpose(found)
    # The spread of 300 estimates has an error of 4%.
    assert_allclose(np.mean(errors, axis=1), estimates.std(), rtol=0.12)


def test_a_trace_of_a_cluster_leaves_the_scale():
    data = states()
    arrays = srf.robustified_ls("y ~ x", data, **PRECISION)._arrays
    counts = np.where(data.unit < 30, 1e-6, 1.0)
    traced, without = (
        Procedure.least_squares(problem).last.scale * problem.unit
        for problem in (arrays.drawn(c).problem() for c in (counts, counts.astype(int)))
    )
    assert traced == pytest.approx(without, rel=1e-4)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize(
    ("power", "wrong", "right"),
    [(1, "sampling", "precision"), (0, "precision", "sampling")],
)
def test_the_wrong_type_warns_and_names_the_right_one(formula, power, wrong, right):
    def fit(kind):
        options = {"weights": "w", "weight_type": kind}
        model = srf.robustified_ls(formula, states(power), **options)
        return model.fit(cov_type="HC1", check=False)

    with pytest.warns(SpecificationWarning, match=f"se weight_type='{right}'"):
        fit(wrong)
    assert fit(right).diagnostics.set_index("check").status["weight_type"] == "pass"


def test_a_variance_with_a_floor_is_told_of_weights_between_the_two():
    data = states(floor=1)
    with pytest.warns(SpecificationWarning, match=r"1 / \(a \+ b / weight\)"):
        srf.robustified_ls("y ~ x", data, weights="w").fit()
    srf.robustified_ls("y ~ x", data.assign(w=1 / (1 + 1 / data.w)), **PRECISION).fit()


def test_refusals():
    with pytest.raises(ValueError, match="needs weights"):
        srf.robustified_ls("y ~ x", states(), weight_type="precision")
    with pytest.raises(ValueError, match="weight_type must be one of"):
        srf.robustified_ls("y ~ x", states(), weights="w", weight_type="analytic")
    results = srf.robustified_ls("y ~ x", states(), **PRECISION).fit(**QUICK)
    with pytest.raises(AttributeError, match="spread of a new outcome"):
        results.get_prediction({"x": [0]}).conf_int(obs=True)
