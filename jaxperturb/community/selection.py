"""The selection effect: do species that thrive alone also thrive together?"""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray

from .._support import checks
from .._support.arrays import cast_float, nan_unless
from .._support.results import Result, tidy
from .._support.statistics import pearson, t_two_sided
from .._support.types import ArrayLike

if TYPE_CHECKING:
    import pandas as pd


class SelectionEffect(Result):
    """The relation between relative yield and carrying capacity among the species present.

    Attributes:
        effect: S·cov(η, K), with the 1/S covariance (Loreau and Hector 2001).
        correlation: Pearson's correlation of η and K.
        p_value: Its two-sided p-value; NaN with fewer than three species.
        sign: The sign of the effect if it is significant, otherwise 0.
    """

    effect: Float[Array, ""]
    correlation: Float[Array, ""]
    p_value: Float[Array, ""]
    sign: Float[Array, ""]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row."""
        return tidy([], {name: getattr(self, name) for name in self._shown()})


def selection_effect(
    yields: ArrayLike, K: ArrayLike, *, significance: float = 0.01
) -> SelectionEffect:
    """The selection effect and a test of its sign.

    The effect is S·cov(η, K) (Loreau and Hector 2001). The test is Student's, of their correlation.

    Args:
        yields: Relative yields, (S,); 0 for absent species, which are left out.
        K: Carrying capacities, (S,).
        significance: The p-value below which `sign` is not 0.
    """
    yields = checks.array(yields, "yields", ["S"])
    K, present = checks.array(K, "K", yields.shape), yields > 0
    checks.in_range(yields, "yields")
    checks.in_range(significance, "significance", 0, 1, strict=True)
    richness = cast_float(present).sum()
    effect = (
        jnp.dot(yields, K, precision="highest")
        - yields.sum() * jnp.where(present, K, 0).sum() / richness
    )
    correlation = jnp.clip(pearson(yields, K, present), -1, 1)
    t = correlation * jnp.sqrt((richness - 2) / (1 - correlation**2))
    p_value = nan_unless(richness > 2, t_two_sided(t, richness - 2))
    return SelectionEffect(
        effect=effect,
        correlation=correlation,
        p_value=p_value,
        sign=jnp.where(p_value < significance, jnp.sign(correlation), 0),
    )


def capacities_with_selection(
    yields: ArrayLike, exponent: ArrayLike, *, key: PRNGKeyArray, noise: ArrayLike = 0.1
) -> Float[Array, " S"]:
    """Carrying capacities (1 + ε)·η^exponent that give a community a chosen selection effect.

    Lajaaiti, Kéfi and Arnoldi (2024) use three exponents. With 1, selection is positive and the
    most reactive species are rare. With −1 it is negative and all are equally abundant. With −1.5
    (printed as −5/4) the most reactive species are the most abundant.

    Args:
        yields: Positive relative yields, (S,).
        exponent: The power of the yield.
        key: A `jax.random.key`.
        noise: The standard deviation of the normal ε, which is cut off where K would be negative.
    """
    yields, noise = checks.array(yields, "yields", ["S"]), checks.array(noise, "noise", [])
    checks.in_range(yields, "yields", strict=True)
    checks.in_range(noise, "noise")
    errors = noise * jr.truncated_normal(key, -1 / jnp.maximum(noise, 0.1), 10, yields.shape)
    return (1 + errors) * yields ** checks.array(exponent, "exponent", [])
