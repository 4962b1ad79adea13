"""The pulses that grow fastest and slowest."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _linalg as la
from .._support.types import ArrayLike
from ..linearization import Linearization, Propagators, over_windows, resolve_horizon
from .base import HorizonResult, warn_about_delays

if TYPE_CHECKING:
    import pandas as pd


class ExtremePulses(HorizonResult):
    """Unit vectors, (T,) + shape(tau) + (S,), each with its largest entry positive.

    Attributes:
        min: The pulse that has the least growth rate. Over a long horizon, rounding it is enough
            to bring in faster directions.
        max: The pulse that has the greatest growth rate.
    """

    min: Float[Array, "T ... S"]
    max: Float[Array, "T ... S"]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per time, horizon and species."""
        return self._table(["min", "max"], by_species=True)


def _directions(window: Propagators, _: None) -> tuple[Array, Array]:
    forward, inverse = jnp.moveaxis(la.matmul(la.transpose(window.pair), window.pair), 2, 0)
    # A singular window has no inverse, but its null direction is plain to see in Φ itself.
    vectors = la.top_eigenvector(
        jnp.stack([jnp.where(window.singular, -forward, inverse), forward], 2)
    )
    return vectors[:, 0], vectors[:, 1]


def extreme_pulses(
    lin: Linearization,
    tau: ArrayLike | None = None,
    *,
    steps: ArrayLike | None = None,
    frozen: bool = False,
    per_row: bool = False,
) -> ExtremePulses:
    """The pulse directions that reach the `min` and `max` of `growth_rates`.

    They are the last and first right singular vectors of the propagator Φ, which are eigenvectors
    of ΦᵀΦ (Medeiros, Neubert, Sosik and Munch).

    Args:
        lin: The local dynamics.
        tau: Horizons in time units, as for `growth_rates`.
        steps: Horizons as sample counts, in place of `tau`.
        frozen: Hold each row's Jacobian constant over the horizon.
        per_row: The horizons have shape (T,), and each applies to its own row only.
    """
    horizon = resolve_horizon(lin, tau, steps, frozen=frozen, per_row=per_row)
    warn_about_delays(lin, horizon)
    slowest, fastest = over_windows(_directions, lin, horizon)
    return ExtremePulses(min=slowest, max=fastest, horizon=horizon, labels=lin.labels)
