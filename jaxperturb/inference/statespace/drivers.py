"""What drives growth from outside: season, events, trend, covariates, replicates and shocks."""

from typing import NamedTuple

import numpy as np

from ...data.series import TimeSeries

_MOST_REPLICATE_TERMS = 60
# An event is several times as large as a usual change, in which the prior counts.
_EVENT_SIZE = 4.0


class Term(NamedTuple):
    """A group of drivers, each (nodes, T)."""

    kind: str
    values: list[np.ndarray]


class Event(NamedTuple):
    """A change in growth that recurs with the season. `start` is that of any one occurrence."""

    start: float
    length: float


def exposure(
    event: Event, ts: np.ndarray, spans: np.ndarray, period: float, interval: float
) -> np.ndarray:
    """The event as a driver, held through each span. One that is briefer than a sample is whole."""

    def total_until(times: np.ndarray) -> np.ndarray:
        turns, rest = np.divmod(times - event.start, period)
        return turns * event.length + np.minimum(rest, event.length)

    share = (total_until(ts + spans) - total_until(ts)) / spans
    return _EVENT_SIZE * share * max(interval / event.length, 1)


def waves(times: np.ndarray, period: float, harmonics: int) -> list[np.ndarray]:
    """The sine and the cosine of each harmonic, at unit spread."""
    angle, orders = 2 * np.pi * times / period, range(1, harmonics + 1)
    return [np.sqrt(2) * wave(order * angle) for order in orders for wave in (np.sin, np.cos)]


def driver_terms(
    series: TimeSeries,
    fitted: np.ndarray,
    covariates: np.ndarray,
    spans: np.ndarray,
    nodes: int,
    period: float | None,
    shift: float | None,
    harmonics: int,
    events: tuple[Event, ...],
) -> tuple[list[Term], list[Term]]:
    """The drivers that may also change density dependence, and those that only add to growth."""
    share, ts = np.linspace(0, 1, nodes)[:, None], np.asarray(series.ts, float)
    times, turn = ts + share * spans, period or np.inf
    season = waves(times, turn, harmonics)
    # A trend is not extrapolated beyond the rows that are fitted.
    elapsed = (np.minimum(times, ts[fitted].max()) - ts[fitted].mean()) / ts[fitted].std()
    trend = elapsed if shift is None else 2.0 * (ts >= shift) - 1 + 0 * share
    modulating = [Term("season", season[:2]), Term("trend", [trend])]
    # A bend is least certain at its ends, so it is not even held there.
    bend = (elapsed**2 - 1) * (ts < ts[fitted].max())
    additive = [Term("overtone", season[2:4])]
    if season[4:]:
        additive.append(Term("sharp season", season[4:]))
    for event in events:
        held = exposure(event, ts, spans, turn, series.interval or 1)
        additive.append(Term("event", [held + 0 * share]))
    additive.append(Term("bend", [bend]))
    linked = np.append(series.linked, False)
    for column in covariates.T:
        now = (column - column.mean()) / column.std()
        between = now + share * linked * (np.roll(now, -1) - now)
        # A treatment holds until the next sample, and a temperature changes on the way.
        modulating.append(Term("covariate", [between]))
        additive.append(Term("covariate", [now + 0 * share]))
        if len(np.unique(column)) > 2:
            additive.append(Term("optimum", [(between**2 - 1) / np.sqrt(2)]))
    codes = series.labels.replicate_codes()
    if 0 < codes.max() < _MOST_REPLICATE_TERMS:
        flags = [(codes == code) + 0 * share for code in range(codes.max() + 1)]
        additive += [Term("replicate", flags[i : i + 4]) for i in range(0, len(flags), 4)]
    return modulating, additive


def shock_terms(series: TimeSeries, times: tuple[float, ...], nodes: int) -> list[Term]:
    """One driver for each time, which acts on every replicate until its next sample."""
    flags = [np.tile(np.asarray(series.ts) == time, (nodes, 1)) * 1.0 for time in times]
    return [Term("shared shock", flags[i : i + 4]) for i in range(0, len(flags), 4)]
