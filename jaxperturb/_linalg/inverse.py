"""Inverses of batch-last matrices."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .products import (
    batch_first,
    batch_last,
    diagonal,
    identity,
    matmul,
    normalize,
    total,
    transpose,
)

# Up to this size the sweep operator inverts a positive definite matrix; above it, LAPACK does.
_SWEEP_LIMIT = 16
COFACTOR_LIMIT = 3


def invert(
    a: Float[Array, "S S *batch"],
) -> tuple[Float[Array, "S S *batch"], Float[Array, " *batch"], Bool[Array, " *batch"]]:
    """The inverse, log|det|, and where the matrix is singular (the first two are then dummies).

    A matrix counts as singular when rounding its entries could change its determinant by as much
    as the determinant itself. That test does not depend on the units of rows or columns.
    """
    # Pivoting compares entries across rows, so it needs rows of like size.
    rows, log_row = normalize(transpose(a), 1)
    inverse, log_det, singular = _invert_rows(transpose(rows))
    return inverse * jnp.exp(-log_row)[None], log_det + total(log_row), singular > 0


@jax.custom_jvp
def _invert_rows(a: Array) -> tuple[Array, Array, Array]:
    factors = jax.scipy.linalg.lu_factor(batch_first(a))
    inverse = batch_last(jax.scipy.linalg.lu_solve(factors, batch_first(identity(a))))
    log_det = jnp.log(jnp.abs(jnp.diagonal(factors[0], 0, -2, -1))).sum(-1)
    # Rounding changes det A by a share of up to ε Σᵢⱼ |Aᵢⱼ (A⁻¹)ⱼᵢ|.
    singular = ~(total(jnp.abs(a * transpose(inverse)), 2) < 0.5 / jnp.finfo(a.dtype).eps)
    return (
        jnp.where(singular, identity(a), inverse),
        jnp.where(singular, 0, log_det),
        singular.astype(a.dtype),
    )


@_invert_rows.defjvp
def _invert_rows_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    inverse, _, singular = results = _invert_rows(*primals)
    # dA⁻¹ = −A⁻¹ dA A⁻¹ and d log|det A| = tr(A⁻¹ dA)
    product = matmul(inverse, tangents[0]) * (1 - singular)
    return results, (-matmul(product, inverse), total(diagonal(product)), jnp.zeros_like(singular))


def inverse_transpose(a: Float[Array, "S S *batch"]) -> Float[Array, "S S *batch"]:
    """By cofactors, for well-conditioned matrices of a size up to `COFACTOR_LIMIT`."""
    if len(a) == 1:
        cofactors = jnp.ones_like(a)
    elif len(a) == 2:
        cofactors = jnp.stack([jnp.stack([a[1, 1], -a[1, 0]]), jnp.stack([-a[0, 1], a[0, 0]])])
    else:
        cofactors = jnp.stack([jnp.cross(a[i - 2], a[i - 1], axis=0) for i in range(3)])
    determinant = total(a[0] * cofactors[0])
    # A solver's rejected step can be singular, and its infinities would spoil reverse mode.
    return cofactors / jnp.where(determinant == 0, 1, determinant)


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


def solve_positive(
    a: Float[Array, "S S *batch"], b: Float[Array, "S *batch"]
) -> Float[Array, "S *batch"]:
    if len(a) <= _SWEEP_LIMIT:
        return total(invert_positive(a)[0] * b[:, None])
    factor = jnp.linalg.cholesky(batch_first(a))
    return batch_last(jax.scipy.linalg.cho_solve((factor, True), batch_first(b[:, None])))[:, 0]
