"""The `TimeSeries` type."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support import checks
from .._support.arrays import as_float, concrete, constant, rows_of
from .._support.errors import DataError
from .._support.results import Labels, SeriesResult, wide
from .._support.types import ArrayLike
from .sampling import Sampling, dates_between, find_sampling

if TYPE_CHECKING:
    import pandas as pd

# Times closer than this share of the sampling interval differ only by rounding.
_SAME_TIME = 1e-6


def _replicate_codes(
    replicate: Sequence[Hashable] | ArrayLike, rows: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    labels = [str(label) for label in np.asarray(replicate).tolist()]
    if len(labels) != rows:
        raise DataError(f"replicate must hold one label per row ({rows}), got {len(labels)}")
    code_of = {name: code for code, name in enumerate(dict.fromkeys(labels))}
    codes = np.array([code_of[label] for label in labels])
    if (np.diff(codes) < 0).any():
        raise DataError(
            "the rows of each replicate must be together; TimeSeries.from_dataframe sorts them"
        )
    return codes, tuple(code_of)


def _sampling(ts: ArrayLike, same_replicate: np.ndarray, max_gap: float | None) -> Sampling:
    if concrete(ts) is None:
        return Sampling(linked=same_replicate, interval=None, even=True)
    # The times as given, since float32 cannot tell one day from the next in a long record.
    times = np.asarray(ts, float)
    backwards = same_replicate & (np.diff(times) <= 0)
    if backwards.any():
        i = int(np.argmax(backwards))
        raise DataError(
            f"ts must increase strictly, but ts[{i}] = {times[i]:g} is followed by "
            f"{times[i + 1]:g}; sort the rows, or pass replicate= if they are separate runs"
        )
    return find_sampling(times, same_replicate, max_gap)


def z_scores(values: Array) -> tuple[Array, Array, Array]:
    """Columns as z-scores (n − 1), their means and their scales. Missing values become 0."""
    present = jnp.isfinite(values)
    count = jnp.maximum(present.sum(0), 2).astype(values.dtype)
    mean = jnp.where(present, values, 0).sum(0) / count
    centred = jnp.where(present, jnp.where(present, values, 0) - mean, 0)
    variance = (centred**2).sum(0) / (count - 1)
    scale = jnp.sqrt(jnp.where(variance > 0, variance, 1))
    return centred / scale, mean, scale


class TimeSeries(SeriesResult):
    """Abundances over time. NaN marks a missing value.

    Args:
        ts: Times, (T,), increasing within each replicate.
        values: Abundances, (T, S), or (T,) for one species.
        species: One name per column.
        covariates: Named drivers such as temperature, each (T,). They enter fits, but not
            Jacobians.
        replicate: A label per row, for separate runs of one system.
        max_gap: The longest step that still joins two rows. By default a skipped sample is a gap,
            or in an uneven series a step over three times the usual one.
        dates: A calendar date per row, as text, to carry into tables.
        time_unit: The unit of `ts`, such as `"day"`, to carry into reports.
        notes: Remarks on where the data came from. `read_series` lists here what it took as what.

    Attributes:
        covariates: (T, C), in the order of `covariate_names`.
        linked: Whether each row leads to the next, (T-1,); false at gaps and replicate ends.
        interval: The usual time between samples.
        even: Whether all linked rows are that far apart, to within 5%.

    Examples:
        The sample at time 3 was skipped, so no fit or window reaches across it.

        >>> series = jp.TimeSeries([0, 1, 2, 4, 5], [10, 12, 15, 11, 9], ["hare"])
        >>> series.interval, series.linked.tolist()
        (1.0, [True, True, False, True])
    """

    values: Float[Array, "T S"]
    covariates: Float[Array, "T C"]
    linked: Bool[Array, " T-1"]
    covariate_names: tuple[str, ...] = eqx.field(static=True)
    interval: float | None = eqx.field(static=True)
    even: bool = eqx.field(static=True)
    max_gap: float | None = eqx.field(static=True)
    time_unit: str | None = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        ts: ArrayLike,
        values: ArrayLike,
        species: Sequence[str] | None = None,
        *,
        covariates: Mapping[str, ArrayLike] | None = None,
        replicate: Sequence[Hashable] | ArrayLike | None = None,
        max_gap: float | None = None,
        dates: Sequence[str] | None = None,
        time_unit: str | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        times, values = checks.array(ts, "ts", ["T"]), as_float(values, "values")
        rows = len(times)
        values = values[:, None] if values.ndim == 1 else values
        self.values = checks.array(values, "values", [rows, "S"], allow_nan=True)
        drivers = {
            str(name): checks.array(column, f"covariate {name!r}", [rows], allow_nan=True)
            for name, column in (covariates or {}).items()
        }
        self.covariate_names = tuple(drivers)
        self.covariates = (
            jnp.stack(list(drivers.values()), 1) if drivers else as_float(np.zeros((rows, 0)))
        )
        codes, names = (None, ()) if replicate is None else _replicate_codes(replicate, rows)
        if dates is not None and len(dates) != rows:
            raise DataError(f"dates must hold one date per row ({rows}), got {len(dates)}")
        self.labels = Labels(
            ts=times,
            species=checks.names(species, values.shape[1]),
            replicate=None if codes is None else constant(codes),
            replicate_names=names,
            dates=None if dates is None else tuple(map(str, dates)),
        )
        self.notes = tuple(notes)
        if max_gap is not None:
            checks.in_range(max_gap, "max_gap", strict=True)
        same_replicate = np.ones(rows - 1, bool) if codes is None else np.diff(codes) == 0
        linked, self.interval, self.even = _sampling(ts, same_replicate, max_gap)
        self.linked, self.max_gap, self.time_unit = constant(linked), max_gap, time_unit

    @classmethod
    def from_dataframe(cls, frame: "pd.DataFrame", *args: Any, **options: Any) -> "TimeSeries":
        """Read a pandas table.

        Args:
            frame: The table.
            *args: The further arguments of `read_series`.
            **options: Its options, such as `species=` and `by=`.
        """
        # By its public name, since the readers are built on this module.
        import jaxperturb

        return jaxperturb.read_series(frame, *args, **options)

    def _shown(self) -> list[str]:
        return [
            "ts",
            "values",
            "species",
            *["covariate_names"] * bool(self.covariate_names),
            "even",
        ]

    def __len__(self) -> int:
        return self.ts.shape[-1]

    def _rebuilt(
        self, labels: Labels, values: ArrayLike, covariates: Array | np.ndarray
    ) -> "TimeSeries":
        return TimeSeries(
            labels.ts,
            values,
            labels.species,
            covariates={name: covariates[:, i] for i, name in enumerate(self.covariate_names)},
            replicate=labels.rows().get("replicate"),
            max_gap=self.max_gap,
            dates=labels.dates,
            time_unit=self.time_unit,
            notes=self.notes,
        )

    def __getitem__(self, rows: slice | ArrayLike) -> "TimeSeries":
        """The rows picked by a slice, a boolean mask or increasing indices."""
        index = np.arange(len(self))[rows if isinstance(rows, slice) else np.asarray(rows)]
        if index.ndim != 1 or not len(index):
            raise IndexError("pick at least one row, with a slice, a mask or a list of indices")
        values, covariates = (rows_of(table, index) for table in (self.values, self.covariates))
        return self._rebuilt(self.labels.select(index), values, covariates)

    def select(self, species: str | Sequence[str]) -> "TimeSeries":
        """Only some of the species.

        Args:
            species: One name, or several in the order wanted.
        """
        wanted = (species,) if isinstance(species, str) else tuple(species)
        for name in wanted:
            checks.one_of(name, "species", self.species)
        labels = dataclasses.replace(self.labels, species=wanted)
        columns = np.array([self.species.index(name) for name in wanted])
        return self._rebuilt(labels, self.values[:, columns], self.covariates)

    def standardize(self) -> "TimeSeries":
        """Each species as z-scores: mean 0 and standard deviation 1 (n − 1)."""
        check_varies(self)
        scores = jnp.where(jnp.isfinite(self.values), z_scores(self.values)[0], jnp.nan)
        return eqx.tree_at(lambda series: series.values, self, scores)

    def resample(self, interval: float | None = None) -> "TimeSeries":
        """Evenly spaced rows by linear interpolation, never across a gap or a missing value.

        Interpolation smooths the data and so biases short-term rates. The growth response of
        `SMap`, and `LatentODE`, take uneven times as they are.

        Args:
            interval: The new spacing; by default the usual one.
        """
        interval = self.interval if interval is None else interval
        checks.in_range(interval, "interval", strict=True)
        assert interval is not None
        ts, table = np.asarray(self.ts), np.hstack([self.values, self.covariates])
        codes = self.labels.replicate_codes()
        linked, pieces = np.append(self.linked, False), []
        for code in np.unique(codes):
            rows = np.flatnonzero(codes == code)
            count = int((ts[rows[-1]] - ts[rows[0]]) / interval + _SAME_TIME) + 1
            grid = ts[rows[0]] + interval * np.arange(count)
            left = rows[np.searchsorted(ts[rows], grid + _SAME_TIME * interval, "right") - 1]
            right = np.where(linked[left], left + 1, left)
            exact = np.abs(grid - ts[left]) <= _SAME_TIME * interval
            share = (grid - ts[left]) / np.where(linked[left], ts[right] - ts[left], np.nan)
            between = table[left] + share[:, None] * (table[right] - table[left])
            pieces.append((grid, np.where(exact[:, None], table[left], between), codes[left]))
        grid, table, codes = map(np.concatenate, zip(*pieces, strict=True))
        replicate = None if self.labels.replicate is None else constant(codes)
        labels = Labels(
            ts=as_float(grid),
            species=self.species,
            replicate=replicate,
            replicate_names=self.labels.replicate_names,
            dates=dates_between(ts, self.labels.dates, grid, self.time_unit),
        )
        return self._rebuilt(labels, *np.split(table, [len(self.species)], axis=1))

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per time, one column per species and covariate."""
        table = np.concatenate([self.values, self.covariates], -1)
        return wide([self.labels.rows()], self.species + self.covariate_names, table)


def window_of(series: TimeSeries, start: Array | int, size: int) -> TimeSeries:
    """`size` rows from a start that may be traced. The dates are not sliced."""

    def cut(leaf: Array) -> Array:
        return jax.lax.dynamic_slice_in_dim(leaf, start, size + len(leaf) - len(series))

    return jax.tree.map(cut, series)


def filled(series: TimeSeries, table: np.ndarray) -> np.ndarray:
    """Missing cells by interpolation within their replicate, or failing that the mean."""
    ts, codes, result = np.asarray(series.ts), series.labels.replicate_codes(), table.copy()
    for code in np.unique(codes):
        for column, values in enumerate(table.T):
            rows, known = codes == code, (codes == code) & np.isfinite(values)
            result[rows, column] = (
                np.interp(ts[rows], ts[known], values[known]) if known.any() else np.nanmean(values)
            )
    return result


def time_in_words(series: TimeSeries, time: float) -> str:
    columns, row = series.labels.rows(), np.abs(np.asarray(series.ts) - time).argmin()
    return str(np.asarray(columns["date"])[row]) if "date" in columns else f"time {time:g}"


def check_window(series: TimeSeries, window: int, shortest: int) -> None:
    check_is_series(series)
    if checks.count(window, "window", shortest) > len(series):
        raise ValueError(f"window must be at most the series' {len(series)} rows, got {window}")
    if len(series.labels.replicate_names) > 1:
        raise DataError("a moving window runs through one replicate; select its rows first")


def check_varies(series: TimeSeries) -> None:
    for table, names in (
        (series.values, series.species),
        (series.covariates, series.covariate_names),
    ):
        columns = concrete(table)
        for name, column in () if columns is None else zip(names, columns.T, strict=True):
            present = column[np.isfinite(column)]
            if len(np.unique(present)) < 2:
                state = f"is constant at {present[0]:g}" if len(present) else "has no values"
                raise DataError(f"{name!r} {state}, so it carries no information; leave it out")


def check_is_series(series: object) -> None:
    if not isinstance(series, TimeSeries):
        raise TypeError(
            f"expected a TimeSeries, got {type(series).__name__}; make one with "
            "jp.TimeSeries(ts, values) or jp.read_series(...)"
        )
