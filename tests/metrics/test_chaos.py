import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxperturb as jp

pytestmark = pytest.mark.filterwarnings("error::jaxperturb.ReliabilityWarning")
TS = np.arange(200.0)


def of_steps(steps, **options):
    steps = jnp.broadcast_to(jnp.asarray(steps), (len(TS), *np.shape(steps)[-2:]))
    return jp.Linearization.from_jacobians(TS, steps, "discrete", **options)


def sines(a, b):
    a, b = (x / np.linalg.norm(x, axis=-1, keepdims=True) for x in (a, b))
    return np.linalg.norm(a - b * (a * b).sum(-1, keepdims=True), axis=-1)


def conjugated(seed):
    """Steps whose vectors are the columns of random frames, with the exponents 1, 0 and −1."""
    frames = np.eye(3) + np.random.default_rng(seed).uniform(-0.4, 0.4, (len(TS) + 1, 3, 3))
    return frames[1:] * np.exp([1, 0, -1]) @ np.linalg.inv(frames[:-1]), frames[:-1].mT


@given(st.integers(0, 10_000))
def test_known_vectors_are_found_and_none_is_claimed_beside_a_gap(seed):
    steps, truth = conjugated(seed)
    steps[100] = np.nan
    result = jp.covariant_vectors(of_steps(steps))
    errors = sines(np.asarray(result.vectors), truth)
    assert errors[np.r_[40:60, 140:160]].max() < 1e-12
    # The guesses can agree by chance while they are a few times further from the truth.
    assert np.nanmax(errors) < 0.02
    assert np.isnan(errors[[0, 101], 0]).all() and np.isnan(errors[[100, -1], 2]).all()
    assert_allclose(result.rates[20:80].mean(0), [1, 0, -1], atol=0.03)


@pytest.fixture(scope="module")
def chaos():
    s = jp.scenarios.get("hastings_powell_chaos")
    return jp.linearize(s.model, s.x0, 2 * np.arange(3000.0))


def test_vectors_are_carried_into_each_other_and_the_neutral_one_lies_along_the_flow(chaos):
    result, rows = jp.covariant_vectors(chaos), slice(1000, 2000)
    vectors = np.asarray(result.vectors)
    carried = (vectors[:-1] @ np.asarray(chaos.steps).mT)[rows]
    growth = np.exp(2 * np.asarray(result.rates)[rows, :, None])
    assert_allclose(carried, growth * vectors[1:][rows], atol=1e-9)
    assert sines(vectors[rows, 1], np.asarray(chaos.motion)[rows]).max() < 1e-4
    assert_allclose(np.nanmean(result.rates, 0), jp.lyapunov_spectrum(chaos).exponents, atol=5e-3)
    assert len(result.to_dataframe()) == 9 * 3000
    assert jp.largest_exponent(chaos).answer == "chaotic"


def test_a_spiral_has_no_vectors_and_says_so():
    turn = np.array([[0.6, -1.0, 0], [0.5, 0.6, 0], [1, 0, 0.1]])
    with pytest.warns(jp.ReliabilityWarning, match="1, 2 are NaN"):
        result = jp.covariant_vectors(of_steps(turn))
    assert_allclose(abs(result.vectors[100, 2]), [0, 0, 1], atol=1e-12)


def test_gradients_match_finite_differences():
    steps, change = conjugated(0)[0], conjugated(1)[0]

    def measures(p):
        lin = of_steps(steps + p * change)
        vectors, top = jp.covariant_vectors(lin), jp.largest_exponent(lin)
        return jnp.array([*vectors.vectors[100, :, 0] ** 2, *vectors.rates[100], top.upper])

    both = jax.jit(lambda p: (measures(p), jax.jacrev(measures)(p)))
    assert_allclose(both(0.0)[1], (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6, rtol=1e-5, atol=1e-8)


def test_the_interval_covers_the_exponent_of_correlated_stretches():
    logs = np.random.default_rng(0).normal(size=(1000, len(TS) + 2))
    logs = 0.1 + logs[:, 2:] + logs[:, 1:-1] + logs[:, :-2]
    results = jax.vmap(lambda x: jp.largest_exponent(of_steps(jnp.exp(x)[:, None, None])))(logs)
    assert 0.87 < np.mean((results.lower < 0.1) & (results.upper > 0.1)) < 0.93


def test_only_a_recurrent_series_with_a_certainly_positive_exponent_is_called_chaotic():
    doubling, wandering = of_steps([[2.0]]), np.sin(TS)[:, None]
    assert jp.largest_exponent(of_steps([[2.0]], states=wandering)).answer == "chaotic"
    assert jp.largest_exponent(of_steps([[0.5]])).answer == "not chaotic"
    for states in 1 + 0 * wandering, 2 ** TS[:, None]:
        assert jp.largest_exponent(of_steps([[2.0]], states=states)).answer == "undecided"
    doubt = jax.vmap(lambda x: of_steps(2 * jnp.exp(x).reshape(1, 1)))(jnp.linspace(-1, 1, 101))
    result = jp.largest_exponent(doubling, doubt)
    assert_allclose([result.lower, result.upper], np.log(2) + np.array([-0.9, 0.9]))
    assert list(result.to_dataframe()["answer"]) == ["undecided"]
    cycle = jp.scenarios.get("rosenzweig_macarthur_cycle")
    neutral = jp.largest_exponent(jp.linearize(cycle.model, cycle.x0, TS))
    assert neutral.answer == "undecided" and neutral.upper < 0.03
    with pytest.raises(ValueError, match="at least 16 steps"):
        jp.largest_exponent(doubling, warmup=190)
