import jax.random as jr
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxperturb as jp
from tests.test_ranking import at_states, columns


def published_variant(series, theta, k):
    coefficients = jp.SMap(theta=theta).fit(series.standardize()).coefficients
    rates = jp.Linearization.from_jacobians(np.arange(len(series)), coefficients, time="continuous")
    return jp.sensitivity(rates, k, frozen=True)


def assert_close_as_matrices(found, table):
    expected = table.filter(regex="^cov_").to_numpy().reshape(found.shape)
    error = np.linalg.norm(found - expected, axis=(1, 2)) / np.linalg.norm(expected, axis=(1, 2))
    assert error.max() < 1e-5


@pytest.mark.parametrize(
    ("name", "k", "theta", "accuracy"),
    [("yodzis", 3, 3, 0.4365), ("upadhyay", 0.5, 5, 0.5476), ("vano", 3, 2, 0.5317)],
)
def test_published_covariances_and_accuracy(data, name, k, theta, accuracy):
    table = pd.read_csv(data / f"published/covariance_{name}_model.csv")
    true = jp.sensitivity(
        at_states(jp.scenarios.get(name).model, columns(table, "x")), k, frozen=True
    )
    assert_close_as_matrices(true.covariance, table)
    inferred = published_variant(
        jp.read_series(data / f"simulated/{name}_noisy.csv")[249:], theta, k
    )
    assert_close_as_matrices(
        inferred.covariance[:-1], pd.read_csv(data / f"published/covariance_{name}_smap.csv")
    )
    found = jp.correlations.accuracy(inferred.log_correlation[:-1], true.log_correlation)
    assert found == pytest.approx(accuracy, abs=5e-5)


@pytest.mark.parametrize(
    ("file", "start", "theta", "prey", "k", "t", "df"),
    [
        ("blasius_2020_C1_interpolated", 0, 1, 0, 1, 10.021, 118.66),
        ("blasius_2020_C1_interpolated", 0, 1, 0, 3, 9.907, 130.52),
        ("becks_2005_panel_g", 14, 0.5, 1, 1, -3.378, 9.69),
        ("becks_2005_panel_g", 14, 0.5, 1, 3, -3.144, 10.12),
    ],
)
def test_published_t_values(data, file, start, theta, prey, k, t, df):
    series = jp.read_series(data / f"series/{file}.csv")
    series = series[np.asarray(series.ts) >= start]
    log_correlation = published_variant(series, theta, k).log_correlation[:-1]
    result = jp.correlations.welch_test(log_correlation, series.values[:-1, prey])
    assert result.statistic == pytest.approx(t, abs=5e-4)
    assert result.df == pytest.approx(df, abs=5e-3)
    assert result.p_value == pytest.approx(2 * scipy.stats.t.sf(abs(result.statistic), result.df))


def test_the_consistent_propagator_reverses_the_becks_result(data):
    series = jp.read_series(data / "series/becks_2005_panel_g.csv")
    series = series[np.asarray(series.ts) >= 14].standardize()
    result = jp.sensitivity(jp.SMap(theta=0.5).fit(series).linearization, steps=1)
    assert jp.correlations.welch_test(
        result.log_correlation, series.values[:, 1]
    ).statistic == pytest.approx(0.95, abs=5e-3)


def test_classes():
    classes = jp.correlations.classify([-np.inf, -4, -3, -2, -1, np.nan])
    assert classes.tolist() == [1, 0, 0, 0, -1, 0]


def test_random_correlation_matrices_are_uniform():
    matrices = np.asarray(jp.correlations.random_matrices(3, 5000, key=jr.key(0)))
    assert_allclose(matrices.diagonal(0, 1, 2), 1)
    a, b, c = np.random.default_rng(0).uniform(-1, 1, (3, 20_000))
    by_rejection = 1 + 2 * a * b * c - a**2 - b**2 - c**2
    assert (
        scipy.stats.ks_2samp(np.linalg.det(matrices), by_rejection[by_rejection > 0]).pvalue > 0.01
    )
