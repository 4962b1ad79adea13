"""Chunks on a Dask cluster. Dask does the scheduling, and reruns the work of a lost worker."""

import functools
import itertools
import pickle
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from .program import Program

_QUEUED_PER_THREAD = 4
_LEAST_QUEUED = 256


@functools.lru_cache(maxsize=2)
def _program(recipe: bytes, _x64: bool) -> Program:
    return Program(*pickle.loads(recipe))


def _run_chunk(recipe: bytes, x64: bool, points: dict, index: np.ndarray, size: int) -> dict:
    # The recipe stays pickled until now, or its float64 arrays would be rounded on arrival.
    with jax.enable_x64(x64):
        return _program(recipe, x64)(points, index, size)


def run_on_cluster(
    client: Any, recipe: tuple, chunks: Iterable[tuple[int, dict, np.ndarray]], size: int
) -> Iterator[tuple[int, dict]]:
    """Yield each chunk's number and results as it finishes. `recipe` is `Program`'s arguments."""
    import cloudpickle
    from distributed import as_completed

    # A task rather than scattered data, which would be lost with the worker that held it.
    shared = client.submit(bytes, cloudpickle.dumps(recipe), pure=False)
    x64, waiting, numbers = bool(jax.config.jax_enable_x64), iter(chunks), {}  # type: ignore
    running = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for number, points, index in itertools.islice(waiting, count):
            future = client.submit(_run_chunk, shared, x64, points, index, size, pure=False)
            numbers[future] = number
            running.add(future)

    try:
        submit(max(_LEAST_QUEUED, _QUEUED_PER_THREAD * sum(client.nthreads().values())))
        for future in running:
            yield numbers.pop(future), future.result()
            submit(1)
    finally:
        client.cancel(list(numbers))
