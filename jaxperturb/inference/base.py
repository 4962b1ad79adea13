"""What an estimator and its fit must supply."""

import abc
import os
from collections.abc import Mapping
from typing import Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from .._support.results import Result
from ..data.series import TimeSeries
from ..data.survey import Survey
from ..linearization import Linearization
from ..models.base import Model
from .archive import Arrays, Record, write_archive
from .future import FuturePlan
from .registry import registered_kind
from .skill import ForecastSkill

Grade = Literal["reliable", "rough", "unreliable"]
ALL_CLAIMS = ("timing", "level", "ranking")


class Doubt(NamedTuple):
    """A finding that limits the trust in some of the claims `timing`, `level` and `ranking`."""

    claims: tuple[str, ...]
    grade: Grade
    reason: str


class Description(NamedTuple):
    """How a report speaks of a fit."""

    validation: str
    """How `skill()` is scored, to follow "Forecast skill one sample ahead"."""
    caveat: str
    """What holds for every fit of this kind."""
    settings: Record
    """Entries for `settings.json`."""
    remarks: tuple[str, ...] = ()
    """What the fit itself chose, as sentences."""
    doubts: tuple[Doubt, ...] = ()
    calibrated: bool = False
    """Whether the spread of its ensemble is known to match its real error.

    If so, `analyze` reports the middle of the ensemble's metrics.
    """
    proviso: str = ""
    """What the samples cannot check and a reliable claim rests on, to follow "provided that"."""


class Suggestion(NamedTuple):
    """An estimator that is set up for one series."""

    estimator: "Estimator"
    reasons: tuple[str, ...]
    """Each choice that was made, as a sentence."""
    tuning: Result | None = None
    """The search behind it, for `jp.plot.tuning`."""


class Fit(Result):
    """What every fit offers, whichever `Estimator` made it.

    Attributes:
        estimator: The estimator that made it.
        series: The data.
    """

    estimator: eqx.AbstractVar["Estimator"]
    series: eqx.AbstractVar[TimeSeries]

    @property
    @abc.abstractmethod
    def linearization(self) -> Linearization:
        """The local dynamics at every row, in the series' units."""

    @abc.abstractmethod
    def ensemble(self, draws: int, *, key: PRNGKeyArray) -> Linearization:
        """`draws` plausible linearizations, stacked along a first axis, for `jp.intervals`."""

    @abc.abstractmethod
    def skill(self) -> ForecastSkill:
        """How well the next sample is forecast, out of sample."""

    def futures(self, plan: FuturePlan, key: PRNGKeyArray) -> Linearization:
        """What `forecast_ensemble` returns. The same key must give the same dynamics and shocks."""
        raise NotImplementedError(f"to look ahead, {type(self).__name__} must define futures()")

    def forecast_ensemble(
        self,
        steps: int,
        draws: int,
        *,
        key: PRNGKeyArray,
        change: Mapping[str, float] | None = None,
    ) -> Linearization:
        """Plausible futures from each replicate's last row, for `jp.intervals`; see `jp.outlook`.

        Each has dynamics, a true present state and shocks of its own, and `.states` is its path.
        Seasons go on, while covariates and trends are held at their last values.

        Args:
            steps: How many sampling intervals to run. Each replicate gets `steps + 1` rows.
            draws: How many futures, at least 2.
            key: A `jax.random.key`. With the same key, futures differ only by `change`.
            change: Relative changes to the present abundances: `{"hare": -0.3}` is a drop of 30%.
        """
        return self.futures(FuturePlan.of(self.series, steps, draws, change), key)

    def abundances(self) -> np.ndarray:
        """The samples in the units of `linearization`, (T, S)."""
        return np.asarray(self.series.values)

    def contents(self) -> tuple[Record, Mapping[str, np.ndarray]]:
        """What `Estimator.restore` needs beside the series: a dict for JSON, and named arrays."""
        raise NotImplementedError(f"to be saved, {type(self).__name__} must define contents()")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its series, to a file that `jp.load_fit` reads."""
        kind = registered_kind(type(self.estimator))
        if kind is None:
            raise ValueError(
                f"jp.load_fit would not know {type(self.estimator).__name__}; call "
                "jp.register_estimator first"
            )
        write_archive(path, kind, self.series, *self.contents())

    def describe(self) -> Description:
        """How a report speaks of this fit."""
        caveat = "The intervals assume that the fitted form of model is right."
        return Description(validation="out of sample", caveat=caveat, settings={})


class Estimator(eqx.Module):
    """A way to get local dynamics from a time series.

    A subclass defines `fit`. For saving, it also defines `restore`, and is passed to
    `jp.register_estimator`.
    """

    @abc.abstractmethod
    def fit(self, series: TimeSeries, *, key: PRNGKeyArray) -> Fit:
        """Fit the series. `key` is a `jax.random.key`, for whatever is random."""

    @classmethod
    def suggest(cls, survey: Survey) -> Suggestion:
        """The settings that `analyze` uses when it is given only this estimator's name."""
        return Suggestion(cls(), reasons=(f"{cls.__name__} is fitted.",))

    @classmethod
    def restore(
        cls, series: TimeSeries, record: Record, arrays: Arrays, model: Model | None
    ) -> Fit:
        """Rebuild a fit from its `contents()`. `model` is what was passed to `jp.load_fit`."""
        raise NotImplementedError(f"to be loaded, {cls.__name__} must define restore()")
