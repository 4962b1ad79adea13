"""The propagators of many intervals of a flow, integrated side by side."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._support import chunks
from ..linearization import Propagators
from .adjoints import SolvePass, Status, differentiable
from .field import Field
from .solver import (
    Integrated,
    Solver,
    integrate,
    relative_error,
    relative_tolerance,
    state_floor,
    worst,
)
from .system import Moving, System

PROPAGATOR_RTOL = 1e-8
# The floats of state in one chunk, so that it stays in cache.
_CHUNK_FLOATS = 6000
_IMPLICIT_CHUNK_FLOATS = 100 * _CHUNK_FLOATS


class _Intervals(NamedTuple):
    """L intervals, each with its own starting state."""

    x: Float[Array, "S L"]
    start: Float[Array, " L"]
    duration: Float[Array, " L"]


class _Chunk(NamedTuple):
    field: Field
    intervals: _Intervals
    floor: Float[Array, " S"]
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
    floor: Float[Array, "S 1"]

    def slopes(self, t: Array, x: Array) -> tuple[Array, Array]:
        now = self.start + t * self.duration
        velocity, jacobian = jax.vmap(self.field.with_jacobian, (0, -1), -1)(now, x)
        return velocity * self.duration, jacobian * self.duration

    def rescale(
        self, y0: _Tangent, y1: _Tangent, x_error: Array, pair_error: Array
    ) -> tuple[_Tangent, Array]:
        """Move the pair's growth into the logs, and judge its error against its largest entry."""
        pair, log_factor = la.normalize(y1.pair)
        logs = y1.logs + jnp.concatenate([log_factor, jnp.zeros_like(y1.logs[:1])])
        in_state = worst(relative_error(y0.x, y1.x, x_error, self.floor), 0)
        # The last term is NaN for a pair that overflowed, which would otherwise excuse any error.
        in_pair = worst(worst(jnp.abs(pair_error), 0), 0) * jnp.exp(-log_factor) + 0 * log_factor
        error = worst(jnp.maximum(in_state, la.largest(in_pair)))
        return _Tangent(x=y1.x, pair=pair, logs=logs), error


class _WithInverse(_Variational[_Tangent]):
    """dΦ/dt = J Φ, dΦ⁻ᵀ/dt = −Jᵀ Φ⁻ᵀ and d log det Φ/dt = tr J."""

    # A user's method has no hook between steps, and for a stiff model the inverse would overflow
    # within one. There the growth is taken out continuously instead.
    self_scaling: bool

    def rate(self, t: Array, y: _Tangent) -> _Tangent:
        velocity, jacobian = self.slopes(t, y.x)
        forward = la.matmul(jacobian, y.pair[:, :, 0])
        backward = -la.matmul(la.transpose(jacobian), y.pair[:, :, 1])
        change = jnp.stack([forward, backward], 2)
        growth = jnp.zeros_like(y.pair[0, 0])
        if self.self_scaling:
            # d log‖P‖/dt = ⟨P, dP/dt⟩/⟨P, P⟩ for each matrix P of the pair.
            growth = la.total(y.pair * change, 2) / la.total(y.pair * y.pair, 2)
            change = change - growth * y.pair
        trace = la.total(la.diagonal(jacobian))
        return _Tangent(x=velocity, pair=change, logs=jnp.concatenate([growth, trace[None]]))

    def review(
        self, y0: _Tangent, y1: _Tangent, error: _Tangent, step: Array
    ) -> tuple[_Tangent, Array]:
        return self.rescale(y0, y1, error.x, error.pair)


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
        self, y0: _Tangent, y1: _OneStep, error: _OneStep, step: Array
    ) -> tuple[_Tangent, Array]:
        backward = la.inverse_transpose(y1.propagator)
        # An error E in M is one of size M⁻ᵀ Eᵀ M⁻ᵀ in M⁻ᵀ.
        backward_error = la.matmul(backward, la.matmul(la.transpose(error.propagator), backward))
        # Φ ← M Φ and Φ⁻ᵀ ← M⁻ᵀ Φ⁻ᵀ
        pair = la.matmul(jnp.stack([y1.propagator, backward], 2), y0.pair)
        pair_error = la.matmul(jnp.stack([error.propagator, backward_error], 2), y0.pair)
        moved = _Tangent(x=y1.x, pair=pair, logs=y0.logs.at[2].set(y1.log_det))
        return self.rescale(y0, moved, error.x, pair_error)


def _integrate_chunk(chunk: _Chunk, run: SolvePass) -> tuple[_Tangent, Status]:
    """The detail is a first step for the next chunk."""
    field, (x, start, duration), floor, solver, first_step = chunk
    rtol = relative_tolerance(solver, PROPAGATOR_RTOL)
    duration = jnp.where(run.worth_solving, duration, 0)
    (size, count), own_method = x.shape, solver.method is not None
    identities = la.identity(jnp.zeros((size, size, 2, count)))
    y0 = _Tangent(x=x, pair=identities, logs=jnp.zeros((3, count)))

    def solve(system: _Variational[Moving]) -> Integrated[_Tangent]:
        reach = jnp.minimum(jnp.max(jnp.abs(x)), 1)
        return integrate(system, y0, solver, run, first_step=first_step, size=reach)

    if own_method or size > la.COFACTOR_LIMIT:
        y1, step, ok = solve(_WithInverse(rtol, field, start, duration, floor[:, None], own_method))
    else:
        y1, step, ok = solve(_StepByStep(rtol, field, start, duration, floor[:, None]))
    ok &= jnp.isfinite(y1.pair).all() & jnp.isfinite(y1.logs).all()
    y1 = jax.tree.map(lambda end, start: jnp.where(ok, end, start), y1, y0)
    return y1, Status(ok=ok, detail=jnp.where(ok, jnp.minimum(step, 1), 1))


def _floats_per_interval(species: int) -> int:
    return 2 * species**2 + species


def _solve_chunk(chunk: _Chunk, run: SolvePass) -> tuple[_Tangent, Status]:
    solve = functools.partial(_integrate_chunk, run=run)
    if run.derivative or chunk.solver.method is not None:
        return solve(chunk)
    size, count = chunk.intervals.x.shape
    return chunks.in_turn_if_large(solve, count * _floats_per_interval(size), _CHUNK_FLOATS)(chunk)


def flow_propagators(
    field: Field,
    states: Float[Array, "N S"],
    start: Float[Array, " N"],
    duration: Float[Array, " N"],
    valid: Bool[Array, " N"],
    solver: Solver,
) -> tuple[Propagators, Float[Array, "N S"], Bool[Array, ""]]:
    """The propagator and end state of each valid interval, and whether all were solved."""
    count, size = states.shape
    floor = state_floor(
        solver, field.negligible(start[0], states[0]), relative_tolerance(solver, PROPAGATOR_RTOL)
    )
    intervals = _Intervals(x=states.T, start=start, duration=jnp.where(valid, duration, 0))

    def solve(first_step: Array, part: _Intervals) -> tuple[Array, tuple[_Tangent, Array]]:
        chunk = _Chunk(
            field=field, intervals=part, floor=floor, solver=solver, first_step=first_step
        )
        y, status = differentiable(chunk, solve=_solve_chunk)
        return jnp.asarray(status.detail), (y, status.ok)

    floats = _floats_per_interval(size)
    if solver.method is None:
        width = chunks.chunk_size(count, floats, _CHUNK_FLOATS)
        _, (y, ok) = jax.lax.scan(solve, jnp.ones(()), chunks.split(intervals, width))
    else:
        # An implicit method would couple the intervals in one huge linear solve. Alone, each has a
        # matrix of floats² entries.
        width = chunks.chunk_size(count, floats**2, _IMPLICIT_CHUNK_FLOATS)
        _, (y, ok) = jax.lax.map(
            lambda one: solve(jnp.ones(()), one), chunks.split(intervals, 1), batch_size=width
        )
    end: _Tangent = chunks.join(y, count)
    pair, log_factor = la.normalize(end.pair)
    steps = Propagators(
        pair=pair,
        log_scale=end.logs[:2] + log_factor,
        log_det=end.logs[2],
        duration=duration,
        valid=valid & ok.all(),
        singular=jnp.zeros_like(valid),
    )
    return steps, end.x.T, ok.all()
