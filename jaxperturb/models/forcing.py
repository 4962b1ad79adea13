"""Parameters that are functions of time."""

import abc
import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._support import checks
from .._support.arrays import as_float


def as_parameter(value: Any) -> Any:
    """Numbers become floats, sequences arrays, and functions of time a `Forcing`."""
    if isinstance(value, Forcing):
        return value
    if callable(value):
        return TimeFunction(value)
    return float(value) if isinstance(value, numbers.Real) else as_float(value, "a parameter")


def parameter(**options: Any) -> Any:
    return eqx.field(converter=as_parameter, **options)


class Forcing(eqx.Module):
    """A parameter that changes with time.

    Put one in any field of any model. Inside the model's `__call__` that field holds the value at
    the current time, so the equations need not know which parameters are forced.
    """

    @abc.abstractmethod
    def __call__(self, t: ArrayLike) -> Array:
        """The value at time `t`."""


class Periodic(Forcing):
    """mean + amplitude · sin(2π t / period + phase)."""

    mean: Any = parameter()
    amplitude: Any = parameter()
    period: Any = parameter()
    phase: Any = parameter(default=0.0)

    def __check_init__(self) -> None:
        checks.in_range(self.period, "period", strict=True)

    def __call__(self, t: ArrayLike) -> Array:
        return self.mean + self.amplitude * jnp.sin(2 * jnp.pi * t / self.period + self.phase)


class Trend(Forcing):
    """start + slope · t."""

    start: Any = parameter()
    slope: Any = parameter()

    def __call__(self, t: ArrayLike) -> Array:
        return jnp.asarray(self.start + self.slope * t)


class Interpolated(Forcing):
    """Straight lines through a table, holding the first and last values outside it.

    Args:
        ts: Increasing times, (T,).
        values: The parameter at those times, (T, ...).
    """

    ts: Float[Array, " T"]
    values: Float[Array, "T ..."]

    def __init__(self, ts: ArrayLike, values: ArrayLike) -> None:
        self.ts = checks.times(ts)
        values = as_float(values, "values")
        self.values = checks.array(values, "values", [len(self.ts), *values.shape[1:]])

    def __call__(self, t: ArrayLike) -> Array:
        columns = self.values.reshape(len(self.ts), -1)
        current = jax.vmap(lambda column: jnp.interp(t, self.ts, column), 1, -1)(columns)
        return current.reshape(jnp.shape(t) + self.values.shape[1:])


class TimeFunction(Forcing):
    """Any JAX function of time. The built-in models wrap plain functions in it for you."""

    function: Callable[[Any], Any]

    def __call__(self, t: ArrayLike) -> Array:
        return jnp.asarray(self.function(t))


def _is_forcing(node: Any) -> bool:
    return isinstance(node, Forcing)


def is_forced(model: Any) -> bool:
    return any(map(_is_forcing, jax.tree.leaves(model, is_leaf=_is_forcing)))


def at_time(model: Any, t: ArrayLike) -> Any:
    """The model with every forced parameter replaced by its value at `t`."""

    def current(node: Any) -> Any:
        if not _is_forcing(node):
            return node
        # A forcing's own parameters may be forced too.
        parts, structure = eqx.tree_flatten_one_level(node)
        return jax.tree.unflatten(structure, at_time(parts, t))(t)

    return jax.tree.map(current, model, is_leaf=_is_forcing) if is_forced(model) else model
