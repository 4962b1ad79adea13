"""Newton's method on the return map: the kernel behind periodic orbits."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .. import _linalg as la
from .._solve.adjoints import differentiable
from .._solve.field import Field
from .._solve.solver import Solver
from .._solve.states import flow_states, map_states
from .._solve.variational import flow_propagators
from .._support.arrays import by_precision
from .._support.implicit import follow_root

_MOST_NEWTON_STEPS = 30
# In multiples of each species' range over the cycle, and of the period.
_LONGEST_NEWTON_STEP = 0.3


class Found(NamedTuple):
    converged: Array
    # The largest modulus among the Floquet multipliers.
    multiplier: Array
    # False if the orbit is really an equilibrium, which also returns to itself after any time.
    moving: Array


def ranges(states: Array) -> tuple[Array, Array]:
    """Each species' range, kept above zero to serve as a unit, and its range over its size."""
    spread, size = jnp.ptp(states, axis=0), jnp.abs(states).max(0)
    size = jnp.where(size > 0, size, 1)
    return jnp.maximum(spread, 1e-3 * size), spread / size


def moves(states: Array) -> Array:
    return ranges(states)[1].max() > by_precision(1e-5, 1e-3)


def _map_end(field: Field, x: Array, period: Array, iterations: int) -> tuple[Array, Array]:
    states, status = map_states(field, x, jnp.zeros(()), iterations, None, None)
    return states[jnp.round(period).astype(int)], status.ok


def _return_map(
    field: Field, x: Array, period: Array, iterations: int | None, solver: Solver
) -> tuple[Array, Array, Array]:
    """The state one period later, its derivative with respect to `x`, and success."""
    if iterations is not None:
        end, ok = _map_end(field, x, period, iterations)
        return end, jax.jacfwd(lambda x: _map_end(field, x, period, iterations)[0])(x), ok
    steps, ends, ok = flow_propagators(
        field, x[None], jnp.zeros(1), period[None], jnp.ones(1, bool), solver
    )
    return ends[0], steps.matrices[0], ok


def shoot(
    field: Field,
    guess: Array,
    period: Array,
    unit: Array,
    *,
    peak: Array | None,
    iterations: int | None,
    solver: Solver,
    wanted: Array | bool = True,
) -> tuple[Array, Array, Found]:
    """A state at time 0 that returns to itself, and the period, both with implicit derivatives.

    With `peak`, the period is unknown too, and the orbit starts where that species turns. Such a
    phase belongs to the orbit, not to the guess, so results vary smoothly with the parameters.
    For a map, `iterations` is an upper bound on the period.
    """
    size, free, zero = len(guess), peak is not None, jnp.zeros(())
    fixed, guess, period0, unit = jax.lax.stop_gradient((field, guess, period, unit))
    z0, units = (jnp.append(guess, period0), jnp.append(unit, period0)) if free else (guess, unit)
    # An abundance must stay positive, since a trajectory from a negative one may run away.
    positive = jnp.append(fixed.negligible(zero, guess) < 1e-20, True)[: len(z0)] & (z0 > 0)
    tolerance = by_precision(1e-7, 1e-3)

    def unpack(z: Array, period: Array) -> tuple[Array, Array]:
        return z[:size], z[size] if free else period

    def mismatch(field: Field, x: Array, end: Array) -> Array:
        return jnp.append(end - x, field(zero, x)[peak]) if free else end - x

    def unfinished(state: Any) -> Array:
        return wanted & (state[3] > tolerance) & (state[4] < _MOST_NEWTON_STEPS)

    def newton(state: Any) -> Any:
        z, count = state[0], state[4]
        x, period = unpack(z, period0)
        # Under vmap, members that have finished still run this; a span of zero makes that free.
        span = jnp.where(unfinished(state), period, 0)
        end, monodromy, ok = _return_map(fixed, x, span, iterations, solver)
        jacobian = monodromy - jnp.eye(size)
        if free:
            phase = jnp.append(fixed.with_jacobian(zero, x)[1][peak], 0)
            jacobian = jnp.vstack([jnp.column_stack([jacobian, fixed(zero, end)]), phase])
        inverse, _, singular = la.invert(jacobian)
        step = inverse @ mismatch(fixed, x, end)
        length = jnp.where(ok & ~singular, jnp.abs(step / units).max(), jnp.nan)
        room = jnp.where(positive & (step > 0.9 * z), 0.9 * z / step, 1).min()
        z = z - jnp.minimum(room, _LONGEST_NEWTON_STEP / length) * step
        return z, inverse, monodromy, length, count + 1

    start = (z0, jnp.eye(len(z0)), jnp.eye(size), jnp.array(jnp.inf), 0)
    z, inverse, monodromy, length, _ = jax.lax.while_loop(unfinished, newton, start)
    ok = length <= tolerance
    z = jnp.where(ok, z, z0)
    inverse = jnp.where(ok, inverse, 0)
    monodromy = jnp.where(ok, monodromy, 0)
    x, span = unpack(z, period)
    if iterations is None:
        ts = jnp.append(0, jnp.where(ok, span, 0))
        end = differentiable((field, x, ts, solver), solve=flow_states)[0][-1]
    else:
        end = _map_end(field, x, span, iterations)[0]
    moving = moves(jnp.stack([x, x + jax.lax.stop_gradient(span) * fixed(zero, x)]))
    found = Found(ok, jnp.abs(jnp.linalg.eigvals(monodromy)).max(), moving)
    return *unpack(follow_root(z, inverse, mismatch(field, x, end)), period), found
