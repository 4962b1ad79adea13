"""Forecasts of rows that the fit has not seen."""

import dataclasses

import numpy as np

from ..._support.progress import Tick
from .family import observations_of
from .filtering import run_filter
from .forms import Data
from .search import Contender, refitted, weights_of


def _forecasts(contender: Contender, whole: Data) -> np.ndarray:
    """The filter sees every row as it comes; the dynamics and the noise levels stay as fitted."""
    model, (point, levels, *_) = contender.model, contender.progress
    fitted = model.observations.present.any(1)
    observations = observations_of(whole, contender.form)
    model = dataclasses.replace(
        model, observations=observations, linked=whole.linked, first_guess=whole.logs
    )
    filtered = run_filter(model, point.weights, levels, point.logs, fitted)
    # A measurement's proportional error has a median of 1, and so a mean above it.
    share = filtered.forecasts / np.hypot(filtered.forecasts, levels.crossover)
    bias = np.where(whole.counted, 1, np.exp(np.minimum(levels.sd * share, 1) ** 2 / 2))
    return np.asarray(filtered.forecasts * bias * np.roll(whole.effort, -1)[:, None])


def held_out_forecasts(
    field: list[Contender], weights: np.ndarray, stages: list[Data], whole: Data, tick: Tick
) -> np.ndarray:
    """Row t is the forecast of row t + 1 by the latest stage that ends before it, or NaN.

    `field` was fitted to the first of the `stages`, each of which holds more rows than the last.
    """
    forecasts = np.full(whole.present.shape, np.nan)
    for number, data in enumerate(stages):
        if number:
            field = refitted(field, data, tick)
            weights = weights_of(field)
        unseen = whole.linked & ~data.linked
        each = (w * _forecasts(c, whole) for c, w in zip(field, weights, strict=True) if w)
        forecasts[unseen] = np.sum(list(each), 0)[unseen]
    return forecasts
