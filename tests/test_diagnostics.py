"""The table of checks, the registry behind it, and how warnings are passed on."""

import re
import string
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import semirobust as sr
from semirobust.base import exceptions
from semirobust.base.codes import CHECKS, VARIANTS
from semirobust.base.report import Report, caution, public_call
from tests.base.toy import Toy
from tests.models import CASES, clean_fit, only

COLUMNS = ["check", "subject", "statistic", "threshold", "status", "message", "cure"]


def heard(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = call()
    return found, caught


def texts(table, status="warn"):
    rows = table[table.status == status]
    return (rows.message + " " + rows.cure).str.strip().tolist()


def row(results, code):
    return results.diagnostics.set_index("check").loc[code]


def few_clusters(model, frame):
    return model.fit(cov_type="cluster", cov_kwds={"groups": frame.region % 15})


def test_a_fit_has_a_row_for_each_of_its_checks(case):
    table = clean_fit(case.from_formula).diagnostics
    assert table.columns.tolist() == COLUMNS
    own = {c for c, k in CHECKS.items() if k.call == "fit" and k.is_for([case.name])}
    assert set(table.check) == own
    assert set(table.status) <= {"pass", "note", "not run"}
    assert (table.message != "").all()
    assert (table.cure[table.status != "note"] != "").all()
    assert (table.statistic.notna() & table.threshold.notna()).sum() >= 2


def test_the_warnings_the_summary_and_the_table_agree(case, frame):
    results, caught = heard(lambda: few_clusters(case.from_formula(frame), frame))
    assert [str(w.message) for w in caught] == texts(results.diagnostics)
    assert {w.filename for w in caught} == {__file__}
    assert row(results, "few_groups")[["statistic", "threshold"]].tolist() == [15, 20]
    summary = " ".join(results.summary().extra_txt.split())
    for text in texts(results.diagnostics):
        assert summary.count(f"Warning: {text}") == 1
    assert all(text in summary for text in texts(results.diagnostics, "note"))
    again = results.get_robustcov_results("sandwich")
    assert row(again, "few_groups").status == ("pass" if case.is_panel else "not run")


def test_effects_and_tests_show_the_fits_warnings_and_do_not_raise_them(case, frame):
    results = heard(lambda: few_clusters(case.from_formula(frame), frame))[0]
    names = [n for n in dir(results) if n.startswith("test_")] + ["get_margeff"]
    for name in names:
        quick = {"reps": 19} if "reps" in getattr(results, name).__doc__ else {}
        found, caught = heard(lambda n=name, k=quick: getattr(results, n)(**k))
        assert "With only 15" in found.summary().extra_txt, name
        assert found.diagnostics.check.iloc[0] == "few_groups"
        assert not any("With only 15" in str(w.message) for w in caught)


@only("searches")
def test_the_effects_of_a_search_cut_short_warn(case, frame):
    results = heard(lambda: case.from_formula(frame).fit(cov_type="sandwich"))[0]
    results._results.converged = False
    caught = heard(results.get_margeff)[1]
    assert [w.category for w in caught].count(exceptions.ConvergenceWarning) == 1


def test_a_warning_waits_for_the_end_of_the_call_and_comes_once():
    with warnings.catch_warnings(record=True, action="always") as caught, public_call():
        for _ in range(2):
            caution("other_rows", subject="lag")
        assert not caught
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("statistic", "limit", "status"),
    [
        (19, {"below": 20}, "warn"),
        (20, {"below": 20}, "pass"),
        (21, {"above": 20}, "warn"),
        (np.nan, {"below": 20}, "not run"),
        (19, {"below": 20, "failed": False}, "pass"),
    ],
)
def test_a_check_compares_its_statistic(statistic, limit, status):
    report = Report()
    assert report.check("few_groups", statistic, **limit) == (status == "warn")
    assert [found.status for found in report.findings] == [status]


def test_the_registry_and_the_source_name_the_same_checks():
    source = "".join(
        p.read_text("utf-8") for p in Path(sr.__file__).parent.rglob("*.py")
    )
    used = re.findall(r'(?:\.check|\.flag|\.skip|caution)\(\s*"(\w+)"', source)
    assert set(used) <= set(CHECKS)
    assert [code for code in CHECKS if f'"{code}"' not in source] == []
    assert [key for key in VARIANTS if f'"{key[1]}"' not in source] == []
    variants = set(re.findall(r'variant="(\w+)"', source))
    assert variants <= {name for _, name in VARIANTS}


@pytest.mark.parametrize("check", [*CHECKS.values(), *VARIANTS.values()])
def test_an_entry_of_the_registry_is_whole(check):
    assert "".join(map(str, check)).isascii()
    assert set(check.models) <= {case.name for case in CASES}
    assert check.status == "note" or issubclass(
        getattr(exceptions, check.category), exceptions.ModelWarning
    )
    for plain in (check.about, check.cure):
        assert [field for _, field, *_ in string.Formatter().parse(plain)] == [None]


@pytest.mark.parametrize(("name", "code"), [("LTS", "seed"), ("PanelTLS", "symmetry")])
def test_check_false_shows_as_not_run(frame, name, code):
    model = next(case for case in CASES if case.name == name).from_formula(frame)
    assert row(model.fit(), code).status == "pass"
    skipped = row(model.fit(check=False), code)
    assert skipped.status == "not run"
    assert "check=False" in skipped.message


@only("selects")
def test_the_exclusion_is_judged_with_the_clusters(case, frame):
    # Ten copies of each row make the statistic ten times that of their clusters.
    noise = np.random.default_rng(0).normal(size=300)
    part = frame[:300].assign(noise=noise + 0.15 * frame.s[:300], row=range(300))
    copies = part.loc[part.index.repeat(10)]
    model = case.from_formula(copies, ["x", "z"], ["z", "noise"])
    each = {"groups": np.arange(len(copies))}
    naive = heard(lambda: model.fit(cov_type="cluster", cov_kwds=each))[0]
    clustered = heard(lambda: naive.get_robustcov_results("cluster", groups="row"))[0]
    p, q = (row(fit, "exclusion").statistic for fit in (naive, clustered))
    assert stats.chi2.isf(p, 1) / stats.chi2.isf(q, 1) == pytest.approx(10, rel=0.4)


def test_the_toy_model_has_checks_and_effects(frame):
    results = Toy.from_formula("y ~ x + I(x**2) + g", frame).fit(cov_type="sandwich")
    assert row(results, "convergence").status == "pass"
    slope = results.params["x"] + 2 * results.params["I(x ** 2)"] * frame.x.mean()
    assert results.get_margeff().summary_frame()["dy/dx"]["x"] == pytest.approx(slope)


def test_a_base_level_read_as_a_position_is_in_the_summary(frame):
    with pytest.warns(exceptions.SpecificationWarning, match="read as a position"):
        model = Toy.from_formula(
            "y ~ C(period, Treatment(1))", frame[frame.period != 1]
        )
    assert row(results := model.fit(), "base_level").status == "warn"
    assert "read as a position" in results.summary().extra_txt
