"""One-step forecast skill, scored alike for every estimator."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support import checks
from .._support.arrays import cast_float, nan_unless, safe_sqrt
from .._support.results import Result, tidy
from .._support.types import ArrayLike
from ..data.series import TimeSeries

if TYPE_CHECKING:
    import pandas as pd


class ForecastSkill(Result):
    """How well each species' next abundance is predicted; all shapes are (S,).

    Attributes:
        rmse: The root mean squared error, in the series' units.
        r2: 1 − MSE/variance. At 0 or below, the mean does as well. NaN for a species whose
            scored samples do not vary.
        r2_persistence: The same score for repeating the last value.
    """

    rmse: Float[Array, " S"]
    r2: Float[Array, " S"]
    r2_persistence: Float[Array, " S"]
    species: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, series: TimeSeries, predictions: ArrayLike) -> "ForecastSkill":
        """Score forecasts of your own.

        Args:
            series: The data.
            predictions: Row t is the forecast of row t + 1, (T, S). NaN is not scored.
        """
        shape = series.values.shape
        return forecast_skill(
            series, checks.array(predictions, "predictions", shape, allow_nan=True)
        )

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per species."""
        columns = {"rmse": self.rmse, "r2": self.r2, "r2_persistence": self.r2_persistence}
        return tidy([{"species": self.species}], columns)


@eqx.filter_jit
def forecast_skill(series: TimeSeries, predictions: Float[Array, "T S"]) -> ForecastSkill:
    """Row t of `predictions` is for row t + 1; NaN rows are not scored."""
    parts = jnp.stack([series.values[:-1], series.values[1:], predictions[:-1]])
    scored = jnp.isfinite(parts).all(0) & series.linked[:, None]
    last, observed, predicted = jnp.where(scored, parts, 0)

    def mean(values: Array) -> Array:
        return jnp.where(scored, values, 0).sum(0) / jnp.maximum(cast_float(scored).sum(0), 1)

    variance, error = mean((observed - mean(observed)) ** 2), mean((predicted - observed) ** 2)
    persistence_error, any_scored = mean((last - observed) ** 2), scored.any(0)
    varies = (scored & (observed < observed.max(0, initial=-jnp.inf, where=scored))).any(0)
    variance = jnp.where(varies, variance, 1)
    return ForecastSkill(
        rmse=nan_unless(any_scored, safe_sqrt(error)),
        r2=nan_unless(varies, 1 - error / variance),
        r2_persistence=nan_unless(varies, 1 - persistence_error / variance),
        species=series.species,
    )


def mean_r2(skill: ForecastSkill) -> tuple[float, float]:
    """Of the fit and of persistence, over the species that have a score."""
    scores = np.array([skill.r2, skill.r2_persistence])
    scored = scores[:, ~np.isnan(scores[0])]
    return tuple(scored.mean(1)) if scored.size else (np.nan, np.nan)


def first_held_out_row(series: TimeSeries) -> int:
    """Leave-future-out validation forecasts from this row on, counted in order of time."""
    return max(len(series) // 2 - 1, 0)
