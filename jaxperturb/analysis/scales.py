"""Columns that rise with abundance, but not in proportion: presences, ranks and frequencies."""

import numpy as np
import scipy.stats

from ..data.series import TimeSeries
from ..inference.statespace.censoring import ceilings
from ..inference.statespace.suspects import steadier_than_poisson

_SIGNIFICANCE = 1e-3
# Domin's scale has ten ranks, and most others fewer.
_HIGHEST_RANK = 10
# Fewer quadrats would pass for ranks or classes.
_FEWEST_QUADRATS, _MOST_QUADRATS = 8, 100
# The tail of a count seldom ends with this many samples, or with a third as many as the step below.
_FEWEST_FULL, _STEEPEST_TAIL = 9, 3
# As a share of a step, for fractions that were rounded.
_OFF_THE_GRID = 0.15
# Cover is judged to the nearest 10, 5 or 1 percent, and written as a percentage or a fraction.
_COVER_STEPS, _FULL_COVER = (10, 20, 100), (1, 100)


def _columns(series: TimeSeries) -> list[np.ndarray]:
    return [column[np.isfinite(column)] for column in np.asarray(series.values, float).T]


def _named(series: TimeSeries, flags: list[bool] | np.ndarray) -> list[str]:
    return [name for name, flag in zip(series.species, flags, strict=True) if flag]


def _is_presence(column: np.ndarray) -> bool:
    """Counts with as many ones would have had a two."""
    if set(column) != {0, 1}:
        return False
    mean = -np.log1p(-column.mean())
    return bool(scipy.stats.poisson.cdf(1, mean) ** len(column) < _SIGNIFICANCE)


def presences(series: TimeSeries) -> list[str]:
    return _named(series, [_is_presence(column) for column in _columns(series)])


def ranks(series: TimeSeries) -> list[str]:
    """Small whole numbers that are too steady to be random samples."""
    steps = set(range(_HIGHEST_RANK + 1))
    small = np.array([len(set(column)) > 2 and set(column) <= steps for column in _columns(series)])
    if not small.any():
        return []
    counts, linked = np.where(small, series.values, np.nan), np.append(series.linked, False)
    return _named(series, small & steadier_than_poisson(counts, linked, np.ones(len(series))))


def _quadrats(column: np.ndarray) -> int:
    """How many there seem to be, if they are often all occupied; otherwise zero."""
    distinct, counts = np.unique(column, return_counts=True)
    if len(distinct) < _FEWEST_QUADRATS or distinct[0] < 0:
        return 0
    quadrats = np.round(distinct[-1] / np.diff(distinct[-4:]).mean())
    filled = distinct / distinct[-1] * quadrats
    on_a_grid = quadrats <= _MOST_QUADRATS and np.abs(filled - filled.round()).max() < _OFF_THE_GRID
    often_full = counts[-1] >= max(_FEWEST_FULL, counts[-2] / _STEEPEST_TAIL)
    return int(quadrats) if on_a_grid and often_full else 0


def _fill_their_quadrats(series: TimeSeries) -> tuple[np.ndarray, np.ndarray]:
    """The columns that seem to, and those that an estimate of cover would explain as well."""
    quadrats = np.array([_quadrats(column) for column in _columns(series)])
    full = (quadrats > 0) & np.isinf(ceilings(series))
    highest = np.nanmax(np.asarray(series.values, float), 0)
    rounded = np.isin(quadrats, _COVER_STEPS) & np.isin(highest, _FULL_COVER)
    return full, rounded | np.isin(series.species, ranks(series))


def frequencies(series: TimeSeries) -> list[str]:
    """Shares of a fixed number of quadrats or traps, of which often all are occupied."""
    full, like_cover = _fill_their_quadrats(series)
    return _named(series, full & ~like_cover)


def cover_or_frequencies(series: TimeSeries) -> list[str]:
    """Rounded cover that often reaches 100% looks the same as such shares, and so do ten ranks."""
    full, like_cover = _fill_their_quadrats(series)
    return _named(series, full & like_cover)
