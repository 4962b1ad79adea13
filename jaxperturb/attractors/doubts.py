"""Why it is not known what a run settles on."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._solve.field import Field
from .survey import LONGEST_FORCED_CYCLE, Stretch

# A return this close, in the species' units, is as good as exact for samples of a flow.
_REPEATING = 2e-3
# The rates one period apart may differ by this share, which allows for a rounded period.
_PERIOD_SLACK = 0.02


class Doubt(enum.IntEnum):
    NONE = 0
    FAILED = 1
    FAILS_LATER = 2
    WRONG_FORCING = 3
    UNDERFLOW = 4
    NEUTRAL_REST = 5
    UNFINISHED = 6
    NEUTRAL_CYCLE = 7
    IRREGULAR = 8


REASONS = {
    Doubt.NONE: None,
    Doubt.FAILED: "the run failed",
    Doubt.FAILS_LATER: "the run has not settled, and it blows up or fails when it is continued",
    Doubt.WRONG_FORCING: "the model does not repeat after forcing_period",
    Doubt.UNDERFLOW: "a species has fallen to zero or underflowed, but might recover if it had not",
    Doubt.NEUTRAL_REST: "the run is all but at rest, but not at an isolated, stable equilibrium",
    Doubt.UNFINISHED: "the run is still changing; try a longer transient",
    Doubt.NEUTRAL_CYCLE: "the run nearly repeats, but no cycle attracts it: it may be neutral",
    Doubt.IRREGULAR: (
        "the run does not repeat: it is chaotic or quasiperiodic, or else on a very long cycle or "
        "settling very slowly"
    ),
}


class Signs(NamedTuple):
    """What the last stretch of an undecided run showed."""

    periodic: Bool[Array, ""]
    underflowed: Bool[Array, ""]
    resting: Bool[Array, ""]
    # Towards something stable, or drifting without oscillating.
    approaching: Bool[Array, ""]
    changing: Bool[Array, ""]
    miss: Float[Array, ""]


def diagnose(signs: Signs) -> Int[Array, ""]:
    repeating = signs.miss < _REPEATING
    in_order = {
        Doubt.WRONG_FORCING: ~signs.periodic,
        Doubt.UNDERFLOW: signs.underflowed & (signs.resting | repeating),
        Doubt.NEUTRAL_REST: signs.resting,
        Doubt.UNFINISHED: signs.approaching | (signs.changing & repeating),
        Doubt.NEUTRAL_CYCLE: repeating,
    }
    codes = [doubt.value for doubt in in_order]
    return jnp.select(list(in_order.values()), codes, Doubt.IRREGULAR.value)


def repeats_with(field: Field, stretch: Stretch, period: Array) -> Bool[Array, ""]:
    """Whether the model is the same one period later, at most of the stretch's states."""
    ts, states = (part[: -1 - LONGEST_FORCED_CYCLE] for part in (stretch.ts, stretch.states))
    now, later = (jax.vmap(field)(times, states) for times in (ts, ts + period))
    # A few may fall on the two sides of a season's edge.
    differs = (jnp.abs(later - now) > _PERIOD_SLACK * jnp.abs(now).max(0)).any(1)
    return differs.mean() < 0.2
