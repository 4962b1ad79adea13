"""Intervals for any metric, from an ensemble of linearizations."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Generic, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._support import checks
from .._support.arrays import constant, is_traced
from .._support.results import Result
from .._support.tracing import Traced, trace
from ..linearization import Linearization
from ..linearization.horizons import check_ensemble

if TYPE_CHECKING:
    import pandas as pd

Measured = TypeVar("Measured")
"""What a metric returns: a result, an array or a container of them."""


class Interval(Result, Generic[Measured]):
    """Entry-by-entry bounds. Both have the type of what the metric returned.

    Attributes:
        lower: The lower bounds.
        upper: The upper bounds.
        level: The share of the ensemble that lies between them.
    """

    lower: Measured
    upper: Measured
    level: float = eqx.field(static=True)

    def to_dataframe(self) -> "pd.DataFrame":
        """The metric's own table, with `_lower` and `_upper` columns."""
        if not isinstance(self.lower, Result):
            raise TypeError("the metric returned plain arrays; use .lower and .upper directly")
        lower, upper = self.lower.to_dataframe(), self.upper.to_dataframe()  # type: ignore
        fields = [field.name for field in dataclasses.fields(self.lower) if field.name in lower]
        bounds = {
            f"{name}_{end}": table[name]
            for name in fields
            for end, table in (("lower", lower), ("upper", upper))
        }
        return lower.drop(columns=fields).assign(**bounds)


@eqx.filter_jit
def _for_each(metric: Traced, ensemble: Linearization) -> PyTree:
    return jax.lax.map(lambda lin: metric(lin), ensemble)


def measure_each(metric: Callable[[Linearization], Measured], ensemble: Linearization) -> Measured:
    """The metric of every member, stacked along a first axis."""
    member = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), ensemble)
    traced = trace(metric, member, differentiable=False)
    if is_traced((traced, ensemble)):
        # It may be differentiated, and a kept program could hold a stale derivative rule.
        return jax.lax.map(lambda lin: traced(lin), ensemble)
    return _for_each(traced, ensemble)


def _bounds(draws: Array, level: float) -> tuple[Array, Array]:
    """Order statistics, not interpolated, so that ranks stay whole and infinities infinite."""
    # NumPy sorts many times faster on a CPU.
    xp = cast(ModuleType, jnp if is_traced(draws) else np)
    ordered = xp.sort(xp.asarray(draws), axis=0)
    count = (ordered == ordered).sum(0)

    def at(share: float) -> Array:
        index = xp.clip(xp.floor(share * (count + 1) - 0.5), 0, xp.maximum(count - 1, 0))
        # With most draws missing there is no interval, and the last place holds NaN.
        index = xp.where(2 * count >= len(ordered), index.astype(int), len(ordered) - 1)
        bound = xp.take_along_axis(ordered, index[None], 0)[0]
        return bound if xp is jnp else constant(bound)

    return at((1 - level) / 2), at((1 + level) / 2)


def interval_of(draws: Measured, level: float) -> Interval[Measured]:
    leaves, structure = jax.tree.flatten(draws)
    bounds = [_bounds(leaf, level) for leaf in leaves]
    lower, upper = (structure.unflatten([pair[end] for pair in bounds]) for end in (0, 1))
    return Interval(lower=lower, upper=upper, level=level)


def intervals(
    metric: Callable[[Linearization], Measured], ensemble: Linearization, *, level: float = 0.9
) -> Interval[Measured]:
    """Percentile intervals of `metric` over an ensemble, such as `fit.ensemble(200, key=key)`.

    The bounds are the (1 − level)/2 and (1 + level)/2 quantiles, entry by entry.

    They show how much the estimate would vary between samples. They do not include its bias, such
    as the one that observation noise gives an S-map.

    Args:
        metric: A function of one linearization, such as `lambda lin: jp.growth_rates(lin, 2)`. It
            may return a result, an array or a container of them.
        ensemble: Linearizations stacked along a first axis.
        level: The share of the ensemble that each interval holds.

    Examples:
        Of 99 decay rates from 0.01 to 0.99, the middle 90% run from 0.05 to 0.95.

        >>> def decay(rate):
        ...     return jp.Linearization.from_jacobians([0, 1], jnp.full((2, 1, 1), -rate))
        >>> ensemble = jax.vmap(decay)(jnp.arange(1, 100) / 100)
        >>> bounds = jp.intervals(lambda lin: jp.growth_rates(lin, steps=1).max[0], ensemble)
        >>> print(f"{bounds.lower:.2f} to {bounds.upper:.2f}")
        -0.95 to -0.05
    """
    checks.in_range(level, "level", 0, 1, strict=True)
    check_ensemble(ensemble)
    return interval_of(measure_each(metric, ensemble), level)
