import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.linalg as sl
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jaxperturb as jp

pytestmark = pytest.mark.filterwarnings("error::jaxperturb.ReliabilityWarning")
EYE, TIMES = np.eye(3), ["continuous", "discrete"]


def stable_system(seed, time):
    rng = np.random.default_rng(seed)
    J, root = rng.normal(size=(2, 3, 3))
    J -= (np.linalg.eigvals(J).real.max() + 10 ** rng.uniform(-2, 0)) * EYE
    return J if time == "continuous" else sl.expm(J), root @ root.T


def scipy_covariance(matrix, noise, time):
    if time == "continuous":
        return sl.solve_continuous_lyapunov(matrix, -noise)
    return sl.solve_discrete_lyapunov(matrix, noise)


def constant(matrix, time, ts=(0.0,)):
    return jp.Linearization.from_jacobians(ts, jnp.broadcast_to(matrix, (len(ts), 3, 3)), time)


@pytest.mark.parametrize("time", TIMES)
@given(seed=st.integers(0, 10_000))
def test_the_stationary_covariance_and_its_causes_match_scipy(time, seed):
    matrix, noise = stable_system(seed, time)
    result = jp.stationary_variability(constant(matrix, time), noise)
    C = scipy_covariance(matrix, noise, time)
    assert_allclose(result.covariance, C, rtol=1e-8, atol=1e-9)
    assert_allclose(result.suffered, np.diag(C) / np.trace(C), rtol=1e-8)
    own = [np.trace(scipy_covariance(matrix, e[:, None] * noise, time)) for e in EYE]
    assert_allclose(result.caused, np.array(own) / np.trace(C), atol=1e-8)


@pytest.mark.parametrize("time", TIMES)
@given(seed=st.integers(0, 10_000))
def test_the_equilibrium_measures_match_their_definitions(time, seed):
    matrix, noise = stable_system(seed, time)
    result, flow = jp.stationary_variability(constant(matrix, time), noise), time == "continuous"
    B, C = sl.expm(matrix) if flow else matrix, scipy_covariance(matrix, noise, time)
    operator = np.kron(matrix, EYE) + np.kron(EYE, matrix) if flow else np.eye(9) - np.kron(B, B)

    def resistance(w):
        return sl.svdvals((1j * w if flow else np.exp(1j * w)) * EYE - matrix)[-1]

    grid = np.linspace(0, np.pi * (1 + flow), 600)
    near = grid[np.argmin(list(map(resistance, grid)))] + np.array([-1, 1]) * grid[1]
    expected = {
        "interaction_share": abs(np.linalg.det(B)) ** (2 / 3),
        "mean_return": abs(np.linalg.eigvals(B)).max(),
        "variance_return": abs(np.linalg.eigvals(np.kron(B, B))).max(),
        "mean_reactivity": np.trace(B @ C @ B.T) / np.trace(C) - 1,
        "worst_reactivity": sl.svdvals(B)[0] ** 2 - 1,
        "stochastic_invariability": sl.svdvals(operator)[-1] / 2,
        "deterministic_invariability": minimize_scalar(
            resistance, bounds=near, options={"xatol": 1e-10}
        ).fun,
    }
    for name, value in expected.items():
        assert getattr(result, name) == pytest.approx(value, rel=1e-6), name
    if flow:
        order = ["initial_resilience", "stochastic_invariability", "deterministic_invariability"]
        assert (np.diff([getattr(result, name) for name in [*order, "resilience"]]) > -1e-9).all()


@pytest.mark.parametrize("time", TIMES)
def test_units_and_time_scales_far_apart_lose_nothing(time):
    units, J = np.array([1e-6, 1, 1e6]), np.array([[-1e3, 1, 0], [1, -1, 0.1], [0, -0.01, -1e-3]])
    matrix = J if time == "continuous" else sl.expm(J)
    lin = constant(matrix * units[:, None] / units, time)
    result = jp.stationary_variability(lin, np.diag(units**2))
    assert_allclose(result.variance / units**2, np.diag(scipy_covariance(matrix, EYE, time)), 1e-8)


@pytest.mark.parametrize("time", TIMES)
@given(seed=st.integers(0, 10_000))
def test_constant_dynamics_build_up_as_the_closed_form_says(time, seed):
    (matrix, noise), flow = stable_system(seed, time), time == "continuous"
    ts = np.array([0, 0.3, 2, 5000] if flow else [0, 1, 2, 3])
    result, C = (
        jp.variability(constant(matrix, time, ts), noise),
        scipy_covariance(matrix, noise, time),
    )
    for row, t in enumerate(ts):
        phi = sl.expm(matrix * t) if flow else np.linalg.matrix_power(matrix, t)
        assert_allclose(result.covariance[row], C - phi @ C @ phi.T, rtol=1e-7, atol=1e-8)
    if flow:
        limit = jp.stationary_variability(constant(matrix, time), noise)
        assert_allclose(result.caused[-1], limit.caused, atol=1e-7)


class Ricker(jp.Map):
    def __call__(self, t, x):
        return x * jnp.exp(2.2 * (1 - x - 0.2 * x[::-1]))


@pytest.mark.parametrize("flow", [True, False])
def test_the_covariance_along_a_trajectory_matches_a_monte_carlo(flow):
    forced, runs, sd = jp.scenarios.get("rosenzweig_macarthur_forced"), 4000, np.array([2, 1]) / 1e3
    model, x0, ts = Ricker(), np.array([0.3, 1.2]), np.arange(9.0)
    if flow:
        model, x0, ts = forced.model, forced.x0, np.linspace(0, 8, 81)
    result = jp.variability(jp.linearize(model, x0, ts), sd**2, scaling="proportional")
    rows = slice(None, None, len(ts) // 8)
    keys = jr.split(jr.key(0), runs)
    states = jax.vmap(lambda key: jp.simulate(model, x0, ts[rows], noise=sd, key=key).states)(keys)
    for C, sample in zip(result.covariance[rows][1:], states.swapaxes(0, 1)[1:], strict=True):
        standard_error = np.sqrt((np.outer(np.diag(C), np.diag(C)) + C**2) / runs)
        assert (np.abs(np.cov(sample.T) - C) < 4 * standard_error).all()
    with pytest.warns(jp.ReliabilityWarning, match="no equilibrium"):
        jp.stationary_variability(jp.linearize(model, x0, ts))
    coarse = jp.linearize(model, x0, 16 * ts)
    if flow:
        with pytest.warns(jp.ReliabilityWarning, match="more closely spaced"):
            jp.variability(coarse, sd**2, scaling="proportional")
    else:
        with pytest.raises(ValueError, match="every iteration"):
            jp.variability(coarse)


@pytest.mark.parametrize("time", TIMES)
def test_gradients_match_finite_differences(time):
    matrix, noise = stable_system(3, time)
    directions = np.random.default_rng(0).normal(size=(4, 3, 3)) / 10

    def measures(p):
        matrices = (matrix + p * directions).at[1].set(jnp.nan)
        lin = jp.Linearization.from_jacobians([0, 1, 2, 3], matrices, time)
        rest = jp.stationary_variability(constant(matrices[0], time), noise * (1 + p))
        path = jp.variability(lin, noise * (1 + p))
        parts = rest.covariance, rest.caused, path.covariance[3], path.caused[3], path.suffered[1]
        worst = rest.stochastic_invariability, rest.deterministic_invariability, rest.mean_return
        return jnp.concatenate([jnp.ravel(part) for part in (*parts, *worst)])

    both = jax.jit(lambda p: (measures(p), jax.jacrev(measures)(p)))
    assert_allclose(both(0.0)[1], (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6, rtol=1e-5, atol=1e-7)


def test_a_gap_starts_afresh_and_chaos_overflows_no_share():
    matrices = np.array([1e100 * np.diag([1, 0.5, 0.5]), EYE, EYE, EYE] * 3)
    matrices[[4, 5]], matrices[:4] = np.nan, matrices[0]
    result = jp.variability(jp.Linearization.from_jacobians(range(12), matrices, "discrete"))
    assert_allclose(result.suffered[4], np.array([64, 1, 1]) / 66)
    assert_allclose(result.variance[5:9, 0], [np.nan, 0, 1, 2])
    assert list(result.to_dataframe()) == ["time", "species", "variance", "suffered", "caused"]


def test_no_stationary_spread_is_claimed_where_there_is_none():
    cycle_of_stocks = np.array([[-1, 0, 2], [1, -3, 0], [0, 3, -2]])
    for matrix in cycle_of_stocks, EYE:
        with pytest.warns(jp.ReliabilityWarning, match="without limit"):
            result = jp.stationary_variability(constant(matrix, "continuous"))
        assert not result.stable and np.isnan(result.to_dataframe()["variance"]).all()
    with pytest.raises(ValueError, match="needs abundances"):
        jp.stationary_variability(constant(-EYE, "continuous"), scaling="demographic")


def test_intervals_apply_and_the_noise_scales_with_abundance():
    def decay(rate):
        return jp.Linearization.from_jacobians(
            [0, 1], -rate * jnp.ones((2, 1, 1)), states=[[4]] * 2
        )

    def spread(lin):
        return jp.stationary_variability(lin, scaling="demographic"), jp.variability(lin)

    bounds = jp.intervals(spread, jax.vmap(decay)(jnp.arange(1, 100) / 100))
    assert_allclose(bounds.upper[0].variance, 4 / (2 * 0.05))
    assert_allclose(bounds.lower[1].variance[1], -np.expm1(-1.9) / 1.9)


def test_impulses_are_not_taken_for_an_equilibrium():
    harvested = jp.models.Impulsive(lambda t, x: -x, period=1.0, multiply=0.2)
    with pytest.warns(jp.ReliabilityWarning, match="no equilibrium"):
        jp.stationary_variability(jp.linearize(harvested, 1.0, np.arange(0, 10, 0.05)))
    assert jp.stationary_variability(constant(-EYE, "continuous", (0.0, 1.0))).stable
