"""The metrics of a report, for a fit and for each draw from it."""

from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..data.series import TimeSeries
from ..inference.intervals import Interval, interval_of
from ..inference.smap.estimator import SMap
from ..inference.smap.jacobians import to_linearization
from ..linearization import Linearization
from ..metrics.growth import GrowthRates
from ..metrics.species import Sensitivity, rates_and_sensitivity

_LEVEL = 0.9


def in_units(lin: Linearization, series: TimeSeries, units: str) -> Linearization:
    if units == "std":
        return lin.rescale(np.nanstd(np.asarray(series.values), axis=0, ddof=1))
    return lin.rescale("relative") if units == "relative" else lin


class Responses:
    """The metrics' program takes seconds to compile, so that happens beside the fitting."""

    def __init__(self, series: TimeSeries, units: str, steps: int) -> None:
        def metrics(lin: Linearization) -> tuple[GrowthRates, Sensitivity]:
            return rates_and_sensitivity(in_units(lin, series, units), steps)

        self._series, self._metrics = series, eqx.filter_jit(metrics)
        self._compiler = ThreadPoolExecutor(1)

    def expect(self, smap: SMap) -> None:
        """Start compiling for a fit of this form, whatever its θ and penalty turn out to be."""
        values = self._series.values
        slopes = np.zeros((*values.shape, values.shape[1]))
        like = eqx.filter_eval_shape(to_linearization, smap, self._series, slopes, values, values)
        like = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)
        self._compiler.submit(self._metrics.lower(like).compile)  # type: ignore

    def of(self, lin: Linearization) -> tuple[GrowthRates, Sensitivity]:
        self._compiler.shutdown()
        return self._metrics(lin)

    def intervals(self, fit: Any, draws: int, key: PRNGKeyArray) -> tuple[Interval, Interval]:
        ensemble = jax.tree.map(np.asarray, fit.ensemble(draws, key=key))
        results = [self.of(jax.tree.map(itemgetter(i), ensemble)) for i in range(draws)]
        rates, spread = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
        return interval_of(rates, _LEVEL), interval_of(spread, _LEVEL)
