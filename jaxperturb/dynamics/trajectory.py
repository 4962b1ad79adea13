"""`simulate`: a model's states at given times."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._solve.adjoints import Status
from .._solve.diagnosis import UNKNOWN_CAUSE, cause_of_failure
from .._solve.field import Field
from .._solve.solver import Solver, SolverLike, as_solver
from .._solve.states import flow_states, map_states, noisy_flow_states
from .._support import checks
from .._support.arrays import as_float, concrete, nan_unless
from .._support.blocks import is_plain_call
from .._support.errors import SolveError
from .._support.failures import solved
from .._support.results import Labels, SeriesResult, wide
from .._support.types import ArrayLike
from ..models.base import Map, ModelLike, check_model, species_of
from .blockwise import states_in_blocks

if TYPE_CHECKING:
    import pandas as pd

# How far from whole numbers a map's intervals may be, which allows for rounding in the times.
WHOLE_TOLERANCE = 1e-4


class Trajectory(SeriesResult):
    """A simulated series, as `simulate` returns it.

    Attributes:
        states: The state at each of `ts`, (T, S).
        ok: False if the solve failed under `jit` or `vmap`; `states` is then NaN.
    """

    states: Float[Array, "T S"]
    ok: Bool[Array, ""]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per time and one column per species."""
        return wide([self.labels.rows()], self.species, self.states)


def iteration_counts(ts: Array) -> np.ndarray:
    """A map's iterations from the first time to each time."""
    host = concrete(ts)
    if host is None:
        return np.arange(len(ts))
    counts = np.round(host - host[0])
    if np.abs(host - host[0] - counts).max() > WHOLE_TOLERANCE:
        raise ValueError(
            "a Map moves one time unit per iteration, so ts must be whole numbers apart; "
            "use jnp.arange(n)"
        )
    return counts.astype(int)


def whole_steps(model: ModelLike, span: ArrayLike, name: str) -> int | None:
    """For a map, the iterations in the longest `span`, ignoring NaN; None for a flow."""
    if not isinstance(model, Map):
        return None
    host = concrete(span)
    if host is None or (host % 1 > 0).any():
        raise ValueError(f"for a Map, {name} must be a whole number, known outside jit")
    return int(np.nanmax(host))


def map_orbit(
    field: Field,
    x0: Array,
    ts: Array,
    counts: Array | np.ndarray,
    last: int,
    noise: Array | None = None,
    key: PRNGKeyArray | None = None,
) -> tuple[Array, Status]:
    """Every iterate up to the `last`. The status fails if traced times were not as assumed."""
    orbit, status = map_states(field, x0, ts[0], last, noise, key)
    as_assumed = (jnp.abs(ts - ts[0] - counts.astype(ts.dtype)) <= WHOLE_TOLERANCE).all()
    return orbit, Status(ok=status.ok & as_assumed, detail=jnp.sum(counts <= status.detail) - 1)


def raise_if_failed(status: Status, ts: Array, explain: Callable[[], str | None] = str) -> None:
    """`explain` finds the cause, which takes time and is only done if there is one."""
    ok = concrete(status.ok)
    if ok is None or ok:
        return
    reached, times = concrete(status.detail), concrete(ts)
    place = ""
    if reached is not None and times is not None and 0 <= reached < len(times) - 1:
        place = f" between t = {times[reached]:g} and t = {times[reached + 1]:g}"
    raise SolveError(f"the solve failed{place}: {explain() or UNKNOWN_CAUSE}")


@eqx.filter_jit
def _simulate(
    field: Field,
    x0: Array,
    ts: Array,
    solver: Solver,
    counts: np.ndarray | None,
    last: int,
    noise: Array | None,
    key: PRNGKeyArray | None,
) -> tuple[Array, Status]:
    if counts is not None:
        orbit, status = map_orbit(field, x0, ts, counts, last, noise, key)
        states = orbit[counts]
    elif noise is None or key is None:
        states, status = flow_states(field, x0, ts, solver)
    else:
        states, status = noisy_flow_states(field, x0, ts, solver, noise, key)
    return nan_unless(solved(status.ok), states), status


def simulate(
    model: ModelLike,
    x0: ArrayLike,
    ts: ArrayLike,
    *,
    noise: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    solver: SolverLike = None,
    species: Sequence[str] | None = None,
) -> Trajectory:
    """Run a model from `x0` at `ts[0]`.

        dx/dt = f(t, x) for a flow, and x(t + 1) = f(t, x(t)) for a map

    Args:
        model: A `Flow` or a plain function f(t, x); or a `Map`, whose times must be whole numbers
            apart.
        x0: The starting state, (S,); for one species, a number will do.
        ts: Increasing output times, (T,).
        noise: σ, one number or one per species, for the Itô equation dx = f dt + σ x dW. It keeps
            abundances positive. A map's result is multiplied by lognormal noise of mean 1.
        key: A `jax.random.key`, needed with `noise`.
        solver: A `Solver`, or any adaptive Diffrax solver.
        species: Names, if the model has none.

    Raises:
        SolveError: If the solve fails in a plain call. Under `jit` or `vmap`, see `.ok`.

    Examples:
        Logistic growth from 0.1 follows 1/(1 + 9 exp(−t)), and is halfway at t = log 9.

        >>> logistic = jp.models.LotkaVolterra(r=[1.0], A=[[-1.0]])
        >>> run = jp.simulate(logistic, [0.1], np.log([1, 9, 81]))
        >>> np.asarray(run.states[:, 0]).round(6)
        array([0.1, 0.5, 0.9])
    """
    check_model(model)
    x0, ts = checks.array(x0, "x0", ["S"]), checks.times(ts)
    labels = Labels(ts, species_of(model, len(x0), species))
    if (noise is None) != (key is None):
        raise ValueError("noise and key go together: pass both noise= and key=jax.random.key(0)")
    if noise is not None:
        noise = as_float(noise, "noise")
        checks.in_range(checks.array(noise, "noise", [len(x0)] if noise.ndim else []), "noise")
    counts = iteration_counts(ts) if isinstance(model, Map) else None
    last = 0 if counts is None else int(counts[-1])
    field, solver = Field.trace(model, x0), as_solver(solver)
    if counts is None and noise is None and is_plain_call((field, x0, ts, solver)):
        states, status = states_in_blocks(field, x0, ts, solver)
        states = jax.device_put(states)
    else:
        states, status = _simulate(field, x0, ts, solver, counts, last, noise, key)

    def explain() -> str | None:
        cause = cause_of_failure(field, x0, ts, solver, labels.species)
        if noise is None:
            return cause
        if cause is not None:
            return f"even without noise, {cause}"
        return "the noise took the state to where the model blows up, is undefined or slides"

    raise_if_failed(status, ts, explain)
    return Trajectory(states=states, ok=status.ok, labels=labels)
