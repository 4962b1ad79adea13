"""Small models whose species can be put in any units without a new compilation."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies as st

import jaxperturb as jp


class ScaledFlow(jp.Flow):
    equations: Callable = eqx.field(static=True)
    p: np.ndarray
    unit: np.ndarray

    def __call__(self, t, x):
        return self.unit * jnp.asarray(self.equations(t, x / self.unit, self.p))


class ScaledMap(jp.Map):
    equations: Callable = eqx.field(static=True)
    p: np.ndarray
    unit: np.ndarray

    def __call__(self, t, x):
        return self.unit * jnp.asarray(self.equations(t, x / self.unit, self.p))


def flow(equations, p, unit):
    return ScaledFlow(equations, jnp.asarray(p, float), jnp.asarray(unit, float))


def iterated(equations, p, unit):
    return ScaledMap(equations, jnp.asarray(p, float), jnp.asarray(unit, float))


def units(count):
    exponents = st.lists(st.floats(-6, 9), min_size=count, max_size=count)
    return exponents.map(lambda values: 10 ** np.array(values))
