import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from semirobust import simulate
from semirobust.base.exceptions import (
    BootstrapWarning,
    ConvergenceWarning,
    IdentificationWarning,
    InferenceWarning,
    SpecificationWarning,
)
from semirobust.panel import PanelTLAD, PanelTLS
from tests.panel.designs import FORMULA, fit

WITH_DUMMY = "y ~ x1 + x2 + dummy"


@pytest.fixture
def data():
    return simulate.panel(300, 3, rng=0)


def with_units(data, outcomes):
    """More units of two rows, in which only a dummy switches on."""
    added = pd.DataFrame({"y": np.ravel(outcomes), "x1": 0.0, "x2": 0.0})
    added = added.assign(unit=1000 + added.index // 2, dummy=added.index % 2)
    return pd.concat([data.assign(dummy=0), added], ignore_index=True)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("y = y - 1", {}, "'y' is below the limit 0"),
        ("y = y", {"side": "right"}, "'y' is above the limit 0"),
        ("y = unit", {}, "'y' never varies within a unit"),
        ("x2 = unit * 0.1", {}, "'x2' does not vary within the levels of 'unit'"),
        ("x2 = 3 * x1 + unit", {}, "'x2' is collinear with 'x1' within the levels"),
        ("unit = unit * 3 + period", {}, "no pair"),
        ("period = period % 2", {"time": "period"}, "more than one row for 'period'"),
        ("y = y", {"pairs": "adjacent"}, "needs time="),
        ("y = y", {"sample": "trunc"}, "'censored', 'truncated'"),
        ("y = y", {"limit": np.nan}, "limit must be a number"),
    ],
)
def test_errors_name_the_column_and_cure(estimator, data, change, options, message):
    with pytest.raises(ValueError, match=message):
        estimator.from_formula(FORMULA, data.eval(change), groups="unit", **options)


def test_groups_are_required(estimator, data):
    with pytest.raises(ValueError, match="needs groups="):
        estimator.from_formula(FORMULA, data)


def test_too_many_pairs_are_refused_and_adjacent_ones_work():
    data = simulate.panel(25, 1300, rng=1)
    with pytest.raises(ValueError, match="Use pairs='adjacent'"):
        PanelTLAD.from_formula(FORMULA, data, groups="unit")
    assert fit(PanelTLAD, data, pairs="adjacent", time="period").n_pairs == 25 * 1299


def test_a_limit_stored_in_single_precision_is_still_the_limit(data):
    for limit in (0.1, 0.7):  # one rounds up, the other down
        single = data.assign(y=(data.y + limit).astype("float32"))
        results = fit(PanelTLS, single, limit=limit)
        assert_allclose(results.params, fit(PanelTLS, data).params, 1e-5)


def test_a_misdeclared_limit_warns(data):
    with pytest.warns(SpecificationWarning, match="set limit="):
        fit(PanelTLS, data.eval("y = y + 5"))
    with pytest.warns(SpecificationWarning, match="sample='censored'"):
        PanelTLS(data.y, data.x2, data.unit, sample="truncated").fit(
            cov_kwds={"reps": 2}
        )


@pytest.mark.parametrize("pairs", ["all", "adjacent"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_dummy_on_censored_rows_is_refused(estimator, data, pairs, sign):
    data["dummy"] = sign * ((data.y == 0) & (data.period == 1))
    with pytest.raises(ValueError, match="of 'dummy' is not identified"):
        fit(estimator, data, WITH_DUMMY, pairs=pairs, time="period")


def test_a_censored_base_category_is_refused(estimator, data):
    data.loc[data.period == 0, "y"] = 0.0
    with pytest.raises(ValueError, match=r"T\.1\]', 'C\(period\)\[T\.2\]' is not"):
        fit(estimator, data, "y ~ x1 + C(period)")


def test_a_dummy_in_silent_units_is_refused(estimator, data):
    with pytest.raises(ValueError, match="of 'dummy' is not identified"):
        fit(estimator, with_units(data, [(0, 0), (0, 0)]), WITH_DUMMY)


@pytest.mark.filterwarnings("ignore:.*carry the estimate")
def test_pairs_censored_once_can_identify_a_coefficient(data):
    both_ways = with_units(data, [(3, 0), (0, 2), (0, 2.5), (0, 1)] * 2)
    results = fit(PanelTLS, both_ways, WITH_DUMMY)
    assert_allclose(results.params["dummy"], 2.5 / 3)


def test_a_flat_minimum_gives_its_midpoint_and_warns(data):
    flat = with_units(data, [(1, 2), (1, 12), (2, 2.5), (1, 14)])
    with pytest.warns(IdentificationWarning, match="'dummy' from 1 to 11"):
        results = fit(PanelTLAD, flat, WITH_DUMMY, "bootstrap", 2)
    assert results.converged
    assert_allclose(results.params["dummy"], 6)


@pytest.mark.filterwarnings("ignore:.*carry the estimate")
def test_a_level_objective_has_no_standard_errors():
    # Both pairs that bear on the dummy are fitted perfectly over a range of values.
    data = with_units(simulate.panel(300, 3, rng=0), [(1, 0), (0, 1)])
    data.loc[[900, 903], "x1"] = 50.0
    with pytest.warns(IdentificationWarning, match="level in 'dummy'"):
        results = fit(PanelTLS, data, WITH_DUMMY)
    assert not results.converged
    assert results.bse.isna().all()
    with pytest.warns(ConvergenceWarning, match="fit behind"):
        assert np.isnan(results.get_margeff().margeff_se).all()


@pytest.mark.parametrize("outcomes", [[(1, 2)], [(1, 2), (1, 3), (2, 1)]])
@pytest.mark.filterwarnings("ignore:.*no usable standard error for .dummy")
@pytest.mark.filterwarnings("ignore:The pairs that bear on .dummy")
def test_a_rare_dummy_warns_that_its_error_is_too_small(estimator, data, outcomes):
    with pytest.warns(InferenceWarning, match="units carry the estimate of 'dummy'"):
        fit(estimator, with_units(data, outcomes), WITH_DUMMY)


def test_pairs_that_are_fitted_exactly_warn(data):
    exact = with_units(data, [(1, 2)] * 12)
    columns = ["x1", "x2"]
    exact.loc[len(data) :, columns] = 0.0
    with pytest.warns(InferenceWarning, match="bear on 'dummy' are fitted exactly"):
        fit(PanelTLS, exact, WITH_DUMMY)


def test_an_outlying_regressor_warns(estimator, data):
    data.loc[data.y.idxmax(), "x1"] = 1e4
    with pytest.warns(InferenceWarning, match="three units carry the estimate of 'x1'"):
        fit(estimator, data)


def test_a_binary_outcome_warns(data):
    with pytest.warns(SpecificationWarning, match="only two values"):
        fit(PanelTLS, data.assign(y=1.0 * (data.y > 0)))


@pytest.mark.parametrize(("others", "free"), [([(1, 3)], 2), ([(2, 0)] * 3, 1)])
@pytest.mark.filterwarnings("ignore:.*no usable standard error for .dummy")
@pytest.mark.filterwarnings("ignore:.*carry the estimate")
@pytest.mark.filterwarnings("ignore:.*flat")
def test_draws_that_lose_the_dummy_are_counted(estimator, data, others, free):
    # A draw without the uncensored units loses rank, or has only censored rows left.
    rare = with_units(data, [(1, 2), *others])
    with pytest.warns(BootstrapWarning, match="bootstrap draws could not be fitted"):
        results = fit(estimator, rare, WITH_DUMMY, "bootstrap", 60)
    draws = results._covariance.draws
    usable = [j for j in range(60) if draws.plan.counts(j)[300 : 300 + free].any()]
    assert draws.numbers.tolist() == usable


@pytest.mark.filterwarnings("ignore:One unit, 1004")
@pytest.mark.filterwarnings("ignore:.*carry the estimate")
def test_a_distant_rival_minimum_warns():
    data = with_units(
        simulate.panel(600, 3, sample="truncated", rng=2),
        [(5, 5.1), (5, 4.9), (5, 5.2), (4, 24), (4, 24.3), (4, 23.9)],
    )
    with pytest.warns(IdentificationWarning, match="distant minimum.*'dummy'"):
        fit(PanelTLS, data, WITH_DUMMY, sample="truncated")


def test_a_limit_computed_in_single_precision_is_the_limit():
    data = simulate.panel(200, rng=0)
    exact = PanelTLS.from_formula("y ~ x1", data, groups="unit").fit()
    data["y"] = (np.log(7) - data.y).where(
        data.y > 0, np.nextafter(np.float32(np.log(7)), np.float32(9))
    )
    options = {"groups": "unit", "limit": np.log(7), "side": "right"}
    rounded = PanelTLS.from_formula("y ~ x1", data, **options).fit()
    assert rounded.params["x1"] == pytest.approx(-exact.params["x1"])


def test_a_unit_that_dominates_a_small_panel_warns():
    data = simulate.panel(60, 3, censored=0.2, rng=0)
    rest = fit(PanelTLS, data[data.unit != 17]).params
    data.loc[data.index[data.unit == 17][0], "y"] = 100.0
    for cov_type, reps in (("sandwich", None), ("bootstrap", 5)):
        with pytest.warns(InferenceWarning, match="One unit, 17 of 'unit'") as caught:
            fit(PanelTLS, data, cov_type=cov_type, reps=reps)
        assert any(f"from {value:.5g} to" in str(caught[0].message) for value in rest)
    assert (abs(fit(PanelTLAD, data).params - rest) < 0.2).all()
