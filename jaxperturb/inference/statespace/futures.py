"""Running each draw of a fit on past the end of its series."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._support.keys import key_to_words
from ...linearization import Linearization
from ..archive import Record
from ..future import FuturePlan
from .forms import Data
from .growth import Growth
from .members import Local, Member, local_at, pooled_draws
from .mixture import Mixture

# In log abundance beyond the record, where a future that has run away is stopped.
_FURTHEST = 20.0


def _later(growth: Growth, period: float | None, plan: FuturePlan, step: int) -> Growth:
    """The terms for the interval that starts `step` samples after each replicate's last."""
    nodes = len(growth.drivers)
    drivers = np.asarray(growth.drivers)[:1, :, plan.rows].repeat(nodes, 0)
    if period is not None:
        starts = np.asarray(plan.labels.ts, float)[step :: plan.steps + 1]
        angle = 2 * np.pi * (starts + plan.interval * np.linspace(0, 1, nodes)[:, None]) / period
        # The season leads the modulating drivers, and its overtone the others.
        for first, order in (0, 1), (growth.modulating, 2):
            waves = np.sin(order * angle), np.cos(order * angle)
            drivers[:, first : first + 2] = np.sqrt(2) * np.stack(waves, 1)
    typical, spans = growth.log_typical[:, plan.rows], np.ones(len(plan.rows))
    return dataclasses.replace(growth, log_typical=typical, drivers=drivers, spans=spans)


def _past_shocks(
    member: Member, draw: tuple[np.ndarray, ...], data: Data, absent: np.ndarray
) -> Float[np.ndarray, "n S"]:
    """Resampling a draw's own shocks keeps their size, tails and correlations in step with it."""
    logs, spans = draw[0], np.asarray(member.growth.spans)[:, None]
    with np.errstate(all="ignore"):
        ends = np.log(local_at(member, *draw).motion) - member.drift_correction * spans
        shocks = np.where(absent, 0, np.roll(logs, -1, 0) - ends) / np.sqrt(spans)
    shocks = shocks[data.linked & np.isfinite(shocks).all(1)]
    return shocks - shocks.mean(0) if len(shocks) else np.full_like(logs, np.nan)


def _one_future(
    member: Member,
    model: Record,
    draw: tuple[np.ndarray, ...],
    data: Data,
    plan: FuturePlan,
    rng: np.random.Generator,
) -> Local:
    (logs, *weights), period = draw, model["period"]
    absent = data.absent | (data.blanks & bool(model.get("blanks_absent")))
    shocks = rng.choice(_past_shocks(member, draw, data, absent), (plan.steps + 1, len(plan.rows)))
    start = now = logs[plan.rows] + np.log(plan.factors)
    limits, path = (logs.min(0) - _FURTHEST, logs.max(0) + _FURTHEST), []
    for step, shock in enumerate(shocks):
        later = member._replace(growth=_later(member.growth, period, plan, step))
        path.append(local_at(later, now, *weights))
        with np.errstate(divide="ignore"):
            ahead = np.log(path[-1].motion) - member.drift_correction + shock
        now = np.where(absent[plan.rows], start, np.clip(ahead, *limits))
    return jax.tree.map(lambda *rows: np.stack(rows, 1), *path)


def futures(mixture: Mixture, data: Data, plan: FuturePlan, key: PRNGKeyArray) -> Linearization:
    rng = np.random.default_rng(np.asarray(key_to_words(key)))
    each = [
        _one_future(mixture.members[number], mixture.models[number], draw, data, plan, rng)
        for number, draw in pooled_draws(mixture.members, plan.draws, key)
    ]
    return plan.linearizations(*map(np.stack, zip(*each, strict=True)))
