"""What an analysis settles before it fits anything: the rows, the horizon and the draws."""

from typing import NamedTuple

import numpy as np

from .._support import checks
from .._support.errors import DataError
from ..data.formats import option
from ..data.series import TimeSeries, check_varies
from ..data.survey import Survey
from ..report.findings import Options

_DEFAULT_STEPS = 3
# With fewer than 19 draws, no pair of them bounds a 90% interval.
_DEFAULT_DRAWS, _FEWEST_DRAWS = 99, 19
# What an estimate and a verdict need, however large the series.
_FEWEST_AVERAGED = 40
# Bounds on the matrices held, and on the arithmetic of the bootstrap.
_MOST_ENTRIES, _MOST_DRAW_WORK = 2e7, 3e11
# The arithmetic of one kernel weight.
_WORK_PER_PAIR = 60


class Plan(NamedTuple):
    survey: Survey
    steps: int
    draws: int
    remarks: tuple[str, ...]


def _entries(series: TimeSeries) -> int:
    """In one Jacobian for each row."""
    return len(series) * len(series.species) ** 2


def _check_size(series: TimeSeries) -> None:
    if _entries(series) > _MOST_ENTRIES:
        raise DataError(
            f"{len(series):,} rows of {len(series.species)} species are too many together: rows × "
            f"species² may be at most {_MOST_ENTRIES:,.0f}. Choose fewer with {option('species')}"
        )
    try:
        check_varies(series)
    except DataError as error:
        raise DataError(f"{error} with {option('species')} or {option('covariates')}") from None


def _steps(series: TimeSeries, tau: float | None, remarks: list[str]) -> int:
    steps, interval = _DEFAULT_STEPS, series.interval or 1
    if tau is not None:
        steps = max(1, round(min(tau / interval, len(series))))
        if abs(steps * interval / tau - 1) > 1e-3 or not series.even:
            remarks.append(
                f"The horizon {tau:g} was rounded to {steps} sampling interval(s) of "
                f"{interval:.4g}."
            )
    longest = np.convolve(np.append(series.linked, False), np.ones(steps), "valid").max()
    if not longest >= steps:
        raise DataError(
            f"no unbroken run of rows spans {steps} sampling intervals; use a shorter "
            f"{option('tau')}, or {option('max_gap')}"
        )
    return steps


def _draws(series: TimeSeries, wanted: int | None, remarks: list[str]) -> int:
    if wanted is not None:
        if checks.count(wanted, "draws", 0) == 1:
            raise ValueError(f"{option('draws')} must be 0, or at least 2")
        return int(wanted)
    rows, entries = len(series), _entries(series)
    work = rows * (entries + _WORK_PER_PAIR * rows)
    draws = int(min(_DEFAULT_DRAWS, _MOST_ENTRIES / entries, _MOST_DRAW_WORK / work))
    if draws < _FEWEST_DRAWS:
        remarks.append(
            "Intervals were skipped for a series of this size; ask for them with --draws."
        )
        return 0
    return draws


def draws_to_average(series: TimeSeries) -> int:
    """The same whatever number is wanted for the intervals, so that the estimates are too."""
    return int(np.clip(_MOST_ENTRIES / _entries(series), _FEWEST_AVERAGED, _DEFAULT_DRAWS))


def plan(series: TimeSeries, options: Options) -> Plan:
    checks.one_of(options.units, "units", ["std", "raw", "relative"])
    if options.tau is not None:
        checks.in_range(options.tau, "tau", strict=True)
    remarks: list[str] = []
    if options.resample and not series.even:
        series = series.resample()
        remarks.append(
            f"The series was interpolated to even steps of {series.interval:.4g}, which smooths it."
        )
    _check_size(series)
    steps, draws = _steps(series, options.tau, remarks), _draws(series, options.draws, remarks)
    return Plan(survey=Survey.of(series), steps=steps, draws=draws, remarks=tuple(remarks))
