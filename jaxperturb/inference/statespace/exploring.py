"""Draws from each fitted model, by a random walk over its noise levels and scales."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.random as jr
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._support.errors import SolveError
from ..._support.progress import Tick
from .candidate import Draws
from .contenders import Contender, budget_for, in_parallel
from .forcing import Point
from .forms import Data
from .kicks import random_kicks
from .learning import fit_round

# The strides in which the walk forgets that it started from the mode.
_WARM_UP = 6
# A fall in log evidence, for each cell, that means the states no longer follow the walk.
_LOST = 0.25


class Chain(NamedTuple):
    """One model's posterior: the mode at each noise level visited, and draws about them."""

    modes: Point
    draws: Draws


def explore(
    data: Data, field: Sequence[Contender], weights: np.ndarray, key: PRNGKeyArray, tick: Tick
) -> list[Chain]:
    """A chain for each contender, with a length in proportion to its weight."""
    budget = budget_for(data)

    def run(index: int) -> Chain:
        model, progress, kept = field[index].model, field[index].progress, []
        # A slow return and a lasting forcing trade off along a ridge, which takes longer to walk.
        stride = budget.stride * (1 if field[index].form.forcing is None else 2)
        strides = _WARM_UP + max(1, round(budget.exploring * weights[index]))
        chain_key = jr.fold_in(key, index)
        for number in range(strides * stride):
            # Splitting the key would compile a program for each length of chain.
            kicks = random_kicks(progress.point, progress.levels, jr.fold_in(chain_key, number))
            progress, draws = fit_round(model, progress, np.array(2), kicks)
            if progress.log_evidence > field[index].attained - _LOST * data.present.size - 30:
                kept.append((progress.point, draws))
            else:
                progress = field[index].progress
        if not kept:
            raise SolveError("the fitted model's posterior could not be explored; try the S-map")
        kept = kept[min(_WARM_UP * stride, len(kept) - 1) :: stride]
        modes, draws = jax.tree.map(lambda *leaves: np.stack(leaves), *kept)
        draws = jax.tree.map(np.concatenate, draws)
        held = np.asarray(model.growth.held_logs).T
        return Chain(
            *(x._replace(logs=np.where(np.isnan(held), x.logs, held)) for x in (modes, draws))
        )

    point = field[0].progress.point
    size = point.states.size * point.weights.size
    return in_parallel(run, range(len(field)), size, tick)
