import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp
from tests.dynamics.test_trajectory import Linear, Square, SquareMap
from tests.references import resource_consumer, scipy_states


def test_a_forced_model_against_scipy_with_each_state_at_its_own_time():
    model = jp.scenarios.get("rosenzweig_macarthur_forced").model
    states, ts, taus = np.array([[0.3, 2.7], [0.5, 4.0]]), [1.0, 7.0], [3.0, 0.5]
    pulses = 0.05 * np.random.default_rng(0).normal(size=(2, 3, 2))
    result = jp.pulse_response(model, states, pulses, taus, ts=ts)

    def exact(x):
        def rate(t, x):
            return resource_consumer(t, x, K=1 + 0.5 * np.sin(0.2 * np.pi * t))

        return scipy_states(rate, x, [7, 7.5, 10])[[2, 1]]

    final, baseline = exact(states[1] + pulses[1, 2]), exact(states[1])
    assert_allclose(result.final[1, 2], final, rtol=1e-6)
    growth = np.linalg.norm(final - baseline, axis=1) / np.linalg.norm(pulses[1, 2])
    assert_allclose(result.growth_rate[1, 2], np.log(growth) / taus, atol=1e-6)
    row = result.to_dataframe().query(
        "state == 1 and pulse == 2 and tau == 0.5 and species == 'consumer'"
    )
    assert row["deviation"].item() == pytest.approx((final - baseline)[1, 1], abs=1e-6)
    with pytest.warns(jp.ReliabilityWarning, match="ts="):
        jp.pulse_response(model, states, pulses, taus)


def beetle_rate(state, direction):
    def step(x):
        eggs = 6.598 * x[2] * mpmath.exp(-0.01209 * x[0] - 0.01155 * x[2])
        return mpmath.matrix(
            [eggs, (1 - 0.2055) * x[0], x[1] * mpmath.exp(-0.35 * x[2]) + (1 - 0.96) * x[2]]
        )

    with mpmath.workdps(80):
        x, pulse = mpmath.matrix(state.tolist()), 1e-30 * mpmath.matrix(direction.tolist())
        return float(mpmath.log(mpmath.norm(step(x + pulse) - step(x)) / 1e-30))


@pytest.mark.parametrize("name", jp.scenarios.names()[1:7])
def test_tiny_pulses_obey_the_linear_bounds_and_the_extremes_reach_them(name):
    s = jp.scenarios.get(name)
    lin, tau = jp.linearize(s.model, s.x0, np.arange(6)), 1 if name == "lpa_chaos" else 2
    rates, extremes = jp.growth_rates(lin, tau), jp.extreme_pulses(lin, tau)
    random = jp.pulses.Sphere(1.0, negative="allow").draw(lin.states[:4], 50, key=jr.key(0))
    pulses = jnp.concatenate([extremes.min[:4, None], extremes.max[:4, None], random], 1)
    found = jp.pulse_response(
        s.model, lin.states[:4], 1e-7 * pulses, tau, ts=lin.ts[:4]
    ).growth_rate
    if name == "lpa_chaos":
        # This map shrinks its weakest direction a billionfold, past what float64 states resolve.
        assert np.isnan(found[0, 0])
        found = found.at[:, 0].set(
            [beetle_rate(*pair) for pair in zip(lin.states[:4], extremes.min[:4], strict=True)]
        )
    assert_allclose(found[:, :2].T, [rates.min[:4], rates.max[:4]], atol=1e-4)
    assert (found >= rates.min[:4, None] - 1e-4).all() and (
        found <= rates.max[:4, None] + 1e-4
    ).all()


@pytest.mark.parametrize("solver", [None, diffrax.Tsit5()])
def test_a_pulse_that_blows_up_harms_neither_the_others_nor_their_gradients(solver):
    states = jnp.array([[0.2], [5.0]])
    pulses = jnp.tile(jnp.array([0.1, 3.0, -0.1, 2.0])[:, None], (2, 1, 1))

    def total(c):
        result = jp.pulse_response(Square(c), states, pulses, 1.0, solver=solver)
        return jnp.where(result.ok, result.final[..., 0], 0).sum(), result

    gradient, result = jax.jit(jax.grad(total, has_aux=True))(1.0)
    assert result.ok.tolist() == [[True, False, True, False], [False] * 4]
    exact = np.array([0.3 / 0.7, np.nan, 0.1 / 0.9, np.nan])
    assert_allclose(result.final[0, :, 0], exact, rtol=1e-6)
    assert np.isnan(result.growth_rate[~result.ok]).all() and np.isnan(result.baseline[1])
    assert gradient == pytest.approx(np.nansum(exact**2), rel=1e-5)


def test_a_map_with_a_horizon_per_state():
    result = jp.pulse_response(
        SquareMap(), [[0.5], [0.9]], [[[0.1], [1e200]]] * 2, [1, 3], per_row=True
    )
    assert_allclose(result.final[..., 0], [[0.36, np.nan], [1, np.nan]])


def test_a_deviation_lost_in_rounding_has_no_growth_rate():
    class Settling(jp.Flow):
        def __call__(self, t, x):
            return 1 - x

    rates = jp.pulse_response(Settling(), [[1.0]], [[[0.1]]], [10, 100]).growth_rate[0, 0]
    assert_allclose(rates, [-1, np.nan], rtol=1e-6)


def test_statistics_over_several_chunks_equal_those_of_the_whole_ensemble():
    s = jp.scenarios.get("rosenzweig_macarthur_cycle")
    states = np.array([s.x0, [1.0, 3.0]])
    pulses = np.array(jp.pulses.Gaussian(1e-3, mean=0.05).draw(states, 3501, key=jr.key(0)))
    pulses[1, 7] = np.nan
    whole = jp.pulse_response(s.model, states, pulses, [1, 2])
    with pytest.warns(jp.ReliabilityWarning, match="1 of 7002"):
        summary = jp.pulse_statistics(s.model, states, pulses, [1, 2], quantiles=[0.1, 0.5])
    kept = np.arange(3501) != 7
    deviation = np.asarray(whole.deviation[1, kept, 1])
    assert_allclose(
        summary.growth_rate[1, 1], np.quantile(whole.growth_rate[1, kept, 1], [0.1, 0.5])
    )
    assert_allclose(summary.covariance[1, 1], np.cov(deviation.T))
    assert_allclose(
        summary.sensitivity[1, 1], (deviation**2).mean(0) / (pulses[1, kept] ** 2).mean(0)
    )
    assert summary.to_dataframe()["failed"].tolist() == [0] * 4 + [1] * 4


def test_linear_range():
    # For x -> x², the linear prediction of a pulse p is off by the fraction |p| / 2x.
    found = jp.linear_range(SquareMap(), [[1.0], [3.0]], 1, key=jr.key(0), tolerance=0.05)
    assert_allclose(found.size, [0.1, 0.3], rtol=1e-6)
    assert np.isinf(jp.linear_range(Linear(-jnp.eye(2)), [[1.0, 2.0]], 1.0, key=jr.key(0)).size)
