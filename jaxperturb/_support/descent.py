"""Minimisation by Optax's L-BFGS directions, compiled around one copy of the objective."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

if TYPE_CHECKING:
    import optax

Real = Array | np.ndarray | float

# The share of its range by which a start is kept off each bound.
_MARGIN = 1e-3
# Armijo's condition: a step must gain this share of what the slope promised.
_SUFFICIENT_DECREASE = 1e-4
# A rejected step is shortened by this factor.
_BACKTRACK = 4
# L-BFGS remembers one step per unknown, within these limits.
_LEAST_MEMORY, _MOST_MEMORY = 4, 20


class Descent(NamedTuple):
    """Every point tried. Slots that were not needed have the value NaN."""

    points: Float[Array, "steps D"]
    values: Float[Array, " steps"]
    best: Float[Array, " D"]
    value: Float[Array, ""]
    converged: Bool[Array, ""]


class _Iterate(NamedTuple):
    """The best point so far, and the step to try from it. `slope` is step · gradient."""

    point: Float[Array, " D"]
    value: Float[Array, ""]
    step: Float[Array, " D"]
    slope: Float[Array, ""]
    memory: "optax.OptState"


class _Search(NamedTuple):
    best: _Iterate
    tried: Int[Array, ""]
    points: Float[Array, "steps D"]
    values: Float[Array, " steps"]


def bounded(angle: Array, low: Real, high: Real) -> Array:
    """Map any number into [low, high]. Unlike a sigmoid it reaches the ends, and smoothly."""
    return jnp.sin(angle) ** 2 * (high - low) + low


def unbounded(value: Real, low: Real, high: Real) -> Array:
    """The inverse of `bounded`, kept off the ends, where the gradient would vanish."""
    share = (value - low) / jnp.where(high > low, high - low, 1)
    return jnp.arcsin(jnp.sqrt(jnp.clip(share, _MARGIN, 1 - _MARGIN)))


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

    lbfgs = optax.scale_by_lbfgs(memory_size=max(_LEAST_MEMORY, min(len(start), _MOST_MEMORY)))

    def iterate(search: _Search) -> _Search:
        best = search.best
        first, trial = search.tried == 0, best.point + best.step
        value, gradient = jax.value_and_grad(objective)(trial)
        sound = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        accept = sound & (value <= best.value + _SUFFICIENT_DECREASE * best.slope)

        # direction ≈ H⁻¹ · gradient, for the Hessian H.
        direction, memory = lbfgs.update(gradient, best.memory, trial)
        direction = jnp.asarray(direction)
        # With no curvature yet, or the wrong sign of it, go straight downhill.
        trusted = ~first & (jnp.dot(direction, gradient, precision="highest") > 0)
        direction = jnp.where(trusted, direction, gradient)
        longest = jnp.maximum(jnp.abs(direction).max(), 1e-30)
        step = -direction * jnp.where(trusted, jnp.minimum(1, reach / longest), reach / 3 / longest)

        moved = _Iterate(
            point=trial,
            value=value,
            step=step,
            slope=jnp.dot(step, gradient, precision="highest"),
            memory=memory,
        )
        shortened = best._replace(step=best.step / _BACKTRACK, slope=best.slope / _BACKTRACK)
        return _Search(
            best=jax.tree.map(lambda new, old: jnp.where(accept, new, old), moved, shortened),
            tried=search.tried + 1,
            points=search.points.at[search.tried].set(trial),
            values=search.values.at[search.tried].set(value),
        )

    def promising(search: _Search) -> Array:
        gain = search.values[0] - search.best.value
        return -search.best.slope > tolerance * jnp.maximum(jnp.abs(search.best.value), gain)

    def unfinished(search: _Search) -> Array:
        return (search.tried == 0) | (promising(search) & (search.tried < steps))

    untried = _Iterate(
        point=start,
        value=jnp.full((), jnp.inf, start.dtype),
        step=jnp.zeros_like(start),
        slope=jnp.zeros((), start.dtype),
        memory=lbfgs.init(start),
    )
    search = _Search(
        best=untried,
        tried=jnp.zeros((), int),
        points=jnp.zeros((steps, len(start)), start.dtype),
        values=jnp.full(steps, jnp.nan, start.dtype),
    )
    search = jax.lax.while_loop(unfinished, iterate, search)
    return Descent(
        points=search.points,
        values=search.values,
        best=search.best.point,
        value=search.best.value,
        converged=~promising(search) & jnp.isfinite(search.best.value),
    )
