"""Using every CPU core. XLA runs a loop over small chunks on one, but a thread gets its own."""

import functools
import itertools
import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jaxtyping import Array, PyTree

from .arrays import float_dtype, is_traced
from .blocks import is_plain_call
from .chunks import padded_rows
from .lapack import prevent_deadlock
from .tracing import Structure

Item = TypeVar("Item")
Results = TypeVar("Results")

# About a millisecond of arithmetic, below which a thread is not worth starting.
_LEAST_WORK = 500_000

prevent_deadlock()


def available() -> int:
    if jax.default_backend() != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def can_share(jaxpr: Jaxpr) -> bool:
    """Whether copies of a program may run at once. A callback may not be safe in threads."""
    return not jaxpr.effects


def _in_background(
    pool: ThreadPoolExecutor, function: Callable[[Item], Results], items: Iterable[Item]
) -> Iterator[Results]:
    # JAX's context managers do not reach other threads.
    x64, device = float_dtype() == np.float64, jax.config.jax_default_device

    def run(item: Item) -> Results:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(function(item))

    return pool.map(run, items)


def in_threads(
    function: Callable[[Item], Results], items: Iterable[Item], threads: int
) -> Iterator[Results]:
    """`map`, a few items at a time, for a function that dispatches to JAX and does not wait."""
    items = iter(items)
    with ThreadPoolExecutor(threads) as pool:
        while group := list(itertools.islice(items, threads)):
            # This call compiles, so the others find the program ready.
            first = function(group[0])
            others = _in_background(pool, function, group[1:])
            yield jax.block_until_ready(first)
            yield from others


class _Part(eqx.Module, Generic[Results]):
    results: Results
    shareable: bool = eqx.field(static=True)


# Not `eqx.filter_jit`, which waits for its results.
@functools.partial(jax.jit, static_argnums=(0, 1))
def _part(
    structure: Structure,
    others: tuple[Hashable, ...],
    arrays: list[Array | None],
    index: np.ndarray,
) -> _Part:
    leaves = [
        other if array is None else array for array, other in zip(arrays, others, strict=True)
    ]
    function, shared, rows = structure.unflatten(leaves)
    arguments = *shared, jax.tree.map(lambda leaf: leaf[index], rows)
    traced = eqx.filter_make_jaxpr(function)(*arguments)[0]
    return _Part(results=function(*arguments), shareable=can_share(traced.jaxpr))


@functools.partial(jax.jit, static_argnums=1)
def _joined(parts: list[Results], count: int) -> Results:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[:count], *parts)


def over_rows(
    function: Callable[..., Results], shared: tuple[object, ...], rows: PyTree, work_each: float
) -> Results:
    """`function(*shared, rows)`, with the rows dealt out to the cores in a large plain call.

    `function` is jitted, and treats each row along the first axis of `rows` on its own.
    `work_each` is roughly the arithmetic operations per row.
    """
    count = len(jax.tree.leaves(rows)[0])
    threads = min(available(), count, int(count * work_each / _LEAST_WORK))
    if threads < 2 or not is_plain_call((shared, rows)):
        return function(*shared, rows)
    indices = padded_rows(count, -(-count // threads))
    leaves, structure = jax.tree.flatten((function, shared, rows))
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    part = functools.partial(_part, structure, others, arrays)
    first = part(indices[0])
    if not first.shareable or is_traced(first):
        parts = [first, *map(part, indices[1:])]
    else:
        with ThreadPoolExecutor(threads) as pool:
            parts = [first, *_in_background(pool, part, indices[1:])]
    return _joined([part.results for part in parts], count)


def map_in_threads(
    function: Callable[[Item], Results], items: Iterable[Item], most: int
) -> list[Results]:
    """`map`, a thread to a core, for a function that does much between waits for JAX."""
    if min(available(), most) < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(min(available(), most)) as pool:
        return list(_in_background(pool, function, items))
