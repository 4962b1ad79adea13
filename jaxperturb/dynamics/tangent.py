"""`linearize`: a model's local dynamics along a trajectory."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _linalg as la
from .._solve.adjoints import Status, differentiable, forward_if_few
from .._solve.field import Field
from .._solve.solver import Solver, SolverLike, as_solver
from .._solve.states import flow_states
from .._solve.variational import flow_propagators
from .._support import checks
from .._support.arrays import concrete, is_traced, nan_unless
from .._support.errors import warn
from .._support.failures import solved
from .._support.results import Labels
from .._support.types import ArrayLike
from ..linearization import Linearization, Propagators, even_spacing, per_row_products
from ..metrics.growth import growth_rates
from ..models.base import Map, Model, check_model, species_of
from .trajectory import iteration_counts, map_orbit, raise_if_failed, whole_steps

_MOST_AMPLIFICATION = 1e6


def _package(field: Field, ts: Array, states: Array, steps: Propagators, status: Status) -> Any:
    motion, jacobians = jax.vmap(field.with_jacobian)(ts, states)
    ok = solved(status.ok)
    return steps.only_where(ok), nan_unless(ok, (states, jacobians, motion)), status


def _map_steps(field: Field, ts: Array, states: Array) -> Propagators:
    jacobians = jax.vmap(field.with_jacobian)(ts, states)[1]
    return Propagators.from_matrices(la.batch_last(jacobians), jnp.ones_like(ts)).take(slice(-1))


def _flow_steps(
    field: Field, ts: Array, states: Array, valid: Array, solver: Solver
) -> tuple[Propagators, Array]:
    if len(ts) == 1:
        return _map_steps(field, ts, states), jnp.array(True)
    steps, _, ok = flow_propagators(field, states[:-1], ts[:-1], jnp.diff(ts), valid, solver)
    return steps, ok


def _flow_from_start(arguments: Any) -> tuple[Array, Propagators, Status]:
    field, _, ts, solver = arguments
    states, status = differentiable(arguments, solve=flow_states)
    steps, ok = _flow_steps(field, ts, states, jnp.full(len(ts) - 1, status.ok), solver)
    return states, steps, Status(status.ok & ok, status.detail)


@eqx.filter_jit
def _from_start(field: Field, x0: Array, ts: Array, solver: Solver, counts: Any, last: int) -> Any:
    if counts is None:
        flow = forward_if_few((field, x0, ts, solver), function=_flow_from_start)
        return _package(field, ts, *flow)
    orbit, status = map_orbit(field, x0, ts, counts, last)
    steps = _map_steps(field, ts[0] + jnp.arange(last + 1, dtype=ts.dtype), orbit)
    if last >= len(ts):
        lengths = jnp.zeros(last + 1, counts.dtype).at[counts[:-1]].set(jnp.diff(counts))
        steps = per_row_products(steps, lengths, last).take(counts[:-1])
    return _package(field, ts, orbit[counts], steps, status)


@eqx.filter_jit
def _from_states(field: Field, states: Array, ts: Array, linked: Array, solver: Solver) -> Any:
    present = jnp.isfinite(states).all(1)
    states = jnp.where(present[:, None], states, states[jnp.argmax(present)])
    valid = linked & present[:-1]
    if field.discrete:
        valid &= jnp.abs(jnp.diff(ts) - 1) <= 1e-4
        steps, ok = _map_steps(field, ts, states).only_where(valid), jnp.array(True)
    else:
        steps, ok = _flow_steps(field, ts, states, valid, solver)
    steps, (states, jacobians, motion), status = _package(field, ts, states, steps, Status(ok, -1))
    states, motion = nan_unless(present[:, None], (states, motion))
    return steps, (states, nan_unless(present[:, None, None], jacobians), motion), status


def _assemble(field: Field, parts: Any, labels: Labels, spacing: float | None) -> Linearization:
    steps, (states, jacobians, motion), status = parts
    raise_if_failed(status, labels.ts)
    discrete = field.discrete
    return Linearization(
        steps,
        states,
        jacobians,
        status.ok,
        "discrete" if discrete else "continuous",
        spacing,
        motion,
        jacobian_interval=1.0 if discrete else None,
        labels=labels,
    )


def linearize(
    model: Model,
    x0: ArrayLike,
    ts: ArrayLike,
    *,
    solver: SolverLike = None,
    species: Sequence[str] | None = None,
) -> Linearization:
    """Run a model from `x0` and find how small displacements move between the times `ts`.

    The trajectory is integrated once. The propagators of all intervals then follow in parallel,
    from dΦ/dt = JΦ with error control on Φ, so the times may be as far apart as you like.

    Args:
        model: A `Flow`, or a `Map`, whose times must be whole numbers apart.
        x0: The state at `ts[0]`, (S,).
        ts: Increasing times, (T,).
        solver: A `Solver`, or any adaptive Diffrax solver.
        species: Names, if the model has none.

    Raises:
        SolveError: If the solve fails in a plain call. Under `jit` or `vmap`, see `.ok`.
    """
    check_model(model)
    x0, ts = checks.array(x0, "x0", ["S"]), checks.times(ts)
    labels = Labels(ts, species_of(model, len(x0), species))
    lin = from_start(Field.trace(model, x0), x0, labels, as_solver(solver))
    _warn_if_chaotic(lin)
    return lin


def from_start(field: Field, x0: Array, labels: Labels, solver: Solver) -> Linearization:
    """`linearize` for arguments that have been checked."""
    counts = iteration_counts(labels.ts) if field.discrete else None
    last = 0 if counts is None else int(counts[-1])
    parts = _from_start(field, x0, labels.ts, solver, counts, last)
    return _assemble(field, parts, labels, even_spacing(labels.ts))


def linearize_along(
    model: Model,
    states: ArrayLike,
    ts: ArrayLike,
    *,
    solver: SolverLike = None,
    species: Sequence[str] | None = None,
) -> Linearization:
    """Linearize at given states, such as observations or a noisy simulation.

    Each step is the model's exact propagator from one of the states to the next time.

    Args:
        model: A `Flow` or `Map`. For a map, times more than 1 apart are gaps.
        states: One state per time, (T, S). A row that holds NaN is a gap.
        ts: Increasing times, (T,).
        solver: A `Solver`, or any adaptive Diffrax solver.
        species: Names, if the model has none.
    """
    check_model(model)
    ts = checks.times(ts)
    if isinstance(model, Map):
        iteration_counts(ts)  # Refuses times that a map cannot have.
    states = checks.array(states, "states", [len(ts), "S"], allow_nan=True)
    labels = Labels(ts, species_of(model, states.shape[1], species))
    spacing = 1.0 if isinstance(model, Map) else even_spacing(ts)
    linked = jnp.ones(len(ts) - 1, bool)
    return along_rows(model, states, labels, linked, spacing, as_solver(solver))


def along_rows(
    model: Model,
    states: Array,
    labels: Labels,
    linked: Array,
    spacing: float | None,
    solver: Solver,
) -> Linearization:
    """`linearize_along` for rows of which only the `linked` ones lead to the next."""
    field = Field.trace(model, states)
    parts = _from_states(field, states, labels.ts, linked, solver)
    return _assemble(field, parts, labels, spacing)


@eqx.filter_jit
def _pairs(
    field: Field, states: Array, ts: Array, tau: Array, iterations: int | None, solver: Solver
) -> Any:
    present = jnp.isfinite(states).all()
    states, spans = jnp.where(present, states, 1), jnp.full_like(ts, tau)
    if iterations is None:
        steps, ends, ok = flow_propagators(
            field, states, ts, spans, jnp.full(len(ts), present), solver
        )
    else:

        def one(x: Array, t: Array) -> Any:
            counts = jnp.array([0, iterations])
            steps, (orbit, _, _), status = _from_start(
                field, x, t + counts.astype(t.dtype), solver, counts, iterations
            )
            return steps.take(0), orbit[1], status.ok

        steps, ends, ok = jax.vmap(one, out_axes=(-1, 0, 0))(states, ts)

    def interleaved(first: Array, second: Array) -> Array:
        return jnp.stack([first, second], 1).reshape(-1, *first.shape[1:])

    index = jnp.arange(2 * len(ts) - 1)
    steps, times = steps.take(index // 2).only_where(index % 2 == 0), interleaved(ts, ts + spans)
    return times, _package(
        field, times, interleaved(states, ends), steps, Status(present & ok.all(), -1)
    )


def separate_windows(
    model: Model, states: Array, labels: Labels, tau: Array, solver: Solver
) -> Linearization:
    """Two rows per state: itself, and where it is `tau` later. No step joins the pairs."""
    iterations = whole_steps(model, tau, "tau")
    field = Field.trace(model, states)
    ts, parts = _pairs(field, states, labels.ts, tau, iterations, solver)
    return _assemble(field, parts, Labels(ts, labels.species), None)


def _warn_if_chaotic(lin: Linearization) -> None:
    """Only under a plain `grad` or `jacfwd`, where values are traced and yet known."""
    if concrete(lin.ok) is None or not is_traced(lin.states) or len(lin.ts) < 2:
        return
    fixed = jax.lax.stop_gradient(lin)
    growth = concrete(
        growth_rates(fixed, steps=len(lin.ts) - 1).max[0] * (fixed.ts[-1] - fixed.ts[0])
    )
    if growth is not None and growth > np.log(_MOST_AMPLIFICATION):
        warn(
            f"nearby trajectories separate by a factor of 1e{growth / np.log(10):.0f} over this "
            "run, as in chaos. Gradients through it blow up alike, and say nothing about the "
            "attractor; use a shorter run, or linearize_along fixed states"
        )
