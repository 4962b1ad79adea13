"""The rows of a forecast that starts from each replicate's last sample."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from .. import _linalg as la
from .._support import checks
from .._support.arrays import as_float, constant, with_exact_products
from .._support.results import Labels
from ..data.series import TimeSeries
from ..linearization import Linearization, Propagators

_MONTHS = {"month": 1, "year": 12}
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}


def _later_dates(series: TimeSeries, rows: np.ndarray, spans: np.ndarray) -> tuple[str, ...] | None:
    dates, unit = series.labels.dates, series.time_unit or ""
    months = spans * _MONTHS.get(unit, np.nan)
    if dates is None or not (unit in _SECONDS or np.allclose(months, months.round())):
        return None
    if unit in _SECONDS:
        offsets = [pd.Timedelta(seconds=round(span * _SECONDS[unit])) for span in spans]
    else:
        offsets = [pd.DateOffset(months=round(count)) for count in months]
    try:
        later = [(dates[row], pd.Timestamp(dates[row]) + gap) for row in rows for gap in offsets]
    except ValueError:
        return None
    return tuple(date.isoformat(" " if " " in like else "T")[: len(like)] for like, date in later)


class FuturePlan(NamedTuple):
    """The futures that are wanted of a fit. Their rows run replicate by replicate."""

    steps: int
    draws: int
    rows: np.ndarray
    """The last row of each replicate in the series, (R,)."""
    factors: np.ndarray
    """What each species' present abundance is multiplied by, (S,)."""
    interval: float
    labels: Labels

    @classmethod
    def of(
        cls, series: TimeSeries, steps: int, draws: int, change: Mapping[str, float] | None
    ) -> "FuturePlan":
        steps, draws = checks.count(steps, "steps"), checks.count(draws, "draws", 2)
        if not isinstance(change, Mapping | None):
            raise ValueError(f"change must be like {{{series.species[0]!r}: -0.3}}, got {change!r}")
        factors = np.ones(len(series.species))
        for name, share in (change or {}).items():
            checks.one_of(name, "each name in change", series.species)
            described = f"the change of {name!r}, as a fraction such as -0.3,"
            checks.in_range(share, described, -1, strict=True)
            factors[series.species.index(name)] += share
        rows = np.flatnonzero(np.diff(series.labels.replicate_codes(), append=-1))
        interval = series.interval or 1.0
        spans, labels = (
            interval * np.arange(steps + 1),
            series.labels.select(rows.repeat(steps + 1)),
        )
        ts = as_float((np.asarray(series.ts)[rows, None] + spans).ravel())
        labels = dataclasses.replace(labels, ts=ts, dates=_later_dates(series, rows, spans))
        return cls(steps, draws, rows, factors, interval, labels)

    @property
    def linked(self) -> np.ndarray:
        """Whether each row leads to the next."""
        return np.arange(1, len(self.labels.ts)) % (self.steps + 1) > 0

    def linearizations(
        self,
        states: Float[np.ndarray | Array, "draws R steps+1 S"],
        motion: Float[np.ndarray | Array, "draws R steps+1 S"],
        matrices: Float[np.ndarray | Array, "draws R steps+1 S S"],
    ) -> Linearization:
        """From each row's state, where it goes without a shock, and the derivative of that."""
        parts = (as_float(x.reshape(len(x), -1, *x.shape[3:])) for x in (states, motion, matrices))
        states, motion, matrices = parts
        return _stacked(states, motion, matrices, self.labels, constant(self.linked), self.interval)


@eqx.filter_jit
@with_exact_products
def _stacked(
    states: Array, motion: Array, matrices: Array, labels: Labels, linked: Array, interval: float
) -> Linearization:
    def one(states: Array, motion: Array, matrices: Array) -> Linearization:
        steps = Propagators.from_matrices(la.batch_last(matrices), interval + 0 * labels.ts)
        return Linearization(
            propagators=steps.take(slice(-1)).only_where(linked),
            states=states,
            jacobians=matrices,
            ok=constant(np.True_),
            time="discrete",
            spacing=interval,
            motion=motion,
            arrivals=jnp.roll(motion, 1, 0),
            labels=labels,
        )

    return jax.lax.map(lambda draw: one(*draw), (states, motion, matrices))
