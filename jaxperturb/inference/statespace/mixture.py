"""From the fitted candidates to what a fit keeps of them."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._support.keys import key_to_words
from ..._support.progress import Tick
from ..archive import Record
from .candidate import Draws
from .contenders import Contender
from .exploring import explore
from .filtering import run_filter
from .forms import Data
from .members import Local, Member, averaged
from .memory import memory_share


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture:
    """NumPy arrays in double precision, and opaque to JAX."""

    models: list[Record]
    members: list[Member]
    local: Local
    observation_noise: np.ndarray
    process_covariance: np.ndarray
    counted: np.ndarray
    memory: float
    key_words: np.ndarray


def _described(contender: Contender, weight: float) -> Record:
    form = contender.form
    return {
        "dynamics": "flow" if form.flow else "map",
        "density": form.density,
        "period": form.period,
        "replicate_levels": form.levels,
        "drift": form.drifting,
        "outliers": form.outliers,
        "noisier_when_rare": form.taylor,
        "blanks_absent": form.blanks_absent,
        "log_evidence": float(contender.log_evidence),
        "weight": float(weight),
    }


def _member(contender: Contender, draws: Draws) -> Member:
    """Nothing is held any more, since a pulse may bring in a species that was absent."""
    model, levels = contender.model, contender.progress.levels
    # Under Taylor's law, the variance that a typical individual meets.
    scale = np.average(np.exp(2 * levels.taylor * model.rarity), 0, np.exp(model.first_guess))
    return Member(
        growth=jax.tree.map(np.asarray, dataclasses.replace(model.growth, held=None)),
        drift_correction=contender.form.flow * np.diag(levels.process) * scale / 2,
        draws=draws,
    )


def mix(
    data: Data, field: list[Contender], weights: np.ndarray, key: PRNGKeyArray, tick: Tick
) -> Mixture:
    kept = field[: np.count_nonzero(weights)]
    chains = explore(data, kept, weights, key, tick)
    members = [
        _member(contender, chain.draws) for contender, chain in zip(kept, chains, strict=True)
    ]
    local = averaged(members, [chain.modes for chain in chains])
    model, (point, levels, *_) = field[0].model, field[0].progress
    filtered = run_filter(model, point.weights, levels, point.logs, data.rows)
    relative = np.where(data.counted, 1, np.hypot(1, levels.crossover / local.states.mean(0)))
    return Mixture(
        models=list(map(_described, field, weights)),
        members=members,
        local=local,
        observation_noise=np.asarray(levels.sd * relative),
        process_covariance=np.asarray(levels.process) / (data.series.interval or 1),
        counted=data.counted,
        memory=memory_share(data, np.asarray(filtered.logs), np.asarray(filtered.surprises)),
        key_words=np.asarray(key_to_words(key)),
    )
