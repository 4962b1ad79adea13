"""Matching the names that a user asks for, and finding the columns of species."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._support.errors import DataError
from .. import vocabulary
from ..advice import AmbiguityError, Answer
from ..formats import listed, option
from ..tables.cells import codes_of, distinct_text, kind_of, label_text, text_of
from ..tables.numerals import glimpse
from ..tables.table import Table
from ..times.calendars import holds_years
from ..times.finding import is_row_number

_MOST_NAMED = 8


def _candidates(request: str, names: Sequence[str]) -> list[str]:
    text = vocabulary.clean(request)
    if text in names:
        return [text]
    folded = text.casefold()
    return [name for name in names if name.casefold() == folded] or [
        name for name in names if vocabulary.without_units(name).casefold() == folded
    ]


def matched(wanted: Sequence[str], names: Sequence[str]) -> list[str]:
    """Those of `names` that are wanted. It is no error that others are wanted too."""
    return [name for request in wanted for name in _candidates(request, names)]


def match(wanted: Sequence[str], names: Sequence[str], argument: str) -> list[str]:
    """Find each name exactly, or else whatever its case, spaces, or units in brackets."""
    found = []
    for request in wanted:
        text, matches = vocabulary.clean(request), _candidates(request, names)
        if len(matches) != 1:
            cause = (
                f"could mean {listed(matches)}" if matches else f"is not among {listed(names, 30)}"
            )
            raise DataError(f"{text!r}, given for {option(argument)}, {cause}")
        if matches[0] in found:
            raise DataError(f"{text!r} is given twice for {option(argument)}")
        found += matches
    return found


def _comparable(label: str) -> str:
    return label_text(label).casefold().removesuffix(".0")


def rows_where(table: Table, conditions: Mapping[str, Sequence[str]]) -> Table:
    for request, values in conditions.items():
        (name,) = match([request], table.names, "where")
        spellings = text_of(table, name).unique()
        cells = list(map(_comparable, spellings))
        if unknown := [value for value in values if _comparable(value) not in cells]:
            raise DataError(
                f"{unknown[0]!r}, given for {option('where')}, is not among the values of "
                f"{name!r}: {listed(map(label_text, spellings), 30)}"
            )
        kept = np.isin(cells, list(map(_comparable, values)))[codes_of(table, name)]
        table.notes.append(
            f"Kept the {kept.sum():,} of {len(kept):,} records where {name!r} is {listed(values)}."
        )
        table = table.keeping(kept)
    return table


def with_genus(table: Table, name: str, others: Sequence[str]) -> list[str]:
    """The column of species, after that of genera if it holds only their epithets."""
    genera = [other for other in others if vocabulary.words(other) == ("genus",)]
    if not genera or vocabulary.words(name) != ("species",):
        return [name]
    epithets = all(cell[0].islower() for cell in distinct_text(table, name))
    return [genera[0], name] if epithets else [name]


def _repeats_the_date(table: Table, names: Sequence[str], dates: np.ndarray | None) -> list[str]:
    """The columns that only hold the year, month or day of the dates, under whatever name."""
    if dates is None or len(dates) < 3:
        return []
    years, months, days = (dates.astype(f"datetime64[{unit}]") for unit in "YMD")
    parts = [years.astype(int) + 1970]
    # A short series of small counts could equal its months or days by chance.
    counted = [
        (part - whole).astype(int) + 1
        for part, whole in ((months, years), (days, months), (days, years))
    ]
    parts += [part for part in counted if len(dates) >= 5 and (np.diff(part) < 0).any()]
    starts = {str(part[0]).zfill(width) for part in parts for width in (1, 2)}
    return [
        name
        for name in names
        if str(table.columns[name][0].as_py()).removesuffix(".0") in starts
        and any(np.array_equal(glimpse(table, name), part) for part in parts)
    ]


def find_species(table: Table, free: Sequence[str], dates: np.ndarray | None) -> list[str]:
    """The columns of numbers that are no labels."""
    species = [
        name
        for name in free
        if kind_of(table, name) == "numbers"
        and name not in table.labels
        and (name in table.taxa or not vocabulary.names_bookkeeping(name))
        # R's names for row numbers that it has written and read again.
        and not (name in ("X", "X.1", "...1") and len(table) > 3 and is_row_number(table, name))
    ]
    if not table.taxa:
        repeated = _repeats_the_date(table, species, dates)
        species = [name for name in species if name not in repeated] or species
    if not species:
        raise DataError(
            f"no column of abundances was found among {listed(table.names)}; name them "
            f"with {option('species')}, or check {option('separator')}"
        )
    return species


def refuse_other_measurements(
    species: Sequence[str], years: Sequence[str], by_choice: bool
) -> None:
    """`by_choice` is false where the species that are not chosen still count towards a total."""
    others = [n for n in species if n in years or vocabulary.names_other_measurement(n)]
    if not others:
        return
    rest = [name for name in species if name not in others]
    drivers = [n for n in others if n not in years and not vocabulary.names_abundance(n)]
    apart = {"species": rest} if by_choice and len(rest) <= _MOST_NAMED else {"exclude": others}
    answers = [Answer(apart, f"{listed(others, 4)} can be left out")] * bool(rest)
    if drivers and rest:
        totals = [name for name in others if name not in drivers]
        options = {"covariates": drivers} | ({"exclude": totals} if totals else {})
        answers.append(Answer(options, f"the species respond to {listed(drivers, 4)}"))
    answers.append(Answer({"exclude": []}, "all are species"))
    choosing = "; --species can also pick a few by name" * (by_choice and "species" not in apart)
    raise AmbiguityError(f"{listed(others)} may not be species{choosing}", answers)


def years_among(table: Table, species: Sequence[str]) -> list[str]:
    return [name for name in species if name not in table.taxa and holds_years(table, name)]
