"""A table of cells: named columns, whose rows know their place in the source."""

import dataclasses
import importlib
from collections.abc import Iterable, Mapping
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from .. import vocabulary
from ..formats import FileFormat

# Arrow makes these functions as it is imported, where no type checker sees them.
pc = importlib.import_module("pyarrow.compute")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Table:
    """Cells are in Arrow arrays, so that hundreds of columns can be converted in one call.

    Attributes:
        columns: Trimmed text without nulls; or numbers or durations, if the source has types.
        rows: The line, or other place in the source, of each row.
        notes: Remarks for the user, which all tables made from this one add to.
        header: The column names as written, which may be empty or repeated.
        above: The rows above the header, cut to the same columns.
        taxa: Columns that are known to be species.
        labels: Columns that are known to describe the samples.
        learned: What `cells` has found out about the columns, to be found only once.
    """

    columns: Mapping[str, pa.Array]
    rows: np.ndarray
    format: FileFormat
    notes: list[str]
    row_word: str = "line"
    separator: str | None = None
    header: tuple[str, ...] = ()
    above: tuple[tuple[str, ...], ...] = ()
    taxa: frozenset[str] = frozenset()
    labels: frozenset[str] = frozenset()
    learned: dict[str, str] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def place(self, row: object, column: str) -> str:
        """`row` is a position in this table."""
        across = "row" if self.row_word == "column" else "column"
        return f"{self.row_word} {self.rows[row]}, {across} {column!r}"  # type: ignore

    def quote(self, cells: pd.Series, bad: pd.Series, column: str) -> str:
        """The first bad cell and where it is."""
        return f"{cells[bad].iloc[0]!r} at {self.place(bad.idxmax(), column)}"

    def keeping(self, wanted: np.ndarray) -> Self:
        """The rows where `wanted` is true."""
        kept = np.flatnonzero(wanted)
        if len(kept) == len(self):
            return self
        if len(kept) and kept[-1] - kept[0] == len(kept) - 1:
            columns = [cells.slice(int(kept[0]), len(kept)) for cells in self.columns.values()]
        else:
            columns = pa.record_batch(list(self.columns.values()), self.names).take(kept).columns
        named = dict(zip(self.columns, columns, strict=True))
        return dataclasses.replace(self, columns=named, rows=self.rows[kept], learned={})

    def labelled(self, columns: Mapping[str, pa.Array]) -> Self:
        """With more columns that describe the samples, or with new cells in such columns."""
        return dataclasses.replace(
            self,
            columns={**self.columns, **columns},
            labels=self.labels | set(columns),
            learned={name: kind for name, kind in self.learned.items() if name not in columns},
        )


def text_column(cells: Iterable[str]) -> pa.Array:
    return pa.array(list(cells), pa.string())


def cell_text(cell: object) -> str:
    """Floats get an exponent, which no later guess about decimal marks can misread."""
    if not isinstance(cell, float | np.floating):
        return "" if cell is None else str(cell).strip()
    if float(cell).is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    text = repr(float(cell))
    return "" if text == "nan" else text if "e" in text or "inf" in text else f"{text}e0"


def distinct_names(header: Iterable[str]) -> list[str]:
    names: dict[str, None] = {}
    for place, written in enumerate(header, 1):
        name = vocabulary.clean(written) or f"Unnamed: {place}"
        names[f"{name} (column {place})" if name in names else name] = None
    return list(names)
