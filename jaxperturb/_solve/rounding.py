"""How much rounding noise there is in each of a model's rates."""

import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Float

from .._support.arrays import epsilon
from .._support.programs import apply, run_equations
from .switches import Switches

# The results whose rounding a later subtraction can lay bare, as in (K + x) − K or 1 − exp(−x).
_ROUNDED = {"add", "sub", "exp", "cos", "cosh", "tanh", "logistic", "pow", "integer_pow", "sqrt"}
# Each rounding is magnified this much, so that its effect stands clear of the real ones.
_MAGNIFIED = 1e3
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def uneven(size: int) -> Float[np.ndarray, " size"]:
    """Numbers of order 1 with no pattern that a model could share."""
    wave = np.cos(1 + _GOLDEN_ANGLE * np.arange(size))
    return wave + np.sign(wave) / 2


def rounding_noise(switches: Switches, arguments: Sequence[Array], rate: Array) -> Array:
    """The size of the terms behind each rate, if they cancel: its noise is that many roundings."""
    program, shift = switches.program, _MAGNIFIED * epsilon()
    *others, x = arguments
    factors = 1 + shift * uneven(len(x) + len(program.equations))
    later = map(float, itertools.islice(factors, len(x), None))

    def jostled(equation: JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
        results = apply(equation, inputs)
        rounded = equation.primitive.name in _ROUNDED and switches.source_of(*equation.outvars)
        return [results[0] * next(later)] if rounded else results

    values = program.bound([*others, x * factors[: len(x)].astype(x.dtype)])
    (moved,) = map(run_equations(program.equations, values, jostled), program.outputs)
    return jnp.abs(moved - rate) / shift
