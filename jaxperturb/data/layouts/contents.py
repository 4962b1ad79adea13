"""The steps from a table to the contents of a series, in order."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._support.errors import DataError
from .. import vocabulary
from ..advice import AmbiguityError, Answer
from ..formats import listed, option
from ..options import Reading
from ..sampling import date_labels
from ..survey import emptiest
from ..tables.cells import labels_in, of_kind
from ..tables.headers import samples_only
from ..tables.numerals import glimpse, numbers
from ..tables.table import Table
from ..times.finding import counts_time, find_time_columns
from ..times.reading import EVEN_ROWS, read_times
from .abundances import Samples, from_long, from_wide, remarks_on, scaled
from .columns import match, matched, rows_where
from .long_tables import find_long_columns
from .orientation import species_in_rows
from .repeats import merge_repeats
from .sample_sheets import join, with_times_from_names
from .turning import turn

# Gaps are remarked on if they spoil more than this share of the rows.
_NOTABLE_LOSS = 0.2


class Contents(NamedTuple):
    """The arguments of `TimeSeries`."""

    ts: np.ndarray
    values: np.ndarray
    species: list[str]
    covariates: dict[str, np.ndarray]
    replicate: np.ndarray | None
    dates: list[str] | None
    time_unit: str | None
    notes: list[str]


def _by_sample(
    table: Table, reading: Reading, sheets: Mapping[str, Table]
) -> tuple[Table, Reading]:
    """The table with a row to each sample or record, and columns for all that is known of it."""
    if species_in_rows(table, reading, list(sheets.values())):
        if reading.long:
            raise DataError(f"{option('long')} is not for a table with a column to each sample")
        table, reading = turn(table, reading)
    else:
        table = samples_only(table)
    for title, sheet in sheets.items():
        table = join(table, sheet, title)
    if reading.time is None or reading.time and not matched(reading.time, table.names):
        taken = matched([*reading.by, *reading.long], table.names)
        table, runs = with_times_from_names(table, [n for n in table.names if n not in taken])
        if not reading.by and not reading.duplicates:
            reading = dataclasses.replace(reading, by=tuple(runs))
    return rows_where(table, reading.where), reading


def _time_columns(table: Table, reading: Reading, free: Sequence[str]) -> list[str]:
    if reading.time is not None:
        return match(reading.time, table.names, "time")
    others = {vocabulary.clean(n).casefold() for n in (*reading.species, *(reading.exclude or ()))}
    time = find_time_columns(table, [name for name in free if name.casefold() not in others])
    if not time and table.taxa:
        first = [name for name in free if name in table.taxa][:1]
        rising = [name for name in first if counts_time(glimpse(table, name))]
        raise AmbiguityError(
            "the samples' names give no times. List each sample's name, time and replicate in a "
            "table, and give that as --samples (in Python, samples=), unless their order will do",
            [*(Answer({"time": [name]}, f"{name!r} is the time") for name in rising), EVEN_ROWS],
        )
    return time


def _gaps(values: np.ndarray, species: Sequence[str]) -> list[str]:
    missing = np.isnan(values)
    sampled = ~missing.all(1)
    lost = int((missing.any(1) & sampled).sum())
    if lost <= _NOTABLE_LOSS * sampled.sum():
        return []
    counts = dict(zip(species, (missing.sum(0) - (~sampled).sum()).tolist(), strict=True))
    return [
        f"{lost} of {sampled.sum()} samples lack some species, and an S-map cannot use them. The "
        f"emptiest are {emptiest(counts)}; leave such ones out with {option('exclude')}."
    ]


def interpret(table: Table, reading: Reading, sheets: Mapping[str, Table]) -> Contents:
    table, reading = _by_sample(dataclasses.replace(table, notes=[*table.notes]), reading, sheets)
    by, long, drivers, total = (
        match(getattr(reading, name), table.names, name)
        for name in ("by", "long", "covariates", "total")
    )
    free = [name for name in table.names if name not in (*by, *long, *drivers, *total)]
    time = _time_columns(table, reading, free)
    times, free = read_times(table, time), [name for name in free if name not in time]
    replicate = pd.Series(labels_in(table, by))
    order = replicate.groupby(replicate, observed=True).cumcount().to_numpy(float)
    keys = pd.DataFrame({"replicate": replicate, "time": times.values if time else order})
    if not long and not (
        reading.species and len(matched(reading.species, free)) == len(reading.species)
    ):
        excluded = matched(reading.exclude or (), free)
        long = find_long_columns(table, [name for name in free if name not in excluded], keys)
    samples = Samples(table, keys, times.dates, time, free)
    found = from_long(samples, reading, long) if long else from_wide(samples, reading)
    first = keys.drop_duplicates().sort_values(["replicate", "time"]).index
    about = (
        merge_repeats(table, keys, numbers(table, drivers + total), None)[1]
        if drivers + total
        else np.empty((len(first), 0))
    )
    values = scaled(table, found, about[:, len(drivers) :], total) if total else found.values
    notes = [
        f"Time: {times.description}.",
        f"Species ({len(found.species)}): {listed(found.species, 30)}.",
        *[f"Replicates: {replicate.nunique()}, by {listed(by)}."] * bool(by),
        *[f"Covariates: {listed(drivers)}."] * bool(drivers),
    ]
    merged = of_kind(table, found.spare, "text") if reading.duplicates else []
    remarks = remarks_on(found, table, by + merged)
    return Contents(
        ts=keys["time"].to_numpy()[first],
        values=values,
        species=found.species,
        covariates=dict(zip(drivers, about.T, strict=False)),
        replicate=np.asarray(replicate)[first] if by else None,
        dates=None if times.dates is None else date_labels(times.dates[first]).tolist(),
        time_unit=times.unit,
        notes=notes + table.notes + remarks + _gaps(values, found.species),
    )
