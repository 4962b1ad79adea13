"""Samples that come in a few coarse classes."""

import jax.random as jr
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxperturb as jp
from benchmarks import surveys
from benchmarks.surveys.systems import autoregression
from jaxperturb.inference.statespace.censoring import detection_limits
from jaxperturb.inference.statespace.classes import in_classes
from jaxperturb.inference.statespace.settings import data_for

TS = np.arange(150.0)


def abundances(seed):
    """Gompertz populations, whose logarithms keep 0.8 of a deviation and have shocks of 0.25."""
    return 30 * np.exp(autoregression(0.8, np.random.default_rng(seed).normal(0, 0.25, (149, 3))))


def titres(values):
    return 2 ** np.round(np.log2(values))


@given(st.integers(0, 100), st.floats(-4, 4))
def test_a_sample_stays_in_its_class_and_zeros_and_gaps_stay(seed, power):
    values = titres(abundances(seed))
    values[::17, 0], values[5::23] = 0, np.nan
    unit, estimator = 10**power, jp.StateSpace(observations="continuous")
    spread = data_for(estimator, jp.TimeSeries(TS, values * unit)).values / unit
    positive = values > 0
    assert_array_equal(titres(spread[positive]), values[positive])
    assert_array_equal(spread[~positive], values[~positive])
    assert len(np.unique(spread[positive])) == positive.sum()


def test_the_error_that_a_class_brings_is_known():
    values = abundances(0)
    data = data_for(jp.StateSpace(observations="continuous"), jp.TimeSeries(TS, titres(values)))
    assert_allclose(data.class_errors, np.log(data.values / values).std(), rtol=0.1)


@pytest.mark.parametrize("zeros", [False, True])
def test_a_class_that_starts_at_zero_says_only_that_there_was_little(zeros):
    cover = np.array([2.5, 15, 37.5, 62.5])[np.digitize(abundances(0) ** 2 / 80, [5, 25, 50])]
    cover[70] *= not zeros
    data = data_for(jp.StateSpace(), jp.TimeSeries(TS, cover))
    limits = detection_limits(data.values, data.counted)
    assert_array_equal(data.values < limits, cover == (0 if zeros else 2.5))


@pytest.mark.parametrize(
    "recorded",
    [np.round, lambda x: np.maximum(x, 35), lambda x: np.round(x) * (x > 45)],
    ids=["a census", "a detection limit", "mostly zeros"],
)
def test_finer_samples_are_left_alone(recorded):
    for seed in range(20):
        assert not in_classes(
            jp.TimeSeries(TS, recorded(abundances(seed))), np.zeros(3, bool)
        ).any()


def test_counts_of_a_rare_species_are_left_alone():
    counts = np.random.default_rng(0).poisson(0.6, (150, 3))
    assert_array_equal(data_for(jp.StateSpace(), jp.TimeSeries(TS, counts)).values, counts)


@pytest.mark.usefixtures("no_hidden_drivers")
def test_a_change_of_class_is_no_catastrophe():
    classes = np.digitize(abundances(0), [1, 5, 25, 50, 75])
    series = jp.TimeSeries(TS, np.array([0.5, 3, 15, 37.5, 62.5, 87.5])[classes])
    fit = jp.StateSpace(dynamics="map", density="log").fit(series, key=jr.key(0))
    assert not fit.models.loc[0, ["catastrophes", "outliers"]].any()
    assert_allclose(np.abs(np.linalg.eigvals(fit.linearization.steps[0])).mean(), 0.8, atol=0.1)
    assert "come in a few classes" in fit.describe().remarks[-1]
    assert_array_equal(fit.series.values, series.values)


@pytest.mark.usefixtures("no_hidden_drivers")
def test_the_error_of_a_class_is_no_shock_that_fades_at_once():
    """These species seldom leave their class, so their samples are little but that error."""
    case = surveys.draw("cover_classes", 12030)
    fit = jp.StateSpace(dynamics="flow", density="linear").fit(case.series, key=jr.key(0))
    fitted, true = (np.trace(x.steps.mean(0)) / 3 for x in (fit.linearization, case.runs[0]))
    assert fitted == pytest.approx(true, abs=0.2)
