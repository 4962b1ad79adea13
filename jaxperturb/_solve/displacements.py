"""Kernels that carry a state and many displaced copies of it through time together.

The copies share the solver's steps with the undisturbed state. Their errors then cancel in the
differences, which keeps even a tiny pulse accurate relative to its own size.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._support.arrays import by_precision, epsilon
from .adjoints import SolvePass, Status, differentiable
from .field import Field
from .solver import (
    Solver,
    System,
    integrate,
    relative_error,
    relative_tolerance,
    state_floor,
    worst,
)
from .states import map_states

PULSE_RTOL = 1e-6


def drop_runaways(
    y0: Array, y1: Array, error: Array, step: Array, rtol: float
) -> tuple[Array, Array]:
    """Give up on lanes that no step size can satisfy, so that they do not stop the rest.

    Lane 0 is never dropped. The others become NaN, and from then on their error is ignored.
    """
    copy = jnp.arange(y1.shape[-1]) > 0
    hopeless = ~(error <= rtol) & (step < by_precision(1e-9, 3e-5)) & (error[0] <= rtol)
    dropped = copy & (hopeless | jnp.isnan(y0[0]))
    return jnp.where(dropped, jnp.nan, y1), worst(jnp.where(dropped, 0, error))


class _Lanes(System):
    """y is (S, 1 + m): the undisturbed state, then its displaced copies."""

    field: Field
    start: Array
    span: Array
    floor: Float[Array, "S 1"]

    def rate(self, t: Array, y: Any) -> Any:
        return self.span * jax.vmap(self.field, (None, -1), -1)(self.start + t * self.span, y)

    def review(self, y0: Any, y1: Any, error: Any, step: Array) -> tuple[Any, Array]:
        end, error = jax.lax.stop_gradient((y1, error))
        rounding = 100 * epsilon() / self.rtol * jnp.max(jnp.abs(end[:, :1]) + self.floor)
        apart = la.largest(jnp.abs(end - end[:, :1])) + rounding
        in_deviation = la.largest(jnp.abs(error - error[:, :1])) / apart
        in_state = worst(relative_error(y0, end, error, self.floor), 0)
        return drop_runaways(y0, y1, jnp.maximum(in_state, in_deviation), step, self.rtol)


class _Pair(System):
    """For a user's method: y is the state and one deviation, as a multiple of `size`."""

    field: Field
    start: Array
    span: Array
    size: Array

    def rate(self, t: Array, y: Any) -> Any:
        now = self.start + t * self.span
        rate = self.field(now, y[0])
        change = (self.field(now, y[0] + self.size * y[1]) - rate) / self.size
        return self.span * rate, self.span * change

    def review(self, y0: Any, y1: Any, error: Any, step: Array) -> tuple[Any, Array]:
        raise NotImplementedError("only the default method reviews its own steps")


def _solve_lanes(arguments: Any, run: SolvePass) -> tuple[Array, Status]:
    field, y0, start, ends, solver = arguments
    rtol = relative_tolerance(solver, PULSE_RTOL)
    floor = state_floor(solver, field.negligible(start, y0[:, 0]), rtol)[:, None]
    if run.status is not None:
        y0 = jnp.where(run.status.detail[-1], y0, jax.lax.stop_gradient(y0[:, :1]))

    def stretch(carry: Any, limits: Array) -> tuple[Any, Any]:
        y, step, ok = carry
        span = jnp.where(ok & run.worth_solving, limits[1] - limits[0], 0)
        now, unit = start + limits[0], jax.lax.stop_gradient(jnp.where(span > 0, span, step))
        if solver.method is None:
            system = _Lanes(rtol, field, now, span, floor)
            y, fraction, solved = integrate(system, y, solver, run, first_step=step / unit)
            step = fraction * unit
        else:
            x, deviation = y[:, 0], y[:, 1] - y[:, 0]
            reach = jax.lax.stop_gradient(jnp.abs(y).max())
            size = jnp.maximum(
                jax.lax.stop_gradient(jnp.abs(deviation).max()), 1e-6 * reach + 1e-30
            )
            (x, deviation), _, solved = integrate(
                _Pair(rtol, field, now, span, size),
                (x, deviation / size),
                solver,
                run,
                first_step=step,
                size=0.01 * jnp.minimum(reach, 1),
            )
            y = jnp.stack([x, x + size * deviation], 1)
        ok &= solved
        return (y, step, ok), (y, ok & jnp.isfinite(y).all(0))

    limits = jnp.stack([jnp.append(0, ends[:-1]), ends], 1)
    carry = (y0, jax.lax.stop_gradient(ends[-1]) / 4, jnp.isfinite(y0[:, 0]).all())
    (_, _, ok), (ys, alive) = run.scan(stretch, carry, limits)
    # A lane that fails at any horizon fails at all, as a trajectory does.
    alive = jnp.broadcast_to(alive[-1], alive.shape)
    return jnp.where(alive[:, None], ys, 0), Status(ok, alive)


def flow_ensemble(
    field: Field,
    state: Float[Array, " S"],
    pulses: Float[Array, "S m"],
    start: Array,
    ends: Float[Array, " H"],
    solver: Solver,
) -> tuple[Float[Array, "H S 1+m"], Bool[Array, " 1+m"]]:
    """The state and its displaced copies after each of the sorted `ends`, and which survived."""

    def solve(pulses: Array) -> tuple[Array, Array]:
        y0 = state[:, None] + jnp.pad(pulses, [(0, 0), (1, 0)])
        ys, status = differentiable((field, y0, start, ends, solver), solve=_solve_lanes)
        return ys, status.detail[-1]

    if solver.method is None:
        return solve(pulses)
    # An implicit method would couple all lanes in one linear solve, so each gets its own state.
    ys, alive = jax.vmap(solve, 1, -1)(pulses[:, :, None])
    first = jnp.argmax(alive[0])
    copies = ys[:, :, 1] - ys[:, :, 0] + ys[:, :, 0, first, None]
    return jnp.concatenate([ys[:, :, 0, first, None], copies], -1), jnp.append(
        alive[0, first], alive[1]
    )


def map_ensemble(
    field: Field, state: Array, pulses: Array, start: Array, ends: Array, last: int
) -> tuple[Float[Array, "H S 1+m"], Bool[Array, " 1+m"]]:
    def orbit(x0: Array) -> tuple[Array, Array]:
        finite = jnp.isfinite(x0).all()
        states, status = map_states(field, jnp.where(finite, x0, state), start, last, None, None)
        return states[jnp.round(ends).astype(int)], status.ok & finite

    ys, alive = jax.vmap(orbit, -1, -1)(state[:, None] + jnp.pad(pulses, [(0, 0), (1, 0)]))
    return ys, alive & alive[0]
