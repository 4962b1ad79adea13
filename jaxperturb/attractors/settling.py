"""Finding out what a trajectory settles on, and pinning that down exactly."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._solve.field import Field
from .._solve.solver import Solver
from .._solve.states import flow_states, map_states
from .._support.arrays import by_precision, cast_float
from .equilibria import find_equilibrium, local_stability
from .shooting import ranges, shoot, variation

_SURVEY_SAMPLES = 512
LONGEST_MAP_CYCLE = 64
# In periods of the forcing.
_LONGEST_FORCED_CYCLE = 8
# A return is as good as the closest if its distance is within this factor, plus this share of the
# species' ranges.
_CLOSE_FACTOR, _CLOSE_SLACK = 2, 0.02
# For a map or a forced flow, whose returns fall on samples, the slack is this many times smaller.
_WHOLE_STRICTNESS = 50
# No cycle is sought if the survey's distance from a stable equilibrium shrinks by this factor.
_CLEARLY_CLOSING = 0.5


class Settled(NamedTuple):
    """`start` lies on the attractor. It has implicit derivatives unless that is irregular."""

    start: Float[Array, " S"]
    span: Float[Array, ""]
    at_equilibrium: Bool[Array, ""]
    on_cycle: Bool[Array, ""]
    ok: Bool[Array, ""]


class _Survey(NamedTuple):
    """States after the transient, and the cycle that they suggest. `period` is NaN if none."""

    states: Float[Array, "N S"]
    span: Float[Array, ""]
    ok: Bool[Array, ""]
    guess: Float[Array, " S"]
    period: Float[Array, ""]
    # For an unforced flow, the species to take the phase from.
    peak: Array | None = None


def _first_close(distances: Array) -> Array:
    """The earliest return that is about as close as any; ties go to the shortest period."""
    return jnp.argmax(distances <= _CLOSE_FACTOR * distances.min() + _CLOSE_SLACK)


def _free_period(states: Array, step: Array) -> tuple[Array, Array, Array]:
    """The species to take the phase from, a state at its peak, and the time to the next return."""
    backwards, unit, peak = states[::-1], ranges(states), jnp.argmax(variation(states))

    # The Poincaré section: that species rising through the middle of its recent range.
    recent = backwards[: len(states) // 2, peak]
    height = backwards[:, peak] - (recent.max() + recent.min()) / 2
    crossing = (height[:-1] >= 0) & (height[1:] < 0)
    # By linear interpolation, it is crossed a share hₖ/(hₖ − hₖ₊₁) of the way to the next sample.
    share = height[:-1] / jnp.where(crossing, height[:-1] - height[1:], 1)
    points = backwards[:-1] + share[:, None] * (backwards[1:] - backwards[:-1])

    # A cycle may cross more than once, so a turn ends only at a crossing near the last one.
    index, last = jnp.arange(len(crossing)), jnp.argmax(crossing)
    distances = jnp.abs((points - points[last]) / unit).max(1)
    earlier = _first_close(jnp.where(crossing & (index > last), distances, jnp.inf))
    period = (cast_float(earlier - last) + share[earlier] - share[last]) * step

    in_turn = (index >= last) & (index <= earlier)
    highest = jnp.argmax(jnp.where(in_turn, height[:-1], -jnp.inf))
    return peak, backwards[highest], jnp.where(crossing.sum() > 1, period, jnp.nan)


def _whole_period(states: Array, longest: int) -> Array:
    """How many samples back the last state recurs."""
    earlier = states[-2::-1][:longest]
    distances = jnp.abs((earlier - states[-1]) / ranges(states)).max(1)
    return cast_float(1 + _first_close(_WHOLE_STRICTNESS * distances))


def _survey_map(field: Field, x0: Array, transient: int) -> _Survey:
    span = 2 * LONGEST_MAP_CYCLE
    orbit, status = map_states(field, x0, jnp.zeros(()), transient + span)
    states = orbit[transient:]
    period = _whole_period(states, LONGEST_MAP_CYCLE)
    return _Survey(
        states=states, span=jnp.array(float(span)), ok=status.ok, guess=states[-1], period=period
    )


def _survey_flow(
    field: Field, x0: Array, transient: Array, forcing: Array | None, solver: Solver
) -> _Survey:
    if forcing is None:
        samples, span = _SURVEY_SAMPLES, transient / 2
    else:
        # One sample per period of the forcing, over two turns of the longest cycle.
        samples = 2 * _LONGEST_FORCED_CYCLE
        span = samples * jax.lax.stop_gradient(forcing)
    ts = jnp.append(0, transient + span * np.linspace(0, 1, samples + 1))
    # Newton's method refines what the survey finds, so a loose tolerance will do.
    rough = dataclasses.replace(solver, rtol=solver.rtol or by_precision(1e-7, 1e-5))
    states, status = flow_states(field, x0, ts, rough)
    states = states[1:]
    if forcing is None:
        peak, guess, period = _free_period(states, span / samples)
    else:
        peak, guess, period = (
            None,
            states[-1],
            forcing * _whole_period(states, _LONGEST_FORCED_CYCLE),
        )
    return _Survey(states=states, span=span, ok=status.ok, guess=guess, period=period, peak=peak)


def _equilibrium_near(field: Field, states: Array, discrete: bool) -> tuple[Array, Array]:
    """A stable equilibrium, and the factor by which the states closed in on it (inf if none)."""
    half = len(states) // 2
    state, found = find_equilibrium(field, states[half:].mean(0), discrete)
    fixed, x = jax.lax.stop_gradient((field, state))
    jacobian = jnp.nan_to_num(fixed.with_jacobian(jnp.zeros(()), x)[1])
    stable = found & (local_stability(jacobian, discrete).resilience > 0)
    distance = jnp.linalg.norm(states - x, axis=1)
    early, late = distance[:half].max(), distance[half:].max()
    # Once the states are there, the ratio of the distances is only noise.
    arrived = late <= by_precision(1e-4, 1e-3) * jnp.abs(states).max()
    closing = jnp.where(arrived, 0, late / early)
    return state, jnp.where(stable, closing, jnp.inf)


def settle(
    field: Field,
    x0: Array,
    transient: Array,
    forcing: Array | None,
    iterations: int | None,
    solver: Solver,
) -> Settled:
    """`iterations` is the transient of a map. A forced transient is a whole number of periods."""
    fixed, x0, transient = jax.lax.stop_gradient((field, x0, transient))
    discrete = iterations is not None
    if iterations is None:
        survey = _survey_flow(fixed, x0, transient, forcing, solver)
    else:
        survey = _survey_map(fixed, x0, iterations)

    if forcing is None:
        equilibrium, closing = _equilibrium_near(field, survey.states, discrete)
    else:
        equilibrium, closing = x0, jnp.array(jnp.inf)

    wanted = survey.ok & (closing > _CLEARLY_CLOSING) & jnp.isfinite(survey.period)
    unit = ranges(survey.states)
    if survey.peak is None:
        # Sampled once a period, a cycle may show no range at all.
        unit += jnp.abs(survey.states).max(0)
    cycle = shoot(
        field,
        survey.guess,
        jnp.where(wanted, survey.period, 1),
        unit,
        peak=survey.peak,
        iterations=LONGEST_MAP_CYCLE if discrete else None,
        solver=solver,
        wanted=wanted,
    )
    # An unforced flow has a multiplier of exactly 1, along the cycle, so allow for its error.
    stable = cycle.multiplier <= 1 + by_precision(1e-4, 1e-2)
    on_cycle = cycle.converged & stable
    if forcing is None:
        on_cycle &= cycle.period > 1 if discrete else cycle.moving
    at_equilibrium = survey.ok & ~on_cycle & (closing < 1)

    start = jnp.where(on_cycle, cycle.start, survey.states[-1])
    span = jnp.where(on_cycle, cycle.period, survey.span)
    return Settled(
        start=jnp.where(at_equilibrium, equilibrium, start),
        span=jnp.where(at_equilibrium, 0, span),
        at_equilibrium=at_equilibrium,
        on_cycle=on_cycle,
        ok=survey.ok,
    )
