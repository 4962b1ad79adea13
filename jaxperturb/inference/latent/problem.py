"""From a series and a choice of model to a fitting problem and its starting points."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from ..._support.errors import DataError
from ...data.series import TimeSeries, check_varies
from ...models.base import Flow
from .community_flow import Basis, CommunityFlow
from .dynamics import Flexible, Intervals, Mechanistic
from .evidence import LEAST_SCALE, Estimate, Problem
from .observations import Observations

MOST_SPECIES = 12
_MOST_SENSITIVITIES = 4e7
_FEWEST_VALUES = 10


def filled(series: TimeSeries, table: np.ndarray) -> np.ndarray:
    """Missing cells by interpolation within their replicate, or failing that the mean."""
    ts, codes, result = np.asarray(series.ts), series.labels.replicate_codes(), table.copy()
    for code in np.unique(codes):
        for column, values in enumerate(table.T):
            rows, known = codes == code, (codes == code) & np.isfinite(values)
            result[rows, column] = (
                np.interp(ts[rows], ts[known], values[known]) if known.any() else np.nanmean(values)
            )
    return result


def intervals_of(series: TimeSeries) -> Intervals:
    ts, drivers = np.asarray(series.ts), filled(series, np.asarray(series.covariates))
    spans = np.where(series.linked, np.diff(ts), 0)
    return Intervals(*map(jnp.asarray, (ts[:-1], spans, np.stack([drivers[:-1], drivers[1:]], 1))))


def _check(series: TimeSeries, values: np.ndarray) -> None:
    check_varies(series)
    linked = np.asarray(series.linked)
    for name, column in zip(series.species, values.T, strict=True):
        if (
            np.nanmean(column) < 0.05 * np.nanstd(column)
            or (column < 0).sum() > 0.25 * np.isfinite(column).sum()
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


def make_problem(series: TimeSeries, model: Flow | None, names: Sequence[str]) -> Problem:
    values, linked = np.asarray(series.values), np.asarray(series.linked)
    _check(series, values)
    observations, intervals = Observations.of(values), intervals_of(series)
    logs = filled(series, np.log(np.maximum(values, observations.knees[0] / 2)))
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
            jnp.zeros(basis.layout()[0].shape), basis.covariate_mean, basis, series.species
        )
        pace = np.sqrt(np.mean((changes / np.asarray(intervals.span)[linked, None]) ** 2, 0))
        dynamics, prior = Flexible.of(blank, pace + 1e-6 * pace.max())
    if values.size * len(prior.group) > _MOST_SENSITIVITIES:
        raise DataError(
            "this series has too many rows and species for LatentODE; use fewer, or the S-map"
        )
    substeps = 4 if np.quantile(np.abs(changes), 0.99) < 3 else 8
    return Problem(dynamics, prior, observations, intervals, linked, logs, substeps)


def starting_points(problem: Problem, jitter: np.ndarray) -> list[Estimate]:
    """Proportional noise, then additive noise, and for a learned model both as Lotka-Volterra too.

    `jitter`, (2, S), varies how the noise is first shared between observation and process.
    """
    observations, prior, linked = problem.observations, problem.prior, problem.linked
    spans, starts = np.asarray(problem.intervals.span)[linked, None], []
    raised = np.maximum(problem.first_guess, np.log(0.05 * np.nanstd(observations.values, 0)))
    for knee, logs in (
        (observations.knees[0], problem.first_guess),
        (observations.knees[13], raised),
    ):
        observed = np.diff(np.arcsinh(np.exp(logs) / knee), axis=0)[linked].std(0)
        drift = (np.diff(logs, axis=0)[linked] / np.sqrt(spans)).std(0)
        levels = np.array([0.3 * observed, 0.5 * drift]) * np.exp(0.1 * jitter) + 1e-9
        starts.append(
            Estimate(logs, np.zeros(len(prior.group)), knee, levels[0], levels[1], prior.scale)
        )
    if prior.curved.any():
        flat = np.where(prior.curved, LEAST_SCALE, 1) * prior.scale
        starts += [dataclasses.replace(start, scale=flat) for start in starts]
    return starts
