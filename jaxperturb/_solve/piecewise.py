"""The solve that looks at every step: for switches, impulses, limited steps and users' methods.

Each switch is held on one side during a step, so every step sees a smooth equation. Steps close in
on the next edge from inside, and a crossing of no length to speak of then changes the piece.
"""

import abc
import enum
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from . import events
from .adjoints import SolvePass
from .extrapolation import next_step, shortest_step
from .floors import Floor
from .pieces import Outlook, Pieces
from .solver import Solver
from .stepping import error_power, is_implicit, take_step

Load = TypeVar("Load")
Tree = TypeVar("Tree")

# No simple fraction, so that a first step spans no whole number of seasons.
FIRST_STEP = 0.381966
# A step over which the margins are unclear is cut to this share.
_UNCLEAR_SHARE = 0.4
# Threshold crossings with no more than this many instants between them are one dispute.
_DISPUTE_INSTANTS = 1000


class Ending(enum.IntEnum):
    GOING = 0
    STALLED = 1
    OUT_OF_STEPS = 2
    SLIDING = 3


class Moved(NamedTuple):
    """A state after a step or a crossing, the error in it, and by-products."""

    x: Array
    error: Array
    modes: Float[Array, " K"]
    # Each margin's mean over the step, and the error in that.
    mean: Float[Array, "2 E"]


class Passage(NamedTuple):
    """A step or a crossing, as a function of the state at its start."""

    move: Callable[[Array], Moved]
    length: Array
    floor: Float[Array, " S"]
    # For a step: dx/ds, given a share of the step and a state.
    rate: Callable[[Array, Array], Array] | None


class Follower(eqx.Module, Generic[Load]):
    """What a kernel carries along with the state, and how it judges a step."""

    # Whether it differentiates each step.
    differentiates: bool = eqx.field(static=True, default=False, kw_only=True)

    @abc.abstractmethod
    def follow(self, passage: Passage, x: Array, load: Load) -> tuple[Moved, Load, Array]:
        """The passage from x, the load after it, and the relative error of both."""


class Journey(NamedTuple, Generic[Load]):
    """How far a solve has come. `pace` is the step that the error allows."""

    s: Array
    x: Array
    load: Load
    modes: Float[Array, " K"]
    view: Outlook
    due: Bool[Array, " E"]
    pace: Array
    # A shorter step to try once, because the last one passed an edge.
    retry: Array
    steps: Int[Array, ""]
    # The threshold crossings since time last moved on, and in all.
    dispute: Int[Array, ""]
    crossings: Int[Array, ""]
    ending: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.ending == Ending.GOING


def _choose(condition: Array, a: Tree, b: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), a, b)


class _Solve(eqx.Module, Generic[Load]):
    pieces: Pieces
    follower: Follower[Load]
    floor: Floor
    solver: Solver
    reverse: bool = eqx.field(static=True)

    def _step(self, now: Journey[Load], length: Array) -> Passage:
        pieces, s, modes, view = self.pieces, now.s, now.modes, now.view
        first = now.x if now.x.ndim == 1 else now.x[:, 0]
        floor = self.floor.at(pieces.field, pieces.time(s), first, pieces.span, length)
        size = jax.lax.stop_gradient((jnp.abs(now.x).T + floor).T)
        # The margins' mean is integrated too, in units of their size, so that none hides a dip.
        unit = jnp.abs(view.margin) + length * jnp.abs(view.slope) + view.noise
        per_step = 1 / jnp.where(length > 0, length, 1)

        def rate(s: Array, y: tuple[Array, ...]) -> tuple[Array, ...]:
            fixed, point = jax.lax.stop_gradient((pieces, (s, y[0])))
            return pieces.rate(s, y[0], modes), per_step * fixed.margins(*point, modes)

        def move(x: Array) -> Moved:
            y, rtol = (x, jnp.zeros_like(unit)), self.floor.rtol
            end, error = take_step(
                self.solver, rtol, self.reverse, rate, s, length, y, (size, unit / rtol)
            )
            return Moved(x=end[0], error=error[0], modes=modes, mean=jnp.stack([end[1], error[1]]))

        return Passage(
            move, length, floor, lambda share, x: pieces.rate(s + share * length, x, modes)
        )

    def _crossing(self, now: Journey[Load]) -> Passage:
        crossing = events.plan_crossing(self.pieces, now.view, now.modes, now.due)

        def move(x: Array) -> Moved:
            end, modes = self.pieces.cross(now.s, x, now.modes, crossing)
            return Moved(x=end, error=0 * end, modes=modes, mean=jnp.zeros((2, len(now.due))))

        return Passage(move, crossing.length, self.floor.highest, None)

    def attempt(self, now: Journey[Load], length: Array) -> tuple[Moved, Load, Array, Array]:
        """A crossing if one is due, or else a step; its error, and how long it was."""

        def step() -> tuple[Moved, Load, Array, Array]:
            return *self.follower.follow(self._step(now, length), now.x, now.load), length

        def cross() -> tuple[Moved, Load, Array, Array]:
            passage = self._crossing(now)
            moved, load, error = self.follower.follow(passage, now.x, now.load)
            return moved, load, error, passage.length

        return jax.lax.cond(now.due.any(), cross, step) if len(now.due) else step()

    def length(self, now: Journey[Load]) -> Array:
        """Equal steps to the end, unless an edge comes first."""
        rest, pace = 1 - now.s, now.pace
        if self.solver.max_step is not None:
            pace = jnp.minimum(pace, self.solver.max_step / jnp.abs(self.pieces.span))
        even = rest / jnp.maximum(jnp.ceil(rest / pace), 1)
        short = jnp.minimum(now.retry, events.room(self.pieces, now.view))
        return jnp.where(now.due.any(), 0, jnp.minimum(even, short))

    def is_sound(self, now: Journey[Load], length: Array) -> Array:
        """Diffrax raises an error at the derivative of a root that is not finite, so look first."""
        moved = self._step(now, length).move(now.x)
        return jnp.isfinite(moved.x + moved.error).all()

    def judge(self, now: Journey[Load], following: Array | None) -> tuple[Journey[Load], Array]:
        """The journey after one more attempt, and whether that was kept."""
        pieces, switches, rtol = self.pieces, self.pieces.switches, self.floor.rtol
        crossing, wanted, sound = now.due.any(), self.length(now), jnp.array(True)
        if is_implicit(self.solver) and self.follower.differentiates:
            sound = self.is_sound(now, wanted)
        moved, load, error, length = self.attempt(now, jnp.where(sound, wanted, 0))
        length = jnp.where(crossing, length, wanted)
        excess = jnp.where(sound, error / rtol, jnp.inf) ** (1 / error_power(self.solver, rtol))
        s = jnp.where(now.s + length < 1 - pieces.instant / 4, now.s + length, 1)

        kept = accurate = excess <= 1
        # A step that was cut short says nothing against the pace.
        pace = next_step(length, excess)
        pace = jnp.where(accurate & (excess < 0.5), jnp.maximum(pace, now.pace), pace)
        view, due, retry, on_state = now.view, now.due, now.retry, jnp.array(False)
        if len(now.due):
            view = pieces.outlook(s, moved.x, moved.modes)
            seen = events.inspect(pieces, now.view, view, now.modes, *moved.mean)
            kept &= crossing | seen.stayed
            retry = jnp.where(accurate & ~kept & seen.left, seen.share * length, jnp.inf)
            pace = jnp.where(accurate & ~kept & ~seen.left, _UNCLEAR_SHARE * length, pace)
            edge = jnp.argmax(now.due)
            due = events.due(pieces, view, now.due.at[edge].set(False))
            on_state = crossing & jnp.asarray(switches.on_state)[edge]
            if switches.on_state.any():
                ahead = (
                    pieces.opening_modes(jnp.ones(()), moved.x) if following is None else following
                )
                unsettled = events.unsettled(pieces, view, moved.modes, ahead)
                due |= unsettled & (s == 1) & (now.s < 1)

        went_on = kept & ~crossing & (length > _DISPUTE_INSTANTS * pieces.instant)
        dispute = jnp.where(went_on, 0, now.dispute + on_state)
        steps = now.steps + ~crossing
        stalled = jnp.where(crossing, ~kept, pace < shortest_step())
        ending = jnp.select(
            [dispute > 2 * switches.mode_count + 8, stalled, steps > self.solver.max_steps],
            [Ending.SLIDING, Ending.STALLED, Ending.OUT_OF_STEPS],
            Ending.GOING,
        )
        after = now._replace(s=s, x=moved.x, load=load, modes=moved.modes, view=view, due=due)
        return _choose(kept, after, now)._replace(
            pace=jnp.where(crossing, now.pace, pace),
            retry=retry,
            steps=steps,
            dispute=dispute,
            crossings=now.crossings + on_state,
            ending=ending.astype(now.ending.dtype),
        ), kept


def travel(
    pieces: Pieces,
    follower: Follower[Load],
    x: Array,
    load: Load,
    floor: Floor,
    solver: Solver,
    run: SolvePass,
    first_step: Array,
    next_state: Array | None = None,
) -> Journey[Load]:
    """Carry x and its load over the interval. An event at its very end is left to the next.

    If the next interval will start from a `next_state` that differs by the solver's error, a
    threshold that lies between the two is still crossed just once.
    """
    live = _Solve(pieces, follower, floor, solver, run.reverse)
    fixed = eqx.combine(jax.lax.stop_gradient(eqx.filter(live, eqx.is_array)), live)
    zero, origin = jnp.zeros(()), jax.lax.stop_gradient(x)
    modes = fixed.pieces.opening_modes(zero, origin)
    view = fixed.pieces.outlook(zero, origin, modes)
    following = None
    if next_state is not None:
        following = fixed.pieces.opening_modes(zero + 1, jax.lax.stop_gradient(next_state))
    count = jnp.zeros((), int)
    start = Journey(
        s=zero,
        x=x,
        load=load,
        modes=modes,
        view=view,
        due=events.due(fixed.pieces, view, jnp.zeros_like(view.margin, bool)),
        pace=jax.lax.stop_gradient(first_step),
        retry=zero + jnp.inf,
        steps=count,
        dispute=count,
        crossings=count,
        ending=count,
    )

    def unfinished(now: Journey[Load]) -> Array:
        return now.ok & ((now.s < 1) | now.due.any())

    def advance(now: Journey[Load]) -> Journey[Load]:
        frozen = jax.lax.stop_gradient(now)
        after, kept = fixed.judge(frozen, following)
        if not run.derivative:
            return after
        # Only what is kept is differentiated, so a wild step cannot leave NaN in a gradient.
        length = jnp.where(kept, fixed.length(frozen), 0)
        moved, load, *_ = live.attempt(frozen._replace(x=now.x, load=now.load), length)
        x, load = _choose(kept, (moved.x, load), (now.x, now.load))
        return jax.lax.stop_gradient(after)._replace(x=x, load=load)

    return run.while_loop(unfinished, advance, start)
