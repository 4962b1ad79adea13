import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose

import jaxperturb as jp
from tests.references import central_difference, resource_consumer, scipy_states


class Logistic(jp.Flow):
    r: float

    def __call__(self, t, x):
        return self.r * x * (1 - x)


class Linear(jp.Flow):
    A: jax.Array

    def __call__(self, t, x):
        return self.A @ x


class Square(jp.Flow):
    c: float = 1.0

    def __call__(self, t, x):
        return self.c * x**2


class SquareMap(jp.Map):
    c: float = 1.0

    def __call__(self, t, x):
        return self.c * x**2


def test_a_crash_to_vanishing_abundance_is_followed_accurately():
    ts = np.linspace(0, 120, 5)
    states = jp.simulate(jp.models.RosenzweigMacArthur(K=8), [0.5, 5], ts).states
    expected = scipy_states(
        lambda t, x: resource_consumer(t, np.exp(x), K=8) / np.exp(x), np.log([0.5, 5]), ts
    )
    assert expected.min() < np.log(1e-12)
    assert_allclose(np.log(states), expected, atol=1e-6)


def test_a_state_that_settles_into_rounding_noise_at_zero():
    class Relaxing(jp.Flow):
        def __call__(self, t, x):
            return 1 - jnp.exp(x)

    assert abs(jp.simulate(Relaxing(), [1.0], [0, 200]).states[1, 0]) < 1e-12


def test_units_do_not_matter():
    s, units = jp.scenarios.get("gilpin"), np.array([1e-6, 1e9, 1])
    scaled = jp.models.LotkaVolterra(s.model.r, s.model.A / units, s.species)
    plain = jp.linearize(s.model, s.x0, [0, 2, 4])
    other = jp.linearize(scaled, s.x0 * units, [0, 2, 4])
    assert_allclose(other.rescale(units).steps, plain.steps, atol=1e-6)


def test_a_stiff_model_with_an_implicit_solver():
    A = jnp.array([[-1.0, 0], [0, -1e6]])
    basis = jnp.array([[0.6, 0.8], [-0.8, 0.6]])
    model = Linear(basis @ A @ basis.T)
    lin = jp.linearize(model, [1.0, 0.0], [0, 1, 2], solver=diffrax.Kvaerno5())
    assert_allclose(lin.states[2], 0.6 * np.exp(-2) * basis[:, 0], rtol=1e-6)
    rates = jp.growth_rates(lin, 2)
    assert_allclose([rates.min[0], rates.max[0]], [-1e6, -1], rtol=1e-6)
    with pytest.raises(jp.SolveError, match="Kvaerno5"):
        jp.simulate(model, [1.0, 0.0], [0, 2])


def test_many_species():
    A = np.random.default_rng(0).normal(size=(20, 20)) / 4
    lin = jp.linearize(Linear(jnp.asarray(A)), np.ones(20), [0, 0.5, 2])
    assert_allclose(lin.steps[1], scipy.linalg.expm(1.5 * A), atol=1e-8)


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_extreme_rates_of_a_long_interval_with_and_without_cofactors(size):
    matrix = np.random.default_rng(size).normal(size=(size, size)) - np.diag(5.0 * np.arange(size))
    lin = jp.linearize_along(Linear(matrix), np.zeros((2, size)), [0, 20])
    rates = jp.growth_rates(lin, 20)
    forward, backward = (np.linalg.norm(scipy.linalg.expm(t * matrix), 2) for t in (20, -20))
    assert_allclose([rates.max[0], -rates.min[0]], np.log([forward, backward]) / 20, atol=1e-7)


def test_linearizing_along_given_states():
    x = np.array([[0.2], [np.nan], [0.7], [0.9]])
    lin = jp.linearize_along(Logistic(1.0), x, [0, 1, 2, 4])
    growth = np.exp([[1.0], [1.0], [2.0]])
    assert_allclose(lin.steps[:, 0], growth / (1 + x[:-1] * (growth - 1)) ** 2, rtol=1e-7)


def test_noise_has_the_exact_stationary_distribution():
    def end(key):
        return jp.simulate(Logistic(1.0), [0.5], [0, 20], noise=0.8, key=key).states[1, 0]

    samples = jax.vmap(end)(jr.split(jr.key(0), 3000))
    assert samples.min() > 0
    assert scipy.stats.kstest(samples, "gamma", (2 / 0.64 - 1, 0, 0.64 / 2)).pvalue > 0.01


def test_noise_is_differentiable():
    def end(p):
        return jp.simulate(Logistic(p[0]), [0.5], [0, 1, 3], noise=p[1], key=jr.key(1)).states[2, 0]

    p = jnp.array([1.0, 0.3])
    assert_allclose(jax.grad(end)(p), central_difference(end, p), atol=1e-7)


def test_noise_on_a_map_has_mean_one():
    def step(key):
        return jp.simulate(SquareMap(), [2.0], [0, 1], noise=0.5, key=key).states[1, 0]

    logs = np.log(jax.vmap(step)(jr.split(jr.key(0), 3000)) / 4)
    assert scipy.stats.kstest(logs, scipy.stats.norm(-0.125, 0.5).cdf).pvalue > 0.01


@pytest.mark.parametrize(("model", "ts"), [(Square, [0, 0.5, 2]), (SquareMap, [0, 1, 12])])
def test_a_failure_raises_alone_and_is_flagged_in_a_batch(model, ts):
    with pytest.raises(jp.SolveError, match=f"between t = {ts[1]} and t = {ts[2]}"):
        jp.linearize(model(), [1.9], ts)

    def member(c, x0):
        lin = jp.linearize(model(c), x0, ts)
        return jp.growth_rates(lin, steps=1).max[0], lin.ok

    def total(c, starts):
        rates, ok = jax.vmap(member, (None, 0))(c, starts)
        return jnp.where(ok, rates, 0).sum(), (rates, ok)

    gradient, (rates, ok) = jax.grad(total, has_aux=True)(1.0, jnp.array([[0.2], [1.9]]))
    assert ok.tolist() == [True, False] and np.isnan(rates[1])
    exact = (-4 * np.log(0.9), 0.4 / 0.9) if model is Square else (np.log(0.4), 1.0)
    assert_allclose([rates[0], gradient], exact, rtol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ts": [0, 2, 1]}, "increase strictly"),
        ({"x0": [np.nan]}, "x0 must be finite"),
        ({"x0": [[0.5]]}, r"x0 must have shape \(S,\)"),
        ({"noise": 0.1}, "key="),
        ({"solver": diffrax.Euler()}, "adaptive"),
        ({"model": SquareMap(), "ts": [0, 0.5]}, "whole numbers"),
        ({"model": jp.models.HastingsPowell()}, "has 3 species"),
        ({"model": Linear(np.ones((2, 1)))}, "one value per species"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        jp.simulate(**{"model": Logistic(1.0), "x0": [0.5], "ts": [0, 1]} | arguments)
