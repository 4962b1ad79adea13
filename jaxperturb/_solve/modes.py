"""The operations that jump or have a corner, each as a family of smooth pieces.

A mode is the number of a piece: the side of a comparison, the whole part of a number, the row of a
table. A margin is positive while its mode is the right one, and passes through zero at the edge.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from .._support.arrays import cast_float
from .._support.programs import apply, operation_name


class Edge(NamedTuple):
    """The margin is a difference of numbers of this `size`. Past it, the mode is `beyond`."""

    margin: Array
    size: Array
    beyond: Array


class Switch(abc.ABC):
    """One equation's switches, an array of them. Modes are whole numbers held as floats."""

    edge_count = 1
    # Whether only the derivative jumps.
    corner = False

    def __init__(self, equation: JaxprEqn) -> None:
        self.equation, self.name = equation, operation_name(equation)
        self.result = equation.outvars[0].aval
        self.shape: tuple[int, ...] = getattr(self.result, "shape", ())

    def plain(self, inputs: list[Array]) -> Array:
        return apply(self.equation, inputs)[0]

    def mode(self, inputs: list[Array]) -> Array:
        """The piece that the inputs lie in."""
        return cast_float(self.plain(inputs))

    def value(self, inputs: list[Array], mode: Array) -> Array:
        """The result on this piece, wherever the inputs lie."""
        return mode

    @abc.abstractmethod
    def edges(self, inputs: list[Array], mode: Array) -> list[Edge]: ...

    def _with_exact_value(self, inputs: list[Array], piece: Array) -> Array:
        """A corner needs its mode only for derivatives, and a root of it must stay defined."""
        return jax.lax.stop_gradient(self.plain(inputs)) + (piece - jax.lax.stop_gradient(piece))


def _side(a: Array, b: Array, mode: Array) -> list[Edge]:
    """Mode 1 is a > b, and mode 0 is a < b."""
    return [Edge(margin=(2 * mode - 1) * (a - b), size=jnp.abs(a) + jnp.abs(b), beyond=1 - mode)]


def _between(value: Array, low: Array, high: Array, mode: Array) -> list[Edge]:
    return [
        Edge(margin=value - low, size=jnp.abs(value) + jnp.abs(low), beyond=mode - 1),
        Edge(margin=high - value, size=jnp.abs(value) + jnp.abs(high), beyond=mode + 1),
    ]


class _Comparison(Switch):
    def edges(self, inputs: list[Array], mode: Array) -> list[Edge]:
        a, b = inputs if self.name in ("gt", "ge") else inputs[::-1]
        return _side(a, b, mode)


class _Extreme(Switch):
    """`max` or `min`. Mode 1 takes the first of the two."""

    corner = True

    def mode(self, inputs: list[Array]) -> Array:
        return cast_float(self.plain(inputs) == inputs[0])

    def value(self, inputs: list[Array], mode: Array) -> Array:
        return self._with_exact_value(inputs, jnp.where(mode > 0, *inputs))

    def edges(self, inputs: list[Array], mode: Array) -> list[Edge]:
        a, b = inputs if self.name == "max" else inputs[::-1]
        return _side(a, b, mode)


class _Absolute(Switch):
    corner = True

    def mode(self, inputs: list[Array]) -> Array:
        return cast_float(inputs[0] >= 0)

    def value(self, inputs: list[Array], mode: Array) -> Array:
        return self._with_exact_value(inputs, (2 * mode - 1) * inputs[0])

    def edges(self, inputs: list[Array], mode: Array) -> list[Edge]:
        return _side(inputs[0], jnp.zeros_like(mode), mode)


class _Clamp(Switch):
    edge_count, corner = 2, True

    def mode(self, inputs: list[Array]) -> Array:
        low, value, high = inputs
        return cast_float(value > high) - cast_float(value < low)

    def value(self, inputs: list[Array], mode: Array) -> Array:
        low, value, high = inputs
        piece = jnp.where(mode < 0, low, jnp.where(mode > 0, high, value))
        return self._with_exact_value(inputs, piece)

    def edges(self, inputs: list[Array], mode: Array) -> list[Edge]:
        low, value, high = inputs
        below = jnp.where(mode < 0, -jnp.inf, jnp.where(mode > 0, high, low))
        above = jnp.where(mode < 0, low, jnp.where(mode > 0, jnp.inf, high))
        return _between(value, below, above, mode)


class _Steps(Switch):
    """A staircase: `floor`, `ceil`, `round`, `sign`, or a conversion to whole numbers."""

    edge_count = 2

    def edges(self, inputs: list[Array], mode: Array) -> list[Edge]:
        if self.name == "sign":
            low, high = jnp.where(mode < 0, -jnp.inf, 0), jnp.where(mode > 0, jnp.inf, 0)
        elif self.name == "convert_element_type":
            low, high = _truncated_from(mode)
        else:
            low = mode - {"floor": 0, "round": 0.5, "ceil": 1}[self.name]
            high = low + 1
        return _between(inputs[0], low, high, mode)


def _truncated_from(mode: Array) -> tuple[Array, Array]:
    return jnp.where(mode > 0, mode, mode - 1), jnp.where(mode < 0, mode, mode + 1)


class _Division(Switch):
    """a // b or a % b, whose mode is the quotient. The primitive `rem` rounds that towards zero."""

    edge_count = 2

    def mode(self, inputs: list[Array]) -> Array:
        (a, b), plain = inputs, self.plain(inputs)
        return plain if self.name == "floor_divide" else jnp.round((a - plain) / b)

    def value(self, inputs: list[Array], mode: Array) -> Array:
        return mode if self.name == "floor_divide" else inputs[0] - mode * inputs[1]

    def edges(self, inputs: list[Array], mode: Array) -> list[Edge]:
        low, high = _truncated_from(mode) if self.name == "rem" else (mode, mode + 1)
        return _between(inputs[0] / inputs[1], low, high, mode)


class _Lookup(Switch):
    """`searchsorted`, which every interpolation calls."""

    edge_count = 2

    def edges(self, inputs: list[Array], mode: Array) -> list[Edge]:
        knots, row = jnp.asarray(inputs[0], mode.dtype), mode.astype(int)
        low = jnp.where(row > 0, knots[jnp.maximum(row - 1, 0)], -jnp.inf)
        high = jnp.where(row < len(knots), knots[jnp.minimum(row, len(knots) - 1)], jnp.inf)
        return _between(inputs[1], low, high, mode)


class _Leader(Switch):
    """The greatest or least entry of an array, or its place, which is the mode."""

    def __init__(self, equation: JaxprEqn) -> None:
        super().__init__(equation)
        self.corner = self.name.startswith("reduce")
        self.sign = 1 if self.name.endswith("max") else -1

    def _rivals(self, inputs: list[Array]) -> Array:
        """Signed so that the greatest leads, along the last axis."""
        axes = self.equation.params["axes"]
        moved = jnp.moveaxis(inputs[0], axes, range(-len(axes), 0))
        return self.sign * moved.reshape(*self.shape, -1)

    def mode(self, inputs: list[Array]) -> Array:
        return cast_float(jnp.argmax(self._rivals(inputs), -1))

    def _split(self, inputs: list[Array], mode: Array) -> tuple[Array, Array]:
        rivals = self._rivals(inputs)
        chosen = cast_float(jnp.arange(rivals.shape[-1])) == mode[..., None]
        return jnp.where(chosen, rivals, 0).sum(-1), jnp.where(chosen, -jnp.inf, rivals)

    def value(self, inputs: list[Array], mode: Array) -> Array:
        if not self.corner:
            return mode
        return self._with_exact_value(inputs, self.sign * self._split(inputs, mode)[0])

    def edges(self, inputs: list[Array], mode: Array) -> list[Edge]:
        leader, others = self._split(inputs, mode)
        second, size = others.max(-1), 2 * jnp.abs(leader)
        return [Edge(margin=leader - second, size=size, beyond=cast_float(others.argmax(-1)))]


SWITCHES: dict[str, type[Switch]] = {
    **dict.fromkeys(["gt", "ge", "lt", "le"], _Comparison),
    **dict.fromkeys(["max", "min"], _Extreme),
    "abs": _Absolute,
    "clamp": _Clamp,
    **dict.fromkeys(["floor", "ceil", "round", "sign", "convert_element_type"], _Steps),
    **dict.fromkeys(["rem", "remainder", "floor_divide"], _Division),
    "searchsorted": _Lookup,
    **dict.fromkeys(["reduce_max", "reduce_min", "argmax", "argmin"], _Leader),
}
