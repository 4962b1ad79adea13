"""The propagators of many intervals of a flow, integrated side by side."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._support import chunks
from ..linearization import Propagators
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

PROPAGATOR_RTOL = 1e-8
_CHUNK_FLOATS = 6000


class _Variational(System):
    """x, Φ and Φ's inverse transpose for L intervals, side by side.

    y is (x, pair, logs), where `logs` holds the log scales of the pair and log det Φ. The pair is
    rescaled at every solver step, so an interval of any length is in effect subdivided.
    """

    field: Field
    start: Float[Array, " L"]
    duration: Float[Array, " L"]
    floor: Float[Array, "S 1"]
    # A user's method has no hook between steps, and for a stiff model the inverse would overflow
    # within one. There the growth is taken out continuously instead.
    self_scaling: bool

    def slopes(self, t: Array, x: Array) -> tuple[Array, Array]:
        now = self.start + t * self.duration
        velocity, jacobian = jax.vmap(self.field.with_jacobian, (0, -1), -1)(now, x)
        return velocity * self.duration, jacobian * self.duration

    def rate(self, t: Array, y: Any) -> Any:
        x, pair, _ = y
        velocity, jacobian = self.slopes(t, x)
        forward = la.matmul(jacobian, pair[:, :, 0])
        change = jnp.stack([forward, -la.matmul(la.transpose(jacobian), pair[:, :, 1])], 2)
        growth = jnp.zeros_like(pair[0, 0])
        if self.self_scaling:
            growth = la.total(pair * change, 2) / la.total(pair * pair, 2)
            change = change - growth * pair
        trace = la.total(la.diagonal(jacobian))
        return velocity, change, jnp.concatenate([growth, trace[None]])

    def review(self, y0: Any, y1: Any, error: Any, step: Array) -> tuple[Any, Array]:
        x, pair, logs = y1
        pair, log_factor = la.normalize(pair)
        logs = logs + jnp.concatenate([log_factor, jnp.zeros_like(logs[:1])])
        in_state = worst(relative_error(y0[0], x, error[0], self.floor), 0)
        in_pair = worst(worst(jnp.abs(error[1]), 0), 0) * jnp.exp(-log_factor) + 0 * log_factor
        return (x, pair, logs), worst(jnp.maximum(in_state, la.largest(in_pair)))


class _StepByStep(_Variational):
    """For few species, only each solver step's own propagator M is integrated.

    An accepted M is far from singular, so its cofactors give the inverse at far less cost.
    """

    def moving(self, y: Any) -> Any:
        x, pair, logs = y
        return x, la.identity(pair[:, :, 0]), logs[2]

    def rate(self, t: Array, y: Any) -> Any:
        velocity, jacobian = self.slopes(t, y[0])
        return velocity, la.matmul(jacobian, y[1]), la.total(la.diagonal(jacobian))

    def review(self, y0: Any, y1: Any, error: Any, step: Array) -> tuple[Any, Array]:
        (_, pair, logs), (x, forward, log_det) = y0, y1
        backward = la.inverse_transpose(forward)
        backward_error = la.matmul(backward, la.matmul(la.transpose(error[1]), backward))
        moved = la.matmul(jnp.stack([forward, backward], 2), pair)
        pair_error = la.matmul(jnp.stack([error[1], backward_error], 2), pair)
        y1 = x, moved, logs.at[2].set(log_det)
        return super().review(y0, y1, (error[0], pair_error), step)


def _integrate_chunk(arguments: Any, run: SolvePass) -> tuple[Any, Status]:
    field, (x, start, duration), floor, solver, first_step = arguments
    rtol = relative_tolerance(solver, PROPAGATOR_RTOL)
    duration = jnp.where(run.worth_solving, duration, 0)
    (size, lanes), own_method = x.shape, solver.method is not None
    kind = _Variational if own_method or size > la.COFACTOR_LIMIT else _StepByStep
    system = kind(rtol, field, start, duration, floor[:, None], own_method)
    y0 = (x, la.identity(jnp.zeros((size, size, 2, lanes))), jnp.zeros((3, lanes)))
    y1, step, ok = integrate(
        system, y0, solver, run, first_step=first_step, size=jnp.minimum(jnp.max(jnp.abs(x)), 1)
    )
    ok &= jnp.isfinite(y1[1]).all() & jnp.isfinite(y1[2]).all()
    y1 = jax.tree.map(lambda end, start: jnp.where(ok, end, start), y1, y0)
    return y1, Status(ok, jnp.where(ok, jnp.minimum(step, 1), 1))


def _solve_chunk(arguments: Any, run: SolvePass) -> tuple[Any, Status]:
    _, (x, _, _), _, solver, _ = arguments
    solve = functools.partial(_integrate_chunk, run=run)
    if run.derivative or solver.method is not None:
        return solve(arguments)
    return chunks.in_turn_if_large(solve, x.size * (2 * len(x) + 1), _CHUNK_FLOATS)(arguments)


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
    lanes = (states.T, start, jnp.where(valid, duration, 0))

    def solve(step: Array, chunk: Any) -> tuple[Array, Any]:
        y, status = differentiable((field, chunk, floor, solver, step), solve=_solve_chunk)
        return status.detail, (y, status.ok)

    if solver.method is None:
        width = chunks.chunk_size(count, 2 * size**2 + size, _CHUNK_FLOATS)
        _, (y, ok) = jax.lax.scan(solve, jnp.ones(()), chunks.split(lanes, width))
    else:
        # An implicit method would couple the lanes in one huge linear solve.
        width = chunks.chunk_size(count, (2 * size**2 + size) ** 2, 100 * _CHUNK_FLOATS)
        _, (y, ok) = jax.lax.map(
            lambda lane: solve(jnp.ones(()), lane), chunks.split(lanes, 1), batch_size=width
        )
    ends, pair, logs = chunks.join(y, count)
    pair, log_factor = la.normalize(pair)
    steps = Propagators(
        pair, logs[:2] + log_factor, logs[2], duration, valid & ok.all(), jnp.zeros_like(valid)
    )
    return steps, ends.T, ok.all()
