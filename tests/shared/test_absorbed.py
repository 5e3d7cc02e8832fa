"""Every model with effects refuses the same regressors."""

import numpy as np
import pytest

import semirobust as sr
from tests.models import assert_same_fit, fit

MODELS = {
    "RobustifiedLS": "y ~ {} + x | unit + period",
    "PartialMMD": "y ~ {} + [x ~ z] | unit + period",
    "PanelTLS": "censored ~ C(period) + {} + x",
}
pytestmark = pytest.mark.parametrize("name", MODELS)


def build(name, frame, column, **options):
    options |= {"groups": "unit"} if "Panel" in name else {}
    # The net features' spline in a control changes when a unit's constant is added.
    options |= {"features": "raw"} if "Partial" in name else {}
    formula = MODELS[name].format("v")
    return getattr(sr, name).from_formula(formula, frame.assign(v=column), **options)


@pytest.fixture
def level(frame):
    return np.random.default_rng(0).normal(10, 1, 200)[frame.unit]


@pytest.fixture
def noise():
    return np.random.default_rng(1).normal(size=800)


@pytest.mark.parametrize("size", [0, 1e-10, 3e-8])
def test_a_units_constant_with_rounding_noise(name, frame, level, noise, size):
    with pytest.raises(ValueError, match="'v' does not vary within"):
        build(name, frame, level + size * noise)


@pytest.mark.parametrize("origin", [0, 1000])
def test_a_sum_of_effects_stored_as_float32(name, frame, level, origin):
    column = (origin + level + 0.03 * frame.period).astype("float32")
    with pytest.raises(ValueError, match=r"'v'.* within the levels of 'unit'"):
        build(name, frame, column)
    if "Panel" in name:
        assert "v" not in build(name, frame, column, drop_absorbed=True).exog_names


def test_a_column_computed_from_float32(name, frame, level):
    size = np.exp(level + 0.03 * frame.period).astype("float32")
    for column in np.log(size.astype(float)), np.log(size).astype(str).astype(float):
        with pytest.raises(ValueError, match=r"'v'.* within the levels of 'unit'"):
            build(name, frame, column)


def test_times_within_short_visits_are_kept(name, frame, level, noise):
    seconds = 100 * noise
    times = 1.7e9 + 1e7 * level + seconds
    found, expected = (fit(build(name, frame, v)) for v in (times, seconds))
    assert_same_fit(found, expected, 1e-5)


@pytest.mark.parametrize("kind", ["far origin", "large levels", "whole numbers"])
def test_real_variation_is_kept(name, frame, level, noise, kind):
    own = np.round(3 * noise) if kind == "whole numbers" else noise
    added = {"far origin": 1e8, "large levels": 1e4 * level}.get(kind)
    added = np.round(1e7 * level) if added is None else added
    found, expected = (fit(build(name, frame, v)) for v in (own + added, own))
    assert_same_fit(found, expected, 1e-5)
