"""`linearize`: a model's local dynamics along a trajectory."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._solve.adjoints import Status, forward_if_few
from .._solve.diagnosis import cause_of_failed_propagators
from .._solve.field import Field
from .._solve.solver import Solver, SolverLike, as_solver
from .._solve.states import InitialValueProblem, flow_states
from .._solve.variational import flow_propagators
from .._support import checks
from .._support.arrays import concrete, is_traced, nan_unless
from .._support.blocks import is_plain_call
from .._support.errors import warn
from .._support.failures import solved
from .._support.results import Labels
from .._support.types import ArrayLike
from ..linearization import Linearization, Propagators, even_spacing, per_row_products
from ..metrics.growth import growth_rates
from ..models.base import Map, ModelLike, check_model, species_of
from .blockwise import local_dynamics_in_blocks, states_in_blocks
from .trajectory import WHOLE_TOLERANCE, iteration_counts, map_orbit, raise_if_failed, whole_steps

# Once nearby trajectories separate by this factor, a gradient comes with a warning.
_MOST_AMPLIFICATION = 1e6
# The detail of a status that cannot say where the solve failed.
_NO_ROW = -1


class _LocalDynamics(NamedTuple):
    """The arrays of a `Linearization`."""

    steps: Propagators
    states: Float[Array, "T S"]
    jacobians: Float[Array, "T S S"]
    motion: Float[Array, "T S"]
    status: Status
    arrivals: Float[Array, "T S"] | None = None


def _local_dynamics(
    field: Field, ts: Array, states: Array, steps: Propagators, status: Status
) -> _LocalDynamics:
    motion, jacobians = jax.vmap(field.with_jacobian)(ts, states)
    ok = solved(status.ok)
    return _LocalDynamics(
        steps=steps.only_where(ok),
        states=nan_unless(ok, states),
        jacobians=nan_unless(ok, jacobians),
        motion=nan_unless(ok, motion),
        status=status,
    )


def _map_steps(field: Field, ts: Array, states: Array) -> Propagators:
    jacobians = jax.vmap(field.with_jacobian)(ts, states)[1]
    return Propagators.from_matrices(la.batch_last(jacobians), jnp.ones_like(ts)).take(slice(-1))


def _flow_steps(
    field: Field, ts: Array, states: Array, valid: Array, solver: Solver
) -> tuple[Propagators, Array, Array]:
    if len(ts) == 1:
        return _map_steps(field, ts, states), states[1:], jnp.array(True)
    return flow_propagators(field, states[:-1], ts[:-1], jnp.diff(ts), valid, solver, states[1:])


def _flow_from_start(problem: InitialValueProblem) -> tuple[Array, Propagators, Status]:
    field, x0, ts, solver = problem
    states, status = flow_states(field, x0, ts, solver)
    steps, _, ok = _flow_steps(field, ts, states, jnp.full(len(ts) - 1, status.ok), solver)
    return states, steps, Status(ok=status.ok & ok, detail=status.detail)


@eqx.filter_jit
def _from_start(
    field: Field, x0: Array, ts: Array, solver: Solver, counts: Array | np.ndarray | None, last: int
) -> _LocalDynamics:
    if counts is None:
        problem = InitialValueProblem(field, x0, ts, solver)
        states, steps, status = forward_if_few(problem, function=_flow_from_start)
        return _local_dynamics(field, ts, states, steps, status)
    orbit, status = map_orbit(field, x0, ts, counts, last)
    steps = _map_steps(field, ts[0] + jnp.arange(last + 1, dtype=ts.dtype), orbit)
    if last >= len(ts):
        counts = jnp.asarray(counts)
        lengths = jnp.zeros(last + 1, counts.dtype).at[counts[:-1]].set(jnp.diff(counts))
        steps = per_row_products(steps, lengths, last).take(counts[:-1])
    return _local_dynamics(field, ts, orbit[counts], steps, status)


def _in_blocks(field: Field, x0: Array, ts: Array, solver: Solver) -> _LocalDynamics:
    """`_from_start` for a flow in a plain call, where a failure is raised rather than masked."""
    states, status = states_in_blocks(field, x0, ts, solver)
    rows = slice(None if status.ok else 1)
    known = states[rows], np.asarray(ts)[rows]
    steps, motion, jacobians, ok = local_dynamics_in_blocks(field, *known, solver)
    steps, states, jacobians, motion = jax.device_put((steps, states, jacobians, motion))
    status = status if ok else Status(ok=jnp.array(False), detail=status.detail)
    return _LocalDynamics(
        steps=steps, states=states, jacobians=jacobians, motion=motion, status=status
    )


@eqx.filter_jit
def _from_states(
    field: Field, states: Array, ts: Array, linked: Array, solver: Solver
) -> _LocalDynamics:
    present = jnp.isfinite(states).all(1)
    states = jnp.where(present[:, None], states, states[jnp.argmax(present)])
    valid = linked & present[:-1]
    if field.discrete:
        valid &= jnp.abs(jnp.diff(ts) - 1) <= WHOLE_TOLERANCE
        steps, ends, ok = _map_steps(field, ts, states).only_where(valid), None, jnp.array(True)
    else:
        steps, ends, ok = _flow_steps(field, ts, states, valid, solver)
    local = _local_dynamics(field, ts, states, steps, Status(ok=ok, detail=_NO_ROW))
    return local._replace(
        arrivals=jnp.concatenate([states[:1], local.motion[:-1] if ends is None else ends]),
        states=nan_unless(present[:, None], local.states),
        motion=nan_unless(present[:, None], local.motion),
        jacobians=nan_unless(present[:, None, None], local.jacobians),
    )


def _assemble(
    field: Field,
    local: _LocalDynamics,
    labels: Labels,
    spacing: float | None,
    explain: Callable[[], str | None],
) -> Linearization:
    raise_if_failed(local.status, labels.ts, explain)
    return Linearization(
        propagators=local.steps,
        states=local.states,
        jacobians=local.jacobians,
        ok=local.status.ok,
        time="discrete" if field.discrete else "continuous",
        spacing=spacing,
        motion=local.motion,
        arrivals=local.states if local.arrivals is None else local.arrivals,
        jacobian_interval=1.0 if field.discrete else None,
        labels=labels,
    )


def linearize(
    model: ModelLike,
    x0: ArrayLike,
    ts: ArrayLike,
    *,
    solver: SolverLike = None,
    species: Sequence[str] | None = None,
) -> Linearization:
    """Run a model from `x0` and find how small displacements move between the times `ts`.

        dΦ/dt = J(t) Φ, with Φ = I at the start of each interval and J = ∂f/∂x

    For a map, Φ is the product of the one-step Jacobians, the latest on the left. This is the
    state-transition matrix of Medeiros, Neubert, Sosik and Munch (Ecology Letters).

    The trajectory is integrated once. The propagators of all intervals then follow in parallel,
    with error control on Φ, so the times may be as far apart as you like.

    Args:
        model: A `Flow` or a plain function f(t, x); or a `Map`, whose times must be whole numbers
            apart.
        x0: The state at `ts[0]`, (S,).
        ts: Increasing times, (T,).
        solver: A `Solver`, or any adaptive Diffrax solver.
        species: Names, if the model has none.

    Raises:
        SolveError: If the solve fails in a plain call. Under `jit` or `vmap`, see `.ok`.

    Examples:
        At its carrying capacity, a logistic population has J = −r, so Φ = exp(−r t).

        >>> logistic = jp.models.LotkaVolterra(r=[0.5], A=[[-0.5]])
        >>> lin = jp.linearize(logistic, [1.0], [0.0, 2.0])
        >>> round(float(jp.growth_rates(lin, steps=1).max[0]), 6)
        -0.5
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
    if counts is None and is_plain_call((field, x0, labels.ts, solver)):
        local = _in_blocks(field, x0, labels.ts, solver)
    else:
        local = _from_start(field, x0, labels.ts, solver, counts, last)

    def explain() -> str:
        return cause_of_failed_propagators(field, x0[None], labels.ts[None], solver, labels.species)

    return _assemble(field, local, labels, even_spacing(labels.ts), explain)


def linearize_along(
    model: ModelLike,
    states: ArrayLike,
    ts: ArrayLike,
    *,
    solver: SolverLike = None,
    species: Sequence[str] | None = None,
) -> Linearization:
    """Linearize at given states, such as observations or a noisy simulation.

    Each step is the model's exact propagator from one of the states to the next time: dΦ/dt = J Φ
    as in `linearize`, but along a trajectory that starts afresh at every row.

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
    model: ModelLike,
    states: Array,
    labels: Labels,
    linked: Array,
    spacing: float | None,
    solver: Solver,
) -> Linearization:
    """`linearize_along` for rows of which only the `linked` ones lead to the next."""
    field = Field.trace(model, states)
    local = _from_states(field, states, labels.ts, linked, solver)

    def explain() -> str:
        limits = jnp.stack([labels.ts[:-1], labels.ts[1:]], 1)[linked]
        starts = states[:-1][linked]
        return cause_of_failed_propagators(field, starts, limits, solver, labels.species)

    return _assemble(field, local, labels, spacing, explain)


@eqx.filter_jit
def _pairs(
    field: Field, states: Array, ts: Array, tau: Array, iterations: int | None, solver: Solver
) -> tuple[Array, _LocalDynamics]:
    present = jnp.isfinite(states).all()
    states, spans = jnp.where(present, states, 1), jnp.full_like(ts, tau)
    if iterations is None:
        steps, ends, ok = flow_propagators(
            field, states, ts, spans, jnp.full(len(ts), present), solver
        )
    else:

        def one(x: Array, t: Array) -> tuple[Propagators, Array, Array]:
            counts = jnp.array([0, iterations])
            local = _from_start(field, x, t + counts.astype(t.dtype), solver, counts, iterations)
            return local.steps.take(0), local.states[1], local.status.ok

        steps, ends, ok = jax.vmap(one, out_axes=(-1, 0, 0))(states, ts)

    def interleaved(first: Array, second: Array) -> Array:
        return jnp.stack([first, second], 1).reshape(-1, *first.shape[1:])

    index = jnp.arange(2 * len(ts) - 1)
    steps, times = steps.take(index // 2).only_where(index % 2 == 0), interleaved(ts, ts + spans)
    status = Status(ok=present & ok.all(), detail=_NO_ROW)
    return times, _local_dynamics(field, times, interleaved(states, ends), steps, status)


def separate_windows(
    model: ModelLike, states: Array, labels: Labels, tau: Array, solver: Solver
) -> Linearization:
    """Two rows per state: itself, and where it is `tau` later. No step joins the pairs."""
    iterations = whole_steps(model, tau, "tau")
    field = Field.trace(model, states)
    ts, local = _pairs(field, states, labels.ts, tau, iterations, solver)

    def explain() -> str:
        limits = ts.reshape(-1, 2)
        return cause_of_failed_propagators(field, states, limits, solver, labels.species)

    return _assemble(field, local, Labels(ts, labels.species), None, explain)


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
