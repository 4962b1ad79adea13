"""Newton's method on the return map: the kernel behind periodic orbits."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._solve.field import Field
from .._solve.solver import Solver
from .._solve.states import flow_states, map_states
from .._solve.variational import flow_propagators
from .._support.arrays import by_precision, epsilon
from .._support.implicit import follow_root
from .boundary import invert_among, self_reproducing, with_absent_block
from .conservation import Totals, directions, holds, live_weights

_MOST_NEWTON_STEPS = 30
# In multiples of each species' unit, and of the period.
_LONGEST_NEWTON_STEP = 0.3
# One step takes away at most this share of a quantity that must keep its sign.
_GREATEST_FALL = 0.9
# Below this share of its guess, a species is set to zero if a step all but removes it.
_RARE, _ALL_BUT = 1e-6, 1e-3

# Where on an unforced cycle time 0 is put. A species is at the level that it has in the guess; or
# at a peak; or at the level that it has again a share `CHORD_SHARE` of a turn later. The last two
# belong to the orbit and not to the guess, and the last also serves a peak that is a corner.
LEVEL, PEAK, CHORD = range(3)
CHORD_SHARE = 0.375


class Phase(NamedTuple):
    kind: Int[Array, ""]
    species: Int[Array, ""]


class Guess(NamedTuple):
    """A period of NaN means that there is nothing to try."""

    start: Float[Array, " S"]
    period: Float[Array, ""]
    phase: Phase

    @classmethod
    def of(
        cls, start: Array, period: Array, kind: int = LEVEL, species: Array | int = 0
    ) -> "Guess":
        phase = Phase(kind=jnp.asarray(kind, int), species=jnp.asarray(species, int))
        return cls(start=start, period=jnp.asarray(period, start.dtype), phase=phase)


class Search(eqx.Module):
    """What stays the same over all attempts at one cycle. Nothing in it has derivatives."""

    field: Field
    solver: Solver
    # For a map, an upper bound on the period.
    iterations: int | None = eqx.field(static=True)
    # Whether the period is unknown, as in an unforced flow.
    free: bool = eqx.field(static=True)
    unit: Float[Array, " S"]
    totals: Totals
    # A state with the totals that the cycle must have.
    anchor: Float[Array, " S"]
    # The species that never change sign, and those that seem to be dying out.
    abundance: Bool[Array, " S"]
    fading: Bool[Array, " S"]

    @classmethod
    def near(cls, field: Field, x: Array, **settings: object) -> "Search":
        return cls(field=field, abundance=self_reproducing(field, x), **settings)  # type: ignore

    def local_unit(self, x: Array) -> Float[Array, " S"]:
        """In a trough it is the relative error of an abundance that decides what follows."""
        rare = self.abundance & ~self.fading & (x != 0)
        return jnp.where(rare, jnp.minimum(self.unit, jnp.abs(x)), self.unit)


class Shot(NamedTuple):
    """The result of shooting, without derivatives; see `follow`."""

    start: Float[Array, " S"]
    period: Float[Array, ""]
    phase: Phase
    converged: Bool[Array, ""]
    monodromy: Float[Array, "S S"]
    # The residual is φ(x) − x − pull·W·(x − anchor), and this is the inverse of its Jacobian.
    inverse: Float[Array, "D D"]
    pull: Float[Array, "S S"]

    @classmethod
    def failed(cls, guess: Guess, free: bool) -> "Shot":
        size = len(guess.start)
        square, inverse = jnp.zeros((size, size)), jnp.zeros((size + free, size + free))
        return cls(*guess, jnp.array(False), monodromy=square, inverse=inverse, pull=square)


class _Turn(NamedTuple):
    """The states and propagators at the end of the chord, and of the whole turn."""

    states: Float[Array, "2 S"]
    propagators: Float[Array, "2 S S"]
    ok: Bool[Array, ""]


class _Newton(NamedTuple):
    """The unknowns z are the state and, if it is free, the period."""

    z: Float[Array, " D"]
    matrix: Float[Array, "D D"]
    inverse: Float[Array, "D D"]
    monodromy: Float[Array, "S S"]
    absent: Bool[Array, " D"]
    # That of the last full Newton step, over the tolerance; NaN after a failure.
    length: Float[Array, ""]
    iteration: Array | int


def _map_end(field: Field, x: Array, period: Array, iterations: int) -> tuple[Array, Array]:
    states, status = map_states(field, x, jnp.zeros(()), iterations)
    return states[jnp.round(period).astype(int)], status.ok


def return_state(search: Search, x: Array, period: Array) -> tuple[Array, Array]:
    """The state one period later, and success. A period of zero costs nothing."""
    if search.iterations is not None:
        return _map_end(search.field, x, period, search.iterations)
    states, status = flow_states(search.field, x, jnp.append(0, period), search.solver)
    return states[-1], status.ok


def _turn(search: Search, x: Array, period: Array) -> _Turn:
    if search.iterations is not None:
        end, ok = return_state(search, x, period)
        monodromy = jax.jacfwd(lambda x: return_state(search, x, period)[0])(x)
        return _Turn(jnp.stack([end, end]), jnp.stack([monodromy, monodromy]), ok)

    def leg(x: Array, times: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        steps, ends, ok = flow_propagators(
            search.field, x[None], times[:1], jnp.diff(times), jnp.ones(1, bool), search.solver
        )
        return ends[0], (ends[0], steps.matrices[0], ok)

    legs = period * jnp.array([[0, CHORD_SHARE], [CHORD_SHARE, 1]])
    states, (first, second), ok = jax.lax.scan(leg, x, legs)[1]
    return _Turn(states, jnp.stack([first, second @ first]), ok.all())


def _phase_residual(field: Field, phase: Phase, x: Array, chord_end: Array, level: Array) -> Array:
    choices = jnp.stack([x - level, field(jnp.zeros(()), x), chord_end - x])
    return choices[phase.kind, phase.species]


def _bordered(field: Field, phase: Phase, x: Array, turn: _Turn, by_state: Array) -> Array:
    """Add the column for the period, and the row for the phase."""
    zero, identity = jnp.zeros(()), jnp.eye(len(x))
    chord_end, end = jax.vmap(lambda state: field(zero, state))(turn.states)
    rows = jnp.stack([identity, field.with_jacobian(zero, x)[1], turn.propagators[0] - identity])
    by_period = jnp.where(phase.kind == CHORD, CHORD_SHARE * chord_end[phase.species], 0)
    last_row = jnp.append(rows[phase.kind, phase.species], by_period)
    return jnp.vstack([jnp.column_stack([by_state, end]), last_row])


def shoot(search: Search, guess: Guess) -> Shot:
    """Solve φ(x, T) = x, where φ is the state one period T later, on the conserved surface."""
    field, free, size, phase = search.field, search.free, len(guess.start), guess.phase
    weights, tolerance = search.totals.weights, by_precision(1e-7, 1e-3)
    leak, wanted = directions(search.totals, search.unit), jnp.isfinite(guess.period)
    period0 = jnp.where(wanted, guess.period, 1)

    def pack(state: Array, period: Array | bool) -> Array:
        return jnp.append(state, period) if free else state

    z0, units = pack(guess.start, period0), pack(search.unit, period0)
    signed, fading = pack(search.abundance, True), pack(search.fading, False)

    def unfinished(state: _Newton) -> Array:
        return wanted & (state.length > 1) & (state.iteration < _MOST_NEWTON_STEPS)

    def newton(state: _Newton) -> _Newton:
        z, x = state.z, state.z[:size]
        # Under vmap, members that have finished still run this; a span of zero makes that free.
        turn = _turn(search, x, jnp.where(unfinished(state), z[-1] if free else period0, 0))
        end, monodromy = turn.states[1], turn.propagators[1]
        missing = (x == 0) & (turn.states == 0).all(0)
        missing &= (jnp.where(x == 0, 0, monodromy) == 0).all(1)
        pull = jnp.where(missing[:, None], 0, leak) @ weights
        residual, matrix = end - x - pull @ (x - search.anchor), monodromy - jnp.eye(size) - pull
        if free:
            lag = _phase_residual(field, phase, x, turn.states[0], guess.start)
            residual, matrix = pack(residual, lag), _bordered(field, phase, x, turn, matrix)
        absent, local = pack(missing, False), pack(search.local_unit(x), period0)
        inverse, singular = invert_among(matrix, ~absent, local)
        step = inverse @ residual
        noise = 10 * epsilon() * jnp.abs(inverse[:, :size]) @ jnp.abs(x)
        allowed = tolerance * local + jnp.minimum(noise, 100 * tolerance * local)

        fall = jnp.where(z != 0, step / z, 0)
        rare = fading | (jnp.abs(jnp.where(signed, z, z - step)) <= _RARE * jnp.abs(z0))
        gone = rare & (jnp.where(signed, 1 - fall, jnp.abs(1 - fall)) <= _ALL_BUT)
        gone |= rare & ~signed & (jnp.abs(z - step) <= noise + 100 * epsilon() * local)
        # So near to underflow, a species no longer follows its equation.
        gone |= signed & (z != 0) & (jnp.abs(z) < by_precision(1e-270, 1e-27))
        # z ← z − damping · step, with the greatest damping ≤ 1 that keeps both limits.
        room = jnp.where(signed & ~gone & (fall > _GREATEST_FALL), _GREATEST_FALL / fall, 1).min()
        reach = jnp.where(gone, 0, jnp.abs(step / units)).max()
        damping = jnp.minimum(room, _LONGEST_NEWTON_STEP / reach)
        # A species that has just been set to zero needs one more step, to count as absent.
        length = jnp.maximum(jnp.abs(step / allowed).max(), 2 * (gone & signed & (z != 0)).any())
        return _Newton(
            z=jnp.where(gone, 0, z - damping * step),
            matrix=matrix,
            inverse=inverse,
            monodromy=monodromy,
            absent=absent,
            length=jnp.where(turn.ok & ~singular & jnp.isfinite(step).all(), length, jnp.nan),
            iteration=state.iteration + 1,
        )

    first = _Newton(
        z=z0,
        matrix=jnp.eye(len(z0)),
        inverse=jnp.eye(len(z0)),
        monodromy=jnp.eye(size),
        absent=jnp.zeros(len(z0), bool),
        length=jnp.array(jnp.inf),
        iteration=0,
    )
    last = jax.lax.while_loop(unfinished, newton, first)
    start = last.z[:size]
    extent = jnp.abs(start) + jnp.abs(search.anchor)
    ok = (last.length <= 1) & holds(weights, start, search.anchor, extent)
    z = jnp.where(ok, last.z, z0)
    return Shot(
        start=z[:size],
        period=z[-1] if free else period0,
        phase=phase,
        converged=ok,
        monodromy=jnp.where(ok, last.monodromy, 0),
        inverse=jnp.where(ok, with_absent_block(last.inverse, last.matrix, last.absent, units), 0),
        pull=jnp.where(last.absent[:size, None], 0, leak),
    )


def follow(
    field: Field, search: Search, shot: Shot, period: Array, anchor: Array
) -> tuple[Float[Array, " S"], Float[Array, ""]]:
    """The start and period, with implicit derivatives. `period` is used unless it is free.

    One more turn, with the live parameters p, gives dz/dp = −inverse · ∂residual/∂p.
    """
    x, span = shot.start, shot.period if search.free else period
    if search.iterations is None:
        ts = jnp.where(shot.converged, span, 0) * jnp.array([0, CHORD_SHARE, 1])
        _, chord_end, end = flow_states(field, x, ts, search.solver)[0]
    else:
        chord_end = end = _map_end(field, x, span, search.iterations)[0]
    residual = end - x - shot.pull @ live_weights(field, search.totals) @ (x - anchor)
    if not search.free:
        return follow_root(x, shot.inverse, residual), period
    residual = jnp.append(residual, _phase_residual(field, shot.phase, x, chord_end, x))
    z = follow_root(jnp.append(x, span), shot.inverse, residual)
    return z[:-1], z[-1]
