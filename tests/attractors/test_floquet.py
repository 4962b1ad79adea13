import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxperturb as jp
from tests.attractors.systems import flow, iterated
from tests.references import central_difference


def driven(t, x, matrix):
    return matrix @ x + 1 + jnp.sin(2 * jnp.pi * t / 40)


def with_blocks(*blocks):
    diagonal = scipy.linalg.block_diag(*blocks)
    basis = np.random.default_rng(1).normal(size=diagonal.shape)
    return basis @ diagonal @ np.linalg.inv(basis)


def spiral(real, imaginary):
    return [[real, imaginary], [-imaginary, real]]


@pytest.mark.parametrize(
    "matrix",
    [
        with_blocks(-0.05, spiral(-3, 1), -3.1, -20),
        with_blocks(spiral(-0.1, 2), -0.5, spiral(-30, 4)),
        np.diag([-9, -0.1, -2, -2, -0.4]),
    ],
)
def test_every_exponent_of_a_strongly_contracting_flow(matrix):
    expected = np.sort(np.linalg.eigvals(matrix).real)[::-1]
    for unit in np.ones(len(matrix)), np.logspace(-6, 9, len(matrix)):
        orbit = jp.periodic_orbit(flow(driven, matrix, unit), unit, 40.0, samples=4)
        assert_allclose(orbit.floquet_exponents, expected, rtol=1e-6)
        assert orbit.stable and orbit.resilience == pytest.approx(-expected[0])


def test_the_exponents_of_a_map_and_their_gradients():
    def found(matrix):
        orbit = jp.periodic_orbit(iterated(driven, matrix, np.ones(4)), np.ones(4), 40)
        return (orbit.floquet_exponents,) * 2

    def exact(matrix):
        return np.sort(np.log(np.abs(np.linalg.eigvals(matrix))))[::-1]

    evaluate = jax.jit(jax.jacrev(found, has_aux=True))
    matrix = with_blocks(0.9, spiral(0.1, 0.2), -0.02)
    slopes, values = evaluate(matrix)
    assert_allclose(values, exact(matrix), rtol=1e-8)
    assert_allclose(slopes, central_difference(exact, matrix, 1e-7), rtol=1e-4, atol=1e-6)

    slopes, values = evaluate(with_blocks(0.9, 0.3, 0.1, 0.0))
    assert_allclose(values, [*np.log([0.9, 0.3, 0.1]), -np.inf], rtol=1e-8)
    assert np.isfinite(slopes).all()
