"""The result of fitting an S-map."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._support.results import SeriesResult, tidy
from ...data.series import TimeSeries
from ...linearization import Linearization
from ..skill import ForecastSkill, forecast_skill
from .coefficients import Estimates
from .jacobians import embedded_states, lagged_names, to_linearization
from .settings import Settings

if TYPE_CHECKING:
    import pandas as pd


class LocalRegressions(SeriesResult):
    """One regression per row. Rows with a missing predictor are NaN."""

    estimator: Settings = eqx.field(repr=False)
    series: TimeSeries = eqx.field(repr=False)
    estimates: Estimates = eqx.field(repr=False)
    states: Float[Array, "T S"] = eqx.field(repr=False)

    def _shown(self) -> list[str]:
        return ["coefficients", "predictions", "species"]

    @property
    def coefficients(self) -> Float[Array, "T S S"]:
        """`[t, i, j]` is the slope of species i's response on species j, in the series' units.

        For the abundance response that is the one-step propagator. With lags, the last axis runs
        over all species at lag 0, then at lag 1, and so on.
        """
        return self.estimates.coefficients

    @property
    def covariate_coefficients(self) -> Float[Array, "T S C"]:
        """The slopes on the covariates."""
        return self.estimates.covariate_coefficients

    @property
    def intercept(self) -> Float[Array, "T S"]:
        """The fitted response is this plus the slopes times the predictors."""
        return self.estimates.intercept

    @property
    def predictions(self) -> Float[Array, "T S"]:
        """Row t is the prediction of the next sample's abundances, whatever the response."""
        return self.estimates.predictions

    @property
    def determined(self) -> Bool[Array, " T"]:
        """Whether the data pin down every coefficient at each time."""
        return self.estimates.determined

    @property
    def linearization(self) -> Linearization:
        """The local dynamics, in the series' units."""
        return to_linearization(
            self.estimator, self.series, self.coefficients, self.estimates.fitted, self.states
        )

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per time, species and predictor."""
        sources = lagged_names(self.species, self.estimator.lags) + self.series.covariate_names
        slopes = np.concatenate([self.coefficients, self.covariate_coefficients], -1)
        axes = [self.labels.rows(), {"species": self.species}, {"source": sources}]
        return tidy(axes, {"coefficient": slopes, "intercept": self.intercept})


class SMapFit(LocalRegressions):
    """An S-map fitted at every row of a series."""

    @classmethod
    def of(cls, estimator: Settings, series: TimeSeries, estimates: Estimates) -> "SMapFit":
        states = embedded_states(estimator, series)
        return cls(estimator, series, estimates, states, labels=series.labels)

    def skill(self) -> ForecastSkill:
        """One-step forecast skill. It is out of sample only if the estimator has `leave_out`."""
        return forecast_skill(self.series, self.predictions)
