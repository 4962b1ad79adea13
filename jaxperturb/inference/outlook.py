"""Now and next: a fit's answers at the latest sample and along its forecasts."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._support import checks
from .._support.arrays import as_float
from .._support.errors import warn
from .._support.results import SeriesResult, tidy
from ..linearization import Linearization
from ..metrics.growth import GrowthRates, growth_rates
from ..metrics.species import sensitivity
from .base import Fit
from .intervals import Interval, interval_of, measure_each
from .units import in_units, units_of

if TYPE_CHECKING:
    import pandas as pd

# More lost futures than this share would bias what the others say.
_MOST_LOST = 0.1


class Outlook(SeriesResult):
    """The first row of each replicate is its latest sample, and the others are forecasts.

    Estimates are medians over the futures, except `share`, a mean. Each `..._bounds` is an
    `Interval`, with `.lower` and `.upper`.

    Attributes:
        rates: The growth rates of a small pulse at each time.
        rate_bounds: Their intervals.
        chance_of_growth: The share of the futures in which a typical pulse grows, (T,).
        share: Each species' share of the response to such a pulse, (T, S).
        share_bounds: Its intervals.
        abundance: The true abundances, free of sampling error, (T, S).
        abundance_bounds: Their intervals.
        response: What `change` does to each abundance, as a fraction of what it would otherwise
            be, (T, S). None if no change was given.
        response_bounds: Its intervals.
    """

    rates: GrowthRates
    rate_bounds: Interval[GrowthRates]
    chance_of_growth: Float[Array, " T"]
    share: Float[Array, "T S"]
    share_bounds: Interval[Array]
    abundance: Float[Array, "T S"]
    abundance_bounds: Interval[Array]
    response: Float[Array, "T S"] | None = None
    response_bounds: Interval[Array] | None = None

    def _shown(self) -> list[str]:
        return ["ts", "rates", "chance_of_growth", "share", "abundance", "response", "species"]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per time and species. `rate` is the median growth rate of a pulse."""
        rate_bounds = self.rate_bounds.lower.median, self.rate_bounds.upper.median
        columns = dict(zip(("rate_lower", "rate_upper"), rate_bounds, strict=True))
        columns = {"rate": self.rates.median, **columns, "chance_of_growth": self.chance_of_growth}
        for name in "share", "abundance", "response":
            if (bounds := getattr(self, f"{name}_bounds")) is not None:
                columns[name] = getattr(self, name)
                columns |= {f"{name}_lower": bounds.lower, f"{name}_upper": bounds.upper}
        return tidy([self.labels.rows(), {"species": self.species}], columns)


def _bounds(draws: np.ndarray, level: float) -> Interval[Array]:
    return interval_of(as_float(draws), level)


def _middle(draws: np.ndarray) -> Array:
    return _bounds(draws, 0).lower


def outlook(
    fit: Fit,
    ahead: int = 6,
    *,
    key: PRNGKeyArray,
    steps: int = 3,
    change: Mapping[str, float] | None = None,
    units: Literal["std", "raw", "relative"] = "std",
    draws: int = 200,
    level: float = 0.9,
) -> Outlook:
    """How fragile the community is today and in the next samples, and what a change would do.

    A pulse's fate depends on where the community goes next. So every draw of the fit is run on from
    the latest sample, with shocks, and the metrics are taken along those futures. Seasons go on,
    while covariates and trends are held at their last values. To see what could have been said at
    an earlier time, fit the series up to that row: `series[:row + 1]`.

    Args:
        fit: A fit of any estimator.
        ahead: How many sampling intervals to look ahead; 0 for today alone.
        key: A `jax.random.key`.
        steps: The horizon of the growth rates and shares, in samples.
        change: A pulse of any size today: `{"hare": -0.3}` is a drop of 30%. It is followed through
            the nonlinear dynamics, under the same shocks as the undisturbed future.
        units: How a small pulse is measured, as for `analyze`.
        draws: How many futures.
        level: The share of them that each interval holds.

    Examples:
        >>> cycle = jp.scenarios.get("rosenzweig_macarthur_cycle")
        >>> run = jp.simulate(cycle.model, cycle.x0, np.arange(80) / 2, noise=0.05, key=key)
        >>> fit = jp.SMap(2.0, response="ricker").fit(jp.TimeSeries(run.ts, run.states, ["N", "P"]))
        >>> print(jp.outlook(fit, key=key, change={"P": -0.3}, draws=20).response[0].round(2))
        [ 0.  -0.3]
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"expected a fit, such as analysis.fit, got {type(fit).__name__}")
    ahead, steps = checks.count(ahead, "ahead", 0), checks.count(steps, "steps")
    checks.one_of(units, "units", ["std", "raw", "relative"])
    checks.in_range(level, "level", 0, 1, strict=True)
    length, unit, size = ahead + steps, units_of(fit, units), len(fit.series.species)
    changed = (
        None if change is None else fit.forecast_ensemble(length, draws, key=key, change=change)
    )
    futures = fit.forecast_ensemble(length, draws, key=key)

    def metrics(lin: Linearization) -> tuple[GrowthRates, Array]:
        lin = in_units(lin, unit)
        return growth_rates(lin, steps=steps), sensitivity(lin, steps=steps).share

    rows = np.flatnonzero(np.arange(futures.ts.shape[1]) % (length + 1) <= ahead)
    labels = jax.tree.map(lambda leaf: np.asarray(leaf)[0], futures.labels).select(rows)
    labels = dataclasses.replace(jax.device_put(labels), species=fit.series.species)
    rates, share = measure_each(metrics, futures)
    horizon = jax.tree.map(lambda leaf: leaf[0], rates.horizon)
    by_name = {name: np.asarray(getattr(rates, name))[:, rows] for name in ("min", "median", "max")}
    known, bounds = ~np.isnan(by_name["median"]), interval_of(by_name, level)
    # A replicate that has no future at all is NaN, and its fit says why.
    if (lost := 1 - known.mean(0).min(initial=1, where=known.any(0) | ~known.any())) > _MOST_LOST:
        warn(f"{lost:.0%} of the futures could not be followed; the outlook is of the others")

    def as_rates(parts: dict) -> GrowthRates:
        return GrowthRates(**parts, horizon=horizon, labels=labels)

    def of_species(values: Array) -> np.ndarray:
        """Delay coordinates follow the species themselves."""
        return np.asarray(values)[:, rows, :size]

    share, abundance = of_species(share), of_species(futures.states)
    with np.errstate(all="ignore"):
        share = share / share.sum(-1, keepdims=True)
        response = None if changed is None else of_species(changed.states) / abundance - 1
        return Outlook(
            rates=as_rates(jax.tree.map(_middle, by_name)),
            rate_bounds=Interval(as_rates(bounds.lower), as_rates(bounds.upper), level),
            chance_of_growth=as_float((by_name["median"] > 0).sum(0) / known.sum(0)),
            share=as_float(np.nansum(share, 0) / np.isfinite(share).sum(0)),
            share_bounds=_bounds(share, level),
            abundance=_middle(abundance),
            abundance_bounds=_bounds(abundance, level),
            response=None if response is None else _middle(response),
            response_bounds=None if response is None else _bounds(response, level),
            labels=labels,
        )
