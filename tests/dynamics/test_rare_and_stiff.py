import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from scipy.integrate import solve_ivp

import jaxperturb as jp

BIRTHS = 1 / 8000


def epidemic(t, x):
    susceptible, exposed, infectious = x
    infections = 0.6 * susceptible * infectious
    return jnp.array(
        [
            BIRTHS * (1 - susceptible) - infections,
            infections - exposed / 4,
            exposed / 4 - infectious / 6,
        ]
    )


@pytest.fixture(scope="module")
def after_a_trough():
    """Solved in logarithms, from which no population is ever lost."""

    def in_logs(t, u):
        s, e, i = np.exp(u[0]), u[1], u[2]
        births = BIRTHS * (1 / s - 1) - 0.6 * np.exp(i)
        return [births, 0.6 * s * np.exp(i - e) - 1 / 4, np.exp(e - i) / 4 - 1 / 6]

    run = solve_ivp(in_logs, (0, 6000), np.log([0.9, 0.05, 0.05]), "DOP853", rtol=1e-13, atol=1e-13)
    assert run.y[2].min() < -100
    return np.exp(run.y[:, -1])


@pytest.mark.parametrize("solver", [None, diffrax.Kvaerno5()], ids=["default", "implicit"])
def test_an_epidemic_returns_from_its_trough_whatever_the_output_times(after_a_trough, solver):
    for ts in [0, 1, 6000], [0, 2500, 6000]:
        lin = jp.simulate(epidemic, [0.9, 0.05, 0.05], ts, solver=solver)
        assert (lin.states > 0).all()
        np.testing.assert_allclose(lin.states[-1], after_a_trough, rtol=1e-3 if solver else 1e-6)


def test_a_start_on_an_isocline_keeps_the_invariant():
    model = jp.models.LotkaVolterra([1.0, -1.0], [[0.0, -1.0], [1.0, 0.0]])
    x = np.asarray(jp.simulate(model, [60.0, 1.0], np.linspace(0, 300, 40)).states)
    assert x.min() < 1e-20
    np.testing.assert_allclose((x - np.log(x)).sum(1), 61 - np.log(60), rtol=1e-8)


def test_the_faintest_immigration_sets_the_recovery():
    # x(40) is about m ∫ exp(200 − (t − 20)²/2) dt.
    end = jp.simulate(lambda t, x: 1e-40 + x * (t - 20), 1.0, [0, 40]).states[-1, 0]
    np.testing.assert_allclose(end, 1e-40 * np.exp(200) * np.sqrt(2 * np.pi), rtol=1e-7)


def test_a_front_that_starts_from_empty_patches_is_exact():
    end = jp.simulate(lambda t, x: jnp.append(0, x[:-1]) - x, np.eye(60)[0], [0, 20]).states[-1]
    np.testing.assert_allclose(end, scipy.stats.poisson.pmf(np.arange(60), 20), rtol=1e-7)


def test_a_state_that_sinks_into_rounding_noise_does_not_stall():
    def deviation(t, x):
        return (3 + x) * (1 - (3 + x) / 3)

    solver = jp.Solver(max_steps=500)
    assert abs(jp.simulate(deviation, 0.5, [0, 200], solver=solver).states[-1, 0]) < 1e-12


def test_a_stiff_propagator_matches_scipy():
    def plankton(t, x):
        uptake = 3e3 * x[0] / (0.02 + x[0]) * x[1]
        return jnp.array([1 - uptake - 0.2 * x[0], uptake - 0.5 * x[1] ** 2])

    @jax.jit
    def with_tangents(t, y):
        jacobian = jax.jacfwd(plankton, 1)(t, y[:2])
        change = jacobian @ y[2:6].reshape(2, 2)
        return jnp.concatenate([plankton(t, y[:2]), change.ravel(), jnp.trace(jacobian)[None]])

    y = solve_ivp(with_tangents, (0, 2), [1, 0.1, 1, 0, 0, 1, 0], "LSODA", rtol=1e-10, atol=1e-14).y
    largest = np.log(np.linalg.norm(y[2:6, -1].reshape(2, 2), 2))
    lin = jp.linearize(plankton, [1, 0.1], [0, 0.5, 2], solver=diffrax.Kvaerno5())
    rates = jp.growth_rates(lin, steps=2)
    np.testing.assert_allclose(2 * rates.max[0], largest, rtol=1e-5)
    # The two singular values multiply to the determinant.
    np.testing.assert_allclose(2 * rates.min[0], y[6, -1] - largest, rtol=1e-5)


def test_thirty_stiff_species_match_the_exponential():
    rng = np.random.default_rng(0)
    matrix = rng.uniform(0, 0.02, (30, 30)) - np.diag(np.logspace(0, 5, 30))
    lin = jp.linearize(lambda t, x: 1 + matrix @ x, np.ones(30), [0, 1], solver=diffrax.Kvaerno5())
    np.testing.assert_allclose(lin.steps[0], scipy.linalg.expm(matrix), atol=1e-7)
