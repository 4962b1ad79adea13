"""Small statistics that several modules need, and the result of a test."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import cast_float, nan_unless
from .results import Result, tidy

if TYPE_CHECKING:
    import pandas as pd


class Significance(Result):
    """The outcome of a statistical test.

    In a randomisation test, p = (1 + draws at least as extreme)/(1 + draws).

    Attributes:
        statistic: The observed value of the test's statistic.
        p_value: The chance of one at least as extreme under the null hypothesis.
        df: The degrees of freedom, for a t-test.
        null: The statistic in each random draw, for a randomisation test.
    """

    statistic: Float[Array, ""]
    p_value: Float[Array, ""]
    df: Float[Array, ""] | None = None
    null: Float[Array, " draws"] | None = None

    def to_dataframe(self) -> "pd.DataFrame":
        """One row."""
        columns = {"statistic": self.statistic, "p_value": self.p_value}
        return tidy([], columns | ({} if self.df is None else {"df": self.df}))


def upper_tail(statistic: Array, null: Array) -> Array:
    """A randomisation p-value. Counting the observation itself keeps it above zero."""
    # A draw that ties with the observation may differ from it by rounding.
    slack = 100 * jnp.finfo(null.dtype).eps * jnp.abs(statistic)
    as_extreme = cast_float(null >= statistic - slack).sum()
    return nan_unless(
        ~jnp.isnan(statistic), (1 + as_extreme) / (1 + cast_float(~jnp.isnan(null)).sum())
    )


def t_two_sided(t: Array, df: Array) -> Array:
    from jax.scipy.special import betainc

    return betainc(df / 2, 0.5, df / (df + t**2))


def average_ranks(values: Float[Array, "... S"]) -> Float[Array, "... S"]:
    """Ranks from 1 along the last axis; ties share their mean rank."""
    a, b = values[..., None], values[..., None, :]
    return (cast_float(b < a).sum(-1) + cast_float(b <= a).sum(-1) + 1) / 2


def pearson(a: Array, b: Array, keep: Array | None = None) -> Array:
    """The correlation along the last axis, over the entries to `keep`; NaN if either is flat."""
    keep = jnp.ones(a.shape[-1], bool) if keep is None else keep

    def centred(values: Array) -> Array:
        values = jnp.where(keep, values, 0)
        count = jnp.maximum(cast_float(keep).sum(-1, keepdims=True), 1)
        mean = values.sum(-1, keepdims=True) / count
        return jnp.where(keep, values - mean, 0)

    a, b = centred(a), centred(b)
    spread = (a**2).sum(-1) * (b**2).sum(-1)
    return nan_unless(spread > 0, (a * b).sum(-1) / jnp.sqrt(jnp.where(spread > 0, spread, 1)))
