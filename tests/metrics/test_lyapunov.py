import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp

from_jacobians = jp.Linearization.from_jacobians


def test_lorenz():
    class Lorenz(jp.Flow):
        sigma: float
        rho: float
        beta: float

        def __call__(self, t, s):
            x, y, z = s
            return jnp.array([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z])

    lin = jp.linearize(Lorenz(10.0, 28.0, 8 / 3), [1, 1, 1], np.arange(0, 5000, 0.5))
    spectrum = jp.lyapunov_spectrum(lin, warmup=50)
    assert_allclose(spectrum.exponents, [0.906, 0, -14.57], atol=0.015)
    assert spectrum.exponents.sum() == pytest.approx(-41 / 3, abs=1e-9)
    assert np.isnan(spectrum.running[:101]).all() and np.isfinite(spectrum.running[101:]).all()
    assert_allclose(jp.lyapunov_spectrum(lin, warmup=50, k=1).exponents, spectrum.exponents[:1])


def test_decay_over_a_hundred_thousand_steps():
    class Decay(jp.Flow):
        def __call__(self, t, x):
            return -x

    lin = jp.linearize(Decay(), [1.0], np.arange(100_001))
    assert jp.lyapunov_spectrum(lin).exponents[0] == pytest.approx(-1, abs=1e-9)
    assert jp.growth_rates(lin, 100_000).max[0] == pytest.approx(-1, abs=1e-7)


@pytest.mark.parametrize("size", [3, 9])
def test_constant_matrix_gives_its_eigenvalues_and_their_derivative(size):
    rates = np.linspace(-2, 1, size)
    matrix = np.diag(rates) + np.triu(np.ones((size, size)), 1) / 4

    def exponents(scale, k=None):
        lin = from_jacobians(np.arange(200), scale * jnp.tile(matrix, (200, 1, 1)))
        return jp.lyapunov_spectrum(lin, warmup=100, k=k).exponents

    assert_allclose(jax.jvp(exponents, (1.0,), (1.0,)), [rates[::-1]] * 2, atol=1e-9)
    assert_allclose(exponents(1.0, k=2), rates[:-3:-1], atol=1e-9)


def test_exponents_hidden_by_rounding_are_not_invented():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    matrix = basis @ np.diag([0.0, -60, -90]) @ basis.T
    lin = from_jacobians(np.arange(9), np.tile(matrix, (9, 1, 1)))
    with pytest.warns(jp.ReliabilityWarning, match="closely spaced"):
        assert_allclose(
            jp.lyapunov_spectrum(lin, warmup=2).exponents, [0, np.nan, np.nan], atol=1e-9
        )


def test_gaps_are_skipped_and_a_singular_step_gives_minus_infinity():
    steps = np.tile(np.diag([2.0, 0.5]), (5, 1, 1))
    steps[1] = np.nan
    assert_allclose(
        jp.lyapunov_spectrum(from_jacobians(np.arange(5), steps, "discrete")).exponents,
        np.log([2, 0.5]),
    )
    steps[2, 1, 1] = 0
    assert_allclose(
        jp.lyapunov_spectrum(from_jacobians(np.arange(5), steps, "discrete")).exponents,
        [np.log(2), -np.inf],
    )
