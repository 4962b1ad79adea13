"""A model traced once into a form that every solver can share."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Float

from .._support.arrays import by_precision
from ..models.base import Model


class Field(eqx.Module):
    """f(t, x) with all that it depends on, values caught in closures too, as explicit arrays."""

    constants: list[Array]
    jaxpr: Jaxpr = eqx.field(static=True)

    @classmethod
    def trace(cls, model: Model, like: Float[Array, " S"]) -> "Field":
        def call(t: Array, x: Array) -> Array:
            result = jnp.asarray(model(t, x), x.dtype)
            if result.shape != x.shape:
                raise ValueError(
                    f"{type(model).__name__} returned shape {result.shape} for a state of shape "
                    f"{x.shape}; it must return one value per species"
                )
            return result

        closed = jax.make_jaxpr(call)(jnp.zeros((), like.dtype), like)
        return cls([jnp.asarray(value) for value in closed.consts], closed.jaxpr)

    def __call__(self, t: Array, x: Float[Array, " S"]) -> Float[Array, " S"]:
        closed = ClosedJaxpr(self.jaxpr, self.constants)
        return jaxpr_as_fun(closed)(jnp.asarray(t, x.dtype), x)[0]

    def with_jacobian(
        self, t: Array, x: Float[Array, " S"]
    ) -> tuple[Float[Array, " S"], Float[Array, "S S"]]:
        jacobian, value = jax.jacfwd(lambda x: (self(t, x),) * 2, has_aux=True)(x)
        return value, jacobian

    def negligible(self, t: Array, x: Float[Array, " S"]) -> Float[Array, " S"]:
        """For each entry of the state, the size below which its relative error stops mattering.

        A species whose rate is proportional to its abundance can recover from any low, so it is
        followed to full relative accuracy. Any other entry may pass through zero or sit in
        rounding noise there, and gets a floor in proportion to its starting size.
        """
        t, x, field = jax.lax.stop_gradient((t, x, self))
        low = by_precision(1e-100, 1e-20)
        alone = jnp.eye(len(x), dtype=bool)
        rates = jnp.abs(jnp.diagonal(jax.vmap(lambda row: field(t, jnp.where(row, low, x)))(alone)))
        proportional = (rates > 0) & (rates < low**0.5)
        overall = jnp.max(jnp.abs(x))
        size = jnp.where(x != 0, jnp.abs(x), jnp.where(overall > 0, overall, 1e-3))
        return jnp.where(proportional, by_precision(1e-280, 1e-28), 1e-3 * size)

    def depends_on_time(self) -> bool:
        return dce_jaxpr(self.jaxpr, [True])[1][0]
