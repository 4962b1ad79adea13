"""An S-map refitted in a moving window, from past data only (Medeiros et al. 2023, S5)."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._support import cores
from ...data.series import TimeSeries, window_of
from .coefficients import Estimates, estimate_at
from .fit import LocalRegressions
from .library import build_library
from .regression import Candidates
from .settings import Settings
from .validation import losses


class RollingFit(LocalRegressions):
    """One regression per window, at the window's last row. It has the fields of an `SMapFit`.

    Use its linearization with `frozen=True` to rank species with no look ahead.

    Attributes:
        theta: The θ chosen in each window, (T,).
    """

    theta: Float[Array, " T"]

    def _shown(self) -> list[str]:
        return [*super()._shown(), "theta"]


@eqx.filter_jit
def _windows(
    settings: Settings, series: TimeSeries, candidates: Candidates, size: int, starts: Array
) -> tuple[Estimates, Array]:
    """Each window is cut out before anything is computed, so later rows cannot reach it."""
    scoring = dataclasses.replace(settings, leave_out=True)

    def one(start: Array) -> tuple[Estimates, Array]:
        window, best = window_of(series, start, size), jnp.zeros(1, int)
        if len(candidates.theta) > 1:
            fixed, data, options = jax.lax.stop_gradient((scoring, window, candidates))
            loss = losses(fixed, data, options, "leave_one_out", settings.lags)
            best = jnp.argmin(jnp.where(jnp.isnan(loss), jnp.inf, loss))[None]
        choice = jax.tree.map(lambda leaf: leaf[best], candidates)
        last = jnp.array([size - 1])
        estimates = estimate_at(settings, window, build_library(settings, window), choice, last)
        return jax.tree.map(lambda leaf: leaf[0], (estimates, choice.theta))

    return jax.lax.map(one, starts)


def roll(
    settings: Settings, series: TimeSeries, candidates: Candidates, size: int
) -> tuple[Estimates, Array]:
    starts, work = np.arange(len(series) - size + 1), size**2 * len(candidates.theta)
    return cores.over_rows(_windows, (settings, series, candidates, size), starts, work)
