"""Deciding whether a store's finished chunks came from the function that is now being swept."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from .._support.arrays import by_precision
from .._support.errors import DataError, warn
from .program import Chunk, Program, Rows
from .store import Store

Runner = Callable[[Iterable[Chunk]], Iterator[tuple[int, Rows]]]

# Far above what a new solver or compiler changes, as a share of the value.
_AGREEMENT = 1e-3


def _differences(first: Rows, second: Rows) -> dict[str, np.ndarray]:
    """Where two runs of a chunk disagree. Entries that either left undefined do not count."""

    def apart(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        both = np.isfinite(a) & np.isfinite(b)
        a, b = (np.where(both, x, 0).astype(np.result_type(x, float)) for x in (a, b))
        # An output that should be zero holds only rounding noise.
        noise = by_precision(1e-7, 1e-3) * max(np.abs(a).max(initial=0), 1)
        return np.abs(a - b) > _AGREEMENT * np.abs(a) + noise

    return {name: apart(first[name], second[name]) for name in first if name != "ok"}


def _contradicted(stored: Rows, chunk: Chunk, run: Runner) -> str | None:
    """An output that comes out differently now, and not because chaos amplifies rounding."""
    ((_, fresh),) = run([chunk])
    changed = [name for name, apart in _differences(stored, fresh).items() if apart.any()]
    if not changed or not any(values.dtype.kind == "f" for values in chunk.points.values()):
        return None
    factor = 1 + by_precision(1e-8, 1e-5)
    nudged = {name: x * factor if x.dtype.kind == "f" else x for name, x in chunk.points.items()}
    ((_, nearby),) = run([chunk._replace(points=nudged)])
    unsteady = _differences(fresh, nearby)
    return next((name for name in changed if not unsteady[name].any()), None)


def check_same_function(
    store: Store, program: Program, sample: tuple[Chunk, Rows] | None, run: Runner
) -> None:
    """`sample` is a finished chunk with its stored results, if there is any."""
    refusal = f"{store.path} holds a sweep with a different function, and was left as it is"
    if store.has_fingerprint(program.fingerprint):
        if sample is not None and program.calls_python:
            warn(
                f"fn holds a callback, and a change in its Python code would go unnoticed; if you "
                f"have edited it, the results in {store.path} are stale"
            )
    elif store.has_comparable_fingerprint():
        raise DataError(f"{refusal}; give this sweep a store of its own")
    elif sample is not None and (name := _contradicted(sample[1], sample[0], run)):
        raise DataError(
            f"{refusal}: a finished chunk now gives other values of {name!r}. Give this sweep a "
            "store of its own; jp.open_sweep still reads the old one"
        )
    else:
        warn(
            f"{store.path} was begun with other library versions or devices, so its fingerprint "
            "cannot vouch that the function is unchanged. If you have edited it, use a new store"
        )
