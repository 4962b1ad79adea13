"""Deciding, from the margins alone, when an edge is due and whether a step has passed one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .pieces import Crossing, Outlook, Pieces
from .switches import Revision

# The test of a step combines several margins, and so several times their noise.
_NOISES = 32
# Shares of a step with no common period, so that no season can hide between them.
_SAMPLES = np.sqrt([2, 3, 5, 7, 11, 13, 23]) % 1


def _brisk(pieces: Pieces, view: Outlook) -> Bool[Array, " E"]:
    """Whether a margin moves enough for its crossing to have a time, unlike one at rest."""
    return view.noise <= pieces.moment * jnp.abs(view.slope)


def _near(pieces: Pieces, view: Outlook) -> Bool[Array, " E"]:
    return _brisk(pieces, view) & (jnp.abs(view.margin) <= 2 * pieces.moment * jnp.abs(view.slope))


def _waits(pieces: Pieces, view: Outlook) -> Float[Array, " E"]:
    """The time to each edge at the present pace; inf if it is not met in this interval."""
    closing = _brisk(pieces, view) & (view.slope < 0)
    wait = view.margin / jnp.where(closing, -view.slope, 1)
    return jnp.where(closing & (wait < 1 - view.s - pieces.instant), wait, jnp.inf)


def room(pieces: Pieces, view: Outlook) -> Array:
    """The step that would end just short of the nearest edge: Newton's method, a step at a time."""
    return jnp.min(_waits(pieces, view), initial=jnp.inf) - pieces.instant / 2


def due(pieces: Pieces, view: Outlook, waiting: Bool[Array, " E"]) -> Bool[Array, " E"]:
    """The edges to cross now.

    Those that are `waiting` were due together with one just crossed. They stay due even if the
    state has turned round, as it may when a model tests one threshold twice.
    """
    slope, near = jnp.abs(view.slope), _near(pieces, view)
    reached = view.margin <= pieces.instant * slope + view.noise
    arriving = reached & jnp.isfinite(_waits(pieces, view))
    passed = ~near & (view.margin < -view.noise)
    still = waiting & (near | (jnp.abs(view.margin) <= view.noise))
    return jnp.where(still.any(), still, arriving | passed)


def unsettled(pieces: Pieces, view: Outlook, modes: Array, following: Array) -> Bool[Array, " E"]:
    """At the end of an interval, the thresholds that the next will take to be on the other side."""
    owners = pieces.switches.owners
    differs = (following != modes)[owners] & (view.beyond == following[owners])
    return differs & _near(pieces, view) & pieces.switches.on_state


def plan_crossing(
    pieces: Pieces, view: Outlook, modes: Array, edges: Bool[Array, " E"]
) -> Crossing:
    """The first of the `edges` in the program, since it may move the later ones."""
    edge, owners = jnp.argmax(edges), jnp.asarray(pieces.switches.owners)
    timed = (edges & _near(pieces, view))[edge]
    slope = jnp.where(timed, view.slope[edge], 1)
    clearance = jnp.where(timed, pieces.instant + view.noise[edge] / jnp.abs(slope), 0)
    wait = jnp.where(timed, -view.margin[edge] / slope, 0)
    length = jnp.minimum(jnp.maximum(wait, 0) + clearance, 1 - view.s)
    # Other edges that are met meanwhile keep their modes, and get their own crossing.
    travel = 2 * (jnp.abs(wait) + clearance) * jnp.abs(view.slope)
    revision = Revision(
        fixed=(jnp.arange(len(modes)) == owners[edge]) & edges[edge],
        slack=jnp.maximum(-view.margin, 0) + travel + view.noise,
    )
    return Crossing(
        edge=edge,
        timed=timed,
        clearance=-jnp.sign(slope) * clearance,
        length=length,
        modes=jnp.where(revision.fixed, view.beyond[edge], modes),
        revision=revision,
    )


class Inspection(NamedTuple):
    """Whether a step stayed on its piece. If it surely left, `share` of it would about stay."""

    stayed: Bool[Array, ""]
    left: Bool[Array, ""]
    share: Array


def _misfit(pieces: Pieces, before: Outlook, after: Outlook, modes: Array) -> Float[Array, " E"]:
    """How far the margins stray, within a step, from the cubics that their ends imply."""
    step = after.s - before.s

    def at(share: Array) -> Array:
        def cubic(first: Array, rise: Array, last: Array, fall: Array) -> Array:
            bend = (1 - share) * (step * rise - last + first) - share * (step * fall - last + first)
            return first + share * (last - first + (1 - share) * bend)

        x = cubic(before.x, before.rate, after.x, after.rate)
        expected = cubic(before.margin, before.slope, after.margin, after.slope)
        return jnp.abs(pieces.margins(before.s + share * step, x, modes) - expected)

    return jax.vmap(at)(jnp.asarray(_SAMPLES, step.dtype)).max(0)


def inspect(
    pieces: Pieces, before: Outlook, after: Outlook, modes: Array, mean: Array, mean_error: Array
) -> Inspection:
    """`mean` is each margin's mean over the step, which the solver integrated with the state.

    With the values and slopes at both ends it gives a quartic, which is positive throughout if its
    Bernstein coefficients are. Its highest terms and its misfit stand for what it may still miss.
    """
    first, last, step = before.margin, after.margin, after.s - before.s
    rise, fall = step * before.slope, step * after.slope
    second, fourth = first + rise / 4, last - fall / 4
    third = 5 * mean - (first + second + fourth + last)
    cubic = rise + fall - 2 * (last - first)
    quartic = mean - (first + last) / 2 - (rise - fall) / 12
    doubt = jnp.abs(cubic) / 3 + 10 * (jnp.abs(quartic) + jnp.abs(mean_error))
    doubt += 10 * _misfit(pieces, before, after, modes)

    noise = _NOISES * jnp.maximum(before.noise, after.noise)
    slack = noise + 2 * pieces.instant * jnp.maximum(jnp.abs(before.slope), jnp.abs(after.slope))
    lowest = jnp.minimum(first, 0) - slack
    inside = jnp.minimum(jnp.minimum(second, third - doubt), jnp.minimum(fourth, last))
    outside = last < lowest

    # Where the parabola with the first value and slope, and the last value, meets the edge.
    height = jnp.where(_brisk(pieces, before), first, first - lowest - slack / 2)
    curve = last - first - rise
    root = jnp.sqrt(jnp.maximum(rise**2 - 4 * curve * height, 0))
    shares = jnp.where(rise > 0, (rise + root) / (-2 * curve), 2 * height / (root - rise))
    share = jnp.min(jnp.where(outside & (shares > 0) & (shares < 1), shares, 0.5 + ~outside / 2))
    return Inspection(
        # Nothing can be learnt from a shorter step.
        stayed=~(inside < lowest).any() | (step <= 2 * pieces.instant),
        left=outside.any(),
        # Erring on the short side, since only such a step is kept.
        share=jnp.maximum(share - (1 - share) * share / 10, 0.01),
    )
