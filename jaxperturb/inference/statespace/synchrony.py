"""Replicates that have their good and bad times together, and so say less than they seem to."""

import dataclasses

import numpy as np
import pandas as pd
import scipy.stats
from numpy.typing import ArrayLike

from .candidate import Candidate, Levels
from .forms import MOST_SLOPES, Data, as_array
from .regression import residuals

_SIGNIFICANCE = 0.01
# Each shared shock is a weight, and a round's cost grows as the square of their number.
_MOST_SHOCKS = 600
# The design effect that is worth modelling.
_LEAST_INFLATION = 1.3


def design_effect(data: Data, errors: np.ndarray) -> float:
    """By how much the likeness of errors at one time inflates a variance (Kish 1965).

    It comes from an analysis of variance, pooled over species, and is 1 unless beyond chance.
    Row t of `errors` is for the step from t to t + 1.
    """
    table = pd.DataFrame(errors).where(data.linked[:, None] & np.roll(data.present, -1, 0))
    table = ((table - table.mean()) / table.std()).clip(-3, 3)
    groups = table.groupby(np.asarray(data.series.ts))
    sizes = groups.count()
    between, within = (sizes > 0).to_numpy().sum(), (sizes - 1).clip(lower=0).to_numpy().sum()
    if within < 2:
        return 1.0
    square_between = np.nansum(sizes * groups.mean() ** 2) / between
    ratio = square_between * within / max(np.nansum((sizes - 1) * groups.var()), 1e-300)
    if scipy.stats.f.sf(ratio, between, within) > _SIGNIFICANCE:
        return 1.0
    size = 1 + within / between
    return float(ratio * size / (ratio + size - 1))


def with_shared_times(data: Data) -> Data:
    """With a term for each time's shock, if the replicates share them and that is affordable."""
    rows, errors = np.flatnonzero(data.linked), np.full(data.logs.shape, np.nan)
    for i, column in enumerate(data.logs.T):
        errors[rows, i] = residuals([column[rows], data.covariates[rows]], column[rows + 1])[0]
    if design_effect(data, errors) < _LEAST_INFLATION:
        return data
    times, counts = np.unique(
        np.asarray(data.series.ts)[:-1][data.series.linked], return_counts=True
    )
    if (counts > 1).sum() * len(data.counted) > _MOST_SHOCKS:
        return data
    shared = dataclasses.replace(data, shared_times=tuple(times[counts > 1].tolist()))
    return shared if shared.slopes <= MOST_SLOPES else data


def shocks_as_noise(
    model: Candidate, levels: Levels, weights: ArrayLike
) -> tuple[Candidate, Levels]:
    """Shared shocks are fitted as drivers, but are no part of the dynamics or of a forecast."""
    if not (count := model.shared_shocks):
        return model, levels
    drivers, end = np.array(model.growth.drivers), -model.growth.modulating
    fitted = drivers[0, -count:] @ np.asarray(model.linked) > 0
    shocks = np.asarray(weights)[:, end - count : end][:, fitted]
    drivers[:, -count:] = 0
    growth = dataclasses.replace(model.growth, drivers=as_array(drivers))
    process = as_array(levels.process + shocks @ shocks.T / max(fitted.sum(), 1))
    return dataclasses.replace(model, growth=growth), levels._replace(process=process)
