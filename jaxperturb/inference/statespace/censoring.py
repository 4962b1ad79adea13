"""Measurements that say only that a species was too scarce to measure, or too plentiful."""

import numpy as np
from numpy.typing import ArrayLike

from ...data.series import TimeSeries
from .classes import MOST_CLASSES

# An extreme value stands for all beyond it if it is this much commoner than the next.
_PILE = 5
_FEWEST_WAYS_DOWN = 3


def _limit(column: np.ndarray) -> float:
    distinct, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    if len(distinct) < 3 or distinct[0] < 0:
        return -np.inf
    if distinct[0] > 0 and counts[0] < _PILE * counts[1:4].max():
        return -np.inf
    # Halfway down a grid of rounded values or scaled counts; otherwise just below the least.
    return float(distinct[1] - np.diff(distinct[:3]).min() / 2)


def detection_limits(values: ArrayLike, counted: np.ndarray) -> np.ndarray:
    """For each column, the amount below which it holds a zero or a stand-in; otherwise −∞."""
    return np.where(counted, -np.inf, [_limit(column) for column in np.asarray(values, float).T])


def _ceiling(column: np.ndarray, linked: np.ndarray) -> float:
    distinct, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    if len(distinct) <= MOST_CLASSES or counts[-1] < _PILE * counts[-4:-1].max():
        return np.inf
    # An exact run piles up where it settles, but then stays, or always falls to the same value.
    after = column[1:][linked & (column[:-1] == distinct[-1])]
    ways_down = np.unique(after[after < distinct[-1]])
    return distinct[-1] if len(ways_down) >= _FEWEST_WAYS_DOWN else np.inf


def ceilings(series: TimeSeries) -> np.ndarray:
    """For each column, the value that stands for that much or more; otherwise ∞."""
    columns, linked = np.asarray(series.values, float).T, np.asarray(series.linked)
    return np.array([_ceiling(column, linked) for column in columns])
