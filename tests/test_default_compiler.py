"""Each main kernel, compiled as it is for users. Most other tests trade that for speed."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxperturb as jp
from jaxperturb.models import RosenzweigMacArthur
from tests.references import (
    central_difference,
    resource_consumer,
    ricker_series,
    scipy_states,
    smap_weights,
    svd_rates,
    weighted_fit,
)

pytestmark = pytest.mark.default_compiler

MODEL, START = RosenzweigMacArthur(K=1.8), np.array([0.5, 4.0])


class Logistic(jp.Flow):
    r: float

    def __call__(self, t, x):
        return self.r * x * (1 - x)


def logistic(r, x0, t):
    return 1 / (1 + (1 / x0 - 1) * np.exp(-r * t))


def test_simulate():
    assert "XLA_FLAGS" not in os.environ
    assert not jax.config.values["jax_disable_most_optimizations"]
    ts = np.linspace(0, 10, 11)
    expected = scipy_states(resource_consumer, START, ts)
    assert_allclose(jp.simulate(MODEL, START, ts).states, expected, rtol=1e-6)


def test_growth_rates_and_sensitivity():
    lin = jp.linearize(MODEL, START, np.arange(6.0))
    product = central_difference(lambda x: scipy_states(resource_consumer, x, [0, 2])[1], START)
    rates, variances = jp.growth_rates(lin, 2), (product**2).sum(1)
    assert_allclose([rates.min[0], rates.median[0], rates.max[0]], svd_rates(product, 2), atol=1e-6)
    assert_allclose(jp.sensitivity(lin, 2).share[0], variances / variances.sum(), rtol=1e-6)


def test_pulse_response_and_statistics():
    states = np.array([[0.2], [0.7]])
    pulses = np.tile(np.linspace(0.01, 0.2, 40)[:, None], (2, 1, 1))
    final = logistic(1.3, states + pulses[..., 0], 2)
    rates = np.log((final - logistic(1.3, states, 2)) / pulses[..., 0]) / 2
    response = jp.pulse_response(Logistic(1.3), states, pulses, 2.0)
    assert_allclose(response.final[..., 0], final, rtol=1e-6)
    summary = jp.pulse_statistics(Logistic(1.3), states, pulses, 2.0, quantiles=[0.1, 0.5])
    assert_allclose(summary.growth_rate, np.quantile(rates, [0.1, 0.5], 1).T, atol=1e-6)


def test_equilibrium_and_attractor():
    resource = 0.2 / (0.7 * 1.3 - 0.2)
    state = np.array([resource, 5 * (1 - resource / 1.8) * (1 + resource) / 1.3])
    jacobian = central_difference(lambda x: resource_consumer(0, x), state)
    rest = jp.equilibrium(MODEL, START)
    assert_allclose(rest.state, state, rtol=1e-6)
    assert_allclose(rest.resilience, -scipy.linalg.eigvals(jacobian).real.max(), rtol=1e-6)
    cycle = jp.attractor(MODEL, START, 300.0)
    first = np.asarray(cycle.states[0])
    turn = scipy_states(resource_consumer, first, np.array([0, 0.5, 1]) * float(cycle.period))
    assert_allclose(turn[2], first, rtol=1e-6)
    assert np.linalg.norm(turn[1] - first) > 0.1


def test_smap():
    values = ricker_series()
    fit = jp.SMap(3.0, standardize=False).fit(jp.TimeSeries(np.arange(80), values))
    for row in 0, 40, 79:
        weights = smap_weights(values[:-1], values[row], 3.0, np.arange(79) != row)
        slopes = weighted_fit(values[:-1], values[1:], weights)[1]
        assert_allclose(fit.coefficients[row], slopes, rtol=1e-6)


def test_a_sweep_and_its_gradient():
    def end(r):
        return {"x": jp.simulate(Logistic(r), [0.1], jnp.array([0.0, 2.0])).states[-1, 0]}

    rs = np.linspace(0.5, 2, 20)
    result, exact = jp.sweep(end, {"r": rs}, gradient=True), logistic(rs, 0.1, 2)
    assert result["ok"].all()
    assert_allclose(result["x"], exact, rtol=1e-6)
    assert_allclose(result["d_x_d_r"], 2 * exact * (1 - exact), rtol=1e-6)
