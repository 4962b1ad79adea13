"""Replicates that have their good and bad times together, and so say less than they seem to."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.stats
from jaxtyping import Float
from numpy.typing import ArrayLike

from .candidate import Candidate, Levels
from .forcing import Point
from .forms import MOST_SLOPES, Data, as_array
from .regression import residuals

_SIGNIFICANCE = 0.01
# Each shared shock is a weight, and a round's cost grows as the square of their number.
_MOST_SHOCKS = 600
# The design effect that is worth modelling.
_LEAST_INFLATION = 1.3
# For an autocorrelation: the shocks that it takes to measure one, and the most that it may be.
_FEWEST_SHOCKS, _LONGEST_RUN = 5, 0.95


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


class SharedShocks(NamedTuple):
    """Where they are among a model's weights, and which of their times were fitted."""

    columns: slice
    fitted: np.ndarray
    values: Float[np.ndarray, "S n"]

    @classmethod
    def of(cls, model: Candidate, weights: ArrayLike) -> "SharedShocks":
        count, end = model.shared_shocks, -model.growth.modulating
        drivers = np.asarray(model.growth.drivers)[0]
        flags = drivers[len(drivers) - count :]
        columns, fitted = slice(end - count, end), flags @ np.asarray(model.linked) > 0
        return cls(columns, fitted, np.asarray(weights)[:, columns][:, fitted])

    @property
    def autocorrelation(self) -> Float[np.ndarray, " S"]:
        """Less its bias in a short record (Kendall 1954)."""
        x = self.values
        seen = (x[:, 1:] * x[:, :-1]).sum(1) / ((x**2).sum(1) + 1e-300)
        corrected = seen + (1 + 3 * seen) / max(x.shape[1], 1)
        return corrected.clip(0, _LONGEST_RUN) * (x.shape[1] >= _FEWEST_SHOCKS)

    def foretold(self, steps: int) -> Float[np.ndarray, "S steps"]:
        """What is expected of the next ones, since a bad year is often one of several."""
        latest = self.values[:, -1:].sum(1, keepdims=True)
        return latest * self.autocorrelation[:, None] ** np.arange(1, steps + 1)


def shocks_as_noise(
    model: Candidate, point: Point, levels: Levels
) -> tuple[Candidate, Point, Levels]:
    """Shared shocks are fitted as drivers, but are no part of the dynamics.

    Those at times that were not fitted take their expected values.
    """
    if not (count := model.shared_shocks):
        return model, point, levels
    shocks = SharedShocks.of(model, point.weights)
    drivers, weights = np.array(model.growth.drivers), np.array(point.weights)
    drivers[:, -count:] *= ~shocks.fitted[:, None]
    weights[:, shocks.columns][:, ~shocks.fitted] = shocks.foretold((~shocks.fitted).sum())
    growth = dataclasses.replace(model.growth, drivers=as_array(drivers))
    covariance = shocks.values @ shocks.values.T / max(shocks.fitted.sum(), 1)
    # `process` is for calm intervals, and is scaled up for the usual one.
    process = levels.process + covariance / np.mean(1 / levels.calm)
    return (
        dataclasses.replace(model, growth=growth),
        point._replace(weights=as_array(weights)),
        levels._replace(process=as_array(process)),
    )
