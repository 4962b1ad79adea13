"""Which rows of a series are neighbours in time, and the dates of times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

EVEN_TOLERANCE = 0.05
_UNEVEN_GAP = 3.0


class Sampling(NamedTuple):
    linked: np.ndarray
    interval: float | None
    even: bool


def find_sampling(ts: np.ndarray, same_replicate: np.ndarray, max_gap: float | None) -> Sampling:
    """Sampling is even if every step is the usual one, to 5%, or skips at least one sample.

    A skipped sample is a gap. In an uneven series, a gap is a step over three times the usual.
    """
    spans = np.diff(ts)
    within = spans[same_replicate]
    if not len(within):
        return Sampling(same_replicate, None, True)
    usual = float(np.quantile(within, 0.5, method="lower"))
    regular = same_replicate & (np.abs(spans / usual - 1) <= EVEN_TOLERANCE)
    skips = spans >= 2 * (1 - EVEN_TOLERANCE) * usual
    if max_gap is not None:
        linked = same_replicate & (spans <= max_gap)
        return Sampling(linked, float(spans[regular].mean()), bool(regular[linked].all()))
    if (regular | skips)[same_replicate].all():
        return Sampling(regular, float(spans[regular].mean()), True)
    return Sampling(same_replicate & (spans <= _UNEVEN_GAP * usual), usual, False)


def date_labels(dates: np.ndarray) -> np.ndarray:
    timed = (dates != dates.astype("datetime64[D]")).any()
    return np.char.replace(np.datetime_as_string(dates, "s" if timed else "D"), "T", " ")


def dates_between(
    ts: np.ndarray, dates: Sequence[str] | None, wanted: np.ndarray, unit: str | None
) -> tuple[str, ...] | None:
    """The dates of the times `wanted`, from those of `ts`. None unless those are ISO dates."""
    try:
        known = np.array(dates or [], "datetime64[s]")
    except ValueError:
        return None
    if not len(known) or np.isnat(known).any():
        return None
    times, first = np.unique(ts, return_index=True)
    known = known[first]
    found = np.interp(wanted, times, known.astype(float)).round().astype("datetime64[s]")
    # Months and years differ in length, so whole ones are counted on the calendar.
    months = (wanted - times[0]) * {"month": 1, "year": 12}.get(unit or "", np.nan)
    if np.allclose(months, months.round()):
        starts = known.astype("datetime64[M]")
        month = starts[0] + months.round().astype(int).astype("timedelta64[M]")
        last_day = month + np.timedelta64(1, "M") - np.timedelta64(1, "D")
        found = np.where(
            np.isin(wanted, times), found, np.minimum(month + (known - starts).max(), last_day)
        )
    return tuple(date_labels(found).tolist())
