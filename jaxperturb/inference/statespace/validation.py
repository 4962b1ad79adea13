"""Forecasts of rows that the fit has not seen."""

import dataclasses
import functools

import numpy as np
import pandas as pd

from ..._support.errors import DataError, SolveError, warn
from ..._support.progress import Tick
from ...data.series import TimeSeries
from ..skill import first_held_out_row
from .contenders import Contender, budget_for, improved, in_parallel
from .family import build, shown
from .filtering import run_filter
from .forms import Data, as_array, as_seen_by
from .preparing import true_samples
from .settings import Settings, contenders_for, data_for
from .synchrony import shocks_as_noise
from .weighing import forecast_weights, in_the_running

# The held-out half is forecast in parts, each by a fit to all that comes before it.
_PARTS, _PARTS_IF_WIDE = 12, 3
# Most of those fits carry on from the last, but after this many the terms are scaled afresh.
_AFRESH = 4
_UPDATING_ROUNDS = 3
# More rows may favour a runner-up.
_FEWEST_REFITTED = 4


def _refitted(old: Contender, data: Data) -> Contender:
    start = Contender(old.form, *build(data, old.form), price=old.price)
    return improved(start, budget_for(data).trial)


def _carried_on(old: Contender, data: Data) -> Contender:
    """With a few more rows, whose states start from the filter's."""
    data, (point, levels, *_) = as_seen_by(old.form, data), old.progress
    model = shown(old.model, data, old.form, data.present)
    fitted = np.asarray(old.model.observations.present).any(1)
    filtered, rows = run_filter(model, point, levels, fitted), [fitted[:, None], data.rows[:, None]]
    point = point._replace(
        logs=as_array(np.select(rows, [point.logs, filtered.logs], data.first_guess)),
        forcing=as_array(np.select(rows, [point.forcing, filtered.forcing], 0.0)),
    )
    soundness = np.select(rows, [levels.soundness, filtered.soundness], 1.0)
    levels = levels._replace(soundness=as_array(soundness))
    progress = old.progress._replace(point=point, levels=levels, step_length=as_array(1.0))
    start = dataclasses.replace(old, model=model, progress=progress, settled=False)
    return improved(start, _UPDATING_ROUNDS)


def _forecasts(contender: Contender, whole: Data) -> np.ndarray:
    """The filter sees every row as it comes; the dynamics and the noise levels stay as fitted."""
    fitted, point, levels = shocks_as_noise(contender.model, *contender.progress[:2])
    cells = np.asarray(fitted.observations.present)
    model = shown(fitted, whole, contender.form, cells)
    # A species that seemed absent is so only until it turns up.
    arrived = pd.DataFrame(whole.values > 0).groupby(whole.series.labels.replicate_codes()).cummax()
    held = as_array(np.where(arrived.T, np.nan, fitted.growth.held_logs))
    model = dataclasses.replace(model, growth=dataclasses.replace(model.growth, held=held))
    filtered = run_filter(model, point, levels, cells.any(1))
    # A measurement's proportional error has a median of 1, and so a mean above it.
    share = filtered.forecasts / np.hypot(filtered.forecasts, levels.crossover)
    sd = levels.sd * np.roll(model.observations.coarseness, -1, 0)
    # A class's own value is right on average, so that part of the error raises no mean.
    variance = np.clip((sd * share) ** 2 - fitted.observations.least_error**2, 0, 1)
    bias = np.where(whole.counted, 1, np.exp(variance / 2))
    # Some of the samples to come will be false zeros too.
    bias *= 1 - np.mean((1 - levels.soundness) * (whole.values == 0), 0, where=cells)
    samples = filtered.forecasts * bias * np.roll(whole.effort, -1)[:, None]
    return np.minimum(samples, whole.ceilings)


def held_out_forecasts(settings: Settings, series: TimeSeries, tick: Tick) -> np.ndarray:
    """Row t is the forecast of row t + 1, and NaN in the first half."""
    whole, ts = data_for(settings, series), np.sort(series.ts)
    # A class's own value foretells more than a random place in it.
    sampled = true_samples(series)
    # Whether a species will stay absent is not known beforehand.
    present, absent = np.isfinite(np.asarray(sampled.values)), np.zeros_like(whole.absent)
    # Nor is the next sample's class, which its error would give away.
    whole = dataclasses.replace(
        whole, series=sampled, present=present, absent=absent, class_errors=0 * whole.class_errors
    )
    parts = _PARTS_IF_WIDE if whole.wide else _PARTS
    places = np.linspace(first_held_out_row(series), len(ts) - 1, parts, endpoint=False)
    first, *later = np.unique(ts[places.astype(int)])
    forecasts = np.full(whole.present.shape, np.nan)
    try:
        data = data_for(settings, series, first)
        field = contenders_for(settings, data, tick, with_rivals=False)
    except (DataError, SolveError) as error:
        warn(f"forecasts could not be tested, as the first half is too poor ({error})")
        return forecasts
    field = field[: max(in_the_running(field), 1 if whole.wide else _FEWEST_REFITTED)]
    for number, end in enumerate([first, *later]):
        if number:
            data = data_for(settings, series, end)
            refit = functools.partial(_carried_on if number % _AFRESH else _refitted, data=data)
            field = in_parallel(refit, field, data.slopes, tick)
        unseen, weights = whole.linked & ~data.linked, forecast_weights(field)
        # A geometric mean, since one model's forecast that runs away would swamp a plain one.
        each = [_forecasts(c, whole) ** w for c, w in zip(field, weights, strict=True) if w]
        forecasts[unseen] = np.stack(each)[:, unseen].prod(0)
    # What was no true sample tests no forecast.
    ignored = np.isfinite(np.asarray(series.values)) & ~present
    return np.where(np.roll(ignored, -1, 0), np.nan, forecasts)
