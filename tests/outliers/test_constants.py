import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from semirobust.outliers import normality_constants
from semirobust.outliers.fitting.expansions import cutoff_of
from semirobust.outliers.fitting.procedure import Procedure
from semirobust.outliers.fitting.regression import Regression
from semirobust.outliers.inference.tests import flagged_share, kept_moments
from tests.reference.outliers import tau

SHARES = [0.5, 0.95, 0.99, 0.999, 0.9999, 0.99999, 1.0]
TABLE_1 = {
    ("rls", "scale_factor"): [2.6477, 1.1480, 1.0399, 1.0059, 1.0008, 1.0001, 1],
    ("rls", "lambda3"): [0.0379, 1.3501, 2.2750, 2.8381, 2.9709, 2.9954, 3],
    ("lts", "lambda3"): [0.0379, 1.3501, 2.2750, 2.8381, 2.9709, 2.9954, 3],
    ("rls", "lambda6"): [0.0111, 0.8865, 2.4986, 4.6725, 5.6472, 5.9250, 6],
    ("lts", "lambda6"): [0.0041, 0.8313, 2.4908, 4.6724, 5.6472, 5.9250, 6],
    ("rls", "lambda24"): [0.0012, 1.1211, 4.5439, 12.9758, 19.7877, 22.7983, 24],
    # This row corrects the paper's.
    ("lts", "lambda24"): [0.0013, 1.6066, 6.9538, 16.5596, 21.8304, 23.5115, 24],
}


@pytest.mark.parametrize(("estimator", "name"), TABLE_1)
def test_table_1(estimator, name):
    values = [getattr(normality_constants(s, estimator), name) for s in SHARES]
    assert_allclose(values, TABLE_1[estimator, name], atol=5e-5, rtol=0)


@pytest.mark.parametrize("steps", [1, 2, None])
@pytest.mark.parametrize("initial", ["ols", "lts", "split"])
def test_jarque_bera_is_the_limit(steps, initial):
    found = normality_constants(1 - 1e-15, steps=steps, initial=initial)
    assert_allclose([found.lambda3, found.lambda6, found.lambda24], [3, 6, 24])


def test_the_fixed_point_forgets_its_start():
    fixed = normality_constants(0.9, steps=None)
    for initial in ("ols", "lts"):
        many = normality_constants(0.9, steps=200, initial=initial)
        assert_allclose([many.lambda6, many.lambda24], [fixed.lambda6, fixed.lambda24])
    assert_allclose(fixed.lambda6, normality_constants(0.9, "lts").lambda6)
    assert abs(fixed.lambda24 / normality_constants(0.9).lambda24 - 1) > 0.1


def test_coefficient_variances_have_their_closed_forms():
    c = 1.7
    tau0, tau2, edge = tau(0, c), tau(2, c), 2 * c * stats.norm.pdf(c)
    one_step = (tau2 * (1 + 2 * edge) + edge**2) / tau0**2
    assert_allclose(Procedure("ols", 1, c, 1).variance_factors(), [1, one_step])
    assert_allclose(Procedure("ols", 1, c, None).variance_factors(), [1, 1 / tau2])
    assert_allclose(Procedure("lts", tau0, np.inf, 0).variance_factors(), 1 / tau2)


def location_procedures(errors, retained, cutoff, steps):
    """The procedure on an intercept alone, for each line of ``errors`` at once."""
    nobs = errors.shape[1]
    h = round(retained * nobs)
    errors = np.sort(errors)
    sums, squares = (np.pad((errors**k).cumsum(1), ((0, 0), (1, 0))) for k in (1, 2))
    within = squares[:, h:] - squares[:, :-h] - (sums[:, h:] - sums[:, :-h]) ** 2 / h
    offset = np.arange(nobs) - within.argmin(axis=1)[:, None]
    kept, c = (offset >= 0) & (offset < h), min(cutoff_of(retained), 10)
    for step in range(steps + 1):
        count = kept.sum(axis=1, keepdims=True)
        mean = (errors * kept).sum(axis=1, keepdims=True) / count
        spread = ((errors - mean) ** 2 * kept).sum(axis=1, keepdims=True) / count
        scale = np.sqrt(spread * tau(0, c) / tau(2, c))
        resid = (errors - mean) / scale
        if step < steps:
            kept, c = np.abs(resid) <= cutoff, cutoff
    cubes = resid * resid * resid * kept / count
    moments = cubes.sum(axis=1), (cubes * resid).sum(axis=1)
    shares = (~kept).mean(axis=1), (np.abs(resid) > 2).mean(axis=1)
    return np.column_stack([mean, scale, *moments, *shares])


@pytest.mark.parametrize(
    ("retained", "cutoff", "steps"),
    [(1, 1.5, 1), (1, 1.96, 3), (0.95, np.inf, 0), (0.75, 1.7, 1), (0.75, 1.7, 2)],
)
def test_expansions_match_the_spread_in_simulation(retained, cutoff, steps):
    # The scale after several steps nears its limit slowly, and from below.
    reps, nobs = 2500, 4000 if steps > 2 else 1000
    errors = np.random.default_rng(0).standard_normal((reps, nobs))
    values = location_procedures(errors, retained, cutoff, steps)
    procedure = Procedure("lts", retained, cutoff, steps, n_starts=50)
    expansion = procedure.expansion(2.0)
    expected = [
        expansion.coefficient_variance(),
        expansion.scale_variance(),
        expansion.constants().lambda6,
        expansion.constants().lambda24,
        expansion.removed_share_variance(),
        expansion.probed_share_variance(),
    ]
    # Four Monte Carlo errors of a variance.
    tolerance = 4 * np.sqrt(2 / reps)
    assert_allclose(nobs * values.var(axis=0), expected, rtol=tolerance, atol=1e-12)

    fit = procedure.fit(Regression.build(errors[0], np.ones((nobs, 1))))
    ours = [*fit.params, fit.last.scale * fit.problem.unit, *kept_moments(fit)]
    assert_allclose(ours, values[0, :4], rtol=1e-7)
    assert flagged_share(fit, 2 * stats.norm.sf(2)) == values[0, 5]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((0,), {}, "retained"),
        ((95,), {}, "retained"),
        ((0.9, "ols"), {}, "estimator"),
        ((0.9,), {"steps": 0}, "steps"),
        ((0.9, "lts"), {"steps": 2}, "only to"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        normality_constants(*arguments, **options)
