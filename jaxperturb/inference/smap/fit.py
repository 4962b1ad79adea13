"""The result of fitting an S-map."""

import dataclasses
from typing import TYPE_CHECKING, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._support import checks
from ..._support.arrays import as_float, concrete, floats_to_arrays
from ..._support.errors import DataError
from ..._support.results import SeriesResult, tidy
from ..._support.types import ArrayLike
from ...data.series import TimeSeries
from ...linearization import Linearization
from ..archive import Arrays, Record
from ..base import Description, Fit
from ..forecast import Forecast
from ..future import FuturePlan
from ..skill import ForecastSkill, forecast_skill
from .coefficients import Estimates, estimate
from .forecasting import iterate
from .futures import futures
from .jacobians import lagged_names, to_linearization
from .regression import Candidates
from .saving import packed
from .settings import Settings
from .uncertainty import bootstrap, standard_errors
from .validation import VALIDATIONS, future_predictions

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
        over all species at lag 0, then at lag `lag_spacing`, and so on.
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
        """The local dynamics, in the series' units.

        With lags, its state is every sample back to the oldest lag, so that a step is one sample.
        """
        return to_linearization(
            self.estimator, self.series, self.coefficients, self.estimates.fitted, self.states
        )

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per time, species and predictor."""
        sources = lagged_names(self.species, self.estimator.lags, self.estimator.lag_spacing)
        sources += self.series.covariate_names
        slopes = np.concatenate([self.coefficients, self.covariate_coefficients], -1)
        axes = [self.labels.rows(), {"species": self.species}, {"source": sources}]
        return tidy(axes, {"coefficient": slopes, "intercept": self.intercept})


class SMapFit(LocalRegressions, Fit):  # type: ignore
    """An `SMap` fitted at every row of a series.

    At row t the response is `intercept[t] + coefficients[t] @ x(t)`, plus the covariates' part.

    Attributes:
        estimator: The `SMap` that made this fit.
        series: The data.
    """

    def skill(
        self, validation: Literal["leave_one_out", "leave_future_out"] = "leave_one_out"
    ) -> ForecastSkill:
        """Out-of-sample skill one step ahead, by either of the validations of `tune`.

        Args:
            validation: `"leave_one_out"` drops each point's own pair. `"leave_future_out"` predicts
                the second half from its past only.
        """
        checks.one_of(validation, "validation", VALIDATIONS)
        return forecast_skill(self.series, self._held_out(validation))

    def _held_out(self, validation: str) -> Float[Array, "T S"]:
        if validation == "leave_one_out" and self.estimator.leave_out:
            return self.predictions
        settings = floats_to_arrays(dataclasses.replace(self.estimator, leave_out=True))
        arguments = settings, self.series, Candidates.from_settings(self.estimator)
        future = validation == "leave_future_out"
        return future_predictions(*arguments) if future else estimate(*arguments).predictions

    def contents(self) -> tuple[Record, Arrays]:
        """What `save` writes beside the series."""
        return packed(self.estimator, self.estimates)

    def describe(self) -> Description:
        """How a report speaks of this fit."""
        record = self.contents()[0]
        defaults = dataclasses.asdict(Settings())
        shown = {name: record[name] for name in ("response", "theta", "penalty")}
        shown |= {
            name: value for name, value in record.items() if value != defaults.get(name, value)
        }
        return Description(
            validation=f"leaving one out, with θ = {record['theta']:g}",
            caveat="Observation error biases an S-map's slopes, and the intervals do not include "
            "that bias. If the counts are noisy, compare with --method latent.",
            settings={"smap": shown},
        )

    def standard_errors(self) -> Float[Array, "T S S"]:
        """The standard errors of `coefficients`, for noise of a locally constant variance."""
        if Candidates.from_settings(self.estimator).lasso is not None:
            raise ValueError("with l1_ratio > 0 there is no formula for them; use .ensemble(...)")
        return standard_errors(floats_to_arrays(self.estimator), self.series, self.estimates)

    def ensemble(self, draws: int, *, key: PRNGKeyArray) -> Linearization:
        """Bootstrap refits, stacked along a first axis, for `jp.intervals`.

        Pairs of consecutive rows are resampled, and the hyperparameters are kept.

        Args:
            draws: How many, at least 2.
            key: A `jax.random.key`.
        """
        draws = checks.count(draws, "draws", 2)
        settings = floats_to_arrays(self.estimator)
        choice = Candidates.from_settings(self.estimator)
        return bootstrap(settings, self.series, choice, self.states, draws, key)

    def futures(self, plan: FuturePlan, key: PRNGKeyArray) -> Linearization:
        """What `forecast_ensemble` returns: the refits of `ensemble`, run on with shocks.

        The last sample is taken as exact, and shocks are resampled leave-one-out errors. A species
        that was never negative stays so. A replicate whose last row is incomplete is NaN.

        Args:
            plan: The futures that are wanted.
            key: A `jax.random.key`.
        """
        settings = floats_to_arrays(self.estimator)
        choice = Candidates.from_settings(self.estimator)
        predictions = self._held_out("leave_one_out")
        return futures(settings, self.series, choice, self.states, predictions, plan, key)

    def forecast(self, steps: int = 1, *, covariates: ArrayLike | None = None) -> Forecast:
        """Forecast from the last row of each replicate.

        Args:
            steps: How many sampling intervals ahead.
            covariates: If the series has covariates, their values at all forecast times but the
                last, (steps − 1, C).
        """
        series = self.series
        shape = (checks.count(steps, "steps") - 1, len(self.series.covariate_names))
        if 0 in shape:
            covariates = as_float(np.zeros(shape))
        elif covariates is None:
            raise ValueError(f"forecasting {steps} steps needs future covariates= of shape {shape}")
        else:
            covariates = checks.array(covariates, "covariates", shape)
        rows = np.flatnonzero(np.diff(series.labels.replicate_codes(), append=-1))
        present, states = concrete(self.estimates.present), concrete(self.states)
        if steps > 1 and present is not None and states is not None:
            # Later steps use the samples between the lags.
            present = present & np.isfinite(states).all(1)
        if present is not None and not present[rows].all():
            raise DataError(
                f"the row at time {float(series.ts[rows[np.argmin(present[rows])]]):g} lacks "
                "a value to forecast from; drop the incomplete rows at the end"
            )
        settings = floats_to_arrays(self.estimator)
        choice = Candidates.from_settings(self.estimator)
        values = iterate(settings, series, choice, jnp.asarray(rows), covariates)
        return Forecast(values=values, labels=series.labels.select(rows))
