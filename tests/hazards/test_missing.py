"""Missing values anywhere are dropped by one mask, and counted."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import MissingDataError, SpecificationWarning

from tests.models import assert_same_fit, fit, only


def columns_of(case):
    names = [case.outcome, "x", "age", "flag", "g"]
    names += ["z"] * (case.is_iv or case.selects) + ["s"] * case.selects
    return names + ["unit", "period"] * case.is_panel


def plant(case, frame):
    """One missing value in each column, each in a selected row of its own."""
    names = columns_of(case)
    rows = frame.index[frame.s == 1][10::20][: len(names)]
    for row, name in zip(rows, names, strict=True):
        frame[name] = frame[name].mask(frame.index == row)
    return rows


@pytest.mark.parametrize("backend", [None, "numpy_nullable", "pyarrow"])
def test_dropped_and_counted(case, build, frame, backend):
    holed = frame.convert_dtypes(dtype_backend=backend) if backend else frame.copy()
    rows = plant(case, holed)
    before = holed.copy(deep=True)
    results = fit(build(holed))
    assert_same_fit(results, fit(build(frame.drop(rows))))
    assert f"Rows dropped: {len(rows)} " in " ".join(str(results.summary()).split())
    pd.testing.assert_frame_equal(holed, before)


def test_raise(case, build, frame):
    build(frame, missing="raise")  # an outcome that is not seen is not missing
    frame.loc[3, "age"] = np.nan
    with pytest.raises(MissingDataError, match="'age'"):
        build(frame, missing="raise")


def test_columns_not_used_do_not_matter(build, frame):
    assert build(frame.assign(other=np.nan)).nobs == len(frame)


def test_a_level_seen_only_in_dropped_rows_is_dropped(build, frame):
    frame.loc[0, ["age", "g"]] = [np.nan, "rare"]
    assert not any("rare" in name for name in build(frame).exog_names)


def test_blank_text_is_missing(build, frame):
    frame.loc[frame.index[frame.s == 1][:2], "g"] = ["", " "]
    assert build(frame).nobs == len(frame) - 2


def test_an_empty_column_is_named(build, frame):
    with pytest.raises(ValueError, match=r"No row is complete.*'age' \(800\)"):
        build(frame.assign(age=np.nan))


@only("selects")
def test_losing_mostly_unselected_rows_warns(build, frame):
    frame["z"] = frame.z.mask((frame.s == 0) & (frame.index % 2 == 0))
    with pytest.warns(SpecificationWarning, match="lack of 'z', moved the selected"):
        fit(build(frame))


@only("selects")
def test_losing_every_unselected_row_names_the_cause(build, frame):
    with pytest.raises(ValueError, match=r"No unselected row.*'z'"):
        build(frame.assign(z=frame.z.where(frame.s == 1)))
