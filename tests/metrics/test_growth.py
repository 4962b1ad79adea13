import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxperturb as jp
from tests.references import (
    central_difference,
    exact_product,
    resource_consumer,
    scipy_states,
    svd_rates,
)

from_jacobians = jp.Linearization.from_jacobians


def triple(rates, *index):
    return np.array([rates.min[index], rates.median[index], rates.max[index]])


def product(steps):
    return functools.reduce(lambda so_far, step: step @ so_far, steps)


CHAOS = {
    42: (-0.3172270, 0.0196634, 0.0321902),
    84: (-0.3830682, 0.0234146, 0.0296236),
    210: (-0.4091282, 0.0222353, 0.0248511),
    420: (-0.378804, 0.012807, 0.014115),
}


@pytest.mark.parametrize("spacing", [1, 42])
def test_chaos_matches_600_digit_products(spacing):
    s = jp.scenarios.get("hastings_powell_chaos")
    lin = jp.linearize(s.model, s.x0, np.arange(0, 421, spacing))
    assert_allclose(triple(jp.growth_rates(lin, list(CHAOS)), 0).T, list(CHAOS.values()), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "tau", "expected"),
    [
        ("hastings_powell_chaos", 420, CHAOS[420]),
        ("rosenzweig_macarthur_forced", 1, (-0.8446195, -0.0396410, 0.2542812)),
        ("rosenzweig_macarthur_cycle", 1.5, (-1.0719590, 0.2082486, 0.4356982)),
        ("hastings_powell_trend", 50, (-0.3247668, 0.0078771, 0.0181812)),
        ("crowley_martin_cycle", 5, (-0.5645539, -0.0977924, -0.0289485)),
        ("lpa_chaos", 3, (-6.7524431, 0.4743228, 0.6574104)),
    ],
)
def test_one_long_interval(name, tau, expected):
    s = jp.scenarios.get(name)
    rates = jp.growth_rates(jp.linearize(s.model, s.x0, [0, tau]), tau)
    assert_allclose(triple(rates, 0), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("K", "r", "expected"),
    [(0.7, 4, (-1.168324, -0.139338, 0.084016)), (1.9, 5.2, (-0.587558, 0.564290, 0.790036))],
)
def test_equilibria_match_the_published_table(K, r, expected):
    resource = 0.2 / (0.7 * 1.3 - 0.2)
    x0 = [resource, r * (1 - resource / K) * (1 + resource) / 1.3]
    lin = jp.linearize(jp.models.RosenzweigMacArthur(K=K, r=r), x0, [0, 1.5])
    assert_allclose(triple(jp.growth_rates(lin, 1.5), 0), expected, atol=1e-6)
    assert_allclose(triple(jp.growth_rates(lin, 1.5, frozen=True), 1), expected, atol=1e-6)


def test_instantaneous_limit_is_reactivity():
    s = jp.scenarios.get("rosenzweig_macarthur_equilibrium")
    assert_allclose(s.x0, [0.281690, 3.540964], atol=1e-6)
    lin = jp.linearize(s.model, s.x0, [0, 1e-7])
    assert_allclose(np.linalg.eigvals(lin.jacobians[0])[0], -0.309550 + 0.681629j, atol=1e-6)
    rates = jp.growth_rates(lin, [0, 1e-7], covariance=[[2, 1], [1, 3]])
    assert_allclose(rates.max[:, 0], 0.583713, atol=1e-6)
    assert_allclose(triple(rates, 0, 0), triple(rates, 0, 1), atol=1e-6)


def test_largest_short_term_median_on_the_cycle():
    s = jp.scenarios.get("rosenzweig_macarthur_cycle")
    lin = jp.linearize(s.model, s.x0, 0.0085 * np.arange(1012))
    instant, short = np.asarray(jp.growth_rates(lin, [0, 0.0085]).median.T)
    assert instant.max() == pytest.approx(0.548, abs=5e-4)
    start = np.asarray(lin.states[np.nanargmax(short)])
    phi = central_difference(lambda x: scipy_states(resource_consumer, x, [0, 0.0085])[1], start)
    assert np.nanmax(short) == pytest.approx(svd_rates(phi, 0.0085)[1], abs=1e-6)


def test_ten_thousand_steps_against_mpmath():
    steps = np.random.default_rng(0).normal(size=(10_001, 3, 3)) * 3
    rates = jp.growth_rates(from_jacobians(np.arange(10_001), steps, "discrete"), 10_000)
    with mpmath.workdps(40):
        forward = exact_product(steps[:-1])
        backward = mpmath.eye(3)
        for step in steps[:-1]:
            backward = backward * mpmath.matrix(step.tolist()) ** -1
        sizes = (
            1 / max(mpmath.svd_r(backward, compute_uv=False)),
            mpmath.mnorm(forward, "f") / 3**0.5,
        )
        sizes += (max(mpmath.svd_r(forward, compute_uv=False)),)
        expected = [float(mpmath.log(size)) / 10_000 for size in sizes]
    assert_allclose(triple(rates, 0), expected, atol=1e-12)


@pytest.mark.parametrize("size", [1, 2, 3, 5, 12])
@given(seed=st.integers(0, 10**6))
def test_short_windows_against_svd(size, seed):
    steps = np.eye(size) + np.random.default_rng(seed).normal(size=(12, size, size)) / (2 * size)
    rates = jp.growth_rates(from_jacobians(np.arange(12) / 2, steps, "discrete"), [[3, 1], [2, 1]])
    assert rates.min.shape == (12, 2, 2)
    for index, count in np.ndenumerate([[6, 2], [4, 2]]):
        for row in 0, 11 - count:
            expected = svd_rates(product(steps[row : row + count]), count / 2)
            assert_allclose(triple(rates, row, *index), expected, atol=1e-9)
        assert np.isnan(rates.max[(slice(12 - count, None), *index)]).all()


@pytest.fixture(scope="module")
def matrices():
    return np.random.default_rng(3).normal(size=(9, 3, 3))


def test_pulse_distribution_proxies_and_directions(matrices):
    lin, phi = from_jacobians(np.arange(9), matrices, "discrete"), product(matrices[2:6])
    covariance, mean = matrices[0] @ matrices[0].T, np.array([1.0, -2, 0.5])
    moment = covariance + np.outer(mean, mean)
    median = jp.growth_rates(lin, 4, covariance=covariance, mean=mean).median[2]
    assert median == pytest.approx(np.log(np.trace(phi @ moment @ phi.T) / np.trace(moment)) / 8)
    proxies = jp.growth_proxies(lin, 4)
    assert proxies.eigenvalue[2] == pytest.approx(np.log(np.abs(np.linalg.eigvals(phi)).max()) / 4)
    assert proxies.determinant[2] == pytest.approx(np.log(abs(np.linalg.det(phi))) / 12)
    pulses = jp.extreme_pulses(lin, 4)
    reached = np.log(np.linalg.norm(phi @ np.stack([pulses.min[2], pulses.max[2]], 1), axis=0)) / 4
    assert_allclose(reached, svd_rates(phi, 4)[::2])


def test_frozen_gives_every_row(matrices):
    flow = jp.growth_rates(from_jacobians(np.arange(9), matrices), [0.3, 2.0], frozen=True)
    assert_allclose(triple(flow, 8, 0), svd_rates(scipy.linalg.expm(0.3 * matrices[8]), 0.3))
    power = jp.growth_rates(from_jacobians(np.arange(9), matrices, "discrete"), 3, frozen=True)
    assert_allclose(triple(power, 8), svd_rates(np.linalg.matrix_power(matrices[8], 3), 3))


def test_uneven_times_and_a_horizon_per_row(matrices):
    ts, counts = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 9)), [3, 1, 5, 2, 1, 1, 3, 1, 1]
    lin = from_jacobians(ts, matrices)
    steps = [scipy.linalg.expm(dt * J) for dt, J in zip(np.diff(ts), matrices, strict=False)]
    rates = jp.growth_rates(lin, steps=counts, per_row=True)
    assert_allclose(triple(rates, 2), svd_rates(product(steps[2:7]), ts[7] - ts[2]))
    assert np.isnan(rates.max).tolist() == [False] * 6 + [True, False, True]
    with pytest.raises(ValueError, match="steps="):
        jp.growth_rates(lin, 1.0)


def test_traced_times_and_horizons(matrices):
    def rates(ts, tau):
        return jp.growth_rates(from_jacobians(ts, matrices, "discrete"), tau).median

    ts = np.arange(9) * 0.1
    assert_allclose(jax.jit(rates)(ts, 0.3), rates(ts, 0.3))
    assert np.isnan(jax.jit(rates)(ts, 0.25)).all()
    with pytest.raises(RuntimeError, match="whole samples"):
        jax.grad(lambda tau: rates(ts, tau)[0])(0.3)


def test_a_singular_step(matrices):
    steps = matrices.copy()
    steps[4] = np.outer([1, 2, 3], [0.1, 0.2, 0.7])
    lin = from_jacobians(np.arange(9), steps, "discrete")
    rates = jp.growth_rates(lin, 2)
    assert np.isneginf(rates.min).tolist() == [False] * 3 + [True] * 2 + [False] * 4
    assert rates.max[3] == pytest.approx(np.log(np.linalg.norm(steps[4] @ steps[3], 2)) / 2)
    assert_allclose(steps[4] @ steps[3] @ jp.extreme_pulses(lin, 2).min[3], 0, atol=1e-12)


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_a_gap_spoils_neither_other_rows_nor_their_gradients(matrices, time):
    gappy = matrices.copy()
    gappy[5, 0, 0] = np.nan

    @jax.jit
    def first(jacobians):
        rates = jp.growth_rates(from_jacobians(np.arange(9), jacobians, time), 3)
        return rates.min[0] + rates.median[0] + rates.max[0]

    rates = jp.growth_rates(from_jacobians(np.arange(9), gappy, time), 3)
    assert np.isnan(rates.median).tolist() == [False] * 3 + [True] * 6
    assert_allclose(jax.grad(first)(gappy), central_difference(first, matrices), atol=1e-7)


def test_gradient_is_finite_where_singular_values_tie():
    def fastest(rate):
        lin = from_jacobians(np.arange(3), jnp.tile(rate * jnp.eye(3), (3, 1, 1)))
        return jp.growth_rates(lin, 2).max[0]

    assert jax.grad(fastest)(0.0) == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one"),
        ({"tau": 1.5}, "whole number of sampling intervals"),
        ({"tau": -1}, "tau must be"),
        ({"tau": np.nan}, "tau must be"),
        ({"tau": 0}, "continuous time"),
        ({"steps": 1.5}, "whole numbers"),
        ({"tau": [1, 2], "per_row": True}, "shape"),
        ({"tau": 1, "covariance": np.diag([1, -1e-9, 1])}, "semidefinite"),
        ({"tau": 1, "mean": [1, 2]}, "mean must have shape"),
    ],
)
def test_bad_arguments(matrices, arguments, message):
    with pytest.raises(ValueError, match=message):
        jp.growth_rates(from_jacobians(np.arange(9), matrices, "discrete"), **arguments)


def test_table_and_repr(matrices):
    rates = jp.growth_rates(from_jacobians(np.arange(9), matrices, "discrete"), [1, 2])
    table = rates.to_dataframe()
    assert list(table) == ["time", "tau", "min", "median", "max"]
    assert table.query("time == 3 and tau == 2")["max"].item() == rates.max[3, 1]
    assert repr(rates) == "GrowthRates(min=float64[9,2], median=float64[9,2], max=float64[9,2])"
