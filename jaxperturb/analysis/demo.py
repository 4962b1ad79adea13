"""A noisy predator-prey series whose true growth rates are known."""

import dataclasses

import jax.random as jr
import numpy as np

from .. import scenarios
from ..data.series import TimeSeries
from ..dynamics.tangent import linearize_along
from ..dynamics.trajectory import simulate
from ..inference.units import in_units, units_of
from ..metrics.growth import growth_rates
from ..report.findings import Options
from .result import Analysis
from .run import run_analysis
from .sources import Source

_SAMPLES, _INTERVAL = 200, 0.5
_PROCESS_NOISE, _OBSERVATION_NOISE = 0.04, 0.1


def run_demo(options: Options) -> Analysis:
    cycle, ts = scenarios.get("rosenzweig_macarthur_cycle"), _INTERVAL * np.arange(_SAMPLES)
    states = simulate(
        cycle.model, cycle.x0, ts, noise=_PROCESS_NOISE, key=jr.key(options.seed)
    ).states
    errors = np.random.default_rng(options.seed).lognormal(0, _OBSERVATION_NOISE, states.shape)
    note = (
        f"Simulated {_SAMPLES} samples of a Rosenzweig-MacArthur cycle, with {_PROCESS_NOISE:.0%} "
        f"process noise and {_OBSERVATION_NOISE:.0%} observation error."
    )
    series = TimeSeries(ts, np.asarray(states) * errors, cycle.species, notes=[note])
    source = Source(series, {"input": {"name": "a simulated predator and prey"}})
    analysis = run_analysis(source, options)
    truth = in_units(
        linearize_along(cycle.model, states, ts), units_of(analysis.fit, options.units)
    )
    return dataclasses.replace(analysis, truth=growth_rates(truth, steps=analysis.steps))
