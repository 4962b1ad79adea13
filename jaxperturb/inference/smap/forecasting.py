"""Iterating an S-map past the end of its series."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...data.series import TimeSeries
from .library import as_abundance, build_library, embedded_states, focal_rows, predictors_at, spans
from .regression import Candidates, local_fits
from .settings import Settings


@eqx.filter_jit
def iterate(
    settings: Settings,
    series: TimeSeries,
    choice: Candidates,
    rows: Array,
    covariates: Float[Array, "steps-1 C"],
) -> Float[Array, "n steps S"]:
    """Each forecast becomes the next focal state; the library stays the observed one."""
    library, species = build_library(settings, series), len(series.species)
    focal, span = focal_rows(settings, library, rows), spans(series)[rows]
    later = jnp.broadcast_to(covariates[:, None], (len(covariates), len(rows), covariates.shape[1]))
    drivers = jnp.concatenate([series.covariates[rows][None], later])
    everything = dataclasses.replace(settings, leave_out=False, exclusion_radius=0)

    def step(carry: tuple[Array, Array], drivers: Array) -> tuple[tuple[Array, Array], Array]:
        state, now = carry
        x = library.scaled_x(predictors_at(settings, series, state, drivers))
        fit = local_fits(everything, library, dataclasses.replace(focal, x=x.T, ts=now), choice)
        response = library.unscaled_y(fit.fitted[0].T)
        ahead = as_abundance(settings, response, state[:, :species], span)
        return (jnp.concatenate([ahead, state[:, :-species]], 1), now + span), ahead

    start = embedded_states(settings, series)[rows], focal.ts
    return jnp.swapaxes(jax.lax.scan(step, start, drivers)[1], 0, 1)
