"""When species' correlations matter for the community's response (Medeiros and Saavedra 2023).

These functions take `jp.sensitivity(...).log_correlation`.
"""

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ._support import checks
from ._support.arrays import as_float, cast_float, concrete, nan_unless
from ._support.statistics import Significance, t_two_sided
from ._support.types import ArrayLike

__all__ = ["accuracy", "classify", "random_matrices", "welch_test"]


def classify(log_correlation: ArrayLike) -> Int[Array, " T"]:
    """1 where correlations contribute much, -1 where they contribute little, otherwise 0.

    Much means log|P| below its first quartile, and little above its third (Medeiros and Saavedra
    2023). NaN rows get 0.

    Args:
        log_correlation: log|P| at each time, (T,).
    """
    values = as_float(log_correlation, "log_correlation")
    if values.ndim != 1:
        raise ValueError(f"log_correlation must have shape (T,), got {values.shape}")
    values = jnp.maximum(values, jnp.finfo(values.dtype).min / 4)
    first, third = jnp.nanquantile(values, jnp.array([0.25, 0.75]))
    return (values < first).astype(int) - (values > third).astype(int)


def accuracy(log_correlation: ArrayLike, reference: ArrayLike) -> Float[Array, ""]:
    """The share of the reference's high and low points that get the same class; 0.25 by chance.

    The classes are those of `classify` (Medeiros and Saavedra 2023).

    Args:
        log_correlation: log|P| at each time, (T,).
        reference: The log|P| to compare with, such as a known model's. (T,).
    """
    found, expected = classify(log_correlation), classify(reference)
    if found.shape != expected.shape:
        raise ValueError(f"reference must have shape {found.shape}, got {expected.shape}")
    return cast_float((found == expected) & (expected != 0)).sum() / cast_float(expected != 0).sum()


def welch_test(log_correlation: ArrayLike, values: ArrayLike) -> Significance:
    """Welch's two-sided t-test of `values` at high points against low points.

    t = (m₁ − m₂)/√(s₁²/n₁ + s₂²/n₂) for the classes of `classify`, as in Medeiros and Saavedra
    (2023). The test takes the points as independent, so in a smooth series its p-value is too
    small.

    Args:
        log_correlation: log|P| at each time, (T,).
        values: What to compare, such as a species' abundance. (T,).
    """
    classes = classify(log_correlation)
    values = checks.array(values, "values", classes.shape, allow_nan=True)
    groups = (classes == jnp.array([[1], [-1]])) & ~jnp.isnan(values)
    sizes = cast_float(groups).sum(1)
    if (host := concrete(sizes)) is not None and host.min() < 2:
        raise ValueError("the test needs at least two high and two low points; use more rows")
    means = jnp.where(groups, values, 0).sum(1) / sizes
    deviations = jnp.where(groups, jnp.nan_to_num(values) - means[:, None], 0)
    errors = (deviations**2).sum(1) / (sizes - 1) / sizes
    t = (means[0] - means[1]) / jnp.sqrt(errors.sum())
    df = errors.sum() ** 2 / (errors**2 / (sizes - 1)).sum()
    return nan_unless(sizes.min() > 1, Significance(statistic=t, p_value=t_two_sided(t, df), df=df))


def random_matrices(richness: int, count: int, *, key: PRNGKeyArray) -> Float[Array, "count S S"]:
    """Correlation matrices drawn uniformly from all that exist (Joe 2006): a null for log|P|.

    Args:
        richness: S, the number of species.
        count: The number of matrices.
        key: A `jax.random.key`.
    """
    size, count = checks.count(richness, "richness"), checks.count(count, "count")
    # The correlations of a Wishart matrix with S + 1 degrees of freedom have a flat density.
    rows = jr.normal(key, (count, size, size + 1))
    rows = rows / jnp.linalg.norm(rows, axis=-1, keepdims=True)
    return jnp.matmul(rows, rows.mT, precision="highest")
