"""A saved fit's file: a NumPy archive of plain arrays and one JSON header, with no pickle."""

import contextlib
import io
import json
import os
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import NoneType
from typing import Any, NamedTuple

import numpy as np

from .._support.paths import local_path
from ..data.series import TimeSeries

FORMAT_VERSION = 1

Record = dict[str, Any]
"""Anything that JSON holds."""
Arrays = dict[str, np.ndarray]
Types = Mapping[str, tuple[type, ...]]

_SERIES_RECORD: Types = {
    **dict.fromkeys(["species", "covariate_names", "notes"], (list,)),
    **dict.fromkeys(["dates", "replicate"], (list, NoneType)),
    "max_gap": (int, float, NoneType),
    "time_unit": (str, NoneType),
}
_SERIES_ARRAYS = {"series/ts": "f T", "series/values": "f T S", "series/covariates": "f T C"}


class Damaged(Exception):
    """Some part of a file is missing or makes no sense."""


class NewerFormat(Exception):
    """The file, or its estimator's part of it, has the version that is this error's argument."""


class WrongModel(ValueError):
    """The file is sound, but `model=` is not the one that it needs."""


class Archive(NamedTuple):
    kind: str
    series: TimeSeries
    record: Record
    arrays: Arrays


@contextlib.contextmanager
def blaming_the_file() -> Iterator[None]:
    """On bad bytes, zipfile and NumPy raise a dozen kinds of error."""
    try:
        yield
    except (Damaged, NewerFormat, WrongModel):
        raise
    except Exception as error:
        raise Damaged(f"it lacks {error}" if isinstance(error, KeyError) else str(error)) from error


def require(condition: object, part: str) -> None:
    if not condition:
        raise Damaged(f"{part} is not valid")


def check_record(record: Record, types: Types) -> None:
    for name, allowed in types.items():
        require(type(record[name]) in allowed, name)


def check_arrays(arrays: Arrays, layout: Mapping[str, str], sizes: dict[str, int]) -> None:
    """`layout` gives the kind of each array's dtype, then its axes, as in "f T S".

    Axes of one name must have one length, which is added to `sizes` if it is not there.
    """
    for name, description in layout.items():
        (kind, *axes), array = description.split(), arrays[name]
        require(array.dtype.kind == kind and array.ndim == len(axes), name)
        for axis, size in zip(axes, array.shape, strict=True):
            require(sizes.setdefault(axis, size) == size, f"the shape of {name}")


def sizes_of(series: TimeSeries) -> dict[str, int]:
    return {"T": len(series), "S": len(series.species), "C": len(series.covariate_names)}


def as_group(group: str, fields: Mapping[str, object]) -> Arrays:
    return {f"{group}/{name}": np.asarray(value) for name, value in fields.items()}


def group_of(arrays: Arrays, group: str) -> Arrays:
    prefix = f"{group}/"
    return {name.removeprefix(prefix): x for name, x in arrays.items() if name.startswith(prefix)}


def write_archive(
    path: str | os.PathLike[str],
    kind: str,
    series: TimeSeries,
    record: Record,
    arrays: Mapping[str, np.ndarray],
) -> None:
    """The file appears only once it is whole."""
    path, replicate = local_path(path, "path"), series.labels.rows().get("replicate")
    described = {
        "species": series.species,
        "covariate_names": series.covariate_names,
        "max_gap": series.max_gap,
        "time_unit": series.time_unit,
        "notes": series.notes,
        "dates": series.labels.dates,
        "replicate": None if replicate is None else np.asarray(replicate).tolist(),
    }
    header = {"format_version": FORMAT_VERSION, "kind": kind, "series": described, "fit": record}
    members = as_group(
        "series", {"ts": series.ts, "values": series.values, "covariates": series.covariates}
    )
    members["header"] = np.asarray(json.dumps(header))
    for name, value in arrays.items():
        if name in members or np.asarray(value).dtype.hasobject:
            raise ValueError(f"the array {name!r} needs another name, or is not of plain numbers")
        members[name] = np.asarray(value)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as scratch:
        with (Path(scratch) / "fit").open("wb") as file:
            np.savez_compressed(file, **members)  # type: ignore
            file.flush()
            os.fsync(file.fileno())
        os.replace(file.name, path)


def _series(described: Record, arrays: Arrays) -> TimeSeries:
    check_record(described, _SERIES_RECORD)
    for name in "species", "covariate_names", "notes", "dates", "replicate":
        require(all(isinstance(item, str) for item in described[name] or []), name)
    names = described.pop("covariate_names")
    check_arrays(arrays, _SERIES_ARRAYS, {"S": len(described["species"]), "C": len(names)})
    ts, values, covariates = (arrays.pop(name) for name in _SERIES_ARRAYS)
    return TimeSeries(
        ts, values, covariates=dict(zip(names, covariates.T, strict=True)), **described
    )


def read_archive(path: Path) -> Archive:
    """Only a file that cannot be read at all is an `OSError`."""
    content = path.read_bytes()
    with blaming_the_file(), zipfile.ZipFile(io.BytesIO(content)) as archive:
        # Members are read whole, since a checksum is only compared at a member's end.
        arrays = {
            name.removesuffix(".npy"): np.lib.format.read_array(
                io.BytesIO(archive.read(name)), allow_pickle=False
            )
            for name in archive.namelist()
        }
        header = json.loads(arrays.pop("header").item())
        version = header["format_version"]
        require(type(version) is int and version > 0, "format_version")
    if version > FORMAT_VERSION:
        raise NewerFormat(version)
    with blaming_the_file():
        check_record(header, {"kind": (str,), "fit": (dict,)})
        series = _series(header["series"], arrays)
    return Archive(kind=header["kind"], series=series, record=header["fit"], arrays=arrays)
