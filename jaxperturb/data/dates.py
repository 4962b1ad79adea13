"""Calendar dates, and the numeric times that stand for them."""

import calendar
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._support.errors import DataError
from .formats import option
from .tables import Table

_YEAR_FIRST = r"\d{4}[-/.]\d{1,2}(?:[-/.]\d{1,2}(?:[ T].*)?)?"
_YEAR_LAST = r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})((?:[ T].*)?)"
_MONTH_NAME = (
    r"(?i).*(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/., ]+"
    r"(?:\d{1,2}(?:st|nd|rd|th)?,? +)?\d{2,4}(?:[ T,].*)?"
)
_MONTHS = {name.lower()[:3]: number for number, name in enumerate(calendar.month_abbr) if name}
DAY = np.timedelta64(1, "D")
# pandas 2 parses dates to nanoseconds, which reach no further.
RANGE_HINT = " (years before 1678 or after 2261 need pandas 3)" * pd.__version__.startswith("2.")


class Times(NamedTuple):
    values: pd.Series
    unit: str | None
    dates: pd.Series | None
    description: str


def looks_like_dates(text: pd.Series) -> bool:
    sample = text.head(200)
    dated = sample.str.fullmatch(f"{_YEAR_FIRST}|{_YEAR_LAST}|\\d{{1,2}}[-/]\\d{{4}}") | sample.map(
        lambda cell: bool(re.fullmatch(_MONTH_NAME, str(cell)))
    ).astype(bool)
    # A decimal year such as 2001.5 is a number.
    return len(sample) > 0 and (dated & ~sample.str.fullmatch(r"\d+\.\d+")).mean() > 0.5


def _day_first(table: Table, name: str, parts: pd.DataFrame, text: pd.Series) -> bool:
    if table.format.date_order is not None:
        return table.format.date_order == "day-first"
    first, second = parts[0].astype(int), parts[1].astype(int)
    if (first > 12).any() or (second > 12).any() or (first == second).all():
        return (first > 12).sum() >= (second > 12).sum()
    raise DataError(
        f"{table.quote(text[parts.index], first != second, name)} could have the day or the month "
        f"first; say which with {option('date_order')}"
    )


def _year_first(table: Table, name: str, text: pd.Series) -> pd.Series:
    parts = text.str.extract(f"^{_YEAR_LAST}$").dropna()
    if parts.empty:
        return text
    year = parts[2].astype(int)
    if year.between(50, 68).any():
        raise DataError(
            f"the century of {table.quote(text[parts.index], year.between(50, 68), name)} is "
            "unclear; write years in full"
        )
    year = year.where(year > 99, year + np.where(year > 68, 1900, 2000))
    day, month = (
        (parts[0], parts[1]) if _day_first(table, name, parts, text) else (parts[1], parts[0])
    )
    return (year.astype(str) + "-" + month + "-" + day + parts[3]).reindex(text.index).fillna(text)


def parse_dates(table: Table, name: str, text: pd.Series) -> pd.Series:
    ordered = _year_first(table, name, text).str.replace(
        r"^(\d{1,2})[-/](\d{4})$", r"\2-\1", regex=True
    )
    ordered = ordered.str.replace(r"^(\d{4})[/.](\d{1,2})", r"\1-\2", regex=True).str.replace(
        r"^(\d{4}-\d{1,2})[/.]", r"\1-", regex=True
    )
    # Spreadsheets show a month as Jan-20, which would otherwise be read as a day.
    short = ordered.str.extract(r"^([A-Za-z]{3,9})-(\d{2})$").dropna()
    if len(short):
        ordered = (
            (short[0] + " " + np.where(short[1].astype(int) > 49, "19", "20") + short[1])
            .reindex(text.index)
            .fillna(ordered)
        )
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(ordered, format="ISO8601", errors="coerce", utc=True)
        # The lenient parser would swap an impossible month with the day, so it gets no such date.
        impossible = ordered.str.match(r"\d{4}-(?:1[3-9]|[2-9]\d)")
        rest = ordered[dates.isna() & ~impossible & ordered.str.contains(r"\d{4}|\d+\D+\d+")]
        dates = (
            dates.fillna(pd.to_datetime(rest, format="mixed", errors="coerce", utc=True))
            if len(rest)
            else dates
        )
    if dates.isna().any():
        raise DataError(
            f"{table.quote(text, dates.isna(), name)} is not a date; correct or remove that row"
            + RANGE_HINT
        )
    return dates.dt.tz_localize(None)


def month_numbers(text: pd.Series) -> pd.Series:
    return text.map(lambda cell: str(_MONTHS.get(str(cell).lower()[:3], cell)))


def from_dates(dates: pd.Series, source: str) -> Times:
    """Dates on the same day of each month, or of each year, count as even steps."""
    dates = dates.dt.as_unit("us")  # A span of three centuries overflows in nanoseconds.
    timed = (dates != dates.dt.normalize()).any()
    labels = dates.dt.strftime("%Y-%m-%d %H:%M:%S" if timed else "%Y-%m-%d")
    first, day = dates.min(), dates.dt.day
    monthly = (
        day == np.minimum(day.max(), dates.dt.days_in_month)
    ).all() and dates.dt.time.nunique() == 1
    if monthly and dates.dt.month.nunique() == 1:
        return Times(dates.dt.year.astype(float), "year", labels, f"{source}, in calendar years")
    if monthly:
        months = (dates.dt.year - first.year) * 12.0 + dates.dt.month - first.month
        return Times(months, "month", labels, f"{source}, in calendar months since {first:%Y-%m}")
    days = (dates - first) / DAY
    return Times(days, "day", labels, f"{source}, in days since {labels[dates.idxmin()]}")
