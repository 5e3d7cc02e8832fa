"""Data that cannot be fitted get an error naming the column and the cure."""

import numpy as np
import pandas as pd
import pytest

from tests.models import REGRESSORS, fit, only

BAD_COLUMNS = {
    "text": (
        lambda f: f.x.astype(str),
        "'bad' holds numbers stored as text.*to_numeric",
    ),
    "text with marks": (
        lambda f: f.x.map("{:,.0f}".format).mask(f.index == 1, "."),
        "'bad' holds numbers stored as text",
    ),
    "infinite": (
        lambda f: (f.age**2).mask(f.index == 4, -np.inf),
        "'bad' is infinite in 1 .*NaN",
    ),
    "constant": (lambda f: 0.1, "'bad' is constant.*Remove"),
    "one level": (lambda f: "a", "'bad' is constant.*Remove"),
    "collinear": (
        lambda f: 1e6 + f.x / 3 - f.age,
        "'bad' is collinear with 'x', 'age'.*Remove",
    ),
    "collinear in float32": (
        lambda f: (f.x / 3).astype("float32"),
        "'bad' is collinear with 'x'",
    ),
    "dummy trap": (lambda f: (f.g == "a") * 1.0, r"'bad' is collinear with 'g\[T.b\]'"),
    "dates": (
        lambda f: pd.date_range("2000", periods=len(f)),
        "'bad' holds dates.*Convert",
    ),
}


@pytest.mark.parametrize("kind", BAD_COLUMNS)
def test_bad_regressor(build, frame, kind):
    make, message = BAD_COLUMNS[kind]
    with pytest.raises(ValueError, match=message):
        build(frame.assign(bad=make(frame)), (*REGRESSORS, "bad"))


def test_infinite_outcome(case, build, frame):
    frame.loc[frame.s.idxmax(), case.outcome] = np.inf
    with pytest.raises(ValueError, match=f"'{case.outcome}' is infinite"):
        build(frame)


def test_constant_outcome(case, build, frame):
    with pytest.raises(ValueError, match=f"'{case.outcome}'"):
        fit(build(frame.assign(**{case.outcome: 1.0})))


@pytest.mark.parametrize("rows", [0, 3])
def test_too_few_rows(build, frame, rows):
    frame[["s", "seen", "choice"]] = np.tile(
        [[1, 1, 1], [1, 0, 0], [0, 0, 0], [1, 1, 1]], (200, 1)
    )
    with pytest.raises(ValueError, match="Too few rows"):
        build(frame[:rows])


def test_an_identifier_as_a_factor_is_refused_before_it_takes_memory(build, frame):
    many = pd.concat([frame] * 8, ignore_index=True)
    many["name"] = "person " + many.index.astype(str)
    with pytest.raises(ValueError, match="'name' has 6,400 levels"):
        build(many, (*REGRESSORS, "name"))


def test_repeated_column_name(case, frame):
    with pytest.raises(ValueError, match="several columns named 'age'"):
        case.from_formula(pd.concat([frame, frame.age], axis=1))


@only("is_panel")
def test_regressor_that_never_varies_within_a_unit(build, frame):
    with pytest.raises(ValueError, match=r"'region'.*within"):
        build(frame, (*REGRESSORS, "region"))


@only("is_panel")
def test_outcome_beyond_its_limit(build, frame):
    frame.loc[5, "censored"] = -1
    with pytest.raises(ValueError, match=r"'censored'.*limit"):
        build(frame)


@only("is_panel")
def test_repeated_group_and_time(build, frame):
    frame.loc[1, "period"] = 0
    with pytest.raises(ValueError, match=r"'unit'.*'period'|'period'.*'unit'"):
        build(frame)


@only("normalizes")
def test_no_continuous_regressor(build, frame):
    with pytest.raises(ValueError, match="continuous"):
        build(frame, ("flag", "g"))


@only("selects")
def test_no_exclusion_restriction(case, build, frame):
    expected = (
        pytest.raises(ValueError, match="exclu")
        if not case.is_normal
        else pytest.warns(match="exclu")
    )
    with expected:
        fit(build(frame, ("x", "age", "z"), ("z", "age")))
