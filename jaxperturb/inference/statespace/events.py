"""Brief events that recur with the season, such as a harvest, a cull or a stocking.

A few sine waves cannot draw one. It would pass for a catastrophe, which is no part of the dynamics,
and the rates would miss the time of year at which they change most.
"""

from collections.abc import Collection, Mapping

import numpy as np
import scipy.stats

from .drivers import Event, exposure, waves
from .forms import Data
from .regression import residuals

# In usual intervals. The first is as good as an instant.
_LENGTHS = 0.01, 1, 2, 3, 4, 5, 6, 8, 10, 13
# Enough for each day of a year.
_MOST_STARTS = 400
_MOST_EVENTS = 3
_SIGNIFICANCE = 0.01
# A false alarm compiles another program, and the test's tail is too light where turns are few.
_SIGNIFICANCE_IF_ODD = 1e-5
# In robust standard deviations.
_LARGEST_ERROR = 3.0
# The degrees of freedom that a test needs.
_FEWEST_SPARE = 5
# The share of an event's shape that the waves must leave undrawn, beyond its clearest turn.
_LEAST_NOVELTY = 0.02


def _candidates(ts: np.ndarray, interval: float, period: float) -> list[Event]:
    """Longer events start at a sample's time of year, and an instant lies between two."""
    starts = np.unique(np.round((ts - ts.min()) % period / interval, 3)) * interval + ts.min()
    middles = starts + np.diff(starts, append=starts[0] + period) / 2
    kept = slice(None, None, -(-len(starts) // _MOST_STARTS))
    return [
        Event(float(start), float(length * interval))
        for length in _LENGTHS
        if length * interval <= period / 2
        for start in (starts if length >= 1 else middles)[kept]
    ]


def _errors(changes: np.ndarray, known: list[np.ndarray]) -> np.ndarray:
    """What `known` leaves unexplained, in robust standard deviations."""
    errors = residuals(known, changes)[0]
    spread = scipy.stats.median_abs_deviation(errors) / scipy.stats.norm.ppf(0.75)
    return errors / (np.maximum(spread, errors.std(0) / 3) + 1e-9)


def _clipped(errors: np.ndarray) -> np.ndarray:
    """So that one flood cannot outweigh the other years."""
    return errors.clip(-_LARGEST_ERROR, _LARGEST_ERROR)


def _best_shape(changes: np.ndarray, known: list[np.ndarray], shapes: np.ndarray) -> int:
    """The clipped errors tell where an event is, and the whole ones how long it lasts."""
    errors, novel = _errors(changes, known), residuals(known, shapes)[0]
    novel /= np.linalg.norm(novel, axis=0) + 1e-6
    robust, plain = (((x.T @ novel) ** 2).sum(0) for x in (_clipped(errors), errors))
    return int(np.where(robust >= robust.max() / 2, plain, 0).argmax())


def _chance_of_recurring(
    changes: np.ndarray, known: list[np.ndarray], shape: np.ndarray, turns: np.ndarray
) -> float:
    """Only products of different turns count, so that what happened once is no evidence."""
    errors, (novel, freedom) = _clipped(_errors(changes, known)), residuals(known, shape)
    turns, size = turns - turns.min(), errors.shape[1]
    squares = np.bincount(turns, novel**2)
    between = squares.sum() - squares @ squares / (squares.sum() + 1e-300)
    if freedom < _FEWEST_SPARE or between <= _LEAST_NOVELTY * shape @ shape:
        return 1.0
    errors /= np.linalg.norm(errors, axis=0) / np.sqrt(freedom) + 1e-9
    scores = np.stack([np.bincount(turns, novel * column) for column in errors.T])
    products = (scores.sum(1) ** 2).sum() - (scores**2).sum()
    return float(scipy.stats.chi2.sf(products / between + size, size))


def _events_in(
    data: Data, period: float, harmonics: int, significance: float, cycle: float | None
) -> list[tuple[float, Event]]:
    """The clearest first, each with its chance of arising from noise.

    An event is placed beside one wave alone. Beside all, a fall looks like a rise a sample earlier.
    """
    rows, interval = np.flatnonzero(data.linked), data.series.interval or 1
    ts, spans = np.asarray(data.series.ts, float)[rows], interval * data.spans[rows]
    candidates = _candidates(ts, interval, period)
    shapes = np.column_stack([exposure(e, ts, spans, period, interval) for e in candidates])
    changes = np.diff(data.logs, axis=0)[rows] / data.spans[rows, None]
    season, found = waves(ts + spans / 2, period, harmonics), []
    smooth = season[2:] + (waves(ts + spans / 2, cycle, 2) if cycle else [])
    known = [data.covariates[rows], *season[:2], *[data.logs[rows]] * (not data.wide)]
    while len(found) < _MOST_EVENTS:
        best = _best_shape(changes, known, shapes)
        turns = np.round((ts - candidates[best].start) / period).astype(int)
        chance, beyond_waves = (
            _chance_of_recurring(changes, known + more, shapes[:, best], turns)
            for more in ([], smooth)
        )
        # There are about two distinct shapes for each sample in a turn.
        if chance * 2 * period / interval > significance or beyond_waves > _SIGNIFICANCE:
            break
        found.append((chance, candidates[best]))
        known.append(shapes[:, best])
    return found


def suspected_events(
    data: Data,
    harmonics: Mapping[float, int],
    odd: Collection[float] = (),
    cycle: float | None = None,
) -> tuple[float, tuple[Event, ...]] | None:
    """Of the periods that key `harmonics`, the one with the clearest events, and those.

    The `odd` periods among them need clearer events. Waves of the period `cycle` are no event.
    """
    usual = _SIGNIFICANCE / max(len(harmonics) - len(odd), 1)
    each = {
        period: _events_in(
            data, period, count, _SIGNIFICANCE_IF_ODD if period in odd else usual, cycle
        )
        for period, count in harmonics.items()
    }
    found = [period for period, events in each.items() if events]
    if not found:
        return None
    period = min(found, key=lambda period: each[period][0][0])
    return period, tuple(event for _, event in each[period])
