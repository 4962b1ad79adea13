"""Splitting a batch into pieces that suit the device."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

Tree = TypeVar("Tree")
Results = TypeVar("Results")

_ACCELERATOR_FACTOR = 512
# A member fills a good part of the cache if no more than this many fit.
_FEW_MEMBERS = 8


def on_cpu() -> bool:
    device = jax.config.jax_default_device
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def _on_this_device(budget: int) -> int:
    """`budget` is the number of floats that stays in a CPU core's cache. An accelerator has no such
    limit and needs far more work at once."""
    return budget if on_cpu() else _ACCELERATOR_FACTOR * budget


def chunk_size(total: int, floats_each: int, budget: int, minimum: int = 1) -> int:
    """Items per chunk, evened out so that little padding is needed."""
    most = max(minimum, _on_this_device(budget) // floats_each)
    return math.ceil(total / math.ceil(total / most))


def in_turn_if_large(
    function: Callable[[Tree], Results], floats: int, budget: int
) -> Callable[[Tree], Results]:
    """Under `vmap`, run the members one after another if each fills a good part of the cache.

    Each then also stops when it is done. The result cannot be differentiated in reverse mode.
    """
    return (
        function if _FEW_MEMBERS * floats < _on_this_device(budget) else sequential_vmap(function)
    )


def padded_rows(total: int, size: int) -> np.ndarray:
    """The numbers below `total` as (chunks, size), padded with copies of the last."""
    return np.minimum(np.arange(total + -total % size), total - 1).reshape(-1, size)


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
