"""Products and reductions of batch-last matrices."""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

UNROLL_LIMIT = 8
"""Up to this size, written-out sums beat a library call."""


def batch_first(a: Float[Array, "I J *batch"]) -> Float[Array, "*batch I J"]:
    return jnp.moveaxis(a, (0, 1), (-2, -1))


def batch_last(a: Float[Array, "*batch I J"]) -> Float[Array, "I J *batch"]:
    return jnp.moveaxis(a, (-2, -1), (0, 1))


def transpose(a: Float[Array, "I J *batch"]) -> Float[Array, "J I *batch"]:
    return jnp.swapaxes(a, 0, 1)


def identity(like: Float[Array, "S S *batch"]) -> Float[Array, "S S *batch"]:
    eye = jnp.eye(like.shape[0], dtype=like.dtype)
    return jnp.broadcast_to(eye.reshape(eye.shape + (1,) * (like.ndim - 2)), like.shape)


def diagonal(a: Float[Array, "S S *batch"]) -> Float[Array, "S *batch"]:
    return a.reshape(-1, *a.shape[2:])[:: len(a) + 1]


def matmul(
    a: Float[Array, "I K *#batch"], b: Float[Array, "K J *#batch"]
) -> Float[Array, "I J *batch"]:
    if a.shape[1] > UNROLL_LIMIT:
        return batch_last(jnp.matmul(batch_first(a), batch_first(b), precision="highest"))
    return functools.reduce(operator.add, (a[:, k, None] * b[None, k] for k in range(len(b))))


def _fold(
    a: Array,
    axes: int,
    pairwise: Callable[[Array, Array], Array],
    whole: Callable[[Array, int], Array],
) -> Array:
    # XLA's CPU reductions over a short leading axis do not vectorise across the batch.
    for _ in range(axes):
        short = len(a) <= UNROLL_LIMIT
        a = functools.reduce(pairwise, (a[i] for i in range(len(a)))) if short else whole(a, 0)
    return a


def total(a: Array, axes: int = 1) -> Array:
    """The sum over the first `axes` axes."""
    return _fold(a, axes, operator.add, jnp.sum)


def largest(a: Array, axes: int = 1) -> Array:
    """The maximum over the first `axes` axes."""
    return _fold(a, axes, jnp.maximum, jnp.max)


def normalize(a: Array, axes: int = 2) -> tuple[Array, Array]:
    """Split into a part whose largest entry is 1 and the log of the factor taken out.

    The factor carries no derivative: the two parts together still differentiate exactly.
    """
    factor = largest(jnp.abs(jax.lax.stop_gradient(a)), axes)
    factor = jnp.where(factor > jnp.finfo(a.dtype).tiny, factor, 1)
    return a * (1 / factor), jnp.log(factor)
