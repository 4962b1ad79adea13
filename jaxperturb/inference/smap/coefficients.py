"""Local fits put back into the units of the series."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._support import cores
from ..._support.arrays import as_float, nan_unless
from ..._support.types import ArrayLike
from ...data.series import TimeSeries
from .library import Library, as_abundance, build_library, focal_rows, spans
from .regression import Candidates, local_fits
from .settings import Settings


class Estimates(NamedTuple):
    coefficients: Float[Array, "F S S*lags"]
    covariate_coefficients: Float[Array, "F S C"]
    intercept: Float[Array, "F S"]
    fitted: Float[Array, "F S"]
    predictions: Float[Array, "F S"]
    determined: Bool[Array, " F"]
    present: Bool[Array, " F"]


def estimate_at(
    settings: Settings,
    series: TimeSeries,
    library: Library,
    choice: Candidates,
    rows: Int[Array, " F"],
) -> Estimates:
    focal = focal_rows(settings, library, rows)
    fit = jax.tree.map(lambda leaf: leaf[0], local_fits(settings, library, focal, choice))
    present = fit.fitted_at_all & library.complete[rows]
    slopes = fit.slopes.T * library.y_scale[:, None] / library.x_scale
    fitted = library.unscaled_y(fit.fitted.T)
    predictors = focal.x.T * library.x_scale + library.x_mean
    intercept = fitted - (slopes * predictors[:, None]).sum(-1)
    state = jnp.nan_to_num(series.values[rows])
    predictions = as_abundance(settings, fitted, state, spans(series)[rows])
    slopes = nan_unless(present[:, None, None], slopes)
    size = len(series.species) * settings.lags
    return Estimates(
        coefficients=slopes[..., :size],
        covariate_coefficients=slopes[..., size:],
        intercept=nan_unless(present[:, None], intercept),
        fitted=nan_unless(present[:, None], fitted),
        predictions=nan_unless(present[:, None], predictions),
        determined=fit.determined & present,
        present=present,
    )


@eqx.filter_jit
def _at_rows(
    settings: Settings, series: TimeSeries, choice: Candidates, counts: Array, rows: Array
) -> Estimates:
    library = build_library(settings, series)
    library = dataclasses.replace(library, weight=library.weight * counts)
    return estimate_at(settings, series, library, choice, rows)


def estimate(
    settings: Settings, series: TimeSeries, choice: Candidates, counts: ArrayLike | None = None
) -> Estimates:
    """Fit at every row, with each row's pair taken `counts` times, or once."""
    shared = settings, series, choice, as_float(np.ones(len(series)) if counts is None else counts)
    return cores.over_rows(_at_rows, shared, np.arange(len(series)), len(series))
