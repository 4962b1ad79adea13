"""Series of any length through one compiled program: a plain call cuts them into equal blocks.

The cutting and joining are done in NumPy, since JAX would compile even those for each length.
"""

import math
from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .arrays import is_traced
from .chunks import on_cpu

Tree = TypeVar("Tree")

# A series may grow or shrink by a fifth, and still fit.
_LEAST, _ROOM, _MOST_WASTE = 32, 1.21, 1.7
_capacities: set[int] = set()


def is_plain_call(arguments: PyTree) -> bool:
    """Whether all values are known, on a CPU. An accelerator wants its whole series at once."""
    # Under jit, even a fresh array is traced.
    return on_cpu() and not is_traced((arguments, jax.device_put(0)))


def capacity(rows: int) -> int:
    """A length to pad to, for a program whose results do not depend on it.

    One that has been used before is preferred, since it has been compiled. A new one leaves room.
    """
    fitting = [
        size for size in tuple(_capacities) if rows <= size <= max(_MOST_WASTE * rows, _LEAST)
    ]
    if fitting:
        return min(fitting)
    wanted = max(math.ceil(_ROOM * rows), _LEAST)
    # Rounded, so that later processes find the same programs on disk.
    size = wanted + -wanted % 2 ** (wanted.bit_length() - 5)
    _capacities.add(size)
    return size


def block(values: np.ndarray, start: int, size: int) -> np.ndarray:
    """`size` entries of the last axis from `start` on, padded with copies of the last."""
    part = values[..., start : start + size]
    padded = np.empty((*values.shape[:-1], size), values.dtype)
    padded[..., : part.shape[-1]], padded[..., part.shape[-1] :] = part, values[..., -1:]
    return padded


def joined(blocks: Sequence[Tree], kept: int, total: int, axis: int = 0) -> Tree:
    """The first `kept` rows of each block, and `total` in all, in NumPy."""
    counts = [max(min(total - kept * i, kept), 0) for i in range(len(blocks))]

    def join(*leaves: jax.Array) -> np.ndarray:
        before = (slice(None),) * (axis % leaves[0].ndim)
        parts = [np.asarray(x)[*before, :count] for x, count in zip(leaves, counts, strict=True)]
        return np.concatenate(parts, axis) if len(parts) > 1 else parts[0]

    return jax.tree.map(join, *blocks)
