"""States at which species are missing, where a model may be defined on one side only."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._solve.field import Field
from .._support.arrays import by_precision
from .sizes import change, in_units


def just_inside(x: Float[Array, " S"], power: float = 1.0) -> Float[Array, " S"]:
    """`x` with zeros raised by next to nothing. There xʰ has finite derivatives of second order."""
    return jnp.where(x == 0, x + by_precision(1e-150, 1e-18) ** power, x)


def absent_species(field: Field, x: Array, unit: Array) -> Bool[Array, " S"]:
    """The species that are zero, and stay so when all the others change."""
    elsewhere = x + unit * 1e-3 * (2 + np.cos(np.arange(len(x))))

    def prune(state: tuple[Array, Array]) -> tuple[Array, Array]:
        absent, _ = state
        fed = absent & (change(field, 0.0, jnp.where(absent, 0, elsewhere)) != 0)
        return absent & ~fed, fed.any()

    return jax.lax.while_loop(lambda state: state[1], prune, (x == 0, (x == 0).any()))[0]


def self_reproducing(field: Field, x: Array) -> Bool[Array, " S"]:
    """The species that cannot leave zero on their own, and so never change sign."""
    without = jnp.where(jnp.eye(len(x), dtype=bool), 0, x)
    return jnp.diagonal(jax.vmap(lambda row: change(field, 0.0, row))(without)) == 0


def boundary_jacobian(field: Field, x: Array) -> tuple[Float[Array, "S S"], Bool[Array, " S"]]:
    """∂f/∂x as the limit from positive abundances, and the species by which it is unbounded."""
    points = jnp.stack([just_inside(x), just_inside(x, 2 / 3), x])
    zero = jnp.zeros(())
    fixed, fixed_points = jax.lax.stop_gradient((field, points))
    near, far, at = jax.vmap(lambda point: fixed.with_jacobian(zero, point)[1])(fixed_points)
    unbounded = ~jnp.isfinite(near) | (jnp.abs(near) > 2 * jnp.abs(far))
    # The value at zero itself may be NaN, or that of the wrong branch of a guard. But it is the
    # only exact one for a power that is barely above 1.
    vanishing = jnp.abs(near) < 0.5 * jnp.abs(far)
    limit = jnp.where((near == far) | ~jnp.isfinite(at), near, at)
    limit = jnp.where(vanishing & ~jnp.isfinite(at), 0, limit)
    live = field.with_jacobian(zero, points[0])[1]
    # A slope such as 1.2·x^0.2 − 0.3 also grows in size on the way to its limit, but not by much.
    steep = (unbounded & ~(jnp.isfinite(at) & (jnp.abs(near) <= 2 * jnp.abs(at)))).any(0)
    return limit + (live - jax.lax.stop_gradient(live)), steep


def invert_among(
    matrix: Float[Array, "D D"], among: Bool[Array, " D"], unit: Float[Array, " D"]
) -> tuple[Float[Array, "D D"], Bool[Array, ""]]:
    """The inverse of the block `among`, with zeros elsewhere, and whether it is singular."""
    block = among[:, None] & among
    inverse, _, singular = la.invert(jnp.where(block, in_units(matrix, unit), jnp.eye(len(unit))))
    return jnp.where(block, in_units(inverse, 1 / unit), 0), singular


def with_absent_block(
    inverse: Float[Array, "D D"], matrix: Float[Array, "D D"], absent: Array, unit: Array
) -> Float[Array, "D D"]:
    """Complete the inverse among present species, for derivatives by a rate of immigration.

    The matrix is block triangular. Rounding must not spoil that, or absent species would move.
    """
    among_absent, singular = invert_among(matrix, absent, unit)
    finite = jnp.where(jnp.isfinite(matrix), matrix, 0)
    rest = among_absent - inverse @ finite @ among_absent
    return inverse + jnp.where(singular, 0, rest)
