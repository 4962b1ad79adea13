"""Seven patterns of how species' growth rates respond together to a press."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._support import checks
from .._support.results import Result, tidy

if TYPE_CHECKING:
    import pandas as pd

# The mean change of the even-numbered and of the odd-numbered species, counting from 1.
_MEANS = {
    "strong_increase": (1.2, 1.2),
    "weak_increase": (0.5, 0.5),
    "strong_decrease": (-1.2, -1.2),
    "weak_decrease": (-0.5, -0.5),
    "strong_mixed": (1.2, -1.2),
    "weak_mixed": (0.5, -0.5),
    "null": (0.0, 0.0),
}
_SD = 0.1

CO_RESPONSES = tuple(_MEANS)
"""The names that `co_response` takes."""


class CoResponse(Result):
    """Arguments for `press_response`.

    Attributes:
        delta_r: The change in growth rates, (S,).
        covariance: The sample covariance of the rates before and after, which is Δr·Δrᵀ/2.
    """

    delta_r: Float[Array, " S"]
    covariance: Float[Array, "S S"]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per species."""
        return tidy(
            [{"species": checks.names(None, self.delta_r.shape[-1])}], {"delta_r": self.delta_r}
        )


def co_response(name: str, richness: int, *, key: PRNGKeyArray) -> CoResponse:
    """Draw changes of the growth rates, Δrᵢ = mᵢ + 0.1·εᵢ with ε standard normal; none if null.

    The means m are ±1.2 (strong) or ±0.5 (weak), and alternate in sign if mixed. The patterns are
    those of the note "ENC definition" (2024).

    Args:
        name: One of `CO_RESPONSES`.
        richness: The number of species.
        key: A `jax.random.key`.
    """
    checks.one_of(name, "name", CO_RESPONSES)
    means = np.resize(_MEANS[name][::-1], checks.count(richness, "richness"))
    delta = jnp.asarray(means) + _SD * (name != "null") * jr.normal(key, means.shape)
    return CoResponse(delta_r=delta, covariance=jnp.outer(delta, delta) / 2)
