"""Periodic orbits and their Floquet exponents."""

import dataclasses
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._solve.field import Field
from .._solve.solver import Solver, SolverLike, as_solver
from .._solve.states import flow_states, map_states
from .._support import checks
from .._support.arrays import as_float, concrete, nan_unless, safe_log
from .._support.errors import SolveError
from .._support.failures import solved
from .._support.results import Labels, Result, wide
from .._support.types import ArrayLike
from ..dynamics.tangent import from_start
from ..dynamics.trajectory import whole_steps
from ..linearization import Linearization, Propagators, over_windows, resolve_horizon
from ..models.base import Model, check_model, species_of
from .shooting import moves, ranges, shoot, variation

if TYPE_CHECKING:
    import pandas as pd

# States over one turn from the guess, from which the phase and the units are taken.
_SURVEY_SAMPLES = 64


class PeriodicOrbit(Result):
    """A cycle, stable or not: x(t + T) = x(t).

    Attributes:
        period: The time for one turn.
        floquet_exponents: The long-term growth rates of perturbations, largest first, (S,):
            log|μ|/T for each eigenvalue μ of Φ over one turn. An unforced flow always has one that
            is zero, along the cycle.
        linearization: The local dynamics over one turn; its last row repeats the first.
        ok: False if the search failed under `jit` or `vmap`; the rest is then NaN.
    """

    period: Float[Array, ""]
    floquet_exponents: Float[Array, " S"]
    linearization: Linearization
    ok: Bool[Array, ""]

    @property
    def ts(self) -> Float[Array, " T"]:
        """Evenly spaced times over one turn."""
        return self.linearization.ts

    @property
    def states(self) -> Float[Array, "T S"]:
        """The states at those times."""
        return self.linearization.states

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per time and one column per species."""
        lin = self.linearization
        return wide([lin.labels.rows()], lin.species, lin.states)


def _floquet(window: Propagators, _: None) -> Array:
    """Large multipliers from Φ and small ones from its inverse, where each is accurate."""
    pair = jnp.moveaxis(window.pair[..., 0], -1, 0)
    logs = jnp.sort(safe_log(jnp.abs(jnp.linalg.eigvals(pair))), descending=True)
    # The inverse has the multipliers 1/μ, so its order is reversed.
    forward, backward = logs[0], logs[1, ::-1]
    exponents = jnp.where(
        (forward >= backward) | window.singular[0],
        forward + window.log_scale[0, 0],
        -backward - window.log_scale[1, 0],
    )
    return jnp.broadcast_to(
        exponents[:, None] / window.duration[0], (len(logs[0]), len(window.valid))
    )


@eqx.filter_jit
def _orbit(
    field: Field,
    guess: Array,
    period: Array,
    iterations: int | None,
    samples: int,
    solver: Solver,
    species: tuple[str, ...],
) -> PeriodicOrbit:
    start, peak = jnp.zeros(()), None
    fixed, x0, span = jax.lax.stop_gradient((field, guess, period))
    if iterations is None:
        ts = span * jnp.linspace(0, 1, _SURVEY_SAMPLES)
        survey = flow_states(fixed, x0, ts, solver)[0]
        if not field.depends_on_time():
            peak = jnp.argmax(variation(survey))
            x0 = survey[1 + jnp.argmax(survey[1:, peak])]
    else:
        survey = map_states(fixed, x0, start, iterations)[0]
    unit = ranges(survey) if peak is not None else jnp.abs(survey).max(0) + ranges(survey)
    cycle = shoot(field, x0, period, unit, peak=peak, iterations=iterations, solver=solver)
    x0, period = cycle.start, cycle.period
    ts = (
        period * jnp.linspace(0, 1, samples + 1)
        if iterations is None
        else np.arange(iterations + 1)
    )
    lin = from_start(field, x0, Labels(as_float(ts), species), solver)
    # An equilibrium also returns to itself after any time.
    ok = solved(cycle.converged & lin.ok & (True if peak is None else moves(lin.states)))
    whole = resolve_horizon(lin, None, len(ts) - 1, frozen=False, per_row=False)
    exponents = over_windows(_floquet, lin, whole)[0]
    states, jacobians = nan_unless(ok, (lin.states, lin.jacobians))
    steps = lin.propagators.only_where(ok)
    lin = dataclasses.replace(lin, propagators=steps, states=states, jacobians=jacobians, ok=ok)
    return PeriodicOrbit(
        period=nan_unless(ok, period),
        floquet_exponents=nan_unless(ok, exponents),
        linearization=lin,
        ok=ok,
    )


def periodic_orbit(
    model: Model,
    guess: ArrayLike,
    period: ArrayLike,
    *,
    samples: int = 100,
    solver: SolverLike = None,
) -> PeriodicOrbit:
    """Find the cycle near `guess` by shooting, with implicit derivatives.

        x(T) = x(0), solved by Newton's method for x(0) and, in an unforced flow, for T

    Args:
        model: A `Flow` or `Map`.
        guess: A state near the cycle, (S,). For a forced model, the state at time 0.
        period: For an unforced flow, a guess such as `recurrence_time` gives; the orbit then
            starts at a peak of its most variable species. For a forced flow it is the exact period
            of the forcing, or a multiple; for a map, the whole number of steps.
        samples: The number of intervals into which a flow's cycle is cut.
        solver: A `Solver`, or any adaptive Diffrax solver.

    Raises:
        SolveError: If none is found in a plain call. Under `jit` or `vmap`, see `.ok`.

    Examples:
        The logistic map's 2-cycle has the multiplier 4 + 2r − r², which is 0.16 at r = 3.2.

        >>> class Logistic(jp.Map):
        ...     r: float
        ...     def __call__(self, t, x):
        ...         return self.r * x * (1 - x)
        >>> orbit = jp.periodic_orbit(Logistic(3.2), [0.5], 2)
        >>> np.asarray(orbit.states[:, 0]).round(4)
        array([0.513 , 0.7995, 0.513 ])
        >>> round(float(np.exp(orbit.period * orbit.floquet_exponents[0])), 6)
        0.16
    """
    check_model(model)
    guess, period = checks.array(guess, "guess", ["S"]), checks.array(period, "period", [])
    checks.in_range(period, "period", strict=True)
    iterations = whole_steps(model, period, "period")
    samples = checks.count(samples, "samples", 2)
    species, field = species_of(model, len(guess)), Field.trace(model, guess)
    orbit = _orbit(field, guess, period, iterations, samples, as_solver(solver), species)
    if concrete(orbit.ok) is not None and not orbit.ok:
        raise SolveError(
            "no isolated cycle was found: shooting failed, or it ended at an equilibrium. "
            "Take the guess from the end of a long simulation, and the period from recurrence_time"
        )
    return orbit
