"""Units taken from the model's own states, so that no verdict depends on the user's units."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._solve.field import Field
from .._support.arrays import by_precision

# A species that hardly varies is measured in this share of its size.
_LEAST_RANGE = 1e-3


def change(field: Field, t: Array | float, x: Float[Array, " S"]) -> Float[Array, " S"]:
    """What is zero at rest: f for a flow, and f(x) − x for a map."""
    value = field(jnp.asarray(t), x)
    return value - x if field.discrete else value


def slopes(field: Field, x: Float[Array, " S"]) -> Float[Array, "S S"]:
    """The Jacobian of `change` at time 0."""
    jacobian = field.with_jacobian(jnp.zeros(()), x)[1]
    return jacobian - jnp.eye(len(x)) if field.discrete else jacobian


def in_units(matrix: Float[Array, "S S"], unit: Float[Array, " S"]) -> Float[Array, "S S"]:
    """The same linear map, acting on x/unit."""
    return matrix * unit / unit[:, None]


def pace(jacobian: Float[Array, "S S"]) -> Float[Array, ""]:
    """A typical rate. The species' units cancel around a feedback loop."""
    fastest = jnp.sqrt(jnp.abs(jacobian * jacobian.T)).max()
    return jnp.where(fastest > 0, fastest, 1)


def sizes_with_zeros_filled(field: Field, x: Array, size: Array) -> Float[Array, " S"]:
    """`size`, with each zero replaced by a size that suits that species near the state `x`.

    That is the size to which others feed it, or else the least at which it would matter to them.
    """
    inflow, strength = (
        jnp.where(jnp.isfinite(part), jnp.abs(part), 0)
        for part in (change(field, 0.0, x), slopes(field, x))
    )
    rate = pace(strength)

    def spread(_: int, size: Array) -> Array:
        fed = (inflow + strength @ size) / rate
        felt = jnp.where(strength * size[:, None] > 0, rate * size[:, None] / strength, jnp.inf)
        telling = jnp.nan_to_num(felt.min(0), posinf=0)
        return jnp.where(size > 0, size, jnp.where(fed > 0, fed, telling))

    size = jax.lax.fori_loop(0, len(x), spread, size)
    return jnp.where(size > 0, size, jnp.where(size.max() > 0, size.max(), 1))


def _range_and_size(states: Array) -> tuple[Array, Array]:
    spread, size = jnp.ptp(states, axis=0), jnp.abs(states).max(0)
    return spread, jnp.where(size > 0, size, 1)


def ranges(states: Float[Array, "T S"]) -> Float[Array, " S"]:
    """Each species' range, kept above zero to serve as a unit."""
    spread, size = _range_and_size(states)
    return jnp.maximum(spread, _LEAST_RANGE * size)


def variation(states: Float[Array, "T S"]) -> Float[Array, " S"]:
    """Each species' range over its size."""
    spread, size = _range_and_size(states)
    return spread / size


def least_variation() -> float:
    """A species that varies less is at rest, as far as a solver can tell."""
    return by_precision(1e-5, 1e-3)
