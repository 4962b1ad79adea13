"""Derivatives of a root by the implicit function theorem."""

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


@jax.custom_jvp
def follow_root(
    root: Float[Array, " D"], inverse: Float[Array, "D D"], residual: Float[Array, " D"]
) -> Float[Array, " D"]:
    """`root` unchanged, moving with the parameters so that the residual stays zero.

    `root`, and `inverse` of the residual's Jacobian there, are found without derivatives. The
    `residual` is evaluated at that fixed root with the live parameters.
    """
    return root


@follow_root.defjvp
def _follow_root_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    root, inverse, residual = primals
    # Differentiating this rule would miss the change in `inverse`, so it must fail instead.
    guard = eqxi.nondifferentiable(
        residual, msg="equilibria, cycles and thresholds have first derivatives only"
    )
    inverse = jnp.where(jnp.isfinite(guard).all(), inverse + 0 * jnp.nan_to_num(guard), 0)
    # F(x, p) = 0 gives dx = −(∂F/∂x)⁻¹ (∂F/∂p) dp.
    _, _, residual_change = tangents
    return root, -jnp.matmul(inverse, residual_change, precision="highest")


@jax.custom_jvp
def undefined_slope_if(condition: Array, value: Array) -> Array:
    """`value` unchanged, with derivatives of NaN if the condition holds."""
    return value


@undefined_slope_if.defjvp
def _undefined_slope_if_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (condition, value), (_, change) = primals, tangents
    return value, change * jnp.where(condition, jnp.nan, 1)
