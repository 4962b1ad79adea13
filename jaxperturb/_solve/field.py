"""A model traced into a form that every solver can share."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Float

from .._support.arrays import by_precision
from .._support.tracing import Traced, trace_with
from ..models.base import Map, Model

# An entry that can pass through zero is negligible below this share of its starting size.
_FLOOR_SHARE = 1e-3
# The size assumed when the whole state is zero.
_DEFAULT_SIZE = 1e-3


def _evaluate(model: Model, t: Array, x: Array) -> Array:
    result = jnp.asarray(model(t, x), x.dtype)
    if result.shape != x.shape:
        raise ValueError(
            f"{type(model).__name__} returned shape {result.shape} for a state of shape "
            f"{x.shape}; it must return one value per species"
        )
    return result


class Field(eqx.Module):
    """f(t, x) with all that it depends on as explicit arrays.

    Compiled kernels take this and never the model, so that they see every edit to what it reads.
    """

    function: Traced
    discrete: bool = eqx.field(static=True)

    @classmethod
    def trace(cls, model: Model, states: Float[Array, "... S"]) -> "Field":
        t, x = (jax.ShapeDtypeStruct(shape, states.dtype) for shape in [(), states.shape[-1:]])
        return cls(trace_with(_evaluate, model, t, x), isinstance(model, Map))

    def __call__(self, t: Array, x: Float[Array, " S"]) -> Float[Array, " S"]:
        return self.function(jnp.asarray(t, x.dtype), x)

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
        # fᵢ with xᵢ alone set to `low`. If fᵢ ∝ xᵢ it is of order `low`, far below √low.
        rates = jnp.abs(jnp.diagonal(jax.vmap(lambda row: field(t, jnp.where(row, low, x)))(alone)))
        proportional = (rates > 0) & (rates < low**0.5)
        overall = jnp.max(jnp.abs(x))
        size = jnp.where(x != 0, jnp.abs(x), jnp.where(overall > 0, overall, _DEFAULT_SIZE))
        near_underflow = by_precision(1e-280, 1e-28)
        return jnp.where(proportional, near_underflow, _FLOOR_SHARE * size)

    def depends_on_time(self) -> bool:
        _, (*_, uses_time, _) = dce_jaxpr(self.function.operations.jaxpr, [True])
        return uses_time
