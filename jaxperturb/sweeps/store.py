"""The Zarr store of a sweep. docs/sweeps.md describes the format."""

import functools
import hashlib
import importlib.metadata
import os
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr

from .._support.errors import DataError, warn
from .grids import POINT, Grid, extra_axes

FORMAT_VERSION = 1
_CHECKSUMS = "chunk_checksum"


@functools.cache
def _software() -> str:
    """Identifies everything but the user's function that shapes the traced program."""
    digest = hashlib.sha256()
    for package in "jax", "diffrax", "equinox", "optax", "optimistix":
        digest.update(importlib.metadata.version(package).encode())
    for source in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _checksum(number: int, rows: Mapping[str, np.ndarray]) -> int:
    digest = hashlib.sha256(str(number).encode())
    for name in sorted(rows):
        digest.update(rows[name].astype(rows[name].dtype.newbyteorder("<")).tobytes())
    # Zero is kept for chunks that were never written.
    return int.from_bytes(digest.digest()[:7], "little") + 1


def _grid_checksum(grid: Grid) -> int:
    return _checksum(
        grid.size, {name: values.astype(float) for name, values in grid.values.items()}
    )


def blank(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 0, dtype)


class Store:
    """Zarr reads a lost chunk as fill values, so only a matching checksum makes a chunk count."""

    def __init__(self, path: Path, mode: Any) -> None:
        self.path = path
        try:
            self.group = zarr.open_group(path, mode=mode)
            self.facts: Any = self.group.attrs["jaxperturb"]
            version = self.facts["format_version"]
        except (OSError, ValueError, KeyError) as error:
            raise DataError(
                f"{path} is not a readable sweep store, and was left as it is"
            ) from error
        if version > FORMAT_VERSION:
            raise DataError(f"{path} has format version {version}; upgrade jaxperturb to open it")
        self.chunk_size = self.facts["chunk_size"]
        try:
            self.arrays: dict[str, Any] = {name: self.group[name] for name in self.facts["outputs"]}
            self.checksums: Any = self.group[_CHECKSUMS]
            group: Any = self.group
            values = {name: group[f"grid/{name}"][...] for name in self.facts["parameters"]}
            self.grid = Grid(values, self.facts["listed"])
            if _grid_checksum(self.grid) != self.facts["grid_checksum"]:
                raise ValueError("the grid's checksum does not match")
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise DataError(
                f"the description of the sweep in {path} is damaged; use a new store"
            ) from error

    @classmethod
    def open_or_create(
        cls, path: Path, grid: Grid, outputs: Mapping[str, Any], chunk_size: int, settings: dict
    ) -> "Store":
        """`settings` holds the seed and the function's fingerprint."""
        facts = settings | {
            "format_version": FORMAT_VERSION,
            "parameters": list(grid.values),
            "listed": grid.listed,
            "grid_checksum": _grid_checksum(grid),
            "outputs": {
                name: [list(like.shape), str(like.dtype)] for name, like in outputs.items()
            },
            "software": _software(),
            "chunk_size": chunk_size,
        }
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            _create(path, grid, facts)
        store = cls(path, "r+")
        store._check_same_sweep(facts)
        return store

    def _check_same_sweep(self, facts: dict) -> None:
        meanings = {
            "parameters": "grid",
            "listed": "grid",
            "grid_checksum": "grid",
            "seed": "key",
            "outputs": "set of outputs, shapes or precision",
        }
        same_software = self.facts["software"] == facts["software"]
        for name, meaning in (
            meanings | ({"function": "function"} if same_software else {})
        ).items():
            if self.facts[name] != facts[name]:
                raise DataError(
                    f"{self.path} holds a sweep with a different {meaning}, and was left as it is; "
                    "give this sweep a store of its own"
                )
        if not same_software:
            warn(
                f"{self.path} was begun with other library versions, so a changed function would "
                "go unnoticed"
            )

    def _rows(self, number: int) -> slice:
        return slice(number * self.chunk_size, (number + 1) * self.chunk_size)

    def load_into(self, results: Mapping[str, np.ndarray]) -> list[int]:
        """Copy every intact chunk, and return the numbers of the others."""
        missing = []
        for number in range(self.checksums.shape[0]):
            try:
                expected = int(self.checksums[number])
                rows = (
                    {name: array[self._rows(number)] for name, array in self.arrays.items()}
                    if expected
                    else {}
                )
                intact = expected == _checksum(number, rows)
            except (ValueError, RuntimeError):
                rows, intact = {}, False
            if not intact:
                missing.append(number)
                continue
            for name, values in rows.items():
                results[name][self._rows(number)] = values
        return missing

    def write(self, number: int, rows: Mapping[str, np.ndarray]) -> None:
        try:
            for name, array in self.arrays.items():
                array[self._rows(number)] = rows[name]
            self.checksums[number] = _checksum(number, rows)
        except OSError as error:
            raise OSError(
                error.errno,
                f"could not write to {self.path} ({error.strerror}). The finished chunks are safe: "
                "make room, and run the sweep again to resume",
            ) from error


def _create(path: Path, grid: Grid, facts: dict) -> None:
    """Build the empty store beside its place and move it in, so that it is never seen half made."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=f".{path.name}.", dir=path.parent))
    size = facts["chunk_size"]
    try:
        group = zarr.open_group(
            scratch / "store", mode="w", zarr_format=3, attributes={"jaxperturb": facts}
        )
        for name, (shape, dtype) in facts["outputs"].items():
            axes = [POINT, *extra_axes(name, np.empty((0, *shape)))]
            fill = blank((), dtype).item()
            group.create_array(
                name,
                shape=(grid.size, *shape),
                dtype=dtype,
                chunks=(size, *(max(n, 1) for n in shape)),
                fill_value=fill,
                dimension_names=axes,
            )
        group.create_array(
            _CHECKSUMS,
            shape=(-(-grid.size // size),),
            dtype="int64",
            chunks=(1,),
            fill_value=0,
            dimension_names=["chunk"],
        )
        for name, values in grid.values.items():
            group.create_array(
                f"grid/{name}",
                data=values,
                dimension_names=[POINT if grid.listed else name, *extra_axes(name, values)],
            )
        os.replace(scratch / "store", path)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def open_sweep(store: str | os.PathLike) -> xr.Dataset:
    """Read a sweep's store, finished or not. Points that are missing are NaN, with `ok` false."""
    opened = Store(Path(store), "r")
    results = {name: blank(array.shape, array.dtype) for name, array in opened.arrays.items()}
    if missing := opened.load_into(results):
        warn(
            f"{len(missing)} of {opened.checksums.shape[0]} chunks in {store} are unfinished or "
            "damaged; run the sweep again with this store to complete it"
        )
    return opened.grid.dataset(results)
