"""Periodic orbits and their Floquet exponents."""

import dataclasses
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._solve.diagnosis import cause_of_failure
from .._solve.field import Field
from .._solve.solver import Solver, SolverLike, as_solver
from .._solve.states import flow_states, map_states
from .._support import checks
from .._support.arrays import as_float, concrete, nan_unless, with_exact_products
from .._support.errors import SolveError, warn
from .._support.failures import solved
from .._support.results import Labels, Result, wide
from .._support.types import ArrayLike
from ..dynamics.tangent import from_start
from ..dynamics.trajectory import whole_steps
from ..linearization import Linearization
from ..models.base import ModelLike, check_model, species_of
from ..models.impulses import check_repeats
from .conservation import find_totals, neutral_ones
from .floquet import log_multipliers
from .shooting import LEVEL, PEAK, Guess, Search, Shot, follow, shoot
from .sizes import ranges, sizes_with_zeros_filled, variation
from .turns import leading_species, pin_down

if TYPE_CHECKING:
    import pandas as pd

# States over one turn from the guess, from which the phase and the units are taken.
_SURVEY_SAMPLES = 64


class PeriodicOrbit(Result):
    """A cycle, stable or not: x(t + T) = x(t).

    Attributes:
        period: The time for one turn.
        floquet_exponents: The long-term growth rates of perturbations, largest first, (S,):
            log|μ|/T for each eigenvalue μ of Φ over one turn. An unforced flow has one that is
            zero, along the cycle, and each conserved total has another.
        resilience: The long-term rate of return: minus the largest exponent other than those zeros.
        conserved: The number of conserved totals.
        linearization: The local dynamics over one turn; its last row repeats the first.
        ok: False if the search failed under `jit` or `vmap`; the rest is then NaN.
    """

    period: Float[Array, ""]
    floquet_exponents: Float[Array, " S"]
    resilience: Float[Array, ""]
    conserved: Int[Array, ""]
    linearization: Linearization
    ok: Bool[Array, ""]

    @property
    def stable(self) -> Bool[Array, ""]:
        """Whether small perturbations that keep any conserved totals return to the cycle."""
        return self.resilience > 0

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


def _find(
    field: Field, guess: Array, period: Array, iterations: int | None, solver: Solver
) -> tuple[Search, Shot, Array]:
    """The cycle without derivatives, and each species' size."""
    free = iterations is None and not field.depends_on_time()
    if iterations is None:
        survey = flow_states(field, guess, period * jnp.linspace(0, 1, _SURVEY_SAMPLES), solver)[0]
    else:
        survey = map_states(field, guess, jnp.zeros(()), iterations)[0]
    peak = jnp.abs(survey).max(0)
    size = sizes_with_zeros_filled(field, guess, peak)
    centre = jnp.where(guess < 0, -size, size)
    search = Search.near(
        field,
        centre,
        solver=solver,
        iterations=iterations,
        free=free,
        unit=jnp.where(peak > 0, ranges(survey) + (0 if free else size), size),
        totals=find_totals(field, centre, period, survey),
        anchor=guess,
        fading=peak == 0,
    )
    if not free:
        return search, shoot(search, Guess.of(guess, period)), size
    # A species that only declines has no peak.
    species = leading_species(variation(survey) - jnp.abs(survey[-1] - survey[0]) / size / 1.5)
    heights = survey[1:, species]
    top, steepest = survey[1 + jnp.argmax(heights)], survey[1 + jnp.argmax(jnp.diff(heights))]
    guesses = Guess.of(top, period, PEAK, species), Guess.of(steepest, period, LEVEL, species)
    return search, pin_down(search, *guesses).final, size


@eqx.filter_jit
@with_exact_products
def _orbit(
    field: Field,
    guess: Array,
    period: Array,
    iterations: int | None,
    samples: int,
    solver: Solver,
    species: tuple[str, ...],
) -> PeriodicOrbit:
    search, shot, size = _find(*jax.lax.stop_gradient((field, guess, period)), iterations, solver)
    x0, period = follow(field, search, shot, period, guess)
    ts = (
        period * jnp.linspace(0, 1, samples + 1)
        if iterations is None
        else np.arange(iterations + 1)
    )
    lin = from_start(field, x0, Labels(as_float(ts), species), solver)
    ok = solved(shot.converged & lin.ok)
    logs, resolved = log_multipliers(field, lin, size, search.abundance, solver)
    neutral = neutral_ones(jnp.abs(jax.lax.stop_gradient(logs)), search.totals.number + search.free)
    # Kept out of the division, −inf cannot spoil the derivatives of the other exponents.
    lost = jnp.isneginf(logs)
    exponents = jnp.where(lost, -jnp.inf, jnp.where(neutral | lost, 0, logs) / period)
    states, jacobians = nan_unless(ok, (lin.states, lin.jacobians))
    steps = lin.propagators.only_where(ok)
    lin = dataclasses.replace(lin, propagators=steps, states=states, jacobians=jacobians, ok=ok)
    return PeriodicOrbit(
        period=nan_unless(ok, period),
        floquet_exponents=nan_unless(ok & resolved, jnp.sort(exponents, descending=True)),
        resilience=nan_unless(ok & resolved, -jnp.where(neutral, -jnp.inf, exponents).max()),
        conserved=search.totals.number,
        linearization=lin,
        ok=ok,
    )


def periodic_orbit(
    model: ModelLike,
    guess: ArrayLike,
    period: ArrayLike,
    *,
    samples: int = 100,
    solver: SolverLike = None,
) -> PeriodicOrbit:
    """Find the cycle near `guess` by shooting, with implicit derivatives.

        x(T) = x(0), solved by Newton's method for x(0) and, in an unforced flow, for T

    If the model conserves weighted totals of its species, the cycle is the one with the totals of
    `guess`, and it has derivatives by `guess`.

    Args:
        model: A `Flow` or `Map`.
        guess: A state near the cycle, (S,). For a forced model, the state at time 0.
        period: For an unforced flow, a guess such as `recurrence_time` gives; the orbit then has
            the least period, and starts at a peak of its most variable species unless that is a
            corner. For a forced flow it is the exact period of the forcing, or a multiple; for a
            map, the whole number of steps. Those two are kept as given.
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
    check_repeats(model, period, "period")
    iterations = whole_steps(model, period, "period")
    samples = checks.count(samples, "samples", 2)
    species, field = species_of(model, len(guess)), Field.trace(model, guess)
    solver = as_solver(solver)
    orbit = _orbit(field, guess, period, iterations, samples, solver, species)
    if concrete(orbit.ok) is not None and not orbit.ok:
        ts = as_float([0, concrete(jax.lax.stop_gradient(period))])
        if cause := cause_of_failure(field, guess, ts, solver, species):
            raise SolveError(f"no isolated cycle was found, as the run from guess fails: {cause}")
        raise SolveError(
            "no isolated cycle was found: shooting failed, or it ended at an equilibrium. "
            "Take the guess from the end of a long simulation, and the period from recurrence_time"
        )
    exponents = concrete(orbit.floquet_exponents)
    if exponents is not None and np.isnan(exponents).any():
        warn(
            "the Floquet exponents are NaN: the model's fastest and slowest rates are too far "
            "apart to be resolved over so long a period"
        )
    return orbit
