"""One estimate of each metric from many draws of it.

The metrics of the average dynamics are not the average metrics: a link of unknown sign averages to
nothing, yet spreads a pulse whichever sign it has.
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Float

from .._support.arrays import as_float, nan_unless
from ..metrics.growth import GrowthRates
from ..metrics.species import Sensitivity, spread_fields


def interquartile_mean(draws: Array | np.ndarray) -> np.ndarray:
    """Along the first axis. NaN is left out, unless it is in most draws."""
    ordered = np.sort(draws, axis=0)
    count = (ordered == ordered).sum(0)
    places = np.arange(len(ordered)).reshape(-1, *[1] * count.ndim)
    middle = (places >= count // 4) & (places < count - count // 4)
    with np.errstate(invalid="ignore"):
        mean = ordered.sum(0, where=middle) / middle.sum(0)
    return np.where(2 * count >= len(ordered), mean, np.nan)


def central_rates(like: GrowthRates, draws: GrowthRates) -> GrowthRates:
    """`like` gives the labels and the horizon."""
    names = "min", "median", "max"
    middles = {name: as_float(interquartile_mean(getattr(draws, name))) for name in names}
    return dataclasses.replace(like, **middles)


@jax.jit
def _fields(correlation: Array, log_share: Array, log_total: Array, log_correlation: Array) -> dict:
    logs = jax.nn.log_softmax(log_share) + log_total[:, None]
    fields = spread_fields(correlation, logs, logs.sum(1) + log_correlation)
    known = log_total == log_total
    return {name: nan_unless(known, field.T).T for name, field in fields.items()}


def central_sensitivity(
    like: Sensitivity, draws: Sensitivity, log_mean_square: Float[np.ndarray, " T"]
) -> Sensitivity:
    """`log_mean_square` sets the size of the spread, so that it agrees with the median rate."""
    share, correlation = np.asarray(draws.share), np.asarray(draws.correlation)
    known = np.isfinite(correlation)
    with np.errstate(invalid="ignore"):
        # A trimmed mean of correlation matrices need not be one.
        correlation = correlation.sum(0, where=known) / known.sum(0)
    parts = (
        correlation,
        interquartile_mean(np.log(np.maximum(share, np.finfo(share.dtype).tiny))),
        log_mean_square + np.log(share.shape[-1]),
        interquartile_mean(draws.log_correlation),
    )
    return dataclasses.replace(like, **_fields(*map(as_float, parts)))
