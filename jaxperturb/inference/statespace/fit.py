"""The result of fitting a `StateSpace`."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from ..._support import checks
from ..._support.arrays import as_float, constant
from ..._support.progress import working
from ..._support.results import SeriesResult, tidy
from ...data.series import TimeSeries
from ...linearization import Linearization
from ..archive import Arrays, Record
from ..base import Description, Fit
from ..future import FuturePlan
from ..skill import ForecastSkill
from .doubts import doubts_about, doubts_about_the_period, doubts_about_zeros
from .futures import futures
from .members import local_at, pooled_draws, to_linearization
from .mixture import Mixture
from .preparing import split_effort
from .saving import packed
from .settings import Settings, data_for
from .validation import held_out_forecasts
from .wording import SEASON_IS_REAL, model_in_words


def held_out_half(settings: Settings, series: TimeSeries) -> np.ndarray:
    """Row t is the forecast of row t + 1, and NaN in the first half."""
    with jax.enable_x64(True), working("Forecasting the held-out half", "fits") as tick:
        return held_out_forecasts(settings, series, tick)


class StateSpaceFit(SeriesResult, Fit):
    """The dynamics, true states and noise levels, averaged over the models that fit well."""

    estimator: Settings = eqx.field(repr=False)  # type: ignore
    series: TimeSeries = eqx.field(repr=False)
    mixture: Mixture = eqx.field(static=True, repr=False)

    def _shown(self) -> list[str]:
        return ["states", "observation_noise", "process_noise", "memory", "species"]

    @property
    def models(self) -> pd.DataFrame:
        """One row per model that was tried, with its log evidence and weight.

        The best is first, and those with no weight are last.
        """
        return pd.DataFrame(self.mixture.models)

    @property
    def states(self) -> Float[Array, "T S"]:
        """The smoothed abundances, missing cells included; at the mean effort.

        Where a species is absent it has a trace, below all that was seen.
        """
        return as_float(self.mixture.local.states)

    @property
    def observation_noise(self) -> Float[Array, " S"]:
        """In the best model, a typical sample's relative error; for counts, beyond Poisson's."""
        return as_float(self.mixture.observation_noise)

    @property
    def process_noise(self) -> Float[Array, " S"]:
        """In the best model, the sd of a typical shock to log abundance over one time unit.

        It includes any catastrophes, hidden drivers and shocks that replicates share.
        """
        return as_float(np.sqrt(np.diag(self.mixture.process_covariance)))

    @property
    def process_correlation(self) -> Float[Array, "S S"]:
        """In the best model, the correlation of those shocks between species."""
        return (
            as_float(self.mixture.process_covariance)
            / self.process_noise
            / self.process_noise[:, None]
        )

    @property
    def memory(self) -> float:
        """The largest share of a species' forecast error that earlier samples explain.

        It is 0 unless that is beyond chance. Otherwise the present abundances are not the whole
        state: a species, a life stage or a driver is missing. The errors are those of the best
        model without hidden drivers, which could soak up the traces of a species too.
        """
        return self.mixture.memory

    @property
    def linearization(self) -> Linearization:
        """The steps from each sample to the next. Its time is discrete, even for a flow."""
        return to_linearization(self.series, self.mixture.local)

    def ensemble(self, draws: int, *, key: PRNGKeyArray) -> Linearization:
        """Draws that vary in the model, its terms, the noise levels, the weights and the states.

        They come from a pool that the fit holds, of about 200, or 100 above 12 species. More
        than that will repeat.

        Args:
            draws: How many.
            key: A `jax.random.key`.
        """
        members = self.mixture.members
        drawn = pooled_draws(members, checks.count(draws, "draws", 2), key)
        each = [to_linearization(self.series, local_at(members[i], draw)) for i, draw in drawn]
        return jax.tree.map(lambda *leaves: constant(np.stack(leaves)), *each)

    def futures(self, plan: FuturePlan, key: PRNGKeyArray) -> Linearization:
        """Each draw is run on, with shocks that are resampled from its own past."""
        return futures(self.mixture, data_for(self.estimator, self.series), plan, key)

    def skill(self) -> ForecastSkill:
        """Held-out skill: weigh the models on the first half, then forecast the second.

        Forecasts are one sample ahead, and the models are refitted as the rows come in. So this
        compares with `SMapFit.skill("leave_future_out")`. It costs a second fit.
        """
        return ForecastSkill.of(self.series, held_out_half(self.estimator, self.series))

    def abundances(self) -> np.ndarray:
        """The samples at the mean effort."""
        effort = split_effort(self.series, self.estimator.effort)[0]
        return np.asarray(self.series.values) / effort[:, None]

    def _settings(self) -> Record:
        names = (field.name for field in dataclasses.fields(Settings))
        record = {name: getattr(self.estimator, name) for name in names}
        return record | {"period": record["period"] and float(record["period"])}

    def contents(self) -> tuple[Record, Arrays]:
        """What `save` writes beside the series."""
        return packed(self._settings(), self.mixture)

    def describe(self) -> Description:
        """How a report speaks of this fit."""
        weighty = [model for model in self.mixture.models if model["weight"]]
        found = () if self.estimator.period else doubts_about_the_period(self.mixture, self.series)
        zeros = doubts_about_zeros(self.mixture, self.series)
        return Description(
            validation="on the held-out second half",
            caveat="The intervals allow for doubt about the noise levels and about which of the "
            "fitted models is right, but not for dynamics unlike all of them.",
            settings={"statespace": self._settings(), "models": weighty},
            remarks=model_in_words(self.mixture, self.series),
            doubts=zeros + found + doubts_about(self.mixture),
            calibrated=True,
            proviso=SEASON_IS_REAL if weighty[0]["period"] else "",
        )

    def to_dataframe(self) -> pd.DataFrame:
        """One row per time and species, with the observed and the smoothed abundance."""
        columns = {"observed": self.series.values, "state": self.states}
        return tidy([self.labels.rows(), {"species": self.species}], columns)
