"""From any solution of x(T) = x(0) to one turn: the least period, and a phase of its own."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._solve.states import flow_states, map_states
from .._support.arrays import by_precision
from .shooting import CHORD, CHORD_SHARE, PEAK, Guess, Search, Shot, shoot
from .sizes import least_variation, variation

Tree = TypeVar("Tree")

# A period is divided by one prime at a time, for as long as the orbit closes.
_PRIMES = np.array([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59, 61])
# The intervals of one turn among which a peak is sought. The chord spans a whole number of them.
_INTERVALS = 96
# Species that vary alike to within this share count as equal, and the first is taken.
_TIE = 3e-3


class Pinned(NamedTuple):
    """The first solution that was found, and the same orbit in its final form."""

    first: Shot
    final: Shot


class _Turn(NamedTuple):
    period: Float[Array, ""]
    states: Float[Array, "N S"]
    shorter: Bool[Array, ""]
    ok: Bool[Array, ""]


class _Attempts(NamedTuple):
    """Two guesses to be tried in turn. Once one has succeeded, they are two for the final form."""

    guesses: Guess
    index: Array | int
    found: Pinned
    done: Bool[Array, ""]


def choose(condition: Array, yes: Tree, no: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def stack(first: Guess, second: Guess) -> Guess:
    return jax.tree.map(lambda a, b: jnp.stack([a, b]), first, second)


def _one_turn(search: Search, shot: Shot, wanted: Array, cadence: Array | float) -> _Turn:
    """The least period that is a multiple of `cadence`, and for a free one evenly spaced states."""
    even = np.arange(_INTERVALS + 1) / _INTERVALS if search.free else np.array([0.0, 1.0])
    shares, places = np.unique(np.concatenate([1 / _PRIMES, even]), return_inverse=True)
    at_primes, at_even = places[: len(_PRIMES)], places[len(_PRIMES) :]
    unit = search.local_unit(shot.start)
    same = by_precision(1e-9, 1e-4) if search.field.discrete else by_precision(2e-5, 5e-3)

    def divide(turn: _Turn) -> _Turn:
        ts = jnp.where(turn.shorter, turn.period, 0) * shares
        if search.iterations is None:
            states, status = flow_states(search.field, shot.start, ts, search.solver)
        else:
            orbit, status = map_states(search.field, shot.start, ts[0], search.iterations)
            states = orbit[jnp.round(ts).astype(int)]
        closes = status.ok & (jnp.abs(states[at_primes] - shot.start) <= same * unit).all(1)
        if search.free:
            # An equilibrium closes after any time.
            closes &= variation(states).max() > least_variation()
        else:
            closes &= jnp.round(turn.period / cadence) % _PRIMES == 0
        period = turn.period / jnp.where(closes, _PRIMES, 1).max()
        return _Turn(period=period, states=states[at_even], shorter=closes.any(), ok=status.ok)

    blank = jnp.zeros((len(even), len(unit)))
    start = _Turn(period=shot.period, states=blank, shorter=wanted, ok=jnp.array(False))
    return jax.lax.while_loop(lambda turn: turn.shorter, divide, start)


def leading_species(scores: Float[Array, " S"]) -> Array:
    return jnp.argmax(scores >= (1 - _TIE) * scores.max())


def _phases(search: Search, turn: _Turn) -> Guess:
    """Guesses that start at the highest peak of the most variable species, and at a chord."""
    states = turn.states[:-1]
    species, following = leading_species(variation(states)), jnp.roll(states, -1, 0)
    rates = jax.vmap(lambda x: search.field(jnp.zeros(()), x))(states)[:, species]
    heights = states[:, species]

    def falling_through_zero(values: Array, preference: Array) -> Array:
        after = jnp.roll(values, -1)
        k = jnp.argmax(jnp.where((values > 0) & (after <= 0), preference, -jnp.inf))
        return states[k] + values[k] / (values[k] - after[k]) * (following[k] - states[k])

    # The parabola with these slopes at both ends rises this far above the first.
    rise = rates**2 / (rates - jnp.roll(rates, -1)) * turn.period / _INTERVALS / 2
    peak = falling_through_zero(rates, heights + rise)
    gaps = jnp.roll(heights, -round(CHORD_SHARE * _INTERVALS)) - heights
    # Of several chords, the last that begins before the highest peak.
    chord = falling_through_zero(
        gaps, -((jnp.argmax(heights) - jnp.arange(_INTERVALS)) % _INTERVALS)
    )
    return stack(
        Guess.of(peak, turn.period, PEAK, species), Guess.of(chord, turn.period, CHORD, species)
    )


def pin_down(search: Search, guesses: Guess, cadence: Array | float = 1.0) -> Pinned:
    """Shoot from the first of two `guesses` that works, and bring the orbit to its final form."""

    def attempt(state: _Attempts) -> _Attempts:
        guess = jax.tree.map(lambda leaf: leaf[state.index], state.guesses)
        shot = shoot(search, guess._replace(period=jnp.where(state.done, jnp.nan, guess.period)))
        refining = state.found.first.converged
        turn = _one_turn(search, shot, shot.converged & ~refining, cadence)
        if search.free:
            plan = _phases(search, turn)
            is_cycle = turn.ok & (variation(turn.states).max() > least_variation())
        else:
            plan, is_cycle = stack(*[Guess.of(shot.start, turn.period)] * 2), turn.ok
        found = ~refining & shot.converged & is_cycle
        # Newton's method could have left for another orbit, or for another place on this one.
        stayed = jnp.abs(shot.period / guess.period - 1) < by_precision(1e-4, 1e-2)
        stayed &= (jnp.abs(shot.start - guess.start) < 0.25 * search.unit).all()
        refined = refining & shot.converged & stayed
        return _Attempts(
            guesses=choose(found, plan, state.guesses),
            index=jnp.where(found, 0, state.index + 1),
            found=Pinned(
                first=choose(found, shot, state.found.first),
                final=choose(refined, shot, state.found.final),
            ),
            done=refined | (~found & (state.index == 1)),
        )

    nothing = Shot.failed(jax.tree.map(lambda leaf: leaf[0], guesses), search.free)
    start = _Attempts(guesses, 0, Pinned(nothing, nothing), ~jnp.isfinite(guesses.period).any())
    return jax.lax.while_loop(lambda state: ~state.done, attempt, start).found
