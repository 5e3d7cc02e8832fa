"""Sampling weights, absorbed columns, periods as text, and ``maxiter``."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from semirobust import simulate
from semirobust.base.exceptions import ConvergenceWarning, IdentificationWarning
from semirobust.panel import PanelTLS
from tests.panel.designs import FORMULA, between, fit


@pytest.mark.parametrize("limit", [("low", "high"), -50])
def test_whole_weights_are_repeated_units(estimator, limit):
    data = between(300, (2, 4), moving=True, rng=0).eval("w = unit % 4")
    data["y"] = data.latent if limit == -50 else data.y
    data["town"], data["d"] = data.unit, data.period == 1
    copies = pd.concat(data[data.w > c].eval(f"unit = unit + {c}000") for c in range(3))
    keywords = {"groups": "town"} | (
        {} if estimator is PanelTLS else {"bandwidth": 0.4}
    )
    weighted, repeated = (
        estimator.from_formula(
            "y ~ x1 + x2 + d", frame, groups="unit", limit=limit, weights=w
        ).fit(cov_type="cluster", cov_kwds=keywords)
        for frame, w in ((data, 7 * data.w), (copies, None))
    )
    assert_allclose(weighted.params, repeated.params, 1e-7)
    assert_allclose(weighted.bse, repeated.bse, 1e-6)
    effects = weighted.get_margeff(), repeated.get_margeff()
    assert_allclose(effects[0].margeff, effects[1].margeff, 1e-7)
    assert_allclose(effects[0].margeff_se, effects[1].margeff_se, 1e-6)


def test_a_draw_multiplies_the_weights(estimator):
    data = simulate.panel(300, 3, rng=1).eval("w = 1 + unit % 5")
    results = fit(estimator, data, cov_type="bootstrap", reps=2, weights="w")
    for counts, params in results._covariance.draws.replay():
        drawn = fit(estimator, data, weights=data.w * counts[data.unit])
        assert_allclose(drawn.params, params, 1e-8)


def test_weights_must_be_constant_within_a_unit():
    data = simulate.panel(50, 3, rng=2).eval("w = 1 + period")
    with pytest.raises(ValueError, match="'w' changes within a unit of 'unit'"):
        fit(PanelTLS, data, weights="w")


@pytest.fixture
def men():
    data = simulate.panel(300, 3, rng=3).eval("educ = unit % 7")
    return data.eval("exper = period + unit % 5\nblack = unit % 2 == 0")


@pytest.mark.parametrize(
    ("terms", "by_hand", "dropped"),
    [
        (
            "educ * C(period)",
            "I(educ * (period == 1)) + I(educ * (period == 2))",
            "educ",
        ),
        (
            "educ:C(period)",
            "I(educ * (period == 1)) + I(educ * (period == 2))",
            "educ:C(period)[0] (base)",
        ),
        (
            "C(black) * C(period)",
            "I(1 * black * (period == 1)) + I(1 * black * (period == 2))",
            "C(black) (absorbed)",
        ),
        ("exper + I(exper**2)", "I(exper**2)", "exper (absorbed)"),
    ],
)
def test_the_error_names_drop_absorbed_which_cures_it(men, terms, by_hand, dropped):
    formula = f"y ~ x1 + {terms} + C(period)"
    with pytest.raises(ValueError, match="drop_absorbed=True"):
        fit(PanelTLS, men, formula, drop_absorbed=False)
    results = pickle.loads(
        pickle.dumps(fit(PanelTLS, men, formula, drop_absorbed=True))
    )
    expected = fit(PanelTLS, men, f"y ~ x1 + {by_hand} + C(period)")
    assert_allclose(np.sort(results.params), np.sort(expected.params), 1e-8)
    assert_allclose(results.predict(men), expected.predict(men), atol=1e-8)
    assert dropped in " ".join(str(results.summary()).split())


def test_absorbed_variables_have_no_marginal_effect(men):
    results = fit(PanelTLS, men, "y ~ x1 + educ * C(period)", drop_absorbed=True)
    assert results.get_margeff().names == ["x1", "period[1]", "period[2]"]
    results = fit(PanelTLS, men, "y ~ x1 + exper + C(period)", drop_absorbed=True)
    assert results.get_margeff().names == ["x1"]
    pytest.importorskip("marginaleffects")
    with pytest.warns(IdentificationWarning, match="leaves out 'exper'"):
        results.to_marginaleffects()


def test_dropping_must_leave_something(men):
    with pytest.raises(ValueError, match="Remove it from the model"):
        fit(PanelTLS, men, "y ~ educ", drop_absorbed=True)


MONTHS = pd.date_range("2020-06-01", periods=12, freq="MS")
NAMES = MONTHS.month_name()


def fit_with_periods(labels):
    data = simulate.panel(60, 12, rng=4)
    data["t"] = pd.Series(labels).iloc[data.period].array
    return fit(PanelTLS, data, time="t", pairs="adjacent").params


@pytest.mark.parametrize(
    "labels",
    [
        [str(t) for t in range(-3, 9)],
        [f"wave-{t}" for t in range(12)],
        [f"t={t}" for t in range(-6, 6)],
        [f"{m.year}m{m.month}" for m in MONTHS],
        pd.Categorical([str(t) for t in range(12)]),
        pd.Categorical(NAMES, NAMES),
        MONTHS,
    ],
)
def test_periods_are_paired_in_their_natural_order(labels):
    assert_allclose(fit_with_periods(labels), fit_with_periods(range(12)), 1e-10)


@pytest.mark.parametrize(
    "labels", [NAMES, pd.Categorical(NAMES), [f"{m.month}/{m.year}" for m in MONTHS]]
)
def test_periods_with_no_clear_order_are_refused(labels):
    with pytest.raises(ValueError, match="'t' holds text with no clear order"):
        fit_with_periods(labels)


def test_maxiter_is_honoured(estimator):
    model = estimator.from_formula(
        FORMULA, simulate.panel(300, 3, rng=5), groups="unit"
    )
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not model.fit(cov_type="sandwich", maxiter=1).converged
    enough = model.fit(cov_type="sandwich", maxiter=100)
    assert_allclose(enough.params, model.fit(cov_type="sandwich").params, 1e-9)
