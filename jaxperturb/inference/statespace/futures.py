"""Running each draw of a fit on past the end of its series."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._support.keys import key_to_words
from ...linearization import Linearization
from ..archive import Record
from ..future import FuturePlan
from .candidate import Draws
from .drivers import Event, exposure, waves
from .forcing import effective_spans
from .forms import Data
from .growth import Growth
from .members import Local, Member, local_at, pooled_draws
from .mixture import Mixture

# In log abundance beyond the record, where a future that has run away is stopped.
_FURTHEST = 20.0


def _later(growth: Growth, model: Record, plan: FuturePlan, step: int) -> Growth:
    """The terms for the interval that starts `step` samples after each replicate's last."""
    nodes = len(growth.drivers)
    drivers = np.asarray(growth.drivers)[:1, :, plan.rows].repeat(nodes, 0)
    if (period := model["period"]) is not None:
        starts = np.asarray(plan.labels.ts, float)[step :: plan.steps + 1]
        times = starts + plan.interval * np.linspace(0, 1, nodes)[:, None]
        lengths = np.full_like(times, plan.interval)
        season = waves(times, period, model.get("harmonics", 2)) + [
            exposure(Event(**event), starts, lengths, period, plan.interval)
            for event in model.get("events", [])
        ]
        # The first wave leads the modulating drivers; the overtones and events lead the others.
        places = [0, 1, *range(growth.modulating, growth.modulating + len(season) - 2)]
        drivers[:, places] = np.stack(season, 1)
    typical, spans = growth.log_typical[:, plan.rows], np.ones(len(plan.rows))
    return dataclasses.replace(growth, log_typical=typical, drivers=drivers, spans=spans)


def _past_shocks(
    member: Member, model: Record, draw: Draws, data: Data, absent: np.ndarray
) -> Float[np.ndarray, "n S+H"]:
    """Resampling a draw's own shocks keeps their size, tails and correlations in step with it."""
    spans = np.asarray(member.growth.spans)[:, None]
    with np.errstate(all="ignore"):
        ends = np.log(local_at(member, draw).motion) - member.drift_correction * spans
        own = (np.roll(draw.logs, -1, 0) - ends) / np.sqrt(spans)
    # An absent species meets no shocks, so it takes those from where it was present.
    for column, there in zip(own.T, ~(absent | np.roll(absent, -1, 0)).T, strict=True):
        column[~there] = np.resize(column[there & data.linked], np.sum(~there))
    hidden = np.roll(draw.forcing, -1, 0) - draw.autocorrelation**spans * draw.forcing
    shocks = np.hstack([own, hidden / np.sqrt(effective_spans(spans))])
    if (change := model.get("noise_change")) and change["of"] == "shocks":
        shocks[np.asarray(data.series.ts) < change["time"]] *= change["factor"]
    usable = shocks[data.linked & np.isfinite(shocks).all(1)]
    return usable if len(usable) else np.full_like(shocks, np.nan)


def _pushed(draw: Draws, forcing: np.ndarray) -> Draws:
    if not forcing.any():
        return draw
    return draw._replace(forcing=forcing + (draw.forcing if draw.forcing.size else 0))


def _one_future(
    member: Member,
    model: Record,
    draw: Draws,
    data: Data,
    plan: FuturePlan,
    rng: np.random.Generator,
) -> Local:
    absent = data.absent | (data.blanks & bool(model.get("blanks_absent")))
    past = _past_shocks(member, model, draw, data, absent)
    # Catastrophes are mostly for the worse, and the fitted growth is that of the times between.
    past = past if model.get("catastrophes") else past - past.mean(0)
    shocks = rng.choice(past, (plan.steps + 1, len(plan.rows)))
    start = draw.logs[plan.rows] + np.log(plan.factors)
    now = draw._replace(logs=start, forcing=draw.forcing[plan.rows])
    limits, path = (draw.logs.min(0) - _FURTHEST, draw.logs.max(0) + _FURTHEST), []
    latest = np.asarray(data.series.ts)[plan.rows] == np.max(data.series.ts)
    for step, shock in enumerate(shocks):
        later = member._replace(growth=_later(member.growth, model, plan, step))
        shared = latest[:, None] * member.next_shock * member.shock_autocorrelation**step
        path.append(local_at(later, _pushed(now, shared)))
        own, hidden = np.split(shock, [start.shape[1]], 1)
        with np.errstate(divide="ignore"):
            ahead = np.log(path[-1].motion) - member.drift_correction + own
        now = now._replace(
            logs=np.where(absent[plan.rows], start, np.clip(ahead, *limits)),
            forcing=draw.autocorrelation * now.forcing + hidden,
        )
    return jax.tree.map(lambda *rows: np.stack(rows, 1), *path)


def futures(mixture: Mixture, data: Data, plan: FuturePlan, key: PRNGKeyArray) -> Linearization:
    rng = np.random.default_rng(np.asarray(key_to_words(key)))
    data = dataclasses.replace(data, absent=mixture.treatment.absent)
    each = [
        _one_future(mixture.members[number], mixture.models[number], draw, data, plan, rng)
        for number, draw in pooled_draws(mixture.members, plan.draws, key)
    ]
    return plan.linearizations(*map(np.stack, zip(*each, strict=True)))
