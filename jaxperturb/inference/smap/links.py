"""Which predictors each species may be regressed on."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._support.links import allowed_by
from ...data.series import TimeSeries
from .settings import Settings

Allowed = tuple[tuple[bool, ...], ...]
"""Flags by species and predictor, in a form that can be hashed."""


def allowed_predictors(settings: Settings, series: TimeSeries) -> Bool[np.ndarray, "S P"]:
    """A source is allowed at all lags or at none, and every covariate is."""
    sources = allowed_by(settings.links, series.species)
    covariates = np.ones((len(sources), len(series.covariate_names)), bool)
    return np.hstack([sources] * settings.lags + [covariates])


def restrictions(settings: Settings, series: TimeSeries) -> Allowed | None:
    """None if every species may use every predictor."""
    allowed = allowed_predictors(settings, series)
    return None if allowed.all() else tuple(map(tuple, allowed.tolist()))


def most_coefficients(settings: Settings, series: TimeSeries) -> int:
    """Of any one species, with its intercept."""
    return int(allowed_predictors(settings, series).sum(1).max()) + 1


class Sources(NamedTuple):
    """Each species' own predictors, padded to one length with some that it may not use."""

    columns: Int[np.ndarray, "K S"]
    used: Bool[np.ndarray, "K S"]

    @classmethod
    def of(cls, allowed: Allowed) -> "Sources":
        flags = np.array(allowed).T
        index = np.argsort(~flags, axis=0, kind="stable")[: flags.sum(0).max()]
        return cls(columns=index, used=np.take_along_axis(flags, index, 0))

    def among_all(self, values: Float[Array, "K S F"], predictors: int) -> Float[Array, "P S F"]:
        """Exactly zero for the predictors that are forbidden."""
        everyone = jnp.zeros((predictors, *values.shape[1:]), values.dtype)
        own = jnp.where(self.used[..., None], values, 0)
        return everyone.at[self.columns, np.arange(values.shape[1])].set(own)
