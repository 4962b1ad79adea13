"""Newton's method on the return map: the kernel behind periodic orbits."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _linalg as la
from .._support.arrays import by_precision
from .._support.implicit import follow_root
from .autodiff import differentiable
from .field import Field
from .solver import Solver
from .states import flow_states, map_states
from .variational import flow_propagators

_MOST_NEWTON_STEPS = 40
# In multiples of each species' range over the cycle, and of the period.
_LONGEST_NEWTON_STEP = 0.3


def _return_map(
    field: Field, x: Array, start: Array, period: Array, iterations: int | None, solver: Solver
) -> tuple[Array, Array, Array]:
    """The state one period later, its derivative with respect to `x`, and success."""
    if iterations is not None:

        def end(x: Array) -> tuple[Array, Any]:
            states, status = map_states(field, x, start, iterations, None, None)
            return states[-1], (states[-1], status.ok)

        monodromy, (state, ok) = jax.jacfwd(end, has_aux=True)(x)
        return state, monodromy, ok
    steps, ends, ok = flow_propagators(
        field, x[None], start[None], period[None], jnp.ones(1, bool), solver
    )
    return ends[0], steps.matrices[0], ok


def shoot(
    field: Field,
    guess: Array,
    start: Array,
    period: Array,
    unit: Array,
    *,
    peak: Array | None,
    iterations: int | None,
    solver: Solver,
    wanted: Array | bool = True,
) -> tuple[Array, Array, Array]:
    """A state that returns to itself, the period, and success; both with implicit derivatives.

    With `peak`, the period is unknown too, and the orbit starts where that species turns. Such a
    phase belongs to the orbit, not to the guess, so results vary smoothly with the parameters.
    """
    size, free = len(guess), peak is not None
    fixed, guess, start0, period0, unit = jax.lax.stop_gradient((field, guess, start, period, unit))
    units = jnp.append(unit, period0) if free else unit

    def unpack(z: Array, period: Array) -> tuple[Array, Array]:
        return z[:size], z[size] if free else period

    def mismatch(field: Field, x: Array, end: Array) -> Array:
        return jnp.append(end - x, field(start0, x)[peak]) if free else end - x

    def newton(state: Any) -> Any:
        z, _, _, count = state
        x, period = unpack(z, period0)
        end, monodromy, ok = _return_map(fixed, x, start0, period, iterations, solver)
        jacobian = monodromy - jnp.eye(size)
        if free:
            phase = jnp.append(fixed.with_jacobian(start0, x)[1][peak], 0)
            jacobian = jnp.vstack([jnp.column_stack([jacobian, fixed(start0, end)]), phase])
        inverse, _, singular = la.invert(jacobian)
        step = inverse @ mismatch(fixed, x, end)
        length = jnp.where(ok & ~singular, jnp.abs(step / units).max(), jnp.nan)
        damping = jnp.minimum(1, _LONGEST_NEWTON_STEP / length)
        # An abundance that is positive stays so: a trajectory from a negative one may run away.
        room = jnp.where((z > 0) & (fixed_floor < 1e-20) & (step > 0.9 * z), 0.9 * z / step, 1)
        return z - jnp.minimum(damping, room.min()) * step, inverse, length, count + 1

    tolerance = by_precision(1e-7, 1e-3)
    fixed_floor = fixed.negligible(start0, guess)
    fixed_floor = jnp.append(fixed_floor, 0) if free else fixed_floor
    z0 = jnp.append(guess, period0) if free else guess
    z, inverse, length, _ = jax.lax.while_loop(
        lambda state: wanted & (state[2] > tolerance) & (state[3] < _MOST_NEWTON_STEPS),
        newton,
        (z0, jnp.eye(len(z0)), jnp.array(jnp.inf), 0),
    )
    ok = length <= tolerance
    z = jnp.where(ok, z, z0)
    x, span = unpack(z, period)
    if iterations is None:
        ts = start + jnp.append(0, jnp.where(ok, span, 0))
        end = differentiable((field, x, ts, solver), solve=flow_states)[0][-1]
    else:
        end = map_states(field, x, start, iterations, None, None)[0][-1]
    return *unpack(follow_root(z, jnp.where(ok, inverse, 0), mismatch(field, x, end)), period), ok
