"""Splitting a batch into pieces that suit the device."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp

Tree = TypeVar("Tree")


def chunk_size(total: int, floats_each: int, budget: int, minimum: int = 1) -> int:
    """Items per chunk, evened out so that little padding is needed.

    `budget` is the number of floats that stays in a CPU core's cache. An accelerator has no such
    limit and needs far more work at once.
    """
    if jax.default_backend() != "cpu":
        budget *= 512
    most = max(minimum, budget // floats_each)
    return math.ceil(total / math.ceil(total / most))


def split(tree: Tree, size: int) -> Tree:
    """(..., N) to (chunks, ..., size), padded with copies of the last item."""

    def one(leaf: jax.Array) -> jax.Array:
        padding = [(0, 0)] * (leaf.ndim - 1) + [(0, -leaf.shape[-1] % size)]
        padded = jnp.pad(leaf, padding, mode="edge")
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], -1, size), -2, 0)

    return jax.tree.map(one, tree)


def join(tree: Tree, total: int) -> Tree:
    """The inverse of `split`."""

    def one(leaf: jax.Array) -> jax.Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1)[..., :total]

    return jax.tree.map(one, tree)
