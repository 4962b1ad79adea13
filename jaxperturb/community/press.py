"""Press perturbations: where a lasting change of parameters moves an equilibrium."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._support import checks
from .._support.arrays import as_float, nan_unless
from .._support.results import Result, tidy
from .._support.tracing import Traced, trace_with
from .._support.types import ArrayLike
from ..models.base import Flow
from ..models.lotka_volterra import LotkaVolterra
from ..models.naming import parameter_named, with_parameters
from .equilibrium import StableEquilibrium, checked_equilibrium
from .labelled import in_species_order
from .yields import check_lotka_volterra

if TYPE_CHECKING:
    import pandas as pd


class PressResponse(Result):
    """The response of an equilibrium to a change Δp in a parameter of P entries.

    Attributes:
        state: The equilibrium before the press, (S,).
        delta: Δp, (P,).
        shift: The equilibrium's change B·Δp, (S,). Absent species stay absent.
        net_effects: B = −J⁻¹·∂f/∂p, (S, P). For the growth rates of Lotka-Volterra it is −A⁻¹.
        covariance: B·C·Bᵀ, (S, S); None unless the covariance C of Δp was given.
        influence: The column sums of B: each entry's effect on the total abundance. (P,).
        by_species: Whether entry i of the parameter acts directly on species i alone, as a growth
            rate does. Only then do `delta` and `influence` belong to species.
        mean_shift: The mean of `shift`, which is exactly `from_mean + from_covariance`.
        from_mean: mean(influence)·mean(Δp)·P/S.
        from_covariance: cov(influence, Δp)·P/S, with the 1/P covariance.
        below_zero: The species that the shift would take below zero. If there are any, they would
            die out, and the shifts of the others do not hold either.
        ok: False if, under `jit` or `vmap`, there was no feasible, stable equilibrium.
    """

    state: Float[Array, " S"]
    delta: Float[Array, " P"]
    shift: Float[Array, " S"]
    net_effects: Float[Array, "S P"]
    covariance: Float[Array, "S S"] | None
    influence: Float[Array, " P"]
    by_species: Bool[Array, ""]
    mean_shift: Float[Array, ""]
    from_mean: Float[Array, ""]
    from_covariance: Float[Array, ""]
    below_zero: Bool[Array, " S"]
    ok: Bool[Array, ""]
    species: tuple[str, ...] = eqx.field(static=True)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per species, with its `delta` and `influence` if they are `by_species`."""
        columns = {"state": self.state, "shift": self.shift, "below_zero": self.below_zero}
        if self.covariance is not None:
            columns["variance"] = jnp.diagonal(self.covariance, 0, -2, -1)
        if np.all(self.by_species):
            columns |= {"delta": self.delta, "influence": self.influence}
        return tidy([{"species": self.species}], columns)


def _rate_at(pressed: tuple[Flow, str], value: Array, state: Array) -> Array:
    model, parameter = pressed
    return jnp.asarray(with_parameters(model, {parameter: value})(0.0, state))


@eqx.filter_jit
def _press(
    rate: Traced,
    value: Array,
    equilibrium: StableEquilibrium,
    delta: Array,
    covariance: Array | None,
) -> tuple[dict[str, Array], Array | None]:
    """The arrays of a `PressResponse`, with its covariance apart."""
    size, unit = len(equilibrium.state), equilibrium.unit[:, None]
    by_parameter = jax.jacfwd(lambda value: rate(value, equilibrium.state))(value).reshape(size, -1)
    # B = −J⁻¹·∂f/∂p, solved for relative deviations and then put back into abundances.
    effects = -unit * jnp.linalg.solve(
        equilibrium.relative_jacobian,
        jnp.where(equilibrium.defined[:, None], by_parameter, 0) / unit,
    )
    delta = delta.ravel()
    influence = effects.sum(0)
    from_mean = influence.sum() * delta.mean() / size
    with jax.default_matmul_precision("highest"):
        shift = effects @ delta
        from_covariance = (influence - influence.mean()) @ (delta - delta.mean()) / size
        spread = None if covariance is None else effects @ covariance @ effects.T
    values = {
        "state": equilibrium.state,
        "shift": shift,
        "net_effects": effects,
        "influence": influence,
        "mean_shift": shift.mean(),
        "from_mean": from_mean,
        "from_covariance": from_covariance,
    }
    values, spread = nan_unless(equilibrium.ok, (values, spread))
    below_zero = equilibrium.defined & (equilibrium.state + shift < 0)
    on_others = (by_parameter != 0) & ~jnp.eye(size, len(delta), dtype=bool)
    flags = {
        "by_species": ~on_others.any() & (len(delta) == size),
        "below_zero": below_zero,
        "ok": equilibrium.ok,
    }
    return values | flags | {"delta": delta}, spread


def parameter_press(
    model: Flow,
    x_star: ArrayLike | None,
    parameter: str,
    delta: ArrayLike,
    *,
    covariance: ArrayLike | None = None,
) -> PressResponse:
    """The first-order shift of a stable equilibrium when any parameter changes for good.

    Δx* = −J⁻¹·(∂f/∂p)·Δp, with J the Jacobian there. It extends `press_response` to any model.

    Args:
        model: Any `Flow`.
        x_star: Its equilibrium, as for `species_reactivity`.
        parameter: The parameter's name, as `jp.parameters` gives it.
        delta: Its change, of the same shape.
        covariance: The covariance of a random change, (P, P) for a parameter of P entries.
    """
    equilibrium, species = checked_equilibrium(model, x_star)
    value = as_float(parameter_named(model, parameter), parameter)
    delta = checks.array(
        in_species_order(delta, species, "the change"), f"the change in {parameter}", value.shape
    )
    if covariance is not None:
        covariance = checks.covariance(
            in_species_order(covariance, species, "covariance"), "covariance", delta.size
        )
    rate = trace_with(_rate_at, (model, parameter), value, equilibrium.state)
    arrays, spread = _press(rate, value, equilibrium, delta, covariance)
    return PressResponse(**arrays, covariance=spread, species=species)


def press_response(
    model: LotkaVolterra,
    delta_r: ArrayLike,
    *,
    x_star: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
) -> PressResponse:
    """The shift of a Lotka-Volterra equilibrium when the growth rates change. It is exact.

    Δx* = B·Δr and Cov(Δx*) = B·C·Bᵀ, with B = −A⁻¹ (the note "ENC definition", 2024).

    Args:
        model: The community.
        delta_r: The change in each species' growth rate, (S,). A pandas Series is matched by name.
        x_star: The equilibrium, if some species are absent from it.
        covariance: The covariance of a random `delta_r`, (S, S).

    Examples:
        Helping one of two competitors harms the other.

        >>> model = jp.models.LotkaVolterra([1, 1], [[-1, -0.5], [-0.5, -1]])
        >>> print(jp.community.press_response(model, [0.3, 0]).shift.round(3))
        [ 0.4 -0.2]
    """
    check_lotka_volterra(model)
    return parameter_press(model, x_star, "r", delta_r, covariance=covariance)
