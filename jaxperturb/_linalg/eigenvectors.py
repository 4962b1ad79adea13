"""The leading eigenpair of one general matrix, with a derivative."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def leading_eigenpair(
    a: Float[Array, "S S"], by_modulus: bool
) -> tuple[Complex[Array, ""], Complex[Array, " S"]]:
    """The eigenvalue of greatest real part or modulus, and its vector with a largest entry of 1."""
    values, vectors = jnp.linalg.eig(a)
    index = jnp.argmax(jnp.abs(values) if by_modulus else values.real)
    vector = vectors[:, index]
    return values[index], vector / vector[jnp.argmax(jnp.abs(vector))]


@leading_eigenpair.defjvp
def _leading_eigenpair_jvp(
    by_modulus: bool, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (a,), (da,) = primals, tangents
    value, vector = leading_eigenpair(a, by_modulus)
    # A v = λ v gives (A − λI) dv − v dλ = −dA v.
    # The largest entry stays 1, so its place among the unknowns goes to the eigenvalue's change.
    pinned = jnp.arange(len(a)) == jnp.argmax(jnp.abs(vector))
    inverse = jnp.linalg.inv(jnp.where(pinned, -vector[:, None], a - value * jnp.eye(len(a))))
    # A repeated eigenvalue has no derivative; zero keeps it from spoiling other rows.
    change = -jnp.dot(
        jnp.where(jnp.isfinite(inverse).all(), inverse, 0),
        jnp.dot(da, vector, precision="highest"),
        precision="highest",
    )
    return (value, vector), (jnp.where(pinned, change, 0).sum(), jnp.where(pinned, 0, change))
