"""Samples that are not what they seem: false zeros, slips, and whole numbers that are no counts."""

import jax.random as jr
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxperturb as jp
from benchmarks import surveys
from jaxperturb.inference.statespace import search
from jaxperturb.inference.statespace.family import build
from jaxperturb.inference.statespace.fit import held_out_half
from jaxperturb.inference.statespace.forms import Form
from jaxperturb.inference.statespace.preparing import prepare
from jaxperturb.inference.statespace.strays import soundness

KEY, TS = jr.key(0), np.arange(150.0)
ESTIMATOR = jp.StateSpace(dynamics="flow", density="saturating", observations="counts")
pytestmark = pytest.mark.usefixtures("no_hidden_drivers")


def counted(values, **effort):
    series = jp.TimeSeries(TS, values, covariates=effort or None)
    return prepare(series, "auto", next(iter(effort), None), None).counted


@given(st.floats(0.5, 6), st.floats(0, 0.1), st.floats(0.02, 0.4))
def test_a_zero_is_false_by_bayes_rule(mean, variance, rate):
    counts = np.resize([0, 5, 9, 2], (12, 1))
    data = prepare(jp.TimeSeries(TS[:12], counts), "counts", None, None)
    observations = build(data, Form(True, "linear", false_zeros=True))[0].observations
    predicted = np.full((12, 1), np.log(mean)), np.full((12, 1), variance)
    sound = soundness(observations, np.array([rate]), predicted, (np.array([0.2]), np.ones(1)))
    z, weights = np.polynomial.hermite_e.hermegauss(30)
    means = mean * np.exp(np.sqrt(variance) * z)
    chance = (1 - rate) * np.average(scipy.stats.nbinom.pmf(0, 25, 25 / (25 + means)), 0, weights)
    # A gamma stands in for the lognormal doubt about the mean.
    assert_allclose(sound, np.where(counts, 1, chance / (chance + rate)), atol=0.04)


@pytest.mark.parametrize("mean", [0.4, 3, 12])
def test_poisson_counts_are_seldom_taken_for_a_census(mean):
    rng, mistaken = np.random.default_rng(0), []
    for _ in range(200):
        effort = rng.uniform(0.3, 1.7, 150)
        values = rng.poisson(mean * effort[:, None], (150, 2)).astype(float)
        values[rng.random((150, 2)) < 0.1] = np.nan
        mistaken.append(not counted(values, traps=effort).all())
    assert np.mean(mistaken) < 0.05


def test_a_census_and_cover_in_steps_of_five_are_not_counts():
    for seed in range(5):
        assert not counted(surveys.draw("census", seed).series.values).any()
    counts = np.random.default_rng(0).poisson(3, (150, 2))
    assert counted(counts * [1, 5]).tolist() == [True, False]


def test_a_school_is_no_slip_and_no_count_gains_from_an_absurd_mean():
    counts = np.random.default_rng(0).poisson([20, 0.1], (150, 2))
    counts[::15] = 400
    data = prepare(jp.TimeSeries(TS, counts), "counts", None, None)
    observations = build(data, Form(True, "linear", outliers=True))[0].observations
    assert data.spikes.sum(0).tolist() == [10, 0] and not observations.as_stray[:, 1].any()
    high, higher = (
        observations.fitness(np.full((150, 2), logs), np.ones(2), np.ones(2)).cost
        for logs in (400.0, 600.0)
    )
    assert_allclose(higher - high, 200)


@pytest.mark.parametrize(("kind", "part"), [("failed_traps", "false_zeros"), ("slips", "outliers")])
def test_strays_are_not_taken_for_dynamics(kind, part, monkeypatch):
    case, errors = surveys.draw(kind, 0), []
    for allowed in True, False:
        fit = ESTIMATOR.fit(case.series, key=KEY)
        assert fit.models[part][0] == allowed
        errors.append(np.abs(np.log(fit.states / case.runs[0].states)).mean())
        monkeypatch.setattr(search, "strays_worth_trying", lambda _: [])
    assert errors[0] < 0.75 * errors[1]


def test_true_zeros_are_kept():
    fit = ESTIMATOR.fit(surveys.draw("counts", 0).series, key=KEY)
    assert fit.models.query("false_zeros")["weight"].sum() < 0.5


def test_a_false_zero_is_judged_from_the_past_alone():
    values = np.array(surveys.draw("failed_traps", 0).series.values)
    before = held_out_half(ESTIMATOR, jp.TimeSeries(TS, values))
    (rows,) = np.nonzero((values[80:-1, 1] == 0) & (before[79:-2, 1] > 10))
    row = 80 + rows[0]
    # A crash that the zero had begun would not be followed by plenty.
    assert before[row, 1] > 4
    values[row + 1 :] //= 3
    after = held_out_half(ESTIMATOR, jp.TimeSeries(TS, values))
    assert_allclose(after[: row + 1], before[: row + 1], rtol=1e-6)


@pytest.mark.usefixtures("no_hidden_drivers")
def test_a_table_may_open_with_blanks():
    """Stable dynamics forget their start, so nothing but a prior keeps it within reason."""
    case = surveys.draw("late_start", 0)
    whole = case.runs[0].states
    fit = jp.StateSpace(dynamics="flow", density="linear").fit(case.series, key=jr.key(0))
    starts = np.log(fit.ensemble(50, key=jr.key(0)).states[:, 0])
    assert (np.abs(starts - np.log(whole).mean(0)) < 6 * np.log(whole).std(0)).all()
    assert np.abs(fit.linearization.steps - case.runs[0].steps).mean() < 0.1
