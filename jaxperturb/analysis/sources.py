"""From whatever the user has to a series, with a record of where it came from."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..data.formats import FileFormat
from ..data.reader import listed_sheets, read_series
from ..data.series import TimeSeries
from ..inference.archive import Record

READING = (
    "time",
    "species",
    "by",
    "covariates",
    "long",
    "absent",
    "duplicates",
    "max_gap",
    "species_in",
    "names",
    "samples",
    "total",
    "top",
    "exclude",
    "where",
)

Data = str | os.PathLike[str] | pd.DataFrame | TimeSeries


class Source(NamedTuple):
    series: TimeSeries
    provenance: Record
    path: Path | None = None


def _plain(value: object) -> list:
    """Names may come as an array or an index."""
    return value.tolist() if hasattr(value, "tolist") else list(value)  # type: ignore


def _described(data: str | os.PathLike[str] | pd.DataFrame) -> Record:
    if isinstance(data, pd.DataFrame):
        return {"name": "a DataFrame"}
    path = Path(data).expanduser()
    # A sample sheet may be a worksheet of the input.
    if not path.exists():
        return {"name": str(data)}
    with path.open("rb") as file:
        return {"name": path.name, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}


def load(data: Data, reading: Mapping[str, object], effort: str | None = None) -> Source:
    """The column of `effort` is read as a covariate."""
    if unknown := set(reading) - {*READING, "format"}:
        raise TypeError(f"analyze() got an unexpected keyword argument {min(unknown)!r}")
    if isinstance(data, TimeSeries):
        if reading:
            raise TypeError(f"{min(reading)}= is for reading a table, and this is a TimeSeries")
        return Source(data, {"input": {"name": "a time series"}})
    if not isinstance(data, str | os.PathLike | pd.DataFrame):
        raise TypeError(
            f"data must be a path, a DataFrame or a TimeSeries, got {type(data).__name__}; for "
            "arrays, use jp.TimeSeries(ts, values)"
        )
    if effort is not None:
        named = reading.get("covariates")
        others = [] if named is None else [named] if isinstance(named, str) else _plain(named)
        reading = {**reading, "covariates": [*(n for n in others if n != effort), effort]}
    series = read_series(data, **reading)  # type: ignore
    settings = {name: reading.get(name) for name in READING}
    settings |= dataclasses.asdict(reading.get("format") or FileFormat())  # type: ignore
    settings["samples"] = list(map(_described, listed_sheets(reading.get("samples")))) or None  # type: ignore
    settings = json.loads(json.dumps(settings, default=_plain))
    path = None if isinstance(data, pd.DataFrame) else Path(data).expanduser().absolute()
    return Source(series, {"input": _described(data), "reading": settings}, path)
