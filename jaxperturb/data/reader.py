"""`read_series`: from a table to a `TimeSeries`."""

import os
from collections.abc import Sequence

import pandas as pd

from .._support.errors import DataError
from .series import TimeSeries


def read_series(
    source: str | os.PathLike | pd.DataFrame,
    *,
    time: str | None = None,
    species: Sequence[str] | None = None,
    by: str | None = None,
) -> TimeSeries:
    """Read a CSV file with a header row, or a DataFrame.

    Args:
        source: A path or a DataFrame.
        time: The time column; by default the one named "time".
        species: The abundance columns; by default all others.
        by: A column that labels replicates.
    """
    if not isinstance(source, pd.DataFrame):
        source = pd.read_csv(source, encoding="utf-8-sig")
    frame = source.rename(columns=lambda name: str(name).strip())
    time = time or "time"
    keys = [time] if by is None else [by, time]
    species = list(species or [name for name in frame.columns if name not in keys])
    for name in [*keys, *species]:
        if name not in frame.columns:
            raise DataError(f"there is no column {name!r}; the columns are {list(frame.columns)}")
    frame = frame.sort_values(keys)
    replicate = None if by is None else frame[by].to_numpy()
    return TimeSeries(
        frame[time].to_numpy(), frame[species].to_numpy(), species, replicate=replicate
    )
