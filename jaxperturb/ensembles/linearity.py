"""`linear_range`: how large a pulse can be before the linear theory fails."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._solve.solver import SolverLike
from .._solve.states import flow_states, map_states
from .._support import checks
from .._support.arrays import by_precision, nan_unless
from .._support.failures import solved
from .._support.results import SeriesResult, tidy
from .._support.types import ArrayLike
from ..models.base import ModelLike
from .response import respond
from .trials import PulseProtocol, prepare, state_axis

if TYPE_CHECKING:
    import pandas as pd

# The pulse lengths tried at each state: three per decade in float64.
_SIZES = 19


class LinearRange(SeriesResult):
    """Where the linear prediction of a pulse's effect stops holding.

    Attributes:
        size: The pulse length at which the error first reaches the tolerance, (n,). It is inf if
            that does not happen up to the length of the state itself.
        sizes: The lengths that were tried, (n, K).
        error: The relative error at each of them, (n, K); the median over directions.
    """

    size: Float[Array, " n"]
    sizes: Float[Array, "n K"]
    error: Float[Array, "n K"]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per state."""
        return tidy([state_axis(self.labels)], {"size": self.size})


def _first_crossing(sizes: Array, errors: Array, tolerance: Array) -> Array:
    """Interpolate on log scales. Below the smallest size, the error is proportional to the size."""
    after = jnp.argmax(errors > tolerance)
    before = jnp.maximum(after - 1, 0)
    # An error may be 0 or inf, and the slope needs finite logs.
    logs = jnp.log(jnp.clip(errors, 1e-30, 1e30))
    slope = jnp.where(after > 0, (logs[after] - logs[before]) / jnp.log(sizes[1] / sizes[0]), 1)
    size = sizes[before] * jnp.exp((jnp.log(tolerance) - logs[before]) / slope)
    return jnp.where((errors > tolerance).any(), size, jnp.inf)


@eqx.filter_jit
def _measure(
    protocol: PulseProtocol, tolerance: Array, count: int, key: PRNGKeyArray
) -> tuple[Array, Array, Array]:
    """The size at which the error reaches the tolerance, the sizes tried, and their errors."""
    rows, size = protocol.states.shape
    directions = jr.normal(key, (count, size))
    directions /= jnp.linalg.norm(directions, axis=1, keepdims=True)
    lengths = jnp.linalg.norm(protocol.states, axis=1, keepdims=True)
    sizes = jnp.where(lengths > 0, lengths, 1) * np.logspace(by_precision(-6, -3), 0, _SIZES)
    pulses = sizes[:, :, None, None] * directions
    responses = respond(protocol, pulses.reshape(rows, -1, size), may_fail=True)
    actual = (responses.final - responses.baseline[:, None]).reshape(pulses.shape)

    def end(state: Array, start: Array) -> Array:
        iterations, tau = protocol.iterations, protocol.horizon.values
        if iterations is None:
            ts = start + jnp.append(0, tau)
            states, status = flow_states(protocol.field, state, ts, protocol.solver)
        else:
            states, status = map_states(protocol.field, state, start, iterations)
        return nan_unless(status.ok, states[-1])

    propagators = jax.vmap(jax.jacfwd(end))(protocol.states, protocol.ts)
    predicted = jnp.einsum("nij,nkdj->nkdi", propagators, pulses, precision="highest")
    errors = jnp.linalg.norm(actual - predicted, axis=-1) / jnp.linalg.norm(predicted, axis=-1)
    errors = jnp.quantile(jnp.where(jnp.isnan(errors), jnp.inf, errors), 0.5, -1, method="higher")
    limit = jax.vmap(_first_crossing, (0, 0, None))(sizes, errors, tolerance)
    given = jnp.isfinite(protocol.states).all(1)
    ok = given & solved(jnp.isfinite(responses.baseline).all(1) | ~given)
    return nan_unless(ok, limit), sizes, nan_unless(ok[:, None], errors)


def linear_range(
    model: ModelLike,
    states: ArrayLike,
    tau: ArrayLike,
    *,
    key: PRNGKeyArray,
    tolerance: ArrayLike = 0.1,
    count: int = 33,
    ts: ArrayLike | None = None,
    solver: SolverLike = None,
) -> LinearRange:
    """The pulse size at which the linear prediction Φp misses the true deviation by `tolerance`.

        error = ‖p(τ) − Φp‖/‖Φp‖, where p(τ) is the deviation in the full model

    Growth rates and sensitivities describe pulses well below this size.

    Args:
        model: A `Flow` or `Map`.
        states: The undisturbed states, (n, S).
        tau: One horizon.
        key: A `jax.random.key`, for the pulses' directions.
        tolerance: The error allowed, as a fraction of the length of Φp.
        count: How many directions to take the median over.
        ts: The time at which each state occurs, (n,). Default 0.
        solver: A `Solver`, or any adaptive Diffrax solver.
    """
    protocol, labels = prepare(model, states, checks.array(tau, "tau", []), ts, False, solver)
    tolerance = checks.array(tolerance, "tolerance", [])
    checks.in_range(tolerance, "tolerance", strict=True)
    size, sizes, error = _measure(protocol, tolerance, checks.count(count, "count"), key)
    return LinearRange(size=size, sizes=sizes, error=error, labels=labels)
