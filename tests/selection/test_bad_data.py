import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import PerfectSeparationError

from semirobust.base.exceptions import IdentificationWarning
from semirobust.selection import BinarySelection, KleinSpady
from tests.selection.designs import heckprobit, semiparametric

both = pytest.mark.parametrize("build", [semiparametric, heckprobit])


@pytest.fixture(scope="module")
def more(data):
    noise = np.random.default_rng(0).standard_normal((3, len(data)))
    return data.assign(
        noise=noise[0],
        other=noise[1],
        sure=(data.y == 1) & (noise[2] > 1),
        chosen=(data.s == 1) & (noise[2] > 1),
        absent=(data.s == 0) & (noise[2] > 0),
        level=np.where(
            (data.y == 1) & (noise[2] > 1), "a", np.where(noise[0] > 0, "b", "c")
        ),
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"formula": "y ~ x3"}, "'y' has no continuous regressor"),
        ({"formula": "y ~ x3", "normalize": "auto"}, "no continuous regressor"),
        ({"starts": 0}, "starts must be"),
        ({"normalize": ("x1", "x1")}, "not a regressor in the equation for 's'"),
        ({"normalize": "x1"}, "must be a pair"),
        ({"formula": "y ~ x1 + I(2 * x2 + x3) + x3"}, "no exclusion restriction"),
        ({"formula": "y ~ x1", "selection": "s ~ x2"}, "nothing to estimate"),
        ({"trim": 0.5}, "trim must be"),
        ({"bandwidth_scale": 0}, "bandwidth_scale must be"),
        ({"correction": "none"}, "correction must be"),
        ({"subset": slice(0, 49)}, "at least 34 selected rows"),
    ],
)
def test_specifications_that_cannot_be_fitted(more, arguments, message):
    with pytest.raises(ValueError, match=message):
        semiparametric(more, **arguments)


@both
@pytest.mark.parametrize(
    ("equation", "names"),
    [
        ({"formula": "y ~ x1 + x3 + sure"}, "'sure"),
        ({"formula": "y ~ x1 + x3 + level"}, "'level'"),
        ({"selection": "s ~ x2 + x3 + chosen"}, "'chosen"),
        ({"formula": "I(x1 > noise) ~ x1 + noise + x3"}, "'x1', 'noise'"),
        (
            {
                "selection": "I(x2 > noise) ~ x2 + noise",
                "formula": "I(other > x1) ~ x1",
            },
            "'x2', 'noise'",
        ),
    ],
)
def test_perfect_prediction_names_the_columns(more, build, equation, names):
    with pytest.raises(PerfectSeparationError, match=names):
        build(more, **equation).fit()


def test_a_shared_dummy_with_one_outcome_warns(data):
    pure = data.assign(y=data.y.where(data.x3 < 0, 1.0))
    with pytest.warns(IdentificationWarning) as caught:
        semiparametric(pure).fit()
    assert any("some values of 'x3'" in str(w.message) for w in caught)


@both
def test_a_regressor_constant_among_the_selected(more, build):
    with pytest.raises(ValueError, match=r"absent.*constant among the selected rows"):
        build(more, "y ~ x1 + absent")


@pytest.mark.parametrize(
    ("formula", "selection", "message"),
    [
        ("y ~ noise + x1 + x3", "s ~ x2 + x3", "'noise' on 'y' is too weak"),
        ("y ~ noise + other", "s ~ x2 + x3", "explain little of 'y'"),
        ("y ~ x1 + x2", "s ~ x2 + x3", "No continuous variable enters"),
        ("y ~ x1 + x2 + x3", "s ~ x2 + x3 + noise", "hardly affect selection"),
    ],
)
def test_weak_identification_warns_and_shows(more, formula, selection, message):
    with pytest.warns(IdentificationWarning) as caught:
        results = semiparametric(more, formula, selection).fit()
    assert any(message in str(w.message) for w in caught)
    assert message in " ".join(str(results.summary()).split())


def test_the_default_normalizer_is_the_first_continuous_as_written(more):
    model = KleinSpady.from_formula("s ~ x3 + x2 + C(noise > 0) + other", more)
    assert "x2" not in model.exog_names


@both
def test_a_filler_where_unselected_changes_nothing(data, build):
    filled = build(data.fillna({"y": -99})).fit()
    assert filled.params.equals(build(data).fit().params)


def test_size_limit_and_missing_arrays():
    x = np.random.default_rng(0).standard_normal((500, 201))
    with pytest.raises(ValueError, match=r"limit of 200.*Probit"):
        KleinSpady(x[:, 0] > 0, x)
    with pytest.raises(TypeError, match="selection must be an array"):
        BinarySelection(x[:, 0] > 0, x)


def test_a_shared_dummy_that_predicts_some_rows_only_warns_under_any_name(data):
    data = data.assign(y=data.y.mask((data.x3 == 1) & (data.s == 1), 1.0))
    arrays = data.y, data[["x1", "x3"]], data.s, data[["x2", "x3"]]
    for model in (
        semiparametric(data),
        semiparametric(data, selection="s ~ x2 + C(x3)"),
        BinarySelection(*(a.to_numpy() for a in arrays)),
    ):
        with pytest.warns(IdentificationWarning) as caught:
            model.fit()
        assert any("Perfect prediction" in str(w.message) for w in caught)
    with pytest.raises(PerfectSeparationError, match="'x3'"):
        semiparametric(data, selection="s ~ x2")


@pytest.mark.parametrize("test", ["t_test", "f_test"])
def test_a_hypothesis_on_the_normalizer_says_that_it_is_fixed(fitted, test):
    with pytest.raises(Exception, match=r"'x3', 'select_x3'.\n'x1' \(fixed\)"):
        getattr(fitted, test)("x1 = 1")
