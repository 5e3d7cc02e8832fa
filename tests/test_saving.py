"""``save``, ``load``, pickle and ``remove_data``."""

import copy
import datetime
import io
import json
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

from semirobust.base import state
from tests.base.toy import Toy
from tests.models import CASES, clean_fit, fit, standard_data
from tests.staggered import staggered

SAVED = Path(__file__).parent / "saved"


def test_round_trip(build, frame, tmp_path):
    frame.loc[3, "x"] = np.nan
    keywords = {"reps": 5, "groups": frame.region}
    results = build(frame).fit(cov_type="bootstrap", cov_kwds=keywords, use_t=True)
    results.save(tmp_path / "fit.pickle")
    loaded = type(results).load(tmp_path / "fit.pickle")
    assert str(loaded.summary()) == str(results.summary())
    pd.testing.assert_series_equal(loaded.fittedvalues, results.fittedvalues)
    pd.testing.assert_frame_equal(loaded.bootstrap_params, results.bootstrap_params)
    assert_array_equal(loaded.predict(frame), results.predict(frame))
    again = [
        r.get_robustcov_results("cluster", groups=frame.region)
        for r in (loaded, results)
    ]
    assert_array_equal(again[0].bse, again[1].bse)
    assert_array_equal(fit(loaded.model).params, results.params)


@pytest.mark.filterwarnings("ignore:The excluded regressors .* disagree")
def test_a_fresh_process_sees_the_fit_as_it_was(frame, tmp_path):
    expected = {}
    frame.to_pickle(tmp_path / "new.frame")
    for case in CASES:
        data = frame.copy()
        formula, options = case.arguments()
        formula = formula.replace("age", "center(np.log(age))")
        results = fit(case.cls.from_formula(formula, data, **options))
        expected[case.name] = [str(results.summary()), list(results.predict(frame[:9]))]
        data.loc[:, ["x", "age", case.outcome]] = 1.0
        results.save(tmp_path / f"{case.name}.pickle")
    script = """
import json, pathlib, sys, pandas, statsmodels.api as sm
folder = pathlib.Path(sys.argv[1])
new = pandas.read_pickle(folder / "new.frame")[:9]
fits = {path.stem: sm.load(path) for path in folder.glob("*.pickle")}
shown = {k: [str(r.summary()), list(r.predict(new))] for k, r in fits.items()}
print(json.dumps(shown))
"""
    command = [sys.executable, "-c", script, str(tmp_path)]
    assert json.loads(subprocess.check_output(command)) == expected


def test_a_file_names_only_numpy_and_our_loader(case):
    seen = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            seen.add(
                module if module.startswith("semirobust") else module.split(".")[0]
            )
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(clean_fit(case.from_formula)))).load()
    assert seen == {"numpy", "semirobust.base.state"}


def test_learnt_transforms_hold_no_platform_dependent_floats(frame):
    model = Toy.from_formula("y ~ center(x) + standardize(age)", frame)
    factors = model._sample.designs["exog"].factors.values()
    values = [v for f in factors for state in f.transforms for v in state.values()]
    assert {v.dtype.char for v in values if isinstance(v, np.ndarray)} == {"d"}


def longest_array(value):
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return max([len(value), *map(longest_array, value)])
    return max(np.shape(value), default=0) if isinstance(value, np.ndarray) else 0


def test_remove_data(case):
    frame = standard_data(2400)
    model = case.from_formula(frame)
    results = model.fit(cov_type="cluster", cov_kwds={"groups": "region"})
    summary, predicted = str(results.summary()), results.predict(frame[:9])
    results.remove_data()
    assert longest_array(results.__reduce__()[1]) < 600
    assert results.model.exog is None
    assert not hasattr(results.model.data, "frame")
    for kept in (results, copy.deepcopy(results)):
        assert str(kept.summary()) == summary
        assert_allclose(kept.predict(frame[:9]), predicted, atol=1e-6)
        with pytest.raises(ValueError, match="data were removed"):
            kept.predict()
    assert model.exog is not None


LABELS = {
    "text": pd.Index(list("abcdef"), name="id"),
    "nullable": pd.Index([1, 2, None, 4, 5, 6], dtype="Int64"),
    "Arrow": pd.Index(list("abcdef"), dtype="string[pyarrow]"),
    "zoned": pd.date_range("2020-03-27", periods=6, tz="Europe/Paris"),
    "naive": pd.date_range("2020", periods=6),
    "periods": pd.period_range("2020Q1", periods=6, freq="Q"),
    "dates": pd.Index([datetime.date(2020, 1, day) for day in range(1, 7)]),
    "bins": pd.CategoricalIndex(pd.cut(range(6), 3)),
    "two levels": pd.MultiIndex.from_product(
        [["a", "b"], pd.date_range("2020", periods=3)]
    ),
}


@pytest.mark.parametrize("kind", LABELS)
def test_labels_survive_as_index_and_as_levels(kind):
    index = LABELS[kind].repeat(3)
    y = np.random.default_rng(0).normal(size=18)
    frame = pd.DataFrame({"y": y, "g": index.to_flat_index().array}, index)
    formula = "y ~ 1" if kind == "two levels" else "y ~ C(g)"
    results = Toy.from_formula(formula, frame).fit()
    loaded = pickle.loads(pickle.dumps(results))
    pd.testing.assert_series_equal(loaded.resid, results.resid)
    assert_array_equal(loaded.predict(frame), results.predict(frame))


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade semirobust"):
        state.restore({"format": state.FORMAT + 1, "content": None})


FIRST_FORMAT = dict.fromkeys(
    ["PartialMDep", "PartialMMD", "Heckman", "ContinuousSelection"], 3
)
every_file = pytest.mark.parametrize(
    ("case", "version"),
    [
        pytest.param(case, version, id=f"{case.name}-{version}")
        for case in CASES
        for version in range(FIRST_FORMAT.get(case.name, 1), state.FORMAT + 1)
    ],
)


@every_file
def test_files_of_every_format_load(case, version):
    folder = SAVED / f"format{version}"
    expected = json.loads((folder / "expected.json").read_text())
    results, facts = sm.load(folder / f"{case.name}.pickle"), expected[case.name]
    assert str(results.summary()) == facts["summary"]
    assert_allclose(results.bootstrap_params, facts["draws"], rtol=1e-12)
    assert_allclose(results.predict(expected["new"]), facts["predicted"], rtol=1e-6)
    sandwich = results.get_robustcov_results("sandwich")
    assert_allclose(sandwich.bse, facts["sandwich"], rtol=1e-5)


@every_file
def test_a_loaded_model_is_the_estimator_that_was_saved(case, version):
    results = sm.load(SAVED / f"format{version}" / f"{case.name}.pickle")
    assert results.model.objective(results.params) == pytest.approx(results.objective)
    again = results.model.fit(cov_type="bootstrap", cov_kwds={"reps": 8})
    assert_allclose(again.params, results.params, rtol=1e-5)
    assert_allclose(again.bootstrap_params, results.bootstrap_params, rtol=1e-4)


def test_expressions_saved_in_format_2_keep_their_meaning():
    # 0.2.0 wrote this file. It gave expressions floats, and named the levels so.
    results = sm.load(SAVED / "format2" / "expressions.pickle")
    assert "C(period.astype(str))[T.1.0]" in results.params
    assert "C(np.floor(age / 20))[T.2]" in results.params
    frame = standard_data()[:200].astype({"age": int})
    assert_allclose(results.predict(frame), results.fittedvalues)


def test_an_older_file_shows_its_warnings_as_texts():
    results = sm.load(SAVED / "format3" / "warned.pickle")
    (found,) = results.diagnostics.itertuples()
    assert (found.check, found.status) == ("legacy", "warn")
    assert found.message.startswith("With only 12 independent groups")
    assert found.message in results.get_margeff().summary().extra_txt
    assert "legacy" not in set(results.get_robustcov_results().diagnostics.check)


def test_an_older_files_warning_of_exclusion_is_not_made_again(frame):
    frame["z"] = frame.groupby("s").cumcount() % 2  # balanced, so surely irrelevant
    with warnings.catch_warnings(action="ignore"):
        results = fit(next(c for c in CASES if c.name == "Heckman").from_formula(frame))
    (text,) = results.diagnostics.query("check == 'exclusion'").message
    old = {"warnings": [text], "facts": [], "fixed": [], "notes": []}
    results._estimate.report.__setstate__(old)
    with warnings.catch_warnings(action="ignore"):
        again = results.get_robustcov_results("cluster", groups="region")
    assert again.diagnostics.message.str.contains("hardly affect").sum() == 1


def test_tests_and_effects_that_were_pickled_alone_load():
    # 0.3.0 wrote each with its summary. They name their classes' modules.
    saved = pickle.loads((SAVED / "format3" / "alone.pickle").read_bytes())
    for name, (found, summary) in saved.items():
        assert summary is None or str(found.summary()) == summary, name
        again = pickle.loads(pickle.dumps(found))
        assert summary is None or str(again.summary()) == summary, name
    assert saved["panel test"][0].diagnostics.check.iloc[0] == "legacy"
    assert saved["constants"][0].lambda3 < 3
    assert saved["robustness"][0].pvalue <= 1


def test_fits_with_effects_from_format_3_load_whole():
    # 0.3.0 wrote each with its fitted values and its sandwich errors.
    saved = pickle.loads((SAVED / "format3" / "effects.pickle").read_bytes())
    rows = staggered(units=24)
    for name, (results, predicted, errors) in saved.items():
        assert_allclose(results.predict(rows), predicted, err_msg=name)
        with warnings.catch_warnings(action="ignore"):
            again = pickle.loads(pickle.dumps(results)).get_robustcov_results()
            assert np.isfinite(again.get_prediction(rows).se).all()
        assert_allclose(again.bse, errors, 1e-6, err_msg=name)
    assert "educ (absorbed)" in " ".join(str(saved["panel"][0].summary()).split())
