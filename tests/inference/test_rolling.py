import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxperturb as jp
from tests.inference.test_smap import SERIES, VALUES


@pytest.mark.filterwarnings("ignore::jaxperturb.ReliabilityWarning")
@pytest.mark.parametrize(
    ("year", "window", "correlation"), [(2015, 175, 0.041), (2009, 555, 0.237)]
)
def test_published_rolling_fits_and_forecast_errors(data, year, window, correlation):
    series = jp.read_series(data / f"series/beninca_{year}.csv")
    fit = jp.SMap(standardize=False).fit_rolling(series[:-3], window=window)
    if year == 2015:
        published = pd.read_csv(data / "published/rolling_smap_beninca_2015.csv").to_numpy()
        assert_array_equal(fit.ts, published[:, 0])
        assert_allclose(fit.coefficients.reshape(-1, 16), published[:, 1:], atol=1e-8)
    forecasts = pd.read_csv(data / f"published/lstm_forecasts_beninca_{year}.csv").to_numpy()[:, 2:]
    rows = np.arange(window - 1, len(series) - 3)
    errors = jp.ranking.forecast_errors(series.values, forecasts.reshape(-1, 3, 4), rows)
    rates = jp.Linearization.from_jacobians(rows, fit.coefficients, time="continuous")
    expected = jp.sensitivity(rates, 3, frozen=True).expected
    assert jp.ranking.spearman(expected, errors).mean() == pytest.approx(correlation, abs=5e-4)


def test_later_rows_never_change_an_earlier_result():
    changed = VALUES * np.where(np.arange(80) < 60, 1, 1e6)[:, None]
    first, second = (
        jp.SMap().fit_rolling(jp.TimeSeries(SERIES.ts, v), 40) for v in (VALUES, changed)
    )
    assert_array_equal(first.coefficients[:21], second.coefficients[:21])
    assert not np.allclose(first.coefficients[22], second.coefficients[22])
    last = jp.tune(jp.SMap(), SERIES[40:], method="grid").estimator
    assert first.theta[-1] == last.theta
    assert_allclose(first.coefficients[-1], last.fit(SERIES[40:]).coefficients[-1], rtol=1e-8)
    assert np.isfinite(jp.sensitivity(first.linearization, steps=3, frozen=True).rank[-1]).all()
    with pytest.raises(ValueError, match="at most the series' 80 rows"):
        jp.SMap().fit_rolling(SERIES, 81)


def test_forecasts_continue_an_exact_ricker_model():
    x = [0.4]
    for _ in range(42):
        x.append(x[-1] * np.exp(2.8 * (1 - x[-1])))
    forecast = jp.SMap(response="ricker").fit(jp.TimeSeries(np.arange(40), x[:40])).forecast(3)
    assert_allclose(forecast.to_dataframe()["x1"], x[40:], rtol=1e-8)


def test_the_lstm_learns_a_cycle_from_each_window_alone():
    ts = np.arange(70)
    values = np.column_stack([5 + np.sin(ts), 100 + 20 * np.cos(ts)])

    def forecasts(values):
        return (
            jp.LSTMForecaster(16)
            .forecast_rolling(jp.TimeSeries(ts, values), 60, key=jr.key(0))
            .values
        )

    errors = jp.ranking.forecast_errors(values, forecasts(values), np.arange(59, 70))
    assert errors[:8].max() < 0.1 and np.isnan(errors[8:]).all()
    assert_array_equal(forecasts(values * (1 + (ts > 64))[:, None])[:6], forecasts(values)[:6])
