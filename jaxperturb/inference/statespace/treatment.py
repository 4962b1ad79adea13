"""Which samples a fit did not take at their word."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ...data.series import TimeSeries
from .censoring import detection_limits
from .forms import Data


class Treatment(NamedTuple):
    # Taken as missing: values that were filled in, and zeros that say nothing of abundance.
    filled_in: Bool[np.ndarray, "T S"]
    unseen: Bool[np.ndarray, "T S"]
    # Where a species was taken not to be there.
    absent: Bool[np.ndarray, "T S"]
    # Columns whose samples were moved within their classes.
    classed: Bool[np.ndarray, " S"]
    # Columns whose least value means that there was too little to measure.
    limited: Bool[np.ndarray, " S"]
    # And those whose greatest means that much or more.
    capped: Bool[np.ndarray, " S"]


def treatment_of(series: TimeSeries, data: Data) -> Treatment:
    given, used = np.asarray(series.values), np.asarray(data.series.values)
    ignored = np.isfinite(given) & np.isnan(used)
    return Treatment(
        filled_in=ignored & (given != 0),
        unseen=ignored & (given == 0),
        absent=data.absent,
        classed=(np.isfinite(used) & (used != given)).any(0),
        limited=np.isfinite(detection_limits(data.values, data.counted)),
        capped=np.isfinite(data.ceilings),
    )
