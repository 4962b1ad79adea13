"""Finding the columns that give the time, by their names and by their values."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .. import vocabulary
from ..advice import AmbiguityError, Answer
from ..formats import listed
from ..tables.cells import distinct_text, given_text, kind_of, of_kind
from ..tables.numerals import glimpse
from ..tables.table import Table
from .calendars import (
    MOST,
    holds_days_and_months,
    holds_years,
    numbered,
    part_of,
    within,
)
from .reading import EVEN_ROWS, is_unused, read_times
from .refining import finer_times

_CLOCK = r"\d{1,2}:\d{2}(?::\d{2})?(?: ?[AaPp][Mm])?"
_LEADING_COLUMNS = 6


def named_times(table: Table, names: Sequence[str]) -> list[str]:
    """The columns that hold dates, or are named like a time."""
    return [
        name
        for name in names
        if (kind := kind_of(table, name)) == "dates"
        or kind != "empty"
        and vocabulary.names_time(name)
    ]


def gives_time(table: Table, names: Sequence[str]) -> bool:
    """Whether some column is sure to be a time, or to be its year."""
    return (
        bool(named_times(table, names))
        or "t" in names
        or any(
            part_of(table, name) == "year" or not table.taxa and holds_years(table, name)
            for name in names
        )
    )


def _parts(table: Table, names: Sequence[str]) -> dict[str, str]:
    """The column of each part of a date; a full name goes before a letter."""
    found = [(part, name) for name in names if (part := part_of(table, name))]
    nameless = names if table.taxa else filter(vocabulary.is_unnamed, names)
    found += [("year", name) for name in nameless if holds_years(table, name)]
    found = [(part, name) for part, name in found if part == "year" or not is_unused(table, name)]
    found.sort(key=lambda pair: (vocabulary.is_unnamed(pair[1]), len(pair[1]) <= 3))
    parts = dict(found[::-1])
    # Beside "Ano", "MES" is the month; beside "year", it is a species.
    if re.search(r"(?i)year|^y+r?$", parts.get("year", "")):
        return {p: n for p, n in parts.items() if n.lower() not in vocabulary.SHORT_FOREIGN_PARTS}
    return parts


def _divides_years(table: Table, year: str, finer: str, most: int) -> bool:
    """Whether `finer` varies within years and starts afresh in each, and is no running count."""
    values = numbered(table, finer)
    spans = pd.Series(values).groupby(glimpse(table, year)).agg(["min", "max"])
    starts, ends = spans["min"].to_numpy(), spans["max"].to_numpy()
    afresh = kind_of(table, finer) == "text" or (starts[1:] <= ends[:-1]).any()
    return within(values, 0, most) and bool((starts < ends).any() and afresh)


def _calendar(table: Table, parts: dict[str, str]) -> list[str]:
    if "year" not in parts:
        return []
    year, month, day = (parts.get(part) for part in ("year", "month", "day"))
    if month and day and within(glimpse(table, day), 1, 366) and glimpse(table, day).max() > 31:
        return [parts["year"], day]
    if month:
        return [name for name in (year, month, day) if name]
    for part in "doy", "day", "week", "quarter", "season":
        finer = parts.get(part, "")
        # A lone "d" or "q" is likelier to be a species.
        most = MOST["doy" if part == "day" else part]
        if len(finer) > 1 and _divides_years(table, parts["year"], finer, most):
            return [parts["year"], finer]
    return []


def _among(table: Table, candidates: list[str]) -> list[str]:
    """Several columns may count the same time in different units."""
    usable = of_kind(table, candidates, "dates", "numbers")
    clocks = [read_times(dataclasses.replace(table, notes=[]), [name]).values for name in usable]
    with np.errstate(invalid="ignore", divide="ignore"):
        if clocks and all(
            np.corrcoef(clocks[0], other)[0, 1] > 1 - 1e-6 for other in clocks[1:] if np.ptp(other)
        ):
            return usable[:1]
    dated = of_kind(table, candidates, "dates")
    if len(dated) == 1 and all(vocabulary.time_unit(n) for n in candidates if n not in dated):
        return dated
    finest = sorted(candidates, key=lambda n: (n not in dated, -len(distinct_text(table, n))))
    raise AmbiguityError(
        f"the time could be in any of {listed(candidates)}",
        [Answer({"time": [name]}, f"it is in {name!r}") for name in finest],
    )


def is_row_number(table: Table, name: str) -> bool:
    values = glimpse(table, name)
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def counts_time(values: np.ndarray) -> bool:
    """Whether values rise, mostly by one step, and fall only to start again."""
    steps = np.diff(values)
    rises, restarts = steps[steps > 0], values[1:][steps < 0]
    if len(values) < 4 or not len(rises) or np.isnan(values).any():
        return False
    if not (restarts == values[0]).all() or len(restarts) > len(rises) / 2:
        return False
    repeats = np.unique(values, return_counts=True)[1]
    usual = np.unique(rises.round(6), return_counts=True)[1].max()
    return bool(repeats.min() >= max(2, repeats.max() / 2) or usual >= max(0.8 * len(rises), 4))


def _by_values(table: Table, free: Sequence[str]) -> list[str]:
    """No column is named like a time."""
    numeric = of_kind(table, free, "numbers")
    years = [name for name in numeric if holds_years(table, name)]
    if years and (vocabulary.is_unnamed(years[0]) or part_of(table, years[0]) == "year"):
        return years[:1]
    first = next((name for name in free if not vocabulary.is_unnamed(name)), None)
    if first == "t" and first in numeric:
        return [first]
    leading = [
        name
        for name in numeric[:_LEADING_COLUMNS]
        if not (vocabulary.is_unnamed(name) and is_row_number(table, name))
        and not vocabulary.names_replicate(name)
    ]
    rising = [
        name
        for name in leading
        if counts_time(values := glimpse(table, name))
        or (name == first or vocabulary.is_unnamed(name))
        and len(values) > 1
        and (np.diff(values) > 0).mean() > 0.9
    ]
    suspects = list(dict.fromkeys(years + rising))
    answers = [Answer({"time": [name]}, f"{name!r} is the time") for name in suspects]
    if years:
        others = [name for name in free if name != years[0]]
        answers = finer_times(table, years[:1], others[: 2 * _LEADING_COLUMNS])[:1] + answers
    counted = [name for name in suspects if not vocabulary.names_bookkeeping(name)]
    meaning = f"{listed(counted[:1])} is a species, and " * bool(counted) + EVEN_ROWS.meaning
    answers.append(Answer(EVEN_ROWS.options, meaning))
    if not suspects and first in numeric and vocabulary.names_bookkeeping(first):
        suspects = [first]
        answers.append(Answer({"time": suspects}, f"{first!r} is the time"))
    if suspects:
        raise AmbiguityError(
            f"no column is named like a time, but {suspects[0]!r} may be one", answers
        )
    return []


def _refuse_unnamed_year(table: Table, time: str, free: Sequence[str]) -> None:
    """A month or a day may count from the start of a year whose column has an unknown name."""
    years = [name for name in of_kind(table, free, "numbers") if holds_years(table, name)]
    if years and years[0] != time:
        together = Answer(
            {"time": [years[0], time]}, f"{time!r} counts from the start of each year"
        )
        alone = Answer(
            {"time": [time], "exclude": years[:1]}, f"{time!r} runs on through the years"
        )
        afresh = _divides_years(table, years[0], time, MOST["doy"])
        raise AmbiguityError(
            f"{years[0]!r} seems to hold years", [together, alone][:: 1 if afresh else -1]
        )


def find_time_columns(table: Table, free: Sequence[str]) -> list[str]:
    """The columns that give the time; none if the rows simply follow each other."""
    free = [name for name in free if name not in table.taxa]
    candidates = named_times(table, free)
    dated = of_kind(table, candidates, "dates")
    clocks = [
        name
        for name in of_kind(table, candidates, "text")
        if given_text(table, name).str.fullmatch(_CLOCK).all()
    ]
    if len(dated) == 1 and clocks:
        return [dated[0], clocks[0]]
    parts = _parts(table, free)
    year = parts.get("year")
    if year and (days := [n for n in candidates if holds_days_and_months(table, n, year)]):
        return [year, days[0]]
    if calendar := _calendar(table, parts):
        return dated if len(dated) == 1 else calendar
    unused = [n for n in candidates if vocabulary.calendar_part(n) and is_unused(table, n)]
    candidates = [name for name in candidates if name not in unused] or candidates
    if len(candidates) > 1:
        return _among(table, candidates)
    if candidates and part_of(table, candidates[0]) in MOST:
        _refuse_unnamed_year(table, candidates[0], free)
    return candidates or _by_values(table, free)
