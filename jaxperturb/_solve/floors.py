"""The size below which an entry's relative error stops mattering."""

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.arrays import by_precision, epsilon, near_underflow
from .field import Field
from .solver import Solver

# A step's error estimate is not asked to be below this many times the rounding noise in a slope.
# The estimate's own noise is under half of that. With more room, a state at zero wanders further.
_ROUNDINGS = 5


class Floor(eqx.Module):
    """A rare species can recover from any low, so only rounding noise excuses its error.

    The noise is judged afresh at each step. `highest` bounds the floor, and is the floor itself if
    the user has set an absolute tolerance.
    """

    highest: Float[Array, " S"]
    rtol: float = eqx.field(static=True)
    fixed: bool = eqx.field(static=True)

    @classmethod
    def of(cls, field: Field, t: Array, x: Array, solver: Solver, rtol: float) -> "Floor":
        if solver.atol is None:
            return cls(highest=field.negligible(t, x), rtol=rtol, fixed=False)
        return cls(highest=jnp.full(x.shape, solver.atol / rtol), rtol=rtol, fixed=True)

    def at(self, field: Field, t: Array, x: Array, span: Array, step: Array) -> Float[Array, " S"]:
        """For a `step` from x, given as a fraction of `span`."""
        if self.fixed:
            return self.highest
        field, t, x, span, step = jax.lax.stop_gradient((field, t, x, span, step))

        def by_noise() -> Array:
            noise = _ROUNDINGS * epsilon() / self.rtol * jnp.abs(span * step) * field.rounding(t, x)
            # No step is short enough to follow in relative terms what starts from nothing.
            hopeless = (x == 0) | (step < by_precision(1e-9, 3e-5)) | ~(noise < self.highest)
            return jnp.where(rare & ~hopeless, jnp.maximum(noise, near_underflow()), self.highest)

        rare = jnp.abs(x) < self.highest
        return jax.lax.cond(eqxi.unvmap_any(rare.any()), by_noise, lambda: self.highest)
