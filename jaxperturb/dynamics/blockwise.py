"""A flow's states and local dynamics in a plain call, by programs that serve every length."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._solve.adjoints import Status
from .._solve.field import Field
from .._solve.solver import Solver
from .._solve.states import InitialValueProblem, Progress, continue_flow, floor_for, opening_step
from .._solve.variational import block_length, block_propagators
from .._support import blocks, cores
from .._support.one_kernel import MOST_MOVED, as_one_kernel
from ..linearization import Propagators

_LEAST_ROWS, _MOST_ROWS = 16, 4096


def _origin(field: Field, x0: np.ndarray, ts: np.ndarray, solver: Solver) -> InitialValueProblem:
    """The start of a run, from which every block takes its tolerances."""
    return InitialValueProblem._make((field, x0, ts[:1], solver))


@eqx.filter_jit
def _states_block(
    origin: InitialValueProblem, progress: Progress, ts: np.ndarray, count: np.ndarray
) -> tuple[Progress, Array, Array]:
    arguments = origin, floor_for(origin), progress, jnp.asarray(ts), jnp.asarray(count)
    return as_one_kernel(lambda: continue_flow(*arguments))


def states_in_blocks(
    field: Field, x0: Array, ts: Array, solver: Solver
) -> tuple[np.ndarray, Status]:
    """As `flow_states`, in NumPy."""
    first, times = np.asarray(x0), np.asarray(ts)
    size = max(min(_MOST_ROWS, MOST_MOVED // len(first)), _LEAST_ROWS)
    origin = _origin(field, first, times, solver)
    step = np.asarray(opening_step(field, times, solver), first.dtype)
    progress = Progress._make((first, step, np.array(True)))
    parts, reached = [first[None]], 0
    for start in range(0, len(times) - 1, size):
        count = min(size, len(times) - 1 - start)
        limits = blocks.block(times, start, size + 1)
        progress, states, done = _states_block(origin, progress, limits, np.array(count))
        parts.append(np.asarray(states)[:count])
        reached += int(done)
    return np.concatenate(parts), Status(ok=jnp.asarray(progress.ok), detail=reached)


class _Rows(NamedTuple):
    """Each row's state, time and interval; the last of the `states` and `ts` starts no interval."""

    states: Float[Array | np.ndarray, "B+1 S"]
    ts: Float[Array | np.ndarray, " B+1"]
    valid: Bool[Array | np.ndarray, " B"]


@eqx.filter_jit
def _local_block(
    origin: InitialValueProblem, rows: _Rows
) -> tuple[Propagators, tuple[Array, Array], Array]:
    states, ts, valid = map(jnp.asarray, rows)
    steps, ok = block_propagators(origin, states, ts, valid)
    return steps, jax.vmap(origin.field.with_jacobian)(ts[:-1], states[:-1]), ok


def local_dynamics_in_blocks(
    field: Field, states: np.ndarray, times: np.ndarray, solver: Solver
) -> tuple[Propagators, Array, Array, bool]:
    """The steps between successive states, f and J at each, and whether all were solved."""
    size, origin = block_length(states.shape[1]), _origin(field, states[0], times, solver)

    def solve(start: int) -> tuple[Propagators, tuple[Array, Array], Array]:
        rows = _Rows(
            states=blocks.block(states.T, start, size + 1).T,
            ts=blocks.block(times, start, size + 1),
            valid=np.arange(start, start + size) < len(times) - 1,
        )
        return _local_block(origin, rows)

    starts = range(0, len(times), size)
    threads = len(starts) if cores.can_share(field.function.operations.jaxpr) else 1
    steps, local, ok = zip(*cores.map_in_threads(solve, starts, threads), strict=True)
    motion, jacobians = blocks.joined(local, size, len(times))
    return blocks.joined(steps, size, len(times) - 1, axis=-1), motion, jacobians, all(ok)
