"""Between abundances N and relative yields η = N/K (Loreau and Hector 2001)."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support import checks
from .._support.arrays import as_float, concrete, nan_unless
from .._support.types import ArrayLike
from ..models.base import species_of
from ..models.forcing import is_forced
from ..models.lotka_volterra import LotkaVolterra


def check_lotka_volterra(model: object) -> LotkaVolterra:
    if not isinstance(model, LotkaVolterra):
        raise TypeError(f"model must be a jp.models.LotkaVolterra, got {type(model).__name__}")
    if is_forced(model):
        raise ValueError("the model changes with time, so it has no equilibrium")
    if model.r.ndim != 1:
        raise ValueError("this model holds a batch; apply the function with jax.vmap")
    return model


def from_competition(
    competition: ArrayLike,
    K: ArrayLike = 1.0,
    r: ArrayLike = 1.0,
    species: Sequence[str] | None = None,
) -> LotkaVolterra:
    """The model of abundances whose relative yields follow dηᵢ/dt = rᵢηᵢ(1 − Σⱼ aᵢⱼηⱼ).

    With η = x/K that is Aᵢⱼ = −rᵢaᵢⱼ/Kⱼ (Lajaaiti, Kéfi and Arnoldi 2024).

    Args:
        competition: a, positive for competition, with ones on the diagonal. (S, S).
        K: Carrying capacities, one number or (S,).
        r: Intrinsic growth rates, one number or (S,).
        species: Optional names.
    """
    a = checks.array(competition, "competition", ["S", "S"])
    if (host := concrete(a)) is not None and abs(host.diagonal() - 1).max() > 1e-6:
        raise ValueError("competition must have ones on its diagonal; for a matrix A, pass -A")

    def positive(value: ArrayLike, name: str) -> Array:
        values = as_float(value, name)
        checks.in_range(
            checks.array(values, name, [len(a)] * min(values.ndim, 1)), name, strict=True
        )
        return jnp.broadcast_to(values, len(a))

    rates = positive(r, "r")
    return LotkaVolterra(rates, -rates[:, None] * a / positive(K, "K"), species)


def carrying_capacities(model: LotkaVolterra) -> Float[Array, " S"]:
    """Each species' equilibrium when alone, Kᵢ = −rᵢ/Aᵢᵢ.

    Args:
        model: A community in which every species has one: rᵢ > 0 and Aᵢᵢ < 0.
    """
    check_lotka_volterra(model)
    own = jnp.diagonal(model.A)
    exists = (model.r > 0) & (own < 0)
    if (host := concrete(exists)) is not None and not host.all():
        name = species_of(model, len(host))[host.argmin()]
        raise ValueError(f"{name!r} has no carrying capacity: that needs r > 0 and A[i, i] < 0")
    return nan_unless(exists, -model.r / jnp.where(exists, own, -1))


def relative_yields(model: LotkaVolterra, state: ArrayLike) -> Float[Array, " S"]:
    """Abundances over carrying capacities, ηᵢ = xᵢ/Kᵢ (Loreau and Hector 2001).

    Multiply by `carrying_capacities` to go back.

    Args:
        model: The community.
        state: The abundances, (S,).
    """
    capacities = carrying_capacities(model)
    return checks.array(state, "state", capacities.shape) / capacities


def competition_matrix(model: LotkaVolterra) -> Float[Array, "S S"]:
    """The matrix of `from_competition`, aᵢⱼ = −AᵢⱼKⱼ/rᵢ, which is positive for competition.

    Args:
        model: A community in which every species has a carrying capacity.
    """
    return -model.A * carrying_capacities(model) / model.r[:, None]
