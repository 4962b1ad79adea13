import functools

import jax
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxperturb as jp


def at_states(model, states):
    jacobians = jax.vmap(jax.jacfwd(lambda x: model(0.0, x)))(states)
    return jp.Linearization.from_jacobians(np.arange(len(states)), jacobians)


def columns(table, pattern):
    return table.filter(regex=f"^{pattern}\\d$").to_numpy()


def simulated(data, name, kind):
    return pd.read_csv(data / f"simulated/{name}_{kind}.csv").to_numpy()[:, 1:]


@functools.cache
def pulsed(data, name):
    """The horizons and observed sensitivities over the second half of a clean series."""
    model, series = jp.scenarios.get(name).model, simulated(data, name, "clean")
    states, taus = series[249:-1], jp.ranking.adaptive_horizon(series)[249:-1]
    spread = 0.15 * series.std(0, ddof=1).mean()
    sampler = jp.pulses.Gaussian(spread**2, negative="clip")
    observed = jp.pulse_statistics(
        model, states, sampler, taus, count=300, key=jr.key(0), per_row=True
    )
    return taus, observed.sensitivity


def mean_correlations(lin, taus, observed):
    rankings = (
        jp.sensitivity(lin, taus, frozen=True, per_row=True).expected,
        jp.leading_eigenvector(lin).alignment,
    )
    return [jp.ranking.spearman(scores, observed).mean() for scores in rankings]


@pytest.mark.parametrize("name", ["yodzis", "upadhyay", "gilpin", "vano"])
def test_published_rankings(data, name):
    table = pd.read_csv(data / f"published/ranking_{name}.csv")
    states = columns(table, "x")
    lin = at_states(jp.scenarios.get(name).model, states)
    expected = jp.sensitivity(lin, table["tau"].to_numpy(), frozen=True, per_row=True).expected
    assert_allclose(expected, columns(table, "expected_sensitivity_"), rtol=1e-5)
    leading = jp.leading_eigenvector(lin)
    assert_allclose(
        leading.eigenvalue, table["lambda_1"], atol=1e-5 * table["lambda_1"].abs().max()
    )
    assert_allclose(leading.alignment, columns(table, "eigen_alignment_"), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("yodzis", (0.61, 0.57)),
        ("upadhyay", (0.72, 0.46)),
        ("gilpin", (0.95, 0.93)),
        ("vano", (0.84, 0.47)),
        ("deyle", (0.86, 0.44)),
    ],
)
def test_true_jacobians_rank_species_as_well_as_published(data, name, published):
    lin = at_states(jp.scenarios.get(name).model, simulated(data, name, "clean")[249:-1])
    assert_allclose(mean_correlations(lin, *pulsed(data, name)), published, atol=0.05)


@pytest.mark.parametrize(
    ("name", "kind", "published"),
    [
        ("yodzis", "clean", (0.46, 0.50)),
        ("yodzis", "noisy", (0.46, 0.48)),
        ("upadhyay", "clean", (0.73, 0.62)),
        ("upadhyay", "noisy", (0.69, 0.55)),
        ("gilpin", "clean", (0.88, 0.90)),
        ("gilpin", "noisy", (0.84, 0.75)),
        ("vano", "clean", (0.66, 0.48)),
        ("vano", "noisy", (0.35, 0.13)),
        ("deyle", "clean", (0.49, 0.23)),
        ("deyle", "noisy", (0.36, 0.18)),
    ],
)
def test_rolling_smaps_rank_species_as_well_as_published(data, name, kind, published):
    series = jp.TimeSeries(np.arange(499), simulated(data, name, kind)[:-1])
    fit = jp.SMap(standardize=False).fit_rolling(series, 250)
    # The paper takes the coefficients as rates.
    lin = jp.Linearization.from_jacobians(np.arange(250), fit.coefficients, time="continuous")
    assert_allclose(mean_correlations(lin, *pulsed(data, name)), published, atol=0.05)
    if name != "deyle":
        # Against the authors' own pulses nothing is random, so the last digit must agree.
        table = pd.read_csv(data / f"published/ranking_{name}.csv")
        found = mean_correlations(lin, table["tau"].to_numpy(), columns(table, "s"))
        assert_allclose(found, published, atol=0.01)


@pytest.mark.parametrize(
    ("name", "ranks", "by_alignment"),
    [
        ("saddle", [1, 2, 3], [1, 2.5, 2.5]),
        ("two_unstable", [2, 3, 1], [3, 2, 1]),
        ("spiral", [3, 1, 2], [2, 1, 3]),
    ],
)
def test_lotka_volterra_orderings(name, ranks, by_alignment):
    s = jp.scenarios.get(f"lotka_volterra_{name}")
    lin = at_states(s.model, s.x0[None])
    assert jp.sensitivity(lin, 0.4, frozen=True).rank[0].tolist() == ranks
    assert scipy.stats.rankdata(-jp.leading_eigenvector(lin).alignment[0]).tolist() == by_alignment
    pulses = jp.pulses.Gaussian(0.05**2)
    observed = jp.pulse_statistics(s.model, s.x0[None], pulses, 0.3, count=2000, key=jr.key(0))
    assert scipy.stats.rankdata(-observed.sensitivity[0]).tolist() == ranks


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=5, max_size=5))
@pytest.mark.filterwarnings("ignore:An input array is constant")
def test_spearman_with_ties(pairs):
    a, b = np.array(pairs).T
    assert_allclose(jp.ranking.spearman(a, b), scipy.stats.spearmanr(a, b).statistic, atol=1e-12)


def test_permutation_test_matches_the_exact_probability():
    scores = [[1, 2, 3], [1, 2, 3], [np.nan, 1, 2]]
    result = jp.ranking.permutation_test(scores, [[1, 2, 3]] * 3, key=jr.key(0), draws=20_000)
    assert result.statistic == pytest.approx(1)
    assert result.p_value == pytest.approx(1 / 36, abs=0.004)


def test_baselines_horizons_and_filtering():
    states = np.array([[1, 4.0], [2, 2], [2, 3]])
    assert_allclose(jp.ranking.rate_of_change(states), [[np.nan] * 2, [1, 0.5], [0, 0.5]])
    assert_allclose(jp.ranking.rarity(states), -states)
    assert_allclose(jp.ranking.adaptive_horizon(states), [0.75**-0.5, 2, np.nan])
    assert_allclose(
        jp.ranking.mean_above_percentile([1, 2, 6], [3, 1, 2], [0, 50, 100]), [3, 3.5, 1]
    )


def test_forecast_errors_under_pulses_are_those_of_a_folded_normal():
    model, states = jp.models.LotkaVolterra([1, 2], [[-1, 0], [0, -2]]), np.ones((1, 2))
    pulses = jp.pulses.Gaussian(1e-8).draw(states, 20_000, key=jr.key(0))
    final = np.array(jp.pulse_response(model, states, pulses, [0.5, 1]).final)
    spread, bias = 1e-4 * np.exp(-np.outer([0.5, 1], [1, 2])), np.array([0, 3e-5])
    forecasts = np.ones((1, 2, 2)) + bias
    errors = jp.ranking.perturbed_forecast_errors(final, forecasts)
    assert_allclose(errors[0], scipy.stats.foldnorm.mean(bias / spread, scale=spread), rtol=0.02)
    final[0, 7, 1] = np.nan
    lost = np.isnan(jp.ranking.perturbed_forecast_errors(final, forecasts))
    assert lost[0].tolist() == [[False, False], [True, True]]
    with pytest.raises(ValueError, match=r"forecasts must have shape \(1, 2\)"):
        jp.ranking.perturbed_forecast_errors(final[:, :, 0], forecasts)
