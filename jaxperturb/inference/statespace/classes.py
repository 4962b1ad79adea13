"""Samples in a few coarse classes, such as the midpoints of Braun-Blanquet's cover scale.

Taken at their word, they show a species that stands perfectly still and then leaps, as if from a
catastrophe. So each is moved to a random place in its class, and the fit is told the error that
this leaves. Otherwise it could take that error for shocks from which the species returns at once.
"""

import equinox as eqx
import numpy as np

from ..._support.arrays import constant
from ...data.series import TimeSeries

MOST_CLASSES = 12
# A lowest midpoint of a third of the next, or less, is that of a class which starts at zero.
_OPEN_ENDED = 2.9
# Of the pairs of successive positive samples, the share and the number that must be equal.
_REPEATS, _FEWEST_REPEATS = 0.4, 5


def in_classes(series: TimeSeries, counted: np.ndarray) -> np.ndarray:
    """Which columns are. Counts are not, since their likelihood allows for whole numbers."""
    values = np.asarray(series.values, float)
    pairs = series.linked[:, None] & (values[:-1] > 0) & (values[1:] > 0)
    repeats = np.sum(pairs & (values[:-1] == values[1:]), 0)
    classes = np.array([len(np.unique(column[column > 0])) for column in values.T])
    steady = repeats >= np.maximum(_REPEATS * pairs.sum(0), _FEWEST_REPEATS)
    return ~counted & steady & (classes > 1) & (classes <= MOST_CLASSES)


def _bounds(column: np.ndarray) -> np.ndarray:
    """How far each sample's class reaches down and up, in the logarithm: halfway to the next.

    A lowest class that runs down to nothing has no middle. It gets no reach, and so is left to
    be taken as too little to measure.
    """
    classes, which = np.unique(column[column > 0], return_inverse=True)
    halves = np.diff(np.log(classes)) / 2
    reach = np.array([-np.append(halves[0], halves), np.append(halves, halves[-1])])
    if len(classes) > 2 and classes[1] >= _OPEN_ENDED * classes[0] and not (column <= 0).any():
        reach[:, 0] = 0
    bounds = np.zeros((2, len(column)))
    bounds[:, column > 0] = reach[:, which]
    return bounds


def spread_within_classes(series: TimeSeries, counted: np.ndarray) -> tuple[TimeSeries, np.ndarray]:
    """The series, and the sd of the error in each logarithm that comes from its class alone.

    The same on every call, so that refits on parts of a series see the same samples.
    """
    values, rng = np.array(series.values, float), np.random.default_rng(0)
    errors = np.zeros_like(values)
    for index in np.flatnonzero(in_classes(series, counted)):
        low, high = _bounds(values[:, index])
        values[:, index] *= np.exp(rng.uniform(low, high))
        # The true place and the random one are both anywhere in the class.
        errors[:, index] = (high - low) * np.sqrt(2 / 12)
    if not errors.any():
        return series, errors
    spread = constant(values.astype(series.values.dtype))
    return eqx.tree_at(lambda s: s.values, series, spread), errors
