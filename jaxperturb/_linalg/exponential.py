"""The matrix exponential at any norm.

`jax.scipy.linalg.expm` loses digits at moderate norms and overflows at large ones.
"""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .products import identity, matmul, normalize

# At a size of 1/2, the first term left out is 2⁻¹⁶/16!, which is below float64's rounding.
_TAYLOR_DEGREE = 15
_MOST_SQUARINGS = 48


def _squarings(a: Array) -> Array:
    """Halvings that bring the size of high powers of `a` down to 1/2 (Al-Mohy and Higham 2009).

    The plain norm would call for far too many when the species' units differ widely.
    """
    magnitude, log_size = normalize(jnp.abs(jax.lax.stop_gradient(a)))
    vector = jnp.ones_like(magnitude[:, :1])
    log_norms = [jnp.zeros_like(log_size)]
    for _ in range(5):
        vector, log_growth = normalize(matmul(magnitude, vector))
        log_norms.append(log_norms[-1] + log_growth)
    # max(‖|A|⁴‖^(1/4), ‖|A|⁵‖^(1/5))
    log_radius = log_size + jnp.maximum(log_norms[4] / 4, log_norms[5] / 5)
    return jnp.maximum(jnp.ceil(log_radius / jnp.log(2.0)) + 1, 0)


def scaled_expm(
    a: Float[Array, "S S *batch"],
) -> tuple[Float[Array, "S S *batch"], Float[Array, " *batch"]]:
    """exp(a) as a matrix of order 1 and the log of its scale. NaN past a norm of about 1e14."""
    # exp(A) = exp(A/2ˢ) squared s times, with the series summed by Horner's rule.
    squarings = _squarings(a)
    small, eye = a * jnp.exp2(-squarings), identity(a)
    orders = jnp.arange(_TAYLOR_DEGREE, 0, -1, dtype=a.dtype)
    series, _ = jax.lax.scan(lambda sum_, k: (eye + matmul(small, sum_) / k, None), eye, orders)

    @jax.checkpoint
    def square(carry: tuple[Array, Array], done: Array) -> tuple[tuple[Array, Array], None]:
        needed = done < squarings

        def update() -> tuple[Array, Array]:
            matrix, log_scale = carry
            squared, log_factor = normalize(matmul(matrix, matrix))
            return (
                jnp.where(needed, squared, matrix),
                jnp.where(needed, 2 * log_scale + log_factor, log_scale),
            )

        return jax.lax.cond(eqxi.unvmap_any(needed.any()), update, lambda: carry), None

    rounds = jnp.arange(_MOST_SQUARINGS, dtype=a.dtype)
    (matrix, log_scale), _ = jax.lax.scan(square, normalize(series), rounds)
    return matrix, jnp.where(squarings <= _MOST_SQUARINGS, log_scale, jnp.nan)
