"""The steps of `jaxperturb analyze`."""

import dataclasses

import numpy as np

from .._support.errors import DataError
from ..data.series import TimeSeries
from ..inference.skill import ForecastSkill
from ..inference.smap.estimator import SMap
from ..inference.smap.fit import SMapFit
from ..inference.smap.guards import not_positive
from ..inference.smap.tuning import Tuning, tune
from ..metrics.growth import GrowthRates, growth_rates
from ..metrics.species import Sensitivity, sensitivity

_DEFAULT_STEPS = 3


@dataclasses.dataclass
class Analysis:
    series: TimeSeries
    tuning: Tuning
    fit: SMapFit
    skill: ForecastSkill
    steps: int
    rates: GrowthRates
    sensitivity: Sensitivity
    choices: list[str]
    truth: GrowthRates | None = None


def _response(series: TimeSeries) -> tuple[str, str]:
    if cause := not_positive(series):
        return "abundance", f"it has zeros or negative values ({cause}), which have no logarithm"
    if series.even:
        return "ricker", "all abundances are positive and evenly sampled"
    return "growth", "all abundances are positive and the sampling is uneven"


def analyze(series: TimeSeries, tau: float | None) -> Analysis:
    response, reason = _response(series)
    tuning = tune(SMap(response=response), series, method="grid")
    fit = tuning.estimator.fit(series)
    steps = _DEFAULT_STEPS if tau is None else max(1, round(tau / (series.interval or 1)))
    lin = fit.linearization.rescale("std")
    rates = growth_rates(lin, steps=steps)
    if np.isnan(rates.median).all():
        raise DataError(f"no unbroken run of samples spans {steps} steps; use a smaller --tau")
    choices = [f"The {response} response is used because {reason}."]
    return Analysis(
        series, tuning, fit, fit.skill(), steps, rates, sensitivity(lin, steps=steps), choices
    )
