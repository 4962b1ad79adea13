"""`read_series`: from the file an ecologist already has to a `TimeSeries`."""

import os
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from .._support import checks
from .._support.errors import DataError
from . import vocabulary
from .cells import holds_numbers, numbers, text_of
from .columns import find_long_columns, find_species, match, refuse_other_measurements
from .dates import Times
from .formats import FileFormat, listed, option
from .reshaping import (
    check_limits,
    combine_repeats,
    labels_in,
    natural_order,
    replicate_labels,
    widen,
)
from .series import TimeSeries
from .tables import Table, load_table
from .times import find_time_columns, read_times

Names = str | Sequence[str] | None


def _refuse_summary_rows(table: Table) -> None:
    name = table.cells.columns[0]
    last = text_of(Table(table.cells.tail(3), table.format, []), name)
    summary = last.str.lower().str.rstrip(":").isin(vocabulary.SUMMARY_ROWS)
    if summary.any():
        raise DataError(
            f"{table.quote(last, summary, name)} marks a row that is no sample; remove it"
        )


def _occasions(table: Table, times: Times, by: list[str]) -> pd.DataFrame:
    replicate = replicate_labels(table, by)
    counted = replicate.groupby(replicate, observed=True).cumcount().astype(float)
    return pd.DataFrame({"replicate": replicate, "time": times.values.fillna(counted)})


def _to_series(
    table: Table,
    values: pd.DataFrame,
    drivers: pd.DataFrame,
    times: Times,
    by: list[str],
    max_gap: float | None,
) -> TimeSeries:
    ts, replicate = (values.index.get_level_values(level) for level in ("time", "replicate"))
    dates = None if times.dates is None else times.dates.groupby(times.values).first()[ts].tolist()
    notes = [
        f"Time: {times.description}.",
        f"Species ({values.shape[1]}): {listed(values.columns, 30)}.",
    ]
    notes += [f"Replicates: {replicate.nunique()}, by {listed(by)}."] * bool(by)
    notes += [f"Covariates: {listed(drivers.columns)}."] * bool(drivers.shape[1])
    return TimeSeries(
        ts.to_numpy(float),
        values.to_numpy(float),
        list(values.columns),
        covariates={name: drivers[name].to_numpy(float) for name in drivers.columns},
        replicate=np.asarray(replicate) if by else None,
        max_gap=max_gap,
        dates=dates,
        time_unit=times.unit,
        notes=notes + table.notes,
    )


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
    format: FileFormat | None = None,
) -> TimeSeries:
    """Read a CSV, TSV, xlsx or Parquet file, compressed or not, or a DataFrame.

    What can be told from the table is detected, and listed in the result's `.notes`. Whatever is
    ambiguous raises a `DataError` that names the place and the option that settles it. Names are
    matched whatever their case, stray spaces, or units in brackets.

    Args:
        source: A path or a DataFrame.
        time: The column of numbers or dates; or the year and month (and day) columns; or a date
            and a clock column. False takes the rows as evenly spaced.
        species: The abundance columns or, in a long table, the species to keep.
        by: The columns that together label replicates.
        covariates: The columns of drivers, such as temperature.
        long: For a table with one row per species and time, the columns of names and of values.
        absent: In a long table, whether a species with no row at a sampled time is zero or missing.
        duplicates: How to merge rows with the same time.
        max_gap: The longest step that still joins two rows; see `TimeSeries`.
        format: The encoding, decimal mark and the like, where they cannot be detected.

    Examples:
        >>> import pandas as pd
        >>> counts = {"hare": [30, 47, 70, 77], "lynx": [4, 6, 10, 35]}
        >>> series = jp.read_series(pd.DataFrame({"year": [2001, 2002, 2003, 2004], **counts}))
        >>> series.species, series.interval
        (('hare', 'lynx'), 1.0)
    """
    for name, value, choices in (
        ("absent", absent, ["zero", "missing"]),
        ("duplicates", duplicates, ["mean", "sum"]),
    ):
        if value is not None:
            checks.one_of(value, name, choices)
    table = load_table(source, format or FileFormat())
    _refuse_summary_rows(table)
    names = list(table.cells.columns)
    by = match(by, names, "by")
    long = match(long, names, "long")
    drivers = match(covariates, names, "covariates")
    if len(long) not in (0, 2):
        raise DataError(
            f"{option('long')} takes two columns: the species' names, then their values"
        )
    asked = {
        vocabulary.clean(name).casefold()
        for name in ([species] if isinstance(species, str) else [] if species is None else species)
    }
    free = [name for name in names if name not in (*by, *long, *drivers)]
    if time is None:
        time = find_time_columns(table, [name for name in free if name.casefold() not in asked])
    time = [] if time is False else match(time, names, "time")
    times, free = read_times(table, time), [name for name in free if name not in time]
    keys = _occasions(table, times, by)
    if not long and not (asked and asked <= {name.casefold() for name in free}):
        long = find_long_columns(table, free, repeated_times=bool(keys.duplicated().any()))
    if long:
        if not time:
            raise DataError(f"a long table needs a time column; name it with {option('time')}")
        taxa, spare = labels_in(table, long[0]), [name for name in free if name not in long]
        kept = match(species, natural_order(taxa), "species") or natural_order(taxa)
        if species is None:
            refuse_other_measurements(kept)
        check_limits(len(keys.drop_duplicates()), len(kept))
        table.notes.append(
            f"The table is long: names are in {long[0]!r}, and values in {long[1]!r}."
        )
        records = combine_repeats(
            table, keys.assign(species=taxa), numbers(table, long[1:]), duplicates, spare
        )
        values = widen(table, records.iloc[:, 0], kept, absent)
    else:
        kept = match(species, free, "species")
        if not duplicates:
            check_limits(len(keys), 0)
            labels = [
                name
                for name in free
                if name not in kept
                and (vocabulary.names_bookkeeping(name) or not holds_numbers(table, name))
            ]
            combine_repeats(table, keys, keys.iloc[:, :0], None, labels)
        kept = kept or find_species(table, free)
        spare = [name for name in free if name not in kept]
        check_limits(len(keys.drop_duplicates()), len(kept))
        values = combine_repeats(table, keys, numbers(table, kept), duplicates, spare)
    if spare:
        table.notes.append(f"Left out: {listed(spare, 30)}.")
    driver_values = (
        numbers(table, drivers).groupby([keys["replicate"], keys["time"]], observed=True).mean()
    )
    return _to_series(table, values, driver_values.reindex(values.index), times, by, max_gap)


def read_numbers(source: str | os.PathLike[str]) -> np.ndarray:
    """A file that holds nothing but numbers below its header."""
    table = load_table(source, FileFormat())
    return numbers(table, list(table.cells.columns)).to_numpy()
