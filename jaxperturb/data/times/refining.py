"""Columns that could make a time finer, such as the month within a year."""

from collections.abc import Sequence

import numpy as np

from .. import vocabulary
from ..advice import Answer
from ..tables.cells import codes_of, kind_of, of_kind
from ..tables.table import Table
from .calendars import (
    guessed_part,
    holds_years,
    numbered,
    part_of,
    within,
)

_PART_WORDS = {"doy": "day of the year", "period": "part of the year"}


def finer_times(table: Table, time: Sequence[str], spare: Sequence[str]) -> list[Answer]:
    """Ways in which another column could complete the time, the likeliest first."""
    if not time:
        return []
    coarse = part_of(table, time[-1]) or kind_of(table, time[-1])
    yearly = len(time) == 1 and (coarse == "year" or holds_years(table, time[0]))
    answers = []
    for name in of_kind(table, spare, "numbers", "text"):
        part = part_of(table, name)
        if part is None and (
            vocabulary.names_replicate(name)
            or vocabulary.names_species(name)
            or vocabulary.names_abundance(name)
            or vocabulary.names_bookkeeping(name)
        ):
            continue
        values = numbered(table, name)
        if np.isnan(values).any() or not np.ptp(values):
            continue
        if yearly:
            guess = part or guessed_part(values)
        elif coarse == "month" and len(time) == 2:
            guess = "day" if within(values, 1, 31) else None
        else:
            guess = part if part == "hour" and (coarse == "dates" or len(time) == 3) else None
        # Parts of a date stand side by side.
        beside = abs(table.names.index(name) - table.names.index(time[-1])) == 1
        if guess and (part or beside and _orders(table, time, values)):
            meaning = f"{name!r} is the {_PART_WORDS.get(guess, guess)}"
            answers.append(Answer({"time": [*time, name]}, meaning))
    return answers


def _orders(table: Table, time: Sequence[str], values: np.ndarray) -> bool:
    """Whether values climb through most stretches of one time, as months do through a year."""
    same = np.all([np.diff(codes_of(table, name)) == 0 for name in time], 0)
    steps = np.diff(values)[same]
    steps = steps[steps != 0]
    return bool(len(steps) and (steps > 0).mean() >= 0.8)
