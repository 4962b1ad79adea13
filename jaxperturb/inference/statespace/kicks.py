"""The random numbers of one round.

They are drawn outside the round, whose program would otherwise take about a third longer to compile
for every shape of series.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.random as jr
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .candidate import Levels
from .forcing import Point
from .shrinkage import LADDER

DRAWS_PER_ROUND = 3
_SHORTEST_BATCH = 1024

Sampler = Callable[[PRNGKeyArray, tuple[int]], Array]


class Kicks(NamedTuple):
    """Standard normal, unless said otherwise."""

    # If not, all are zero, and the round optimises.
    exploring: Bool[Array, ""]
    noise: Float[Array, "kinds S"]
    # Gumbel's, to pick each group's scale; and uniform, to pick the groups.
    rungs: Float[Array, "G rungs"]
    groups: Float[Array, " G"]
    weights: Float[Array, "P N"]
    states: Float[Array, "T S+H N"]
    regulation: Float[Array, ""]
    common_error: Float[Array, ""]
    # Uniform, to pick the size of each shock, and the shocks.
    catastrophes: Float[Array, "2 T S"]


def _layout(point: Point, levels: Levels) -> list[tuple[Sampler, tuple[int, ...]]]:
    (rows, size), hidden, groups = point.logs.shape, len(levels.forcing), len(levels.log_scale)
    return [
        (jr.normal, (3 if hidden else 2, size)),
        (jr.gumbel, (groups, len(LADDER))),
        (jr.uniform, (groups,)),
        (jr.normal, (point.weights.size + point.persistence.size, DRAWS_PER_ROUND)),
        (jr.normal, (rows, size + hidden, DRAWS_PER_ROUND)),
        (jr.normal, ()),
        (jr.normal, ()),
        (jr.uniform, (2, rows, size)),
    ]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _batch(sampler: Sampler, length: int, key: PRNGKeyArray, stream: int) -> Array:
    return sampler(jr.fold_in(key, stream), (length,))


def _sampled(
    sampler: Sampler, shape: tuple[int, ...], key: PRNGKeyArray, stream: int
) -> np.ndarray:
    """From a batch of one of a few lengths, so that few programs serve all shapes."""
    size, length = math.prod(shape), _SHORTEST_BATCH
    while length < size:
        length *= 4
    return np.asarray(_batch(sampler, length, key, stream))[:size].reshape(shape)


def random_kicks(point: Point, levels: Levels, key: PRNGKeyArray) -> Kicks:
    parts = (_sampled(*part, key, stream) for stream, part in enumerate(_layout(point, levels)))
    return Kicks(*jax.device_put([np.array(True), *parts]))


def no_kicks(point: Point, levels: Levels) -> Kicks:
    zeros = (np.zeros(shape) for _, shape in _layout(point, levels))
    return Kicks(*jax.device_put([np.array(False), *zeros]))
