"""A model as its fit goes on, round by round."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from ..._support import cores
from ..._support.progress import Tick
from .candidate import Candidate
from .filtering import run_filter
from .forms import MOST_SLOPES, Data, Form
from .kicks import no_kicks
from .learning import Progress, fit_round

# The first rounds leave the noise levels alone, until the dynamics have taken shape.
_SETTLING_ROUNDS, _PRUNING_ROUND = 2, 6
# A change in log evidence that no longer matters.
_TOLERANCE = 0.2
# The change in a log noise level below which it has come to rest.
_STILL = 0.02

Item = TypeVar("Item")
Done = TypeVar("Done")


class Budget(NamedTuple):
    """Numbers of rounds, and of the models that are fitted to the end."""

    # Of a model's trial rounds, the first `shared` are those of a like model.
    shared: int
    trial: int
    finishing: int
    finalists: int
    rivals: int
    # The rounds whose draws are kept, among all models; and how many are walked for each of them.
    exploring: int
    stride: int


def budget_for(data: Data) -> Budget:
    """With many species a round is dear, and the order of the models settles sooner."""
    if data.wide:
        return Budget(
            shared=8, trial=14, finishing=6, finalists=3, rivals=0, exploring=33, stride=1
        )
    return Budget(shared=0, trial=14, finishing=30, finalists=6, rivals=3, exploring=67, stride=2)


@dataclasses.dataclass(frozen=True)
class Contender:
    form: Form
    model: Candidate
    progress: Progress
    price: float = 0.0
    rounds: int = 0
    settled: bool = False
    # The lower of the last two rounds', since the gain from the scales is only a local estimate.
    attained: float = -np.inf
    # Kept whatever the evidence, by an account that such data could not refute.
    least_weight: float = 0.0

    @property
    def log_evidence(self) -> float:
        return self.attained - self.price

    @property
    def strays(self) -> float:
        """The expected number of samples that say nothing of abundance."""
        return float((1 - np.asarray(self.progress.levels.soundness)).sum())

    def filtered(self, data: Data) -> tuple[np.ndarray, np.ndarray]:
        """The log abundances as the rows come in, and each sample's surprise."""
        point, levels, *_ = self.progress
        filtered = run_filter(self.model, point, levels, data.rows)
        return np.asarray(filtered.logs), np.asarray(filtered.surprises)


Field = list[Contender]
"""The best first."""


def ranked(contenders: Iterable[Contender]) -> Field:
    return sorted(contenders, key=lambda contender: -contender.log_evidence)


def improved(contender: Contender, rounds: int) -> Contender:
    progress, history = contender.progress, []
    kicks = no_kicks(progress.point, progress.levels)
    settled, done = contender.settled, contender.rounds
    while not settled and done < contender.rounds + rounds:
        stage = np.array(int(done >= _SETTLING_ROUNDS) + int(done >= _PRUNING_ROUND))
        progress, _ = fit_round(contender.model, progress, stage, kicks)
        history.append(float(progress.log_evidence))
        done += 1
        steady = len(history) >= 4 and np.ptp(np.nan_to_num(history[-4:], neginf=-1e9)) < _TOLERANCE
        steady &= np.abs(progress.velocity).max() < _STILL
        settled = bool(steady and done > _PRUNING_ROUND + 4)
    attained = min(history[-2:], default=contender.attained)
    return dataclasses.replace(
        contender, progress=progress, rounds=done, settled=settled, attained=attained
    )


def in_parallel(
    function: Callable[[Item], Done], items: Iterable[Item], size: int, tick: Tick
) -> list[Done]:
    """Candidates are independent, so each core takes its own, as far as memory allows."""

    def run(item: Item) -> Done:
        result = function(item)
        tick()
        return result

    # The matrices are small, and BLAS threads that spin between calls starve XLA.
    with threadpool_limits(1, "blas"):
        return cores.map_in_threads(run, items, max(1, int(2 * MOST_SLOPES // size)))
