"""The propagators of many intervals of a flow, integrated side by side."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._support import chunks
from ..linearization import Propagators
from .adjoints import SolvePass, Status, differentiable
from .field import Field
from .floors import Floor
from .followers import WithPropagator
from .pieces import Pieces, is_piecewise
from .piecewise import FIRST_STEP, travel
from .solver import Solver, integrate, relative_error, relative_tolerance, worst
from .states import InitialValueProblem
from .stepping import is_implicit
from .system import Moving, System

PROPAGATOR_RTOL = 1e-8
# The floats of state in one chunk, so that it stays in cache.
_CHUNK_FLOATS = 6000
_WIDEST_CPU_CHUNK = 256
# A plain call solves this many at a time, or as many as fill these chunks.
_LEAST_BLOCK, _CHUNKS_PER_BLOCK = 32, 4


class _Intervals(NamedTuple):
    """L intervals, each with its own starting state."""

    x: Float[Array, "S L"]
    start: Float[Array, " L"]
    duration: Float[Array, " L"]


class _Chunk(NamedTuple):
    field: Field
    intervals: _Intervals
    floor: Floor
    solver: Solver
    first_step: Float[Array, ""]


class _Tangent(NamedTuple):
    """x, the pair of Φ and Φ⁻ᵀ at a size of order 1, and the logs of their scales and of det Φ."""

    x: Float[Array, "S L"]
    pair: Float[Array, "S S 2 L"]
    logs: Float[Array, "3 L"]


class _OneStep(NamedTuple):
    """x, the propagator M since the start of the solver's step, and log det Φ."""

    x: Float[Array, "S L"]
    propagator: Float[Array, "S S L"]
    log_det: Float[Array, " L"]


class _Variational(System[_Tangent, Moving]):
    """x, Φ and Φ's inverse transpose for L intervals, side by side.

    The pair is rescaled at every solver step, so an interval of any length is in effect subdivided.
    """

    field: Field
    start: Float[Array, " L"]
    duration: Float[Array, " L"]
    floor: Floor

    def slopes(self, t: Array, x: Array) -> tuple[Array, Array]:
        now = self.start + t * self.duration
        velocity, jacobian = jax.vmap(self.field.with_jacobian, (0, -1), -1)(now, x)
        return velocity * self.duration, jacobian * self.duration

    def rescale(
        self, t: Array, step: Array, y0: _Tangent, y1: _Tangent, x_error: Array, pair_error: Array
    ) -> tuple[_Tangent, Array]:
        """Move the pair's growth into the logs, and judge its error against its largest entry."""
        pair, log_factor = la.normalize(y1.pair)
        logs = y1.logs + jnp.concatenate([log_factor, jnp.zeros_like(y1.logs[:1])])
        floor = jax.vmap(functools.partial(self.floor.at, self.field), (0, -1, 0, None), -1)(
            self.start + t * self.duration, y0.x, self.duration, step
        )
        in_state = worst(relative_error(y0.x, y1.x, x_error, floor), 0)
        # The last term is NaN for a pair that overflowed, which would otherwise excuse any error.
        in_pair = worst(worst(jnp.abs(pair_error), 0), 0) * jnp.exp(-log_factor) + 0 * log_factor
        error = worst(jnp.maximum(in_state, la.largest(in_pair)))
        return _Tangent(x=y1.x, pair=pair, logs=logs), error


class _WithInverse(_Variational[_Tangent]):
    """dΦ/dt = J Φ, dΦ⁻ᵀ/dt = −Jᵀ Φ⁻ᵀ and d log det Φ/dt = tr J."""

    def rate(self, t: Array, y: _Tangent) -> _Tangent:
        velocity, jacobian = self.slopes(t, y.x)
        forward = la.matmul(jacobian, y.pair[:, :, 0])
        backward = -la.matmul(la.transpose(jacobian), y.pair[:, :, 1])
        change = jnp.stack([forward, backward], 2)
        growth = jnp.zeros_like(y.pair[0, 0])
        trace = la.total(la.diagonal(jacobian))
        return _Tangent(x=velocity, pair=change, logs=jnp.concatenate([growth, trace[None]]))

    def review(
        self, t: Array, y0: _Tangent, y1: _Tangent, error: _Tangent, step: Array
    ) -> tuple[_Tangent, Array]:
        return self.rescale(t, step, y0, y1, error.x, error.pair)


class _StepByStep(_Variational[_OneStep]):
    """For few species, only each solver step's own propagator M is integrated.

    An accepted M is far from singular, so its cofactors give the inverse at far less cost.
    """

    def moving(self, y: _Tangent) -> _OneStep:
        return _OneStep(x=y.x, propagator=la.identity(y.pair[:, :, 0]), log_det=y.logs[2])

    def rate(self, t: Array, y: _OneStep) -> _OneStep:
        velocity, jacobian = self.slopes(t, y.x)
        change = la.matmul(jacobian, y.propagator)
        return _OneStep(x=velocity, propagator=change, log_det=la.total(la.diagonal(jacobian)))

    def review(
        self, t: Array, y0: _Tangent, y1: _OneStep, error: _OneStep, step: Array
    ) -> tuple[_Tangent, Array]:
        backward = la.inverse_transpose(y1.propagator)
        # An error E in M is one of size M⁻ᵀ Eᵀ M⁻ᵀ in M⁻ᵀ.
        backward_error = la.matmul(backward, la.matmul(la.transpose(error.propagator), backward))
        # Φ ← M Φ and Φ⁻ᵀ ← M⁻ᵀ Φ⁻ᵀ
        pair = la.matmul(jnp.stack([y1.propagator, backward], 2), y0.pair)
        pair_error = la.matmul(jnp.stack([error.propagator, backward_error], 2), y0.pair)
        moved = _Tangent(x=y1.x, pair=pair, logs=jnp.concatenate([y0.logs[:2], y1.log_det[None]]))
        return self.rescale(t, step, y0, moved, error.x, pair_error)


def _integrate_chunk(chunk: _Chunk, run: SolvePass) -> tuple[_Tangent, Status]:
    """The detail is a first step for the next chunk."""
    field, (x, start, duration), floor, solver, first_step = chunk
    duration = jnp.where(run.worth_solving, duration, 0)
    size, count = x.shape
    identities = la.identity(jnp.zeros((size, size, 2, count)))
    y0 = _Tangent(x=x, pair=identities, logs=jnp.zeros((3, count)))
    parts = floor.rtol, field, start, duration, floor
    if size > la.COFACTOR_LIMIT:
        y1, step, ok = integrate(_WithInverse(*parts), y0, solver, run, first_step=first_step)
    else:
        y1, step, ok = integrate(_StepByStep(*parts), y0, solver, run, first_step=first_step)
    ok &= jnp.isfinite(y1.pair).all() & jnp.isfinite(y1.logs).all()
    y1 = jax.tree.map(lambda end, start: jnp.where(ok, end, start), y1, y0)
    return y1, Status(ok=ok, detail=jnp.where(ok, jnp.minimum(step, 1), 1))


def _floats_per_interval(species: int) -> int:
    return 2 * species**2 + species


def _solve_chunk(chunk: _Chunk, run: SolvePass) -> tuple[_Tangent, Status]:
    solve = functools.partial(_integrate_chunk, run=run)
    if run.derivative:
        return solve(chunk)
    size, count = chunk.intervals.x.shape
    return chunks.in_turn_if_large(solve, count * _floats_per_interval(size), _CHUNK_FLOATS)(chunk)


def _chunk_width(species: int) -> int:
    """It is the same for any number of intervals, so that a longer run begins as a shorter one."""
    width = chunks.chunk_size(10**9, _floats_per_interval(species), _CHUNK_FLOATS)
    return min(width, _WIDEST_CPU_CHUNK) if chunks.on_cpu() else width


def block_length(species: int) -> int:
    width = _chunk_width(species)
    return width * max(_CHUNKS_PER_BLOCK, _LEAST_BLOCK // width)


def _unless_empty(
    solve: Callable[[], tuple[_Tangent, Status]], duration: Array, padded: bool
) -> tuple[_Tangent, Status]:
    """A block's padding is not worth even one step."""
    if not padded:
        return solve()
    traced, like = jax.make_jaxpr(solve, return_shape=True)()
    results = jax.lax.cond(
        (duration > 0).any(),
        lambda: eval_jaxpr(traced.jaxpr, traced.consts),
        lambda: [jnp.ones(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(like)],
    )
    return jax.tree.structure(like).unflatten(results)


def _side_by_side(
    field: Field, intervals: _Intervals, floor: Floor, solver: Solver, padded: bool
) -> tuple[Propagators, Float[Array, "N S"], Array]:
    size, count = intervals.x.shape
    width = min(_chunk_width(size), count)
    # Blocks may run at once, so none can take its first step from the one before.
    opens_block = np.arange(0, count, width) % block_length(size) == 0

    def solve(step: Array, row: tuple[_Intervals, Array]) -> tuple[Array, tuple[_Tangent, Array]]:
        part, first_step = row[0], jnp.where(row[1], 1, step)
        chunk = _Chunk(
            field=field, intervals=part, floor=floor, solver=solver, first_step=first_step
        )
        run = functools.partial(differentiable, chunk, solve=_solve_chunk)
        y, status = _unless_empty(run, part.duration, padded)
        return jnp.asarray(status.detail), (y, status.ok)

    parts = chunks.split(intervals, width), jnp.asarray(opens_block)
    _, (y, ok) = jax.lax.scan(solve, jnp.ones(()), parts)
    end: _Tangent = chunks.join(y, count)
    pair, log_factor = la.normalize(end.pair)
    steps = Propagators(
        pair=pair,
        log_scale=end.logs[:2] + log_factor,
        log_det=end.logs[2],
        duration=intervals.duration,
        valid=jnp.ones(count, bool),
        singular=jnp.zeros(count, bool),
    )
    return steps, end.x.T, ok


class _Alone(NamedTuple):
    """One interval, and the state from which the next will start."""

    field: Field
    interval: _Intervals
    next_state: Float[Array, " S"] | None
    floor: Floor
    solver: Solver


def _solve_alone(alone: _Alone, run: SolvePass) -> tuple[_Tangent, Status]:
    """The detail is whether Φ is singular, as after an impulse that removes a species."""
    field, (x, start, duration), next_state, floor, solver = alone
    pieces = Pieces.of(field, solver, x, start, jnp.where(run.worth_solving, duration, 0))
    follower = WithPropagator(stiff=is_implicit(solver), differentiates=True)
    unmoved = Propagators.from_matrices(jnp.eye(len(x))[..., None], jnp.zeros(1))
    first_step = jnp.array(FIRST_STEP)
    end = travel(pieces, follower, x, unmoved, floor, solver, run, first_step, next_state)
    step = end.load.take(0)
    y = _Tangent(x=end.x, pair=step.pair, logs=jnp.append(step.log_scale, step.log_det))
    return y, Status(ok=end.ok, detail=step.singular)


def _one_by_one(
    field: Field,
    intervals: _Intervals,
    next_states: Array | None,
    floor: Floor,
    solver: Solver,
    padded: bool,
) -> tuple[Propagators, Float[Array, "N S"], Array]:
    def solve(row: tuple[_Intervals, Array | None]) -> tuple[_Tangent, Status]:
        alone = _Alone(field, *row, floor, solver)
        run = functools.partial(differentiable, alone, solve=_solve_alone)
        return _unless_empty(run, row[0].duration, padded)

    size, count = intervals.x.shape
    rows = intervals._replace(x=intervals.x.T), next_states
    # Intervals differ too much in their steps to gain from sharing a CPU core.
    width = None if chunks.on_cpu() else min(_chunk_width(size), count)
    end, status = jax.lax.map(solve, rows, batch_size=width)
    steps = Propagators(
        pair=jnp.moveaxis(end.pair, 0, -1),
        log_scale=end.logs.T[:2],
        log_det=end.logs[:, 2],
        duration=intervals.duration,
        valid=jnp.ones(count, bool),
        singular=jnp.asarray(status.detail),
    )
    return steps, end.x, status.ok


def _propagators(
    origin: InitialValueProblem,
    intervals: _Intervals,
    valid: Array,
    next_states: Array | None,
    padded: bool,
) -> tuple[Propagators, Float[Array, "N S"], Bool[Array, ""]]:
    field, x0, ts, solver = origin
    floor = Floor.of(field, ts[0], x0, solver, relative_tolerance(solver, PROPAGATOR_RTOL))
    solved = intervals._replace(duration=jnp.where(valid, intervals.duration, 0))
    if is_piecewise(field, solver):
        steps, ends, ok = _one_by_one(field, solved, next_states, floor, solver, padded)
    else:
        steps, ends, ok = _side_by_side(field, solved, floor, solver, padded)
    steps = eqx.tree_at(lambda steps: steps.duration, steps, intervals.duration)
    return steps.only_where(valid & ok.all()), ends, ok.all()


def block_propagators(
    origin: InitialValueProblem, states: Array, ts: Array, valid: Array
) -> tuple[Propagators, Bool[Array, ""]]:
    """Between the rows of one block of a run. The intervals that are not `valid` are padding."""
    intervals = _Intervals(x=states[:-1].T, start=ts[:-1], duration=jnp.diff(ts))
    steps, _, ok = _propagators(origin, intervals, valid, states[1:], padded=True)
    return steps, ok


def flow_propagators(
    field: Field,
    states: Float[Array, "N S"],
    start: Float[Array, " N"],
    duration: Float[Array, " N"],
    valid: Bool[Array, " N"],
    solver: Solver,
    next_states: Float[Array, "N S"] | None = None,
) -> tuple[Propagators, Float[Array, "N S"], Bool[Array, ""]]:
    """The propagator and end state of each valid interval, and whether all were solved.

    If the intervals follow each other, give the `next_states`, so that a threshold that is met at
    the very end of one counts just once.
    """
    origin = InitialValueProblem(field, states[0], start, solver)
    intervals = _Intervals(x=states.T, start=start, duration=duration)
    return _propagators(origin, intervals, valid, next_states, padded=False)
