"""In a notebook, what a model or a metric reads is edited between calls."""

import pickle

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp
from jaxperturb._solve.field import Field

CELL = {}


class Relaxing(jp.Flow):
    """Goes to `rest` at the speed r · `speeds`."""

    r: float = 1.0

    def __call__(self, t, x):
        return self.r * CELL["speeds"] * (CELL["rest"] - x)


CALLS = {
    "simulate": (
        lambda: jp.simulate(Relaxing(), [0.0], [0, 1]).states[1, 0],
        lambda k, rest: rest * (1 - np.exp(-k)),
    ),
    "linearize": (
        lambda: jp.growth_rates(jp.linearize(Relaxing(), [0.0], [0, 1]), 1).max[0],
        lambda k, rest: -k,
    ),
    "equilibrium": (lambda: jp.equilibrium(Relaxing(), [0.5]).state[0], lambda k, rest: rest),
    "pulses": (
        lambda: jp.pulse_response(Relaxing(), [[0.0]], [[[0.5]]], 1).final[0, 0, 0],
        lambda k, rest: rest + (0.5 - rest) * np.exp(-k),
    ),
    "press": (
        lambda: jp.community.parameter_press(Pressed(), [CELL["rest"]], "extra", 1.0).shift[0],
        lambda k, rest: rest / k,
    ),
    "sweep": (
        lambda: jp.sweep(lambda r: {"y": jp.equilibrium(Relaxing(r), [0.5]).resilience}, GRID).y[0],
        lambda k, rest: k,
    ),
}
GRID = {"r": [1.0]}


class Pressed(Relaxing):
    extra: float = 0.0

    def __call__(self, t, x):
        return super().__call__(t, x) + self.extra * CELL["rest"]


@pytest.mark.parametrize("name", CALLS)
def test_the_new_value_is_used(name):
    call, truth = CALLS[name]
    CELL.update(speeds=np.array([1.0]), rest=1.0)
    assert_allclose(call(), truth(1, 1), rtol=1e-6)
    CELL["speeds"] *= 2
    assert_allclose(call(), truth(2, 1), rtol=1e-6)
    CELL["rest"] = 3.0
    assert_allclose(call(), truth(2, 3), rtol=1e-6)


def test_a_forcing_function_that_reads_a_variable():
    CELL["rate"] = 0.0
    model = jp.models.LotkaVolterra(lambda t: CELL["rate"] * jnp.ones(1), [[0.0]])
    for rate in 1.0, 2.0:
        CELL["rate"] = rate
        assert_allclose(jp.simulate(model, [1.0], [0, 1]).states[1], np.exp(rate))


def test_an_edited_derivative_rule():
    @jax.custom_jvp
    def loss(x):
        return x

    loss.defjvps(lambda dx, _, x: slope * dx)

    class Decay(jp.Flow):
        def __call__(self, t, x):
            return -loss(x)

    for slope in 1.0, 2.0:
        assert_allclose(jp.linearize(Decay(), [1.0], [0.0]).jacobians, [[[-slope]]])


def test_what_needs_no_new_compilation():
    class Branching(jp.Flow):
        r: float

        def __call__(self, t, x):
            gain = jax.lax.cond(t > 1, lambda: jax.nn.relu(x), lambda: jax.nn.softplus(x))
            return self.r * gain - CELL["speeds"] * jnp.clip(x, 0, 9)

    def program(r, speed):
        CELL["speeds"] = np.array([speed])
        return jax.tree.structure(Field.trace(Branching(r), jnp.ones(1)))

    assert program(1.0, 1.0) == program(2.0, 3.0) != program(1, 1.0)


def test_an_attractor_says_when_it_is_stale():
    class Logistic(jp.Map):
        def __call__(self, t, x):
            return rate * x * (1 - x)

    rate = 2.5
    found = jp.attractor(Logistic(), [0.3], 100)
    assert_allclose(found.measure(jp.growth_rates, 1).max, np.log(0.5))
    rate = 2.8
    with pytest.raises(ValueError, match="stale"):
        found.measure(jp.growth_rates, 1)


@pytest.fixture
def series():
    ts = np.arange(40.0) / 5
    noise = np.random.default_rng(0).lognormal(0, 0.002, 40)
    return jp.TimeSeries(ts, ((2 - 1.8 * np.exp(-0.6 * ts)) * noise)[:, None])


def test_a_latent_fit_sees_the_edit_and_an_old_one_says_that_it_is_stale(series):
    fits = []
    for speed in 1.0, 2.0:
        CELL.update(speeds=np.array([speed]), rest=2.0)
        fits.append(jp.LatentODE(Relaxing(0.5)).fit(series, key=jr.key(0)))
        assert_allclose(fits[-1].model.r, 0.6 / speed, rtol=0.02)
    assert_allclose(pickle.loads(pickle.dumps(fits[1])).linearization.jacobians, -0.6, rtol=0.02)
    with pytest.raises(ValueError, match="stale"):
        fits[0].ensemble(5, key=jr.key(0))


def test_intervals_in_a_loop(series):
    ensemble = jp.SMap(theta=1.0).fit(series).ensemble(9, key=jr.key(0))
    weights = np.ones(2)

    def metric(lin):
        return weights * lin.jacobians[row, 0, 0]

    for row, weights[0] in (0, 1.0), (30, 1.0), (30, 2.0):
        draws = np.sort(weights[0] * ensemble.jacobians[:, row, 0, 0])
        found = jp.intervals(metric, ensemble, level=0.99)
        assert_allclose([found.lower[0], found.upper[0]], draws[[0, -1]])


def test_results_do_not_share_memory_with_their_inputs():
    # JAX shares an array's memory only if it is aligned to 64 bytes.
    memory = np.ones(1000)
    start = -memory.ctypes.data % 64 // 8
    values = memory[start : start + 512]
    series = jp.TimeSeries(np.arange(512.0), values.reshape(-1, 1))
    swept = jp.sweep(lambda a: {"y": a}, jp.Points(a=values))
    memory[:] = 2
    assert (series.values == 1).all() and (swept["a"] == 1).all()
