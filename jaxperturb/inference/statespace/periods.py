"""How long a turn of the season is, or of any other cycle that drives the community from outside.

Left out, such a cycle passes for the community's own. That takes strong links and a slow return, so
pulses seem to last.
"""

import functools
import itertools

import numpy as np
import pandas as pd
import scipy.signal
import scipy.stats

from ...data.series import TimeSeries
from .drivers import waves
from .forms import Data
from .regression import residuals

_DAYS_IN = {"year": 365.2425, "month": 365.2425 / 12, "week": 7.0, "day": 1.0}
# A year shows with this many samples in a turn, and turns in the record. The first is less than
# two, since visits in spring and in autumn are unevenly spaced.
FEWEST_SAMPLES, _FEWEST_TURNS = 1.6, 1.5
# Seasons in an undated series: common numbers of samples in a year, and years in common units.
_USUAL_SAMPLES, _USUAL_PERIODS = (4, 6, 12, 24, 26, 52), (1, 12, 52, 365)
# A period that no calendar or custom suggests needs this many turns to be told from slow swings.
_TURNS_TO_FIND = 3.5
# With fewer than this, a wave is no more than a trend and its bend.
_TURNS_TO_SUSPECT = 2.2
# In samples, the periods of a routine, such as a weekly transfer. Waves can draw any shorter one.
_ROUTINES = range(5, 32)
_MOST_COMPONENTS, _ROWS_PER_COMPONENT = 6, 8
# Of the spectrum: how many peaks get a closer look, and its steps in a sample and in a peak.
_PEAKS, _FINENESS = 4, 4
# In samples. A longer record is mostly gaps.
LONGEST_RECORD = 1e5
# A cycle's size and phase may drift by these half-waves in the record. Seeing it takes many times.
_DRIFTS, _FEWEST_TIMES = range(1, 5), 20
# Simulated tides reach 100 or more. A century of lynx trappings, a very regular cycle, reaches 35.
_STEADY = 50.0
# Weak tides reach this, and so do a third of communities that have none.
_FAIRLY_STEADY = 14.0
# In χ²: the cost of a wave's weight, and the loss at which a round period is as good as the best.
_PER_WEIGHT, _AS_GOOD = 3.0, 5.0
# Twice a period fits whatever it does. Noise gains it this much more in about one series of 10,000.
_TO_DOUBLE = 12.0


def _length(series: TimeSeries) -> float:
    return float(np.ptp(np.asarray(series.ts)))


def calendar_period(series: TimeSeries) -> float | None:
    """A year in the series' own time, if that is known and the sampling can show a season."""
    if series.time_unit not in _DAYS_IN:
        return None
    year = round(_DAYS_IN["year"] / _DAYS_IN[series.time_unit], 12)
    shows = FEWEST_SAMPLES * (series.interval or np.inf) <= year <= _length(series) / _FEWEST_TURNS
    return year if shows else None


def customary_periods(series: TimeSeries) -> list[float]:
    """Those that the series could show: common years if it is undated, or else a day and a week."""
    interval = series.interval or np.inf
    periods = {*(n * interval for n in _USUAL_SAMPLES), *_USUAL_PERIODS}
    if series.time_unit in _DAYS_IN:
        periods = {_DAYS_IN[name] / _DAYS_IN[series.time_unit] for name in ("day", "week")}
    return sorted(float(p) for p in periods if 2.9 * interval <= p < _length(series) / 3)


def is_expected(series: TimeSeries, period: float) -> bool:
    return period == calendar_period(series) or period in customary_periods(series)


def routine_periods(series: TimeSeries) -> list[float]:
    """Whole numbers of samples that are not customary."""
    customary = customary_periods(series)
    whole = (n * (series.interval or np.inf) for n in _ROUTINES if series.even)
    repeated = (p for p in whole if p * _TURNS_TO_FIND < _length(series))
    return [p for p in repeated if not np.isclose(p, customary).any()]


def _chance_of_wave(ts: np.ndarray, values: np.ndarray, period: float) -> float:
    """The p-value of an F test for a sine and a cosine."""
    spare, residual = len(ts) - 3, residuals(waves(ts, period, 1), values)[0]
    statistic = (values.var() / max(residual.var(), 1e-300) - 1) * spare / 2
    return float(scipy.stats.f.sf(statistic, 2, spare))


def suspected_period(data: Data, witnesses: int) -> float | None:
    """The customary period that best explains the series, if that many species show it."""
    ts, best, least = np.asarray(data.series.ts), None, 1e-3
    for period in customary_periods(data.series):
        chances = sorted(
            _chance_of_wave(ts[rows], column[rows], period)
            for column, rows in zip(data.logs.T, data.present.T, strict=True)
        )
        if chances[witnesses - 1] < least:
            best, least = period, chances[witnesses - 1]
    return best


def _leading_components(data: Data) -> np.ndarray:
    """Of the log abundances about each replicate's mean."""
    groups = pd.DataFrame(data.logs).groupby(data.series.labels.replicate_codes())
    logs = data.logs - groups.transform("mean").to_numpy()
    logs /= logs[data.rows].std(0) + 1e-9
    _, sizes, directions = np.linalg.svd(logs[data.rows], full_matrices=False)
    most = np.clip(data.linked.sum() // _ROWS_PER_COMPONENT, 1, _MOST_COMPONENTS)
    return logs @ directions[sizes >= 1e-3 * sizes[0]][:most].T


def spectral_peaks(samples: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The strongest frequencies of the columns together, in turns per sample, up to a half."""
    slots = np.round(_FINENESS * (samples - samples.min())).astype(int)
    size = 2 * _FINENESS**2 * (slots.max() // (2 * _FINENESS) + 1)
    columns = (np.bincount(slots, (x - x.mean()) / (x.std() + 1e-12)) for x in table.T)
    power = np.sum([np.abs(np.fft.rfft(column, size)) ** 2 for column in columns], 0)
    frequencies, places = np.fft.rfftfreq(size, 1 / _FINENESS), scipy.signal.find_peaks(power)[0]
    places = places[frequencies[places] <= 0.5]
    return frequencies[places[np.argsort(-power[places])[:_PEAKS]]]


def _steadiness(ts: np.ndarray, table: np.ndarray, period: float) -> float:
    """A wave's power, over that of slow changes in its size and phase: an F ratio."""
    wave, elapsed = _at_samples(ts, period, 1), (ts - ts.min()) / np.ptp(ts)
    drifts = [x * np.cos(np.pi * order * elapsed) for x in wave for order in _DRIFTS]
    fits = [residuals([ts, *terms], table) for terms in ([], wave, wave + drifts)]
    gains, added = -np.diff([((errors**2).sum(), freedom) for errors, freedom in fits], axis=0).T
    return gains[0] * added[1] / (gains[1] * added[0] + 1e-12)


def _at_samples(ts: np.ndarray, period: float, harmonics: int) -> list[np.ndarray]:
    """Rounded, or a wave that is zero at every sample would count as one more."""
    return list(np.round(waves(ts, period, harmonics), 6))


def _best_period(data: Data, fewest_turns: float, least_steadiness: float) -> float | None:
    rows, interval = np.flatnonzero(data.linked), data.series.interval or 1
    ts, state = np.asarray(data.series.ts, float)[rows], _leading_components(data)
    known, after, length = [state[rows], data.covariates[rows], ts], state[rows + 1], np.ptp(ts)
    (errors, freedom), size = residuals(known, after), state.shape[1]
    if len(np.unique(ts)) < _FEWEST_TIMES or length > LONGEST_RECORD * interval:
        return None

    def merit_of(period: float, harmonics: int) -> float:
        left, spare = residuals(known + _at_samples(ts, period, harmonics), after)
        spread = np.linalg.slogdet(left.T @ left + 1e-9 * np.eye(size))[1]
        return -freedom * spread - _PER_WEIGHT * size * (freedom - spare)

    def harmonics_of(period: float) -> list[int]:
        return [1, 2] if period > 3.9 * interval else [1]

    @functools.cache
    def merit(period: float) -> float:
        return max(merit_of(period, harmonics) for harmonics in harmonics_of(period))

    def best_near(peak: float) -> float | None:
        near = peak + np.linspace(-0.25, 0.25, 9) / length
        # The strongest wave may be an overtone.
        periods = 1 / np.hstack([near[near > 0], near[near > 0] / 2])
        periods = periods[(periods >= 2 * interval) & (periods * fewest_turns < length)]
        if not len(periods):
            return None
        best = float(max(periods, key=merit))
        doubled = best >= 4 * interval and merit(best / 2) > merit(best) - _TO_DOUBLE
        return best / 2 if doubled else best

    # What a covariate explains needs no season.
    together, apart = (
        residuals([data.covariates[rows]], x)[0] for x in (after, data.logs[rows + 1])
    )
    # A community's own cycle wanders in every species, so one that keeps time is enough.
    witnesses = [together] if data.wide else [together, *apart.T[:, :, None]]

    def keeps_time(period: float) -> bool:
        tests = itertools.product(witnesses, harmonics_of(period))
        return any(_steadiness(ts, x, period / order) > least_steadiness for x, order in tests)

    # The last sample can foretell so much of a strong or a slow wave that the errors show little.
    tables = errors, after - state[rows], residuals([ts], together)[0]
    peaks = np.unique(np.hstack([spectral_peaks(ts / interval, x) for x in tables])) / interval
    for best in sorted(filter(None, map(best_near, peaks)), key=merit, reverse=True)[:_PEAKS]:
        rounder = [*customary_periods(data.series), round(best / interval) * interval]
        alike = (p for p in rounder if abs(1 / p - 1 / best) * length < 1)
        as_good = [p for p in alike if merit(p) > merit(best) - _AS_GOOD]
        if period := next(filter(keeps_time, [*as_good, best]), None):
            return period
    return None


def found_period(data: Data) -> float | None:
    """The period whose waves best foretell the next sample, if they keep their size and phase.

    A community's own cycle wanders, as the hare's and the lynx's does. Where it is too little
    disturbed for that, the evidence decides.
    """
    return _best_period(data, _TURNS_TO_FIND, _STEADY)


def faint_period(data: Data) -> float | None:
    """The same, for waves too weak or too slow to show that they keep time."""
    return _best_period(data, _TURNS_TO_SUSPECT, _FAIRLY_STEADY)
