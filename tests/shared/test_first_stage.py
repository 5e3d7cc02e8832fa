"""A first stage that the covariance cannot measure is explained, and still judged."""

import warnings

import numpy as np
import pandas as pd
import pytest

import semirobust as sr

each_model = pytest.mark.parametrize("model", [sr.RobustifiedLS, sr.PartialMMD, sr.MMD])


def judges(strength, singles=0):
    rng = np.random.default_rng(0)
    judge = np.r_[np.arange(600) % 20, 20 + np.arange(singles)]
    v, e = rng.normal(size=(2, len(judge)))
    d = strength * rng.normal(size=judge.max() + 1)[judge] + v
    return pd.DataFrame({"judge": judge, "d": d, "y": d + 0.5 * v + e})


def checks(model, data, groups):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    with warnings.catch_warnings(action="ignore"):
        built = model.from_formula("y ~ [d ~ C(judge)]", data)
        results = built.fit(**{"cov_type": "sandwich"} if groups is None else options)
        classical = results.get_robustcov_results("nonrobust").first_stage["F"]["d"]
    return results, results.diagnostics.set_index("check"), classical


@each_model
@pytest.mark.parametrize("trouble", ["by judge", "few clusters", "single cases"])
def test_an_undefined_f_is_explained(model, trouble):
    data = judges(1.0, 2 * (trouble == "single cases"))
    groups = {"by judge": "judge", "few clusters": data.index // 120}.get(trouble)
    results, table, classical = checks(model, data, groups)
    assert np.isnan(results.first_stage["F"]["d"])
    assert f"The classical F is {classical:.1f}" in results.summary().extra_txt
    assert table.status[["first_stage_rank", "first_stage"]].tolist() == [
        "note",
        "pass",
    ]


@each_model
def test_weak_instruments_are_found_whatever_the_clusters(model):
    _, table, classical = checks(model, judges(0.0), "judge")
    assert table.statistic["first_stage"] == pytest.approx(classical)
    assert table.status["first_stage"] == ("warn" if "LS" in model.__name__ else "note")


@each_model
@pytest.mark.parametrize("count", [2, 30])
def test_an_irrelevant_instrument_that_marks_one_cluster_is_weak(model, count):
    data = judges(0.0).assign(w=np.random.default_rng(1).normal(size=600))
    data = data.assign(g=data.index % count).eval("z = 1.0 * (g == 0)")
    with warnings.catch_warnings(action="ignore"):
        built = model.from_formula("y ~ w + [d ~ z]", data)
        results = built.fit(cov_type="cluster", cov_kwds={"groups": "g"})
    found = results.first_stage["F"]["d"]
    assert np.isnan(found) if count == 2 else found > 10
    assert results.diagnostics.set_index("check").status["first_stage"] != "pass"
