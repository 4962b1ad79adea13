import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp
from tests.references import resource_consumer


class InLogs(jp.Flow):
    def __call__(self, t, x):
        return jnp.stack(resource_consumer(t, jnp.exp(x))) / jnp.exp(x)


@pytest.fixture(scope="module")
def cycle():
    s = jp.scenarios.get("rosenzweig_macarthur_cycle")
    return jp.linearize(s.model, s.x0, np.arange(9.0))


def test_relative_units_are_the_dynamics_of_logarithms(cycle):
    relative = cycle.rescale("relative")
    logs = jp.linearize(InLogs(), np.log(cycle.states[0]), cycle.ts)
    assert_allclose(relative.steps, logs.steps, atol=1e-7)
    assert_allclose(relative.jacobians, logs.jacobians, atol=1e-7)
    assert_allclose(jp.growth_rates(relative, 3).min, jp.growth_rates(logs, 3).min, atol=1e-7)


@pytest.mark.parametrize("units", ["std", "relative", [2.0, 0.1]])
def test_each_draw_of_an_ensemble_is_rescaled(cycle, units):
    """As many draws as species, so that a wrong axis would broadcast."""
    draws = [cycle, cycle.rescale([3.0, 1.0])]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *draws)
    assert_allclose(stacked.rescale(units).steps, [one.rescale(units).steps for one in draws])


def test_relative_units_of_a_map():
    s = jp.scenarios.get("lpa_chaos")
    lin = jp.linearize(s.model, s.x0, np.arange(4))
    x, relative = np.asarray(lin.states), lin.rescale("relative")
    assert_allclose(relative.steps, lin.steps * x[:-1, None] / x[1:, :, None], atol=1e-14)
    assert_allclose(relative.jacobians[:-1], relative.steps, atol=1e-14)


class Gompertz(jp.Map):
    def __call__(self, t, x):
        return 2 * x**0.6


def test_shocks_leave_a_relative_pulse_alone():
    """The logarithm is a linear autoregression, so each step keeps 0.6 of a pulse."""
    run = jp.simulate(Gompertz(), [5.0], np.arange(12), noise=0.4, key=jax.random.key(0))
    lin = jp.linearize_along(Gompertz(), run.states, run.ts)
    for scaled in lin, lin.rescale("std"), lin.rescale("relative"):
        assert_allclose(scaled.rescale("relative").steps, 0.6)


def test_relative_units_along_given_states_of_a_flow(cycle):
    states = cycle.states * np.random.default_rng(0).lognormal(0, 0.3, cycle.states.shape)
    model = jp.scenarios.get("rosenzweig_macarthur_cycle").model
    relative = jp.linearize_along(model, states, cycle.ts).rescale("relative")
    logs = jp.linearize_along(InLogs(), np.log(states), cycle.ts)
    assert_allclose(relative.steps, logs.steps, atol=1e-7)


def test_a_harvest_at_a_sample_does_not_change_a_relative_pulse():
    model = jp.models.Impulsive(lambda t, x: 0.3 * x, period=2.0, multiply=0.5)
    lin = jp.linearize_along(model, [[1.0], [3.0], [0.5], [2.0], [4.0]], np.arange(5.0))
    assert_allclose(lin.rescale("relative").steps, 1, atol=1e-7)


@pytest.mark.parametrize("response", ["ricker", "growth"])
def test_relative_steps_of_an_smap_of_growth_rates(response):
    """With growth g linear in x, a step keeps 1 + x·g′ of a pulse, or exp(x·g′) in a flow."""
    x = np.random.default_rng(0).lognormal(0, 0.3, 40)
    # Each row is left out of its own regression.
    pairs = np.stack([x[:-1], np.diff(np.log(x))])
    slope = np.array([np.polyfit(*np.delete(pairs, row, 1), 1)[0] for row in range(39)])
    fit = jp.SMap(theta=0.0, response=response).fit(jp.TimeSeries(np.arange(40), x[:, None]))
    kept = 1 + slope * x[:-1] if response == "ricker" else np.exp(slope * x[:-1])
    assert_allclose(fit.linearization.rescale("relative").steps.ravel(), kept, rtol=1e-6)


def test_standard_deviations_undo_any_fixed_units(cycle):
    sd = np.std(np.asarray(cycle.states), 0, ddof=1)
    scaled = cycle.rescale([1e-6, 1e9]).rescale("std")
    assert_allclose(scaled.steps, cycle.steps * sd / sd[:, None])
    assert_allclose(scaled.jacobians, cycle.jacobians * sd / sd[:, None])
    assert_allclose(scaled.states, cycle.states / sd)


def test_units_that_do_not_exist():
    bare = jp.Linearization.from_jacobians([0, 1], np.ones((2, 2, 2)))
    with pytest.raises(ValueError, match="needs states"):
        bare.rescale("std")
    with pytest.raises(ValueError, match="above 0"):
        bare.rescale([1, 0])
    still = jp.Linearization.from_jacobians([0, 1], np.ones((2, 2, 2)), states=[[1, 0], [2, 0]])
    for units, cause in ("std", "'x2' does not vary"), ("relative", "'x2' is not always positive"):
        with pytest.raises(ValueError, match=cause):
            still.rescale(units)
