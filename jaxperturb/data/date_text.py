"""How dates are spelled."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

# Numbers in this range may be years.
FIRST_YEAR, LAST_YEAR = 1700, 2100
_MONTH_NAMES = """
    january januar janner janvier enero janeiro gennaio januari
    february februar fevrier febrero fevereiro febbraio februari
    march marz maerz mrz mars marzo marco maart mrt marts
    april avril abril aprile
    may mai mayo maio maggio mei maj
    june juni juin junio junho giugno
    july juli juillet julio julho luglio
    august aout agosto augustus augusti
    september septembre septiembre setembro settembre
    october oktober octobre octubre outubro ottobre
    november novembre noviembre novembro
    december dezember decembre diciembre dezembro dicembre desember
"""
_MONTHS = {
    name[:letters]: number
    for number, line in enumerate(_MONTH_NAMES.strip().splitlines(), 1)
    for name in line.split()
    for letters in range(3, len(name) + 1)
    if name[:letters] != "jui"
}
_SEASON_NAMES = (
    "winter hiver invierno inverno vinter",
    "spring fruhling fruhjahr printemps primavera lente",
    "summer sommer ete verano verao estate zomer",
    "autumn fall herbst automne otono outono autunno herfst",
)
_SEASONS = {name: number for number, line in enumerate(_SEASON_NAMES) for name in line.split()}

_GAP = r"(?:[-/., ]*| de )"
_DAY, _NAME = r"(?P<day>\d{1,2})(?:st|nd|rd|th|er)?", r"(?P<month>[^\W\d_]{3,10})"
_YEAR, _CLOCK = r"(?P<year>\d{4}|\d{2})", r"(?P<clock>(?:[ T,].*)?)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?"
_QUARTER = r"(?:q|qtr|quarter) ?(?P<quarter>[1-4])"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"(?P<year>\d{{4}})[-/.](?P<month>\d{{1,2}})(?:[-/.]{_DAY}{_CLOCK})?",
        rf"(?P<either>\d{{1,2}})[-/.](?P<other>\d{{1,2}})[-/.]{_YEAR}{_CLOCK}",
        r"(?P<month>\d{1,2})[-/](?P<year>\d{4})",
        r"(?P<year>\d{4})m(?P<month>\d{1,2})",
        r"(?P<year>\d{4})年(?P<month>\d{1,2})月(?:(?P<day>\d{1,2})日)?",
        rf"(?P<year>\d{{4}})[-/. _]?{_QUARTER}",
        rf"{_QUARTER}[-/. _]{_YEAR}",
        r"(?P<year>\d{4})-?w(?P<week>\d{2})",
        rf"{_NAME}{_GAP}(?P<year>\d{{4}})",
        # Spreadsheets show a month as Jan-20.
        rf"{_NAME}\.?[-/.'](?P<year>\d{{2}})",
        rf"{_WEEKDAY}{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}{_CLOCK}",
        rf"{_WEEKDAY}{_NAME}{_GAP}{_DAY}[-/., ]+{_YEAR}{_CLOCK}",
        rf"(?P<year>\d{{4}}){_GAP}{_NAME}(?:{_GAP}{_DAY}{_CLOCK})?",
    )
]
# Left to pandas, as in "Tue Jun 15 12:00:00 2021".
LOOSE_DATE = re.compile(
    r"(?i)(?=.*\b\d{4}\b).*\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/., ]+\d.*"
)


class Written(NamedTuple):
    """A date's parts. If `unordered`, the month may be the day and the day the month."""

    year: str
    month: int
    day: int | None = None
    clock: str = ""
    unordered: bool = False
    week: int | None = None


def _plain(word: str) -> str:
    return unicodedata.normalize("NFKD", word.casefold()).encode("ascii", "ignore").decode()


def month_number(word: str) -> int | None:
    return _MONTHS.get(_plain(word).rstrip("."))


def season_number(word: str) -> int | None:
    return _SEASONS.get(_plain(word))


def quarter_number(word: str) -> int | None:
    found = re.fullmatch(_QUARTER, word, re.IGNORECASE)
    return found and int(found["quarter"])


def split_date(cell: str) -> Written | None:
    for form in _FORMS:
        if not (found := form.fullmatch(cell)):
            continue
        parts = found.groupdict()
        year, clock = parts["year"], (parts.get("clock") or "").lstrip(" T,")
        if "either" in parts:
            return Written(year, int(parts["other"]), int(parts["either"]), clock, unordered=True)
        if "quarter" in parts:
            return Written(year, 3 * int(parts["quarter"]) - 2, 1)
        if "week" in parts:
            return Written(year, 1, week=int(parts["week"]))
        month = int(parts["month"]) if parts["month"].isdigit() else month_number(parts["month"])
        if month is not None:
            return Written(year, month, int(parts["day"]) if parts.get("day") else None, clock)
    return None


def starting_year(cell: str) -> int | None:
    """1998 for the winter 1998/99."""
    found = re.fullmatch(r"(\d{4})[-/–](\d{4}|\d{2})", cell)
    return int(found[1]) if found and str(int(found[1]) + 1).endswith(found[2]) else None


def is_date(cell: str) -> bool:
    # A decimal year such as 2001.5 is a number.
    return not cell.replace(".", "", 1).isdigit() and bool(
        split_date(cell) or LOOSE_DATE.fullmatch(cell) or starting_year(cell)
    )


def looks_like_dates(cells: Sequence[str]) -> bool:
    sample = cells[:200]
    return sum(map(is_date, sample)) > len(sample) / 2
