"""Whether species are in a table's columns or in its rows."""

import re
from collections.abc import Sequence

from ..._support.errors import DataError
from .. import vocabulary
from ..advice import AmbiguityError, Answer
from ..date_text import is_date
from ..options import Reading
from ..tables.cells import distinct_text, is_number, kind_of, of_kind
from ..tables.table import Table, cell_text
from ..times.calendars import holds_years, part_in_words
from ..times.finding import named_times
from ..times.sample_names import looks_like_taxa, split_names
from .columns import matched
from .sample_sheets import matches
from .transposed import are_years_or_dates

_HEADER_ROWS = 12


def _has_time_row(table: Table) -> bool:
    """Whether one of the first rows holds times, by its label or beyond doubt."""
    columns = [
        table.columns[name][:_HEADER_ROWS].to_pylist() for name in table.names[:_HEADER_ROWS]
    ]
    rows = [
        *(row[:_HEADER_ROWS] for row in (*table.above, table.header)),
        *zip(*columns, strict=True),
    ]
    for number, row in enumerate(rows):
        label, *cells = [cell for cell in map(cell_text, row) if cell] or [""]
        if number > len(table.above) and not is_number(label) and are_years_or_dates(cells):
            return True
        if not re.search(r"\d", vocabulary.without_units(label)) and vocabulary.names_time(label):
            parts = split_names(cells)
            if parts and parts.bare or cells[1:] and all(is_number(c) or is_date(c) for c in cells):
                return True
    return False


def _time_columns(table: Table, reading: Reading) -> list[str]:
    """The columns that could give the time of each row. "Day 3" is a sample's name, and cannot."""
    named = [
        name
        for name in named_times(table, table.names)
        if kind_of(table, name) == "dates"
        or not re.search(r"\d", vocabulary.without_units(name))
        and (kind_of(table, name) == "numbers" or split_names(distinct_text(table, name), 1))
    ]
    return named + of_kind(table, matched(reading.time or (), table.names), "numbers")


def _heads_months(samples: Sequence[str]) -> bool:
    """A year to each row and a month to each column, as R prints a monthly series."""
    months = [name for name in samples[:14] if part_in_words([name])]
    return len(months) >= max(4, len(samples) - 2)


def _refuse_data_as_names(table: Table, samples: Sequence[str]) -> None:
    years = [name for name in samples[:3] if name in table.columns and re.fullmatch(r"\d{4}", name)]
    if len(years) == 1 and holds_years(table, years[0]):
        raise DataError(f"the first row, with {years[0]!r}, is data; add a row of column names")


def _ask(table: Table, label: str, samples: Sequence[str], suggestive: bool) -> None:
    """`suggestive` is whether the headings already hint at species in rows."""
    labels = distinct_text(table, label)
    likely = suggestive or looks_like_taxa(labels)
    # Rows that are named by words alone are seldom points in time.
    worded = (
        label == table.names[0]
        and (vocabulary.is_unnamed(label) or not vocabulary.names_bookkeeping(label))
        and not any(re.search(r"\d", cell) for cell in labels)
        and not looks_like_taxa(samples)
    )
    if likely or worded:
        answers = [
            Answer(
                {"species_in": "rows"}, f"{labels[0]!r} is a species and {samples[0]!r} a sample"
            ),
            Answer({"species_in": "columns"}, f"{samples[0]!r} is a species"),
        ]
        likely = likely or all(re.search(r"\d", name) for name in samples)
        raise AmbiguityError(
            "no column gives the time, and the species may be in the rows",
            answers[:: 1 if likely else -1],
        )


def species_in_rows(table: Table, reading: Reading, sheets: Sequence[Table]) -> bool:
    """True on good evidence: samples in the header, or a row of times. A hint is asked about."""
    if reading.species_in or reading.names or reading.long:
        return reading.species_in == "rows" if reading.species_in else bool(reading.names)
    first, written = table.names[0], dict(zip(table.names, table.header, strict=True))
    for sheet in sheets:
        if matches(sheet, table.header) > max(1, matches(sheet, distinct_text(table, first))):
            return True
    clocks, words = _time_columns(table, reading), of_kind(table, table.names, "text")
    numeric = of_kind(table, table.names[1:], "numbers", "empty")
    samples = [written[name] for name in numeric if name not in clocks]
    headed = [name for name in (*words, first) if vocabulary.names_species(name)]
    if _heads_months(samples):
        return True
    if clocks and not headed:
        return False
    parts = split_names(samples, 0) if headed else split_names(samples)
    dated = parts is not None and parts.calendar and parts.bare
    if clocks:
        # A column such as "year of publication" may describe each species.
        return parts is not None and dated and len(set(parts.times) - {None}) > 2
    if _has_time_row(table):
        return True
    _refuse_data_as_names(table, samples)
    label = (headed or words or [first])[0]
    labels = distinct_text(table, label)
    named = bool(headed or words and not split_names(labels) and not part_in_words(labels))
    if parts and named and (headed or dated or len(parts.tag) > 1 or looks_like_taxa(labels)):
        return True
    # Names that repeat are those of a long table, or of sites.
    distinct = named and len(labels) == len(table)
    if sheets or len(samples) < 2 or not (distinct or dated or named and parts and parts.unit):
        return False
    if headed and len(samples) > 2 and all(map(vocabulary.could_be_abundance, samples)):
        return True
    if labels and reading.time != () and not reading.species:
        _ask(table, label, samples, bool(parts or headed))
    return False
