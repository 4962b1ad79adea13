"""Reading a table's time columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._support.errors import DataError
from .. import vocabulary
from ..advice import AmbiguityError, Answer
from ..date_text import starting_year
from ..formats import listed, option
from ..tables.cells import distinct_text, given_text, is_missing, kind_of, text_of
from ..tables.numerals import numbers_in
from ..tables.table import Table, text_column
from .calendars import (
    MOST,
    guessed_part,
    holds_days_and_months,
    holds_years,
    numbered,
    part_of,
    season_months,
    within,
)
from .dates import DAY, RANGE_HINT, Times, from_dates, full_years, parse_dates, week_starts
from .sample_names import split_names

EVEN_ROWS = Answer({"time": []}, "the samples are evenly spaced, and in order")


def _require_filled(
    table: Table, name: str, empty: np.ndarray, coarser: Sequence[str] = ()
) -> None:
    if empty.any():
        answers = [Answer({"time": list(coarser)}, f"the time can do without {name!r}")]
        raise AmbiguityError(
            f"{table.place(empty.argmax(), name)} has no time; fill it in, or remove that "
            f"{'sample' if table.taxa else 'row'}",
            answers * bool(coarser),
        )


def _text(table: Table, name: str) -> pd.Series:
    _require_filled(table, name, is_missing(table, table.columns[name]))
    return text_of(table, name)


def _numeric(table: Table, name: str) -> np.ndarray:
    values = numbers_in(table, name)
    _require_filled(table, name, np.isnan(values))
    return values


def _from_names(table: Table, name: str) -> Times:
    """Cells such as "Day 3" or "X2001"."""
    codes, cells = pd.factorize(_text(table, name))
    parts = split_names(list(cells), 1)
    if parts is None:
        raise AmbiguityError(
            f"the column {name!r} holds neither numbers nor dates, for instance "
            f"{given_text(table, name).iloc[0]!r}",
            [EVEN_ROWS],
        )
    times = _from_one(table.labelled({name: text_column(parts.times).take(codes)}), name)  # type: ignore
    return times._replace(unit=times.unit or vocabulary.time_unit(parts.unit))


def _from_one(table: Table, name: str) -> Times:
    source, cells = f"the column {name!r}", table.columns[name]
    source = f"the row {name!r}" if table.taxa and name in table.header else source
    if pa.types.is_duration(cells.type):
        _require_filled(table, name, is_missing(table, cells))
        return Times(cells.to_numpy() / DAY, "day", None, f"{source}, in days")
    if kind_of(table, name) == "dates":
        text = _text(table, name)
        if text.nunique() > 1 and all(map(starting_year, text.unique())):
            years = text.str[:4].to_numpy(float)
            return Times(years, "year", None, f"{source}, by the first year of each season")
        return from_dates(parse_dates(table, name, text), source)
    if kind_of(table, name) == "text":
        if part_of(table, name) == "month" and within(months := numbered(table, name), 1, 12):
            return Times(_unwrapped(table, name, months), "month", None, source)
        return _from_names(table, name)
    values = _numeric(table, name)
    for digits, layout in (8, "%Y%m%d"), (6, "%Y%m"):
        if (values % 1 == 0).all() and within(values // 10 ** (digits - 4), 1700, 2200):
            dates = pd.to_datetime(values.astype(int).astype(str), format=layout, errors="coerce")
            if dates.notna().all():
                return from_dates(dates.to_numpy(), source)
    if "date" in vocabulary.words(name) and ((values >= 10_000) & (values <= 60_000)).all():
        dates = pd.to_datetime(values, unit="D", origin="1899-12-30").round("s")
        return from_dates(dates.to_numpy(), f"{source} of spreadsheet day numbers")
    unit = vocabulary.time_unit(name)
    if unit is None and not vocabulary.names_time(name) and holds_years(table, name):
        unit = "year"
    return Times(values, unit, None, "the row names" if vocabulary.is_unnamed(name) else source)


def _unwrapped(table: Table, name: str, months: np.ndarray) -> np.ndarray:
    """Months without years, as time since the month of the first row."""
    _require_filled(table, name, np.isnan(months))
    return months[0] + (months - months[0]) % 12


def _years(table: Table, name: str) -> np.ndarray:
    years = _numeric(table, name)
    if part_of(table, name) == "year" and within(years, 0, 99) and years.max() > 50:
        full = full_years(set(years.astype(int).tolist()))
        years = pd.Series(years).map(full).to_numpy(float)
        table.notes.append(
            f"The years in {name!r} were read as {years.min():g} to {years.max():g}."
        )
    return years


def _by_weeks(years: np.ndarray, weeks: np.ndarray, source: str) -> Times:
    """A year has 53 weeks only if the table has its 53rd, so that 52 weeks a year leave no gap."""
    first, longer = years.min(), np.unique(years[weeks == 53])
    counted = 52 * (years - first) + np.searchsorted(longer, years) + weeks - 1
    dates = week_starts(years.astype(int), weeks.astype(int))
    return Times(counted, "week", dates, f"{source}, in weeks since the first week of {first:g}")


def _within_years(table: Table, names: Sequence[str], parts: list[np.ndarray]) -> Times | None:
    """A year and a finer part, then perhaps a day and an hour. None if they make no date."""
    (years, finer), source = parts[:2], f"the columns {listed(names)}"
    part = "month" if names[2:] else part_of(table, names[1]) or guessed_part(finer)
    part = "doy" if part == "day" else part
    if part == "season" and kind_of(table, names[1]) == "text":
        part, finer = "month", season_months(table, names[1], years, finer)
    if not within(years, 1000, 9999) or not within(finer, 1, MOST.get(part or "", 36)):
        return None
    start = (years - 1970).astype(int).astype("datetime64[Y]")
    if part == "week":
        return _by_weeks(years, finer, source)
    if part == "doy":
        return from_dates(start + (finer - 1).astype(int) * DAY, f"{source}, as day of the year")
    if part in ("quarter", "season"):
        finer, source = 3 * finer - 2, f"{source}, as quarters"
    elif part != "month":
        words = f"{source}, as years of {finer.max():g} equal parts"
        return Times(years + (finer - 1) / finer.max(), "year", None, words)
    months = start + (finer - 1).astype(int).astype("timedelta64[M]")
    days, hours = [*parts[2:], *[np.ones(len(years)), np.zeros(len(years))][len(parts) - 2 :]]
    dates = months + (days - 1).astype(int) * DAY
    if not within(days, 1, 31) or (dates.astype(months.dtype) != months).any():
        return None
    return from_dates(_with_hours(dates, hours), source) if within(hours // 1, 0, 24) else None


def _with_hours(dates: np.ndarray, hours: np.ndarray) -> np.ndarray:
    return dates + np.round(3600 * hours).astype(int).astype("timedelta64[s]")


def _from_parts(table: Table, names: Sequence[str]) -> Times:
    source = f"the columns {listed(names)}"
    if len(names) == 2 and kind_of(table, names[0]) == "dates":
        day = _text(table, names[0]).str.removesuffix(" 00:00:00")
        if kind_of(table, names[1]) != "numbers":
            return from_dates(
                parse_dates(table, names[0], day + " " + _text(table, names[1])), source
            )
        hours = _numeric(table, names[1])
        hours = hours if hours.max() <= 24 else hours // 100 + hours % 100 / 60
        return from_dates(_with_hours(parse_dates(table, names[0], day).to_numpy(), hours), source)
    if len(names) > 4:
        raise DataError(f"{option('time')} takes at most a year, a month, a day and an hour")
    parts = [_years(table, names[0])]
    if len(names) == 2 and holds_days_and_months(table, names[1], names[0]):
        dates = _text(table, names[1]) + [f"-{year:g}" for year in parts[0]]
        return from_dates(parse_dates(table, names[1], dates), source)
    for place, name in enumerate(names[1:], 1):
        _require_filled(table, name, is_missing(table, table.columns[name]), names[:place])
        parts.append(numbered(table, name))
    if not np.isnan(np.array(parts)).any() and (times := _within_years(table, names, parts)):
        return times
    answers = [
        Answer({"time": list(some)}, f"the time is in {listed(some)} alone")
        for some in (names[:-1], names[-1:])
    ]
    where = _first_impossible(table, names, parts)
    raise AmbiguityError(f"{source} do not give a date with a four-digit year{where}", answers)


def _first_impossible(table: Table, names: Sequence[str], parts: list[np.ndarray]) -> str:
    if names[2:] or part_of(table, names[1]) in ("month", None):
        frame = pd.DataFrame({"day": 1} | dict(zip(["year", "month", "day"], parts, strict=False)))
        bad = pd.to_datetime(frame, errors="coerce").isna() | (frame % 1 != 0).any(axis=1)
        if bad.any():
            return f" at {table.row_word} {table.rows[bad.argmax()]}{RANGE_HINT}"
    return ""


def is_unused(table: Table, name: str) -> bool:
    """Databases keep columns for the month and day, and fill them with nothing or with zeros."""
    return set(distinct_text(table, name)) <= {"0"}


def read_times(table: Table, names: Sequence[str]) -> Times:
    if not names:
        words = "no column; rows count as evenly spaced samples, in order"
        return Times(np.full(len(table), np.nan), "sample", None, words)
    while names[1:] and is_unused(table, names[-1]):
        names = names[:-1]
    return _from_one(table, names[0]) if len(names) == 1 else _from_parts(table, names)
