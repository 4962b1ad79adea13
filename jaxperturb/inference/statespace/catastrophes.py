"""Rare, large shocks, such as floods, which would otherwise bend the fitted dynamics.

An interval's shocks have their usual size, or seldom a multiple of it. Student's tails would do
too, but their weights fit every interval a little, which drives the observation noise to zero.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

_MULTIPLES, _CHANCES = np.array([1.0, 3.0, 9.0]), np.array([0.94, 0.04, 0.02])


def reweighted(
    calm: Float[Array, " T"],
    shocks: Float[Array, "T S"],
    leverage: Float[Array, "T S S"],
    rows: Bool[Array, " T"],
) -> tuple[Float[Array, " T"], Float[Array, ""]]:
    """Better weights for `rows`, and what summing over the multiples adds to the log evidence.

    `shocks` and `leverage` are their posterior mean and covariance, in the units that `calm` gives.
    """

    def weigh() -> tuple[Array, Array]:
        # Along these axes, the data inform the shocks independently.
        unknown, axes = jnp.linalg.eigh(leverage)
        unknown, squares = unknown.clip(0, 1)[:, None], (shocks[:, None] @ axes) ** 2
        ratio = (calm[:, None] * _MULTIPLES**2)[..., None]
        widened = unknown + ratio * (1 - unknown)
        joint = np.log(_CHANCES) + (squares * (ratio - 1) / widened - jnp.log(widened)).sum(-1) / 2
        better = jnp.exp(-2 * jax.nn.softmax(joint) @ np.log(_MULTIPLES))
        # Neighbours can each explain the same misfit, and would take the blame in turn.
        better = jnp.sqrt(calm * better)
        return jnp.where(rows, better, 1), jnp.where(rows, jax.nn.logsumexp(joint, 1), 0).sum()

    return jax.lax.cond(rows.any(), weigh, lambda: (jnp.ones_like(calm), jnp.zeros((), calm.dtype)))
