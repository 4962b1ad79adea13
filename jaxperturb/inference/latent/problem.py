"""From a series and a choice of model to a fitting problem and its starting points."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from ..._support.errors import DataError
from ...data.series import TimeSeries, check_varies, filled
from ...models.base import Flow
from .community_flow import Basis, CommunityFlow
from .dynamics import Flexible, Intervals, Mechanistic
from .evidence import LEAST_SCALE, Estimate, StateSpaceProblem
from .observations import Observations

MOST_SPECIES = 12
# The posterior holds several arrays with a float for every cell and unknown.
_MOST_SENSITIVITIES = 4e7
_FEWEST_VALUES = 10
# A mean below this share of the sd, or more negative values than this, is no abundance.
_LEAST_MEAN, _MOST_NEGATIVE = 0.05, 0.25
# A species' typical rate is at least this share of the greatest, so that its prior has a width.
_LEAST_RATE = 1e-6
# Runge-Kutta steps per interval at first: more if over 1% of the log changes reach `_FAST`.
_SUBSTEPS, _SUBSTEPS_IF_FAST, _FAST = 4, 8, 3

# The additive start takes a crossover from the middle of the candidates. Its states are at least
# this share of the sd, since under additive noise the logarithm of a small value says little.
_MIDDLE_CROSSOVER, _LEAST_STATE = 13, 0.05
# The first noise levels, as shares of the sd of the changes between rows.
_OBSERVATION_SHARE, _PROCESS_SHARE = 0.3, 0.5
# The sd of their logarithms between keys, and a floor that keeps them positive.
_JITTER, _LEAST_LEVEL = 0.1, 1e-9


def intervals_of(series: TimeSeries) -> Intervals:
    ts, drivers = np.asarray(series.ts), filled(series, np.asarray(series.covariates))
    spans = np.where(series.linked, np.diff(ts), 0)
    at_ends = np.stack([drivers[:-1], drivers[1:]], 1)
    return Intervals(
        start=jnp.asarray(ts[:-1]), span=jnp.asarray(spans), covariates=jnp.asarray(at_ends)
    )


def _check(series: TimeSeries, values: np.ndarray) -> None:
    check_varies(series)
    linked = np.asarray(series.linked)
    for name, column in zip(series.species, values.T, strict=True):
        if (
            np.nanmean(column) < _LEAST_MEAN * np.nanstd(column)
            or (column < 0).sum() > _MOST_NEGATIVE * np.isfinite(column).sum()
        ):
            raise DataError(
                f"{name!r} is often negative or nearly always zero; LatentODE needs abundances, "
                "not z-scores or logarithms"
            )
        if min((column > 0).sum(), linked.sum()) < _FEWEST_VALUES:
            raise DataError(
                f"too few rows: {name!r} needs at least {_FEWEST_VALUES} positive values in linked "
                "rows"
            )


def make_problem(series: TimeSeries, model: Flow | None, names: Sequence[str]) -> StateSpaceProblem:
    values, linked = np.asarray(series.values), np.asarray(series.linked)
    _check(series, values)
    observations, intervals = Observations.of(values), intervals_of(series)
    logs = filled(series, np.log(np.maximum(values, observations.crossovers[0] / 2)))
    changes = np.diff(logs, axis=0)[linked]
    if model is not None:
        dynamics, prior = Mechanistic.of(model, names, values.shape[1])
    elif values.shape[1] > MOST_SPECIES:
        raise DataError(
            f"LatentODE learns at most {MOST_SPECIES} species; pick some, or use the S-map"
        )
    else:
        basis = Basis.from_data(np.exp(logs), filled(series, np.asarray(series.covariates)))
        blank = CommunityFlow(
            weights=jnp.zeros(basis.layout().group.shape),
            covariates=basis.covariate_mean,
            basis=basis,
            species=series.species,
        )
        typical_rate = np.sqrt(
            np.mean((changes / np.asarray(intervals.span)[linked, None]) ** 2, 0)
        )
        dynamics, prior = Flexible.of(blank, typical_rate + _LEAST_RATE * typical_rate.max())
    if values.size * len(prior.group) > _MOST_SENSITIVITIES:
        raise DataError(
            "this series has too many rows and species for LatentODE; use fewer, or the S-map"
        )
    substeps = _SUBSTEPS if np.quantile(np.abs(changes), 0.99) < _FAST else _SUBSTEPS_IF_FAST
    return StateSpaceProblem(
        dynamics=dynamics,
        prior=prior,
        observations=observations,
        intervals=intervals,
        linked=linked,
        first_guess=logs,
        substeps=substeps,
    )


def starting_points(problem: StateSpaceProblem, jitter: np.ndarray) -> list[Estimate]:
    """Proportional noise, then additive noise, and for a learned model both as Lotka-Volterra too.

    `jitter`, (2, S), varies how the noise is first shared between observation and process.
    """
    observations, prior, linked = problem.observations, problem.prior, problem.linked
    spans, starts = np.asarray(problem.intervals.span)[linked, None], []
    raised = np.maximum(
        problem.first_guess, np.log(_LEAST_STATE * np.nanstd(observations.values, 0))
    )
    for crossover, logs in (
        (observations.crossovers[0], problem.first_guess),
        (observations.crossovers[_MIDDLE_CROSSOVER], raised),
    ):
        observed = np.diff(np.arcsinh(np.exp(logs) / crossover), axis=0)[linked].std(0)
        drift = (np.diff(logs, axis=0)[linked] / np.sqrt(spans)).std(0)
        levels = np.array([_OBSERVATION_SHARE * observed, _PROCESS_SHARE * drift])
        observation_sd, process_sd = levels * np.exp(_JITTER * jitter) + _LEAST_LEVEL
        starts.append(
            Estimate(
                logs=logs,
                unknowns=np.zeros(len(prior.group)),
                crossover=crossover,
                observation_sd=observation_sd,
                process_sd=process_sd,
                scale=prior.scale,
            )
        )
    if prior.curved.any():
        flat = np.where(prior.curved, LEAST_SCALE, 1) * prior.scale
        starts += [dataclasses.replace(start, scale=flat) for start in starts]
    return starts
