"""An S-map's part of a saved fit."""

import dataclasses
from types import NoneType

import jax.numpy as jnp
import numpy as np

from ..._support.arrays import as_float
from ...data.series import TimeSeries
from ..archive import (
    Arrays,
    Record,
    Types,
    as_group,
    check_arrays,
    check_record,
    group_of,
    require,
    sizes_of,
)
from .coefficients import Estimates
from .settings import Settings

_RECORD: Types = {
    **dict.fromkeys(["theta", "penalty", "l1_ratio"], (int, float)),
    **dict.fromkeys(["response", "weighting", "kernel"], (str,)),
    **dict.fromkeys(["standardize", "leave_out"], (bool, int)),
    **dict.fromkeys(["exclusion_radius", "lags"], (int,)),
    "length_scales": (list, NoneType),
}
_ARRAYS = {
    "estimates/coefficients": "f T S lagged",
    "estimates/covariate_coefficients": "f T S C",
    "estimates/intercept": "f T S",
    "estimates/fitted": "f T S",
    "estimates/predictions": "f T S",
    "estimates/determined": "b T",
    "estimates/present": "b T",
}


def packed(settings: Settings, estimates: Estimates) -> tuple[Record, Arrays]:
    names = (field.name for field in dataclasses.fields(Settings))
    record = {name: np.asarray(getattr(settings, name)).tolist() for name in names}
    return record, as_group("estimates", estimates._asdict())


def unpacked(series: TimeSeries, record: Record, arrays: Arrays) -> tuple[Record, Estimates]:
    """The estimator's arguments, and its estimates."""
    sizes = sizes_of(series)
    check_record(record, _RECORD)
    check_arrays(arrays, _ARRAYS, sizes | {"lagged": sizes["S"] * record["lags"]})
    if (scales := record["length_scales"]) is not None:
        require(np.shape(scales) == (sizes["S"],), "length_scales")
        record = record | {"length_scales": as_float(scales)}
    estimates = {name: jnp.asarray(value) for name, value in group_of(arrays, "estimates").items()}
    return record, Estimates(**estimates)
