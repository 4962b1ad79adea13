"""Older stand-ins for the growth rates, from the eigenvalues and determinant of Φ."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _linalg as la
from .._support.arrays import safe_log
from .._support.types import ArrayLike
from ..linearization import Linearization, Propagators, over_windows, resolve_horizon
from .base import HorizonResult

if TYPE_CHECKING:
    import pandas as pd


class GrowthProxies(HorizonResult):
    """Two stand-ins for the growth rates. Shapes are (T,) + shape(tau).

    Attributes:
        eigenvalue: log max|λ(Φ)|/τ. It is a lower bound on the greatest growth rate, and meets it
            at long horizons.
        determinant: log|det Φ|/(Sτ). It meets the median growth rate at short horizons.
    """

    eigenvalue: Float[Array, "T ..."]
    determinant: Float[Array, "T ..."]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per time and horizon."""
        return self._table(["eigenvalue", "determinant"])


def _proxies(window: Propagators, _: None) -> tuple[Array, Array]:
    eigenvalues = jnp.linalg.eigvals(la.batch_first(window.pair[:, :, 0]))
    log_radius = safe_log(jnp.abs(eigenvalues).max(-1)) + window.log_scale[0]
    determinant = window.log_det / (len(window.pair) * window.duration)
    return log_radius / window.duration, jnp.where(window.singular, -jnp.inf, determinant)


def growth_proxies(
    lin: Linearization,
    tau: ArrayLike | None = None,
    *,
    steps: ArrayLike | None = None,
    frozen: bool = False,
    per_row: bool = False,
) -> GrowthProxies:
    """The eigenvalue rate (Ushio et al. 2018) and the volume rate (Cenci and Saavedra 2019).

    They are log max|λ(Φ)|/τ and log|det Φ|/(Sτ). Neither changes with a fixed choice of units.

    Args:
        lin: The local dynamics.
        tau: Horizons in time units, as for `growth_rates`.
        steps: Horizons as sample counts, in place of `tau`.
        frozen: Hold each row's Jacobian constant over the horizon.
        per_row: The horizons have shape (T,), and each applies to its own row only.
    """
    horizon = resolve_horizon(lin, tau, steps, frozen=frozen, per_row=per_row)
    eigenvalue, determinant = over_windows(_proxies, lin, horizon)
    return GrowthProxies(
        eigenvalue=eigenvalue, determinant=determinant, horizon=horizon, labels=lin.labels
    )
