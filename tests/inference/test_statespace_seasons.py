"""Seasons of several shapes. All have three species in 150 months, and so share their programs."""

from pathlib import Path
from types import SimpleNamespace

import jax
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp
from benchmarks import surveys
from benchmarks.surveys.systems import monthly
from benchmarks.surveys.truth import lognormal, simulated
from jaxperturb.inference.statespace import futures
from jaxperturb.inference.statespace.drivers import Event
from jaxperturb.inference.statespace.family import build
from jaxperturb.inference.statespace.forms import Form
from jaxperturb.inference.statespace.settings import data_for

KEY, TS = jr.key(0), np.arange(150.0)
LINEAR_FLOW = jp.StateSpace(dynamics="flow", density="linear")
pytestmark = pytest.mark.usefixtures("no_hidden_drivers")


def wave_in(values, order):
    """The complex amplitude of a harmonic of the year, over twelve whole years."""
    return np.exp(-2j * np.pi * order * TS[:144] / 12) @ np.asarray(values)[:144] / 72


@pytest.mark.parametrize("kind", ["seasonal", "undated_season"])
def test_a_season_is_found(kind):
    fit = LINEAR_FLOW.fit(surveys.draw(kind, 0).series, key=KEY)
    assert fit.models["period"][0] == 12
    assert "not how easily species are found" in fit.describe().remarks[-1]


def test_a_birth_pulse_keeps_its_third_harmonic():
    case = surveys.draw("birth_pulse", 0)
    steps = LINEAR_FLOW.fit(case.series, key=KEY).linearization.steps
    found, true = (wave_in(np.trace(x, 0, 1, 2), 3) for x in (steps, case.runs[0].steps))
    assert abs(found - true) < 0.5 * abs(true)


def test_every_harmonic_and_event_goes_on_into_the_future():
    data = data_for(jp.StateSpace(), surveys.draw("birth_pulse", 0).series)
    events = Event(7.5, 0.01), Event(6.5, 3.0)
    model, _ = build(data, Form(True, "linear", 12.0, harmonics=4, events=events))
    plan = SimpleNamespace(rows=[149], labels=SimpleNamespace(ts=149 + TS[:3]), steps=2, interval=1)
    record = {"period": 12, "harmonics": 4, "events": [event._asdict() for event in events]}
    later = futures._later(model.growth, record, plan, 2)
    # The others are the trend and its bend, which are held.
    waves = [0, 1, *range(3, 11)]
    assert later.drivers[:, 9:11].all()
    assert_allclose(later.drivers[:, waves, 0], model.growth.drivers[:, waves, 139], atol=1e-12)


def test_a_season_changes_a_link(tmp_path):
    """The first species feeds the second in summer, and harms it in winter."""

    def growth(t, x):
        link = 0.6 * np.sin(2 * np.pi * t / 12) * (x[:, 0] - 1)
        return 0.5 * (1 - x) + link[:, None] * [0, 1, 0]

    rng = np.random.default_rng(0)
    run = simulated(rng, growth, np.ones(3), TS, np.array([0.35, 0.12, 0.25]))
    series = jp.TimeSeries(TS, lognormal(rng, run.states, 0.05, 0.05), **monthly(150))
    fit = LINEAR_FLOW.fit(series, key=KEY)
    found, true = (wave_in(x[:, 1, 0], 1) for x in (fit.linearization.steps, run.steps))
    assert abs(found - true) < 0.5 * abs(true)
    fit.save(tmp_path / "fit")
    both = (f.ensemble(3, key=KEY) for f in (fit, jp.load_fit(tmp_path / "fit")))
    assert all(map(np.array_equal, *map(jax.tree.leaves, both)))


def test_a_fit_of_record_4_still_opens():
    """Two Ricker maps, with a link of 0.6 sin(2πt/12). Each model kept three draws."""
    fit = jp.load_fit(Path(__file__).parent / "statespace_record_4/statespace.npz")
    assert fit.models["harmonics"][0] == 4
    # The draws' slopes are worked out anew from the terms.
    link = fit.ensemble(6, key=KEY).steps.mean(0)[:, 1, 0]
    assert np.corrcoef(link, np.sin(2 * np.pi * TS[:71] / 12))[0, 1] > 0.8
    assert np.isfinite(jp.outlook(fit, 2, draws=6, key=KEY).abundance).all()


def test_a_lunar_cycle_is_found_but_not_vouched_for():
    case = surveys.draw("lunar", 0)
    fit = LINEAR_FLOW.fit(case.series, key=KEY)
    period = fit.models["period"][0]
    assert min(abs(period / tide - 1) for tide in (14.77, 29.53)) < 0.01
    found, true = (np.trace(x, 0, 1, 2) for x in (fit.linearization.steps, case.runs[0].steps))
    assert np.corrcoef(found, true)[0, 1] > 0.9
    assert f"give the period as {period:.4g}" in fit.describe().doubts[0].reason
    told = jp.StateSpace(dynamics="flow", density="linear", period=period).fit(case.series, key=KEY)
    assert not told.describe().doubts


@pytest.mark.parametrize("seed", range(3))
def test_a_cycle_that_turns_under_three_times_is_weighed_and_named(seed):
    """Links can mimic such a wave, so the evidence need not settle on it."""

    def growth(t, x):
        return 0.5 * (1 - x) + 0.2 * np.sin(2 * np.pi * t[:, None] / 55 + np.arange(3))

    rng = np.random.default_rng(seed)
    run = simulated(rng, growth, np.ones(3), TS, 0.1)
    fit = LINEAR_FLOW.fit(jp.TimeSeries(TS, lognormal(rng, run.states, 0.05, 0.1)), key=KEY)
    assert fit.models.query("weight > 0")["period"].mean() == pytest.approx(55, rel=0.05)
    assert "come from outside" in fit.describe().doubts[0].reason


@pytest.mark.usefixtures("no_held_out_forecasts")
def test_a_reliable_claim_names_what_it_assumes_of_the_season():
    series = surveys.draw("cull", 0).series
    timing = jp.analyze(series, method=LINEAR_FLOW, progress=False).verdict.timing
    assert timing.grade == "reliable"
    assert "provided that the season changes abundance" in timing.reason
