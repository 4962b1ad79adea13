"""Propagators in a form that can be multiplied any number of times without losing anything."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import _linalg as la


def _finite_or_identity(matrices: Array) -> tuple[Array, Array]:
    finite = jnp.isfinite(matrices).all((0, 1))
    return jnp.where(finite, matrices, la.identity(matrices)), finite


class Propagators(eqx.Module):
    """A batch of N state-transition matrices Φ, batch axis last.

    Rounding wipes the smallest singular value out of a long product, but it is the reciprocal of
    the largest one of the inverse, which survives. So `pair` holds Φ and its inverse transpose,
    which multiply in the same order, each with its size split off into `log_scale`.

    Every entry is finite. What is unknown or singular is flagged instead, which keeps NaN out of
    gradients.
    """

    pair: Float[Array, "S S 2 N"]
    log_scale: Float[Array, "2 N"]
    log_det: Float[Array, " N"]
    duration: Float[Array, " N"]
    valid: Bool[Array, " N"]
    singular: Bool[Array, " N"]

    @classmethod
    def from_matrices(
        cls, matrices: Float[Array, "S S N"], duration: Float[Array, " N"]
    ) -> "Propagators":
        matrices, valid = _finite_or_identity(matrices)
        inverse, log_det, singular = la.invert(matrices)
        pair, log_scale = la.normalize(jnp.stack([matrices, la.transpose(inverse)], 2))
        return cls(
            pair=pair,
            log_scale=log_scale,
            log_det=log_det,
            duration=duration,
            valid=valid,
            singular=singular,
        )

    @classmethod
    def from_rates(
        cls, jacobians: Float[Array, "S S N"], duration: Float[Array, " N"]
    ) -> "Propagators":
        """exp(duration * J) for flow Jacobians held constant."""
        jacobians, valid = _finite_or_identity(jacobians)
        valid &= jnp.isfinite(duration)
        duration = jnp.where(valid, duration, 1)
        exponent = jacobians * duration
        pair, log_scale = la.scaled_expm(jnp.stack([exponent, -la.transpose(exponent)], 2))
        valid &= jnp.isfinite(log_scale).all(0)
        log_scale = jnp.where(valid, log_scale, 0)
        return cls(
            pair=pair,
            log_scale=log_scale,
            log_det=jnp.trace(exponent),
            duration=duration,
            valid=valid,
            singular=jnp.zeros_like(valid),
        )

    @property
    def matrices(self) -> Float[Array, "N S S"]:
        """Φ itself, NaN where it is unknown."""
        forward = jnp.moveaxis(self.pair[..., 0, :], -1, -3)
        scale = jnp.exp(self.log_scale[..., 0, :, None, None])
        return jnp.where(self.valid[..., None, None], forward * scale, jnp.nan)

    def identity(self) -> "Propagators":
        zeros = jax.tree.map(jnp.zeros_like, self)
        return eqx.tree_at(
            lambda p: (p.pair, p.valid), zeros, (la.identity(self.pair), ~zeros.valid)
        )

    def then(self, later: "Propagators") -> "Propagators":
        """This window followed by `later`."""
        pair, log_factor = la.normalize(la.matmul(later.pair, self.pair))
        return Propagators(
            pair=pair,
            log_scale=self.log_scale + later.log_scale + log_factor,
            log_det=self.log_det + later.log_det,
            duration=self.duration + later.duration,
            valid=self.valid & later.valid,
            singular=self.singular | later.singular,
        )

    def only_where(self, keep: Bool[Array, " #N"]) -> "Propagators":
        return eqx.tree_at(lambda p: p.valid, self, self.valid & keep)

    def take(self, index: Array | slice | int) -> "Propagators":
        return jax.tree.map(lambda leaf: leaf[..., index], self)

    def in_units(self, start: Float[Array, "S N"], end: Float[Array, "S N"]) -> "Propagators":
        """The propagators of x / unit, for units that may differ between a window's two ends."""
        ratio = start[None] / end[:, None]
        pair, log_factor = la.normalize(self.pair * jnp.stack([ratio, 1 / ratio], 2))
        log_det = self.log_det + la.total(jnp.log(start / end))
        return Propagators(
            pair=pair,
            log_scale=self.log_scale + log_factor,
            log_det=log_det,
            duration=self.duration,
            valid=self.valid,
            singular=self.singular,
        )
