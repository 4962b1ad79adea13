"""The parts of a table with species in its rows: samples, label columns and header rows."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ..._support.errors import DataError
from .. import vocabulary
from ..date_text import is_date
from ..formats import listed
from ..tables.cells import is_missing, is_number, kind_of
from ..tables.headers import is_rule
from ..tables.table import Table, cell_text, text_column
from ..times.calendars import part_in_words
from ..times.sample_names import split_names

_LEADING_ROWS, _TRAILING_ROWS = 20, 5
# As in "2001_se". A capital SE may be a site.
_UNCERTAINTY = re.compile(r"(?<![^\W_])(se|(?i:sd|stderr|error|lcl|ucl|effort))(?![^\W_])")
_SUMMARIES = vocabulary.SUMMARY_ROWS | {"lat", "latitude", "lon", "longitude", "confidence"}


def _heads_labels(name: str) -> bool:
    if not name or re.search(r"\d", name):
        return False
    return (
        vocabulary.names_bookkeeping(name)
        or vocabulary.names_species(name)
        or not _SUMMARIES.isdisjoint(vocabulary.words(name))
    )


def sample_columns(table: Table, taken: Sequence[str]) -> list[str]:
    """The columns of samples, as opposed to those that describe the species."""
    written = dict(zip(table.names, table.header, strict=True))
    # The first column holds labels, even if they are numbers, unless a later one names the species.
    first, *rest = table.names
    named_later = any(
        vocabulary.names_species(name) and kind_of(table, name) == "text" for name in rest
    )
    if named_later and kind_of(table, first) != "text" and re.search(r"\d", written[first]):
        rest.insert(0, first)
    free = [name for name in rest if name not in taken and not _UNCERTAINTY.search(name)]
    parts = split_names([written[name] for name in free], 0)
    timed = [name for name, time in zip(free, parts.times, strict=True) if time] if parts else []
    numeric = [
        name
        for name in free
        if kind_of(table, name) in ("numbers", "empty") and not _heads_labels(written[name])
    ]
    # An empty heading after a time is the rest of a merged cell.
    if parts and parts.bare and (parts.calendar or 2 * len(timed) > len(numeric)):
        merged = [name for name in free[free.index(timed[0]) :] if not written[name]]
        chosen = {*timed, *(name for name in merged if name in numeric)}
        return [name for name in free if name in chosen]
    months = [name for name in numeric if part_in_words([written[name]])]
    if 2 * len(months) > len(numeric):
        return months
    if not numeric:
        raise DataError(f"no column of samples was found among {listed(table.names)}")
    words = [name for name in free[: free.index(numeric[len(numeric) // 2])] if name not in numeric]
    start = free.index(words[-1]) + 1 if words and words[-1] not in timed else 0
    between = free[max(start, free.index(numeric[0])) : free.index(numeric[-1]) + 1]
    return [name for name in between if not _heads_labels(written[name])]


def _row(table: Table, row: int, names: Sequence[str]) -> list[str]:
    return [cell_text(table.columns[name][row].as_py()) for name in names]


def _row_label(cells: Sequence[str]) -> str:
    filled = [vocabulary.clean(cell) for cell in cells if not is_rule([cell])]
    return next(
        (cell for cell in filled if vocabulary.names_time(cell)), filled[0] if filled else ""
    )


def _describes(label: str) -> bool:
    digits = re.search(r"\d", vocabulary.without_units(label))
    return bool(label) and not digits and vocabulary.names_bookkeeping(label)


def are_years_or_dates(cells: Sequence[str]) -> bool:
    """Whatever their label, these are times: dates, or at least three years on end."""
    if all(re.fullmatch(r"(19|20)\d\d", cell) for cell in cells):
        years = np.unique(list(map(int, cells)))
        return len(years) > 2 and bool((np.diff(years) == 1).all())
    return len(cells) > 1 and all(map(is_date, cells))


def _in_runs(cells: Sequence[str]) -> bool:
    """Whether the cells are the numbers of replicates: small, and each for several samples."""
    changes = sum(a != b for a, b in zip(cells, cells[1:], strict=False))
    counts = np.unique(cells, return_counts=True)[1]
    small = all(cell.isdigit() and int(cell) for cell in cells)
    return bool(small and counts.min() > 1 and (changes < len(cells) / 2 or not np.ptp(counts)))


def _rows_below(table: Table, labels: Sequence[str], samples: Sequence[str]) -> dict[int, str]:
    """The rows under the header that describe the samples, with their labels."""
    ends = {*range(_LEADING_ROWS), *range(len(table) - _TRAILING_ROWS, len(table))}
    named = {r: _row_label(_row(table, r, labels)) for r in sorted(ends) if 0 <= r < len(table)}
    # A species' row has something in each label column, and "census" there is no row's name.
    lone = [row for row in named if len(set(_row(table, row, labels)) - {""}) <= 1]
    found = {row: named[row] for row in lone if _describes(named[row])}
    last = max((row for row in found if row < _LEADING_ROWS), default=-1)
    for row, label in named.items():
        cells = _row(table, row, samples[:200])
        given = np.array(cells, object)[~is_missing(table, text_column(cells))]
        worded = sum(not is_number(cell) for cell in given) > len(given) / 2
        if row not in found and not (
            worded
            or are_years_or_dates(cells)
            or not label
            or vocabulary.names_species(label)
            or (
                row in lone
                and (row < last or vocabulary.names_replicate(label))
                and _in_runs(cells)
            )
        ):
            break
        found[row] = label
    return dict(sorted(found.items()))


def _unmerged(cells: Sequence[str]) -> list[str]:
    """A merged cell leaves its value in the first of its columns."""
    filled = list(cells)
    for place in range(1, len(filled)):
        filled[place] = filled[place] or filled[place - 1]
    return filled


def header_rows(
    table: Table, labels: Sequence[str], samples: Sequence[str]
) -> tuple[dict[str, pa.Array], list[int]]:
    """What the table says about each sample, by name; and which of its rows say so."""
    position = {name: place for place, name in enumerate(table.names)}

    def cut(row: Sequence[str]) -> tuple[str, list[str]]:
        heading = _row_label([row[position[name]] for name in labels])
        return heading, [row[position[name]] for name in samples]

    below = _rows_below(table, labels, samples)
    above = [cut(row) for row in table.above]
    rows = [(label, cells) for label, cells in above if cells[0] and any(cells[1:])]
    heading, cells = cut(table.header)
    alone = not rows and not below
    if alone and (labels[1:] or not vocabulary.names_time(heading)):
        heading = ""
    # A DataFrame's levels are all above, and its header only repeats them.
    if not (rows and (rows[-1][1] == cells or cells[0].startswith("("))):
        rows.append((heading, cells))
    rows += [(label, _row(table, row, samples)) for row, label in below.items()]
    rows = [(label, cells) for label, cells in rows if not is_rule(cells)] or rows
    described: dict[str, pa.Array] = {}
    for number, (label, cells) in enumerate(rows, 1):
        if not label or vocabulary.names_species(label) or label in (*described, *labels[1:]):
            label = part_in_words([cell for cell in cells[:50] if cell]) or "sample"
            label = f"header {number}" if rows[1:] and label in ("sample", *described) else label
        described[label] = text_column(cells if number == len(rows) else _unmerged(cells))
    return described, list(below)
