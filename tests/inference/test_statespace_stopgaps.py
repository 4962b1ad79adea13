"""Gaps that were filled in before the table reached us."""

import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxperturb as jp
from benchmarks.surveys.systems import autoregression
from jaxperturb.inference.statespace.stopgaps import stopgaps

KEY, TS = jr.key(0), np.arange(150.0)
FILLS = {
    "line": lambda table: table.interpolate(),
    "line in time": lambda table: table.interpolate("index"),
    "last": lambda table: table.ffill(),
    "mean": lambda table: table.fillna(table.mean()),
    "median": lambda table: table.fillna(table.median()),
}


def samples(rng, persistence=0.7):
    return 40 * np.exp(autoregression(persistence, rng.normal(0, 0.25, (149, 3))))


def with_gaps(rng, ts=TS):
    table = pd.DataFrame(samples(rng), ts)
    table.iloc[rng.choice(np.arange(1, 149), 40, replace=False)] = np.nan
    return table


@given(st.sampled_from(list(FILLS)), st.floats(-6, 6), st.integers(0, 100))
def test_filled_cells_are_found_in_any_units(fill, power, seed):
    rng = np.random.default_rng(seed)
    table = with_gaps(rng, np.cumsum(rng.uniform(0.5, 1.5, 150))) * 10**power
    found, gaps = stopgaps(jp.TimeSeries(table.index, FILLS[fill](table).values)), table.isna()
    assert found[gaps].mean() > 0.9
    assert found[~gaps].mean() < 0.02


def test_a_table_with_two_decimals_shows_them_too():
    table = with_gaps(np.random.default_rng(0)).round(2)
    found = stopgaps(jp.TimeSeries(TS, table.interpolate().round(2).values))
    assert np.mean(found == table.isna()) > 0.98


@pytest.mark.parametrize(
    "recorded",
    [
        lambda x: x,
        np.round,
        lambda x: np.round(x, 1),
        lambda x: np.round(x / 20),
        lambda x: np.round(x, -1),
        lambda x: np.clip(x, 30, 60),
        lambda x: np.array([0.1, 2.5, 15, 37.5, 62.5, 87.5])[np.digitize(x, [20, 30, 40, 50, 70])],
    ],
    ids=["exact", "whole", "tenths", "few", "tens", "limits", "cover classes"],
)
@pytest.mark.parametrize("persistence", [0, 0.97])
def test_samples_that_repeat_by_chance_are_kept(recorded, persistence):
    for seed in range(30):
        values = recorded(samples(np.random.default_rng(seed), persistence))
        assert not stopgaps(jp.TimeSeries(TS, values)).any()


def test_a_run_without_noise_is_kept():
    settling = 1 + np.exp(-0.2 * TS) * np.cos(TS)
    values = np.column_stack([settling, 1 / (1 + 50 * np.exp(-0.3 * TS)), 2 + np.sin(TS / 40)])
    assert not stopgaps(jp.TimeSeries(TS, values)).any()


def test_enough_values_are_left_to_fit():
    table = pd.DataFrame(samples(np.random.default_rng(0))[:19])
    table.iloc[np.arange(19) % 3 > 0] = np.nan
    assert not stopgaps(jp.TimeSeries(TS[:19], table.interpolate().values)).any()


@pytest.mark.usefixtures("no_hidden_drivers")
def test_the_fit_is_that_of_the_table_with_its_gaps(tmp_path):
    table = with_gaps(np.random.default_rng(0))
    estimator = jp.StateSpace(dynamics="flow", density="linear")
    table.iloc[-1] = np.nan
    filled, honest = (
        estimator.fit(jp.TimeSeries(TS, x.values), key=KEY) for x in (table.ffill(), table)
    )
    assert_allclose(filled.states, honest.states, rtol=0.03)
    assert_allclose(filled.process_noise, honest.process_noise, rtol=0.03)
    assert "are taken as missing, since they look filled in" in filled.describe().remarks[-1]
    filled.save(tmp_path / "fit")
    loaded = jp.load_fit(tmp_path / "fit")
    assert_array_equal(loaded.series.values, table.ffill())
    assert np.isfinite(jp.outlook(loaded, 2, draws=6, key=KEY).abundance).all()
