"""Values that were never sampled, but were filled in from their neighbours or the column's mean.

They have no noise of their own. Taken for samples, they make a community look slower than it is.
"""

import equinox as eqx
import numpy as np
import pandas as pd
import scipy.ndimage
import scipy.stats

from ..._support.arrays import constant
from ...data.series import TimeSeries
from .forms import FEWEST_VALUES

# Beyond single precision's rounding.
_EXACT = 1e-6
# A value must be this many rounding steps above zero, or a match would be no surprise.
_FINE = 50
# In rounding steps. By chance, near misses are then at least four times as common as matches.
_NEAR, _CHANCE_OF_A_MATCH = 11, 0.2
_SIGNIFICANCE = 1e-3


def _guesses(column: np.ndarray, ts: np.ndarray, replicates: np.ndarray) -> list[np.ndarray]:
    """What each usual way of filling a gap would have put in each cell."""
    groups = pd.DataFrame({"value": column, "time": ts}).groupby(replicates)
    (before, earlier), (after, later) = (groups.shift(lag).to_numpy().T for lag in (1, -1))
    by_time = before + (after - before) * (ts - earlier) / (later - earlier)
    # Not each replicate's median, which is often one of its samples.
    middles = groups["value"].transform("mean").to_numpy(), np.nanmean(column), np.nanmedian(column)
    return [by_time, (before + after) / 2, before, *(middle + 0 * ts for middle in middles)]


def _matches(misses: np.ndarray, telling: np.ndarray) -> np.ndarray:
    """The cells that a guess gets right, if the telling ones are too many for chance."""
    exact, near, far = misses <= 1, (misses > 1) & (misses <= _NEAR), misses > _NEAR
    # A run that settles down comes to match by degrees.
    exact &= ~scipy.ndimage.binary_propagation(near, mask=exact | near)
    hits, nearly, wide = (np.sum(cells & telling) for cells in (exact, near, far))
    chance = scipy.stats.binom.sf(hits - 1, hits + nearly, _CHANCE_OF_A_MATCH)
    return exact & (chance < _SIGNIFICANCE and wide > 2 * nearly)


def _stopgaps_in(column: np.ndarray, ts: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    distinct, nothing = np.unique(column[np.isfinite(column)]), np.zeros(len(column), bool)
    if len(distinct) < 3:
        return nothing
    step = np.diff(distinct).min() + _EXACT * np.abs(column)
    # Values pile up at a detection limit, and at full cover. A copied extreme forms one spell.
    extremes = [column == extreme for extreme in distinct[[0, -1]]]
    piled = np.any([cells & (np.sum(cells & ~np.roll(cells, 1)) > 1) for cells in extremes], 0)
    eligible = (column > _FINE * step) & ~piled
    telling = eligible & ~np.any(extremes, 0)
    misses = (np.abs(column - guess) / step for guess in _guesses(column, ts, replicates))
    found = np.any([_matches(np.where(eligible, miss, np.nan), telling) for miss in misses], 0)
    # Classes and rough estimates repeat in their own right.
    others = column[telling & ~found]
    return found if len(np.unique(others)) > max(len(others) / 2, FEWEST_VALUES) else nothing


def stopgaps(series: TimeSeries) -> np.ndarray:
    """Which cells were filled in."""
    ts, replicates = np.asarray(series.ts, float), series.labels.replicate_codes()
    columns = np.asarray(series.values, float).T
    return np.column_stack([_stopgaps_in(column, ts, replicates) for column in columns])


def without(series: TimeSeries, cells: np.ndarray) -> TimeSeries:
    if not cells.any():
        return series
    return eqx.tree_at(lambda s: s.values, series, constant(np.where(cells, np.nan, series.values)))
