"""Asking XLA to compile a whole program as one CPU kernel, which spares a launch per operation.

XLA aborts the process if such a kernel holds an operation that it cannot emit, or lies inside a
loop. So the hint goes only on the outermost call of a program, made of small operations known to
work, on versions and machines that were tested. Anything else is compiled as usual.
"""

import math
import platform
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import JaxprEqn

from .arrays import float_dtype
from .chunks import on_cpu
from .tracing import all_equations

Results = TypeVar("Results")

_TESTED_VERSIONS = ("0.10.2", "0.12.1", "0.12.2")
_ARITHMETIC = {
    *("abs", "add", "add_any", "and", "ceil", "convert_element_type", "cos", "div", "eq", "exp"),
    *("expm1", "floor", "ge", "gt", "integer_pow", "is_finite", "le", "log", "log1p", "logistic"),
    *("lt", "max", "min", "mul", "ne", "neg", "nextafter", "not", "or", "pow", "rem", "select_n"),
    *("sign", "sin", "sqrt", "square", "sub", "tanh"),
    *("reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"),
}
_BOOKKEEPING = {
    *("broadcast_in_dim", "concatenate", "copy", "dynamic_slice", "dynamic_update_slice", "iota"),
    *("pad", "reshape", "slice", "split", "squeeze", "stack", "stop_gradient", "unstack"),
    *("closed_call", "cond", "custom_jvp_call", "eval_jaxpr", "jit", "remat2", "scan", "while"),
    *("maybe_set", "nonbatchable", "select_if_vmap", "unvmap_all", "unvmap_any", "unvmap_max"),
}
# XLA shares a larger operation among threads, or hands it to a library. A kernel can do neither.
_MOST_COMPUTED, _MOST_MULTIPLIED, MOST_MOVED = 64, 1024, 16_384


def _works(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    shapes = [getattr(v.aval, "shape", ()) for v in (*equation.invars, *equation.outvars)]
    size = max(map(math.prod, shapes), default=0)
    if name == "dot_general":
        return min(map(len, shapes[:2])) == 1 and size <= _MOST_MULTIPLIED
    if name in _ARITHMETIC:
        return size <= _MOST_COMPUTED
    return name in _BOOKKEEPING and size <= MOST_MOVED


def is_available() -> bool:
    tested = (platform.system(), platform.machine()) == ("Linux", "x86_64")
    return tested and jaxlib.version.__version__ in _TESTED_VERSIONS and on_cpu()


def as_one_kernel(function: Callable[[], Results]) -> Results:
    """`function()`, from the top level of a jitted function that no other is tracing.

    Its results are floats, flags or small whole numbers.
    """
    if not is_available():
        return function()
    from jax.experimental.xla_metadata import set_xla_metadata

    traced, like = jax.make_jaxpr(function, return_shape=True)()
    leaves, structure = jax.tree.flatten(like)
    if not all(map(_works, all_equations(traced.jaxpr))):
        return structure.unflatten(eval_jaxpr(traced.jaxpr, traced.consts))

    # The hint attaches to one array, so the results travel as one.
    @jax.jit
    def kernel(constants: list[jax.Array]) -> jax.Array:
        results = eval_jaxpr(traced.jaxpr, constants)
        return jnp.concatenate([jnp.ravel(x).astype(float_dtype()) for x in results])

    packed = set_xla_metadata(kernel(traced.consts), xla_cpu_small_call="true", inlineable="false")
    parts = jnp.split(cast(jax.Array, packed), np.cumsum([leaf.size for leaf in leaves])[:-1])
    return structure.unflatten(
        part.reshape(leaf.shape).astype(leaf.dtype)
        for part, leaf in zip(parts, leaves, strict=True)
    )
