import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp
from benchmarks import enrichment


def test_enrichment_sweep_and_its_gradient_on_both_sides_of_the_hopf_point():
    step = 1e-4
    Ks, rs = (
        np.add.outer(values, [-step, 0, step]).ravel()
        for values in ([0.7, 1.54, 1.6, 2.2], [4, 14])
    )
    result = jp.sweep(enrichment.worst_rate, {"K": Ks, "r": rs}, gradient=True)
    rate = result["rate"].values
    assert rate[1, 1] == pytest.approx(-0.139338, abs=1e-6)
    assert rate[10, 4] == pytest.approx(enrichment.scipy_rate(2.2, 14, 1e-10), abs=1e-6)
    assert (result["on_cycle"] == (result["K"] > 1.5634)).all()
    assert_allclose(result["d_rate_d_K"][1::3], (rate[2::3] - rate[::3]) / (2 * step), rtol=1e-4)
    assert_allclose(
        result["d_rate_d_r"][:, 1::3],
        (rate[:, 2::3] - rate[:, ::3]) / (2 * step),
        rtol=1e-4,
        atol=1e-6,
    )


class LogisticMap(jp.Map):
    r: float

    def __call__(self, t, x):
        return self.r * x * (1 - x)


def mean_abundance(r):
    found = jp.attractor(LogisticMap(r), [0.3], 200)
    return {"mean": found.weights @ found.states[:, 0], "period": jnp.nan_to_num(found.period)}


def test_a_map_through_rest_cycles_and_chaos():
    with pytest.warns(jp.ReliabilityWarning, match="not finite at 1 of 4 points.*chaotic"):
        result = jp.sweep(mean_abundance, {"r": [2.5, 3.2, 3.835, 3.9]}, gradient=True)
    assert result["period"].values.tolist() == [0, 2, 3, 0]
    assert_allclose(result["mean"][:2], [1.5 / 2.5, 4.2 / 6.4])
    assert_allclose(result["d_mean_d_r"][:2], [1 / 2.5**2, -0.5 / 3.2**2])
    assert np.isfinite(result["mean"][3]) and np.isnan(result["d_mean_d_r"][3])
    rates = jp.attractor(LogisticMap(3.2), [0.3], 200).measure(jp.growth_rates, 2)
    assert_allclose(rates.to_dataframe()["max"], np.log(0.16) / 2)


def test_gradients_through_chaos_are_called_out():
    with pytest.warns(jp.ReliabilityWarning, match="chaotic"):
        assert np.isnan(jax.grad(lambda r: mean_abundance(r)["mean"])(3.9))
    with pytest.warns(jp.ReliabilityWarning, match="separate by a factor"):
        jax.grad(lambda r: jp.linearize(LogisticMap(r), [0.3], np.arange(100)).steps.mean())(3.9)


def test_a_cycle_around_a_stable_equilibrium_is_not_mistaken_for_it():
    class Bistable(jp.Flow):
        def __call__(self, t, x):
            radius = x @ x
            return x * (radius - 1) * (4 - radius) / 20 + jnp.array([-x[1], x[0]])

    found = jax.vmap(lambda x: jp.attractor(Bistable(), jnp.array([x, 0]), 100))(
        jnp.array([0.5, 1.5])
    )
    assert found.at_equilibrium.tolist() == [True, False]
    assert_allclose(np.linalg.norm(found.states, axis=2).T, [[0, 2]] * 128, atol=1e-7)
    assert found.period[1] == pytest.approx(2 * np.pi)


def test_a_forced_flow():
    class Driven(jp.Flow):
        def __call__(self, t, x):
            return jnp.cos(t) - x

    found = jp.attractor(Driven(), [3.0], 5, forcing_period=2 * np.pi)
    assert_allclose(found.states[:, 0], (np.cos(found.ts) + np.sin(found.ts)) / 2, atol=1e-7)
    with pytest.raises(ValueError, match="forcing_period"):
        jp.attractor(Driven(), [3.0], 5)
