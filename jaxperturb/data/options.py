"""Everything that a user has said about how to read a table."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, Self

import pandas as pd

from .._support import checks
from .formats import FORMAT_OPTIONS, FileFormat

Names = str | Sequence[str] | None
Source = str | os.PathLike[str] | pd.DataFrame

# An answer adds to what these options hold, and replaces any other.
_CUMULATIVE = ("by", "covariates", "exclude", "missing")


def as_names(value: object) -> tuple[str, ...]:
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(map(str, value))
    return () if value is None or value is False else (str(value),)


def optional_names(value: Names | Literal[False]) -> tuple[str, ...] | None:
    return None if value is None else as_names(value)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading:
    """The options of `read_series`. For `time` and `exclude`, None is open and () is none."""

    time: tuple[str, ...] | None = None
    species: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    long: tuple[str, ...] = ()
    absent: str | None = None
    duplicates: str | None = None
    species_in: str | None = None
    names: tuple[str, ...] = ()
    total: tuple[str, ...] = ()
    top: int | None = None
    exclude: tuple[str, ...] | None = None
    where: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    format: FileFormat = FileFormat()

    def __post_init__(self) -> None:
        for name, choices in (
            ("absent", ["zero", "missing"]),
            ("duplicates", ["mean", "sum"]),
            ("species_in", ["columns", "rows"]),
        ):
            if getattr(self, name) is not None:
                checks.one_of(getattr(self, name), name, choices)
        if self.top is not None:
            checks.count(self.top, "top")

    def get(self, name: str) -> object:
        return getattr(self.format if name in FORMAT_OPTIONS else self, name)

    def adding(self, options: Mapping[str, object]) -> Self:
        merged = {
            name: tuple(dict.fromkeys(as_names(self.get(name)) + as_names(value)))
            if name in _CUMULATIVE
            else as_names(value)
            if isinstance(value, list)
            else value
            for name, value in options.items()
        }
        in_format = {name: merged.pop(name) for name in FORMAT_OPTIONS if name in merged}
        return dataclasses.replace(
            self, format=dataclasses.replace(self.format, **in_format), **merged
        )
