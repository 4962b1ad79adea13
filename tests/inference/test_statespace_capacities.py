"""Hidden drivers that change the carrying capacities."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxperturb as jp
from benchmarks.surveys.systems import autoregression
from jaxperturb.inference.statespace.family import build
from jaxperturb.inference.statespace.forms import Form
from jaxperturb.inference.statespace.growth import steps_from
from jaxperturb.inference.statespace.preparing import prepare

KEY = jax.random.key(0)


def ricker(seed, on_capacity, rows=120):
    """A survey under unrecorded weather, and the true slope of each step."""
    rng, x, slopes = np.random.default_rng(seed), [1.0], []
    for weather in autoregression(0.75, rng.normal(0, 0.3, rows - 1)):
        r, crowding = (2.2, 2.2 + weather) if on_capacity else (2.2 + weather, 2.2)
        gain = np.exp(r - crowding * x[-1] + rng.normal(0, 0.02))
        slopes.append(gain * (1 - crowding * x[-1]))
        x.append(gain * x[-1])
    values = x[:-1] * rng.lognormal(0, 0.02, rows)
    return jp.TimeSeries(np.arange(float(rows)), values[:, None]), np.array(slopes[:-1])


def test_a_forced_flow_matches_scipy():
    rng = np.random.default_rng(0)
    values, forcing = rng.lognormal(0, 0.4, (12, 2)), rng.normal(0, 0.2, (12, 2))
    data = prepare(jp.TimeSeries(np.arange(12.0), values), "auto", None, None)
    model, start = build(data, Form(True, "linear", forcing=0.7, forcing_on_crowding=True))
    states = jnp.hstack([np.log(values), forcing])
    steps = steps_from(model.growth, start.point.weights, states)
    for x, pull, end, slopes in zip(values, forcing / values.mean(0), *steps, strict=True):
        run = solve_ivp(lambda _, x, pull=pull: pull * x**2, (0, 1), x, rtol=1e-10, atol=1e-12)
        assert_allclose(np.exp(end), run.y[:, -1], rtol=1e-3)
        assert_allclose(slopes[:, :2], np.diag(1 / (1 - pull * x)), rtol=5e-3, atol=1e-12)


@pytest.mark.parametrize("on_capacity", [True, False])
def test_the_evidence_tells_what_the_weather_acts_on(on_capacity):
    series, truth = ricker(0, on_capacity)
    fit = jp.StateSpace().fit(series, key=KEY)
    forced = fit.models.dropna(subset="hidden_drivers")
    assert forced["weight"][forced["hidden_drivers_on_capacity"] == on_capacity].sum() > 0.9
    assert ("in the carrying capacities" in fit.describe().remarks[0]) == on_capacity
    assert np.corrcoef(fit.linearization.steps[:, 0, 0], truth)[0, 1] > 0.95
    assert np.isfinite(jp.outlook(fit, 3, draws=10, key=KEY).abundance).all()


def test_a_fit_of_record_7_still_knows_what_the_weather_acts_on():
    """`ricker(1, True, 60)`. Each model kept three draws."""
    fit = jp.load_fit(Path(__file__).parent / "statespace_record_7/statespace.npz")

    def departure(fit):
        """Of the draws' slopes, which are worked out anew, from those that were stored."""
        return np.std(fit.ensemble(6, key=KEY).steps.mean(0) - fit.linearization.steps)

    members = [
        m._replace(growth=dataclasses.replace(m.growth, forcing_on_crowding=np.array(False)))
        for m in fit.mixture.members
    ]
    added = dataclasses.replace(fit, mixture=dataclasses.replace(fit.mixture, members=members))
    assert departure(fit) < departure(added) / 2
