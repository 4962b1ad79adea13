"""A cure for the deadlock in jaxlib up to 0.11.0.

There a batched LAPACK call on a CPU queues its pieces on XLA's thread pool, and blocks a thread of
that same pool until they are done. As many such calls at once as there are cores wait for ever.
Later versions run the batch in the calling thread. These do so only for a small batch, so large
ones are lowered as a loop over small ones. That has to hold for the whole process, since the calls
that meet may be ours, a solver's or the user's. It changes no result.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import jaxlib.version
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array

# jaxlib shares out a batch of more than 200,000 operations, and counts fewer than 100 n³ for any
# routine on an n × n matrix.
_BLOCK_VOLUME = 200_000 // 100

Lowering = Callable[..., Sequence[object]]


def _in_blocks(primitive: Primitive, whole: Lowering) -> Lowering:
    # A tridiagonal system's first operand is a diagonal, and every other routine's a matrix.
    core_axes = 1 if primitive.name == "tridiagonal_solve" else 2

    def lower(context: mlir.LoweringRuleContext, *operands: object, **options: object) -> Sequence:
        shapes = [aval.shape for aval in context.avals_in]  # type: ignore
        if not all(isinstance(size, int) for shape in shapes for size in shape):
            return whole(context, *operands, **options)
        batch = shapes[0][:-core_axes]
        side = max(size for shape in shapes for size in (1, *shape[len(batch) :]))
        count, block = math.prod(batch), max(1, _BLOCK_VOLUME // side**3)
        if count <= block:
            return whole(context, *operands, **options)

        total = count + -count % block

        def looped(*arrays: Array) -> list[Array]:
            flat = [x.reshape(count, *x.shape[len(batch) :]) for x in arrays]
            padded = [jnp.concatenate([x, x[: total - count]]) for x in flat]
            blocks = [x.reshape(total // block, block, *x.shape[1:]) for x in padded]
            results = jax.lax.map(lambda part: primitive.bind(*part, **options), blocks)
            return [
                y.reshape(total, *y.shape[2:])[:count].reshape(*batch, *y.shape[2:])
                for y in jax.tree.leaves(results)
            ]

        return mlir.lower_fun(looped, multiple_results=True)(context, *operands)

    return lower


@functools.cache
def prevent_deadlock() -> None:
    if jaxlib.version.__version_info__ > (0, 11, 0):
        return
    # Private, but the versions that get here will never change.
    from jax._src.interpreters.mlir import _platform_specific_lowerings
    from jax._src.lax import linalg

    rules = _platform_specific_lowerings["cpu"]
    for primitive in {value for value in vars(linalg).values() if isinstance(value, Primitive)}:
        if primitive in rules:
            mlir.register_lowering(primitive, _in_blocks(primitive, rules[primitive].rule), "cpu")  # type: ignore
