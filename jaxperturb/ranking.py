"""Scoring rankings of species against what happens (Medeiros et al. 2023).

A ranking is a score per time and species, (T, S), higher for the more sensitive: for instance
`jp.sensitivity(...).expected` or `jp.leading_eigenvector(...).alignment`.
"""

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray

from ._support import checks
from ._support.arrays import as_float, cast_float, nan_unless
from ._support.statistics import Significance, average_ranks, pearson, upper_tail
from ._support.types import ArrayLike

__all__ = [
    "adaptive_horizon",
    "forecast_errors",
    "mean_above_percentile",
    "permutation_test",
    "perturbed_forecast_errors",
    "rarity",
    "rate_of_change",
    "spearman",
]

# What a last value of 0 is held as (Medeiros et al. 2023).
_HELD_ZERO = 0.001


def _relative_changes(states: ArrayLike) -> Array:
    states = checks.array(states, "states", ["T", "S"], allow_nan=True)
    change = jnp.abs(jnp.diff(states, axis=0))
    return jnp.where(change == 0, 0, change / jnp.abs(jnp.where(change == 0, 1, states[:-1])))


def rate_of_change(states: ArrayLike) -> Float[Array, "T S"]:
    """A baseline ranking: |Δx/x| over the step that led to each row (Medeiros et al. 2023).

    The first row is NaN.

    Args:
        states: The abundances, (T, S).
    """
    return jnp.pad(_relative_changes(states), [(1, 0), (0, 0)], constant_values=jnp.nan)


def rarity(states: ArrayLike) -> Float[Array, "T S"]:
    """A baseline ranking: −x, so the rarest species is the most sensitive (Medeiros et al. 2023).

    Args:
        states: The abundances, (T, S).
    """
    return -checks.array(states, "states", ["T", "S"], allow_nan=True)


def adaptive_horizon(states: ArrayLike) -> Float[Array, " T"]:
    """A horizon per row, in sampling intervals, that is shorter where the community moves fast.

    It is (mean over species of |Δx/x|)^(−1/2), over the step after each row (Medeiros et al. 2023);
    NaN where that is not finite and positive. Pass it with `per_row=True`: as `tau` when frozen,
    else rounded as `steps`.

    Args:
        states: The abundances, (T, S).
    """
    change = _relative_changes(states).mean(1)
    usable = jnp.isfinite(change) & (change > 0)
    return jnp.append(nan_unless(usable, jnp.where(usable, change, 1) ** -0.5), jnp.nan)


def _ranks(scores: ArrayLike, observed: ArrayLike) -> tuple[Array, Array]:
    scores, observed = as_float(scores, "scores"), as_float(observed, "observed")
    if scores.shape != observed.shape or not scores.ndim:
        raise ValueError(
            f"scores and observed must both have shape (T, S), got {scores.shape} and "
            f"{observed.shape}"
        )
    complete = ~(jnp.isnan(scores) | jnp.isnan(observed)).any(-1, keepdims=True)
    return nan_unless(complete, (average_ranks(scores), average_ranks(observed)))


def spearman(scores: ArrayLike, observed: ArrayLike) -> Float[Array, " T"]:
    """The rank correlation across species at each time. NaN if a row holds NaN or is all tied.

    It is Pearson's correlation of the ranks, by which Medeiros et al. (2023) score a ranking.

    Args:
        scores: A ranking, (T, S).
        observed: What happened, such as observed sensitivities or forecast errors. (T, S).
    """
    return pearson(*_ranks(scores, observed))


def permutation_test(
    scores: ArrayLike, observed: ArrayLike, *, key: PRNGKeyArray, draws: int = 1000
) -> Significance:
    """Whether the mean of `spearman` is above zero, by shuffling the species within each row.

    The p-value is (1 + shuffles that do at least as well) / (1 + draws).

    Rows are shuffled independently, so in a smooth series the p-value is too small.

    Args:
        scores: A ranking, (T, S).
        observed: What happened, such as observed sensitivities or forecast errors. (T, S).
        key: A `jax.random.key`.
        draws: The number of shuffles.
    """
    first, second = _ranks(scores, observed)

    def shuffled(key: PRNGKeyArray) -> Array:
        return jnp.nanmean(pearson(first, jr.permutation(key, second, -1, independent=True)))

    null = jax.lax.map(shuffled, jr.split(key, checks.count(draws, "draws")))
    statistic = jnp.nanmean(pearson(first, second))
    return Significance(statistic=statistic, p_value=upper_tail(statistic, null), null=null)


def mean_above_percentile(
    values: ArrayLike, eigenvalue: ArrayLike, percentile: ArrayLike
) -> Float[Array, "..."]:
    """The mean of `values` over the rows whose leading eigenvalue is at or above a percentile.

    Rankings tend to do better where perturbations grow fastest (Medeiros et al. 2023).

    Args:
        values: A figure per row, such as the result of `spearman`. (T,).
        eigenvalue: `jp.leading_eigenvector(...).eigenvalue`, (T,).
        percentile: One or more numbers from 0 to 100.
    """
    values = checks.array(values, "values", ["T"], allow_nan=True)
    eigenvalue = checks.array(eigenvalue, "eigenvalue", values.shape, allow_nan=True)
    checks.in_range(percentile, "percentile", 0, 100)
    percentile = as_float(percentile)
    cutoffs = jnp.nanpercentile(eigenvalue, percentile.ravel()).reshape(percentile.shape)
    kept = (eigenvalue >= cutoffs[..., None]) & ~jnp.isnan(values)
    return jnp.where(kept, values, 0).sum(-1) / cast_float(kept).sum(-1)


def forecast_errors(
    states: ArrayLike, forecasts: ArrayLike, rows: ArrayLike
) -> Float[Array, "n S"]:
    """How hard each species is to forecast: its RMSE over that of holding its last value.

    That is √(Σ(forecast − x)² / Σ(last − x)²), over the steps ahead (Medeiros et al. 2023).

    Compare it with a ranking through `spearman` or `permutation_test`. As in the paper, a last
    value of 0 is held as 0.001. Forecasts that run past the data give NaN.

    Args:
        states: The observed series, evenly spaced, (T, S).
        forecasts: Forecasts from any method for the next few rows, (n, steps, S).
        rows: The last row that each forecast was made from, (n,).
    """
    states = checks.array(states, "states", ["T", "S"], allow_nan=True)
    forecasts = checks.array(
        forecasts, "forecasts", ["n", "steps", states.shape[1]], allow_nan=True
    )
    checks.in_range(checks.array(rows, "rows", forecasts.shape[:1]), "rows", 0, len(states) - 1)
    rows = jnp.asarray(rows)
    if not jnp.issubdtype(rows.dtype, jnp.integer):
        raise ValueError("rows must be integer positions in the series, not times")
    ahead = rows[:, None] + 1 + jnp.arange(forecasts.shape[1])
    observed = states.at[ahead].get(mode="fill", fill_value=jnp.nan)
    held = jnp.where(states[rows] == 0, _HELD_ZERO, states[rows])[:, None]
    return jnp.sqrt(((forecasts - observed) ** 2).mean(1) / ((held - observed) ** 2).mean(1))


def perturbed_forecast_errors(
    perturbed: ArrayLike, forecasts: ArrayLike
) -> Float[Array, "n ... S"]:
    """How far a forecast misses each species, on average, if a pulse strikes as it is made.

    That is the mean over pulses of |perturbed − forecast| (Medeiros et al. 2023, eq. S11). Unlike
    `forecast_errors`, it is in the species' own units. It is NaN where a pulse failed, since the
    pulses that remain would understate it.

    Args:
        perturbed: The states that m pulses led to, as `jp.pulse_response(...).final`. (n, m, S),
            or (n, m, ..., S) for several horizons.
        forecasts: Forecasts of the same times, made without the pulses. (n, S) or (n, ..., S).

    Examples:
        >>> print(jp.ranking.perturbed_forecast_errors([[[1, 5], [4, 5]]], [[2, 5]]))
        [[1.5 0. ]]
    """
    perturbed = as_float(perturbed, "perturbed")
    shape = ["n", "m", *perturbed.shape[2:-1], "S"]
    perturbed = checks.array(perturbed, "perturbed", shape, allow_nan=True)
    forecasts = checks.array(
        forecasts, "forecasts", [len(perturbed), *perturbed.shape[2:]], allow_nan=True
    )
    misses = perturbed - forecasts[:, None]
    known = ~jnp.isnan(misses)
    return nan_unless(known.all(1), jnp.abs(jnp.where(known, misses, 0)).mean(1))
