"""Parameters that are functions of time."""

import abc
import numbers
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._support import checks, types
from .._support.arrays import as_float

Tree = TypeVar("Tree")


class Forcing(eqx.Module):
    """A parameter that changes with time.

    Put one in any field of any model. Inside the model's `__call__` that field holds the value at
    the current time, so the equations need not know which parameters are forced.
    """

    @abc.abstractmethod
    def __call__(self, t: ArrayLike) -> Array:
        """The value at time `t`."""


FunctionOfTime = Callable[[Array], types.ArrayLike]
ParameterLike = types.ArrayLike | Forcing | FunctionOfTime
"""What a parameter can be set to."""
ParameterValue = float | Array | Forcing
"""How it is stored."""

if TYPE_CHECKING:

    class Parameter:
        """A field that takes any `ParameterLike`, and that equations read as its current value."""

        def __get__(self, instance: object, owner: type | None = None) -> Array: ...
        def __set__(self, instance: object, value: ParameterLike) -> None: ...

else:
    Parameter = ParameterValue


def as_parameter(value: ParameterLike) -> ParameterValue:
    """Numbers become floats, sequences arrays, and functions of time a `Forcing`."""
    if isinstance(value, Forcing):
        return value
    if callable(value):
        return TimeFunction(value)
    return float(value) if isinstance(value, numbers.Real) else as_float(value, "a parameter")


def parameter(default: float | None = None) -> Parameter:
    """Declare a field that `as_parameter` converts; without a default it is required."""
    if default is None:
        return cast(Parameter, eqx.field(converter=as_parameter))
    return cast(Parameter, eqx.field(converter=as_parameter, default=default))


class Periodic(Forcing):
    """A seasonal parameter: p(t) = mean + amplitude · sin(2π t / period + phase).

    Attributes:
        mean: The value that it swings around.
        amplitude: How far it swings to either side.
        period: The time of one cycle.
        phase: The angle at t = 0, in radians.
    """

    mean: Parameter = parameter()
    amplitude: Parameter = parameter()
    period: Parameter = parameter()
    phase: Parameter = parameter(default=0.0)

    def __check_init__(self) -> None:
        checks.in_range(self.period, "period", strict=True)

    def __call__(self, t: ArrayLike) -> Array:
        return self.mean + self.amplitude * jnp.sin(2 * jnp.pi * t / self.period + self.phase)


class Trend(Forcing):
    """A parameter that drifts: p(t) = start + slope · t.

    Attributes:
        start: The value at t = 0.
        slope: The change per unit time.
    """

    start: Parameter = parameter()
    slope: Parameter = parameter()

    def __call__(self, t: ArrayLike) -> Array:
        return jnp.asarray(self.start + self.slope * t)


class Interpolated(Forcing):
    """Straight lines through a table, holding the first and last values outside it.

    Between neighbouring times, p(t) = pₖ + (pₖ₊₁ − pₖ)(t − tₖ)/(tₖ₊₁ − tₖ).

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
    """Any JAX function of time. The built-in models wrap plain functions in it for you.

    Attributes:
        function: Maps a time to the parameter's value, p(t) = function(t).
    """

    function: FunctionOfTime

    def __call__(self, t: ArrayLike) -> Array:
        return jnp.asarray(self.function(cast(Array, t)))


def _is_forcing(node: object) -> bool:
    return isinstance(node, Forcing)


def is_forced(model: object) -> bool:
    return any(map(_is_forcing, jax.tree.leaves(model, is_leaf=_is_forcing)))


def at_time(model: Tree, t: ArrayLike) -> Tree:
    """The model with every forced parameter replaced by its value at `t`."""

    def current(node: Tree) -> Tree | Array:
        if not _is_forcing(node):
            return node
        # A forcing's own parameters may be forced too.
        parts, structure = eqx.tree_flatten_one_level(node)
        return jax.tree.unflatten(structure, at_time(parts, t))(t)

    return jax.tree.map(current, model, is_leaf=_is_forcing) if is_forced(model) else model
