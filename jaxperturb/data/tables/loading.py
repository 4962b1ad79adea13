"""Any source as a table."""

import dataclasses
import io
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._support.errors import DataError
from .. import vocabulary
from ..date_text import FIRST_YEAR, LAST_YEAR, looks_like_dates
from ..files import check_size, decode, is_r_data, is_workbook, read_bytes
from ..formats import SPLIT_NUMBER, FileFormat
from ..options import Source
from .delimited import from_text
from .r_data import from_r_data
from .table import Table, cell_text, distinct_names, pc, text_column
from .workbooks import from_workbook


def _from_parquet(content: bytes) -> pd.DataFrame:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        facts = file.metadata
        stored = sum(facts.row_group(i).total_byte_size for i in range(facts.num_row_groups))
        check_size(max(stored, 8 * facts.num_rows * facts.num_columns), "the decompressed file")
        return file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"the Parquet file is damaged: {error}") from None


def _cells(column: pd.Series | pd.Index) -> pa.Array:
    if column.dtype.kind in "iufm" and not isinstance(column.dtype, pd.SparseDtype):
        cells = pa.array(column, from_pandas=True)
        return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    if pd.api.types.is_object_dtype(column.dtype):
        return text_column(map(cell_text, column))
    codes, values = pd.factorize(column)
    spelled = text_column([*map(cell_text, values), ""])
    return spelled.take(np.where(codes < 0, len(values), codes))


def _index_columns(frame: pd.DataFrame) -> list[tuple[str, pd.Index]]:
    """The levels of the index that say more than which row is which."""
    index, columns = frame.index, list(map(str, frame.columns))
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and index.name is None:
        index = index.rename("date")
    timed = any(map(vocabulary.names_time, columns))

    def says_more(level: pd.Index) -> bool:
        if level.name is not None:
            return str(level.name) not in columns
        if level.dtype.kind in "iu":
            return not timed and FIRST_YEAR <= level.min() <= LAST_YEAR
        return not (timed and looks_like_dates(list(map(str, level[:200]))))

    levels = filter(says_more, map(index.get_level_values, range(index.nlevels)))
    return [("" if level.name is None else str(level.name), level) for level in levels]


def _from_frame(frame: pd.DataFrame, blank: Table) -> Table:
    index = _index_columns(frame) if len(frame) else []
    header = [name for name, _ in index] + [str(name) for name in frame.columns]
    columns = [_cells(cells) for _, cells in [*index, *frame.items()]]
    levels = [frame.columns.get_level_values(i) for i in range(frame.columns.nlevels)]
    above = tuple(
        (str(level.name or ""), *[""] * (len(index) - 1), *map(cell_text, level))
        for level in (levels if index and (levels[1:] or levels[0].name) else [])
    )
    filled = frame.notna().to_numpy().any(1)
    for name, level in index:
        filled = filled | (np.asarray(level.notna()) & bool(name))
    return dataclasses.replace(
        blank,
        columns=dict(zip(distinct_names(header), columns, strict=True)),
        rows=np.arange(len(frame)),
        row_word="row",
        header=tuple(map(vocabulary.clean, header)),
        above=above,
    ).keeping(filled)


def _with_whole_codes(table: Table) -> Table:
    """A list splits `--missing 0,47` in two. If the table has such a cell, it is what was meant."""
    missing = list(table.format.missing)
    text = [cells for cells in table.columns.values() if pa.types.is_string(cells.type)]
    for pair in itertools.pairwise(table.format.missing):
        whole = ",".join(pair)
        if not SPLIT_NUMBER.fullmatch(whole) or not set(pair) <= set(missing):
            continue
        if pc.any(pc.equal(pa.chunked_array(text, pa.string()), whole)).as_py():
            missing = [*(code for code in missing if code not in pair), whole]
            table.notes.append(f"{whole!r} was taken as one spelling of a missing value.")
    return dataclasses.replace(table, format=dataclasses.replace(table.format, missing=missing))


def load_table(source: Source, format: FileFormat) -> Table:
    table = Table(columns={}, rows=np.arange(0), format=format, notes=[])
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, table)
    elif (content := read_bytes(Path(source).expanduser())).startswith(b"PAR1"):
        table = _from_frame(_from_parquet(content), table)
    elif is_r_data(content):
        table = _from_frame(from_r_data(content, format.sheet), table)
    elif is_workbook(content):
        table = from_workbook(content, table)
    else:
        text = decode(content, format.encoding, table.notes)
        del content
        table = from_text(text, table)
    if not len(table) or not table.columns:
        raise DataError("the table has column names but no rows")
    return _with_whole_codes(table)
