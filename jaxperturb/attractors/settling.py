"""Running a model on until it is known what it settles on, and pinning that down exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._solve.field import Field
from .._solve.solver import Solver
from .._support.arrays import by_precision, cast_float
from . import capture, roots, shooting, survey
from .conservation import find_totals
from .doubts import Doubt, Signs, diagnose, repeats_with
from .roots import Root
from .shooting import Search, Shot
from .sizes import least_variation, ranges, sizes_with_zeros_filled, variation
from .survey import LONGEST_FORCED_CYCLE, LONGEST_MAP_CYCLE, Stretch
from .turns import choose, pin_down

# The run's length doubles with each long stretch after the first, so to 32 transients at most.
_MOST_LONG_STRETCHES, _MOST_STRETCHES = 6, 20
# A close look spans this many oscillations, in turn: many for a long cycle, few for fine detail.
_TURNS_IN_VIEW = (18, 8)
# A species is fading if it falls by this factor within a stretch, or to this share of its peak.
_FADING, _FADED = 0.5, 1e-8
# No cycle is sought if every species' distance from a stable equilibrium shrinks by this factor.
_CLEARLY_CLOSING = 0.8
# The run is still changing if a species' extremes move by this share of its range.
_SHIFT = 0.1
# In the species' units: no cycle is sought after a far return. After a near one, an orbit with a
# multiplier below −1 is likely to have a stable double.
_FAR_RETURN, _NEAR_RETURN = 0.2, 0.05


class Settled(NamedTuple):
    """`start` lies on the attractor. It has implicit derivatives unless there is a doubt."""

    start: Float[Array, " S"]
    span: Float[Array, ""]
    at_equilibrium: Bool[Array, ""]
    on_cycle: Bool[Array, ""]
    doubt: Int[Array, ""]
    ok: Bool[Array, ""]


class _Problem(NamedTuple):
    field: Field
    x0: Array
    transient: Array
    forcing: Array | None
    iterations: int | None
    solver: Solver


class _Run(NamedTuple):
    """How far the run has come, and what to do next."""

    x: Float[Array, " S"]
    # Each species' largest size so far, and its extremes late in the last long stretch.
    peak: Float[Array, " S"]
    extremes: Float[Array, "2 S"]
    fading: Bool[Array, " S"]
    changing: Bool[Array, ""]
    long_stretches: Int[Array, ""]
    stretches: Int[Array, ""]
    # The span of a close look, if one comes next, and a period to try in it; otherwise NaN.
    close_look: Float[Array, ""]
    period: Float[Array, ""]
    # The distance of the last return that was seen.
    miss: Float[Array, ""]
    done: Bool[Array, ""]


class _Findings(NamedTuple):
    root: Root
    search: Search
    shot: Shot
    at_equilibrium: Bool[Array, ""]
    on_cycle: Bool[Array, ""]
    doubt: Int[Array, ""]
    ok: Bool[Array, ""]


def _repeats(long_stretches: Array) -> Array:
    """In transients, the length of the long stretch that follows so many."""
    return 2 ** jnp.maximum(long_stretches - 1, 0)


def _next_stretch(problem: _Problem, run: _Run) -> Stretch:
    field, _, transient, forcing, iterations, solver = problem
    repeats = _repeats(run.long_stretches)
    if iterations is not None:
        return survey.map_stretch(field, run.x, iterations, jnp.where(run.done, 0, repeats))
    # Under vmap, members that have finished still come here; a span of zero makes that cheap.
    span = jnp.where(run.done, 0, transient * cast_float(repeats))
    if forcing is not None:
        return survey.forced_stretch(field, run.x, span, forcing, solver)
    span = jnp.where(jnp.isnan(run.close_look) | run.done, span, run.close_look)
    return survey.free_stretch(field, run.x, span, solver)


def _take_stock(run: _Run, stretch: Stretch, recent: Array) -> _Run:
    """Move to the stretch's end. Only a long stretch can show trends."""
    sizes, quarter = jnp.abs(stretch.states), len(stretch.ts) // 4
    peak = jnp.maximum(run.peak, sizes.max(0))
    extremes = jnp.stack([recent.min(0), recent.max(0)])
    last = sizes[-quarter:].max(0)
    fading = (last < _FADING * sizes[quarter : 2 * quarter].max(0)) | (last < _FADED * peak)
    shift = jnp.abs(extremes - run.extremes).max(0)
    shifted = shift > _SHIFT * (extremes[1] - extremes[0]) + least_variation() * last
    changing = (shifted & ((last > _FADED * peak) | (extremes[1] > 2 * run.extremes[1]))).any()
    moved = run._replace(x=stretch.states[-1], peak=peak, stretches=run.stretches + 1)
    trends = moved._replace(
        extremes=extremes,
        fading=fading,
        changing=changing | (run.long_stretches == 0),
        long_stretches=run.long_stretches + 1,
    )
    return choose(jnp.isnan(run.close_look), trends, moved)


def _closing_in(late: Array, state: Array, peak: Array) -> Array:
    distances, half = jnp.abs(late - state), len(late) // 2
    early, last = distances[:half].max(0), distances[half:].max(0)
    there = last <= least_variation() * jnp.abs(state) + _FADED * peak
    return (there | (last < _CLEARLY_CLOSING * early)).all()


def _examine(problem: _Problem, before: _Run) -> tuple[_Run, _Findings]:
    """Run one more stretch, and see whether an equilibrium or a cycle has captured the run."""
    field, x0, _, forcing, iterations, solver = problem
    free, stretch = forcing is None and iterations is None, _next_stretch(problem, before)
    live, late = stretch.ok & ~before.done, stretch.late
    recent = late if forcing is None else stretch.states[-1 - LONGEST_FORCED_CYCLE :]
    run = _take_stock(before, stretch, recent)
    present, size = run.peak > 0, sizes_with_zeros_filled(field, run.x, run.peak)
    centre = jnp.where(run.x < 0, -size, size)
    visited = jnp.concatenate([x0[None], stretch.states])
    totals = find_totals(field, centre, 0.0 if forcing is None else forcing, visited)
    level = jnp.where(present, jnp.maximum(jnp.abs(late).max(0), _FADED * size), size)

    end = late[-len(late) // 4 :]
    root = roots.find_root(field, end.mean(0), level, totals, x0)
    stable, captured = capture.at_rest(field, root.state, end, run.peak, totals)
    may_rest = live & root.ok & (forcing is None)
    at_equilibrium = may_rest & captured
    closing = may_rest & stable & _closing_in(late, root.state, run.peak)

    cadence = 1.0 if forcing is None else forcing
    if free:
        unit = jnp.where(run.fading | ~present, level, ranges(late))
        first = jnp.where(jnp.isnan(before.close_look), len(stretch.ts) // 2, 0)
        guess, miss, turn, resolved = survey.free_period(field, stretch, first, run.fading)
    else:
        unit, longest = level, LONGEST_MAP_CYCLE if forcing is None else LONGEST_FORCED_CYCLE
        guess, miss, turn, resolved = survey.whole_period(recent, unit, longest, cadence)
    search = Search.near(
        field,
        centre,
        solver=solver,
        iterations=None if iterations is None else LONGEST_MAP_CYCLE,
        free=free,
        unit=unit,
        totals=totals,
        anchor=x0,
        fading=run.fading,
    )
    periodic = jnp.array(True) if forcing is None else repeats_with(field, stretch, forcing)
    wanted = live & periodic & ~at_equilibrium & ~closing
    period = jnp.where(jnp.isnan(before.period), guess.period, before.period)
    guess = guess._replace(
        period=jnp.where(wanted & resolved & (miss < _FAR_RETURN), period, jnp.nan)
    )
    found = pin_down(search, guess, cadence=cadence)
    cycle, doubling = capture.on_cycle(search, found.first, guess.start, present)
    # A map's cycle of one step is an equilibrium, and is left to the test for those.
    on_cycle = cycle.captured & found.final.converged
    on_cycle &= (found.final.period > 1.5) | (iterations is None)

    doubling &= free & (miss < _NEAR_RETURN) & jnp.isnan(before.period)
    look = wanted & jnp.isfinite(turn) & (~resolved | doubling)
    view = turn * jnp.array(_TURNS_IN_VIEW)[(run.long_stretches - 1) % len(_TURNS_IN_VIEW)]
    resting = (run.fading | (variation(recent) <= least_variation())).all() & ~run.changing
    approaching = closing | cycle.stable | (free & jnp.isnan(turn) & ~resting)
    too_short = _TURNS_IN_VIEW[0] * turn > problem.transient * cast_float(
        _repeats(run.long_stretches - 1)
    )
    promising = run.changing | approaching | too_short
    go_on = look | (promising & (run.long_stretches < _MOST_LONG_STRETCHES))
    go_on &= live & periodic & ~at_equilibrium & ~on_cycle & (run.stretches < _MOST_STRETCHES)
    run = run._replace(
        close_look=jnp.where(look, view, jnp.nan),
        period=jnp.where(look & doubling, 2 * found.first.period, jnp.nan),
        miss=jnp.where(resolved & jnp.isfinite(miss), miss, before.miss),
        done=~go_on,
    )
    signs = Signs(
        periodic=periodic,
        underflowed=(present & (jnp.abs(run.x) < by_precision(1e-250, 1e-25))).any(),
        resting=resting,
        approaching=approaching,
        changing=run.changing,
        # Chaos also makes a close return now and then, but seldom two in a row.
        miss=jnp.maximum(miss, before.miss),
    )
    return run, _Findings(
        root=root,
        search=search,
        shot=found.final._replace(converged=on_cycle),
        at_equilibrium=at_equilibrium,
        on_cycle=on_cycle,
        doubt=jnp.where(at_equilibrium | on_cycle, Doubt.NONE.value, diagnose(signs)),
        ok=stretch.ok,
    )


def _run_on(problem: _Problem) -> tuple[_Run, _Findings]:
    x0, no, nan = problem.x0, jnp.array(False), jnp.array(jnp.nan, problem.x0.dtype)
    start = _Run(
        x=x0,
        peak=jnp.abs(x0),
        extremes=jnp.stack([x0, x0]),
        fading=jnp.zeros(len(x0), bool),
        changing=no,
        long_stretches=jnp.zeros((), int),
        stretches=jnp.zeros((), int),
        close_look=nan,
        period=nan,
        miss=jnp.zeros_like(nan),
        done=no,
    )
    # Under `jit`, the trace that gives the shapes is the one that the loop then uses.
    examine = jax.jit(lambda run: _examine(problem, run))
    shapes = jax.eval_shape(examine, start)[1]
    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    def go_on(state: tuple[_Run, _Findings]) -> tuple[_Run, _Findings]:
        (run, findings), (_, earlier) = examine(state[0]), state
        # The user's own transient went well, so a failure beyond it only leaves the matter open.
        failed_later = earlier.ok & ~findings.ok
        kept = state[0]._replace(done=run.done), earlier._replace(doubt=Doubt.FAILS_LATER.value)
        return choose(failed_later, kept, (run, findings))

    return jax.lax.while_loop(lambda state: ~state[0].done, go_on, (start, nothing))


def settle(
    field: Field,
    x0: Array,
    transient: Array,
    forcing: Array | None,
    iterations: int | None,
    solver: Solver,
) -> Settled:
    """`iterations` is the transient of a map. A forced transient is a whole number of periods."""
    fixed = jax.lax.stop_gradient((field, x0, transient, forcing))
    run, found = _run_on(_Problem(*fixed, iterations, solver))
    period, window = found.shot.period, jax.lax.stop_gradient(transient) / 2
    if forcing is not None:
        period = forcing * jnp.round(period / jax.lax.stop_gradient(forcing))
        window = LONGEST_FORCED_CYCLE * jax.lax.stop_gradient(forcing)
    start, period = shooting.follow(field, found.search, found.shot, period, x0)
    start = jnp.where(found.on_cycle, start, run.x)
    if forcing is None:
        rest = roots.follow(field, found.root, found.search.totals, x0)
        start = jnp.where(found.at_equilibrium, rest, start)
    return Settled(
        start=start,
        span=jnp.where(found.at_equilibrium, 0, jnp.where(found.on_cycle, period, window)),
        at_equilibrium=found.at_equilibrium,
        on_cycle=found.on_cycle,
        doubt=jnp.where(found.ok, found.doubt, Doubt.FAILED.value),
        ok=found.ok,
    )
