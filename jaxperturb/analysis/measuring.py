"""The metrics of an analysis, for a fit and for each draw from it."""

from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._support.arrays import float_dtype
from .._support.errors import collected_warnings
from ..data.series import TimeSeries
from ..inference.base import Fit
from ..inference.intervals import Interval, interval_of
from ..linearization import Linearization, resolve_horizon
from ..metrics.base import warn_about_delays
from ..metrics.growth import GrowthRates, growth_rates
from ..metrics.species import Sensitivity, sensitivity

_LEVEL = 0.9


class Measures(NamedTuple):
    rates: GrowthRates
    sensitivity: Sensitivity
    rate_bounds: Interval | None = None
    sensitivity_bounds: Interval | None = None


def units_of(series: TimeSeries, units: str) -> np.ndarray | str:
    """What `in_units` takes for this series."""
    return np.nanstd(np.asarray(series.values), axis=0, ddof=1) if units == "std" else units


def in_units(lin: Linearization, units: np.ndarray | str) -> Linearization:
    if isinstance(units, str):
        return lin.rescale("relative") if units == "relative" else lin
    # A delay embedding has each species once for every lag.
    return lin.rescale(units[np.arange(len(lin.species)) % len(units)])


@eqx.filter_jit
def _metrics(
    lin: Linearization, units: np.ndarray | str, steps: int
) -> tuple[GrowthRates, Sensitivity]:
    lin = in_units(lin, units)
    return growth_rates(lin, steps=steps), sensitivity(lin, steps=steps)


def measure(fit: Fit, units: str, steps: int, draws: int, key: PRNGKeyArray) -> Measures:
    arguments, lin = (units_of(fit.series, units), steps), fit.linearization
    # Here, since a compiled program would warn only the first time.
    warn_about_delays(lin, resolve_horizon(lin, None, steps, frozen=False, per_row=False))
    if not draws:
        return Measures(*_metrics(lin, *arguments))
    double = float_dtype() == np.float64

    def compile_metrics() -> None:
        with jax.enable_x64(double), collected_warnings():
            _metrics.lower(lin, *arguments).compile()  # type: ignore

    # Both take seconds. The draws then reuse that one program.
    with ThreadPoolExecutor(1) as pool:
        pool.submit(compile_metrics)
        ensemble = jax.tree.map(np.asarray, fit.ensemble(draws, key=key))
    results = [_metrics(jax.tree.map(itemgetter(i), ensemble), *arguments) for i in range(draws)]
    rates, spread = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    return Measures(
        *_metrics(lin, *arguments),
        rate_bounds=interval_of(rates, _LEVEL),
        sensitivity_bounds=interval_of(spread, _LEVEL),
    )
