"""`sweep`: one function over many points."""

import math
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from jaxtyping import PRNGKeyArray
from tqdm import tqdm

from .._support import checks
from .._support.errors import warn
from .._support.keys import key_to_words
from .cluster import run_on_cluster
from .grids import POINT, Grid, GridLike
from .layout import store_path
from .planning import plan_chunks as _chunk_size
from .point import PointFunction, gradient_name
from .program import Chunk, Program, Rows
from .resuming import check_same_function
from .store import Store, blank

if TYPE_CHECKING:
    from distributed import Client


def _varied(gradient: bool | str | Sequence[str], grid: Grid) -> tuple[str, ...]:
    if isinstance(gradient, bool):
        return tuple(grid.values) if gradient else ()
    names = (gradient,) if isinstance(gradient, str) else tuple(gradient)
    for name in names:
        checks.one_of(name, "each entry of gradient", grid.values)
    return names


def _blank_results(grid: Grid, program: Program) -> Rows:
    outputs = program.outputs
    try:
        return {name: blank((grid.size, *x.shape), x.dtype) for name, x in outputs.items()}
    except MemoryError:
        needed = grid.size * sum(x.size * x.dtype.itemsize for x in outputs.values())
        raise MemoryError(
            f"the results of {grid.size:,} points need {needed / 1e9:,.0f} GB of memory, with or "
            "without a store; use a coarser grid, jp.random_points or smaller outputs"
        ) from None


def _report(results: dict[str, np.ndarray], varied: tuple[str, ...]) -> None:
    ok = results["ok"]
    if not ok.all():
        warn(f"{(~ok).sum()} of {len(ok)} points failed; see the variable 'ok'")
    lost = np.zeros_like(ok)
    for name, values in results.items():
        for slopes in (results[n] for p in varied if (n := gradient_name(name, p)) in results):
            finite = np.isfinite(slopes).reshape(*values.shape, -1).all(-1)
            lost |= ok & (np.isfinite(values) & ~finite).reshape(len(ok), -1).any(1)
    if lost.any():
        warn(
            f"the gradient is not finite at {lost.sum()} of {len(ok)} points. On a chaotic "
            "attractor there is none, because nearby trajectories separate without bound"
        )


def sweep(
    fn: PointFunction,
    grid: GridLike,
    *,
    key: PRNGKeyArray | None = None,
    gradient: bool | str | Sequence[str] = False,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
    memory_mb: float | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Run `fn` at every point, compiled once and spread over all local devices.

    Args:
        fn: A JAX function of one point, called with the parameters as keywords, that returns a
            dict of arrays. A point has failed if any solve inside it did; and if its own `"ok"` is
            false or, without one, some output is all NaN.
        grid: Names mapped to values, for all their combinations. For listed or random points, pass
            `Points`, a DataFrame, or the result of `random_points`.
        key: If given, `fn` also gets `key=`, a different one at each point, whatever the chunks.
        gradient: Add the derivative of each output by each parameter, or by those named, as
            variables called `d_<output>_d_<parameter>`.
        store: A local folder in which chunks are saved as they finish. A rerun resumes from it.
        client: A `dask.distributed.Client` to run the chunks on.
        memory_mb: The working memory that the chunks may use, on top of the results. By default
            512 on a CPU, and half of what is free on each GPU.
        chunk_size: The points per chunk, in place of the automatic choice.
        progress: Whether to show a progress bar; by default only in terminals and notebooks.

    Returns:
        One variable per output and the mask `ok`, over one axis per parameter, or over `point`.

    Examples:
        The greatest sustainable yield of a logistic stock is rK/4.

        >>> grid = {"r": [1.0, 2.0], "K": [4.0, 8.0]}
        >>> result = jp.sweep(lambda r, K: {"catch": r * K / 4}, grid, gradient="K", progress=False)
        >>> result["catch"].values
        array([[1., 2.],
               [2., 4.]])
        >>> float(result["d_catch_d_K"].sel(r=2.0, K=8.0))
        0.5
    """
    points = Grid.of(grid)
    if memory_mb is not None:
        checks.in_range(memory_mb, "memory_mb", strict=True)
    path = None if store is None else store_path(store)
    varied, seed = _varied(gradient, points), None if key is None else np.asarray(key_to_words(key))
    program = Program(fn, {name: values[0] for name, values in points.values.items()}, varied, seed)
    if clash := set(program.outputs) & {*points.values, POINT, "grid", "chunk_checksum"}:
        raise ValueError(f"the output {clash.pop()!r} needs another name; that one is taken")
    if chunk_size is not None:
        chunk_size = min(checks.count(chunk_size, "chunk_size"), points.size)
    results = _blank_results(points, program)

    def planned_size() -> int:
        return chunk_size or _chunk_size(
            points.size, program, memory_mb, cluster=client is not None
        )

    def rows(number: int) -> np.ndarray:
        return np.arange(number * size, min((number + 1) * size, points.size))

    def chunk(number: int) -> Chunk:
        return Chunk(number=number, points=points.at(rows(number)), places=rows(number))

    def run(chunks: Iterable[Chunk]) -> Iterator[tuple[int, Rows]]:
        if client is None:
            return program.run(chunks, size)
        return run_on_cluster(client, program, chunks, size)

    if path is None:
        saved, size = None, planned_size()
        todo = range(math.ceil(points.size / size))
    else:
        saved = Store.open_or_create(
            path,
            points,
            program.outputs,
            chunk_size=planned_size,
            seed=seed,
            fingerprint=program.fingerprint,
        )
        size, todo = saved.chunk_size, saved.load_into(results)
        sample = None
        if kept := sorted(set(range(math.ceil(points.size / size))) - set(todo)):
            middle = chunk(kept[len(kept) // 2])
            sample = middle, {name: values[middle.places] for name, values in results.items()}
        check_same_function(saved, program, sample, run)
    shown = sys.stderr.isatty() or "ipykernel" in sys.modules if progress is None else progress
    done = points.size - sum(len(rows(number)) for number in todo)
    with tqdm(total=points.size, initial=done, unit="point", disable=not shown) as bar:
        for number, outputs in run(map(chunk, todo)):
            if saved is not None:
                saved.write(number, outputs)
            for name, values in outputs.items():
                results[name][rows(number)] = values
            bar.update(len(rows(number)))
    _report(results, varied)
    return points.dataset(results)
