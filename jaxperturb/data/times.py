"""Finding and reading a table's time columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._support.errors import DataError
from . import vocabulary
from .cells import given_text, holds_numbers, is_typed, numbers
from .dates import DAY, RANGE_HINT, Times, from_dates, looks_like_dates, month_numbers, parse_dates
from .formats import listed, option
from .tables import Table

_CLOCK = r"\d{1,2}:\d{2}(?::\d{2})?(?: ?[AaPp][Mm])?"


def _holds_dates(table: Table, name: str) -> bool:
    return not is_typed(table.cells[name]) and looks_like_dates(given_text(table, name))


def _require_filled(table: Table, name: str, filled: pd.Index) -> None:
    if len(filled) < len(table.cells):
        row = table.cells.index.difference(filled)[0]
        raise DataError(f"{table.place(row, name)} has no time; fill it in, or remove that row")


def _text(table: Table, name: str) -> pd.Series:
    text = given_text(table, name)
    _require_filled(table, name, text.index)
    return text


def _numeric(table: Table, name: str) -> pd.Series:
    values: pd.Series = numbers(table, [name])[name]
    _require_filled(table, name, values.dropna().index)
    return values


def _from_one(table: Table, name: str) -> Times:
    source, column = f"the column {name!r}", table.cells[name]
    if pd.api.types.is_timedelta64_dtype(column):
        _require_filled(table, name, column.dropna().index)
        return Times(column / DAY, "day", None, f"{source}, in days")  # type: ignore
    if _holds_dates(table, name):
        return from_dates(parse_dates(table, name, _text(table, name)), source)
    if not holds_numbers(table, name):
        raise DataError(
            f"{source} holds neither numbers nor dates, for instance "
            f"{given_text(table, name).iloc[0]!r}; name other columns with {option('time')}"
        )
    values = _numeric(table, name)
    for digits, layout in (8, "%Y%m%d"), (6, "%Y%m"):
        if (values % 1 == 0).all() and (values // 10 ** (digits - 4)).between(1700, 2200).all():
            dates = pd.to_datetime(values.astype(int).astype(str), format=layout, errors="coerce")
            if dates.notna().all():
                return from_dates(dates, source)
    if "date" in vocabulary.words(name) and values.between(10_000, 60_000).all():
        dates = pd.to_datetime(values, unit="D", origin="1899-12-30").dt.round("s")
        return from_dates(dates, f"{source} of spreadsheet day numbers")
    return Times(values, vocabulary.time_unit(name), None, source)


def _from_parts(table: Table, names: Sequence[str]) -> Times:
    source = f"the columns {listed(names)}"
    if len(names) == 2 and _holds_dates(table, names[0]):
        day = _text(table, names[0]).str.removesuffix(" 00:00:00")
        return from_dates(parse_dates(table, names[0], day + " " + _text(table, names[1])), source)
    if len(names) > 3:
        raise DataError(
            f"{option('time')} takes one column, or year and month, or year, month and day"
        )
    if not holds_numbers(table, names[1]):
        table.cells[names[1]] = month_numbers(_text(table, names[1]))
    parts = dict(
        zip(["year", "month", "day"], (_numeric(table, name) for name in names), strict=False)
    )
    frame = pd.DataFrame({"day": 1} | parts)
    dates = pd.to_datetime(frame, errors="coerce")
    bad = (
        dates.isna()
        | (frame % 1 != 0).any(axis=1)
        | ~frame["month"].between(1, 12)
        | ~frame["day"].between(1, 31)
        | (frame["year"] < 1000)
    )
    if bad.any():
        raise DataError(
            f"{source} do not give a four-digit year, a month and a day at {table.row_word} "
            f"{bad.idxmax()}; correct it, or name other columns with {option('time')}{RANGE_HINT}"
        )
    return from_dates(dates, source)


def read_times(table: Table, names: Sequence[str]) -> Times:
    if not names:
        return Times(
            pd.Series(np.nan, table.cells.index),
            "sample",
            None,
            "no column; rows count as evenly spaced samples, in order",
        )
    return _from_one(table, names[0]) if len(names) == 1 else _from_parts(table, names)


def _calendar_parts(names: Sequence[str]) -> list[str]:
    parts = []
    for spellings in vocabulary.YEAR, vocabulary.MONTH, vocabulary.DAY:
        matches = [name for name in names if "".join(vocabulary.words(name)) in spellings]
        if len(matches) != 1:
            break
        parts += matches
    return parts if len(parts) > 1 else []


def find_time_columns(table: Table, free: Sequence[str]) -> list[str]:
    """The columns that give the time; none if the rows simply follow each other."""
    dated = [name for name in free if _holds_dates(table, name)]
    named = [name for name in free if vocabulary.names_time(name) and name not in dated]
    clocks = [name for name in named if given_text(table, name).str.fullmatch(_CLOCK).all()]
    if len(dated) == 1 and clocks:
        return [dated[0], clocks[0]]
    if parts := _calendar_parts(free):
        return dated if len(dated) == 1 else parts
    candidates = [name for name in free if name in dated or name in named]
    if len(candidates) > 1:
        usable = [name for name in candidates if name in dated or holds_numbers(table, name)]
        clocks = [_from_one(table, name).values for name in usable]
        if clocks and all(
            np.corrcoef(clocks[0], other)[0, 1] > 1 - 1e-6
            for other in clocks[1:]
            if other.nunique() > 1
        ):
            return usable[:1]
        if len(dated) == 1 and all(vocabulary.time_unit(name) for name in named):
            return dated
        raise DataError(
            f"the time could be in any of {listed(candidates)}; choose with {option('time')}"
        )
    if candidates or not free:
        return candidates
    first = next((name for name in free if not name.startswith("Unnamed:")), free[0])
    if holds_numbers(table, first):
        values = numbers(table, [first])[first]
        if first == "t":
            return [first]
        if (values.diff().dropna() > 0).mean() > 0.9 or vocabulary.names_bookkeeping(first):
            raise DataError(
                f"no column is named like a time, but {first!r} may be one. Name the time column "
                f"with {option('time')}, or pass --time none (time=False) if the rows are evenly "
                "spaced"
            )
    return []
