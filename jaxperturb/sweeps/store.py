"""The Zarr store of a sweep. docs/sweeps.md describes the format."""

import functools
import hashlib
import importlib.metadata
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NotRequired, Self, TypedDict, cast

import jax
import numpy as np
import xarray as xr
import zarr
from numpy.typing import DTypeLike

from .._support.errors import DataError, warn
from .grids import POINT, Grid, extra_axes
from .layout import created_at_once, is_vacant, portable_names, store_path

if TYPE_CHECKING:
    from zarr.core.common import JSON

FORMAT_VERSION = 2
_CHECKSUMS = "chunk_checksum"


class Facts(TypedDict):
    """The JSON record that describes a store."""

    format_version: int
    seed: list[int] | None
    function: str
    parameters: list[str]
    listed: bool
    grid_checksum: int
    # Each output's [shape, dtype].
    outputs: dict[str, list[list[int] | str]]
    folders: NotRequired[dict[str, dict[str, str]]]
    software: str
    chunk_size: int


@functools.cache
def _software() -> str:
    """Identifies everything but the user's function that shapes the traced program."""
    digest = hashlib.sha256(jax.default_backend().encode())
    for package in "jax", "jaxlib", "diffrax", "equinox", "optax", "optimistix", "lineax":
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


def blank(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    return np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 0, dtype)


def _folders(facts: Facts) -> dict[str, dict[str, str]]:
    """Where each output and each parameter is kept. Format 1 used the names themselves."""
    parts = "outputs", "parameters"
    return facts.get("folders") or {part: {name: name for name in facts[part]} for part in parts}


class Store:
    """Zarr reads a lost chunk as fill values, so only a matching checksum makes a chunk count."""

    def __init__(self, path: Path, mode: Literal["r", "r+"]) -> None:
        self.path = path
        try:
            group = zarr.open_group(path, mode=mode)
            self.facts = cast(Facts, group.attrs["jaxperturb"])
            newer = self.facts["format_version"] > FORMAT_VERSION
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise DataError(
                f"{path} is not a readable sweep store, and was left as it is"
            ) from error
        if newer:
            version = self.facts["format_version"]
            raise DataError(f"{path} has format version {version}; upgrade jaxperturb to open it")

        def array(name: str) -> zarr.Array:
            return group[name]  # type: ignore

        try:
            self.chunk_size: int = self.facts["chunk_size"]
            folders = _folders(self.facts)
            self.arrays = {name: array(folders["outputs"][name]) for name in self.facts["outputs"]}
            self.checksums = array(_CHECKSUMS)
            values = {
                name: np.asarray(array(f"grid/{folders['parameters'][name]}")[...])
                for name in self.facts["parameters"]
            }
            self.grid = Grid(values, self.facts["listed"])
            if _grid_checksum(self.grid) != self.facts["grid_checksum"]:
                raise ValueError("the grid's checksum does not match")
        except (OSError, ValueError, KeyError, RuntimeError) as error:
            raise DataError(
                f"the description of the sweep in {path} is damaged; use a new store"
            ) from error

    @classmethod
    def open_or_create(
        cls,
        path: Path,
        grid: Grid,
        outputs: Mapping[str, jax.ShapeDtypeStruct],
        *,
        chunk_size: Callable[[], int],
        seed: np.ndarray | None,
        fingerprint: str,
    ) -> Self:
        """Refuses a store of another grid, key or outputs. The caller checks the function.

        `chunk_size` is called for a new store only: an old one keeps its own.
        """
        vacant = is_vacant(path)
        facts: Facts = {
            "format_version": FORMAT_VERSION,
            "seed": None if seed is None else seed.tolist(),
            "function": fingerprint,
            "parameters": list(grid.values),
            "listed": grid.listed,
            "grid_checksum": _grid_checksum(grid),
            "outputs": {
                name: [list(like.shape), str(like.dtype)] for name, like in outputs.items()
            },
            "folders": {
                "outputs": portable_names(outputs, ["grid", _CHECKSUMS]),
                "parameters": portable_names(grid.values),
            },
            "software": _software(),
            "chunk_size": chunk_size() if vacant else 0,
        }
        if vacant:
            with created_at_once(path) as folder:
                _create(folder, grid, facts)
        store = cls(path, "r+")
        store._check_same_sweep(facts)
        return store

    def _check_same_sweep(self, facts: Facts) -> None:
        meanings = {
            "parameters": "grid",
            "listed": "grid",
            "grid_checksum": "grid",
            "seed": "key",
            "outputs": "set of outputs, shapes or precision",
        }
        for name, meaning in meanings.items():
            if self.facts[name] != facts[name]:
                raise DataError(
                    f"{self.path} holds a sweep with a different {meaning}, and was left as it is; "
                    "give this sweep a store of its own"
                )

    def has_fingerprint(self, fingerprint: str) -> bool:
        return self.facts["function"] == fingerprint

    def has_comparable_fingerprint(self) -> bool:
        """Whether the same function would surely give the stored fingerprint again."""
        return self.facts["software"] == _software()

    def _rows(self, number: int) -> slice:
        return slice(number * self.chunk_size, (number + 1) * self.chunk_size)

    def load_into(self, results: Mapping[str, np.ndarray]) -> list[int]:
        """Copy every intact chunk, and return the numbers of the others."""
        missing = []
        for number in range(self.checksums.shape[0]):
            try:
                expected = int(np.asarray(self.checksums[number]))
                rows = (
                    {name: np.asarray(x[self._rows(number)]) for name, x in self.arrays.items()}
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


def _create(folder: Path, grid: Grid, facts: Facts) -> None:
    size, folders = facts["chunk_size"], _folders(facts)
    attributes = cast("dict[str, JSON]", {"jaxperturb": facts})
    group = zarr.open_group(folder, mode="w", zarr_format=3, attributes=attributes)
    for name, (shape, dtype) in facts["outputs"].items():
        assert isinstance(shape, list) and isinstance(dtype, str)
        group.create_array(
            folders["outputs"][name],
            shape=(grid.size, *shape),
            dtype=dtype,
            chunks=(size, *(max(n, 1) for n in shape)),
            fill_value=blank((), dtype).item(),
            dimension_names=[POINT, *extra_axes(name, np.empty((0, *shape)))],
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
            f"grid/{folders['parameters'][name]}",
            data=values,
            dimension_names=[POINT if grid.listed else name, *extra_axes(name, values)],
        )


def open_sweep(store: str | os.PathLike[str]) -> xr.Dataset:
    """Read a sweep's store, finished or not. Points that are missing are NaN, with `ok` false.

    Args:
        store: The folder that was given to `sweep`.

    Raises:
        DataError: If it is not a readable store, or has a newer format.
    """
    opened = Store(store_path(store), "r")
    results = {name: blank(array.shape, array.dtype) for name, array in opened.arrays.items()}
    if missing := opened.load_into(results):
        warn(
            f"{len(missing)} of {opened.checksums.shape[0]} chunks in {store} are unfinished or "
            "damaged; run the sweep again with this store to complete it"
        )
    return opened.grid.dataset(results)
