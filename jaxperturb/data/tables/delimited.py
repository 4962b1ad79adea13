"""From text to a table."""

import collections
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.csv

from ..._support.errors import DataError
from .. import vocabulary
from ..date_text import is_date
from ..files import check_size
from ..formats import option
from .headers import (
    Rows,
    below_header,
    header_index,
    is_value,
    lines_to_inspect,
    most_lines_to_inspect,
)
from .table import Table, pc, text_column

# A last row of our own, which an unclosed quote would swallow.
_END = "\x03"
_SPACES = b" \t\r\v\f\x1c\x1d\x1e\x1f"
_BLOCK_BYTES, _BATCH_ROWS = 2**24, 1000


def _fields(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    try:
        yield from csv.reader(lines, delimiter=separator, skipinitialspace=True)
    except csv.Error as error:
        raise DataError(f"this does not look like a table ({error})") from None


def _split(lines: list[str], separator: str) -> list[list[str]]:
    return [next(_fields([line], separator), []) for line in lines]


def _separator(lines: list[str]) -> str:
    """The character that cuts the most lines into the same number of fields."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        return declared[1]
    filled = [line for line in lines if line.strip() and not line.startswith("#")]

    def agreement(separator: str) -> int:
        rows = _split([line for line in filled if separator in line], separator)
        return max(collections.Counter(len(row) for row in rows if row[1:]).values(), default=0)

    scores = {separator: agreement(separator) for separator in "\t;|,"}
    best = max(scores, key=scores.__getitem__)
    return " " if scores[best] < len(filled) / 2 <= agreement(" ") else best


def _padded(rows: list[list[str]], width: int) -> pa.Table:
    check_size(len(rows) * width, "the table")
    columns = list(itertools.zip_longest(*rows, fillvalue=""))
    columns += [[""] * len(rows)] * (width - len(columns))
    return pa.table([text_column(cells) for cells in columns], list(map(str, range(width))))


def _cut(row: list[str], width: int) -> list[str]:
    """Whatever lies beyond `width` becomes one more field."""
    return [*row[:width], "".join(row[width:])]


def _parse_slowly(body: bytes, separator: str, width: int) -> pa.Table:
    rows, batches = _fields(io.StringIO(body.decode(), newline="\n"), separator), []
    while batch := [_cut(row, width) for row in itertools.islice(rows, _BATCH_ROWS)]:
        batches.append(_padded(batch, width + 1))
    return pa.concat_tables(batches)


def _parse(body: bytes, separator: str, width: int) -> pa.Table:
    """Arrow reads the rows of the usual width, and the others are put back among them."""
    odd: dict[int, list[str]] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        odd[row.number - 1] = _cut(next(_fields([row.text], separator), []), width)
        return "skip"

    names = list(map(str, range(width)))
    usual = pyarrow.csv.read_csv(
        pa.BufferReader(body),
        pyarrow.csv.ReadOptions(use_threads=False, block_size=_BLOCK_BYTES, column_names=names),
        pyarrow.csv.ParseOptions(
            delimiter=separator,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(
            check_utf8=False, column_types=dict.fromkeys(names, pa.string())
        ),
    )
    if not odd:
        return usual
    usual = usual.append_column(str(width), text_column([""] * len(usual)))
    both = pa.concat_tables([usual, _padded(list(odd.values()), width + 1)])
    places = np.append(np.delete(np.arange(len(both)), list(odd)), list(odd))
    return both if (np.diff(places) > 0).all() else both.take(np.argsort(places))


def _columns(body: bytes, separator: str, width: int, first_line: int) -> list[pa.Array]:
    # Arrow knows nothing of aligned columns, or of a space before a quote.
    if separator == " ":
        irregular = body[:1] == b" " or any(s in body for s in (b"  ", b"\t", b" \n", b"\n "))
    else:
        irregular = b'"' in body and re.search(rb'[%b\n] +"' % re.escape(separator.encode()), body)
    try:
        parse = _parse_slowly if irregular or not separator.isascii() else _parse
        columns = parse(body, separator, width).columns
    except pa.ArrowInvalid:
        columns = _parse_slowly(body, separator, width).columns
    rows = len(columns[0]) - 1
    if columns[0][rows].as_py() != _END:
        raise DataError(
            f"a quote that opens at line {first_line + rows} is never closed; correct it, or set "
            f"{option('separator')}"
        )
    # Within quotes, even the end of a line may pad a cell.
    padded = not body.isascii() or any(c in body for c in _SPACES + b'"' if c != ord(separator[0]))
    for place, cells in enumerate(columns):
        whole = cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
        columns[place] = whole.slice(0, rows)
        if padded:
            columns[place] = pc.utf8_trim_whitespace(columns[place])
    return columns


def _has_row_names(header: list[str], rows: Rows, lines: list[str], separator: str) -> bool:
    """R's write.table gives its first column no heading, not even an empty one."""
    if not rows or any(len(row) != len(header) + 1 for row in rows):
        return False
    first = [row[0] for row in rows]
    if len(set(first)) < len(first) or not any(row[-1] for row in rows):
        return False
    counted = first == [str(number) for number in range(1, len(rows) + 1)]
    # R quotes row names and other text, but no number.
    if all(line.startswith('"') for line in lines) and lines[0].count('"') < 2 * len(rows[0]):
        return not (is_date(first[0]) and vocabulary.names_time(header[0]))
    # Between commas, the extra field may be the second half of a decimal number.
    if separator == "," and all(map(is_value, first)) and not lines[0].startswith('"'):
        return False
    return counted or not (
        vocabulary.names_bookkeeping(header[0]) or vocabulary.names_species(header[0])
    )


def _first_lines(text: str, most: int) -> list[str]:
    return [found[0].rstrip("\n") for found in itertools.islice(re.finditer(".*\n?", text), most)]


def from_text(text: str, blank: Table) -> Table:
    lines = _first_lines(text, most_lines_to_inspect(blank.format))
    widths = [max(map(line.count, "\t;|,")) or line.count(" ") // 4 for line in lines]
    lines = lines[: lines_to_inspect(widths, blank.format)]
    separator = blank.format.separator or _separator(lines)
    rows = [[cell.strip() for cell in row] for row in _split(lines, separator)]
    header = header_index(rows, blank.format)
    data = [i for i in range(header + 1, len(rows)) if rows[i][1:] and lines[i][0] != "#"]
    if _has_row_names(rows[header], [rows[i] for i in data], [lines[i] for i in data], separator):
        rows[header].insert(0, "")
    usual = collections.Counter(len(rows[i]) for i in data).most_common(1)
    width = max(len(rows[header]), usual[0][0] if usual else 1)
    if not rows[header]:
        raise DataError(f"line {header + 1}, given for {option('header_line')}, is empty")
    start = sum(len(line) + 1 for line in lines[: header + 1])
    ending = "\n" * (start < len(text) and text[-1] != "\n") + separator.join(_END * width) + "\n"
    body = text[start:].encode(errors="replace") + ending.encode()
    del text
    columns = _columns(body, separator, width, header + 2)
    return below_header(
        dataclasses.replace(blank, separator=separator), rows[: header + 1], columns
    )
