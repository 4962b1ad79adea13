"""An S-map's part of a saved fit."""

import dataclasses
from types import NoneType

import jax.numpy as jnp
import numpy as np

from ..._support.arrays import as_float
from ..._support.links import allowed_by, as_links
from ...data.series import TimeSeries
from ..archive import (
    Arrays,
    NewerFormat,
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

# A record with no version is of version 1. One is still written so whenever it can be.
VERSION = 2

_SINCE_VERSION_2: Types = {"lag_spacing": (int,), "links": (list, NoneType)}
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
    if settings.lag_spacing == 1 and settings.links is None:
        record = {name: value for name, value in record.items() if name in _RECORD}
    else:
        record["version"] = VERSION
    return record, as_group("estimates", estimates._asdict())


def unpacked(series: TimeSeries, record: Record, arrays: Arrays) -> tuple[Record, Estimates]:
    """The estimator's arguments, and its estimates."""
    sizes, record = sizes_of(series), dict(record)
    version = record.pop("version", 1)
    require(type(version) is int and version > 0, "version")
    if version > VERSION:
        raise NewerFormat(version)
    types = {**_RECORD, **_SINCE_VERSION_2} if version > 1 else _RECORD
    check_record(record, types)
    require(record.keys() == types.keys(), "the list of settings")
    allowed_by(as_links(record.get("links")), series.species)
    check_arrays(arrays, _ARRAYS, sizes | {"lagged": sizes["S"] * record["lags"]})
    if (scales := record["length_scales"]) is not None:
        require(np.shape(scales) == (sizes["S"],), "length_scales")
        record = record | {"length_scales": as_float(scales)}
    estimates = {name: jnp.asarray(value) for name, value in group_of(arrays, "estimates").items()}
    return record, Estimates(**estimates)
