"""Cycles from outside whose period no calendar gives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxperturb as jp
from benchmarks.surveys.systems import autoregression, dated
from jaxperturb.inference.statespace.forms import Form
from jaxperturb.inference.statespace.periods import (
    calendar_period,
    faint_period,
    found_period,
    is_expected,
)
from jaxperturb.inference.statespace.screening import events_worth_trying
from jaxperturb.inference.statespace.settings import data_for


def driven(seed, period, size=0.4, rows=150, species=3):
    """Gompertz populations under a wave, which reaches each at a phase of its own."""
    rng = np.random.default_rng(seed)
    wave = size * np.cos(2 * np.pi * np.arange(rows - 1)[:, None] / period + rng.random(species))
    logs = autoregression(0.6, wave + rng.normal(0, 0.1, wave.shape))
    return np.exp(logs + rng.normal(0, 0.05, logs.shape))


def prepared(values, ts=None, **options):
    ts = np.arange(len(values), dtype=float) if ts is None else ts
    return data_for(jp.StateSpace(), jp.TimeSeries(ts, values, **options))


@given(st.floats(2.2, 35), st.sampled_from([1, 3, 15]), st.integers(0, 100))
def test_a_period_is_found_to_within_a_tenth_of_a_turn_in_the_record(period, species, seed):
    found = found_period(prepared(driven(seed, period, species=species)))
    assert abs(150 / found - 150 / period) < 0.1


@pytest.mark.parametrize("period", [3, 5, 12, 19.46])
def test_noise_does_not_double_the_period_of_a_single_species(period):
    found = [found_period(prepared(driven(seed, period, species=1))) for seed in range(40)]
    np.testing.assert_allclose(found, period, rtol=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_a_weak_wave_under_a_strong_overtone_sets_the_period(seed):
    values = driven(seed, 7.3, species=1) * driven(seed + 5, 14.6, size=0.2, species=1)
    assert found_period(prepared(values)) == pytest.approx(14.6, rel=0.01)


@pytest.mark.parametrize("unit", [1e-3, 7, 3600])
def test_the_period_is_in_the_series_own_time(unit):
    data = prepared(driven(0, 14.77), 2000 + unit * np.arange(150))
    assert found_period(data) == pytest.approx(14.77 * unit, rel=0.005)


def test_uneven_samples_and_missing_cells_show_it_too():
    rng, values = np.random.default_rng(0), driven(0, 29.53, rows=300)
    values[rng.random(values.shape) < 0.1] = np.nan
    rows = np.flatnonzero(rng.random(300) < 0.6)
    assert found_period(prepared(values[rows], 1.0 * rows)) == pytest.approx(29.53, rel=0.005)


def test_one_species_that_keeps_time_is_enough():
    for seed in range(20):
        tidal, others = driven(seed, 23.3, species=1), driven(seed + 20, 9, size=0, species=4)
        assert found_period(prepared(np.hstack([tidal, others]))) == pytest.approx(23.3, rel=0.02)


@pytest.mark.parametrize(("period", "size"), [(55, 0.2), (17.3, 0.05)])
def test_a_slow_or_weak_wave_is_suspected(period, size):
    found = [faint_period(prepared(driven(seed, period, size))) or 0 for seed in range(30)]
    assert np.isclose(found, period, rtol=0.1).mean() > 0.8


def test_noise_has_no_period():
    assert not any(found_period(prepared(driven(seed, 10, size=0))) for seed in range(30))


def test_a_wave_in_a_covariate_needs_no_period():
    angle = 2 * np.pi * np.arange(150) / 14.77
    tides = {"height": np.sin(angle), "flow": np.cos(angle)}
    assert found_period(prepared(driven(0, 14.77), covariates=tides)) is None


def test_the_cycle_of_hare_and_lynx_is_their_own(data):
    series = jp.read_series(data / "field/Hare_Lynx.csv")
    assert found_period(data_for(jp.StateSpace(), series)) is None


@pytest.mark.parametrize(("months", "year"), [([4, 9], 365.2425), ([6], None)])
def test_two_visits_a_year_show_a_season(tmp_path, months, year):
    dates = [f"{year}-{month:02}-15" for year in range(1980, 2020) for month in months]
    values = driven(0, 2, rows=len(dates), species=1)[:, 0]
    rows = (f"{date},{value}\n" for date, value in zip(dates, values, strict=True))
    (tmp_path / "voles.csv").write_text("date,voles\n" + "".join(rows))
    series = jp.read_series(tmp_path / "voles.csv")
    days = {"day": 1, "week": 7, "month": 365.2425 / 12, "year": 365.2425}[series.time_unit]
    period = calendar_period(series)
    assert (period and period * days) == pytest.approx(year)


@pytest.mark.parametrize(("period", "expected"), [(7, True), (10, False), (21, False)])
def test_a_routine_transfer_is_an_event(period, expected):
    rng = np.random.default_rng(0)
    shocks = rng.normal(0, 0.1, (149, 3)) - (np.arange(149) % period == 3)[:, None]
    data = prepared(np.exp(autoregression(0.7, shocks)), **dated(150, "D", "day"))
    (change,) = events_worth_trying(data, None)
    form = change(Form(True, "linear"))
    assert form.period == period
    assert 3 <= form.events[0].start % period <= 4
    assert is_expected(data.series, period) == expected
