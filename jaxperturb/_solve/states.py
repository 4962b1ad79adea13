"""Kernels that carry one state through time: flows, maps and their noisy forms."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray

from .._support.arrays import cast_float
from .._support.keys import key_from_words
from .adjoints import SolvePass, Status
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

TRAJECTORY_RTOL = 1e-10
# A probe's error counts a thousandth: it has to resolve derivatives, not long-term chaos.
_PROBE_WEIGHT = 1e-3
_KICKS_PER_TIME_SCALE = 8


class _State(System):
    """y is (x,), or (x, probe) in a derivative run.

    Step control cannot see derivatives, and at an equilibrium it would take steps far too long
    for them. The probe is a displacement that it can see.
    """

    field: Field
    start: Array
    span: Array
    floor: Array

    def probe(self, x: Array) -> Array:
        return jax.lax.stop_gradient(jnp.abs(x) + self.floor) * jnp.cos(
            cast_float(jnp.arange(len(x)))
        )

    def rate(self, t: Array, y: Any) -> Any:
        now = self.start + t * self.span
        if len(y) == 1:
            return (self.span * self.field(now, y[0]),)
        fixed, fixed_now, (x, probe) = jax.lax.stop_gradient((self, now, y))
        pushed = fixed.span * jax.jvp(lambda x: fixed.field(fixed_now, x), (x,), (probe,))[1]
        return self.span * self.field(now, y[0]), jnp.where(jnp.isfinite(pushed), pushed, 0)

    def review(self, y0: Any, y1: Any, error: Any, step: Array) -> tuple[Any, Array]:
        in_state = relative_error(y0[0], y1[0], error[0], self.floor)
        if len(y0) == 1:
            return y1, worst(in_state)
        probed = _PROBE_WEIGHT * relative_error(y0[1], y1[1], error[1], self.floor + jnp.abs(y0[0]))
        return (y1[0], self.probe(y1[0])), worst(jnp.maximum(in_state, probed))


def _advance(
    field: Field,
    floor: Array,
    solver: Solver,
    run: SolvePass,
    carry: Any,
    start: Array,
    span: Array,
) -> Any:
    """Move (x, step size, ok) on by `span`. After a failure nothing moves."""
    x, step, ok = carry
    span = jnp.where(ok & run.worth_solving, span, 0)
    system = _State(relative_tolerance(solver, TRAJECTORY_RTOL), field, start, span, floor)
    y0 = (x, system.probe(x)) if run.derivative else (x,)
    unit = jax.lax.stop_gradient(jnp.where(span > 0, span, step))
    y1, fraction, solved = integrate(
        system, y0, solver, run, first_step=step / unit, size=0.01 * jnp.min(jnp.abs(x) + floor)
    )
    ok &= solved & jnp.isfinite(y1[0]).all()
    return jnp.where(ok, y1[0], x), jnp.where(ok, fraction * unit, step), ok


def _floor(field: Field, x0: Array, ts: Array, solver: Solver) -> Array:
    return state_floor(
        solver, field.negligible(ts[0], x0), relative_tolerance(solver, TRAJECTORY_RTOL)
    )


def _follow(move: Any, x0: Array, ts: Array, run: SolvePass) -> tuple[Array, Status]:
    """Apply `move(carry, index, start, span)` to each interval. The detail is the rows reached."""

    def interval(carry: Any, inputs: Any) -> tuple[Any, Any]:
        carry = move(carry, *inputs)
        return carry, (carry[0], carry[2])

    spans = jnp.diff(ts)
    sound = (spans > 0).all() & jnp.isfinite(x0).all()
    start = (x0, jax.lax.stop_gradient(ts[-1] - ts[0]), sound)
    (_, _, ok), (states, reached) = run.scan(
        interval, start, (jnp.arange(len(spans)), ts[:-1], spans)
    )
    return jnp.concatenate([x0[None], states]), Status(ok, reached.sum())


def flow_states(arguments: Any, run: SolvePass) -> tuple[Float[Array, "T S"], Status]:
    field, x0, ts, solver = arguments
    floor = _floor(field, x0, ts, solver)

    def move(carry: Any, _: Array, start: Array, span: Array) -> Any:
        return _advance(field, floor, solver, run, carry, start, span)

    return _follow(move, x0, ts, run)


def _kick(x: Array, noise: Array, duration: Array | float, key: PRNGKeyArray) -> Array:
    """The exact solution of dx = noise · x · dW in Itô's sense."""
    shocks = jr.normal(key, x.shape, x.dtype)
    return x * jnp.exp(noise * jnp.sqrt(duration) * shocks - noise**2 * duration / 2)


def _pace(field: Field, t: Array, x: Array, noise: Array) -> Array:
    """A rough inverse time scale of the dynamics, the same in any units."""
    field, t, x, noise = jax.lax.stop_gradient((field, t, x, noise))
    rate, jacobian = field.with_jacobian(t, x)
    per_capita = jnp.where(x != 0, jnp.abs(rate / x), 0)
    loops = jnp.sqrt(jnp.abs(jacobian * jacobian.T).sum(1))
    return jnp.nan_to_num(jnp.max(jnp.maximum(jnp.minimum(per_capita, 1e3), loops) + noise**2))


def noisy_flow_states(arguments: Any, run: SolvePass) -> tuple[Float[Array, "T S"], Status]:
    """Strang splitting: exact noise kicks between error-controlled stretches of the flow."""
    field, x0, ts, solver, noise, key_data = arguments
    floor, pace = _floor(field, x0, ts, solver), _pace(field, ts[0], x0, noise)

    def move(carry: Any, index: Array, start: Array, span: Array) -> Any:
        # A power of two, so that a small change of parameters leaves the noise path alone.
        wanted = _KICKS_PER_TIME_SCALE * pace * jax.lax.stop_gradient(span)
        kicks = jnp.exp2(jnp.ceil(jnp.log2(jnp.clip(wanted, 4, 2.0**24))))
        key, duration = jr.fold_in(key_from_words(key_data), index), span / kicks

        def substep(state: Any) -> Any:
            done, (x, step, ok) = state
            before, after = jr.split(jr.fold_in(key, done))
            carry = (_kick(x, noise, duration / 2, before), step, ok)
            now = start + cast_float(done) * duration
            x, step, ok = _advance(field, floor, solver, run, carry, now, duration)
            return done + 1, (_kick(x, noise, duration / 2, after), step, ok)

        def unfinished(state: Any) -> Array:
            return (cast_float(state[0]) < kicks) & state[1][2]

        return run.while_loop(unfinished, substep, (index * 0, carry))[1]

    return _follow(move, x0, ts, run)


def map_states(
    field: Field, x0: Array, t0: Array, iterations: int, noise: Array | None, key: Any
) -> tuple[Float[Array, "iterations+1 S"], Status]:
    def iterate(field: Field, x0: Array, live: Array | bool) -> tuple[Array, Array]:
        def step(x: Array, index: Array) -> tuple[Array, Array]:
            moved = field(t0 + cast_float(index), x)
            if noise is not None:
                moved = _kick(moved, noise, 1.0, jr.fold_in(key, index))
            return jnp.where(live, moved, x), moved

        states = jnp.concatenate([x0[None], jax.lax.scan(step, x0, jnp.arange(iterations))[1]])
        return states, jnp.isfinite(states).all(1)

    # An orbit that diverges is held at its start, so that no infinity enters a gradient.
    finite = jax.lax.stop_gradient(iterate(*jax.lax.stop_gradient((field, x0)), True)[1])
    ok = finite.all()
    return iterate(field, x0, ok)[0], Status(ok, jnp.argmin(finite) - 1)
