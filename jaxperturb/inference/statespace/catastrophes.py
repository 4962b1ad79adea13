"""Rare, large shocks, which would otherwise bend the fitted dynamics.

A flood strikes all the species at once, and a disease or a release only one. Shocks have their
usual size, or seldom a multiple of it. Student's tails would do too, but their weights fit every
interval a little, which drives the observation noise to zero.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .banded import inverse_root
from .candidate import Candidate, Levels
from .kicks import Kicks

_MULTIPLES, _CHANCES = np.array([1.0, 3.0, 9.0]), np.array([0.94, 0.04, 0.02])
# The share of the shocks whose multiples are drawn at once.
_REDRAWN = 0.35


def _of_all_species(
    calm: Float[Array, "T S"], shocks: Float[Array, "T N"], leverage: Float[Array, "T N N"]
) -> Float[Array, "T 1 multiples"]:
    """The log evidence for each multiple, over that for the present weight."""
    # Along these axes, the data inform the shocks independently.
    unknown, axes = jnp.linalg.eigh(leverage)
    unknown, squares = unknown.clip(0, 1)[:, None], (shocks[:, None] @ axes) ** 2
    ratio = (calm[:, :1] * _MULTIPLES**2)[..., None]
    widened = unknown + ratio * (1 - unknown)
    return (squares * (ratio - 1) / widened - jnp.log(widened)).sum(-1)[:, None] / 2


def _of_each_species(
    calm: Float[Array, "T S"],
    shocks: Float[Array, "T N"],
    leverage: Float[Array, "T N N"],
    process: Float[Array, "S S"],
) -> Float[Array, "T S multiples"]:
    """The same, with the other species' weights held.

    Let a be a species' shock, and b its part that the others' do not foretell, both over the sd of
    b. Scaling a by 1 + k multiplies the prior by (1 + k) exp(−k²a²/2 − kab), which is averaged.
    """
    size, whiten = len(process), inverse_root(process).T
    lengths = jnp.linalg.norm(whiten, axis=0)[:, None]
    axes = jnp.stack([lengths * (process @ whiten.T), whiten.T / lengths])
    a, b = jnp.einsum("kij,tj->kti", axes, shocks[:, :size])[..., None]
    spread = jnp.einsum("kij,tjl,mil->kmti", axes, leverage[:, :size, :size], axes)[..., None]
    (aa, ab), (_, bb) = spread
    k = (calm[..., None] * _MULTIPLES**2) ** -0.5 - 1
    volume = jnp.maximum(1 + 2 * k * ab + k**2 * (aa + ab**2 - aa * bb), 1e-12)
    square = 2 * k * a * b + k**2 * (a**2 * (1 - bb) + 2 * ab * a * b - aa * b**2)
    return jnp.log1p(k) - (jnp.log(volume) + square / volume) / 2


def log_chances(
    model: Candidate, levels: Levels, shocks: Float[Array, "T N"], leverage: Float[Array, "T N N"]
) -> Float[Array, "T S multiples"]:
    """Of each multiple and the data, over that of the data at the present weight.

    `shocks` and `leverage` are their posterior mean and covariance, whitened as `levels` say.
    """
    calm, shape = levels.calm, (*levels.calm.shape, len(_MULTIPLES))
    return np.log(_CHANCES) + jax.lax.switch(
        model.catastrophes * (1 + model.strike_singly),
        [
            lambda: jnp.zeros(shape),
            lambda: jnp.broadcast_to(_of_all_species(calm, shocks, leverage), shape),
            lambda: _of_each_species(calm, shocks, leverage, levels.process),
        ],
    )


def reweighted(
    model: Candidate, calm: Float[Array, "T S"], joint: Float[Array, "T S multiples"], kicks: Kicks
) -> tuple[Float[Array, "T S"], Float[Array, ""]]:
    """Better weights, and what summing over the multiples adds to the log evidence.

    When exploring, the multiples are drawn. Their mean alone would make the samples look too exact.
    """
    chances, rows = jax.nn.softmax(joint), (model.catastrophes & model.linked)[:, None]
    # Neighbours can each explain the same misfit, and would take the blame in turn.
    halfway = jnp.sqrt(calm * (chances @ _MULTIPLES**-2))
    pick, turn = jnp.where(model.strike_singly, kicks.catastrophes, kicks.catastrophes[..., :1])
    drawn = jnp.asarray(_MULTIPLES)[(chances.cumsum(-1)[..., :-1] < pick[..., None]).sum(-1)]
    better = jnp.where(kicks.exploring, jnp.where(turn < _REDRAWN, drawn**-2, calm), halfway)
    gains = jnp.where(rows, jax.nn.logsumexp(joint, -1), 0).sum(0)
    return jnp.where(rows, better, 1), jnp.where(model.strike_singly, gains.sum(), gains[0])
