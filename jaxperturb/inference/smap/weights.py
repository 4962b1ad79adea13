"""How much each library pair counts at each focal point."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import _linalg as la
from ..._support.arrays import cast_float, safe_sqrt
from .library import Focal, Library, per_predictor
from .settings import Settings, left_out_radius


def _distances(settings: Settings, library: Library, focal: Focal) -> Float[Array, "F N"]:
    if settings.kernel == "time":
        return jnp.abs(focal.ts[:, None] - library.ts)
    stretch = 1 / focal.x_unit
    if settings.length_scales is not None:
        lengths = jnp.asarray(settings.length_scales, stretch.dtype)
        covariates = jnp.ones(len(stretch) - settings.lags * len(lengths))
        stretch = stretch / per_predictor(settings, lengths, covariates)[:, None]
    offsets = (focal.x[:, :, None] - library.x.T[:, None]) * stretch[:, :, None]
    return safe_sqrt(la.total(offsets**2))


def scaled_distances(
    settings: Settings, library: Library, focal: Focal, past_only: bool
) -> Float[Array, "F N"]:
    """The exponent of the weight per unit of θ, less its least value; -1 for excluded pairs.

    Taking off the least value changes no fit, and keeps the weights from all underflowing.
    """
    allowed = (library.weight > 0)[None]
    if left_out_radius(settings) >= 0:
        rows_apart = jnp.abs(focal.row[:, None] - jnp.arange(len(library.ts)))
        near = rows_apart <= left_out_radius(settings)
        allowed &= ~(near & (focal.replicate[:, None] == library.replicate))
    if past_only:
        allowed &= jnp.roll(library.ts, -1) <= focal.ts[:, None]
    distance = _distances(settings, library, focal)
    mean = jnp.where(allowed, distance, 0).sum(1) / jnp.maximum(cast_float(allowed).sum(1), 1)
    least = jax.lax.stop_gradient(jnp.where(allowed, distance, jnp.inf)).min(1)
    power = 2 if settings.weighting == "squared" else 1
    rate = power / jnp.where(mean > 0, mean, 1)
    excess = distance - jnp.where(jnp.isfinite(least), least, 0)[:, None]
    return jnp.where(allowed, excess * rate[:, None], -1)


def kernel_weights(distances: Array, theta: float | Array) -> Array:
    """w = exp(−θ·d/d̄) from `scaled_distances`, and 0 for excluded pairs."""
    # The threshold leaves room for the nearest pair's excess rounding to just below zero.
    allowed = distances > -0.5
    return jnp.where(allowed, jnp.exp(-theta * jnp.where(allowed, distances, 0)), 0)
