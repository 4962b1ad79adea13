"""From any solution of x(T) = x(0) to one turn: the least period, and a start of its own."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._solve.states import flow_states, map_states
from .._support.arrays import by_precision, cast_float
from .shooting import CHORD, CHORD_SHARE, PEAK, Guess, Search, Shot, return_state, shoot
from .sizes import least_variation, variation
from .survey import LONGEST_FORCED_CYCLE

Tree = TypeVar("Tree")

# A period is divided by one prime at a time, for as long as the orbit closes.
_PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59, 61])
# The intervals of one turn among which a peak is sought. The chord spans a whole number of them.
_INTERVALS = 96
_BISECTIONS = 14
# At a corner the rate jumps, so bisection leaves more than this share of its fall.
_CORNER = 0.01
# Species that vary alike to within this share count as equal, and the first is taken.
_TIE = 3e-3
_GUESSES = 3


class Pinned(NamedTuple):
    """The first solution that was found, and the same orbit in its final form."""

    first: Shot
    final: Shot


class _Turn(NamedTuple):
    period: Float[Array, ""]
    states: Float[Array, "N S"]
    shorter: Bool[Array, ""]
    ok: Bool[Array, ""]


class _Bracket(NamedTuple):
    """The rows are a state near the peak, and the two ends of a chord."""

    before: Float[Array, "3 S"]
    after: Float[Array, "3 S"]
    halvings: Array | int


class _Attempts(NamedTuple):
    """Guesses to be tried in turn. Once one has succeeded, they are those for the final form."""

    guesses: Guess
    current: Array | int
    found: Pinned
    done: Bool[Array, ""]


def choose(condition: Array, yes: Tree, no: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def leading_species(scores: Float[Array, " S"]) -> Array:
    return jnp.argmax(scores >= (1 - _TIE) * scores.max())


def _stack(*guesses: Guess) -> Guess:
    blank = guesses[0]._replace(period=jnp.full_like(guesses[0].period, jnp.nan))
    padded = [*guesses, *[blank] * (_GUESSES - len(guesses))]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *padded)


def _returned(search: Search, shot: Shot, states: Array) -> Bool[Array, " N"]:
    same = by_precision(1e-9, 1e-4) if search.field.discrete else by_precision(2e-5, 5e-3)
    return (jnp.abs(states - shot.start) <= same * search.local_unit(shot.start)).all(1)


def _whole_turn(search: Search, shot: Shot, wanted: Array, cadence: Array) -> tuple[Guess, Array]:
    """The least multiple of `cadence`, from where the most variable species is highest."""
    count = jnp.round(shot.period / cadence)
    steps = cast_float(jnp.arange((search.iterations or LONGEST_FORCED_CYCLE) + 1))
    if search.iterations is None:
        # Rows beyond the period are not needed, but their times must increase.
        ts = jnp.where(wanted, cadence, 0) * jnp.minimum(steps, count + (steps - count) / 1000)
        states, status = flow_states(search.field, shot.start, ts, search.solver)
    else:
        states, status = map_states(search.field, shot.start, steps[0], search.iterations)
    closes = (steps > 0) & (count % steps == 0) & _returned(search, shot, states)
    least = jnp.where(closes, steps, count).min()
    turn = jnp.where((steps < least)[:, None], states, shot.start)
    start = turn[jnp.argmax(turn[:, leading_species(variation(turn))])]
    return _stack(Guess.of(start, least * cadence)), status.ok


def _least_period(search: Search, shot: Shot, wanted: Array) -> _Turn:
    """With evenly spaced states over it. It is not `ok` for an equilibrium, which always closes."""
    even = np.arange(_INTERVALS + 1) / _INTERVALS
    shares, places = np.unique(np.concatenate([1 / _PRIMES, even]), return_inverse=True)
    at_primes, at_even = places[: len(_PRIMES)], places[len(_PRIMES) :]

    def divide(turn: _Turn) -> _Turn:
        ts = jnp.where(turn.shorter, turn.period, 0) * shares
        states, status = flow_states(search.field, shot.start, ts, search.solver)
        ok = status.ok & (variation(states).max() > least_variation())
        closes = ok & _returned(search, shot, states[at_primes])
        period = turn.period / jnp.where(closes, _PRIMES, 1).max()
        return _Turn(period=period, states=states[at_even], shorter=closes.any(), ok=ok)

    blank = jnp.zeros((len(even), len(shot.start)))
    start = _Turn(period=shot.period, states=blank, shorter=wanted, ok=jnp.array(False))
    return jax.lax.while_loop(lambda turn: turn.shorter, divide, start)


def _free_turn(search: Search, shot: Shot, wanted: Array) -> tuple[Guess, Array]:
    """Starts at the most variable species' highest peak, at a chord, and where the shot began."""
    turn = _least_period(search, shot, wanted)
    states, interval = turn.states[:-1], turn.period / _INTERVALS
    species, chord = leading_species(variation(states)), round(CHORD_SHARE * _INTERVALS)

    def rate(x: Array) -> Array:
        return search.field(jnp.zeros(()), x)[species]

    def last_positive(values: Array, preference: Array) -> Array:
        falling = (values > 0) & (jnp.roll(values, -1) <= 0)
        return jnp.argmax(jnp.where(falling, preference, -jnp.inf))

    heights, rates = states[:, species], jax.vmap(rate)(states)
    # Twice the top of the parabola that has these rates at an interval's two ends.
    later = jnp.roll(rates, -1)
    tops = heights + jnp.roll(heights, -1) + (rates**2 + later**2) / (rates - later) * interval / 2
    peak = last_positive(rates, tops)
    # Of several chords, the last that begins before the highest peak.
    lag = (peak - jnp.arange(_INTERVALS)) % _INTERVALS
    foot = last_positive(jnp.roll(heights, -chord) - heights, -cast_float(lag))
    rows = jnp.stack([peak, foot, foot + chord])

    def signs(three: Array) -> Float[Array, " 3"]:
        gap = three[2, species] - three[1, species]
        return jnp.stack([rate(three[0]), gap, gap])

    def halve(bracket: _Bracket) -> _Bracket:
        span = jnp.where(turn.ok, interval, 0) / 2.0 ** (bracket.halvings + 1)
        middle = jax.vmap(lambda x: return_state(search, x, span)[0])(bracket.before)
        early = (signs(middle) > 0)[:, None]
        return _Bracket(
            before=jnp.where(early, middle, bracket.before),
            after=jnp.where(early, bracket.after, middle),
            halvings=bracket.halvings + 1,
        )

    wide = _Bracket(states[rows % _INTERVALS], states[(rows + 1) % _INTERVALS], 0)
    before, after, _ = jax.lax.while_loop(
        lambda bracket: turn.ok & (bracket.halvings < _BISECTIONS), halve, wide
    )
    above, fall = signs(before), signs(before) - signs(after)
    starts = before + jnp.clip(above / fall, 0, 1)[:, None] * (after - before)
    smooth = fall[0] < _CORNER * (rates[peak] - later[peak])
    return _stack(
        Guess.of(starts[0], jnp.where(smooth, turn.period, jnp.nan), PEAK, species),
        Guess.of(starts[1], turn.period, CHORD, species),
        Guess(start=shot.start, period=turn.period, phase=shot.phase),
    ), turn.ok


def pin_down(search: Search, *guesses: Guess, cadence: Array | float = 1.0) -> Pinned:
    """Shoot from the first of the `guesses` that works, and bring the orbit to its final form."""

    def attempt(state: _Attempts) -> _Attempts:
        guess = jax.tree.map(lambda leaf: leaf[state.current], state.guesses)
        shot = shoot(search, guess._replace(period=jnp.where(state.done, jnp.nan, guess.period)))
        refining = state.found.first.converged
        wanted = shot.converged & ~refining
        if search.free:
            plan, is_cycle = _free_turn(search, shot, wanted)
        else:
            plan, is_cycle = _whole_turn(search, shot, wanted, jnp.asarray(cadence))
        found = wanted & is_cycle
        # The plan's guesses lie on the orbit, so a long way from them is another orbit.
        slack = by_precision(1e-4, 2e-2)
        stayed = (jnp.abs(shot.start - guess.start) <= slack * search.unit).all()
        refined = refining & shot.converged & stayed
        guesses, index = choose(found, (plan, 0), (state.guesses, state.current + 1))
        left = jnp.isfinite(guesses.period) & (jnp.arange(_GUESSES) >= index)
        return _Attempts(
            guesses=guesses,
            current=jnp.argmax(left),
            found=Pinned(
                first=choose(found, shot, state.found.first),
                final=choose(refined, shot, state.found.final),
            ),
            done=refined | ~left.any(),
        )

    nothing, queue = Shot.failed(guesses[0], search.free), _stack(*guesses)
    start = _Attempts(queue, 0, Pinned(nothing, nothing), done=~jnp.isfinite(queue.period).any())
    return jax.lax.while_loop(lambda state: ~state.done, attempt, start).found
