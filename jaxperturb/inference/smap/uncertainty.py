"""Standard errors and the bootstrap of an S-map."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._support import chunks
from ..._support.arrays import cast_float, constant, is_traced, nan_unless, safe_sqrt
from ..._support.types import ArrayLike
from ...data.series import TimeSeries
from ...linearization import Linearization
from .coefficients import Estimates, estimate
from .jacobians import to_linearization
from .library import Focal, build_library, focal_rows
from .links import Sources, restrictions
from .regression import Candidates, floats_to_solve
from .settings import Settings
from .weights import kernel_weights, scaled_distances

# How often a pair is drawn is Poisson with mean 1. A table compiles faster than JAX's sampler.
_POISSON_CDF = np.cumsum([1 / math.e / math.factorial(k) for k in range(10)])
# With less than this share of the noise left in the residuals, they cannot measure it.
_LEAST_RESIDUAL_SHARE = 1e-6
_CHUNK_FLOATS = 200_000
# The weights, or the solver's matrices, of the bootstrap draws that are refitted together.
_DRAWS_FLOATS = 100_000


def _sandwich(
    x: Float[Array, "N P"],
    y: Float[Array, "N S"],
    weights: Float[Array, " N"],
    slopes: Float[Array, "S P"],
    ridge: Float[Array, " P"],
) -> Float[Array, "S P"]:
    """The standard errors of one regression, on centred data."""
    gram, squared = (x.T * weights) @ x, (x.T * weights**2) @ x
    inverse = jnp.linalg.inv(gram + jnp.diag(ridge))
    sandwich = inverse @ squared @ inverse
    # The share of the noise variance that is expected to remain in the residuals.
    left = 1 - (weights**2).sum() - 2 * jnp.trace(inverse @ squared) + jnp.trace(sandwich @ gram)
    noise = weights @ (y - x @ slopes.T) ** 2 / left
    return nan_unless(left > _LEAST_RESIDUAL_SHARE, safe_sqrt(noise[:, None] * jnp.diag(sandwich)))


@eqx.filter_jit
def standard_errors(
    settings: Settings, series: TimeSeries, estimates: Estimates
) -> Float[Array, "T S S*lags"]:
    """The sandwich formula: kernel weights say how near a pair is, not how precise.

    Cov(β) = σ²·G⁻¹(XᵀW²X)G⁻¹, where G = XᵀWX + ridge and the weights W sum to 1.
    """
    library = build_library(settings, series)
    rows, predictors = library.x.shape
    to_scaled = library.x_scale / library.y_scale[:, None]
    slopes = jnp.concatenate([estimates.coefficients, estimates.covariate_coefficients], -1)
    slopes = jnp.nan_to_num(slopes) * to_scaled

    def one(inputs: tuple[Focal, Array]) -> Array:
        focal, slopes = jax.tree.map(lambda leaf: leaf[..., None], inputs[0]), inputs[1]
        weights = kernel_weights(
            scaled_distances(settings, library, focal, False)[0], settings.theta
        )
        weights = weights / jnp.maximum(weights.sum(), 1e-30)
        x, y = library.x - weights @ library.x, library.y - weights @ library.y
        ridge = settings.penalty * focal.x_unit[:, 0] ** 2
        if library.allowed is None:
            return _sandwich(x, y, weights, slopes, ridge)

        def alone(species: tuple[Array, ...]) -> Array:
            index, used, y, slopes = species
            own, padded = jnp.where(used, x[:, index], 0), jnp.where(used, ridge[index], 1)
            return _sandwich(own, y[:, None], weights, slopes[None, index], padded)[0]

        sources = Sources.of(library.allowed)
        errors = jax.lax.map(alone, (sources.columns.T, sources.used.T, y.T, slopes))
        return sources.among_all(errors.T[..., None], predictors)[..., 0].T

    focal = jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf, -1, 0), focal_rows(settings, library, jnp.arange(rows))
    )
    width = chunks.chunk_size(rows, rows * predictors, _CHUNK_FLOATS)
    with jax.default_matmul_precision("highest"):
        errors = jax.lax.map(one, (focal, slopes), batch_size=width) / to_scaled
    return nan_unless(
        estimates.determined[:, None, None], errors[..., : estimates.coefficients.shape[-1]]
    )


@eqx.filter_jit
def resampled_counts(key: PRNGKeyArray, draws: int, rows: int) -> Float[Array, "draws rows"]:
    uniform = jax.vmap(lambda key: jr.uniform(key, (rows,)))(jr.split(key, draws))
    return cast_float((uniform[..., None] > _POISSON_CDF).sum(-1))


def _refit(
    settings: Settings, series: TimeSeries, choice: Candidates, states: Array, counts: ArrayLike
) -> Linearization:
    estimates = estimate(settings, series, choice, counts)
    return to_linearization(settings, series, estimates.coefficients, estimates.fitted, states)


def _draws_at_once(settings: Settings, series: TimeSeries, choice: Candidates, draws: int) -> int:
    species = len(series.species)
    predictors = species * settings.lags + len(series.covariate_names)
    solver_floats = floats_to_solve(predictors, species, restrictions(settings, series), choice)
    return chunks.chunk_size(draws, len(series) * max(len(series), solver_floats), _DRAWS_FLOATS)


@eqx.filter_jit
def _refit_in_chunks(
    shared: tuple[Settings, TimeSeries, Candidates, Array], counts: Array, width: int
) -> Linearization:
    refit = functools.partial(_refit, *shared)
    if width == 1:
        return jax.lax.map(refit, counts)
    refits = jax.lax.map(jax.vmap(refit), counts[chunks.padded_rows(len(counts), width)])
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[: len(counts)], refits)


def bootstrap(
    settings: Settings,
    series: TimeSeries,
    choice: Candidates,
    states: Array,
    draws: int,
    key: PRNGKeyArray,
) -> Linearization:
    """Refit with the pairs resampled. One resample serves all focal points, so a window's steps
    err together as they really do."""
    shared, counts = (settings, series, choice, states), resampled_counts(key, draws, len(series))
    if is_traced((shared, counts)) or not chunks.on_cpu():
        return _refit_in_chunks(shared, counts, _draws_at_once(settings, series, choice, draws))
    # One draw keeps a CPU busy, and reusing the programs of the fit saves seconds of compilation.
    refits = [_refit(*shared, row) for row in np.asarray(counts)]
    return jax.tree.map(lambda *leaves: constant(np.stack(leaves)), *refits)
