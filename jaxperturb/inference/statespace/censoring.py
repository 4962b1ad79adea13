"""Measurements that say only that a species was too scarce to measure."""

import numpy as np
from numpy.typing import ArrayLike

# A least value stands for all that were too low if it is this much commoner than the next.
_PILE = 5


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
