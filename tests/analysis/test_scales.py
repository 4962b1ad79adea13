"""Presences, ranks and frequencies that were given in place of abundances."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxperturb as jp
from benchmarks.surveys.systems import autoregression
from jaxperturb.analysis.doubts import doubts_in
from jaxperturb.analysis.scales import cover_or_frequencies, frequencies, presences, ranks
from jaxperturb.inference.skill import ForecastSkill

TS = np.arange(150.0)


def abundances(rng):
    """Their logarithms have the mean 0 and the sd 1."""
    logs = autoregression(0.9, rng.normal(size=(149, 2)))
    return np.exp((logs - logs.mean(0)) / logs.std(0))


def as_presences(rng):
    return rng.poisson(abundances(rng)) > 0


def as_ranks(rng):
    return 1 + np.digitize(20 * abundances(rng), [1, 5, 25, 50, 75])


def as_frequencies(rng, quadrats=25):
    return rng.binomial(quadrats, 1 - np.exp(-2 * abundances(rng)))


def as_cover(rng, step=5):
    return step * np.round(100 * (1 - np.exp(-2.5 * abundances(rng))) / step)


def as_domin_ranks(rng):
    return np.digitize(as_cover(rng, 1), [0, 10, 20, 30, 40, 50, 60, 75, 85, 95])


def found(values):
    series = jp.TimeSeries(TS, 1.0 * values)
    checks = presences, ranks, frequencies, cover_or_frequencies
    return [check for check in checks if check(series)]


@given(st.integers(0, 200))
def test_presences_and_ranks_are_found(seed):
    rng = np.random.default_rng(seed)
    assert found(as_presences(rng)) == [presences]
    assert found(as_ranks(rng)) == [ranks]


@pytest.mark.parametrize("quadrats", [12, 16, 25, 30])
@pytest.mark.parametrize("whole", [None, 1, 100], ids=["numbers", "fractions", "percentages"])
def test_frequencies_are_found_however_they_are_written(quadrats, whole):
    occupied = as_frequencies(np.random.default_rng(quadrats), quadrats)
    written = occupied if whole is None else (100 * occupied / quadrats).round() * whole / 100
    written = np.where(TS[:, None] % 20, written, np.nan)
    assert found(written) == [frequencies]


@given(st.integers(0, 200), st.sampled_from([1, 5, 10]), st.sampled_from([1, 100]))
def test_cover_is_not_said_to_be_a_frequency(seed, step, divisor):
    rng = np.random.default_rng(seed)
    assert frequencies not in found(as_cover(rng, step) / divisor) + found(as_domin_ranks(rng))


def test_frequencies_that_could_be_cover_are_still_doubted():
    occupied = as_frequencies(np.random.default_rng(0), 20)
    assert found(occupied) == [frequencies]
    assert found(5 * occupied) == [cover_or_frequencies]


@pytest.mark.parametrize("mean", [0.02, 0.2, 1, 3, 10, 100])
def test_counts_and_densities_pass(mean):
    for rng in map(np.random.default_rng, range(20)):
        counts = rng.poisson(mean * abundances(rng))
        assert not found(counts) and not found(counts / 7.3)


@pytest.mark.parametrize(
    ("recorded", "grade", "words"),
    [
        (as_presences, "rough", "presence and"),
        (as_ranks, "rough", "midpoint"),
        (as_frequencies, "unreliable", "k of n"),
        (as_cover, "rough", "cover can stay"),
        (as_domin_ranks, "rough", "midpoint"),
    ],
)
def test_the_doubt_says_what_to_give_instead(recorded, grade, words):
    series = jp.TimeSeries(TS, 1.0 * recorded(np.random.default_rng(0)))
    skill = ForecastSkill.of(series, np.roll(series.values, -1, 0))
    doubt = doubts_in(series, skill, calibrated=True)[0]
    assert doubt.grade == grade and words in doubt.reason and "'x1'" in doubt.reason
