"""What each kind of solve carries along when it goes step by step."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _linalg as la
from ..linearization import Propagators
from .piecewise import Follower, Moved, Passage
from .rounding import uneven
from .solver import relative_error, worst

# A probe's error counts a thousandth: it has to resolve derivatives, not long-term chaos.
PROBE_WEIGHT = 1e-3


class StateAlone(Follower[None]):
    """If it `differentiates`, a probe displacement keeps the steps short enough for derivatives."""

    highest_floor: Array

    def follow(self, passage: Passage, x: Array, load: None) -> tuple[Moved, None, Array]:
        if not self.differentiates or passage.rate is None:
            moved = passage.move(x)
            return moved, None, worst(relative_error(x, moved.x, moved.error, passage.floor))
        size = jax.lax.stop_gradient(jnp.abs(x) + self.highest_floor)
        probe = size * uneven(len(x)).astype(x.dtype)
        moved, pushed = jax.jvp(passage.move, (x,), (probe,))
        in_probe = PROBE_WEIGHT * relative_error(probe, pushed.x, pushed.error, size)
        in_state = relative_error(x, moved.x, moved.error, passage.floor)
        return moved, None, worst(jnp.maximum(in_state, jnp.nan_to_num(in_probe, posinf=0)))


class WithPropagator(Follower[Propagators]):
    """Φ is the product of the derivatives M of the solver's own steps and crossings."""

    stiff: bool = eqx.field(static=True)

    def follow(
        self, passage: Passage, x: Array, load: Propagators
    ) -> tuple[Moved, Propagators, Array]:
        def move(x: Array) -> tuple[tuple[Array, Array], Moved]:
            moved = passage.move(x)
            return (moved.x, moved.error), moved

        (matrix, error), moved = jax.jacfwd(move, has_aux=True)(x)
        matrix, error = matrix[..., None], jax.lax.stop_gradient(error)[..., None]
        if self.stiff and passage.rate is not None:
            step = _stiff_step(passage, x, moved.x, matrix)
            errors = jnp.stack([error, jnp.zeros_like(error)], 2)
        else:
            step = Propagators.from_matrices(matrix, jnp.zeros(1))
            # An error E in M is one of size M⁻ᵀ Eᵀ M⁻ᵀ in M⁻ᵀ.
            backward = step.pair[:, :, 1] * jnp.exp(step.log_scale[1])
            backward_error = la.matmul(backward, la.matmul(la.transpose(error), backward))
            errors = jnp.stack([error, backward_error], 2)
        after = load.then(step)
        growth = jnp.exp(load.log_scale - after.log_scale)
        in_pair = worst(jnp.abs(la.matmul(errors, load.pair)) * growth)
        in_state = worst(relative_error(x, moved.x, moved.error, passage.floor))
        return moved, after, jnp.where(step.valid[0], jnp.maximum(in_state, in_pair), jnp.inf)


def _stiff_step(passage: Passage, x0: Array, x1: Array, matrix: Array) -> Propagators:
    """An implicit step damps the fastest modes at the wrong rate, and M⁻ᵀ is all about those.

    So M⁻ᵀ comes from two exponentials of −Jᵀ, by the commutator-free Magnus method of order 4
    (Blanes and Moan 2006), and the determinant from the trace of J.
    """
    rate, length = passage.rate, passage.length
    assert rate is not None
    ends = jax.vmap(rate)(jnp.array([0.0, 1.0]), jnp.stack([x0, x1]))
    middle = (x0 + x1) / 2 + length * (ends[0] - ends[1]) / 8
    shares, states = jnp.array([0, 0.5, 1]), jnp.stack([x0, middle, x1])
    jacobians = jax.vmap(jax.jacfwd(rate, 1), out_axes=-1)(shares, states)
    weights = jnp.array([[3.0, -1.0], [4.0, 4.0], [-1.0, 3.0]]) / 12
    halves = length * jnp.matmul(jacobians, weights, precision="highest")
    factors, log_factors = la.scaled_expm(-la.transpose(halves))
    backward = la.matmul(factors[..., 1:], factors[..., :1])
    pair, log_scale = la.normalize(jnp.stack([matrix, backward], 2))
    log_scale = log_scale.at[1].add(log_factors.sum())
    return Propagators(
        pair=pair,
        log_scale=log_scale,
        log_det=jnp.trace(halves).sum(keepdims=True),
        duration=jnp.zeros(1),
        valid=(jnp.isfinite(pair).all() & jnp.isfinite(log_scale).all())[None],
        singular=jnp.zeros(1, bool),
    )
