"""Kernels that carry one state through time: flows, maps and their noisy forms."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._support.arrays import cast_float
from .._support.keys import key_from_words, key_to_words
from .adjoints import SolvePass, Status, differentiable
from .field import Field
from .floors import Floor
from .followers import PROBE_WEIGHT, StateAlone
from .pieces import Pieces, is_piecewise
from .piecewise import FIRST_STEP, travel
from .solver import Solver, integrate, relative_error, relative_tolerance, worst
from .system import System

TRAJECTORY_RTOL = 1e-10
# Splitting has no error control, so kicks must come well within the fastest time scale.
_KICKS_PER_TIME_SCALE = 8
_FEWEST_KICKS, _MOST_KICKS = 4, 2.0**24
# |f/x| has no bound for an entry that passes through zero.
_GREATEST_PER_CAPITA_RATE = 1e3


class InitialValueProblem(NamedTuple):
    """dx/dt = field(t, x) with x(ts[0]) = x0, to be solved at `ts`."""

    field: Field
    x0: Float[Array, " S"]
    ts: Float[Array, " T"]
    solver: Solver


class _NoisyProblem(NamedTuple):
    """dx = f dt + noise · x · dW. The key is held as plain numbers."""

    drift: InitialValueProblem
    noise: Array
    key_words: Array


class Progress(NamedTuple):
    """How far a solve has come. `step` is the next step size, in the model's time."""

    x: Float[Array, " S"]
    step: Float[Array, ""]
    ok: Bool[Array, ""]


class _Interval(NamedTuple):
    number: Array
    start: Array
    span: Array


class _Kicked(NamedTuple):
    kicks: Array
    progress: Progress


class _Probed(NamedTuple):
    x: Float[Array, " S"]
    probe: Float[Array, " S"]


class _Flow(System[Array, Array]):
    """dx/dt = f(t, x), from `start` for `span`."""

    field: Field
    start: Array
    span: Array
    floor: Floor

    def rate(self, t: Array, y: Array) -> Array:
        return self.span * self.field(self.start + t * self.span, y)

    def review(
        self, t: Array, y0: Array, y1: Array, error: Array, step: Array
    ) -> tuple[Array, Array]:
        floor = self.floor.at(self.field, self.start + t * self.span, y0, self.span, step)
        return y1, worst(relative_error(y0, y1, error, floor))


class _ProbedFlow(System[_Probed, _Probed]):
    """A flow in a derivative run, with a probe p that follows dp/dt = J p.

    Step control cannot see derivatives, and at an equilibrium it would take steps far too long
    for them. The probe is a displacement that it can see.
    """

    field: Field
    start: Array
    span: Array
    floor: Floor

    def with_probe(self, x: Array) -> _Probed:
        size = jax.lax.stop_gradient(jnp.abs(x) + self.floor.highest)
        # The cosines give a fixed direction that is no special one of the model.
        return _Probed(x=x, probe=size * jnp.cos(cast_float(jnp.arange(len(x)))))

    def rate(self, t: Array, y: _Probed) -> _Probed:
        now = self.start + t * self.span
        fixed, fixed_now, (x, probe) = jax.lax.stop_gradient((self, now, y))
        pushed = fixed.span * jax.jvp(lambda x: fixed.field(fixed_now, x), (x,), (probe,))[1]
        return _Probed(
            x=self.span * self.field(now, y.x), probe=jnp.where(jnp.isfinite(pushed), pushed, 0)
        )

    def review(
        self, t: Array, y0: _Probed, y1: _Probed, error: _Probed, step: Array
    ) -> tuple[_Probed, Array]:
        floor = self.floor.at(self.field, self.start + t * self.span, y0.x, self.span, step)
        in_state = relative_error(y0.x, y1.x, error.x, floor)
        in_probe = PROBE_WEIGHT * relative_error(
            y0.probe, y1.probe, error.probe, self.floor.highest + jnp.abs(y0.x)
        )
        return self.with_probe(y1.x), worst(jnp.maximum(in_state, in_probe))


def _advance(
    problem: InitialValueProblem,
    floor: Floor,
    run: SolvePass,
    progress: Progress,
    start: Array,
    span: Array,
) -> Progress:
    """Move on by `span`. After a failure nothing moves."""
    field, solver, (x, step, ok) = problem.field, problem.solver, progress
    span = jnp.where(ok & run.worth_solving, span, 0)
    unit = jax.lax.stop_gradient(jnp.where(span > 0, span, step))
    first_step, rtol = step / unit, floor.rtol
    if is_piecewise(field, solver):
        pieces = Pieces.of(field, solver, x, start, span)
        follower = StateAlone(floor.highest, differentiates=run.derivative)
        journey = travel(pieces, follower, x, None, floor, solver, run, first_step)
        x1, pace, arrived = journey.x, journey.pace, journey.ok
    elif run.derivative:
        probed = _ProbedFlow(rtol, field, start, span, floor)
        (x1, _), pace, arrived = integrate(
            probed, probed.with_probe(x), solver, run, first_step=first_step
        )
    else:
        plain = _Flow(rtol, field, start, span, floor)
        x1, pace, arrived = integrate(plain, x, solver, run, first_step=first_step)
    ok &= arrived & jnp.isfinite(x1).all()
    return Progress(x=jnp.where(ok, x1, x), step=jnp.where(ok, pace * unit, step), ok=ok)


def floor_for(problem: InitialValueProblem) -> Floor:
    field, x0, ts, solver = problem
    return Floor.of(field, ts[0], x0, solver, relative_tolerance(solver, TRAJECTORY_RTOL))


def opening_step(field: Field, ts: Array | np.ndarray, solver: Solver) -> Array:
    first_span = ts[min(1, len(ts) - 1)] - ts[0]
    return FIRST_STEP * first_span if is_piecewise(field, solver) else first_span


def _follow(
    move: Callable[[Progress, _Interval], Progress], problem: InitialValueProblem, run: SolvePass
) -> tuple[Array, Status]:
    """Apply `move` to each interval in turn. The detail is the rows reached."""

    def cross(progress: Progress, interval: _Interval) -> tuple[Progress, tuple[Array, Array]]:
        progress = move(progress, interval)
        return progress, (progress.x, progress.ok)

    field, x0, ts, solver = problem
    spans = jnp.diff(ts)
    step = opening_step(field, ts, solver)
    sound = (spans > 0).all() & jnp.isfinite(x0).all()
    start = Progress(x=x0, step=jax.lax.stop_gradient(step), ok=sound)
    intervals = _Interval(number=jnp.arange(len(spans)), start=ts[:-1], span=spans)
    end, (states, reached) = run.scan(cross, start, intervals)
    return jnp.concatenate([x0[None], states]), Status(ok=end.ok, detail=reached.sum())


def _solve_flow(problem: InitialValueProblem, run: SolvePass) -> tuple[Float[Array, "T S"], Status]:
    floor = floor_for(problem)

    def move(progress: Progress, interval: _Interval) -> Progress:
        return _advance(problem, floor, run, progress, interval.start, interval.span)

    return _follow(move, problem, run)


def flow_states(
    field: Field, x0: Array, ts: Array, solver: Solver
) -> tuple[Float[Array, "T S"], Status]:
    """The states at `ts`, differentiable in either mode. The detail is the rows reached."""
    return differentiable(InitialValueProblem(field, x0, ts, solver), solve=_solve_flow)


def continue_flow(
    origin: InitialValueProblem, floor: Floor, progress: Progress, ts: Array, count: Array
) -> tuple[Progress, Float[Array, "T-1 S"], Array]:
    """Go on through the first `count` intervals of `ts`: the states, and how many were reached."""

    def cross(i: Array, carry: tuple[Progress, Array, Array]) -> tuple[Progress, Array, Array]:
        progress, states, reached = carry
        progress = _advance(origin, floor, SolvePass(), progress, ts[i], ts[i + 1] - ts[i])
        states = jax.lax.dynamic_update_index_in_dim(states, progress.x, i, 0)
        return progress, states, reached + progress.ok.astype(reached.dtype)

    blank = jnp.zeros((len(ts) - 1, len(progress.x)))
    return jax.lax.fori_loop(0, count, cross, (progress, blank, count * 0))


def _kick(x: Array, noise: Array, duration: Array | float, key: PRNGKeyArray) -> Array:
    """The exact solution of dx = noise · x · dW in Itô's sense."""
    shocks = jr.normal(key, x.shape, x.dtype)
    return x * jnp.exp(noise * jnp.sqrt(duration) * shocks - noise**2 * duration / 2)


def _pace(field: Field, t: Array, x: Array, noise: Array) -> Array:
    """A rough inverse time scale of the dynamics, the same in any units."""
    field, t, x, noise = jax.lax.stop_gradient((field, t, x, noise))
    rate, jacobian = field.with_jacobian(t, x)
    per_capita = jnp.where(x != 0, jnp.abs(rate / x), 0)
    # √Σⱼ|Jᵢⱼ Jⱼᵢ|: the units of the species cancel around a feedback loop.
    loops = jnp.sqrt(jnp.abs(jacobian * jacobian.T).sum(1))
    drift = jnp.maximum(jnp.minimum(per_capita, _GREATEST_PER_CAPITA_RATE), loops)
    return jnp.nan_to_num(jnp.max(drift + noise**2))


def _solve_noisy_flow(noisy: _NoisyProblem, run: SolvePass) -> tuple[Float[Array, "T S"], Status]:
    problem, noise = noisy.drift, noisy.noise
    floor, pace = floor_for(problem), _pace(problem.field, problem.ts[0], problem.x0, noise)

    def move(progress: Progress, interval: _Interval) -> Progress:
        # A power of two, so that a small change of parameters leaves the noise path alone.
        wanted = _KICKS_PER_TIME_SCALE * pace * jax.lax.stop_gradient(interval.span)
        kicks = jnp.exp2(jnp.ceil(jnp.log2(jnp.clip(wanted, _FEWEST_KICKS, _MOST_KICKS))))
        key = jr.fold_in(key_from_words(noisy.key_words), interval.number)
        duration = interval.span / kicks

        def half_kick(progress: Progress, key: PRNGKeyArray) -> Progress:
            return progress._replace(x=_kick(progress.x, noise, duration / 2, key))

        def substep(state: _Kicked) -> _Kicked:
            before, after = jr.split(jr.fold_in(key, state.kicks))
            kicked = half_kick(state.progress, before)
            now = interval.start + cast_float(state.kicks) * duration
            drifted = _advance(problem, floor, run, kicked, now, duration)
            return _Kicked(kicks=state.kicks + 1, progress=half_kick(drifted, after))

        def unfinished(state: _Kicked) -> Array:
            return (cast_float(state.kicks) < kicks) & state.progress.ok

        start = _Kicked(kicks=interval.number * 0, progress=progress)
        return run.while_loop(unfinished, substep, start).progress

    return _follow(move, problem, run)


def noisy_flow_states(
    field: Field, x0: Array, ts: Array, solver: Solver, noise: Array, key: PRNGKeyArray
) -> tuple[Float[Array, "T S"], Status]:
    """Strang splitting: exact noise kicks between error-controlled stretches of the flow."""
    drift = InitialValueProblem(field, x0, ts, solver)
    problem = _NoisyProblem(drift=drift, noise=noise, key_words=key_to_words(key))
    return differentiable(problem, solve=_solve_noisy_flow)


def map_states(
    field: Field,
    x0: Array,
    t0: Array,
    iterations: int,
    noise: Array | None = None,
    key: PRNGKeyArray | None = None,
) -> tuple[Float[Array, "iterations+1 S"], Status]:
    """Every iterate, from `x0` on. The detail is the last finite row of an orbit that diverges."""

    def iterate(field: Field, x0: Array, live: Array | bool) -> tuple[Array, Array]:
        def step(x: Array, index: Array) -> tuple[Array, Array]:
            moved = field(t0 + cast_float(index), x)
            if noise is not None and key is not None:
                moved = _kick(moved, noise, 1.0, jr.fold_in(key, index))
            return jnp.where(live, moved, x), moved

        states = jnp.concatenate([x0[None], jax.lax.scan(step, x0, jnp.arange(iterations))[1]])
        return states, jnp.isfinite(states).all(1)

    # An orbit that diverges is held at its start, so that no infinity enters a gradient.
    finite = jax.lax.stop_gradient(iterate(*jax.lax.stop_gradient((field, x0)), True)[1])
    ok = finite.all()
    return iterate(field, x0, ok)[0], Status(ok=ok, detail=jnp.argmin(finite) - 1)
