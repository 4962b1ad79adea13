"""A noisy predator-prey series whose true growth rates are known."""

import jax.random as jr
import numpy as np

from .. import scenarios
from ..data.series import TimeSeries
from ..dynamics.tangent import linearize_along
from ..dynamics.trajectory import simulate
from ..linearization import Linearization
from ..metrics.growth import GrowthRates, growth_rates
from .analysis import Analysis

_SAMPLES, _INTERVAL = 200, 0.5
_PROCESS_NOISE, _OBSERVATION_NOISE = 0.04, 0.02


def demo_series() -> tuple[TimeSeries, Linearization]:
    cycle, ts = scenarios.get("rosenzweig_macarthur_cycle"), _INTERVAL * np.arange(_SAMPLES)
    states = simulate(cycle.model, cycle.x0, ts, noise=_PROCESS_NOISE, key=jr.key(0)).states
    errors = np.random.default_rng(0).lognormal(0, _OBSERVATION_NOISE, states.shape)
    series = TimeSeries(ts, np.asarray(states) * errors, cycle.species)
    return series, linearize_along(cycle.model, states, ts)


def true_growth_rates(truth: Linearization, analysis: Analysis) -> GrowthRates:
    units = np.std(np.asarray(analysis.series.values), axis=0, ddof=1)
    return growth_rates(truth.rescale(units), steps=analysis.steps)
