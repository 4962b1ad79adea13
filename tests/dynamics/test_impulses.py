import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxperturb as jp
from jaxperturb.models import Impulsive, LotkaVolterra, RosenzweigMacArthur


def logistic(x, time):
    return x / (x + (1 - x) * jnp.exp(-time))


def harvested(survival, period, phase):
    return Impulsive(LotkaVolterra([1.0], [[-1.0]]), period=period, phase=phase, multiply=survival)


def by_hand(survival, period, phase, x=0.2):
    """At t = 3, after three harvests."""
    x = survival * logistic(x, phase)
    for _ in range(2):
        x = survival * logistic(x, period)
    return logistic(x, 3 - phase - 2 * period)


@pytest.mark.parametrize("phase", [0.3, 0.0], ids=["between outputs", "at outputs"])
def test_states_propagators_and_gradients_match_the_closed_form(phase):
    def results(values):
        lin = jp.linearize(harvested(*values), 0.2, np.arange(4))
        return jnp.array([lin.states[-1, 0], lin.steps.prod()])

    def expected(values):
        return jnp.array([by_hand(*values), jax.grad(by_hand, 3)(*values, 0.2)])

    values = jnp.array([0.6, 1.0, phase])
    np.testing.assert_allclose(results(values), expected(values), rtol=1e-7)
    np.testing.assert_allclose(jax.jacrev(results)(values), jax.jacrev(expected)(values), 1e-6)


def test_pulses_meet_the_impulses_of_their_own_times():
    pulses = np.tile([[-0.1], [0.3]], (2, 1, 1))
    response = jp.pulse_response(harvested(0.6, 1, 0.3), [[0.2], [0.2]], pulses, 3, ts=[0, 7.5])
    expected = [by_hand(0.6, 1, phase, 0.2 + pulses[0]) for phase in (0.3, 0.8)]
    np.testing.assert_allclose(response.final, expected, rtol=1e-6)


def test_a_run_can_be_restarted_at_an_impulse_whatever_the_rounding():
    counting = Impulsive(lambda t, x: 0 * x, period=0.1, add=1.0)
    ts = np.cumsum(np.full(300, 0.1)) + 2020
    np.testing.assert_array_equal(jp.simulate(counting, 0.0, ts).states[:, 0], np.arange(300))


def test_two_schedules_and_a_jump_of_ones_own_match_scipy():
    def flood(t, x):
        return jnp.array([x[0] / (1 + x[1]), x[1] * t / 10])

    flow = RosenzweigMacArthur()
    stocked = Impulsive(flow, period=2.5, phase=1.0, add=[0.0, 0.4])
    lin = jp.linearize(Impulsive(stocked, times=[3.5, 4.2], jump=flood), [1.0, 3.0], [0, 7])
    rate = jax.jit(flow)

    def end(x):
        for start, stop in zip([0, 1, 3.5, 4.2, 6], [1, 3.5, 4.2, 6, 7], strict=True):
            x = x + [0, 0.4 * (start in (1, 3.5, 6))]
            x = np.asarray(flood(start, x)) if start in (3.5, 4.2) else x
            x = solve_ivp(rate, (start, stop), x, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        return x

    x0 = np.array([1.0, 3.0])
    slopes = np.transpose([end(x0 + h) - end(x0 - h) for h in 1e-5 * np.eye(2)]) / 2e-5
    np.testing.assert_allclose(lin.states[-1], end(x0), rtol=1e-8)
    np.testing.assert_allclose(lin.steps[0], slopes, rtol=1e-5, atol=1e-8)
    assert lin.species == flow.species


def test_a_sweep_varies_the_schedule():
    def end(period):
        model = jp.with_parameters(harvested(0.6, 1.0, 0.3), period=period)
        return {"x": jp.simulate(model, 0.2, [0, 3]).states[-1, 0]}

    periods = np.array([0.95, 1.0, 1.3])
    table = jp.sweep(end, {"period": periods}, progress=False)
    np.testing.assert_allclose(table["x"], by_hand(0.6, periods, 0.3), rtol=1e-8)


def test_a_harvested_cycle_and_its_gradient_match_the_closed_form():
    def found(survival):
        orbit = jp.periodic_orbit(harvested(survival, 1.0, 0.0), 0.5, 1.0)
        return jnp.array([orbit.states[0, 0], orbit.resilience])

    def expected(survival):
        return jnp.array([(np.e - 1 / survival) / (np.e - 1), 1 + jnp.log(survival)])

    np.testing.assert_allclose(*(jax.jvp(f, (0.5,), (1.0,)) for f in (found, expected)), rtol=1e-6)


def test_pulse_vaccination_keeps_the_populations_total():
    # Vaccination moves people to the second class, and a cull halves a third.
    def waning(t, x):
        return jnp.array([x[1], -x[1], 1 - x[2]])

    model = Impulsive(waning, period=1.0, jump=lambda t, x: x + x[0] / 2 * jnp.array([-1, 1, 0]))
    orbit = jp.periodic_orbit(Impulsive(model, period=1.0, multiply=[1, 1, 0.5]), [3, 1, 1], 1.0)
    immune, kept = 4 / (2 * np.e - 1), (np.e - 1) / (np.e - 0.5)
    assert orbit.conserved == 1
    np.testing.assert_allclose(orbit.states[0], [4 - immune, immune, kept], rtol=1e-7)


def test_removing_a_species_makes_the_propagator_singular():
    model = Impulsive(lambda t, x: -x, times=0.5, multiply=[1.0, 0.0])
    rates = jp.growth_rates(jp.linearize(model, [1.0, 1.0], [0, 1]), steps=1)
    np.testing.assert_allclose([rates.max[0], rates.min[0]], [-1, -np.inf])


class Wrapping(jp.Flow):
    inner: jp.Flow

    def __call__(self, t, x):
        return self.inner(t, x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Impulsive(lambda t, x: x), "either period="),
        (lambda: Impulsive(lambda t, x: x, period=-1), "period must be"),
        (lambda: Impulsive(lambda t, x: x, times=[2, 1]), "must increase"),
        (lambda: jp.simulate(harvested([1, 2], 1, 0), 1.0, [0, 1]), "each of the 1 species"),
        (lambda: jp.simulate(Wrapping(harvested(1, 1, 0)), 1.0, [0, 1]), "would be lost"),
        (lambda: jp.periodic_orbit(harvested(0.5, 1, 0), 1.0, 1.5), "whole multiple"),
        (lambda: jp.attractor(Impulsive(lambda t, x: -x, times=1), 1.0, 9), "listed times"),
        (lambda: jp.equilibrium(harvested(0.5, 1, 0), [1.0]), "time"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
