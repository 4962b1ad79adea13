"""Zeros that mean a species is not there: in a replicate, before it arrives, or once it is lost.

No dynamics hold a population just below notice for long, and then let it go. Taken for a rare
species, an absent one bends the curves and hides how fast it can invade.
"""

import numpy as np
import pandas as pd

# Going by a species' zeros elsewhere, so many must be this unlikely.
_CHANCE_OF_ZEROS = 0.01
# A spell of zeros at either end: its least length, and over that of the longest one between.
_SHORTEST_SPELL, _TIMES_LONGER = 8, 3


def absent_from_replicates(values: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """The cells of replicates in which a species is zero throughout, and not by chance."""
    zeros, others = (
        np.array([flags[replicates == code].sum(0) for code in range(replicates.max() + 1)])
        for flags in (values == 0, np.abs(values) > 0)
    )
    missed = (zeros * (others > 0)).sum(0)
    chance = ((missed + 1) / (missed + others.sum(0) + 2)) ** zeros
    return ((others == 0) & (chance < _CHANCE_OF_ZEROS))[replicates]


def _absent_at_the_ends(column: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    found = pd.Series(np.abs(column) > 0).groupby(replicates)
    so_far, in_all = found.cumsum().to_numpy(), found.transform("sum").to_numpy()
    # The zeros between one find and the next.
    spell = pd.Series(column == 0).groupby([replicates, so_far]).transform("sum").to_numpy()
    between = (so_far > 0) & (so_far < in_all)
    long = spell >= max(_SHORTEST_SPELL, _TIMES_LONGER * spell.max(where=between, initial=0))
    return long & ~between & (in_all > 0) & ~(np.abs(column) > 0)


def absent_cells(values: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    ends = np.column_stack([_absent_at_the_ends(column, replicates) for column in values.T])
    return ends | absent_from_replicates(np.where(ends, np.nan, values), replicates)
