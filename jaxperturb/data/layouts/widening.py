"""From records of one species each to a row for each sample."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..advice import AmbiguityError, Answer
from ..tables.table import Table
from .long_tables import group_numbers


def fill_absent(
    table: Table,
    values: np.ndarray,
    recorded: np.ndarray,
    absent: str | None,
    describe: Callable[[int, int], str],
) -> None:
    """Set the values that have no row in the table. `describe` puts one such place into words."""
    if not (count := int((~recorded).sum())):
        return
    if absent is None:
        raise AmbiguityError(
            f"{describe(*np.argwhere(~recorded)[0].tolist())}, one of {count:,} such cases",
            [
                Answer({"absent": "zero"}, "a species without a row was not found"),
                Answer({"absent": "missing"}, "a species without a row was not looked for"),
            ],
        )
    table.notes.append(
        f"{count:,} combinations of sample and species have no row, and count as {absent}."
    )
    values[~recorded] = 0 if absent == "zero" else np.nan


def widen(
    table: Table, keys: pd.DataFrame, values: np.ndarray, species: Sequence[str], absent: str | None
) -> np.ndarray:
    """(samples, species), from a value for each distinct replicate, time and species."""
    samples = group_numbers(keys[["replicate", "time"]])
    columns = pd.Index(species).get_indexer(keys["species"].cat.categories)[
        keys["species"].cat.codes
    ]
    wide = np.empty((len(species), samples.max() + 1))
    recorded, place = np.zeros(wide.shape, bool), (columns[columns >= 0], samples[columns >= 0])
    wide[place], recorded[place] = values[columns >= 0], True

    def describe(column: int, sample: int) -> str:
        replicate, time, _ = keys.iloc[np.argmax(samples == sample)]
        where = f" in {replicate!r}" * bool(replicate)
        return f"{species[column]!r} has no row at time {time:g}{where}"

    fill_absent(table, wide, recorded, absent, describe)
    return wide.T
