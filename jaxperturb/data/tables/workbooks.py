"""From an Excel or OpenDocument workbook to a table."""

import dataclasses
import io
from collections.abc import Sequence

from ..._support.errors import DataError
from ..advice import AmbiguityError, Answer
from ..formats import listed, option
from .headers import below_header, header_index, lines_to_inspect, most_lines_to_inspect
from .table import Table, cell_text, text_column


def choose_sheet(names: Sequence[str], wanted: str | None, what: str) -> str:
    """`what` begins a sentence that lists the names."""
    chosen = [name for name in names if wanted is None or name.casefold() == wanted.casefold()]
    if wanted in chosen or len(chosen) == 1:
        return wanted if wanted in chosen else chosen[0]
    if not names:
        raise DataError(f"{what} none")
    asked = "" if wanted is None else f"{wanted!r}, given for {option('sheet')}, is unknown: "
    answers = [Answer({"sheet": name}, f"{name!r} holds the abundances") for name in names]
    raise AmbiguityError(f"{asked}{what} {listed(names)}", answers)


def _sheets(content: bytes, wanted: str | None) -> dict[str, list[list]]:
    """The visible sheets that hold anything; only the wanted one, if it is among them."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.visible == SheetVisibleEnum.Visible and sheet.typ == SheetTypeEnum.WorkSheet
        ]
        sheets = {
            name: book.get_sheet_by_name(name) for name in ([wanted] if wanted in names else names)
        }
        return {
            name: sheet.to_python(skip_empty_area=False)
            for name, sheet in sheets.items()
            if sheet.height
        }
    except BaseException as error:
        # A panic in the library's Rust code is no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        raise DataError(f"the workbook is damaged or encrypted: {error}") from None


def from_workbook(content: bytes, blank: Table) -> Table:
    sheets = _sheets(content, blank.format.sheet)
    name = choose_sheet(list(sheets), blank.format.sheet, "the workbook's sheets with data are")
    grid = sheets[name]
    widths = [len(row) - row.count("") for row in grid[: most_lines_to_inspect(blank.format)]]
    head = [list(map(cell_text, row)) for row in grid[: lines_to_inspect(widths, blank.format)]]
    start = header_index(head, blank.format) + 1
    columns = [text_column(map(cell_text, cells[start:])) for cells in zip(*grid, strict=True)]
    return below_header(dataclasses.replace(blank, row_word="row"), head[:start], columns)
