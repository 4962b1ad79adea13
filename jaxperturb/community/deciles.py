"""Parameters known only by their 10th, 50th and 90th percentiles."""

import os
import statistics

import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._support import checks
from .._support.arrays import as_float, concrete
from .._support.errors import DataError
from .._support.types import ArrayLike
from ..data.reader import read_numbers

# From the 10th to the 90th percentile of a normal distribution, in standard deviations.
_DECILE_SPAN = 2 * statistics.NormalDist().inv_cdf(0.9)


def read_deciles(source: str | os.PathLike[str]) -> Float[Array, "... 3"]:
    """Read a table of one or two columns of species numbers, then the three percentiles.

    The result is (S, 3) or (S, S, 3), in order of species number.

    Args:
        source: The file's path.
    """
    table = read_numbers(source)
    if table.shape[1] not in (4, 5) or np.isnan(table).any():
        raise DataError(
            f"{source} must have one or two species columns and three of percentiles, all filled"
        )
    numbers, places = np.unique(table[:, :-3], return_inverse=True)
    places = places.reshape(len(table), -1)
    shape = (len(numbers),) * places.shape[1]
    if not len(np.unique(places, axis=0)) == len(table) == np.prod(shape):
        raise DataError(f"{source} must have exactly one row for each species, or pair of species")
    return as_float(table[np.lexsort(places.T[::-1]), -3:].reshape(*shape, 3))


def draw_from_deciles(deciles: ArrayLike, *, key: PRNGKeyArray) -> Float[Array, "..."]:
    """One normal draw per entry, with its median and its gap between the outer deciles.

    The mean is q₅₀, and the standard deviation (q₉₀ − q₁₀)/2.563.

    Args:
        deciles: The 10th, 50th and 90th percentiles along the last axis, (..., 3).
        key: A `jax.random.key`.
    """
    table = as_float(deciles, "deciles")
    table = checks.array(table, "deciles", [*table.shape[:-1], 3])
    if (host := concrete(table)) is not None and (np.diff(host) < 0).any():
        raise ValueError("deciles must be in the order 10%, 50%, 90% along the last axis")
    spread = (table[..., 2] - table[..., 0]) / _DECILE_SPAN
    return table[..., 1] + spread * jr.normal(key, spread.shape)
