"""Inverses of batch-last matrices."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .products import batch_first, batch_last, identity, normalize, total, transpose

_SWEEP_LIMIT = 16


def invert(
    a: Float[Array, "S S *batch"],
) -> tuple[Float[Array, "S S *batch"], Float[Array, " *batch"], Bool[Array, " *batch"]]:
    """The inverse, log|det|, and where the matrix is singular (the first two are then dummies).

    A matrix counts as singular when rounding its entries could change its determinant by as much
    as the determinant itself. That test does not depend on the units of rows or columns.
    """
    # Pivoting compares entries across rows, so it needs rows of like size.
    rows, log_row = normalize(transpose(a), 1)
    rows = transpose(rows)
    fixed = jax.lax.stop_gradient(rows)
    trial = batch_last(jnp.linalg.inv(batch_first(fixed)))
    condition = total(jnp.abs(fixed * transpose(trial)), 2)
    singular = ~(condition < 0.5 / jnp.finfo(a.dtype).eps)
    safe = batch_first(jnp.where(singular, identity(a), rows))
    inverse = batch_last(jnp.linalg.inv(safe)) * jnp.exp(-log_row)[None]
    return inverse, jnp.linalg.slogdet(safe)[1] + total(log_row), singular


def invert_positive(
    a: Float[Array, "S S *batch"],
) -> tuple[Float[Array, "S S *batch"], Float[Array, "S *batch"]]:
    """The inverse of positive definite matrices, and the pivots, which show how far to trust it."""
    size = len(a)
    if size > _SWEEP_LIMIT:
        factor = jnp.linalg.cholesky(batch_first(a))
        inverse = jax.scipy.linalg.cho_solve((factor, True), batch_first(identity(a)))
        return batch_last(inverse), jnp.moveaxis(jnp.diagonal(factor, 0, -2, -1) ** 2, -1, 0)
    rows = jnp.arange(size).reshape(size, *[1] * (a.ndim - 2))

    def sweep(a: Array, k: Array) -> tuple[Array, Array]:
        here, column, pivot = rows == k, a[k], a[k, k]
        scaled = jnp.where(here, -1, column) / pivot
        rest = a - scaled[:, None] * column[None]
        return jnp.where(
            here[:, None], scaled[None], jnp.where(here[None], scaled[:, None], rest)
        ), pivot

    swept, pivots = jax.lax.scan(sweep, a, jnp.arange(size))
    return -swept, pivots
