import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from semirobust.base.exceptions import InferenceWarning
from semirobust.outliers import LTS, RobustifiedLS
from semirobust.outliers.fitting.arrays import Arrays
from semirobust.outliers.fitting.procedure import Procedure
from semirobust.outliers.fitting.regression import Regression
from semirobust.outliers.inference.influence import Influence
from tests.outliers.samples import QUICK, regression
from tests.reference import outliers as reference


def test_default_is_the_formula_over_all_rows():
    y, x = regression(1000, 3)
    c = stats.norm.isf(0.025)
    tau2, edge = reference.tau(2, c), 2 * c * stats.norm.pdf(c)
    one_step = (tau2 * (1 + 2 * edge) + edge**2) / 0.95**2
    for model, factor in [
        (RobustifiedLS(y, x, gauge=0.05), one_step),
        (RobustifiedLS(y, x, gauge=0.05, steps=None), 1 / tau2),
        (LTS(y, x, retained=0.95), 1 / tau2),
    ]:
        results = model.fit()
        assert results.cov_type == "nonrobust"
        expected = results.scale**2 * factor * np.linalg.inv(x.T @ x)
        assert_allclose(results.cov_params(), expected, rtol=1e-9)


def test_bad_leverage_points_add_no_precision():
    y, x = regression(1000)
    y += 2 * x[:, 1]
    clean = LTS(y[400:], x[400:], h=501).fit()
    x[:400, 1] += 30
    results = LTS(y, x).fit()
    assert_allclose(results.bse, clean.bse, rtol=1e-9)
    assert "only the 600 rows" in str(results.summary())
    clean = RobustifiedLS(y[400:], x[400:]).fit()
    results = RobustifiedLS(y, x, initial="lts", steps=None).fit()
    assert_allclose(results.bse, clean.bse, rtol=0.03)


def test_a_removed_leverage_point_near_the_plane_adds_no_precision():
    y, x = regression(1000)
    clean = RobustifiedLS(y[2:], x[2:]).fit()
    x[:2, 1], y[:2] = 100, 101 + np.array([-3.3, 3.3])
    results = RobustifiedLS(y, x).fit(check=False)
    assert results.outliers[:2].all()
    assert_allclose(results.bse, clean.bse, rtol=0.03)
    assert "unusual leverage" in str(results.summary())


def test_small_samples_are_calibrated():
    x = regression(40, 5)[1]
    errors = np.random.default_rng(1).standard_normal((400, 40))
    options = {"gauge": 0.05, "steps": None}
    fits = [RobustifiedLS(e, x, **options).fit(**QUICK) for e in errors]
    default = RobustifiedLS(errors[0], x, **options).fit()
    factor = default.bse[0] / fits[0].bse[0]
    sizes = np.abs([fit.tvalues for fit in fits])
    assert np.mean(sizes < 1.96) < 0.93
    assert 0.93 < np.mean(sizes < 1.96 * factor) < 0.97
    assert f"{factor:.2f} times" in str(default.summary())


def test_calibrating_least_squares_recovers_students_t():
    model = RobustifiedLS(*regression(12, 4), cutoff=np.inf)
    ratio = model.fit(cov_kwds={"calibrate": True}).bse / model.fit().bse
    assert_allclose(ratio, stats.t.isf(0.025, 8) / 1.96 * np.sqrt(12 / 8), rtol=0.1)


def test_calibration_is_free_of_row_order_and_origin():
    y, x = regression(30, 3)
    one = RobustifiedLS(y, x).fit()
    other = RobustifiedLS(y[::-1], x[::-1] * [1, 1e6, 1] + [0, 0, 1e6]).fit()
    assert_allclose(other.bse[1:] * [1e6, 1], one.bse[1:], rtol=1e-7)


PROCEDURES = [
    Procedure("ols", 1, 1.8, 1),
    Procedure("ols", 1, 1.8, 3),
    Procedure("split", 1, 1.8, 1),
    Procedure("ols", 1, 2.2, None),
    Procedure("lts", 0.9, np.inf, 0, n_starts=5),
    Procedure("lts", 0.8, 1.8, 1, n_starts=5),
]


@pytest.mark.parametrize("procedure", PROCEDURES, ids=str)
def test_influence_predicts_each_samples_error(procedure):
    """Under skewed, heteroskedastic errors, where every cross term matters."""
    rng = np.random.default_rng(0)
    nobs = 150_000
    x = np.column_stack([np.ones(nobs), rng.uniform(-1, 1, nobs)])
    y = (rng.chisquare(12, nobs) - 12) * (1 + 0.4 * x[:, 1])

    def estimates(fit):
        return np.append(fit.params, fit.last.scale * fit.problem.unit)

    whole = procedure.fit(Regression.build(y, x))
    design, values = whole.problem, Influence(whole).values
    values = [values[:, :-1] @ design.transform.T, values[:, -1] * design.unit]
    values = design.unsort(np.column_stack(values))
    parts = np.arange(nobs).reshape(40, -1)
    actual = np.array(
        [estimates(procedure.fit(Regression.build(y[r], x[r]))) for r in parts]
    )
    predicted = estimates(whole) + 40 * values[parts].sum(axis=1)
    assert ((actual - predicted).std(axis=0) < 0.35 * actual.std(axis=0)).all()


@pytest.mark.parametrize("procedure", PROCEDURES, ids=str)
def test_sandwich_tends_to_the_normal_formula(procedure):
    y, x = regression(50_000)
    fit = procedure.fit(Regression.build(y, x))
    values, expansion = Influence(fit).values, procedure.expansion()
    found = [
        values[:, :-1] @ fit.problem.transform[1],
        values[:, -1] * fit.problem.unit,
    ]
    expected = [expansion.coefficient_variance(), expansion.scale_variance()]
    assert_allclose(len(y) * np.square(found).sum(axis=1), expected, rtol=0.1)


def test_copies_in_a_cluster_add_nothing():
    y, x = regression(3000)
    single = RobustifiedLS(y, x).fit(cov_type="sandwich")
    copied = RobustifiedLS(np.tile(y, 3), np.tile(x, (3, 1)))
    groups = np.tile(np.arange(3000), 3)
    results = copied.fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert_allclose(results.bse, single.bse, rtol=0.02)


@pytest.mark.parametrize(("nobs", "width"), [(150, 4), (1000, 2)])
def test_a_noisy_density_warns(nobs, width):
    with pytest.warns(InferenceWarning, match="bootstrap"):
        results = LTS(*regression(nobs, width)).fit(cov_type="sandwich")
    assert np.isfinite(results.bse).all()


def test_the_bootstrap_repeats_the_search():
    y, x = regression(120)
    model = RobustifiedLS(y, x, cutoff=1.5, steps=2)
    results = model.fit(cov_type="bootstrap", cov_kwds={"reps": 5})
    for counts, params in results._covariance.draws.replay():
        rows = np.repeat(np.arange(120), counts)
        assert_allclose(params, reference.robustified(y[rows], x[rows], 1.5, 2)[0])
    results = LTS(y[:13], x[:13], h=10).fit(cov_type="bootstrap", cov_kwds={"reps": 5})
    for counts, params in results._covariance.draws.replay():
        rows = np.repeat(np.arange(13), counts)
        found = np.sort((y[rows] - x[rows] @ params) ** 2)[:10].sum()
        assert_allclose(found, reference.enumerate_lts(y[rows], x[rows], 10))


def test_a_draw_without_a_category_fails():
    y, x = regression(100)
    x = np.column_stack([x, np.arange(100) < 2])
    counts = np.append([0, 0], np.ones(98, dtype=int))
    for dummy in (x[:, 2], 1 - x[:, 2]):
        exog = np.column_stack([x[:, :2], dummy])
        assert PROCEDURES[0].resample(Arrays(y, exog), np.zeros(3), counts) is None
