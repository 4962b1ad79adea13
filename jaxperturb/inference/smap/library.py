"""A series laid out for regression: predictors, responses and the points to fit at."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._support.arrays import cast_float, nan_unless
from ...data.series import TimeSeries, z_scores
from .links import Allowed, restrictions
from .settings import Settings, delay_of


class Library(eqx.Module):
    """Each row's predictors and next response, centred and scaled. Missing entries are 0."""

    x: Float[Array, "N P"]
    y: Float[Array, "N S"]
    # How often each pair counts: 0 if it is unusable, random in a bootstrap.
    weight: Float[Array, " N"]
    ts: Float[Array, " N"]
    replicate: Int[Array, " N"]
    complete: Bool[Array, " N"]
    x_mean: Float[Array, " P"]
    x_scale: Float[Array, " P"]
    y_mean: Float[Array, " S"]
    y_scale: Float[Array, " S"]
    allowed: Allowed | None = eqx.field(static=True)

    def scaled_x(self, predictors: Float[Array, "... P"]) -> Float[Array, "... P"]:
        return (predictors - self.x_mean) / self.x_scale

    def unscaled_y(self, responses: Float[Array, "... S"]) -> Float[Array, "... S"]:
        return responses * self.y_scale + self.y_mean


class Focal(eqx.Module):
    """The points at which to fit, batch axis last.

    The units are those that distances and penalties use, as multiples of the library's scales.
    """

    x: Float[Array, "P F"]
    ts: Float[Array, " F"]
    row: Int[Array, " F"]
    replicate: Int[Array, " F"]
    x_unit: Float[Array, "P F"]
    y_unit: Float[Array, "S F"]


def _next(values: Array, linked: Array) -> Array:
    return nan_unless(jnp.append(linked, False)[:, None], jnp.roll(values, -1, 0))


def next_values(series: TimeSeries) -> Float[Array, "T S"]:
    return _next(series.values, series.linked)


def spans(series: TimeSeries) -> Float[Array, " T"]:
    """The time from each row to the next, or the usual interval where there is no next."""
    steps = jnp.diff(series.ts)
    usual = series.interval or jnp.nanmedian(nan_unless(series.linked, steps))
    return jnp.append(jnp.where(series.linked, steps, usual), usual)


def embed(series: TimeSeries, lags: int, spacing: int) -> Float[Array, "T S*lags"]:
    """[x(t), x(t − spacing), ...], NaN where that reaches across a gap or before the start."""
    if lags == 1:
        return series.values
    stretch = jnp.cumsum(~jnp.append(False, series.linked))
    earlier = np.arange(len(series))[:, None] - spacing * np.arange(lags)
    rows = np.maximum(earlier, 0)
    reached = (earlier >= 0) & (stretch[rows] == stretch[:, None])
    return nan_unless(reached[..., None], series.values[rows]).reshape(len(series), -1)


def embedded_states(settings: Settings, series: TimeSeries) -> Float[Array, "T D"]:
    """Every sample back to the oldest predictor: those between the lags are predictors later."""
    return embed(series, delay_of(settings) + 1, 1)


def predictor_columns(settings: Settings, species: int) -> Int[np.ndarray, " S*lags"]:
    """Where the predictors lie in an embedded state."""
    blocks = np.arange(species * (delay_of(settings) + 1)).reshape(-1, species)
    return blocks[:: settings.lag_spacing].ravel()


def predictors_at(
    settings: Settings, series: TimeSeries, states: Array, covariates: Array
) -> Float[Array, "... P"]:
    lagged = states[..., predictor_columns(settings, len(series.species))]
    return jnp.concatenate([lagged, covariates], -1)


def _responses(settings: Settings, series: TimeSeries) -> Array:
    if settings.response == "abundance":
        return next_values(series)
    positive = series.values > 0
    logs = nan_unless(positive, jnp.log(jnp.where(positive, series.values, 1)))
    change = _next(logs, series.linked) - logs
    if settings.response == "ricker":
        return change
    return nan_unless(jnp.isfinite(change), jnp.nan_to_num(change) / spans(series)[:, None])


def as_abundance(settings: Settings, response: Array, state: Array, span: Array) -> Array:
    """The next abundances that a fitted response implies."""
    if settings.response == "abundance":
        return response
    return state * jnp.exp(
        response * span[..., None] if settings.response == "growth" else response
    )


def per_predictor(settings: Settings, species: Array, covariates: Array) -> Array:
    return jnp.concatenate([species] * settings.lags + [covariates])


def build_library(settings: Settings, series: TimeSeries) -> Library:
    _, mean, scale = z_scores(series.values)
    _, covariate_mean, covariate_scale = z_scores(series.covariates)
    x_mean = per_predictor(settings, mean, covariate_mean)
    x_scale = per_predictor(settings, scale, covariate_scale)
    x = jnp.concatenate([embed(series, settings.lags, settings.lag_spacing), series.covariates], 1)
    y = _responses(settings, series)
    if settings.response != "abundance":
        mean, scale = jnp.zeros_like(mean), jnp.ones_like(scale)
    complete = jnp.isfinite(x).all(1)
    usable = complete & jnp.isfinite(y).all(1)
    replicate = series.labels.replicate
    return Library(
        x=(jnp.where(complete[:, None], x, x_mean) - x_mean) / x_scale,
        y=(jnp.where(usable[:, None], y, mean) - mean) / scale,
        weight=cast_float(usable),
        ts=series.ts,
        replicate=jnp.zeros(len(series), int) if replicate is None else replicate,
        complete=complete,
        x_mean=x_mean,
        x_scale=x_scale,
        y_mean=mean,
        y_scale=scale,
        allowed=restrictions(settings, series),
    )


def focal_rows(settings: Settings, library: Library, rows: Int[Array, " F"]) -> Focal:
    def units(scale: Array) -> Array:
        unit = jnp.ones_like(scale) if settings.standardize else 1 / scale
        return jnp.broadcast_to(unit[:, None], (len(scale), len(rows)))

    return Focal(
        x=library.x[rows].T,
        ts=library.ts[rows],
        row=rows,
        replicate=library.replicate[rows],
        x_unit=units(library.x_scale),
        y_unit=units(library.y_scale),
    )
