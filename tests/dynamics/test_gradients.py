import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp
from jaxperturb.models import LotkaVolterra, RosenzweigMacArthur
from tests.references import central_difference

EQUILIBRIUM = jp.scenarios.get("rosenzweig_macarthur_equilibrium").x0


def rates(parameters, x0):
    # Long intervals, over which a solver that saw only the resting state would take single steps.
    lin = jp.linearize(RosenzweigMacArthur(K=parameters[0], r=parameters[1]), x0, [0, 6, 12])
    result = jp.growth_rates(lin, 6)
    return jnp.stack([result.min[1], result.median[1], result.max[1]])


@pytest.mark.parametrize("derivative", [jax.jacrev, jax.jacfwd])
def test_every_transformation_at_and_off_an_equilibrium(derivative):
    parameters, starts = jnp.array([[1.0, 5.0], [1.8, 5.0]]), jnp.array([EQUILIBRIUM, [0.5, 4.9]])
    found = jax.jit(jax.vmap(derivative(rates)))(parameters, starts)
    for gradient, p, x0 in zip(found, parameters, starts, strict=True):
        assert_allclose(
            gradient, central_difference(lambda p, x0=x0: rates(p, x0), p, 1e-4), atol=2e-6
        )


def test_gradient_with_respect_to_a_model_of_plain_floats_and_through_a_closure():
    class Decay(jp.Flow):
        rate: float

        def __call__(self, t, x):
            return -self.rate * x

    def end(model):
        return jp.simulate(model, [1.0], [0, 2]).states[1, 0]

    assert jax.grad(end)(Decay(0.5)).rate == pytest.approx(-2 * np.exp(-1))
    forced = jax.grad(lambda a: end(Decay(jp.models.TimeFunction(lambda t: a * t))))
    assert forced(0.5) == pytest.approx(-2 * np.exp(-1))
    assert jax.hessian(lambda rate: end(Decay(rate)))(0.5) == pytest.approx(4 * np.exp(-1))


def test_reverse_mode_for_many_parameters_ignores_a_failed_member():
    rng = np.random.default_rng(0)
    A, direction = 0.1 * rng.normal(size=(5, 5)) - np.eye(5), rng.normal(size=(5, 5))

    def rate(A, x0):
        lin = jp.linearize(LotkaVolterra(jnp.ones(5), A), x0, [0, 1, 2])
        return jnp.where(lin.ok, jp.growth_rates(lin, 1).median[1], 0)

    # A negative abundance runs away in finite time.
    starts = jnp.array([[0.5] * 5, [-3.0] * 5])
    gradient = jax.jit(jax.grad(lambda A: jax.vmap(rate, (None, 0))(A, starts).sum()))(A)
    expected = central_difference(lambda t: rate(A + t * direction, starts[0]), 0.0, 1e-4)
    assert (gradient * direction).sum() == pytest.approx(expected, abs=1e-6)


def test_reverse_mode_for_a_large_community():
    rng = np.random.default_rng(0)
    A, direction = 0.02 * rng.normal(size=(33, 33)) - np.eye(33), rng.normal(size=(33, 33))

    def rate(A):
        lin = jp.linearize_along(LotkaVolterra(jnp.ones(33), A), np.full((2, 33), 0.5), [0, 1])
        return jp.growth_rates(lin, 1).median[0]

    expected = central_difference(lambda t: rate(A + t * direction), 0.0, 1e-4)
    assert (jax.grad(rate)(A) * direction).sum() == pytest.approx(expected, abs=1e-6)
