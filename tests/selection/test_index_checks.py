"""The checks of an index: each must blame what is at fault."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from semirobust.selection import KleinSpady

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def checks(results):
    return results.diagnostics.set_index("check")


def with_dummy(seed, slope=0.3, step=3.0):
    rng = np.random.default_rng(seed)
    _, u, w = rng.standard_normal((3, 1000))
    d, x = 1 * (rng.random(1000) < 0.15), rng.uniform(-1.7, 1.7, 1000)
    y = slope * x + step * (d - 0.4) + 0.1 * w + u > 0
    return pd.DataFrame({"y": y, "x": x, "d": d, "w": w})


def fit(data, **options):
    return KleinSpady.from_formula("y ~ x + d + w", data, **options).fit()


def test_steps_to_another_maximum_are_undone():
    data = with_dummy(18)  # they take the ratio of d from 5.2 to -4.6
    results, paper = fit(data), fit(data, correction="paper")
    assert_allclose([results.params, results.bse], [paper.params, paper.bse])
    found = checks(results).loc["orthogonal_shift"]
    assert (found.status, found.subject) == ("warn", "d")
    assert "from 5.17 to -4.58" in found.message


def test_steps_that_stay_near_are_kept():
    data = with_dummy(0, slope=1, step=1)
    results = fit(data)
    assert set(checks(results).status) == {"pass", "not run"}
    assert results.params["d"] != fit(data, correction="paper").params["d"]


@pytest.mark.parametrize("seed", range(8))
def test_a_dummy_that_splits_the_index_is_blamed_and_not_the_normaliser(seed):
    table = checks(fit(with_dummy(seed)))
    assert table.status["weak_normalizer"] == "pass"
    assert tuple(table.loc["dummy_overlap", ["status", "subject"]]) == ("warn", "d")


def test_a_weak_normaliser_beside_a_dummy_is_still_blamed():
    for seed in range(10):
        status = checks(fit(with_dummy(seed, slope=0, step=0.5))).status
        # A chance maximum can make it look strong, but then has a rival.
        assert "warn" in status[["weak_normalizer", "explains_little", "rival"]].values


def test_a_bend_among_crowded_rows_warns_and_logs_cure_it():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.exp(1.3 * rng.normal(size=(2000, 2))), columns=["a", "b"])
    draws, total = rng.random(2000), data.a + data.b
    data["bent"] = draws < special.ndtr(np.log(data.a * data.b) / 2)
    data["straight"] = draws < special.ndtr(total / 4 - 1)
    bent, straight, logs = (
        KleinSpady.from_formula(formula, data).fit()
        for formula in (
            "bent ~ a + b",
            "straight ~ a + b",
            "bent ~ np.log(a) + np.log(b)",
        )
    )
    drawn = bent.get_robustcov_results("bootstrap", reps=5)
    found = [checks(r).status["crowded_index"] for r in (bent, drawn, straight, logs)]
    assert found == ["warn", "note", "pass", "pass"]


def test_the_test_of_the_normal_model_is_chi_squared_with_few_rows_a_coefficient():
    rng, found = np.random.default_rng(1), []
    for _ in range(40):
        x = rng.standard_normal((150, 10))
        y = 1 * (0.3 * x.sum(axis=1) > rng.standard_normal(150))
        found.append(KleinSpady(y, x, starts=1).fit().test_normal_model().statistic)
    assert abs(np.mean(found) - 3) < 3 * (6 / 40) ** 0.5


def test_it_still_sees_a_link_that_a_probit_misses():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((600, 5))
    y = 1 * (x.sum(axis=1) ** 2 / 7 - 0.7 > rng.standard_normal(600))
    test = KleinSpady(y, x).fit().test_normal_model()
    assert test.pvalue < 1e-6
    assert "this fit" in str(test)
