import itertools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxperturb as jp
from benchmarks import claims
from jaxperturb import community
from tests.community.communities import assembled
from tests.references import central_difference

COMPETITION = np.array([[1, 0.4, 0.1], [0.3, 1, 0.5], [0.2, -0.1, 1]])
R, K = np.array([1.0, 0.5, 2]), np.array([10.0, 1, 300])
MODEL = community.from_competition(COMPETITION, K, R)
YIELDS = np.linalg.solve(COMPETITION, np.ones(3))
MEAN, SD = 0.1 * (2 / np.pi) ** 0.5, 0.1 * (1 - 2 / np.pi) ** 0.5


@pytest.mark.parametrize("general", [False, True])
def test_reactivity_is_the_brute_force_maximum(general):
    model = jp.models.RosenzweigMacArthur(a=1.3, K=1.0) if general else MODEL
    state = (
        np.asarray(jp.scenarios.get("rosenzweig_macarthur_equilibrium").x0)
        if general
        else K * YIELDS
    )
    z = np.random.default_rng(0).normal(size=(100_000, len(state)))
    # Every sign pattern of each pulse, so that the average has little sampling noise.
    z = np.concatenate([z * signs for signs in itertools.product([1, -1], repeat=len(state))])
    z /= np.linalg.norm(z, axis=1, keepdims=True)

    def rates(z):
        return np.asarray(jax.vmap(lambda z: model(0.0, state * (1 + 1e-7 * z)))(z)) / state / 1e-7

    result, growth = community.species_reactivity(model, state), np.sign(z) * rates(z)
    assert_allclose(result.reactivity, growth.max(0), rtol=0.01)
    assert_allclose(result.average, growth.mean(0), atol=0.005)
    assert_allclose(np.diag(rates(result.worst_pulse)), result.reactivity, rtol=1e-5)


def test_the_general_form_equals_the_lotka_volterra_formula():
    own_time = np.linalg.norm((COMPETITION - np.eye(3)) * YIELDS, axis=1)
    result = community.species_reactivity(MODEL)
    assert_allclose([result.own_time, result.reactivity], [own_time, R * own_time])

    @jax.jit
    def first(r):
        return community.species_reactivity(jp.with_parameters(MODEL, r=r)).reactivity[0]

    assert_allclose(jax.grad(first)(R), central_difference(first, R), rtol=1e-6)


def test_the_full_expectation_matches_monte_carlo_conditioning():
    yields, rng = np.array([0.3, 0.9, 0.6, 0.8, 0.2, 0.7]), np.random.default_rng(0)
    draws = rng.normal(0.15, 0.1, size=(3_000_000, 5))
    kept = draws[np.abs(draws @ yields[1:] - (1 - yields[0])) < 0.005]
    sampled = np.sqrt(np.mean(((kept * yields[1:]) ** 2).sum(1)))
    assert community.expected_reactivity(yields, 0.15, 0.1).full[0] == pytest.approx(
        sampled, rel=0.01
    )


def test_the_full_expectation_beats_the_naive_one():
    def figures(one):
        actual = community.species_reactivity(one.model, one.state).own_time
        expected = community.expected_reactivity(one.state, MEAN, SD)
        return jnp.stack(
            [
                jnp.sqrt(jnp.nanmean((guess - actual) ** 2))
                for guess in (expected.full, expected.naive)
            ]
        )

    assert_allclose(np.median(jax.vmap(figures)(assembled()), 0), [0.009, 0.018], atol=0.002)


def test_response_intensity_against_scipy():
    state, z0 = K * YIELDS, np.array([[0.5, -0.6, 0.3], [-3.0, 0, 0]])
    A = -R[:, None] * COMPETITION * YIELDS

    def rate(_, y):
        z, linear = y[:3], y[3:6]
        return np.concatenate(
            [(1 + z) * (A @ z), A @ linear, abs(z), abs(z - linear), [abs(state @ z)]]
        )

    end = solve_ivp(rate, (0, 200), [*z0[0], *z0[0], *[0] * 7], rtol=1e-10, atol=1e-12).y[:, -1]
    with pytest.warns(jp.ReliabilityWarning, match="1 of 2 pulses"):
        result = community.response_intensity(MODEL, None, z0 * state, 200)
    assert result.ok.tolist() == [True, False] and np.isnan(result.intensity[1]).all()
    assert_allclose(result.intensity[0], end[6:9] / 200 / np.linalg.norm(z0[0]), rtol=1e-3)
    assert_allclose(result.predictability[0], np.exp(-end[9:12] / end[6:9]), rtol=1e-3)
    assert result.community[0] == pytest.approx(end[12] / 200 / abs(state @ z0[0]), rel=1e-3)


def test_the_gradient_of_predictability():
    def predictability(scale):
        model = jp.with_parameters(MODEL, A=MODEL.A * scale)
        pulses = [[0.5, -0.6, 0.3] * K * YIELDS]
        return community.response_intensity(model, None, pulses, 50, rtol=1e-9).predictability.sum()

    expected = float(predictability(1.001) - predictability(0.999)) / 0.002
    assert jax.grad(predictability)(1.0) == pytest.approx(expected, rel=1e-3)


def test_selection_effect():
    yields = np.append(np.linspace(0.1, 1, 12), 0)
    for exponent, sign in (1, 1), (-1, -1), (0, 0):
        capacities = np.append(
            community.capacities_with_selection(yields[:-1], exponent, key=jr.key(0)), 99
        )
        result = community.selection_effect(yields, capacities)
        reference = scipy.stats.pearsonr(yields[:-1], capacities[:-1])
        assert_allclose([result.correlation, result.p_value], reference)
        assert result.effect == pytest.approx(
            12 * np.cov(yields[:-1], capacities[:-1], ddof=0)[0, 1]
        )
        assert result.sign == sign


def test_the_papers_claims_hold_across_random_communities():
    found = claims.random_communities(6, 30)
    assert found["reactivity, yield"].max() < -0.8
    assert found["intensity, reactivity"].min() > 0.5
    assert found["predictability, reactivity"].max() < 0
    assert found["negative / positive selection"].min() > 1


def test_reactivity_falls_with_yield_in_the_grassland(data):
    assert np.median(claims.grassland(data, 200, 20)["reactivity, yield"]) < -0.5
