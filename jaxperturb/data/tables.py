"""Any source as a table of cells: named columns, with rows indexed by their place in the source."""

import collections
import csv
import dataclasses
import io
import os
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, cast

import pandas as pd

from .._support.errors import DataError
from . import vocabulary
from .files import check_size, decode, is_workbook, read_bytes
from .formats import FileFormat, listed, option

if TYPE_CHECKING:
    from openpyxl import Workbook

_SAMPLE_LINES = 100
_SPREADSHEET_ERROR = r"#[A-Z/0]+[!?]?|#+|#\d+"
_NUMBER_OR_DATE = re.compile(r"[-+−]?[\d.,][\d.,:/\-+eETZ ]*")


@dataclasses.dataclass
class Table:
    cells: pd.DataFrame
    format: FileFormat
    notes: list[str]
    row_word: str = "line"
    separator: str | None = None

    def quote(self, cells: pd.Series, bad: pd.Series, column: str) -> str:
        """The first bad cell and where it is."""
        return f"{cells[bad].iloc[0]!r} at {self.place(bad.idxmax(), column)}"

    def place(self, row: object, column: str) -> str:
        return f"{self.row_word} {row}, column {column!r}"


def _split(lines: list[str], separator: str) -> list[list[str]]:
    if separator == " ":
        lines = [line.strip() for line in lines]
    try:
        return [
            next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            for line in lines
        ]
    except csv.Error as error:
        raise DataError(f"this does not look like a table ({error})") from None


def _separator(lines: list[str]) -> str:
    """The character that cuts the most lines into the same number of fields."""
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        return declared[1]
    filled = [line for line in lines if line.strip() and not line.startswith("#")]

    def agreement(separator: str) -> int:
        widths = collections.Counter(len(row) for row in _split(filled, separator) if len(row) > 1)
        return max(widths.values(), default=0)

    best = max("\t;|,", key=agreement)
    return " " if agreement(best) < len(filled) / 2 <= agreement(" ") else best


def _is_value(cell: str) -> bool:
    return _NUMBER_OR_DATE.fullmatch(cell) is not None


def _header_index(rows: list[list[str]], format: FileFormat) -> int:
    """Banners and notes above the names are narrower than the table, or do not name a time."""
    if format.header_line is not None:
        if format.header_line > len(rows):
            raise DataError(f"there is no line {format.header_line} to take the names from")
        return format.header_line - 1
    filled = [[cell for cell in map(vocabulary.clean, row) if cell] for row in rows]
    usual = collections.Counter(len(row) for row in filled if row).most_common(1)
    if not usual:
        raise DataError("the table is empty")
    width = usual[0][0]
    wide = [i for i, row in enumerate(filled) if len(row) >= max(width - 1, min(width, 2))]
    wide = [i for i in wide if not filled[i][0].endswith(":")]
    uncommented = [i for i in wide if not filled[i][0].startswith("#")]
    first_data = next((i for i in uncommented[1:] if any(map(_is_value, filled[i]))), len(rows))
    above = [i for i in uncommented if i < first_data and not all(map(_is_value, filled[i]))]
    timed = [
        i for i in uncommented if i <= first_data and any(map(vocabulary.names_time, filled[i]))
    ]
    above = sorted(timed or above[::-1], key=lambda i: len(filled[i]) < width)
    if not above:
        raise DataError(
            "no row of column names was found; add one, or point to it with "
            f"{option('header_line')}"
        )
    return above[0]


def _from_grid(grid: pd.DataFrame, header: list[str], table: Table) -> Table:
    """`grid` holds the text below the header."""
    grid = grid.fillna("").apply(lambda column: column.str.strip())
    header = [vocabulary.clean(name) for name in header]
    filled = grid.ne("")
    beyond = filled.iloc[:, len(header) :].any(axis=1)
    if beyond.any():
        raise DataError(
            f"{table.row_word} {beyond.idxmax()} has more fields than there are names; name every "
            f"column, look for an unquoted separator, or set {option('separator')}"
        )
    counts, first = filled.sum(axis=1), grid.iloc[:, 0]
    remark = first.str.startswith("#") & ~first.str.fullmatch(_SPREADSHEET_ERROR)
    if len(header) > 1:
        is_last_block = counts.gt(1)[::-1].cumsum()[::-1] == 0
        remark |= is_last_block & first.str.contains(r"[^\W\d_]{3}")
    repeated = (
        grid.iloc[:, : len(header)]
        == (header + [""] * grid.shape[1])[: min(len(header), grid.shape[1])]
    ).all(axis=1)
    grid = grid[(counts > 0) & ~remark & ~repeated]
    if (
        len(grid) > 1
        and not any(map(_is_value, grid.iloc[0]))
        and any(re.search(r"[/(%°]\w*", c) and c.casefold() != "n/a" for c in grid.iloc[0])
    ):
        table.notes.append(f"Skipped {table.row_word} {grid.index[0]} as a row of units.")
        grid = grid.iloc[1:]
    if remark.any():
        table.notes.append(
            f"Skipped {remark.sum()} row(s) of remarks, from {table.row_word} {remark.idxmax()}."
        )
    table.cells = grid.reindex(columns=range(len(header)), fill_value="").set_axis(header, axis=1)
    return table


def _note_banner(table: Table, rows: list[list[str]], header: int) -> None:
    if any(cell.strip() for row in rows[:header] for cell in row):
        table.notes.append(
            f"Column names were taken from {table.row_word} {header + 1}; what is above was "
            "skipped."
        )


def _from_text(text: str, table: Table) -> Table:
    lines = text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
    separator = table.separator = table.format.separator or _separator(lines)
    rows = _split(lines, separator)
    header = _header_index(rows, table.format)
    _note_banner(table, rows, header)
    body = "".join(text.split("\n", header + 1)[header + 1 :])
    width = max(map(len, rows[header:]))
    try:
        grid = pd.read_csv(
            # A first line of full width makes pandas report a longer one instead of indexing by it.
            io.StringIO(separator.join("_" * width) + "\n" + body),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        cause = re.sub(
            r"line (\d+)",
            lambda m: f"line {int(m[1]) + header}",
            str(error).split("error: ")[-1].strip(),
        )
        raise DataError(
            f"the rows are not all alike ({cause}); look for a stray quote or separator, or set "
            f"{option('separator')}"
        ) from None
    grid = grid.set_axis(grid.index + header + 1).iloc[1:]
    return _from_grid(grid, rows[header], table)


def _from_workbook(content: bytes, table: Table) -> Table:
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            pd.ExcelFile(io.BytesIO(content), engine="openpyxl") as book,
        ):
            workbook = cast("Workbook", book.book)
            sheets = [
                str(sheet.title) for sheet in workbook.worksheets if sheet.sheet_state == "visible"
            ]
            used = [
                name
                for name in sheets
                if not book.parse(name, header=None, nrows=_SAMPLE_LINES).empty
            ]
            wanted = table.format.sheet
            chosen = (
                used if wanted is None else [n for n in sheets if n.casefold() == wanted.casefold()]
            )
            grid = (
                book.parse(chosen[0], header=None, dtype=object, na_filter=False)
                if len(chosen) == 1
                else None
            )
    except Exception as error:
        raise DataError(f"the workbook is damaged: {error}") from None
    if not isinstance(grid, pd.DataFrame):
        raise DataError(
            f"the workbook's sheets with data are {listed(used) or 'none'}; choose one with "
            f"{option('sheet')}"
        )
    table.row_word = "row"
    grid = as_text(grid.set_axis(grid.index + 1))
    rows = grid.head(_SAMPLE_LINES).to_numpy().tolist()
    header = _header_index(rows, table.format)
    _note_banner(table, rows, header)
    return _from_grid(grid.iloc[header + 1 :], rows[header], table)


def as_text(cells: pd.DataFrame) -> pd.DataFrame:
    """Floats get an exponent, which no later guess about decimal marks can misread."""

    def text(cell: object) -> str:
        if isinstance(cell, float):
            return "" if cell != cell else f"{cell!r}" + "e0" * ("e" not in repr(cell))
        return "" if cell is None else str(cell)

    return cells.map(text).astype(str)


def _from_parquet(content: bytes) -> pd.DataFrame:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        facts = file.metadata
        stored = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
        check_size(max(stored, 8 * facts.num_rows * facts.num_columns), "the decompressed file")
        return file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError(f"the Parquet file is damaged: {error}") from None


def _from_frame(frame: pd.DataFrame, table: Table) -> Table:
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
        frame = frame.rename_axis("date")
    keep = any(name is not None and name not in frame.columns for name in frame.index.names)
    frame = frame.reset_index(drop=not keep).dropna(how="all")
    table.cells = frame.set_axis(list(map(vocabulary.clean, frame.columns)), axis=1)
    table.row_word = "row"
    return table


def load_table(source: str | os.PathLike | pd.DataFrame, format: FileFormat) -> Table:
    table = Table(pd.DataFrame(), format, [])
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, table)
    elif (content := read_bytes(Path(source).expanduser())).startswith(b"PAR1"):
        table = _from_frame(_from_parquet(content), table)
    elif is_workbook(content):
        table = _from_workbook(content, table)
    else:
        table = _from_text(decode(content, format.encoding, table.notes), table)
    names = [name or f"Unnamed: {i + 1}" for i, name in enumerate(table.cells.columns)]
    blank = [
        name.startswith("Unnamed:") and table.cells.iloc[:, i].eq("").all()
        for i, name in enumerate(names)
    ]
    table.cells = table.cells.set_axis(names, axis=1).loc[:, [not flag for flag in blank]]
    if table.cells.columns.has_duplicates:
        repeated = table.cells.columns[table.cells.columns.duplicated()]
        raise DataError(
            f"the column name {listed(repeated.unique())} is repeated; rename it, or set "
            f"{option('header_line')}"
        )
    if table.cells.empty:
        raise DataError("the table has column names but no rows")
    return table
