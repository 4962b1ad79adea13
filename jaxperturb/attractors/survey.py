"""One stretch of a run, and the cycle that it suggests."""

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
from .shooting import Guess
from .sizes import least_variation, variation

LONGEST_MAP_CYCLE = 64
# In periods of the forcing.
LONGEST_FORCED_CYCLE = 16
_SAMPLES, _FORCED_SAMPLES = 256, 64
# With fewer samples to a turn, a return cannot be told from the next one.
_SAMPLES_PER_TURN = 10
# A map's period must hold for this many iterates, since chaos makes single close returns.
_COMPARED = 8
# A return is as good as the closest if its distance is within this factor, plus a slack.
_CLOSE_FACTOR, _INTERPOLATION_SLACK = 2, 0.02
# A step that bends by less than this share of the species' ranges is as good as straight.
_STRAIGHT = 1e-3


class Stretch(NamedTuple):
    """States at the times `ts`. The later half stands for where the run has got to."""

    ts: Float[Array, " N"]
    states: Float[Array, "N S"]
    ok: Bool[Array, ""]

    @property
    def late(self) -> Float[Array, "M S"]:
        return self.states[len(self.ts) // 2 :]


class Suggestion(NamedTuple):
    guess: Guess
    # The distance of the suggested return, in the species' units.
    miss: Float[Array, ""]
    # For an unforced flow, roughly the time of one oscillation; NaN if nothing oscillates.
    turn: Float[Array, ""]
    resolved: Bool[Array, ""]


def _uneven(count: int) -> np.ndarray:
    """Shares from 0 to 1, jittered so that they cannot keep step with any period."""
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, count + 1)
    jitter[[0, -1]] = 0
    return (np.arange(count + 1) + jitter) / count


def _flow_stretch(field: Field, x: Array, ts: Array, solver: Solver) -> Stretch:
    # Newton's method refines what the survey finds, so a loose tolerance will do.
    rough = dataclasses.replace(solver, rtol=solver.rtol or by_precision(1e-7, 1e-5))
    states, status = flow_states(field, x, ts, rough)
    return Stretch(ts=ts, states=states, ok=status.ok)


def free_stretch(field: Field, x: Array, span: Array, solver: Solver) -> Stretch:
    return _flow_stretch(field, x, span * _uneven(_SAMPLES), solver)


def forced_stretch(field: Field, x: Array, span: Array, forcing: Array, solver: Solver) -> Stretch:
    """`span` is a whole number of periods. The last states come one period apart."""
    strobe = span + forcing * np.arange(1, LONGEST_FORCED_CYCLE + 1)
    return _flow_stretch(field, x, jnp.append(span * _uneven(_FORCED_SAMPLES), strobe), solver)


def map_stretch(field: Field, x: Array, iterations: int, repeats: Array) -> Stretch:
    """The iterates that follow `repeats` runs of `iterations`, after the start itself."""
    zero, count = jnp.zeros(()), 4 * LONGEST_MAP_CYCLE

    def skip(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        orbit, status = map_states(field, state[0], zero, iterations)
        return orbit[-1], state[1] & status.ok

    later, ok = jax.lax.fori_loop(0, repeats, skip, (x, jnp.array(True)))
    orbit, status = map_states(field, later, zero, count - 1)
    states = jnp.concatenate([x[None], orbit])
    return Stretch(ts=cast_float(jnp.arange(count + 1)), states=states, ok=ok & status.ok)


def _first_close(distances: Array, slack: float) -> Array:
    """The earliest return that is about as close as any. A multiple is divided out later."""
    return jnp.argmax(distances <= _CLOSE_FACTOR * distances.min() + slack)


def whole_period(states: Array, unit: Array, longest: int, cadence: Array | float) -> Suggestion:
    """For states one `cadence` apart, how far back the last few recur."""
    backwards, few = states[::-1] / unit, np.arange(min(_COMPARED, len(states) - longest))
    earlier = backwards[np.arange(1, longest + 1)[:, None] + few]
    distances = jnp.abs(earlier - backwards[few]).max((1, 2))
    back = _first_close(distances, by_precision(1e-7, 1e-4))
    guess = Guess.of(states[-1], cadence * cast_float(1 + back))
    return Suggestion(
        guess, miss=distances[back], turn=jnp.array(jnp.nan), resolved=jnp.array(True)
    )


def _returns(ts: Array, points: Array, bends: Array, species: Array) -> tuple[Array, Array]:
    """For each interval, when `species` rises through zero, and how far from zero the rest are."""
    gaps, heights = jnp.diff(points, axis=0), points[:, species]
    crossing = (heights[:-1] < 0) & (heights[1:] >= 0)

    def interpolate(share: Array) -> Array:
        """Hermite's cubic. `bends` is the step times the slope at each end, less the gap."""
        s = share[:, None]
        return points[:-1] + s * gaps + s * (1 - s) * ((1 - s) * bends[0] - s * bends[1])

    climb = jnp.where(crossing, gaps[:, species], 1)
    share = -heights[:-1] / climb
    for _ in range(3):
        share = jnp.clip(share - interpolate(share)[:, species] / climb, 0, 1)
    distances = jnp.where(crossing, jnp.abs(interpolate(share)).max(1), jnp.inf)
    return ts[:-1] + share * jnp.diff(ts), distances


def free_period(field: Field, stretch: Stretch, first: Array, fading: Array) -> Suggestion:
    """The time between like crossings of a section, among the states from row `first` on."""
    ts, states = stretch.ts, stretch.states
    used = (jnp.arange(len(ts)) >= first)[:, None]
    rates = jax.vmap(lambda x: field(jnp.zeros(()), x))(states)
    # Outbreaks that are brief spikes in an abundance are gentle waves in its logarithm.
    logged = jnp.where(used, states > 0, True).all(0)
    safe = jnp.where(logged & (states > 0), states, 1)
    ys, slopes = jnp.where(logged, jnp.log(safe), states), rates / safe
    top, bottom = jnp.where(used, ys, -jnp.inf).max(0), jnp.where(used, ys, jnp.inf).min(0)
    counted = ~fading & (variation(stretch.late) > least_variation())
    extent = jnp.where(counted, top - bottom, jnp.inf)
    ys, slopes = (ys - (top + bottom) / 2) / extent, slopes / extent

    # The species that moves most evenly keeps the time.
    steps, gaps = jnp.diff(ts), jnp.where(used[:-1], jnp.diff(ys, axis=0), 0)
    oscillating = counted & ((used[:-1] & (ys[:-1] < 0) & (ys[1:] >= 0)).sum(0) > 1)
    species = jnp.argmin(jnp.where(oscillating, jnp.abs(gaps).max(0), jnp.inf))
    # One turn covers the range twice. The mean speed tells that even from samples far apart.
    speed = jnp.where(used[:, 0], jnp.abs(slopes[:, species]), 0).sum() / used.sum()
    turn = 2 / jnp.maximum(speed, jnp.abs(gaps[:, species]).sum() / (ts[-1] - ts[first]))
    resolved = turn >= _SAMPLES_PER_TURN * steps.mean()

    # The section goes through the state of the last turn at which the run is straightest.
    bends = jnp.stack([steps[:, None] * slopes[:-1], steps[:, None] * slopes[1:]]) - gaps
    crooked = (jnp.abs(bends).sum(0).max(1) + _STRAIGHT) / jnp.abs(gaps[:, species])
    in_last_turn = ts[1:-1] > ts[-2] - turn
    row = 1 + jnp.argmin(jnp.where(in_last_turn, crooked[:-1] + crooked[1:], jnp.inf))
    points = (ys - ys[row]) * jnp.sign(gaps[row, species])
    times, distances = _returns(ts, points, bends * jnp.sign(gaps[row, species]), species)

    # A cycle may cross more than once, so a turn ends only at a crossing near that state.
    earlier = used[:-1, 0] & (jnp.arange(len(steps)) < row - 1) & oscillating.any()
    times, distances = times[::-1], jnp.where(earlier, distances, jnp.inf)[::-1]
    back = _first_close(distances, _INTERPOLATION_SLACK)
    period = jnp.where(jnp.isfinite(distances[back]), ts[row] - times[back], jnp.nan)
    return Suggestion(
        guess=Guess.of(states[row], period, species=species),
        miss=distances[back],
        turn=jnp.where(oscillating.any(), turn, jnp.nan),
        resolved=resolved,
    )
