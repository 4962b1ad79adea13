"""Covariances that noise builds up in linear systems, by doubling the time covered.

Unlike the other kernels, these take one system, with any noises stacked along a first axis.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.arrays import by_precision

_MOST_DOUBLINGS, _SERIES_ORDER = 40, 8


def _doubled(excess: Array, covariance: Array) -> tuple[Array, Array]:
    """The propagator is kept as its excess over I, since each squaring would double its error."""
    step = excess + jnp.eye(len(excess))
    return 2 * excess + excess @ excess, covariance + step @ covariance @ step.T


def noise_integral(
    exponent: Float[Array, "S S"], noise: Float[Array, "*n S S"]
) -> tuple[Float[Array, "S S"], Float[Array, "*n S S"]]:
    """exp(A), and the integral of exp(sA) N exp(sA)ᵀ for s from 0 to 1."""
    size = jnp.abs(jax.lax.stop_gradient(exponent)).sum(1).max()
    doublings = jnp.clip(jnp.ceil(jnp.log2(8 * size + 1)), 0, _MOST_DOUBLINGS)
    small, noise = exponent / 2**doublings, noise / 2**doublings

    def horner(sums: tuple[Array, Array], order: Array) -> tuple[tuple[Array, Array], None]:
        excess, pushed = sums[0], small @ sums[1]
        return ((small + small @ excess) / order, noise + (pushed + pushed.mT) / (order + 1)), None

    def double(pair: tuple[Array, Array], done: Array) -> tuple[tuple[Array, Array], None]:
        return jax.lax.cond(done < doublings, _doubled, lambda *same: same, *pair), None

    orders = jnp.arange(_SERIES_ORDER, 0, -1, dtype=small.dtype)
    pair = jax.lax.scan(horner, (0 * small, noise), orders)[0]
    excess, integral = jax.lax.scan(double, pair, jnp.arange(_MOST_DOUBLINGS))[0]
    return excess + jnp.eye(len(excess)), integral


def repeated_squares(step: Float[Array, "S S"]) -> Float[Array, "K S S"]:
    """B, B², B⁴, ..., as far as a stable B can be told from a neutral one."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        return power @ power, power

    return jax.lax.scan(square, step, length=int(by_precision(44, 22)))[1]


def stationary_sum(squares: Float[Array, "K S S"], noise: Float[Array, "S S"]) -> Array:
    """C = B C Bᵀ + N, from the `repeated_squares` of B (Smith 1968)."""
    return jax.lax.scan(lambda total, b: (total + b @ total @ b.T, None), noise, squares)[0]
