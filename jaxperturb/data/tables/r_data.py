"""From an .rda or .rds file to a DataFrame."""

import warnings
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ..._support.errors import DataError
from .workbooks import choose_sheet

Attributes = Mapping[str, np.ndarray]


def _floats(values: np.ndarray) -> np.ndarray:
    """R's missing integers arrive masked."""
    values = values if np.ma.isMaskedArray(values) else np.asarray(values)
    return np.ma.filled(values.astype(float), np.nan)


def _date(days: np.ndarray, _: Attributes) -> pd.DatetimeIndex:
    return pd.to_datetime(_floats(days), unit="D")


def _date_and_time(seconds: np.ndarray, attributes: Attributes) -> pd.DatetimeIndex:
    zone = str(attributes.get("tzone", [""])[0]) or "UTC"
    return pd.to_datetime(_floats(seconds), unit="s", utc=True).tz_convert(zone).tz_localize(None)


def _matrix(values: np.ndarray) -> pd.DataFrame:
    """A matrix with names arrives as an xarray, and one without as an array."""
    if np.ndim(values) == 1:
        return pd.DataFrame({"abundance": _floats(values)})
    names = [getattr(values, "indexes", {}).get(axis) for axis in getattr(values, "dims", (0, 1))]
    columns = [f"V{i + 1}" for i in range(values.shape[1])] if names[1] is None else names[1]
    return pd.DataFrame(_floats(values), names[0], columns).rename_axis(index=None, columns=None)


def _time_series(values: np.ndarray, attributes: Attributes) -> pd.DataFrame:
    start, _, frequency = attributes["tsp"]
    frame = _matrix(values)
    times = start + np.arange(len(frame)) / frequency
    if start < 1000 or frequency not in (2, 3, 4, 6, 12):
        return frame.set_axis(pd.Index(times, name="time" if start < 1000 else "year"))
    months = np.round(12 * times).astype(int)
    return frame.set_axis(pd.Index([f"{m // 12}-{m % 12 + 1:02}" for m in months], name="date"))


def _zoo(values: np.ndarray, attributes: Attributes) -> pd.DataFrame:
    index = attributes["index"]
    return _matrix(values).set_axis(pd.Index(index, name="time"))


def _tables(value: object, name: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """The data frames and matrices, also those inside lists."""
    if isinstance(value, pd.DataFrame):
        yield name, value
    elif isinstance(value, dict):
        for key, member in value.items():
            yield from _tables(member, f"{name}.{key}" if name else str(key))
    elif getattr(value, "ndim", 0) == 2 and value.dtype.kind in "if":  # type: ignore
        yield name, _matrix(value)  # type: ignore


def from_r_data(content: bytes, wanted: str | None) -> pd.DataFrame:
    import rdata

    classes = {"Date": _date, "POSIXct": _date_and_time, "ts": _time_series, "zoo": _zoo}
    try:
        # It warns of each class that it reads as its parent, such as a tibble.
        with warnings.catch_warnings(action="ignore"):
            parsed = rdata.parser.parse_data(content)
            stored = rdata.conversion.convert(
                parsed,
                {**rdata.conversion.DEFAULT_CLASS_MAP, **classes},
                default_encoding=None if parsed.extra.encoding else "utf-8",
            )
            tables = dict(_tables(stored, ""))
    except Exception as error:
        raise DataError(f"the R data cannot be read ({error!r}); save the table as CSV") from None
    return tables[choose_sheet(list(tables), wanted, "the file's data frames and matrices are")]
