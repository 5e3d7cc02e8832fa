import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

from semirobust import simulate
from semirobust.base.exceptions import InferenceWarning
from semirobust.panel import PanelTLAD, PanelTLS
from tests.panel.designs import FORMULA, fit


@pytest.mark.parametrize("params", [(0.0, 0.0), (1.0, -0.5)])
def test_sandwich_errors_match_the_spread(estimator, params):
    found = []
    for seed in range(150):
        data = simulate.panel(1000, 2, params=params, rng=seed)
        model = estimator(data.y.values, data[["x1", "x2"]].values, data.unit.values)
        results = model.fit(cov_type="sandwich", check=False)
        effects = results.get_margeff()
        found.append(
            [[*results.params, *effects.margeff], [*results.bse, *effects.margeff_se]]
        )
    estimates, errors = np.transpose(found, (1, 0, 2))
    # The spread of 150 estimates has a relative error of 6%.
    assert_allclose(errors.mean(axis=0), estimates.std(axis=0), 0.2)


@pytest.mark.parametrize("sample", ["censored", "truncated"])
def test_bootstrap_and_sandwich_agree_in_large_samples(estimator, sample):
    data = simulate.panel(8000, (2, 4), sample=sample, rng=1)
    sandwich = fit(estimator, data, sample=sample)
    for scale in ("moment", "interquantile"):
        drawn = sandwich.get_robustcov_results("bootstrap", reps=200, scale=scale)
        assert_allclose(drawn.bse, sandwich.bse, 0.3)


def test_a_draw_is_the_fit_to_copies_of_units(estimator):
    data = simulate.panel(500, (1, 4), rng=2)
    results = fit(estimator, data, cov_type="bootstrap", reps=3)
    for counts, params in results._covariance.draws.replay():
        drawn = pd.DataFrame({"source": np.repeat(np.arange(500), counts)})
        copies = data.rename(columns={"unit": "source"}).merge(
            drawn.rename_axis("unit").reset_index()
        )
        assert_allclose(fit(estimator, copies).params, params, 1e-9)


@pytest.mark.parametrize("cov_type", ["cluster", "bootstrap"])
def test_clusters_see_through_duplicated_units(estimator, cov_type):
    data = simulate.panel(400, 3, rng=3).eval("town = unit")
    twice = pd.concat([data, data.assign(unit=data.unit + 400)])
    options = {"reps": 30} if cov_type == "bootstrap" else {}
    if (estimator, cov_type) == (PanelTLAD, "cluster"):
        options["bandwidth"] = 0.5
    once, doubled = (
        estimator.from_formula(FORMULA, d, groups="unit").fit(
            cov_type=cov_type, cov_kwds={"groups": "town", **options}
        )
        for d in (data, twice)
    )
    assert_allclose(doubled.bse, once.bse, 1e-8)
    assert_allclose(doubled.get_margeff().margeff_se, once.get_margeff().margeff_se)


def test_margeff_is_the_average_derivative_of_the_observed_outcome():
    latent = simulate.panel(20_000, 3, censored=0.0, rng=4)
    latent["y"] -= latent.y.quantile(0.6)
    results = fit(PanelTLS, latent.assign(y=latent.y.clip(0)))
    truth = [
        ((latent.y + 1e-4 * b).clip(0) - latent.y.clip(0)).mean() for b in (1, -0.5)
    ]
    effects = results.get_margeff()
    assert (
        abs(effects.margeff - np.array(truth) / 1e-4) < 3 * effects.margeff_se
    ).all()
    drawn = results.get_robustcov_results("bootstrap", reps=100).get_margeff()
    assert_allclose(drawn.margeff_se, effects.margeff_se, 0.25)


def test_margeff_allows_for_the_error_in_the_share():
    data = simulate.panel(300, 3, params=(100.0, 0.0), rng=5)
    results = fit(PanelTLS, data)
    shares = (data.y > 0).groupby(data.unit).mean()
    expected = 100 * shares.std(ddof=0) / np.sqrt(300)
    assert_allclose(results.get_margeff().margeff_se[0], expected, 0.02)


def test_margeff_is_refused_when_truncated():
    data = simulate.panel(500, 3, sample="truncated", rng=6)
    with pytest.raises(ValueError, match="not identified"):
        fit(PanelTLS, data, sample="truncated").get_margeff()


def test_bandwidth_is_in_the_units_of_the_outcome():
    data = simulate.panel(500, 3, rng=7)
    plain = fit(PanelTLAD, data).get_robustcov_results(bandwidth=0.4)
    cents = fit(PanelTLAD, data.eval("y = 100 * y")).get_robustcov_results(bandwidth=40)
    assert_allclose(cents.bse, 100 * plain.bse)
    with pytest.raises(ValueError, match="no bandwidth"):
        fit(PanelTLS, data).get_robustcov_results(bandwidth=0.4)


def test_tlad_warns_of_counts_and_heaps_and_tls_does_not():
    data = simulate.panel(500, 3, rng=8)
    heaped = data.y.where(~data.y.between(0.5, 1.5), 1.0)
    for y in (data.y.round(), heaped):
        with pytest.warns(InferenceWarning, match="heaped or a count"):
            fit(PanelTLAD, data.assign(y=y))
        assert fit(PanelTLS, data.assign(y=y)).converged


def test_predict_is_the_index(estimator):
    data = simulate.panel(200, 3, rng=9)
    results = fit(estimator, data)
    new = pd.DataFrame({"x2": [0.0, 2.0], "x1": [1.0, 0.0]})
    assert_allclose(results.predict(new), results.params * [1, 2])
    with pytest.raises(ValueError, match="fixed effects are not estimated"):
        results.predict(new, which="outcome")


def test_summary_describes_the_panel(jtrain):
    results = PanelTLS.from_formula("hrsemp ~ grant + lemploy", jtrain, groups="fcode")
    text = " ".join(results.fit().summary().as_text().split())
    for fact in (
        "Units with a pair: 131",
        "Pairs: 379 (all)",
        "Periods per unit: 1 to 3",
        "Share censored: 33.8%",
        "4 with one row, 12 censored throughout",
        "fixed effects are not estimated",
    ):
        assert fact in text


@pytest.mark.parametrize("sample", ["censored", "truncated"])
def test_plot_shows_symmetry_only_after_trimming(sample):
    data = simulate.panel(6000, 3, sample=sample, rng=10)
    axes = Figure().subplots()
    assert (
        fit(PanelTLS, data, sample=sample).plot_trimmed_residuals(axes) is axes.figure
    )
    trimmed, mirrored, untrimmed = (patch.get_data().values for patch in axes.patches)

    def asymmetry(counts):
        return np.abs(counts - counts[::-1]).sum() / counts.sum()

    assert_allclose(mirrored, trimmed[::-1])
    assert asymmetry(trimmed) < 0.15
    assert asymmetry(untrimmed) > 0.3


def test_a_unit_that_gives_most_of_the_variance_is_named():
    data = simulate.panel(1000, 2, rng=0)
    assert "One unit" not in str(fit(PanelTLS, data).summary())
    data.loc[data.index[data.unit == 17][0], "y"] = 80.0
    text = " ".join(str(fit(PanelTLS, data).summary()).split())
    assert "One unit, 17 of 'unit', gives" in text


def test_joint_t_errors_have_t_margins_and_share_a_scale():
    data = simulate.panel(
        40_000, 4, params=(0.0,), errors="joint-t3", censored=0, rng=0
    )
    y = data.y.to_numpy().reshape(-1, 4)
    first, second = (y[:, 0] - y[:, 1]) / np.sqrt(2), (y[:, 2] - y[:, 3]) / np.sqrt(2)
    assert stats.kstest(first, stats.t(3).cdf).statistic < 0.01
    assert stats.spearmanr(np.abs(first), np.abs(second)).statistic > 0.1
