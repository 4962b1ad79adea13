"""Finding out what a trajectory settles on, and pinning that down exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._solve.adjoints import differentiable
from .._solve.field import Field
from .._solve.solver import Solver
from .._solve.states import flow_states, map_states
from .._support.arrays import by_precision, cast_float
from .equilibria import find_rest, local_stability
from .shooting import ranges, shoot

_SURVEY_SAMPLES = 512
LONGEST_MAP_CYCLE = 64
_LONGEST_FORCED_CYCLE = 8


class Settled(NamedTuple):
    """`start` lies on the attractor. It has implicit derivatives unless that is irregular."""

    start: Float[Array, " S"]
    span: Float[Array, ""]
    at_rest: Bool[Array, ""]
    on_cycle: Bool[Array, ""]
    ok: Bool[Array, ""]


def _first_close(distances: Array) -> Array:
    """The earliest return that is about as close as any; ties go to the shortest period."""
    return jnp.argmax(distances <= 2 * distances.min() + 0.02)


def _free_period(survey: Array, step: Array) -> tuple[Array, Array, Array]:
    """The species to take the phase from, a state at its peak, and the time to the next return."""
    backwards, (unit, variation) = survey[::-1], ranges(survey)
    peak = jnp.argmax(variation)
    recent = backwards[: len(survey) // 2, peak]
    height = backwards[:, peak] - (recent.max() + recent.min()) / 2
    crossing = (height[:-1] >= 0) & (height[1:] < 0)
    share = height[:-1] / jnp.where(crossing, height[:-1] - height[1:], 1)
    points = backwards[:-1] + share[:, None] * (backwards[1:] - backwards[:-1])
    index, last = jnp.arange(len(crossing)), jnp.argmax(crossing)
    distances = jnp.abs((points - points[last]) / unit).max(1)
    earlier = _first_close(jnp.where(crossing & (index > last), distances, jnp.inf))
    period = (cast_float(earlier - last) + share[earlier] - share[last]) * step
    highest = jnp.argmax(jnp.where((index >= last) & (index <= earlier), height[:-1], -jnp.inf))
    return peak, backwards[highest], jnp.where(crossing.sum() > 1, period, jnp.nan)


def _whole_period(survey: Array, longest: int) -> Array:
    earlier = survey[-2::-1][:longest]
    return cast_float(
        1 + _first_close(50 * jnp.abs((earlier - survey[-1]) / ranges(survey)[0]).max(1))
    )


def _rest_near(field: Field, survey: Array, discrete: bool) -> tuple[Array, Array]:
    """A stable equilibrium, and the factor by which the survey closed in on it (inf if none)."""
    half = len(survey) // 2
    state, found = find_rest(field, survey[half:].mean(0), discrete)
    fixed, x = jax.lax.stop_gradient((field, state))
    jacobian = jnp.nan_to_num(fixed.with_jacobian(jnp.zeros(()), x)[1])
    stable = found & (local_stability(jacobian, discrete)[1] > 0)
    distance = jnp.linalg.norm(survey - x, axis=1)
    arrived = distance[half:].max() <= by_precision(1e-4, 1e-3) * jnp.abs(survey).max()
    closing = jnp.where(arrived, 0, distance[half:].max() / distance[:half].max())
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
    zero, discrete, peak = jnp.zeros(()), iterations is not None, None
    if iterations is not None:
        orbit, status = map_states(fixed, x0, zero, iterations + 2 * LONGEST_MAP_CYCLE, None, None)
        survey, span = orbit[iterations:], jnp.array(2.0 * LONGEST_MAP_CYCLE)
        guess, period = survey[-1], _whole_period(survey, LONGEST_MAP_CYCLE)
    else:
        span = (
            transient / 2
            if forcing is None
            else 2 * _LONGEST_FORCED_CYCLE * jax.lax.stop_gradient(forcing)
        )
        samples = _SURVEY_SAMPLES if forcing is None else 2 * _LONGEST_FORCED_CYCLE
        ts = jnp.append(0, transient + span * np.linspace(0, 1, samples + 1))
        rough = Solver(
            solver.method, solver.rtol or by_precision(1e-7, 1e-5), solver.atol, solver.max_steps
        )
        survey, status = differentiable((fixed, x0, ts, rough), solve=flow_states)
        survey = survey[1:]
        if forcing is None:
            peak, guess, period = _free_period(survey, span / samples)
        else:
            guess, period = survey[-1], forcing * _whole_period(survey, _LONGEST_FORCED_CYCLE)
    rest, closing = (
        (x0, jnp.array(jnp.inf)) if forcing is not None else _rest_near(field, survey, discrete)
    )
    wanted = status.ok & (closing > 0.5) & jnp.isfinite(period)
    unit = ranges(survey)[0] + (jnp.abs(survey).max(0) if peak is None else 0)
    start, period, found = shoot(
        field,
        guess,
        jnp.where(wanted, period, 1),
        unit,
        peak=peak,
        iterations=LONGEST_MAP_CYCLE if discrete else None,
        solver=solver,
        wanted=wanted,
    )
    on_cycle = found.converged & (found.multiplier <= 1 + by_precision(1e-4, 1e-2))
    if forcing is None:
        on_cycle &= period > 1 if discrete else found.moving
    at_rest = status.ok & ~on_cycle & (closing < 1)
    return Settled(
        jnp.where(at_rest, rest, jnp.where(on_cycle, start, survey[-1])),
        jnp.where(at_rest, 0, jnp.where(on_cycle, period, span)),
        at_rest,
        on_cycle,
        status.ok,
    )
