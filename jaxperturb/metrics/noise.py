"""The continual noise that both kinds of variability take."""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support import checks
from .._support.arrays import as_float, concrete, safe_sqrt
from .._support.types import ArrayLike
from ..linearization import Linearization
from ..linearization.horizons import check_linearization, undelayed

Scaling = Literal["additive", "demographic", "proportional"]


def noise_at_rows(
    lin: Linearization, covariance: ArrayLike | None, scaling: Scaling
) -> Float[Array, "T S S"]:
    """The noise's covariance per unit time at each row; zero where the state is not known."""
    check_linearization(lin)
    checks.one_of(scaling, "scaling", ["additive", "demographic", "proportional"])
    rows, size = lin.states.shape
    given = as_float(1.0 if covariance is None else covariance, "covariance")
    if given.ndim < 2:
        variances = checks.array(given, "covariance", [size][: given.ndim])
        checks.in_range(variances, "covariance")
        noise = jnp.diag(variances * (undelayed(lin) | bool(given.ndim)))
    else:
        noise = checks.covariance(given, "covariance", size)
    if scaling == "additive":
        return jnp.broadcast_to(noise, (rows, size, size))
    states = concrete(lin.states)
    if states is not None and (np.isnan(states).all() or (states < 0).any()):
        raise ValueError(f"scaling={scaling!r} needs abundances as states, and none negative")
    sizes = jnp.where(jnp.isfinite(lin.states), lin.states, 0)
    sizes = safe_sqrt(sizes) if scaling == "demographic" else sizes
    return noise * sizes[:, None] * sizes[:, :, None]


def as_shares(parts: Array) -> Array:
    """Along the last axis; NaN where there is nothing to share."""
    total = parts.sum(-1, keepdims=True)
    return jnp.where(total > 0, parts / jnp.where(total > 0, total, 1), jnp.nan)
