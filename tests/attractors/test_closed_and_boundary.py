import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxperturb as jp
from tests.attractors.systems import flow, iterated, units
from tests.references import central_difference, scipy_states


def epidemic(t, x, p):
    """SIRS, with births and deaths at the rate p[1] that bring the total to 1."""
    infected, recovered, waned = p[0] * x[0] * x[1], 0.1 * x[1], 0.05 * x[2]
    flows = [waned - infected + p[1], infected - recovered, recovered - waned]
    return [flows[i] - p[1] * x[i] for i in range(3)]


@given(units(3), st.floats(0.5, 3))
def test_a_total_is_kept_and_left_out_of_resilience(unit, total):
    infected = (total - 0.2) / 3
    expected = np.array([0.2, infected, 2 * infected])
    rest = jp.equilibrium(flow(epidemic, [0.5, 0], unit), (expected + [0.03, 0.02, -0.05]) * unit)
    reduced = np.linalg.eigvals([[-0.5 * infected - 0.05, -0.15], [0.5 * infected, 0]])
    assert_allclose(rest.state / unit, expected, rtol=1e-9)
    assert rest.conserved == 1 and rest.stable and rest.eigenvalues[-1] == 0
    assert rest.resilience == pytest.approx(-reduced.real.max(), rel=1e-6)


@given(units(3), st.floats(-11, -3))
def test_a_slow_leak_is_no_total(unit, decades):
    rest = jp.equilibrium(flow(epidemic, [0.5, 10**decades], unit), [0.25, 0.3, 0.6] * unit)
    assert rest.conserved == 0
    assert_allclose([(rest.state / unit).sum(), rest.resilience], [1, 10**decades], rtol=1e-4)


def test_a_closed_system_without_its_disease():
    rest = jp.equilibrium(flow(epidemic, [0.04, 0], np.ones(3)), [1.9, 0.05, 0.05])
    assert_allclose(rest.state, [2, 0, 0])
    assert_allclose(rest.eigenvalues, [-0.02, -0.05, 0])


def binding(t, x, p):
    """A map in which p[1] units of one pool bind one of another, so two totals are kept."""
    bound = 0.1 * (p[0] * x[0] * x[1] - x[2])
    return [x[0] - p[1] * bound, x[1] - bound, x[2] + bound]


def test_two_totals_with_weights_that_are_parameters():
    def exact(v):
        k, n, a, b, c = v
        first, second = a + n * c, b + c
        half = (k * first + k * n * second + 1) / (2 * k * n)
        c = half - np.sqrt(half**2 - first * second / n)
        a, b = first - n * c, second - c
        return np.array([a, b, c, -np.log(1 - 0.1 * (k * (n * b + a) + 1))])

    def found(v):
        rest = jp.equilibrium(iterated(binding, v[:2], np.ones(3)), v[2:])
        return jnp.append(rest.state, rest.resilience)

    points = np.array([[1.0, 2, 1, 0.5, 0.2], [0.4, 3, 2, 1, 0]])
    slopes, values = jax.jit(jax.vmap(jax.jacrev(lambda v: (found(v),) * 2, has_aux=True)))(points)
    assert_allclose(values, [exact(v) for v in points], rtol=1e-9)
    assert_allclose(slopes, [central_difference(exact, v) for v in points], atol=1e-7)


def test_a_seasonal_epidemic_with_a_biennial_cycle_and_its_total():
    def seasonal(t, x, p, cos=jnp.cos):
        infected = 100 * (1 + p[0] * cos(2 * np.pi * t)) * x[0] * x[1]
        return [0.2 * x[2] - infected, infected - 50 * x[1], 50 * x[1] - 0.2 * x[2]]

    def start(v):
        model, x0 = flow(seasonal, v[:1], np.ones(3)), v[1] * jnp.array([0.5, 0.002, 0.498])
        found = jp.attractor(model, x0, 60.0, forcing_period=1.0, samples=4)
        return found.states[0], (found.states[0], found.period)

    evaluate = jax.jit(jax.jacfwd(start, has_aux=True))
    for amplitude, period in (0.01, 1), (0.08, 2):
        point = np.array([amplitude, 1.0])
        slopes, (x, found_period) = evaluate(point)
        run = scipy_states(lambda t, x, p=point: seasonal(t, x, p, np.cos), x, np.arange(3.0))
        assert found_period == period and x.sum() == pytest.approx(1, abs=1e-9)
        assert [np.allclose(later, x, rtol=1e-5) for later in run[1:]] == [period == 1, True]
        differences = central_difference(lambda v: evaluate(v)[1][0], point)
        assert_allclose(slopes, differences, rtol=1e-3, atol=1e-6)


def grazing(t, x, p):
    """With a Hill exponent p[0], and a grazer that has other food if p[1] > 0.2."""
    eaten = x[1] * x[0] ** p[0] / (0.4 ** p[0] + x[0] ** p[0])
    return [x[0] * (x[0] - 0.25) * (1 - x[0]) - eaten, 0.5 * eaten + x[1] * (p[1] - 0.2 - x[1])]


@given(st.floats(1.01, 3), units(2), st.sampled_from([0.0, 0.7]))
def test_boundary_equilibria_with_hill_exponents(power, unit, food):
    grazer = max(food - 0.2, 0)
    rest = jp.equilibrium(
        flow(grazing, [power, food], unit), np.array([0, grazer]) * unit + unit / 200
    )
    assert_allclose(rest.state / unit, [0, grazer], rtol=1e-9)
    assert_allclose(np.sort(rest.eigenvalues.real), np.sort([-0.25, -abs(food - 0.2)]), atol=1e-9)


def test_a_power_below_one_has_eigenvalues_only_if_both_species_are_missing():
    rest = jp.equilibrium(flow(grazing, [0.7, 0], np.ones(2)), [0.003, 0.002])
    assert_allclose(rest.eigenvalues, [-0.2, -0.25])
    with pytest.raises(jp.SolveError, match="no finite slope by x1"):
        jp.equilibrium(flow(grazing, [0.7, 0.7], np.ones(2)), [0.003, 0.5])


def test_gradients_at_a_boundary_are_finite():
    def resilience(p):
        return jp.equilibrium(flow(grazing, p, np.ones(2)), [0.003, 0.1]).resilience

    assert_allclose(jax.grad(resilience)(jnp.array([1.2, 0.3])), [0, 1], atol=1e-12)
