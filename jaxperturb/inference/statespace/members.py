"""The models that carry weight, and the linearizations that they give."""

import operator
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.random as jr
import numpy as np
import scipy.stats
from jaxtyping import Array, Float, PRNGKeyArray

from ... import _linalg as la
from ..._support.arrays import as_float, constant, with_exact_products
from ...data.series import TimeSeries
from ...linearization import Linearization, Propagators
from .candidate import Draws
from .forcing import Point
from .growth import Growth, Steps, steps_from


class Member(NamedTuple):
    growth: Growth
    # For a flow, half the shocks' variance: the drift of x exceeds that of log x by it (Itô).
    drift_correction: Float[np.ndarray, " S"]
    draws: Draws
    # What the shocks that replicates share are expected to add to growth next, and how that fades.
    next_shock: Float[np.ndarray, " S"]
    shock_autocorrelation: Float[np.ndarray, " S"]


class Local(NamedTuple):
    """Each row's state, where it goes in one sample, and the derivative of that."""

    states: Float[np.ndarray, "T S"]
    motion: Float[np.ndarray, "T S"]
    matrices: Float[np.ndarray, "T S S"]


@jax.jit
@with_exact_products
def _steps(growth: Growth, logs: Array, forcing: Array, weights: Array, departures: Array) -> Steps:
    """To first order in the departures.

    The data pin down a step, not the rate behind it, so the posterior is nearer Gaussian in the
    step: a fast rate may be much faster, but not much slower.
    """
    steps, change = jax.jvp(
        lambda weights: steps_from(growth, weights, logs, forcing), (weights,), (departures,)
    )
    return jax.tree.map(operator.add, steps, change)


def local_at(member: Member, draw: Draws) -> Local:
    """At a single draw."""
    # With zeros, one program serves the models with and without hidden drivers.
    logs, forcing = draw.logs, draw.forcing if draw.forcing.size else np.zeros_like(draw.logs)
    with jax.enable_x64(True):
        steps = _steps(member.growth, logs, forcing, draw.weights, draw.departures)
    ends, by_state = map(np.asarray, steps)
    ends = ends + member.drift_correction * np.asarray(member.growth.spans)[:, None]
    with np.errstate(over="ignore", invalid="ignore"):
        states, motion = np.exp(logs), np.exp(ends)
        return Local(states, motion, by_state * motion[:, :, None] / states[:, None])


def pooled_draws(
    members: Sequence[Member], count: int, key: PRNGKeyArray
) -> list[tuple[int, Draws]]:
    """Draws in a random order, each with its member's number. They repeat once all are used."""
    pool = [(i, Draws(*draw)) for i, m in enumerate(members) for draw in zip(*m.draws, strict=True)]
    return [pool[i] for i in np.resize(jr.permutation(key, len(pool)), count)]


def averaged(members: Sequence[Member], modes: Sequence[Point]) -> Local:
    """Over all models and noise levels; each model has modes in proportion to its weight.

    It is the mean of the middle half, entry by entry, which a stray round cannot spoil.
    """
    each = [
        local_at(member, Draws(logs, weights, 0 * weights, forcing, rho))
        for member, points in zip(members, modes, strict=True)
        for logs, weights, forcing, _, rho in zip(
            *points, np.asarray(points.autocorrelation), strict=True
        )
    ]
    return Local(*(scipy.stats.trim_mean(part, 0.25) for part in zip(*each, strict=True)))


@eqx.filter_jit
@with_exact_products
def _propagators(matrices: Array, durations: Array, linked: Array) -> Propagators:
    steps = Propagators.from_matrices(la.batch_last(matrices), durations)
    return steps.take(slice(-1)).only_where(linked)


def to_linearization(series: TimeSeries, local: Local) -> Linearization:
    usual = series.interval or 1
    spans = np.where(series.linked, usual if series.even else np.diff(series.ts), usual)
    states, motion, matrices = map(as_float, local)
    return Linearization(
        propagators=_propagators(matrices, as_float(np.append(spans, usual)), series.linked),
        states=states,
        jacobians=matrices,
        ok=constant(np.True_),
        time="discrete",
        spacing=series.interval if series.even else None,
        motion=motion,
        arrivals=as_float(np.roll(local.motion, 1, 0)),
        labels=series.labels,
    )
