"""Which row holds the column names, and which rows below it are data."""

import collections
import dataclasses
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from ..._support.errors import DataError
from .. import vocabulary
from ..date_text import is_date
from ..formats import FileFormat, listed, option
from .table import Table, distinct_names, pc, text_column

_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]?|#+|#\d+")
_NUMBER_OR_DATE = re.compile(r"[-+−]?[\d.,][\d.,:/\-+eETZ ]*")
_MOST_LINES, _MOST_CELLS, _FEWEST_WIDE_LINES = 100, 3000, 6

Rows = Sequence[Sequence[str]]


def lines_to_inspect(widths: Sequence[int], format: FileFormat) -> int:
    """How many of the first lines show where the header is. A few will do, if they are wide."""
    wide = np.cumsum(np.asarray(widths) > max(widths, default=0) / 2)
    enough = (np.cumsum(widths) > _MOST_CELLS) & (wide >= _FEWEST_WIDE_LINES)
    count = int(enough.argmax()) + 1 if enough.any() else len(widths)
    return max(count, (format.header_line or 0) + _FEWEST_WIDE_LINES)


def most_lines_to_inspect(format: FileFormat) -> int:
    return _MOST_LINES + (format.header_line or 0)


def is_value(cell: str) -> bool:
    return _NUMBER_OR_DATE.fullmatch(cell) is not None


def is_rule(row: Iterable[str]) -> bool:
    """Whether a row has nothing but dashes, for units or as a line under the names."""
    return not any(cell.strip("-–—=[]() ") for cell in row)


def _heads_times(row: Sequence[str], below: Sequence[str]) -> bool:
    """Whether a cell names a time and has one below it, which "1 hour" among the data has not."""
    return any(
        not is_value(cell) and vocabulary.names_time(cell) and (is_value(under) or is_date(under))
        for cell, under in zip(row, below, strict=False)
    )


def _is_data(row: Sequence[str], below: Sequence[str]) -> bool:
    """Whether a row begins with a value, and has its values in the same places as the next."""
    kinds = [[is_value(cell) or is_date(cell) for cell in cells[:20]] for cells in (row, below)]
    return kinds[0][0] and kinds[0] == kinds[1] and not any(map(vocabulary.names_species, row))


def _commented_header(filled: Rows, top: int) -> int | None:
    """Names behind a comment sign, as in "#OTU ID". `top` is the first wide row without one."""
    wide = [i for i in range(top) if len(filled[i]) >= len(filled[top]) and filled[i][0][0] == "#"]
    for i in wide:
        if re.match(r"(?i)#\s*(otu|sample) ?id", filled[i][0]):
            return i
    data = any(map(is_value, filled[top])) and not vocabulary.names_species(filled[top][0])
    return top - 1 if data and top - 1 in wide else None


def header_index(rows: Rows, format: FileFormat) -> int:
    """Banners and notes above the names are narrower than the table, or do not name a time."""
    if format.header_line is not None:
        if format.header_line > len(rows):
            raise DataError(f"there is no line {format.header_line} to take the names from")
        return format.header_line - 1
    filled = [[cell for cell in row if cell] * (not is_rule(row)) for row in rows]
    usual = collections.Counter(len(row) for row in filled if row).most_common(1)
    if not usual:
        raise DataError("the table is empty")
    width = usual[0][0]
    wide = [i for i, row in enumerate(filled) if len(row) >= max(width - 1, min(width, 2))]
    wide = [i for i in wide if not filled[i][0].endswith(":")]
    plain = [i for i in wide if not filled[i][0].startswith("#")]
    below = dict(zip(plain, [*(rows[i] for i in plain[1:]), []], strict=False))
    first_data = next((i for i in plain[1:] if any(map(is_value, filled[i]))), len(rows))
    timed = [i for i in plain if i < first_data and any(map(vocabulary.names_time, filled[i]))]
    timed += [i for i in plain if i == first_data and _heads_times(rows[i], below[i])]
    if plain and not timed and (commented := _commented_header(filled, plain[0])) is not None:
        return commented
    named = [
        i
        for i in plain
        if i < first_data
        # Years may head the columns, beside an empty corner.
        and (not all(map(is_value, filled[i])) or _has_empty_corner(rows[i], below[i]))
        and not _is_data(rows[i], below[i])
    ]
    if not timed and not named and width == 2 and plain and plain[0] and filled[plain[0] - 1]:
        # A single column beside R's row names.
        return plain[0] - 1
    if not (candidates := sorted(timed or named[::-1], key=lambda i: len(filled[i]) < width)):
        raise DataError(
            "no row of column names was found; add one, or point to it with "
            f"{option('header_line')}"
        )
    return candidates[0]


def _has_empty_corner(row: Sequence[str], below: Sequence[str]) -> bool:
    label = next((i for i, cell in enumerate(below) if cell), None)
    if label is None or is_value(below[label]):
        return False
    return len(below) == len(row) + 1 or not any(row[: label + 1])


def _remarks(first: pa.Array, counts: np.ndarray, several_columns: bool) -> np.ndarray:
    """Rows that start with #, and lone words below the last row of data."""
    remark = np.zeros(len(counts), bool)
    for row in np.flatnonzero(pc.starts_with(first, "#").to_numpy(zero_copy_only=False)):
        remark[row] = not _SPREADSHEET_ERROR.fullmatch(first[row].as_py())
    if several_columns:
        for row in range(np.flatnonzero(counts > 1).max(initial=-1) + 1, len(counts)):
            cell = first[row].as_py()
            remark[row] |= bool(re.search(r"[^\W\d_]{3}", cell)) and not is_date(cell)
    return remark


def _repeats_of(header: Sequence[str], columns: Sequence[pa.Array]) -> np.ndarray:
    same = np.ones(len(columns[0]), bool)
    for name, cells in zip(header, columns, strict=True):
        same &= pc.equal(cells, name).to_numpy(zero_copy_only=False)
        if not same.any():
            break
    return same


def below_header(blank: Table, head: Rows, columns: Sequence[pa.Array]) -> Table:
    """`blank` filled with `columns`, less what is no data. The last row of `head` names them."""
    word, lines = blank.row_word, np.arange(len(columns[0])) + len(head) + 1
    header = list(head[-1])
    columns = [*columns, *[text_column([""] * len(lines))] * (len(header) - len(columns))]
    lengths = pc.binary_length(pa.chunked_array(columns, pa.string())).to_numpy()
    filled = lengths.reshape(len(columns), len(lines)) > 0
    counts = filled.sum(0)
    remark = _remarks(columns[0], counts, len(header) > 1)
    if (beyond := filled[len(header) :].any(0) & ~remark).any():
        raise DataError(
            f"{word} {lines[beyond.argmax()]} has more fields than there are names; name every "
            f"column, look for an unquoted separator, or set {option('separator')}"
        )
    data = (counts > 0) & ~remark & ~_repeats_of(header, columns[: len(header)])
    if any(map(any, head[:-1])):
        blank.notes.append(
            f"Column names were taken from {word} {len(head)}; what is above was skipped."
        )
    if remark.any():
        blank.notes.append(
            f"Skipped {remark.sum()} row(s) of remarks, from {word} {lines[remark.argmax()]}."
        )
    header[0] = re.sub(r"^#\s*(?=[^\W\d])", "", header[0])
    names = distinct_names(header)
    used = [i for i, name in enumerate(header) if name or filled[i, data].any()]
    return dataclasses.replace(
        blank,
        columns={names[i]: columns[i] for i in used},
        rows=lines,
        header=tuple(vocabulary.clean(header[i]) for i in used),
        above=tuple(tuple(row[i] if i < len(row) else "" for i in used) for row in head[:-1]),
    ).keeping(data)


def _is_units(table: Table) -> bool:
    if len(table) < 2 or not all(pa.types.is_string(c.type) for c in table.columns.values()):
        return False
    if is_rule(column[0].as_py() for column in table.columns.values()):
        return True
    cells = (column[0].as_py() for column in table.columns.values())
    if any(is_value(cell) or is_date(cell) for cell in cells):
        return False
    for name, column in table.columns.items():
        first, second = column[:2].to_pylist()
        if re.search(r"[/(%°]", first) and first.casefold() != "n/a":
            return True
        no_time = not re.search(r"\d", first) and (is_value(second) or is_date(second))
        if no_time and (vocabulary.names_time(name) or is_date(second)):
            return True
    return False


def samples_only(table: Table) -> Table:
    """For a table with a row to each sample: no row of units, and a name to each column."""
    counts = collections.Counter(name for name in table.header if name)
    if repeated := [name for name, count in counts.items() if count > 1]:
        raise DataError(
            f"the column name {listed(repeated)} is repeated; rename it, or set "
            f"{option('header_line')}"
        )
    if _is_units(table):
        table.notes.append(f"Skipped {table.row_word} {table.rows[0]} as a row of units.")
        table = table.keeping(np.arange(len(table)) > 0)
    name, first = next(iter(table.columns.items()))
    for row in range(max(len(table) - 3, 0), len(table)):
        cell = str(first[row].as_py())
        if cell.lower().rstrip(":") in vocabulary.SUMMARY_ROWS:
            raise DataError(
                f"{cell!r} at {table.place(row, name)} marks a row that is no sample; remove it"
            )
    return table
