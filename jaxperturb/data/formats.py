"""How a file is written, where that cannot be told from the file; and the reader's limits."""

import dataclasses
import re
from collections.abc import Iterable, Sequence

from .._support import checks

MAX_BYTES = 256 * 2**20
MAX_ROWS = 50_000
MAX_SPECIES = 500
# What a list of missing values cuts in two.
SPLIT_NUMBER = re.compile(r"[^\d,]*\d+,\d+")


@dataclasses.dataclass(frozen=True, kw_only=True)
class FileFormat:
    """Details that `read_series` detects by itself, and asks for when a file is ambiguous.

    Attributes:
        encoding: The text encoding, such as `"cp1252"`.
        separator: The character between columns.
        decimal: The decimal mark, `"."` or `","`; or `"either"` for a file that mixes them.
        date_order: `"day-first"`, `"month-first"` or `"year-first"`, for dates such as 01/02/24.
        missing: More spellings of a missing value, such as `["-999", "<5"]`.
        header_line: The line, or spreadsheet row, that holds the column names, counted from 1.
        sheet: The name of the worksheet, or of the object in an R data file.
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: Sequence[str] = ()
    header_line: int | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            checks.one_of(self.decimal, "decimal", [".", ",", "either"])
        if self.date_order is not None:
            checks.one_of(self.date_order, "date_order", ["day-first", "month-first", "year-first"])
        if self.header_line is not None:
            checks.count(self.header_line, "header_line")
        if self.separator is not None and len(self.separator) != 1:
            raise ValueError(f"separator must be one character, got {self.separator!r}")
        spellings = [self.missing] if isinstance(self.missing, str | int | float) else self.missing
        object.__setattr__(self, "missing", tuple(map(str, spellings)))


FORMAT_OPTIONS = tuple(field.name for field in dataclasses.fields(FileFormat))


def option(name: str) -> str:
    """How to name an option so that users of both the command line and Python can find it."""
    python = f"format=jp.FileFormat({name}=...)" if name in FORMAT_OPTIONS else f"{name}="
    return f"--{name.replace('_', '-')} (in Python, {python})"


def listed(names: Iterable[object], most: int = 12) -> str:
    names = list(names)
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")
