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
from ..data.reader import read_series
from ..data.series import TimeSeries
from ..inference.archive import Record

READING = ("time", "species", "by", "covariates", "long", "absent", "duplicates", "max_gap")

Data = str | os.PathLike[str] | pd.DataFrame | TimeSeries


class Source(NamedTuple):
    series: TimeSeries
    provenance: Record
    path: Path | None = None


def _plain(value: object) -> list:
    """Names may come as an array or an index."""
    return value.tolist() if hasattr(value, "tolist") else list(value)  # type: ignore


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
    settings = json.loads(json.dumps(settings, default=_plain))
    if isinstance(data, pd.DataFrame):
        return Source(series, {"input": {"name": "a DataFrame"}, "reading": settings})
    path = Path(data).expanduser()
    with path.open("rb") as file:
        checksum = hashlib.file_digest(file, "sha256").hexdigest()
    provenance = {"input": {"name": path.name, "sha256": checksum}, "reading": settings}
    return Source(series, provenance, path.absolute())
