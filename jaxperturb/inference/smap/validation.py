"""Out-of-sample losses of an S-map. All responses are scored on the abundances they predict."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support import chunks, cores
from ..._support.arrays import as_float, cast_float, nan_unless, safe_sqrt
from ...data.series import TimeSeries, z_scores
from ..skill import first_held_out_row
from .coefficients import estimate
from .library import (
    Focal,
    Library,
    as_abundance,
    build_library,
    embed,
    focal_rows,
    next_values,
    per_predictor,
    spans,
)
from .regression import Candidates, local_fits
from .settings import Settings

VALIDATIONS = ("leave_one_out", "leave_future_out")
_CANDIDATES_AT_ONCE = 16
# Z-scores with less variance than this are constant so far, and keep the whole series' scale.
_LEAST_VARIANCE = 1e-12


def _scale_so_far(values: Array, order: Array, counts: Array) -> Array:
    """The standard deviation of the earliest `counts` rows, as a share of that of all rows."""
    scores, present = z_scores(values)[0][order], cast_float(jnp.isfinite(values))[order]
    n, total, squares = (jnp.cumsum(part, 0)[counts - 1] for part in (present, scores, scores**2))
    variance = (squares - total**2 / jnp.maximum(n, 1)) / jnp.maximum(n - 1, 1)
    return jnp.sqrt(jnp.where(variance > _LEAST_VARIANCE, variance, 1)).T


def _later_half(settings: Settings, series: TimeSeries, library: Library) -> Focal:
    """Focal points from the middle of the series on, each standardised on its own past."""
    order = jnp.argsort(series.ts)
    focal = focal_rows(settings, library, order[first_held_out_row(series) :])
    if not settings.standardize:
        return focal
    counts = jnp.searchsorted(series.ts[order], focal.ts, side="right")
    species = _scale_so_far(series.values, order, counts)
    x_unit = per_predictor(settings, species, _scale_so_far(series.covariates, order, counts))
    y_unit = species if settings.response == "abundance" else focal.y_unit
    return dataclasses.replace(focal, x_unit=x_unit, y_unit=y_unit)


@eqx.filter_jit
def _loss(
    settings: Settings,
    series: TimeSeries,
    predicted: Array,
    rows: Array | np.ndarray,
    lags: int,
    future: bool,
) -> Float[Array, ""]:
    """The loss of predictions from these rows. NaN marks a row that could not be fitted."""
    following = next_values(series)[rows]
    eligible = jnp.append(series.linked, False)[rows] & jnp.isfinite(following).all(1)
    eligible &= jnp.isfinite(embed(series, lags, settings.lag_spacing)).all(1)[rows]
    scored, observed = (eligible & ~jnp.isnan(predicted).any(1))[:, None], jnp.nan_to_num(following)

    def mean(values: Array) -> Array:
        return jnp.where(scored, values, 0).sum(0) / cast_float(scored).sum()

    error = mean((jnp.where(scored, predicted, 0) - observed) ** 2)
    if future:
        return jnp.mean(error / mean((observed - mean(observed)) ** 2))
    return jnp.mean(safe_sqrt(error) / (z_scores(series.values)[2] if settings.standardize else 1))


def losses(
    settings: Settings, series: TimeSeries, candidates: Candidates, validation: str, lags: int
) -> Float[Array, " H"]:
    """Mean over species of the RMSE (leave-one-out) or of 1 − R² (leave-future-out).

    Only rows that could hold `lags` lags are scored, so that embeddings compare fairly.
    """
    library, future = build_library(settings, series), validation == "leave_future_out"
    if future:
        focal = _later_half(settings, series, library)
    else:
        focal = focal_rows(settings, library, jnp.arange(len(series)))
    rows = focal.row
    embedded = jnp.isfinite(embed(series, lags, settings.lag_spacing)).all(1)
    eligible = ((library.weight > 0) & embedded)[rows]
    state = jnp.nan_to_num(series.values[rows])

    def score(fitted: Array, fitted_at_all: Array) -> Array:
        usable = (eligible & fitted_at_all)[:, None]
        response = jnp.where(usable, library.unscaled_y(fitted.T), 0)
        predicted = as_abundance(settings, response, state, spans(series)[rows])
        return _loss(settings, series, nan_unless(usable, predicted), rows, lags, future)

    fits = local_fits(settings, library, focal, candidates, past_only=future)
    return jax.vmap(score)(fits.fitted, fits.fitted_at_all)


@eqx.filter_jit
def _in_groups(
    settings: Settings, series: TimeSeries, validation: str, lags: int, candidates: Candidates
) -> Float[Array, " H"]:
    count = len(candidates.theta)
    width = chunks.chunk_size(count, 1, _CANDIDATES_AT_ONCE)
    groups = chunks.split(candidates, width)
    results = jax.lax.map(lambda group: losses(settings, series, group, validation, lags), groups)
    return chunks.join(results, count)


def grid_losses(
    settings: Settings, series: TimeSeries, candidates: Candidates, validation: str, lags: int
) -> Float[Array, " H"]:
    """`losses` for any number of candidates, a few at a time to bound memory."""
    shared = settings, series, validation, lags
    return cores.over_rows(_in_groups, shared, candidates, len(series) ** 2)


def losses_by_refitting(settings: Settings, series: TimeSeries, candidates: Candidates) -> Array:
    """The leave-one-out `losses`, with the predictions taken from one whole fit per candidate."""
    rows, candidates = np.arange(len(series)), jax.tree.map(np.asarray, candidates)

    def loss(index: int) -> Array:
        choice = jax.tree.map(lambda leaf: as_float(leaf[[index]]), candidates)
        predicted = estimate(settings, series, choice).predictions
        return _loss(settings, series, predicted, rows, settings.lags, False)

    return as_float([loss(index) for index in range(len(candidates.theta))])


@eqx.filter_jit
def future_predictions(
    settings: Settings, series: TimeSeries, choice: Candidates
) -> Float[Array, "T S"]:
    """Predictions from each row of the second half, made from its past only; NaN before."""
    library = build_library(settings, series)
    focal = _later_half(settings, series, library)
    fit, rows = local_fits(settings, library, focal, choice, past_only=True), focal.row
    response = library.unscaled_y(fit.fitted[0].T)
    ahead = as_abundance(settings, response, series.values[rows], spans(series)[rows])
    ahead = nan_unless((fit.fitted_at_all[0] & library.complete[rows])[:, None], ahead)
    return jnp.full_like(series.values, jnp.nan).at[rows].set(ahead)
