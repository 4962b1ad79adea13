"""A row of nines that stands for a missing sample. The reader refuses only negative ones."""

import re

import numpy as np

from ..data.series import TimeSeries

_NINES = re.compile(r"9{2,}(\.9+)?")
# How far a code stands above every other value, if it occurs once, and if it recurs.
_ONCE, _RECURRING = 3.0, 1.2


def _code_in(column: np.ndarray) -> str | None:
    distinct, counts = np.unique(column[column > 0], return_counts=True)
    if len(distinct) < 2:
        return None
    code = f"{distinct[-1]:.7g}"
    apart = distinct[-1] > distinct[-2] * (_ONCE if counts[-1] == 1 else _RECURRING)
    return code if apart and _NINES.fullmatch(code) else None


def missing_codes(series: TimeSeries) -> dict[str, str]:
    """For each species that seems to have one, as it would be typed."""
    codes = map(_code_in, np.asarray(series.values, float).T)
    return {name: code for name, code in zip(series.species, codes, strict=True) if code}
