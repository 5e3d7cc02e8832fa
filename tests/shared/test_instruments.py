"""2SLS and the first stage, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import IV2SLS

from semirobust.shared.instruments import (
    Projection,
    first_stage,
    split_columns,
    two_stage,
)


@pytest.fixture
def arrays():
    rng = np.random.default_rng(0)
    w, z1, z2, z3, v1, v2, e = rng.normal(size=(7, 300))
    d1, d2 = z1 + w + v1, z2 - z3 + v2
    ones = np.ones(300)
    exog = np.column_stack([ones, d1, w, d2])
    return d1 - d2 + v1 + e, exog, np.column_stack([ones, z1, z2, w, z3])


def test_split_goes_by_span(arrays):
    _, exog, instruments = arrays
    split = split_columns(exog, instruments)
    assert [list(part) for part in split] == [[1, 3], [0, 2], [1, 2, 4]]
    instruments[:, 3] = 2 * instruments[:, 3] + 1
    assert list(split_columns(exog, instruments[:, 1:]).excluded) == [0, 1, 3]


def test_whole_weights_equal_repeated_rows(arrays):
    counts = np.arange(300) % 3
    repeated = IV2SLS(*(np.repeat(a, counts, axis=0) for a in arrays)).fit()
    fit = two_stage(*arrays, counts.astype(float))
    assert_allclose(fit.params, repeated.params)
    bread = fit.loadings.T @ (counts[:, None] * fit.loadings)
    assert_allclose(bread, repeated.normalized_cov_params)


def test_too_few_instruments(arrays):
    outcome, exog, instruments = arrays
    with pytest.raises(np.linalg.LinAlgError):
        two_stage(outcome, exog, instruments[:, :3])


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_first_stage_f(arrays, cov_type):
    _, exog, instruments = arrays
    weights = 1.0 + np.arange(300) % 3
    net = Projection(exog[:, [0, 2]], weights).residuals
    rule = None if cov_type == "nonrobust" else lambda rows: rows.T @ rows
    parts = net(exog[:, [1, 3]]), net(instruments[:, [1, 2, 4]])
    table = first_stage(["d1", "d2"], *parts, weights, rule, 295)
    full = sm.WLS(exog[:, 1], instruments, weights).fit(cov_type=cov_type)
    short = sm.WLS(exog[:, 1], exog[:, [0, 2]], weights).fit()
    assert_allclose(table.F["d1"], full.f_test(np.eye(5)[[1, 2, 4]]).fvalue)
    assert_allclose(table["partial R2"]["d1"], 1 - full.ssr / short.ssr)


def test_conditional_f_sees_regressors_that_move_together():
    rng = np.random.default_rng(1)
    z = rng.normal(size=(500, 2))
    d = z.sum(axis=1, keepdims=True) + rng.normal(size=(500, 2))
    table = first_stage(["a", "b"], d, z, None, None, 498)
    assert (table.F > 100).all()
    assert (table["conditional F"] < 10).all()
