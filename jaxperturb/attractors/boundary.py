"""States at which species are missing, where a model may be defined on one side only."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._solve.field import Field
from .._support.arrays import by_precision, epsilon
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
    """∂f/∂x as the limit from positive abundances, and the species by which there is no limit."""
    zero, (fixed, point) = jnp.zeros(()), jax.lax.stop_gradient((field, x))
    # The slope at zero itself may be NaN, or that of the wrong branch of a guard.
    points = [just_inside(point, depth) for depth in (4 / 6, 5 / 6, 1)]
    points.append(points[-1] * jnp.where(point == 0, 4 ** np.linspace(0, 1, len(x)), 1))
    far, mid, near, aside = jax.vmap(lambda y: fixed.with_jacobian(zero, y)[1])(jnp.stack(points))
    # A slope L + a·x^q makes a geometric series there, whose sum is exact even for a small q.
    moving = jnp.abs(near - mid) > 100 * epsilon() * jnp.abs(near)
    ratio = jnp.where(moving, (near - mid) / (mid - far), 0)
    limit = near + (near - mid) * ratio / (1 - ratio)
    vanishing = jnp.abs(limit) <= by_precision(1e-9, 1e-4) * jnp.abs(far)
    # A power below 1 has a slope without bound, and a ratio of species one for each direction.
    unbounded = ~(jnp.abs(ratio) < 1 - by_precision(1e-6, 1e-3)) | ~jnp.isfinite(near)
    ambiguous = ~vanishing & (jnp.abs(aside - near) > 0.05 * (jnp.abs(near) + jnp.abs(limit)))
    live = field.with_jacobian(zero, just_inside(x))[1]
    jacobian = jnp.where(vanishing, 0, limit) + (live - jax.lax.stop_gradient(live))
    return jacobian, (unbounded | ambiguous).any(0)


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
