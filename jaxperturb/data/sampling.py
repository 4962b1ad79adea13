"""Which rows of a series are neighbours in time."""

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
