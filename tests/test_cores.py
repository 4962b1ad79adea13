import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp
from jaxperturb._support import cores


@pytest.fixture
def three_cores(monkeypatch):
    monkeypatch.setattr(cores, "available", lambda: 3)
    monkeypatch.setattr(cores, "_LEAST_WORK", 1)


class Decay(jp.Flow):
    def __call__(self, t, x):
        return -t * x


def test_each_state_keeps_its_own_time_horizon_and_pulses(three_cores):
    ts, taus = np.linspace(0, 1, 7), np.linspace(0.5, 2, 7)
    states, pulses = 1 + ts[:, None], np.random.default_rng(0).uniform(size=(7, 4, 1))
    result = jp.pulse_response(Decay(), states, pulses, taus, ts=ts, per_row=True)
    factor = np.exp(-ts * taus - taus**2 / 2)[:, None, None]
    assert_allclose(result.final, (states[:, None] + pulses) * factor, rtol=1e-6)


def test_the_number_of_cores_changes_no_random_draw(three_cores, monkeypatch):
    def covariance():
        sampler, states = jp.pulses.Gaussian(1e-4), np.ones((5, 1))
        return jp.pulse_statistics(Decay(), states, sampler, 1, count=9, key=jr.key(0)).covariance

    shared = covariance()
    monkeypatch.setattr(cores, "available", lambda: 1)
    assert_allclose(shared, covariance(), rtol=1e-12)


def test_precision_set_by_a_context_reaches_the_threads(three_cores):
    with jax.enable_x64(False):
        result = cores.over_rows(jax.jit(lambda x: x / 3), (), np.arange(7.0), 1)
    assert result.dtype == np.float32
    assert_allclose(result, np.arange(7) / 3, rtol=1e-6)


def test_traced_values_hidden_in_a_closure(three_cores):
    def total(scale):
        return cores.over_rows(lambda x: scale * x, (), np.arange(7.0), 1).sum()

    assert jax.grad(total)(2.0) == 21 and jax.jit(total)(2.0) == 42


def test_a_repeated_sweep_sees_what_changed_outside_its_function(three_cores):
    outside = {}

    def fn(a):
        return {"y": outside["function"](a * outside["number"] + outside["array"]).sum()}

    grid = np.linspace(0, 1, 11)
    for change in (
        {"function": jnp.sin, "number": 2.0, "array": np.ones(3)},
        {},
        {"number": 3.0},
        {"array": np.zeros(3)},
        {"function": jnp.cos},
    ):
        outside |= change
        found = jp.sweep(fn, {"a": grid}, chunk_size=2)["y"]
        assert_allclose(found, [fn(a)["y"] for a in grid])
