"""Minimisation by Optax's L-BFGS directions, compiled around one copy of the objective."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


class Descent(NamedTuple):
    """Every point tried. Slots that were not needed have the value NaN."""

    points: Float[Array, "steps D"]
    values: Float[Array, " steps"]
    best: Float[Array, " D"]
    value: Float[Array, ""]
    converged: Bool[Array, ""]


def bounded(angle: Array, low: Any, high: Any) -> Array:
    """Map any number into [low, high]. Unlike a sigmoid it reaches the ends, and smoothly."""
    return low + (high - low) * jnp.sin(angle) ** 2


def unbounded(value: Any, low: Any, high: Any) -> Array:
    """The inverse of `bounded`, kept off the ends, where the gradient would vanish."""
    share = (value - low) / jnp.where(high > low, high - low, 1)
    return jnp.arcsin(jnp.sqrt(jnp.clip(share, 1e-3, 1 - 1e-3)))


def descend(
    objective: Callable[[Array], Array],
    start: Float[Array, " D"],
    *,
    steps: int,
    tolerance: float,
    reach: float = 0.3,
) -> Descent:
    """Stop when the next step promises less than `tolerance` times the value, or the gain so far.

    Each iteration evaluates one point, then either accepts it or backtracks. Optax's own line
    searches would trace, and so compile, the objective several times. No step is longer than
    `reach` in any coordinate.
    """
    import optax  # Slow to load, and a grid search has no use for it.

    lbfgs = optax.scale_by_lbfgs(memory_size=max(4, min(len(start), 20)))

    def iterate(state: dict) -> dict:
        first, trial = state["count"] == 0, state["best"] + state["step"]
        value, gradient = jax.value_and_grad(objective)(trial)
        sound = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        accept = sound & (value <= state["value"] + 1e-4 * state["slope"])
        direction, memory = lbfgs.update(gradient, state["memory"], trial)
        direction = jnp.asarray(direction)
        # With no curvature yet, or the wrong sign of it, go straight downhill.
        trusted = ~first & (direction @ gradient > 0)
        direction = jnp.where(trusted, direction, gradient)
        longest = jnp.maximum(jnp.abs(direction).max(), 1e-30)
        step = -direction * jnp.where(trusted, jnp.minimum(1, reach / longest), reach / 3 / longest)
        moved = {"best": trial, "value": value, "step": step, "slope": step @ gradient}
        shorter = {"step": state["step"] / 4, "slope": state["slope"] / 4}
        stayed = {name: state[name] for name in moved} | shorter
        chosen, memory = jax.tree.map(
            lambda new, old: jnp.where(accept, new, old), (moved, memory), (stayed, state["memory"])
        )
        return chosen | {
            "memory": memory,
            "count": state["count"] + 1,
            "points": state["points"].at[state["count"]].set(trial),
            "values": state["values"].at[state["count"]].set(value),
        }

    def promising(state: dict) -> Array:
        scale = jnp.maximum(jnp.abs(state["value"]), state["values"][0] - state["value"])
        return -state["slope"] > tolerance * scale

    def unfinished(state: dict) -> Array:
        return (state["count"] == 0) | (promising(state) & (state["count"] < steps))

    state = {
        "best": start,
        "value": jnp.full((), jnp.inf, start.dtype),
        "step": jnp.zeros_like(start),
        "slope": jnp.zeros((), start.dtype),
        "memory": lbfgs.init(start),
        "count": jnp.zeros((), int),
        "points": jnp.zeros((steps, len(start)), start.dtype),
        "values": jnp.full(steps, jnp.nan, start.dtype),
    }
    state = jax.lax.while_loop(unfinished, iterate, state)
    converged = ~promising(state) & jnp.isfinite(state["value"])
    return Descent(state["points"], state["values"], state["best"], state["value"], converged)
