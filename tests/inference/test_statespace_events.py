"""Harvests, culls and other brief events that recur with the season."""

from pathlib import Path

import jax.random as jr
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxperturb as jp
from benchmarks import surveys
from benchmarks.surveys.systems import autoregression
from jaxperturb.inference.statespace.drivers import Event, exposure
from jaxperturb.inference.statespace.events import suspected_events
from jaxperturb.inference.statespace.settings import data_for

KEY = jr.key(0)


def gompertz(seed, drops, rows=208, size=3):
    """Log abundances that fall by `drops[t]` on the way from row t to the next."""
    rng = np.random.default_rng(seed)
    shocks = rng.normal(0, 0.1, (rows - 1, size))
    for row, drop in drops.items():
        shocks[row] -= drop
    return np.exp(autoregression(0.8, shocks) + rng.normal(0, 0.05, (rows, size)))


def rows_with_events(values, harmonics):
    ts = np.arange(len(values), dtype=float)
    found = suspected_events(data_for(jp.StateSpace(), jp.TimeSeries(ts, values)), harmonics)
    if found is None:
        return []
    period, events = found
    return np.flatnonzero(exposure(events[0], ts[:-1], np.diff(ts), period, 1) > 1e-6).tolist()


@given(st.floats(-30, 30), st.sampled_from([0.01, 1, 2.5]), st.integers(0, 100))
def test_an_event_has_the_same_total_however_the_samples_fall(start, length, seed):
    edges = np.sort(np.append(np.random.default_rng(seed).uniform(0, 36, 30), [0, 36]))
    event, spans = Event(start, length), np.diff(edges)
    whole_turn = exposure(event, np.zeros(1), np.full(1, 12.0), 12, 1).item() * 12
    assert whole_turn > 0
    assert_allclose(exposure(event, edges[:-1], spans, 12, 1) @ spans, 3 * whole_turn)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("period", "first", "length", "size"),
    [(52, 20, 1, 3), (52, 49, 3, 1), (12, 4, 1, 3), (26, 0, 2, 15)],
)
def test_an_event_is_placed_on_its_rows(seed, period, first, length, size):
    rows = [row for row in range(207) if (row - first) % period < length]
    values = gompertz(seed, dict.fromkeys(rows, 0.8), size=size)
    assert rows_with_events(values, {period: 4}) == rows


def test_an_undated_series_shows_the_period_of_its_event():
    rows = list(range(9, 207, 26))
    values = gompertz(0, dict.fromkeys(rows, 0.8))
    assert rows_with_events(values, {12: 4, 24: 4, 26: 4, 52: 4}) == rows


@pytest.mark.parametrize("drops", [{}, {70: 3.0}, {15: 2.0, 90: 2.0, 160: 2.0}])
def test_noise_and_floods_are_seldom_taken_for_events(drops):
    alarms = [bool(rows_with_events(gompertz(seed, drops), {52: 4})) for seed in range(30)]
    assert sum(alarms) <= 2


def test_a_smooth_season_needs_no_event():
    waves = {
        row: 0.4 * np.sin(np.pi * row / 6) + 0.3 * np.cos(np.pi * row / 3) for row in range(207)
    }
    assert sum(bool(rows_with_events(gompertz(seed, waves), {12: 4})) for seed in range(200)) <= 10


@pytest.mark.usefixtures("no_hidden_drivers")
def test_a_harvest_week_is_part_of_the_rates(tmp_path):
    case = surveys.draw("harvest_week", 0)
    fit = jp.StateSpace(dynamics="flow", density="linear").fit(case.series, key=KEY)
    found, true = (np.trace(x, 0, 1, 2) for x in (fit.linearization.steps, case.runs[0].steps))
    assert set(np.argsort(found)[:4]) == set(np.argsort(true)[:4])
    assert np.corrcoef(found, true)[0, 1] > 0.9
    day = np.asarray(case.series.labels.rows()["date"])[min(np.argsort(true)[:4])]
    assert f"recurs with it, as just after {day}" in fit.describe().remarks[0]
    fit.save(tmp_path / "fit")
    assert jp.load_fit(tmp_path / "fit").models.equals(fit.models)


def test_a_fit_of_record_5_still_foresees_its_cull():
    """A population that loses 60% after every twelfth sample, the next time after one more."""
    fit = jp.load_fit(Path(__file__).parent / "statespace_record_5/statespace.npz")
    future = np.asarray(jp.outlook(fit, 3, draws=20, key=KEY).abundance)[:, 0]
    assert_allclose(future[1:] / future[:-1], [1, 0.4, 1.15], atol=0.15)
