"""Random interaction matrices."""

from typing import Literal

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import _linalg as la
from .._support import checks
from .._support.types import ArrayLike

_STABILITY_MARGIN = 0.1


def random_interactions(
    richness: int,
    kind: Literal["competitive", "mixed", "mutualistic", "predator_prey"] = "competitive",
    *,
    key: PRNGKeyArray,
    sd: ArrayLike = 0.1,
    mean: ArrayLike = 0.0,
    connectance: ArrayLike = 1.0,
    diagonal: ArrayLike | Literal["stable"] = -1.0,
) -> Float[Array, "S S"]:
    """A random matrix A for `LotkaVolterra`.

    For each pair that interacts, Aᵢⱼ and Aⱼᵢ are drawn independently from N(mean, sd²).

    Args:
        richness: The number of species.
        kind: `"mixed"` entries are normal. The others take the absolute value and give it a sign:
            negative for `"competitive"`, positive for `"mutualistic"`, and for `"predator_prey"`
            later species eat earlier ones.
        key: A `jax.random.key`.
        sd: The standard deviation of the normal distribution.
        mean: Its mean.
        connectance: The chance that a pair interacts, in both directions (Erdős-Rényi). For a
            modular network give a symmetric (M, M) matrix of chances within and between M modules
            of equal size.
        diagonal: The self-regulation, or `"stable"` for just enough to make every feasible
            equilibrium globally stable: 0.1 past what makes A + Aᵀ negative definite.
    """
    size = checks.count(richness, "richness")
    checks.one_of(kind, "kind", ["competitive", "mixed", "mutualistic", "predator_prey"])
    checks.in_range(sd, "sd")
    checks.in_range(connectance, "connectance", 0, 1)
    chances = checks.array(jnp.atleast_2d(jnp.asarray(connectance)), "connectance", ["M", "M"])
    module = np.arange(size) * len(chances) // size
    link_key, strength_key = jr.split(key)
    links = jnp.triu(jr.uniform(link_key, (size, size)) < chances[module[:, None], module], 1)
    strengths = checks.array(mean, "mean", []) + checks.array(sd, "sd", []) * jr.normal(
        strength_key, (size, size)
    )
    if kind != "mixed":
        signs = {"competitive": -1, "mutualistic": 1, "predator_prey": 2 * np.tri(size) - 1}
        strengths = signs[kind] * jnp.abs(strengths)
    matrix = jnp.where(links | links.T, strengths, 0)
    if isinstance(diagonal, str):
        checks.one_of(diagonal, "diagonal", ["stable"])
        diagonal = -la.top_eigenvalue((matrix + matrix.T) / 2) - _STABILITY_MARGIN
    return matrix + jnp.eye(size) * checks.array(diagonal, "diagonal", [size] * np.ndim(diagonal))
