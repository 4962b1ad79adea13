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
from ..inference.base import Fit
from ..inference.intervals import Interval, interval_of
from ..linearization import Linearization, resolve_horizon
from ..metrics.base import warn_about_delays
from ..metrics.growth import GrowthRates, growth_rates
from ..metrics.species import Sensitivity, sensitivity

_LEVEL = 0.9
# What a verdict needs, however few are wanted for the intervals.
_VERDICT_DRAWS = 40


class Measures(NamedTuple):
    rates: GrowthRates
    sensitivity: Sensitivity
    # The median growth rate, (draws, T), and the shares, (draws, T, S), of every draw.
    drawn_rates: np.ndarray
    drawn_shares: np.ndarray
    rate_bounds: Interval | None = None
    sensitivity_bounds: Interval | None = None


def units_of(fit: Fit, units: str) -> np.ndarray | str:
    """What `in_units` takes for this fit."""
    return np.nanstd(fit.abundances(), axis=0, ddof=1) if units == "std" else units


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


def _measure_draws(
    fit: Fit, lin: Linearization, units: np.ndarray | str, steps: int, draws: int, key: PRNGKeyArray
) -> tuple[GrowthRates, Sensitivity]:
    double = float_dtype() == np.float64

    def compile_metrics() -> None:
        with jax.enable_x64(double), collected_warnings():
            _metrics.lower(lin, units, steps).compile()  # type: ignore

    # Both take seconds. The draws then reuse that one program.
    with ThreadPoolExecutor(1) as pool:
        pool.submit(compile_metrics)
        ensemble = jax.tree.map(np.asarray, fit.ensemble(draws, key=key))
    results = [_metrics(jax.tree.map(itemgetter(i), ensemble), units, steps) for i in range(draws)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def measure(
    fit: Fit, units: str, steps: int, draws: int, key: PRNGKeyArray, calibrated: bool
) -> Measures:
    """`draws` is the number for the intervals. A `calibrated` fit's verdict may need more."""
    lin, unit = fit.linearization, units_of(fit, units)
    # Here, since a compiled program would warn only the first time.
    warn_about_delays(lin, resolve_horizon(lin, None, steps, frozen=False, per_row=False))
    count = max(draws, _VERDICT_DRAWS * calibrated)
    drawn = _measure_draws(fit, lin, unit, steps, count, key) if count else None
    rates, spread = _metrics(lin, unit, steps)
    if drawn is None:
        return Measures(rates, spread, np.empty((0, len(lin.ts))), np.empty((0, *lin.states.shape)))
    measures = Measures(rates, spread, np.asarray(drawn[0].median), np.asarray(drawn[1].share))
    if not draws:
        return measures
    rate_draws, spread_draws = jax.tree.map(lambda leaf: leaf[:draws], drawn)
    return measures._replace(
        rate_bounds=interval_of(rate_draws, _LEVEL),
        sensitivity_bounds=interval_of(spread_draws, _LEVEL),
    )
