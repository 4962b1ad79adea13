"""Text for the console, or for wherever it is redirected."""

import io
import sys

import numpy as np
import pandas as pd
import pyarrow as pa

from ..data.tables.table import pc

_BLOCK_CELLS = 2**20


def prepare_streams() -> None:
    """Windows would give redirected text a code page, which cannot hold every name."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):
            encoding = stream.encoding if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")


def _lines(values: np.ndarray) -> list[str]:
    """As pandas writes them, but each distinct number is spelled only once."""
    codes, distinct = pd.factorize(values.ravel(), use_na_sentinel=False)
    spelled = pa.array([repr(value) if value == value else "" for value in distinct.tolist()])
    rows = pa.ListArray.from_arrays(
        np.arange(len(values) + 1) * values.shape[1], spelled.take(codes)
    )
    return pc.binary_join(rows, ",").to_pylist()


def print_table(table: pd.DataFrame, numeric_columns: int) -> None:
    """As CSV. The last `numeric_columns` hold floats."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(newline="\n")
    print(table[:0].to_csv(index=False, lineterminator="\n"), end="")
    labels = table.iloc[:, :-numeric_columns].to_csv(index=False, header=False, lineterminator="\n")
    starts, step = labels.split("\n"), _BLOCK_CELLS // numeric_columns + 1
    for row in range(0, len(table), step):
        lines = _lines(table.iloc[row : row + step, -numeric_columns:].to_numpy(float))
        print("\n".join(map(",".join, zip(starts[row : row + step], lines, strict=False))))
