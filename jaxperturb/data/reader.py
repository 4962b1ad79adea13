"""`read_series`: from the file an ecologist already has to a `TimeSeries`."""

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from .._support.errors import DataError
from .advice import AmbiguityError, with_tried_answers
from .formats import FileFormat
from .layouts.contents import Contents, interpret
from .options import Names, Reading, Source, as_names, optional_names
from .series import TimeSeries
from .tables.headers import samples_only
from .tables.loading import load_table
from .tables.numerals import numbers
from .tables.table import Table

# Advice is tried out on this many cells in all, within these numbers of readings.
_TRIAL_CELLS, _FEWEST_TRIALS, _MOST_TRIALS = 2e7, 2, 40


def listed_sheets(samples: Source | Sequence[Source] | None) -> list[Source]:
    if isinstance(samples, str | os.PathLike | pd.DataFrame):
        return [samples]
    return [] if samples is None else list(samples)


def _load_sheets(source: Source, sheets: Sequence[Source], format: FileFormat) -> dict[str, Table]:
    """Each is a table of its own or, if there is no such file, a worksheet of `source`."""
    own, tables = dataclasses.replace(format, separator=None, header_line=None, sheet=None), {}
    for number, sheet in enumerate(sheets, 1):
        title = "the sample sheet" if isinstance(sheet, pd.DataFrame) else Path(sheet).name
        title += f" {number}" * (title in tables)
        inside = isinstance(sheet, str) and format.sheet and not Path(sheet).expanduser().exists()
        where = (source, dataclasses.replace(own, sheet=sheet)) if inside else (sheet, own)
        try:
            tables[title] = samples_only(load_table(*where))
        except DataError as error:
            raise DataError(f"in {title}, {getattr(error, 'problem', error)}") from None
    return tables


def _read(source: Source, sheets: Sequence[Source], reading: Reading) -> Contents:
    sizes = [1]

    @functools.lru_cache(1)
    def load(format: FileFormat) -> tuple[Table, dict[str, Table]]:
        table = load_table(source, format)
        sizes.append(len(table) * len(table.columns))
        return table, _load_sheets(source, sheets, format)

    def attempt(reading: Reading) -> Contents:
        table, loaded = load(reading.format)
        return interpret(table, reading, loaded)

    try:
        return attempt(reading)
    except AmbiguityError as question:
        trials = int(np.clip(_TRIAL_CELLS / sizes[-1], _FEWEST_TRIALS, _MOST_TRIALS))
        raise with_tried_answers(question, reading, attempt, trials) from None
    finally:
        load.cache_clear()


def read_series(
    source: str | os.PathLike[str] | pd.DataFrame,
    time: Names | Literal[False] = None,
    species: Names = None,
    by: Names = None,
    *,
    covariates: Names = None,
    long: Sequence[str] | None = None,
    absent: Literal["zero", "missing"] | None = None,
    duplicates: Literal["mean", "sum"] | None = None,
    max_gap: float | None = None,
    species_in: Literal["columns", "rows"] | None = None,
    names: Names = None,
    samples: Source | Sequence[Source] | None = None,
    total: Names = None,
    top: int | None = None,
    exclude: Names | Literal[False] = None,
    where: Mapping[str, object] | None = None,
    format: FileFormat | None = None,
) -> TimeSeries:
    """Read a text table, a workbook, R data or a Parquet file, compressed or not, or a DataFrame.

    The species may be in its columns, in its rows, or in one column of a long table. What can be
    told from the table is detected, and listed in the result's `.notes`. Whatever is ambiguous
    raises a `DataError` that names the place and the options that settle it, the likeliest first.
    Names are matched whatever their case, stray spaces, or units in brackets. With species in
    rows, the name of a row serves wherever that of a column does.

    Args:
        source: A path or a DataFrame.
        time: The column of numbers or dates; or the year and the month (and day), quarter, season,
            week or day of the year; or a date and a clock. False takes the rows as evenly spaced.
        species: The species to keep.
        by: The columns that together label replicates.
        covariates: The columns of drivers, such as temperature.
        long: For a table with one row per species and time, the columns of names and then that of
            values. Given names alone, each row counts as one individual.
        absent: Whether a species with no row in a sample is zero or missing.
        duplicates: How to merge rows with the same time.
        max_gap: The longest step that still joins two rows; see `TimeSeries`.
        species_in: Whether each species has a column or a row, where that cannot be detected.
        names: With species in rows, the columns that together name them.
        samples: A sample sheet, or several: a table with a row to each sample, whose columns are
            added to this one's by the samples' names.
        total: The column of each sample's total abundance, or several to be averaged. Each value
            becomes its share among all taxa, times that total.
        top: Keep only this many species, those with the largest summed values.
        exclude: Columns or species to leave out. False says that all are species.
        where: Keep only the records with these values, as in `{"site": ["north", "south"]}`.
        format: The encoding, decimal mark and the like, where they cannot be detected.

    Examples:
        >>> import pandas as pd
        >>> counts = {"hare": [30, 47, 70, 77], "lynx": [4, 6, 10, 35]}
        >>> series = jp.read_series(pd.DataFrame({"year": [2001, 2002, 2003, 2004], **counts}))
        >>> series.species, series.interval
        (('hare', 'lynx'), 1.0)
    """
    reading = Reading(
        time=optional_names(time),
        species=as_names(species),
        by=as_names(by),
        covariates=as_names(covariates),
        long=as_names(long),
        absent=absent,
        duplicates=duplicates,
        species_in=species_in,
        names=as_names(names),
        total=as_names(total),
        top=top,
        exclude=optional_names(exclude),
        where={str(name): as_names(values) for name, values in (where or {}).items()},
        format=format or FileFormat(),
    )
    contents = _read(source, listed_sheets(samples), reading)
    return TimeSeries(**contents._asdict(), max_gap=max_gap)


def read_numbers(source: str | os.PathLike[str]) -> np.ndarray:
    """A file that holds nothing but numbers below its header."""
    table = samples_only(load_table(source, FileFormat()))
    return numbers(table, table.names)
