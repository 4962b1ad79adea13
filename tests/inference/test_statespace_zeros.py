"""Zeros that are no low abundance: a species that is not there, and a season without counts."""

from pathlib import Path

import equinox as eqx
import jax.random as jr
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxperturb as jp
from benchmarks import surveys
from benchmarks.surveys.systems import autoregression
from jaxperturb.analysis.doubts import doubts_in
from jaxperturb.inference.skill import ForecastSkill
from jaxperturb.inference.statespace.absence import absent_cells
from jaxperturb.inference.statespace.doubts import doubts_about_zeros
from jaxperturb.inference.statespace.off_season import unseen_cells, vanishing_species

KEY, TS, ONE_PLOT = jr.key(0), np.arange(150.0), np.zeros(150, int)
WINTER = TS[:, None] % 12 < 3
LOTKA_VOLTERRA = jp.StateSpace(dynamics="flow", density="linear")


def abundances(seed, persistence=0.7, species=3):
    shocks = np.random.default_rng(seed).normal(0, 0.25, (149, species))
    return np.exp(autoregression(persistence, shocks))


def counts(means, seed):
    return np.random.default_rng(seed).poisson(means).astype(float)


@given(st.integers(0, 100), st.integers(8, 60), st.integers(90, 142))
def test_a_species_is_absent_before_it_arrives_and_once_it_is_lost(seed, arrival, loss):
    gone = np.column_stack([arrival > TS, loss <= TS, TS < 0])
    values = np.where(gone, 0, counts(40 * abundances(seed), seed))
    assert_array_equal(absent_cells(values, ONE_PLOT), gone)
    assert not unseen_cells(jp.TimeSeries(TS, values)).any()


def test_each_replicate_has_its_own_arrival():
    plots, times = np.divmod(np.arange(150), 50)
    gone = np.outer(times < np.array([0, 20, 50])[plots], [True, False, False])
    assert_array_equal(absent_cells(np.where(gone, 0, abundances(0)), plots), gone)


@given(st.integers(0, 100), st.integers(2, 8), st.floats(-4, 4))
def test_winters_of_zeros_are_found_in_any_units(seed, species, power):
    values = np.where(WINTER, 0, abundances(seed, species=species) * 10**power)
    assert_array_equal(unseen_cells(jp.TimeSeries(TS, values)), values == 0)


@pytest.mark.parametrize(
    "recorded",
    [
        lambda x, seed: counts(0.4 * x, seed),
        lambda x, seed: counts(3 * x**2, seed),
        lambda x, seed: counts(5 * x * np.exp(3 * np.sin(TS[:, None] * np.pi / 6)), seed),
        lambda x, _: x * (x > 0.8),
    ],
    ids=["rare species", "wide swings", "a real winter low", "a detection limit"],
)
def test_zeros_of_scarce_species_are_taken_at_their_word(recorded):
    for seed in range(20):
        values = recorded(abundances(seed), seed)
        series = jp.TimeSeries(TS, values)
        assert (values == 0).any() and not unseen_cells(series).any()
        assert not absent_cells(values, ONE_PLOT).any()
        assert not vanishing_species(values, np.asarray(series.linked)).any()


def test_real_declines_to_zero_are_kept(data):
    for name in "beninca_2009", "beninca_2015":
        series = jp.read_series(data / f"series/{name}.csv")
        assert not unseen_cells(series).any()
        assert not vanishing_species(np.asarray(series.values), np.asarray(series.linked)).any()


def test_winters_of_zeros_lend_white_noise_no_dynamics():
    series = jp.TimeSeries(TS, np.where(WINTER, 0, abundances(0, persistence=0)))
    skill = ForecastSkill.of(series, np.roll(series.values, -1, 0))
    assert "no sample says anything" in doubts_in(series, skill, calibrated=True)[0].reason


@pytest.mark.usefixtures("no_hidden_drivers")
def test_the_fit_is_that_of_the_table_with_blank_winters():
    winters, blank = (
        LOTKA_VOLTERRA.fit(jp.TimeSeries(TS, np.where(WINTER, mark, abundances(0))), key=KEY)
        for mark in (0, np.nan)
    )
    assert_allclose(winters.linearization.steps, blank.linearization.steps)
    assert "39 rows of zeros" in winters.describe().remarks[-1]
    assert not doubts_about_zeros(winters.mixture, winters.series)

    # One species alone may be away, so the fit can only doubt.
    migrant = jp.TimeSeries(TS, np.where(WINTER & [True, False, False], 0, abundances(0)))
    doubt = doubts_about_zeros(blank.mixture, migrant)[0]
    assert doubt.grade == "unreliable" and "'x1' drop from usual numbers" in doubt.reason


@pytest.mark.usefixtures("no_hidden_drivers")
def test_an_invader_that_has_not_arrived_can_grow():
    case = surveys.draw("invasion", 0)
    fit = LOTKA_VOLTERRA.fit(case.series, key=KEY)
    before = case.runs[0].states[:-1, 2] < 1e-9
    fitted, true = (np.log(x.steps[before, 2, 2]).mean() for x in (fit.linearization, case.runs[0]))
    assert fitted == pytest.approx(true, rel=0.3)
    assert "an invasion that was not seen" in fit.describe().doubts[0].reason
    # Its years of absence do not thin out the shocks that it will meet.
    futures = fit.forecast_ensemble(1, 200, key=KEY)
    shocks = np.log(futures.states[:, 1] / futures.motion[:, 0])
    assert_allclose(shocks.std(0), fit.process_noise, rtol=0.3)


@pytest.mark.usefixtures("no_hidden_drivers")
def test_a_species_that_was_removed_stays_away(tmp_path):
    case = surveys.draw("eradication", 0)
    fit = LOTKA_VOLTERRA.fit(case.series, key=KEY)
    unit = np.std(case.series.values, 0)
    errors = (fit.linearization.steps - case.runs[0].steps) * unit / unit[:, None]
    assert np.abs(errors[-30:, 2, 2]).mean() < 0.3 * case.runs[0].steps[-30:, 2, 2].mean()
    fit.save(tmp_path / "fit")
    loaded = jp.load_fit(tmp_path / "fit")
    assert loaded.describe() == fit.describe()
    assert (jp.outlook(loaded, 20, draws=10, key=KEY).abundance[:, 2] < 0.01 * unit[2]).all()


def test_a_fit_of_record_6_still_knows_its_zeros():
    """One population, whose every twelve samples open with three zeros. It kept three draws."""
    fit = jp.load_fit(Path(__file__).parent / "statespace_record_6/statespace.npz")
    assert "15 rows of zeros" in fit.describe().remarks[-1] and (fit.states > 0.3).all()


@pytest.mark.parametrize(("record", "named"), [(4, False), (5, True)])
def test_an_older_fit_claims_only_the_treatment_that_it_had(record, named):
    fit = jp.load_fit(Path(__file__).parent / f"statespace_record_{record}/statespace.npz")
    values = np.array(fit.series.values)
    values[1:-1:4] = values[:-2:4]
    series = eqx.tree_at(lambda s: s.values, fit.series, values)
    contents, arrays = fit.contents()
    older = jp.StateSpace.restore(series, contents | {"version": record}, arrays, None)
    assert ("look filled in" in older.describe().remarks[-1]) == named
