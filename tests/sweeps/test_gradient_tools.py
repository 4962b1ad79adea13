import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp
from jaxperturb.models import Periodic, RosenzweigMacArthur


class Harvested(jp.Flow):
    r: float
    effort: float

    def __call__(self, t, x):
        return x * (self.r * (1 - x) - self.effort)


def test_parameters_by_name():
    model = jp.with_parameters(
        RosenzweigMacArthur(K=Periodic(1, 0.5, 10)), {"K.amplitude": 0.2}, r=3
    )
    assert jp.parameters(model)["K.amplitude"] == 0.2 and model.r == 3
    with pytest.raises(ValueError, match="no parameter 'K.size'.*K.amplitude"):
        jp.with_parameters(model, {"K.size": 1})
    with pytest.raises(ValueError, match=r"r has shape \(3,\)"):
        jp.with_parameters(jp.scenarios.get("gilpin").model, r=[1, 2])


def test_elasticities():
    result = jp.elasticities(
        lambda model: jp.equilibrium(model, [0.7]).resilience, Harvested(2, 0.5)
    )
    table = result.to_dataframe().set_index("parameter")
    assert_allclose(table.loc[["r", "effort"]], [[1, 2 / 1.5], [-1, -0.5 / 1.5]])


def test_maximum_sustainable_yield_and_an_active_bound():
    def lost_catch(effort):
        return -effort * jp.equilibrium(Harvested(2.0, effort), [1.0]).state[0]

    best = jp.minimize(lost_catch, {"effort": (0, 1.7)}, start={"effort": 0.1})
    assert best.ok
    assert_allclose([best.parameters["effort"], best.value], [1, -0.5], atol=1e-5)
    boxed = jp.minimize(lambda x: ((x - jnp.array([0.3, 5])) ** 2).sum(), {"x": (np.zeros(2), 1)})
    assert_allclose(boxed.parameters["x"], [0.3, 1], atol=1e-4)
    with pytest.raises(jp.SolveError, match="not finite at the start"):
        jp.minimize(lambda x: jnp.log(-x), {"x": (1, 2)})


def test_the_hopf_point_and_its_gradient():
    def hopf(b):
        return jp.find_threshold(
            lambda K: jp.equilibrium(RosenzweigMacArthur(K=K, b=b), [0.3, 4]).resilience, 1, 2
        ).value

    assert_allclose(jax.value_and_grad(hopf)(1.0), [1.11 / 0.71] * 2, rtol=1e-9)
    with pytest.raises(jp.SolveError, match="change sign"):
        jp.find_threshold(jnp.exp, 0, 1)
    assert jax.vmap(lambda c: jp.find_threshold(lambda x: x - c, 0, 1).ok)(
        jnp.array([0.3, 2])
    ).tolist() == [True, False]


def test_a_pole_is_no_threshold():
    for fn in (
        jnp.tan,
        lambda x: 1e-9 / (x - 1.5),
        lambda x: jnp.sign(1.3 - x) * jnp.log(abs(x - 1.3)),
    ):
        with pytest.raises(jp.SolveError, match="pole near 1.[35]"):
            jp.find_threshold(fn, 1, 2)
    found = jax.vmap(
        lambda power: jp.find_threshold(lambda x: jnp.sign(x - 0.3) * abs(x - 0.3) ** power, 0, 1)
    )(jnp.array([-3, -0.2, 0, 0.2, 3]))
    assert_allclose(found.value, [np.nan, np.nan, 0.3, 0.3, 0.3], atol=1e-4)


def test_a_jump_is_a_threshold_without_a_derivative():
    def edge(c):
        return jp.find_threshold(lambda x: jnp.where(x > c, 1, -1) + x / 2, 0, 1).value

    assert_allclose(jax.value_and_grad(edge)(0.3), [0.3, np.nan])
