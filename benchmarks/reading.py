"""Reading a wide table, against `pandas.read_csv`, which is told the layout and checks nothing."""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from .harness import Entry, Job

SPECIES, BLOCK_ROWS = 500, 100


def _blocks(rows: int) -> Iterator[np.ndarray]:
    """Densities to two decimals, a twentieth of them missing. In blocks, to spare memory."""
    rng = np.random.default_rng(0)
    for _ in range(rows // BLOCK_ROWS):
        values = rng.lognormal(3, 1, (BLOCK_ROWS, SPECIES)).round(2)
        yield np.where(rng.random(values.shape) < 0.05, np.nan, values)


def _write(rows: int, folder: str) -> Path:
    path = Path(folder) / "survey.csv"
    with path.open("w") as file:
        print("day", *(f"taxon_{i}" for i in range(SPECIES)), sep=",", file=file)
        for day, row in enumerate(row for block in _blocks(rows) for row in block.tolist()):
            print(day, ",".join(map(repr, row)).replace("nan", "NA"), sep=",", file=file)
    return path


def with_pandas(rows: int) -> Callable[[], np.ndarray]:
    folder = tempfile.TemporaryDirectory()
    name = _write(rows, folder.name).name
    return lambda: pd.read_csv(Path(folder.name) / name).iloc[-BLOCK_ROWS:, 1:].to_numpy()


def with_jaxperturb(rows: int) -> Callable[[], np.ndarray]:
    from jaxperturb import read_series
    from jaxperturb.data import vocabulary

    folder = tempfile.TemporaryDirectory()
    name = _write(rows, folder.name).name

    def read() -> np.ndarray:
        # A user reads a file once, with none of its names seen before.
        for function in vars(vocabulary).values():
            getattr(function, "cache_clear", lambda: None)()
        return np.array(np.asarray(read_series(Path(folder.name) / name).values)[-BLOCK_ROWS:])

    return read


def _error(rows: int, last_rows: np.ndarray) -> float:
    *_, expected = _blocks(rows)
    return np.abs(np.nan_to_num(last_rows, nan=-1) - np.nan_to_num(expected, nan=-1)).max()


JOBS = [
    Job(
        f"read_{rows}",
        f"Reading {rows:,} rows of {SPECIES} species, as a multiple of pandas' time",
        [
            Entry("pandas.read_csv", partial(with_pandas, rows)),
            Entry("jaxperturb", partial(with_jaxperturb, rows)),
        ],
        partial(_error, rows),
    )
    for rows in (100, 1000, 50_000)
]
