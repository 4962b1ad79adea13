import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp
from jaxperturb.models import RosenzweigMacArthur
from tests.references import central_difference, resource_consumer, scipy_states


def test_equilibrium_resilience_and_reactivity():
    rest = jp.equilibrium(RosenzweigMacArthur(), [0.3, 3])
    assert_allclose(rest.state, [0.281690, 3.540964], atol=1e-6)
    assert_allclose([rest.resilience, rest.reactivity], [0.309550, 0.583713], atol=1e-6)
    assert rest.stable
    assert jp.growth_rates(rest.linearization, 0).max[0] == pytest.approx(rest.reactivity)


def test_equilibrium_gradients_ignore_a_member_without_one():
    class Harvested(jp.Flow):
        r: float
        harvest: float

        def __call__(self, t, x):
            return self.r * x * (1 - x) - self.harvest

    def total(r):
        rests = jax.vmap(lambda h: jp.equilibrium(Harvested(r, h), [0.9]))(jnp.array([0.16, 0.5]))
        return jnp.where(rests.ok, rests.resilience, 0).sum(), rests.ok

    gradient, ok = jax.grad(total, has_aux=True)(1.0)
    assert ok.tolist() == [True, False]
    assert gradient == pytest.approx((1 - 0.32) / 0.6)  # of sqrt(r² − 4 r h)
    with pytest.raises(jp.SolveError, match="no isolated equilibrium"):
        jp.equilibrium(Harvested(1.0, 0.5), [0.9])
    with pytest.raises(RuntimeError, match="first derivatives only"):
        jax.hessian(lambda r: jp.equilibrium(Harvested(r, 0.1), [0.9]).state[0])(1.0)
    with pytest.raises(ValueError, match="changes with time"):
        jp.equilibrium(Harvested(jp.models.Trend(1, 1), 0.1), [0.9])


def test_fixed_point_and_cycle_of_a_map():
    class LogisticMap(jp.Map):
        def __call__(self, t, x):
            return 3.2 * x * (1 - x)

    rest = jp.equilibrium(LogisticMap(), [0.6])
    assert_allclose([rest.state[0], rest.resilience], [2.2 / 3.2, -np.log(1.2)])
    orbit = jp.periodic_orbit(LogisticMap(), [0.5], 2)
    assert orbit.floquet_exponents[0] == pytest.approx(np.log(4 + 2 * 3.2 - 3.2**2) / 2)


def test_limit_cycle():
    def orbit(K):
        return jp.periodic_orbit(RosenzweigMacArthur(K=K), [0.5, 4.9], 8.0)

    cycle = orbit(1.8)
    assert cycle.period == pytest.approx(8.5918, abs=5e-5)
    assert_allclose(
        scipy_states(resource_consumer, np.asarray(cycle.states[0]), np.asarray(cycle.ts)),
        cycle.states,
        rtol=1e-6,
    )
    divergence = np.trace(cycle.linearization.jacobians[:-1], axis1=1, axis2=2).mean()
    assert_allclose(cycle.floquet_exponents, [0, divergence], atol=1e-7)
    slope = central_difference(lambda K: orbit(float(K)).period, 1.8, 1e-4)
    assert jax.jit(jax.grad(lambda K: orbit(K).period))(1.8) == pytest.approx(slope, rel=1e-5)
    with pytest.raises(jp.SolveError, match="equilibrium"):
        orbit(1.0)


def test_forced_cycle():
    class Driven(jp.Flow):
        def __call__(self, t, x):
            return jnp.cos(t) - jnp.array([1.0, 30.0, 12.0]) * x

    orbit = jp.periodic_orbit(Driven(), [1.0, 1.0, 1.0], 2 * np.pi)
    assert_allclose(orbit.states[0], [1 / 2, 30 / 901, 12 / 145], rtol=1e-7)
    assert_allclose(orbit.floquet_exponents, [-1, -12, -30], rtol=1e-7)


@pytest.mark.parametrize(
    "name", ["rosenzweig_macarthur_cycle", "hastings_powell_chaos", "lpa_chaos"]
)
def test_recurrence_times(name):
    s, ts = jp.scenarios.get(name), np.arange(3000)
    found = jp.recurrence_time(ts, jp.simulate(s.model, s.x0, ts).states)
    assert found == pytest.approx(s.recurrence_time, rel=0.001 if "cycle" in name else 0.1)
    assert np.isnan(jp.recurrence_time(ts, np.ones((3000, 2))))
