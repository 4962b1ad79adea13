"""From the fitted candidates to what a fit keeps of them."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._support.errors import SolveError
from ..._support.keys import key_to_words
from ..._support.progress import Tick
from ..archive import Record
from .candidate import Draws
from .contenders import Contender, ranked
from .exploring import explore
from .forms import Data
from .members import Local, Member, averaged
from .memory import STRONG_MEMORY, hints_at_memory, memory_share
from .screening import overshoots
from .synchrony import SharedShocks, design_effect, shocks_as_noise
from .treatment import Treatment

# In log evidence.
_CLEAR_LEAD = 12.0


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture:
    """NumPy arrays in double precision, and opaque to JAX."""

    models: list[Record]
    members: list[Member]
    local: Local
    observation_noise: np.ndarray
    process_covariance: np.ndarray
    counted: np.ndarray
    treatment: Treatment
    memory: float
    # Whether there are signs of memory, even if too faint to put a figure on.
    memory_suspected: bool
    # The design effect of shocks that the replicates share, and that were not fitted.
    synchrony: float
    key_words: np.ndarray


def _described(contender: Contender, weight: float) -> Record:
    form = contender.form
    return {
        "dynamics": "flow" if form.flow else "map",
        "density": form.density,
        "period": form.period,
        "harmonics": 0 if form.period is None else form.harmonics,
        "events": [event._asdict() for event in form.events],
        "replicate_levels": form.levels,
        "drift": form.drifting,
        "shift": form.shift,
        "slowing": form.slowing,
        "noise_change": form.noise_change and form.noise_change._asdict(),
        "shared_shocks": bool(contender.model.shared_shocks),
        "outliers": form.outliers,
        "false_zeros": form.false_zeros,
        "catastrophes": form.catastrophes,
        "catastrophes_of_one_species": form.strike_singly,
        "common_error": form.common_error,
        "censored": contender.model.observations.censored is not None,
        "hidden_drivers": next(map(float, contender.progress.point.autocorrelation), None),
        "hidden_drivers_on_capacity": form.forcing_on_crowding,
        "noisier_when_rare": form.taylor,
        "blanks_absent": form.blanks_absent,
        "log_evidence": float(contender.log_evidence),
        "weight": float(weight),
    }


def _member(contender: Contender, draws: Draws) -> Member:
    """Nothing is held any more, since a pulse may bring in a species that was absent."""
    point, levels, *_ = contender.progress
    shared = SharedShocks.of(contender.model, point.weights)
    model, _, levels = shocks_as_noise(contender.model, point, levels)
    # Under Taylor's law, the variance that a typical individual meets.
    individuals = np.exp(model.first_guess) * np.isnan(np.asarray(model.growth.held_logs)).T
    scale = np.average(np.exp(2 * levels.taylor * model.rarity), 0, individuals)
    return Member(
        growth=jax.tree.map(np.asarray, dataclasses.replace(model.growth, held=None)),
        drift_correction=contender.form.flow * np.diag(levels.process) * scale / 2,
        draws=draws,
        next_shock=shared.foretold(1)[:, 0],
        shock_autocorrelation=shared.autocorrelation,
    )


def _unmasked(field: list[Contender]) -> Contender:
    """The best model in which catastrophes cannot hide a missing species.

    Clear ones of single species do not, and a fit that leaves those out errs as if it had memory.
    """
    best, calm = field[0], next(c for c in field if not c.form.catastrophes)
    clear = best.form.strike_singly and best.log_evidence > calm.log_evidence + _CLEAR_LEAD
    return best if clear else calm


def _masked_by_a_map(data: Data, field: list[Contender]) -> bool:
    """A curved map can trace a smooth cycle with a missing species, where a flow shows the lack.

    No flow can overshoot, so its errors say nothing about samples that do.
    """
    flow = next((contender for contender in field if contender.form.flow), None)
    if flow is None or flow is field[0] or overshoots(data):
        return False
    return memory_share(data, *flow.filtered(data)) > STRONG_MEMORY


def mix(
    data: Data,
    treatment: Treatment,
    field: list[Contender],
    weights: np.ndarray,
    key: PRNGKeyArray,
    tick: Tick,
) -> Mixture:
    kept = field[: np.count_nonzero(weights)]
    chains = explore(data, kept, weights, key, tick)
    members = [
        _member(contender, chain.draws) for contender, chain in zip(kept, chains, strict=True)
    ]
    local = averaged(members, [chain.modes for chain in chains])
    if not all(np.isfinite(part).all() for part in local):
        raise SolveError("the best state-space model of this series runs away; try the S-map")
    model, (point, levels, *_) = field[0].model, field[0].progress
    # Hidden drivers would soak up the traces of a hidden species too.
    unforced = ranked(contender for contender in field if contender.form.forcing is None)
    logs, surprises = unforced[0].filtered(data)
    unmasked = _unmasked(unforced).filtered(data)
    relative = np.where(data.counted, 1, np.hypot(1, levels.crossover / local.states.mean(0)))
    sizes = np.asarray(levels.calm) ** -0.5
    process = shocks_as_noise(model, point, levels)[2].process * (sizes.T @ sizes) / len(sizes)
    process += levels.lasting if levels.forcing.size else 0
    return Mixture(
        models=list(map(_described, field, weights)),
        members=members,
        local=local,
        observation_noise=np.asarray(levels.sd * relative),
        process_covariance=np.asarray(process) / (data.series.interval or 1),
        counted=data.counted,
        treatment=treatment,
        memory=memory_share(data, logs, surprises),
        memory_suspected=hints_at_memory(data, *unmasked) or _masked_by_a_map(data, unforced),
        synchrony=design_effect(data, np.roll(surprises, -1, 0)),
        key_words=np.asarray(key_to_words(key)),
    )
