"""Samples that were too numerous to count, or beyond an instrument's range."""

from pathlib import Path

import jax.random as jr
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxperturb as jp
from benchmarks import surveys
from benchmarks.surveys.systems import autoregression
from jaxperturb.inference.statespace.censoring import ceilings
from jaxperturb.inference.statespace.family import build
from jaxperturb.inference.statespace.forms import Form
from jaxperturb.inference.statespace.settings import data_for

TS = np.arange(150.0)


def abundances(seed):
    return np.exp(autoregression(0.7, np.random.default_rng(seed).normal(0, 0.4, (149, 2))))


@given(st.integers(0, 1000), st.floats(-6, 6), st.floats(0.5, 0.9))
def test_a_ceiling_is_found_in_any_units(seed, power, share):
    values = abundances(seed) * 10**power
    most = [np.quantile(values[:, 0], share), np.inf]
    values[::31] = np.nan
    assert_array_equal(ceilings(jp.TimeSeries(TS, np.minimum(values, most))), most)


def test_counts_are_measurements_if_they_have_a_ceiling():
    counts = np.random.default_rng(0).poisson(15 * abundances(0))
    data = data_for(jp.StateSpace(), jp.TimeSeries(TS, np.minimum(counts, [25, np.inf])))
    assert_array_equal(data.ceilings, [25, np.inf])
    assert_array_equal(data.counted, [False, True])


@pytest.mark.parametrize("r", [1.3, 3.2], ids=["a plateau", "a two-point cycle"])
def test_an_exact_run_that_settles_has_no_ceiling(r):
    x = [1e-6]
    for _ in range(149):
        x.append(r * x[-1] * (1 - x[-1]))
    values = np.tile(np.round(x, 7), 4)
    assert np.mean(values == values.max()) > 0.3
    plots = jp.TimeSeries(np.tile(TS, 4), values[:, None], replicate=np.repeat(range(4), 150))
    assert np.isinf(ceilings(plots)).all()


def test_a_sample_at_the_ceiling_has_the_chance_of_the_upper_tail():
    data = data_for(jp.StateSpace(), jp.TimeSeries(TS, np.minimum(abundances(0), 1.5)))
    model, (point, levels, *_) = build(data, Form(True, "linear"))
    logs, unit, capped = point.logs + 0.1, levels.crossover, data.values == 1.5

    def fitness(shift):
        return model.observations.fitness(logs + shift, levels.sd, unit)

    error = scipy.stats.norm(np.arcsinh(np.exp(logs) / unit), levels.sd)
    # The errors are nearly normal.
    assert_allclose(
        np.exp(-fitness(0).cost)[capped], error.sf(np.arcsinh(1.5 / unit))[capped], rtol=0.02
    )
    assert_allclose(fitness(0).score, (fitness(-1e-6).cost - fitness(1e-6).cost) / 2e-6, atol=1e-5)


@pytest.mark.usefixtures("no_hidden_drivers")
def test_peaks_that_were_cut_off_are_restored():
    case = surveys.draw("ceiling", 0)
    prey, true = np.asarray(case.series.values)[:, 0], case.runs[0].states[:, 0]
    fit = jp.StateSpace(dynamics="flow", density="saturating").fit(case.series, key=jr.key(0))
    restored, written = (
        np.abs(x - true)[prey == prey.max()].mean() for x in (fit.states[:, 0], prey)
    )
    assert restored < written / 2
    assert "'x1' pile up at their greatest value" in fit.describe().remarks[-1]


def test_a_fit_of_record_9_still_knows_its_ceiling():
    """The first 50 of `abundances(0)[:, :1]`, cut off at 1.2. Each model kept three draws."""
    fit = jp.load_fit(Path(__file__).parent / "statespace_record_9/statespace.npz")
    assert "that much or more" in fit.describe().remarks[-1] and fit.states.max() > 1.3
