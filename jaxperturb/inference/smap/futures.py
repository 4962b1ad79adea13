"""Running each bootstrap refit of an S-map on past the end of its series, with shocks."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._support.arrays import as_float, constant, nan_unless
from ..._support.errors import DataError, warn
from ..._support.keys import key_to_words
from ...data.series import TimeSeries
from ...linearization import Linearization
from ..future import FuturePlan
from .jacobians import to_linearization
from .library import as_abundance, build_library, focal_rows, predictors_at
from .regression import Candidates, local_fits
from .settings import Settings
from .uncertainty import resampled_counts

# In log abundance beyond the record, where a future that has run away is stopped.
_FURTHEST = 20.0


def _starts(series: TimeSeries, states: np.ndarray, plan: FuturePlan) -> Float[np.ndarray, "R D"]:
    """Each replicate's changed present state, or NaN if any of it is missing."""
    starts = states[plan.rows]
    whole = np.isfinite(np.hstack([starts, np.asarray(series.covariates)[plan.rows]])).all(1)
    needed = "a value" if starts.shape[1] == len(series.species) else "a value, or an earlier one,"
    if not whole.any():
        raise DataError(
            f"the last row{' of every replicate' * (len(whole) > 1)} lacks {needed} for the S-map "
            "to start from; drop the incomplete rows at the end"
        )
    if not whole.all():
        names = np.asarray(series.labels.rows()["replicate"])[plan.rows[~whole]]
        warn(
            f"replicates {', '.join(repr(str(name)) for name in names)} have no futures, as their "
            f"last row lacks {needed} for the S-map to start from"
        )
    # A change today leaves the earlier samples as they were.
    starts[:, : len(plan.factors)] *= plan.factors
    return np.where(whole[:, None], starts, np.nan)


def _past_shocks(
    settings: Settings, series: TimeSeries, predictions: np.ndarray, interval: float
) -> Float[np.ndarray, "n S"]:
    """Centred errors over one interval. Whole rows are kept, and so the species' correlations."""
    linked = np.asarray(series.linked)
    observed, predicted = np.asarray(series.values)[1:][linked], predictions[:-1][linked]
    with np.errstate(all="ignore"):
        additive = settings.response == "abundance"
        shocks = observed - predicted if additive else np.log(observed / predicted)
    if settings.response == "growth":
        shocks = shocks * np.sqrt(interval / np.diff(series.ts)[linked, None])
    shocks = shocks[np.isfinite(shocks).all(1)]
    if len(shocks) < 2:
        raise DataError("too few rows can be predicted out of sample to tell the size of shocks")
    return shocks - shocks.mean(0)


def _shocked(
    settings: Settings, values: np.ndarray, ahead: np.ndarray, shocks: np.ndarray
) -> np.ndarray:
    least, most = np.nanmin(values, 0), np.nanmax(values, 0)
    if settings.response == "abundance":
        return np.maximum(ahead + shocks, np.where(least < 0, -np.inf, 0))
    with np.errstate(over="ignore"):
        return np.clip(ahead * np.exp(shocks), least / np.exp(_FURTHEST), most * np.exp(_FURTHEST))


@eqx.filter_jit
def _refits_at(
    shared: tuple[Settings, TimeSeries, Candidates, Array, Float[Array, "draws T"]],
    states: Float[Array, "draws R D"],
    ts: Float[Array, " R"],
) -> tuple[Array, Array, Array]:
    """Each draw's slopes, fitted response and next abundances, at states of its own."""
    settings, series, choice, rows, counts = shared
    library, species = build_library(settings, series), len(series.species)
    focal = dataclasses.replace(focal_rows(settings, library, rows), ts=ts)
    everything = dataclasses.replace(settings, leave_out=False, exclusion_radius=0)

    def one(draw: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        count, state = draw
        x = library.scaled_x(predictors_at(settings, series, state, series.covariates[rows]))
        known = jnp.isfinite(x).all(1)
        fit = local_fits(
            everything,
            dataclasses.replace(library, weight=library.weight * count),
            dataclasses.replace(focal, x=jnp.where(known, x.T, 0)),
            choice,
        )
        slopes = fit.slopes[0].T * library.y_scale[:, None] / library.x_scale
        fitted = nan_unless(
            (known & fit.fitted_at_all[0])[:, None], library.unscaled_y(fit.fitted[0].T)
        )
        ahead = as_abundance(settings, fitted, state[:, :species], jnp.asarray(series.interval))
        return slopes[..., : species * settings.lags], fitted, ahead

    return jax.lax.map(one, (counts, states))


@eqx.filter_jit
def _stacked(settings: Settings, rows: TimeSeries, parts: list[Array]) -> Linearization:
    return jax.lax.map(lambda draw: to_linearization(settings, rows, *draw), parts)


def futures(
    settings: Settings,
    series: TimeSeries,
    choice: Candidates,
    states: Float[Array, "T D"],
    predictions: Float[Array, "T S"],
    plan: FuturePlan,
    key: PRNGKeyArray,
) -> Linearization:
    """`predictions` are out of sample. The refits are those of the bootstrap with this key.

    The steps are taken in NumPy, so that one program serves every horizon and change.
    """
    values, starts = np.asarray(series.values), _starts(series, np.asarray(states), plan)
    rng = np.random.default_rng(np.asarray(key_to_words(key)))
    past = _past_shocks(settings, series, np.asarray(predictions), plan.interval)
    counts = resampled_counts(key, plan.draws, len(series))
    shared = settings, series, choice, constant(plan.rows), counts
    now, path = np.broadcast_to(starts, (plan.draws, *starts.shape)), []
    for ts in np.asarray(plan.labels.ts).reshape(len(plan.rows), -1).T:
        slopes, fitted, ahead = map(np.asarray, _refits_at(shared, as_float(now), as_float(ts)))
        path.append((slopes, fitted, now))
        ahead = _shocked(settings, values, ahead, rng.choice(past, now.shape[:2]))
        now = np.concatenate([ahead, now[..., : -len(series.species)]], -1)
    parts = [
        as_float(np.stack(part, 2).reshape(plan.draws, -1, *part[0].shape[2:]))
        for part in zip(*path, strict=True)
    ]
    # Of a series, a linearization takes only the times and which rows lead on.
    rows = eqx.tree_at(
        lambda series: (series.labels, series.linked), series, (plan.labels, constant(plan.linked))
    )
    return dataclasses.replace(_stacked(settings, rows, parts), spacing=plan.interval)
