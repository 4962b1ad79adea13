"""The generalised Lotka-Volterra model."""

from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._support import checks
from .base import Flow
from .forcing import Parameter, at_time, parameter


def _optional_names(names: Iterable[str] | None) -> tuple[str, ...] | None:
    return None if names is None else tuple(map(str, names))


class LotkaVolterra(Flow):
    """The generalised Lotka-Volterra model, for any number of species.

        dxᵢ/dt = xᵢ·(rᵢ + Σⱼ Aᵢⱼ·xⱼ)

    Competition and self-regulation are negative entries of A.

    Attributes:
        r: Intrinsic growth rates, (S,).
        A: `A[i, j]` is the effect of species j on the per-capita growth of species i, (S, S).
        species: Optional names.
    """

    r: Parameter = parameter()
    A: Parameter = parameter()
    species: tuple[str, ...] | None = eqx.field(
        static=True, default=None, converter=_optional_names
    )

    def __check_init__(self) -> None:
        r, A = at_time((self.r, self.A), 0.0)
        size = len(checks.array(r, "r", ["S"]))
        checks.array(A, "A", [size, size])
        checks.names(self.species, size)

    def __call__(self, t: ArrayLike, x: Float[Array, " S"]) -> Float[Array, " S"]:
        if jnp.shape(x) != self.r.shape:
            raise ValueError(
                f"this model has {len(self.r)} species, but the state has shape {jnp.shape(x)}"
            )
        return x * (self.r + jnp.matmul(self.A, x, precision="highest"))
