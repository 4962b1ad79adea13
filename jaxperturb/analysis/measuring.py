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
from ..inference.units import in_units, units_of
from ..linearization import Linearization, resolve_horizon
from ..metrics.base import warn_about_delays
from ..metrics.growth import GrowthRates, growth_rates
from ..metrics.interactions import InteractionStrengths, interaction_strengths
from ..metrics.species import Sensitivity, sensitivity
from .central import central_rates, central_sensitivity

_LEVEL = 0.9


class Measures(NamedTuple):
    rates: GrowthRates
    sensitivity: Sensitivity
    # The median growth rate, (draws, T), and the shares, (draws, T, S), of every draw.
    drawn_rates: np.ndarray
    drawn_shares: np.ndarray
    rate_bounds: Interval | None = None
    sensitivity_bounds: Interval | None = None
    interactions: InteractionStrengths | None = None


@eqx.filter_jit
def _metrics(
    lin: Linearization, units: np.ndarray | str, steps: int
) -> tuple[GrowthRates, Sensitivity]:
    lin = in_units(lin, units)
    return growth_rates(lin, steps=steps), sensitivity(lin, steps=steps)


def _measure_draws(
    fit: Fit, lin: Linearization, units: np.ndarray | str, steps: int, draws: int, key: PRNGKeyArray
) -> tuple[Linearization, tuple[GrowthRates, Sensitivity]]:
    double = float_dtype() == np.float64

    def compile_metrics() -> None:
        with jax.enable_x64(double), collected_warnings():
            _metrics.lower(lin, units, steps).compile()  # type: ignore

    # Both take seconds. The draws then reuse that one program.
    with ThreadPoolExecutor(1) as pool:
        pool.submit(compile_metrics)
        ensemble = jax.tree.map(np.asarray, fit.ensemble(draws, key=key))
    results = [_metrics(jax.tree.map(itemgetter(i), ensemble), units, steps) for i in range(draws)]
    return ensemble, jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def _interactions(
    lin: Linearization, ensemble: Linearization, units: np.ndarray | str
) -> InteractionStrengths | None:
    """None where there are no pairs of species, or no Jacobians in these units."""
    named = units if isinstance(units, str) else None
    if lin.delay or len(lin.species) < 2 or (named == "relative" and lin.motion is None):
        return None
    return interaction_strengths(lin, ensemble, units=None if named == "raw" else units)


def _durations(lin: Linearization, steps: int) -> np.ndarray:
    """Of the window that starts at each row."""
    spans = np.append(lin.propagators.duration, np.full(steps, np.nan))
    return np.convolve(spans, np.ones(steps), "valid")


def measure(
    fit: Fit, units: str, steps: int, draws: int, key: PRNGKeyArray, averaged: int
) -> Measures:
    """`draws` give the intervals, and `averaged` draws the estimates, or else the fit itself."""
    lin, unit = fit.linearization, units_of(fit, units)
    # Here, since a compiled program would warn only the first time.
    warn_about_delays(lin, resolve_horizon(lin, None, steps, frozen=False, per_row=False))
    count = max(draws, averaged)
    ensemble, drawn = _measure_draws(fit, lin, unit, steps, count, key) if count else (None, None)
    rates, spread = _metrics(lin, unit, steps)
    if ensemble is None or drawn is None:
        return Measures(rates, spread, np.empty((0, len(lin.ts))), np.empty((0, *lin.states.shape)))
    if averaged:
        first = jax.tree.map(lambda leaf: leaf[:averaged], drawn)
        rates = central_rates(rates, first[0])
        log_mean_square = 2 * _durations(lin, steps) * np.asarray(rates.median)
        spread = central_sensitivity(spread, first[1], log_mean_square)
    measures = Measures(rates, spread, np.asarray(drawn[0].median), np.asarray(drawn[1].share))
    if not draws:
        return measures
    rate_draws, spread_draws = jax.tree.map(lambda leaf: leaf[:draws], drawn)
    return measures._replace(
        rate_bounds=interval_of(rate_draws, _LEVEL),
        sensitivity_bounds=interval_of(spread_draws, _LEVEL),
        interactions=_interactions(lin, ensemble, unit),
    )


def fitted_values(fit: Fit) -> np.ndarray:
    """The smoothed states; for a fit that takes the samples as exact, its forecasts of them."""
    forecasts = getattr(fit, "predictions", None)
    if forecasts is None:
        return np.asarray(fit.linearization.states)[:, : len(fit.series.species)]
    follows = np.append(False, fit.series.linked)[:, None]
    return np.where(follows, np.roll(forecasts, 1, 0), np.nan)
