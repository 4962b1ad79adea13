"""Newton's method on the return map: the kernel behind periodic orbits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._solve.field import Field
from .._solve.solver import Solver
from .._solve.states import flow_states, map_states
from .._solve.variational import flow_propagators
from .._support.arrays import by_precision
from .._support.implicit import follow_root

_MOST_NEWTON_STEPS = 30
# In multiples of each species' range over the cycle, and of the period.
_LONGEST_NEWTON_STEP = 0.3
# One step takes away at most this share of a quantity that must stay positive.
_GREATEST_FALL = 0.9
# `Field.negligible` is below this only for a species whose rate is proportional to its abundance.
_ABUNDANCE_FLOOR = 1e-20
# A species that hardly varies is measured in this share of its size.
_LEAST_RANGE = 1e-3


class Cycle(NamedTuple):
    """The result of shooting. `start` and `period` have implicit derivatives."""

    start: Float[Array, " S"]
    period: Float[Array, ""]
    converged: Bool[Array, ""]
    # The largest modulus among the Floquet multipliers.
    multiplier: Float[Array, ""]
    # False if the orbit is really an equilibrium, which also returns to itself after any time.
    moving: Bool[Array, ""]


class _Newton(NamedTuple):
    """The unknowns z are the state and, if it is free, the period."""

    z: Float[Array, " D"]
    inverse_jacobian: Float[Array, "D D"]
    monodromy: Float[Array, "S S"]
    # That of the last full Newton step, in the units of z; NaN after a failure.
    length: Float[Array, ""]
    iteration: Array | int


def _range_and_size(states: Array) -> tuple[Array, Array]:
    spread, size = jnp.ptp(states, axis=0), jnp.abs(states).max(0)
    return spread, jnp.where(size > 0, size, 1)


def ranges(states: Float[Array, "T S"]) -> Float[Array, " S"]:
    """Each species' range, kept above zero to serve as a unit."""
    spread, size = _range_and_size(states)
    return jnp.maximum(spread, _LEAST_RANGE * size)


def variation(states: Float[Array, "T S"]) -> Float[Array, " S"]:
    """Each species' range over its size."""
    spread, size = _range_and_size(states)
    return spread / size


def moves(states: Float[Array, "T S"]) -> Bool[Array, ""]:
    return variation(states).max() > by_precision(1e-5, 1e-3)


def _map_end(field: Field, x: Array, period: Array, iterations: int) -> tuple[Array, Array]:
    states, status = map_states(field, x, jnp.zeros(()), iterations)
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
) -> Cycle:
    """A state at time 0 that returns to itself, and the period, both with implicit derivatives.

    It solves φ(x, T) − x = 0, where φ is the state one period T later. With `peak`, T is unknown
    too, and f(x)[peak] = 0 starts the orbit where that species turns. Such a phase belongs to the
    orbit, not to the guess, so results vary smoothly with the parameters.
    For a map, `iterations` is an upper bound on the period.
    """
    size, free, zero = len(guess), peak is not None, jnp.zeros(())
    fixed, guess, period0, unit = jax.lax.stop_gradient((field, guess, period, unit))
    z0, units = (jnp.append(guess, period0), jnp.append(unit, period0)) if free else (guess, unit)
    # An abundance must stay positive, since a trajectory from a negative one may run away.
    abundance = fixed.negligible(zero, guess) < _ABUNDANCE_FLOOR
    positive = jnp.append(abundance, True)[: len(z0)] & (z0 > 0)
    tolerance = by_precision(1e-7, 1e-3)

    def unpack(z: Array, period: Array) -> tuple[Array, Array]:
        return z[:size], z[size] if free else period

    def residual(field: Field, x: Array, end: Array) -> Array:
        return jnp.append(end - x, field(zero, x)[peak]) if free else end - x

    def residual_jacobian(x: Array, end: Array, monodromy: Array) -> Array:
        """Φ − I; with a free period, [[Φ − I, f(φ)], [J[peak], 0]]."""
        by_state = monodromy - jnp.eye(size)
        if not free:
            return by_state
        phase = jnp.append(fixed.with_jacobian(zero, x)[1][peak], 0)
        return jnp.vstack([jnp.column_stack([by_state, fixed(zero, end)]), phase])

    def unfinished(state: _Newton) -> Array:
        return wanted & (state.length > tolerance) & (state.iteration < _MOST_NEWTON_STEPS)

    def newton(state: _Newton) -> _Newton:
        x, period = unpack(state.z, period0)
        # Under vmap, members that have finished still run this; a span of zero makes that free.
        span = jnp.where(unfinished(state), period, 0)
        end, monodromy, ok = _return_map(fixed, x, span, iterations, solver)
        inverse, _, singular = la.invert(residual_jacobian(x, end, monodromy))
        step = inverse @ residual(fixed, x, end)
        length = jnp.where(ok & ~singular, jnp.abs(step / units).max(), jnp.nan)
        # z ← z − damping · step, with the greatest damping ≤ 1 that keeps both limits.
        fall = _GREATEST_FALL * state.z
        room = jnp.where(positive & (step > fall), fall / step, 1).min()
        damping = jnp.minimum(room, _LONGEST_NEWTON_STEP / length)
        return _Newton(
            z=state.z - damping * step,
            inverse_jacobian=inverse,
            monodromy=monodromy,
            length=length,
            iteration=state.iteration + 1,
        )

    first = _Newton(
        z=z0,
        inverse_jacobian=jnp.eye(len(z0)),
        monodromy=jnp.eye(size),
        length=jnp.array(jnp.inf),
        iteration=0,
    )
    last = jax.lax.while_loop(unfinished, newton, first)
    ok = last.length <= tolerance
    z = jnp.where(ok, last.z, z0)
    inverse = jnp.where(ok, last.inverse_jacobian, 0)
    monodromy = jnp.where(ok, last.monodromy, 0)

    # One more turn, with the live parameters p, gives dz/dp = −inverse · ∂residual/∂p.
    x, span = unpack(z, period)
    if iterations is None:
        ts = jnp.append(0, jnp.where(ok, span, 0))
        end = flow_states(field, x, ts, solver)[0][-1]
    else:
        end = _map_end(field, x, span, iterations)[0]
    moving = moves(jnp.stack([x, x + jax.lax.stop_gradient(span) * fixed(zero, x)]))
    multiplier = jnp.abs(jnp.linalg.eigvals(monodromy)).max()
    start, period = unpack(follow_root(z, inverse, residual(field, x, end)), period)
    return Cycle(start=start, period=period, converged=ok, multiplier=multiplier, moving=moving)
