"""A block-tridiagonal precision matrix H, as states that couple only to their neighbours have.

Every operation here takes time in proportion to the number of rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float


class Factored(NamedTuple):
    """Given row t + 1, row t has the mean `gain[t] @ x[t+1]` and the covariance root · rootᵀ."""

    root: Float[Array, "T S S"]
    gain: Float[Array, "T S S"]
    log_determinant: Float[Array, ""]
    # What eliminating the earlier rows takes from each diagonal block.
    taken: Float[Array, "T S S"]


def inverse_root(precision: Float[Array, "N N"]) -> Float[Array, "N N"]:
    """The upper triangular R with R Rᵀ = precision⁻¹."""
    factor = jnp.linalg.cholesky(precision)
    return solve_triangular(factor, jnp.eye(len(precision)), lower=True).T


def factor(diagonal: Float[Array, "T S S"], below: Float[Array, "T S S"]) -> Factored:
    """`below[t]` is the block in row t + 1 and column t; the last one is zero."""

    def eliminate(carried: Array, blocks: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        root = inverse_root(blocks[0] - carried)
        half = blocks[1] @ root
        return half @ half.T, (root, -root @ half.T, carried)

    root, gain, taken = jax.lax.scan(eliminate, jnp.zeros_like(diagonal[0]), (diagonal, below))[1]
    return Factored(root, gain, -2 * jnp.log(jnp.diagonal(root, 0, 1, 2)).sum(), taken)


def _backwards(gain: Array, own: Array) -> Array:
    def step(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        now = row[1] + row[0] @ later
        return now, now

    return jax.lax.scan(step, jnp.zeros_like(own[0]), (gain, own), reverse=True)[1]


def solve(factored: Factored, right: Float[Array, "T S N"]) -> Float[Array, "T S N"]:
    def forwards(carried: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        gain, covariance, y = row[0], row[1], row[2] + carried
        return gain.T @ y, covariance @ y

    rows = factored.gain, factored.root @ factored.root.mT, right
    return _backwards(factored.gain, jax.lax.scan(forwards, jnp.zeros_like(right[0]), rows)[1])


def sample(factored: Factored, normals: Float[Array, "T S N"]) -> Float[Array, "T S N"]:
    """Draws with the covariance H⁻¹."""
    return _backwards(factored.gain, factored.root @ normals)


def covariances(factored: Factored) -> tuple[Float[Array, "T S S"], Float[Array, "T S S"]]:
    """The blocks of H⁻¹ for each row with itself, and with the next row."""

    def step(later: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        root, gain = row
        with_next = gain @ later
        own = root @ root.T + with_next @ gain.T
        return own, (own, with_next)

    start = jnp.zeros_like(factored.root[0])
    return jax.lax.scan(step, start, (factored.root, factored.gain), reverse=True)[1]
