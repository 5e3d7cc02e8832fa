"""The local probit behind the effect in the whole population."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from semirobust.selection.index.local_fits import local_average, local_probit
from tests.selection.designs import MOVE, semiparametric, two_indices


def rows(seed, centre=0.8, nobs=200):
    """Rows to one side of a point at which the probability is a half."""
    rng = np.random.default_rng(seed)
    distance = centre + 0.7 * rng.standard_normal(nobs)
    shares = np.exp(-(distance**2) / 2)
    shares /= shares.sum()
    label = 0.6 * distance > rng.standard_normal(nobs)
    return distance, label, shares, 1 / (shares @ shares)


def test_it_is_the_penalised_probit_plus_its_mean_residual():
    distance, label, shares, count = rows(0, nobs=40)
    x, w = np.column_stack([np.ones(40), distance]), count * shares

    def parts(params):
        p, density = special.ndtr(x @ params), stats.norm.pdf(x @ params)
        return p, density, (x.T * w * density**2 / (p * (1 - p))) @ x

    def objective(params):
        p, _, information = parts(params)
        penalty = np.log(np.linalg.det(information)) / 2
        return -w @ np.log(np.where(label, p, 1 - p)) - penalty

    best = optimize.minimize(objective, [0, 0], method="Nelder-Mead", tol=1e-11).x
    p, density, information = parts(best)
    score = (w * density * (label - p) / (p * (1 - p))) @ x
    step = stats.norm.pdf(best[0]) * np.linalg.solve(information, score)[0]
    found = local_probit(distance, label, shares, count)
    assert found.probability == pytest.approx(special.ndtr(best[0]) + step, abs=1e-6)


def test_rows_to_one_side_bias_the_average_alone_and_the_error_is_the_spread():
    fits = [local_probit(*rows(seed)) for seed in range(300)]
    values = np.array([fit.probability for fit in fits])
    errors = [np.linalg.norm(fit.weights * fit.residuals) for fit in fits]
    assert abs(values.mean() - 0.5) < 3 * values.std() / 300**0.5
    assert np.mean(errors) == pytest.approx(values.std(), rel=0.12)
    assert np.mean([local_average(*rows(s)).probability for s in range(50)]) > 0.6


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(-2, 2), st.integers(3, 60))
def test_it_ignores_the_direction_of_the_index_and_of_the_labels(seed, centre, nobs):
    distance, label, *rest = rows(seed, centre, nobs)
    found, other = (
        local_probit(distance, label, *rest),
        local_probit(-distance, ~label, *rest),
    )
    assert found.probability + other.probability == pytest.approx(1, abs=1e-6)
    assert found.centring.sum() == pytest.approx(1)
    assert found.centring @ distance == pytest.approx(0, abs=1e-8)


def test_few_rows_of_one_label_do_not_bend_the_curve_back():
    distance, _, *rest = rows(0, centre=-0.8, nobs=10)
    assert local_probit(distance, np.ones(10, bool), *rest).probability > 0.98


def test_rows_at_one_value_give_their_share():
    found = local_probit(np.full(10, 0.3), np.arange(10) < 3, np.full(10, 0.1), 10)
    assert (found.probability, found.n_effective) == pytest.approx((0.3, 10))


def test_a_fit_saved_without_the_option_keeps_the_average():
    results = semiparametric(two_indices(1500, 1), effect_method="average").fit()
    expected = results.marginal_effect(*MOVE).effect
    del results.model._options["effect_method"]
    assert pickle.loads(pickle.dumps(results)).marginal_effect(*MOVE).effect == expected
    with pytest.raises(ValueError, match="effect_method must be one of"):
        semiparametric(two_indices(1500, 1), effect_method="linear")


def test_refits_and_weights_give_the_error_of_the_formula():
    data = two_indices(1500, 1).assign(w=np.random.default_rng(1).uniform(1, 3, 1500))
    results = semiparametric(data, weights="w", starts=1).fit()
    drawn = results.get_robustcov_results("bootstrap", reps=40, rng=0)
    one, other = (r.marginal_effect(*MOVE) for r in (results, drawn))
    assert one.effect == other.effect
    assert_allclose(other.se, one.se, rtol=0.35)  # three errors of 40 draws
