"""Samples in a few coarse classes, such as the midpoints of Braun-Blanquet's cover scale.

Taken at their word, they show a species that stands perfectly still and then leaps, as if from a
catastrophe. So each is moved to a random place in its class.
"""

import equinox as eqx
import numpy as np

from ..._support.arrays import constant
from ...data.series import TimeSeries

_MOST_CLASSES = 12
# Of the pairs of successive positive samples, the share and the number that must be equal.
_REPEATS, _FEWEST_REPEATS = 0.4, 5


def in_classes(series: TimeSeries, counted: np.ndarray) -> np.ndarray:
    """Which columns are. Counts are not, since their likelihood allows for whole numbers."""
    values = np.asarray(series.values, float)
    pairs = series.linked[:, None] & (values[:-1] > 0) & (values[1:] > 0)
    repeats = np.sum(pairs & (values[:-1] == values[1:]), 0)
    classes = np.array([len(np.unique(column[column > 0])) for column in values.T])
    steady = repeats >= np.maximum(_REPEATS * pairs.sum(0), _FEWEST_REPEATS)
    return ~counted & steady & (classes > 1) & (classes <= _MOST_CLASSES)


def _half_widths(column: np.ndarray) -> np.ndarray:
    """In the logarithm, halfway to the nearer class; the other may be some classes away."""
    classes, which = np.unique(column, return_inverse=True)
    gaps = np.pad(np.diff(np.log(classes)), 1, constant_values=np.inf)
    return np.minimum(gaps[:-1], gaps[1:])[which] / 2


def spread_within_classes(series: TimeSeries, counted: np.ndarray) -> TimeSeries:
    """The same on every call, so that a saved fit finds its data again."""
    if not (columns := np.flatnonzero(in_classes(series, counted))).size:
        return series
    values, rng = np.array(series.values, float), np.random.default_rng(0)
    for column in (values[:, index] for index in columns):
        widths = _half_widths(column[column > 0])
        column[column > 0] *= np.exp(rng.uniform(-widths, widths))
    return eqx.tree_at(lambda s: s.values, series, constant(values.astype(series.values.dtype)))
