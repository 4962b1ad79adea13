"""Calendar dates, and the numeric times that stand for them."""

import datetime
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._support.errors import DataError
from ..advice import AmbiguityError, Answer
from ..date_text import LOOSE_DATE, Written, split_date
from ..sampling import date_labels
from ..tables.table import Table

DAY = np.timedelta64(1, "D")
# pandas 2 parses dates to nanoseconds, which reach no further.
RANGE_HINT = " (years before 1678 or after 2261 need pandas 3)" * pd.__version__.startswith("2.")


class Times(NamedTuple):
    """A number for each row of a table, and its date if there is one."""

    values: np.ndarray
    unit: str | None
    dates: np.ndarray | None
    description: str


def full_years(short: set[int]) -> dict[int, int]:
    """Two-digit years as one run, as short as can be, that ends by next year."""
    years = sorted(short)
    _, last = max(((b - a) % 100, a) for a, b in zip(years, [*years[1:], years[0]], strict=True))
    latest = datetime.date.today().year + 1
    end = latest - (latest - last) % 100
    return {year: end - (last - year) % 100 for year in years}


def week_starts(years: np.ndarray, weeks: np.ndarray) -> np.ndarray:
    """The Monday of each ISO week."""
    fourth = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]") + 3 * DAY
    return fourth + (7 * (weeks - 1) - (fourth.astype(int) + 3) % 7) * DAY


def _reordered(date: Written, order: str) -> Written:
    if not date.unordered or date.day is None or order == "day-first":
        return date
    if order == "month-first":
        return date._replace(month=date.day, day=date.month)
    return date._replace(year=f"{date.day:02}", day=int(date.year))


def _disorder(dates: Sequence[Written], order: str) -> tuple[int, int, int]:
    """How many dates are impossible, how many go back in time, and whether days of months vary."""
    read = [_reordered(date, order) for date in dates]
    years = full_years({int(date.year) % 100 for date in read})
    keys = [(years[int(date.year) % 100], date.month, date.day or 1) for date in read]
    back = sum(b < a for a, b in zip(keys, keys[1:], strict=False))
    impossible = sum(month > 12 or not 0 < day <= 31 for _, month, day in keys)
    return impossible, min(back, len(keys) - 1 - back), len({key[2] for key in keys}) > 1


def _date_order(table: Table, dates: Sequence[Written], quoted: str) -> str:
    if table.format.date_order is not None:
        return table.format.date_order
    faults = {order: _disorder(dates, order) for order in ("day-first", "month-first")}
    if all(len(date.year) == 2 for date in dates):
        # So rare that it is thought of only where it alone puts the rows in order.
        year_first = _disorder(dates, "year-first")
        if year_first[:2] == (0, 0) < min(faults.values())[:2]:
            faults["year-first"] = year_first
    orders = sorted(faults, key=faults.__getitem__)
    possible = [order for order in orders if not faults[order][0]]
    if possible != ["year-first"] and (
        len(possible) < 2 or len(orders) == 2 and all(date.day == date.month for date in dates)
    ):
        return orders[0]
    answers = [Answer({"date_order": o}, f"the {o.split('-')[0]} comes first") for o in possible]
    raise AmbiguityError(f"{quoted} could be read in more than one order", answers)


def _refuse_days_without_years(dates: Sequence[Written], quoted: str) -> None:
    """Spreadsheets write Jun-15 for June 2015, and for the fifteenth of June."""
    pairs = [(d.month, int(d.year)) for d in dates if d.day is None and len(d.year) == 2]
    as_years = [(year, month) for month, year in pairs]
    as_days = all(0 < day <= 31 for _, day in pairs) and pairs == sorted(pairs)
    if as_days and as_years != sorted(as_years):
        raise DataError(f"{quoted} seems to be a month and a day; write the dates with their years")


def _in_iso_form(date: Written, years: dict[int, int]) -> str:
    year = years[int(date.year)] if len(date.year) == 2 else int(date.year)
    if date.week is not None:
        monday = week_starts(np.array(year), np.array(date.week))
        return str(monday) if 1 <= date.week <= 53 else ""
    day = 1 if date.day is None else date.day
    # The lenient parser would swap an impossible month with the day.
    return f"{year}-{date.month:02}-{day:02} {date.clock}".strip() * (date.month <= 12)


def parse_dates(table: Table, name: str, text: pd.Series) -> pd.Series:
    codes, cells = pd.factorize(text)
    written = [split_date(cell) for cell in cells]

    def quoted(which: int) -> str:
        return f"{cells[which]!r} at {table.place(np.argmax(codes == which), name)}"

    if unordered := {i: date for i, date in enumerate(written) if date and date.unordered}:
        example = next((i for i, d in unordered.items() if d.day != d.month), min(unordered))
        order = _date_order(table, list(unordered.values()), quoted(example))
        written = [date and _reordered(date, order) for date in written]
    years = {}
    if short := [date for date in written if date and len(date.year) == 2]:
        _refuse_days_without_years(short, quoted(written.index(short[0])))
        years = full_years({int(date.year) for date in short})
        span = " to ".join(map(str, sorted({min(years.values()), max(years.values())})))
        table.notes.append(f"The two-digit years in {name!r} were read as {span}.")
    iso = pd.Series(
        [
            _in_iso_form(date, years) if date else cell * bool(LOOSE_DATE.fullmatch(cell))
            for date, cell in zip(written, cells, strict=True)
        ]
    )
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True)
        if dates.isna().any():
            rest = pd.to_datetime(iso[dates.isna()], format="mixed", errors="coerce", utc=True)
            dates = dates.dt.as_unit("us").fillna(rest.dt.as_unit("us"))
    if dates.isna().any():
        raise DataError(
            f"{quoted(int(dates.isna().argmax()))} is not a date; correct or remove that row"
            + RANGE_HINT
        )
    return pd.Series(dates.dt.tz_localize(None).to_numpy()[codes])


def from_dates(column: pd.Series | np.ndarray, source: str) -> Times:
    """Dates on the same day of each month, or of each year, count as even steps."""
    # A span of three centuries overflows in nanoseconds.
    stamps = np.asarray(column).astype("datetime64[us]")
    distinct, codes = np.unique(stamps, return_inverse=True)
    dates = pd.DatetimeIndex(distinct)
    first, years, months = dates[0], np.asarray(dates.year), np.asarray(dates.month)
    same_day = (dates.day == np.minimum(dates.day.max(), dates.days_in_month)).all()
    monthly = same_day and len(np.unique(distinct - distinct.astype("datetime64[D]"))) == 1
    if monthly and len(set(months)) == 1:
        return Times(years.astype(float)[codes], "year", stamps, f"{source}, in calendar years")
    if monthly:
        counted = (years - first.year) * 12.0 + months - first.month
        since = f"{source}, in calendar months since {first:%Y-%m}"
        return Times(counted[codes], "month", stamps, since)
    days = (stamps - distinct[0]) / DAY
    return Times(days, "day", stamps, f"{source}, in days since {date_labels(distinct)[0]}")
