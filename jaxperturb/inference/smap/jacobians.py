"""From regression slopes to a `Linearization` (Medeiros, Neubert, Sosik and Munch, S7)."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ... import _linalg as la
from ..._support.arrays import constant, floats_to_arrays, nan_unless
from ...data.series import TimeSeries
from ...linearization import Linearization, Propagators
from .library import predictor_columns, spans
from .settings import Settings, delay_of


def _jacobians(
    settings: Settings, slopes: Array, fitted: Array, states: Array
) -> tuple[Array, Array]:
    """Each row's Jacobian, and the value of the dynamics that it is the derivative of."""
    species, size = slopes.shape[1], states.shape[1]
    if size > slopes.shape[2]:
        spread = jnp.zeros((len(slopes), species, size), slopes.dtype)
        slopes = spread.at[..., predictor_columns(settings, species)].set(slopes)
    x, own = states[:, :species], jnp.eye(species, size)
    if settings.response == "growth":
        # dx/dt = x·g(x), so J = diag(x)·β + diag(g).
        return x[:, :, None] * slopes + fitted[:, :, None] * own, x * fitted
    if settings.response == "ricker":
        # x(t+1) = x·exp G(x), so J = diag(exp G)·(I + diag(x)·β).
        factor = jnp.exp(fitted)
        slopes, fitted = factor[:, :, None] * (own + x[:, :, None] * slopes), x * factor
    # With lags, the further rows of the companion matrix move each sample one lag back.
    shift = jnp.broadcast_to(jnp.eye(size - species, size), (len(x), size - species, size))
    return jnp.concatenate([slopes, shift], 1), jnp.concatenate([fitted, states[:, :-species]], 1)


@eqx.filter_jit
def _parts(
    settings: Settings, series: TimeSeries, slopes: Array, fitted: Array, states: Array
) -> tuple[Propagators, Array, Array, Array]:
    present = jnp.isfinite(fitted).all(1)
    jacobians, motion = _jacobians(settings, *map(jnp.nan_to_num, (slopes, fitted, states)))
    jacobians = nan_unless(present[:, None, None], jacobians)
    durations = spans(series)
    if settings.response == "growth":
        steps = Propagators.from_rates(la.batch_last(jacobians), durations)
        ends = jnp.nan_to_num(states) * jnp.exp(jnp.nan_to_num(fitted) * durations[:, None])
    else:
        ends = motion
        durations = jnp.full_like(durations, series.interval or durations[-1])
        steps = Propagators.from_matrices(la.batch_last(jacobians), durations)
    steps = steps.take(slice(-1)).only_where(series.linked)
    known = present[:, None]
    if settings.lag_spacing > 1:
        # A sample between the lags can be missing where the fit is not.
        known &= jnp.isfinite(jnp.concatenate([fitted, states[:, : -fitted.shape[1]]], 1))
    # Errors multiply the abundances only where the response is a growth rate.
    arrivals = jnp.roll(ends, 1, 0) if settings.response in ("growth", "ricker") else states
    return steps, jacobians, nan_unless(known, motion), arrivals


def lagged_names(species: tuple[str, ...], lags: int, spacing: int) -> tuple[str, ...]:
    earlier = range(spacing, lags * spacing, spacing)
    return species + tuple(f"{name} (lag {lag})" for lag in earlier for name in species)


def to_linearization(
    settings: Settings, series: TimeSeries, slopes: Array, fitted: Array, states: Array
) -> Linearization:
    parts = _parts(floats_to_arrays(settings), series, slopes, fitted, states)
    steps, jacobians, motion, arrivals = parts
    return Linearization(
        propagators=steps,
        states=states,
        jacobians=jacobians,
        ok=constant(np.True_),
        time="continuous" if settings.response == "growth" else "discrete",
        spacing=series.interval if series.even else None,
        motion=motion,
        arrivals=arrivals,
        delay=delay_of(settings),
        labels=dataclasses.replace(
            series.labels, species=lagged_names(series.species, delay_of(settings) + 1, 1)
        ),
    )
