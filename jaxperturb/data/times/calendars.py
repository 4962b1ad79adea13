"""Columns that hold one part of a date: a year, a month, a week and the like."""

import itertools
from collections.abc import Sequence

import numpy as np

from ..._support.errors import DataError
from .. import vocabulary
from ..date_text import (
    FIRST_YEAR,
    LAST_YEAR,
    month_number,
    quarter_number,
    season_number,
    split_date,
)
from ..tables.cells import distinct_text, kind_of, text_of
from ..tables.numerals import glimpse
from ..tables.table import Table

_READERS = {"month": month_number, "quarter": quarter_number, "season": season_number}
MOST = {"quarter": 4, "season": 4, "month": 12, "week": 53, "doy": 366, "day": 31}


def part_in_words(cells: Sequence[str]) -> str | None:
    """Whether all the cells name months, quarters or seasons."""
    for part, read in _READERS.items():
        if cells and all(read(cell) is not None for cell in cells):
            return part
    return None


def numbered(table: Table, name: str) -> np.ndarray:
    """The column with months and quarters as numbers from 1, and seasons from 0 for winter."""
    part = kind_of(table, name) == "text" and part_in_words(distinct_text(table, name))
    if not part:
        return glimpse(table, name)
    text = text_of(table, name)
    return text.map({cell: _READERS[part](cell) for cell in text.unique()}).to_numpy(float)


def within(values: np.ndarray, low: float, high: float) -> bool:
    """Whether the values that are given are whole numbers in a range."""
    given = values[~np.isnan(values)]
    return bool(len(given) and ((low <= given) & (given <= high) & (given % 1 == 0)).all())


def holds_years(table: Table, name: str) -> bool:
    """Whether the values are those of years, in number and in order, and not of a population."""
    try:
        if not FIRST_YEAR <= float(str(table.columns[name][0].as_py())[:4]) <= LAST_YEAR:
            return False
    except ValueError:
        return False
    values = glimpse(table, name)
    distinct, steps = np.unique(values), np.diff(values)
    if len(distinct) < 2 or not FIRST_YEAR <= distinct[0] <= distinct[-1] <= LAST_YEAR:
        return False
    gaps, steps = np.diff(distinct), steps[steps != 0]
    in_order = max((steps > 0).mean(), (steps < 0).mean()) >= 0.8
    usual = np.quantile(gaps, 0.5, method="lower")
    if not within(values, FIRST_YEAR, LAST_YEAR):
        return bool(in_order and 0.01 < usual <= 1 and gaps.max() < 1.1 * gaps.min())
    if usual == 1:
        return bool(in_order or gaps.max() == 1)
    return bool(usual <= 10 and (steps > 0).all() and (gaps == usual).mean() > 0.5)


def part_of(table: Table, name: str) -> str | None:
    """The part of a date in a column, by its name or its words. A short name needs fit values."""
    if (kind := kind_of(table, name)) in ("empty", "dates"):
        return None
    if kind == "text":
        return part_in_words(distinct_text(table, name)) or vocabulary.calendar_part(name)
    if part := vocabulary.SHORT_CALENDAR_PARTS.get("".join(vocabulary.words(name))):
        low, high = (1000, 3000) if part == "year" else (1, MOST[part])
        return part if within(glimpse(table, name), low, high) else None
    return vocabulary.calendar_part(name)


def holds_days_and_months(table: Table, name: str, year: str) -> bool:
    """Whether cells such as 15-Jun lack only the year, which is in the column `year`."""
    if kind_of(table, name) not in ("text", "dates"):
        return False
    cell, its_year = (str(table.columns[n][0].as_py()) for n in (name, year))
    # Jun-15 beside the year 2015 is a month.
    if (alone := split_date(cell)) and (alone.day or its_year.endswith(alone.year)):
        return False
    completed = (split_date(f"{cell}-2000") for cell in distinct_text(table, name))
    return all(date and date.day and not date.clock for date in completed)


def guessed_part(values: np.ndarray) -> str | None:
    """What numbers within a year are likeliest to count. A "period" is any equal part of it."""
    if not within(values, 1, MOST["doy"]):
        return None
    most, distinct = np.nanmax(values), len(np.unique(values))
    if most > MOST["week"]:
        return "doy"
    if most == 4 == distinct:
        return "quarter"
    return "month" if most <= 12 else "period" if most in (13, 24, 26, 36) else "week"


def season_months(table: Table, name: str, years: np.ndarray, seasons: np.ndarray) -> np.ndarray:
    """Winter may open or close a year, and so may summer in the south. The rows' order tells."""
    same_year = (np.diff(years) == 0) & (np.diff(seasons) != 0)
    steps = {first: np.diff((seasons - first) % 4)[same_year] for first in range(4)}
    orderly = [first for first, step in steps.items() if (step < 0).sum() <= len(step) / 10]
    firsts = orderly or [0] * bool(seasons.all())
    if not firsts or not same_year.any() and not seasons.all() and len(set(seasons)) > 1:
        raise DataError(
            f"the order of the seasons in {name!r} within a year is unclear; sort the rows by "
            "time, or give each season's month"
        )
    months = 3 * ((seasons - firsts[0]) % 4) + (3 if firsts[0] % 2 else 1)
    order = text_of(table, name).groupby(months).first()
    pairs = itertools.starmap("{1} as month {0:g}".format, order.items())
    table.notes.append(f"The seasons were placed in each year with {', '.join(pairs)}.")
    return months
