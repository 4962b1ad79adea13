"""Whether a community only repeats one cycle, as a simulation without shocks does.

Nothing is then seen of how it returns from a pulse. Its own limit cycle and one that is driven from
outside can trace the same curve, with quite different responses.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from ...data.series import TimeSeries
from .drivers import waves
from .periods import LONGEST_RECORD, spectral_peaks
from .regression import residuals

# A species' departures from the cycle, as a share of its swings, that say nothing of the return.
_UNDISTURBED = 0.15
# Beside the widest swings, those below this share are as likely to be sampling error.
_FAINT = 0.2
# Two departures are alike within this factor, or this difference.
_AS_CLOSE, _ROUNDING = 1.5, 0.005
_MOST_HARMONICS, _ROWS_PER_HARMONIC = 12, 6
_FEWEST_TURNS, _FEWEST_ROWS = 2.5, 18


class _Orbit(NamedTuple):
    departure: float
    period: float


def _orbit_near(frequency: float, harmonics: int, samples: np.ndarray, logs: np.ndarray) -> _Orbit:
    def departure(frequency: float) -> float:
        errors, freedom = residuals(waves(samples, 1 / frequency, harmonics), logs)
        return float(np.sqrt((errors**2).sum(0).max() / freedom))

    step = 0.25 / np.ptp(samples) / harmonics
    coarse = min(frequency + step * np.arange(-harmonics, harmonics + 1), key=departure)
    bounds, options = (coarse - step, coarse + step), {"xatol": step / 1000}
    found = scipy.optimize.minimize_scalar(departure, bounds=bounds, options=options)
    return _Orbit(found.fun, 1 / found.x)


def _nearest_orbit(samples: np.ndarray, logs: np.ndarray) -> _Orbit:
    """Of one replicate. Time is in samples."""
    most = min(_MOST_HARMONICS, len(samples) // _ROWS_PER_HARMONIC)
    logs = logs[:, logs.std(0) >= _FAINT * logs.std(0).max()]
    scaled = (logs - logs.mean(0)) / (logs.std(0) + 1e-12)
    # The strongest wave may be an overtone.
    frequencies = (spectral_peaks(samples, scaled)[:1, None] / np.arange(1, 5)).ravel()
    # Waves too fast for the samples pass for slower ones, so they have no say in the period.
    orbits = [
        _orbit_near(frequency, min(most, round(1 / frequency) // 2), samples, scaled)
        for frequency in frequencies
        if frequency * np.ptp(samples) > _FEWEST_TURNS
    ]
    if not orbits:
        return _Orbit(np.inf, np.nan)
    # A cycle also repeats at twice its period, so a longer one must fit clearly better.
    enough = _AS_CLOSE * min(orbits).departure + _ROUNDING
    period = next(orbit.period for orbit in orbits if orbit.departure <= enough)
    return _Orbit(_orbit_near(1 / period, most, samples, scaled).departure, period)


def undisturbed_period(series: TimeSeries, states: np.ndarray) -> float | None:
    """The period of a cycle from which the fitted `states` of no replicate ever stray."""
    interval, codes, period = series.interval or 1, series.labels.replicate_codes(), None
    for code in np.unique(codes):
        samples = np.asarray(series.ts, float)[codes == code] / interval
        if len(samples) < _FEWEST_ROWS or np.ptp(samples) > LONGEST_RECORD:
            return None
        orbit = _nearest_orbit(samples, np.log(states[codes == code]))
        if orbit.departure >= _UNDISTURBED:
            return None
        period = float(orbit.period * interval)
    return period
