import jax
import jax.random as jr
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from jaxperturb import pulses

STATE = np.array([[10.0, 20, 40]])


def draw(sampler, states=STATE):
    return np.asarray(sampler.draw(states, 20_000, key=jr.key(0))[0])


def test_sphere_and_ball():
    sphere, ball = draw(pulses.Sphere(2.0)), draw(pulses.Ball(2.0))
    assert_allclose(np.linalg.norm(sphere, axis=1), 2)
    assert scipy.stats.kstest(sphere[:, 0], "uniform", (-2, 4)).pvalue > 0.01
    assert scipy.stats.kstest(np.linalg.norm(ball / 2, axis=1) ** 3, "uniform").pvalue > 0.01


def test_gaussian_with_a_singular_covariance():
    covariance = np.array([[1, -1, 0], [-1, 1, 0], [0, 0, 0]]) / 4
    sample = draw(pulses.Gaussian(covariance, mean=[1, 2, 3]))
    assert_allclose(sample.mean(0), [1, 2, 3], atol=0.02)
    assert_allclose(np.cov(sample.T), covariance, atol=0.01)


@pytest.mark.parametrize(
    ("kind", "power"),
    [(pulses.Proportional, 1), (pulses.Equal, 0), (pulses.InverselyProportional, -1)],
)
def test_pulses_scaled_by_abundance(kind, power):
    sample = draw(kind(0.1))
    assert_allclose(np.sqrt(np.mean((sample / STATE) ** 2, 1)), 0.1)
    assert np.median(np.abs(sample[:, 2] / sample[:, 0])) == pytest.approx(4.0**power, rel=0.05)


def test_negative_abundances():
    state = np.array([[0.5]])
    redrawn = draw(pulses.Gaussian(1.0), state)[:, 0]
    assert scipy.stats.kstest(redrawn, "truncnorm", (-0.5, np.inf)).pvalue > 0.01
    allowed = draw(pulses.Gaussian(1.0, negative="allow"), state)
    assert allowed.min() < -3
    assert_allclose(draw(pulses.Gaussian(1.0, negative="clip"), state), np.maximum(allowed, -0.5))
    with pytest.raises(ValueError, match="negative='clip'"):
        pulses.Gaussian(1e-4, mean=-1).draw(state, 2, key=jr.key(0))
    with pytest.raises(ValueError, match="negative='allow'"):
        pulses.Sphere(1.0).draw(-state, 2, key=jr.key(0))


def test_size_is_differentiable():
    def length(size):
        return jax.numpy.linalg.norm(pulses.Sphere(size).draw(STATE, 1, key=jr.key(0)))

    assert jax.grad(length)(3.0) == pytest.approx(1)


def test_variance_in_proportion_to_relative_abundance():
    sample = draw(pulses.Demographic(2.0), [[100, 0, 300]])
    assert scipy.stats.kstest(sample[:, 0], "norm").pvalue > 0.01
    assert_allclose(np.cov(sample.T), np.diag([1, 0, 3]), rtol=0.04, atol=0.04)
    assert not sample[:, 1].any()
    with pytest.raises(ValueError, match="every abundance"):
        draw(pulses.Demographic(1.0, negative="allow"), [[3, -1, 1]])
    with pytest.raises(ValueError, match="total abundance"):
        draw(pulses.Demographic(1.0), 0 * STATE)
