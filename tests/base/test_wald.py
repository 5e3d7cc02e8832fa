"""The one Wald test, and the tests of the models that use it."""

import warnings

import numpy as np
import pytest
from scipy import stats

import semirobust as sr
from semirobust.base.hypotheses import wald
from tests.models import CASES

TESTS = [
    ("BinarySelection", "test_normal_model"),
    ("KleinSpady", "test_normal_model"),
    ("ContinuousSelection", "test_normal_model"),
    ("PanelTLS", "test_specification"),
    ("RobustifiedLS", "test_robustness"),
    ("PartialMMD", "test_exogeneity"),
    ("HeckProbit", "test_rho"),
    ("Heckman", "test_rho"),
]


@pytest.fixture
def rows():
    return np.random.default_rng(0).normal(size=(30, 3))


def test_it_is_the_quadratic_form_in_any_units(rows):
    values, cov, units = rows.sum(axis=0), rows.T @ rows, np.array([1e-9, 1, 1e9])
    found = wald(values * units, cov * np.outer(units, units), df_denom=29)
    expected = values @ np.linalg.solve(cov, values) / 3
    assert found.statistic == pytest.approx(expected)
    assert found.pvalue == pytest.approx(stats.f.sf(expected, 3, 29))


def test_a_repeated_restriction_adds_nothing(rows):
    more = np.column_stack([rows, rows @ [1, 2, 3]])
    found = wald(more.sum(axis=0), more.T @ more, n_independent=30)
    assert found.chi2 == pytest.approx(wald(rows.sum(axis=0), rows.T @ rows).chi2)
    assert (found.df, found.asked, found.starved) == (3, 4, False)


def test_too_few_clusters_or_a_negative_variance_starve_it(rows):
    assert wald(rows[0], rows[:2].T @ rows[:2], n_independent=2).starved
    found = wald(np.ones(2), np.array([[1.0, 2.0], [2.0, 1.0]]))
    assert found.starved
    assert found.chi2 > 0


def test_a_variance_of_rounding_counts_as_none_beside_a_unit():
    assert np.isnan(wald(np.ones(1), np.array([[1e-30]]), unit=1.0).chi2)


def clustered(name, frame, count, **options):
    model = next(case for case in CASES if case.name == name).from_formula(frame)
    keywords = {"groups": frame.region % count}
    with warnings.catch_warnings(action="ignore"):
        return model.fit(cov_type="cluster", cov_kwds=keywords, **options)


def limiting(results, test):
    """A test against its chi-squared or F limit, however few the clusters."""
    if test != "test_robustness":
        return getattr(results, test)()
    with pytest.warns(sr.InferenceWarning, match="Use method='simulate'"):
        return results.test_robustness(method="asymptotic")


@pytest.mark.filterwarnings("ignore:.*can hardly reject")
@pytest.mark.parametrize(("name", "test"), TESTS)
def test_every_test_follows_use_t(frame, name, test):
    normal, student = (
        limiting(clustered(name, frame, 25, use_t=flag), test) for flag in (False, True)
    )
    df = int(normal.distribution.removeprefix("chi2(")[:-1])
    assert student.distribution == f"F({df}, 24)"
    assert student.statistic == pytest.approx(normal.statistic / df)
    assert student.pvalue == pytest.approx(stats.f.sf(student.statistic, df, 24))


@pytest.mark.filterwarnings("ignore:.*can hardly reject")
@pytest.mark.parametrize(("name", "test"), TESTS[:5])
def test_every_test_says_when_rank_is_lost(frame, name, test):
    results = clustered(name, frame, 2)
    with pytest.warns(sr.InferenceWarning, match="covariance is singular"):
        found = limiting(results, test)
    assert "covariance is singular" in found.summary().extra_txt
    assert np.isnan(results.f_pvalue)


def test_the_test_of_the_normal_model_names_the_covariance_that_it_used(frame):
    results = sr.KleinSpady.from_formula("choice ~ x + age", frame).fit(cov_type="HC1")
    assert "nonrobust" in str(results.test_normal_model())
    clusters = results.get_robustcov_results("bootstrap", groups="unit", reps=5)
    assert "cluster" in str(clusters.test_normal_model())


@pytest.mark.parametrize(("name", "test"), [*TESTS[:4], TESTS[5]])
def test_every_score_test_says_when_it_cannot_reject(frame, name, test):
    results = clustered(name, frame, 4)
    with warnings.catch_warnings(action="ignore"):
        found = getattr(results, test)()
    assert found.statistic <= 4 + 1e-9  # it can reach that bound
    assert "can hardly reject" in found.summary().extra_txt
