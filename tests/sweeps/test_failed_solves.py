"""`ok` is false wherever a solve failed, however well the function hides it."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxperturb as jp

pytestmark = pytest.mark.filterwarnings("ignore:.*points failed")


class Explosive(jp.Flow):
    """From 1, x = 1 / (1 - r t), which blows up before t = 1 if r > 1."""

    r: float

    def __call__(self, t, x):
        return self.r * x**2


class Fold(jp.Flow):
    """It has a stable equilibrium only for r < 1."""

    r: float

    def __call__(self, t, x):
        return 1 - self.r - x**2


class Squaring(jp.Map):
    r: float

    def __call__(self, t, x):
        return self.r * x**2


class Shifted(jp.Map):
    """It has a fixed point only for r < 0.7."""

    r: float

    def __call__(self, t, x):
        return x**2 + self.r - 0.45


def end(r):
    """A failure comes out as an innocent zero."""
    return jnp.nan_to_num(jp.simulate(Explosive(r), [1.0], [0, 1]).states[1, 0])


def looped(r, start=0):
    def body(state):
        return state[0] + 1, state[1] + end(r * state[0])

    return jax.lax.while_loop(lambda state: state[0] < 2, body, (start, 0.0))[1] - 1


WRAPPINGS = {
    "plain": end,
    "jit": jax.jit(jax.checkpoint(end)),
    "vmap": lambda r: jax.vmap(end)(jnp.array([0, r]))[1],
    "scan": lambda r: jax.lax.scan(lambda c, s: (c, end(c * s)), r, jnp.array([1.0, 0.0]))[1][0],
    "while": looped,
    "vmapped_while": lambda r: jax.vmap(looped, (None, 0))(r, jnp.array([0, 1]))[0],
    "cond": lambda r: jax.lax.cond(r > 0.3, end, lambda r: 1 / (1 - r) + 0 * end(r), r),
    "grad": lambda r: jnp.sqrt(jax.grad(jax.jit(end))(r)),
}


@pytest.mark.parametrize("name", WRAPPINGS)
def test_through_any_transformation(name):
    result = jp.sweep(lambda r: {"y": WRAPPINGS[name](r), "ok": True}, {"r": [0.2, 3.0, 0.5]})
    assert result["ok"].values.tolist() == [True, False, True]
    assert_allclose(result["y"][::2], [1.25, 2], rtol=1e-7)


def test_a_branch_that_is_not_taken_does_not_count():
    result = jp.sweep(lambda r: {"y": jax.lax.cond(r < 1, end, jnp.sin, r)}, {"r": [0.5, 3.0]})
    assert result["ok"].all()


def test_a_maximum_over_many_times_and_its_gradient():
    def peak(r):
        return {"y": jp.simulate(Explosive(r), [1.0], np.linspace(0, 1, 5000)).states.max()}

    with pytest.warns(jp.ReliabilityWarning, match="1 of 2 points failed"):
        result = jp.sweep(peak, {"r": [0.5, 2.0]}, gradient=True)
    assert result["ok"].values.tolist() == [True, False]
    assert_allclose([result["y"], result["d_y_d_r"]], [[2, np.nan], [4, np.nan]], rtol=1e-7)


ONE, KEY = np.ones((1, 1)), jr.key(0)
SOLVES = {
    "linearize": lambda r: jp.linearize(Explosive(r), [1.0], [0, 1]).jacobians,
    "linearize_along": lambda r: jp.linearize_along(Explosive(r), [[1], [1]], [0, 1]).states,
    "map": lambda r: jp.simulate(Squaring(r), [1.0], [0, 40]).states,
    "equilibrium": lambda r: jp.equilibrium(Fold(r), [0.9]).state,
    "attractor": lambda r: jp.attractor(Squaring(r), [1.0], 50).states,
    "periodic_orbit": lambda r: jp.periodic_orbit(Shifted(r), [0.05], 1).states,
    "pulse_response": lambda r: jp.pulse_response(Explosive(r), ONE / 9, [[[0.0], [1]]], 1).final,
    "pulse_statistics": lambda r: (
        jp.pulse_statistics(Explosive(r), ONE / 9, [[[0.01], [1]]], 1).sensitivity
    ),
    "linear_range": lambda r: jp.linear_range(Explosive(r), ONE * 1.5, 1, key=KEY, count=3).size,
    "find_threshold": lambda r: jp.find_threshold(lambda x: x - r, 0, 1).value,
    "press": lambda r: jp.community.parameter_press(Fold(r), [0.5**0.5], "r", 0.1).shift,
    "assemble": lambda r: jp.community.assemble(jp.models.LotkaVolterra([1], (r - 1) * ONE)).state,
}


@pytest.mark.parametrize("name", SOLVES)
def test_every_kind_of_solve(name):
    result = jp.sweep(lambda r: {"y": jnp.nansum(SOLVES[name](r))}, {"r": [0.5, 3.0]})
    assert result["ok"].values.tolist() == [True, False]


def test_a_gap_is_no_failure():
    def fn(r):
        return {"y": jp.pulse_response(Explosive(r), [[1], [np.nan]], np.ones((2, 1, 1)), 1).final}

    assert jp.sweep(fn, {"r": [0.1]})["ok"].all()
