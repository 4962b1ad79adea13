"""Press perturbations: where a lasting change of parameters moves an equilibrium."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._support import checks
from .._support.arrays import as_float, nan_unless
from .._support.results import Result, tidy
from .._support.tracing import Traced, trace_with
from .._support.types import ArrayLike
from ..models.base import Flow
from ..models.lotka_volterra import LotkaVolterra
from ..models.naming import parameter_named, with_parameters
from .rest import Rest, checked_rest
from .yields import check_lotka_volterra

if TYPE_CHECKING:
    import pandas as pd


class PressResponse(Result):
    """The response of an equilibrium to a change Δp in a parameter of P entries.

    Attributes:
        state: The equilibrium before the press, (S,).
        shift: Its change B·Δp, (S,). Absent species stay absent.
        net_effects: B = −J⁻¹·∂f/∂p, (S, P). For the growth rates of Lotka-Volterra it is −A⁻¹.
        covariance: B·C·Bᵀ, (S, S); None unless the covariance C of Δp was given.
        influence: The column sums of B: each entry's effect on the total abundance. (P,).
        mean_shift: The mean of `shift`, which is exactly `from_mean + from_covariance`.
        from_mean: mean(influence)·mean(Δp)·P/S.
        from_covariance: cov(influence, Δp)·P/S, with the 1/P covariance.
        below_zero: The species that the shift would take below zero. If there are any, they would
            die out, and the shifts of the others do not hold either.
        ok: False if, under `jit` or `vmap`, there was no feasible, stable equilibrium.
    """

    state: Float[Array, " S"]
    shift: Float[Array, " S"]
    net_effects: Float[Array, "S P"]
    covariance: Float[Array, "S S"] | None
    influence: Float[Array, " P"]
    mean_shift: Float[Array, ""]
    from_mean: Float[Array, ""]
    from_covariance: Float[Array, ""]
    below_zero: Bool[Array, " S"]
    ok: Bool[Array, ""]
    species: tuple[str, ...] = eqx.field(static=True)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per species."""
        columns = {"state": self.state, "shift": self.shift, "below_zero": self.below_zero}
        if self.covariance is not None:
            columns["variance"] = jnp.diagonal(self.covariance, 0, -2, -1)
        return tidy([{"species": self.species}], columns)


def _rate_at(pressed: tuple[Flow, str], value: Array, state: Array) -> Array:
    model, parameter = pressed
    return jnp.asarray(with_parameters(model, {parameter: value})(0.0, state))


@eqx.filter_jit
def _press(rate: Traced, value: Array, rest: Rest, delta: Array, covariance: Array | None) -> tuple:
    size, unit = len(rest.state), rest.unit[:, None]
    push = jax.jacfwd(lambda value: rate(value, rest.state))(value).reshape(size, -1)
    effects = -unit * jnp.linalg.solve(
        rest.relative, jnp.where(rest.defined[:, None], push, 0) / unit
    )
    delta = delta.ravel()
    shift, influence = effects @ delta, effects.sum(0)
    from_mean = influence.sum() * delta.mean() / size
    from_covariance = (influence - influence.mean()) @ (delta - delta.mean()) / size
    spread = None if covariance is None else effects @ covariance @ effects.T
    values = rest.state, shift, effects, spread, influence, shift.mean(), from_mean, from_covariance
    return *nan_unless(rest.ok, values), rest.defined & (rest.state + shift < 0), rest.ok


def _in_species_order(values: Any, species: tuple[str, ...], name: str) -> Any:
    """A pandas Series or DataFrame is matched by name; anything else is taken as it comes."""
    if not hasattr(values, "loc"):
        return values
    for labels in values.axes:
        checks.same_species(labels, species, name)
    values = values.rename(str) if values.ndim == 1 else values.rename(index=str, columns=str)
    return values.loc[(list(species),) * 2 if values.ndim == 2 else list(species)].to_numpy()


def parameter_press(
    model: Flow,
    x_star: ArrayLike | None,
    parameter: str,
    delta: ArrayLike,
    *,
    covariance: ArrayLike | None = None,
) -> PressResponse:
    """The first-order shift of a stable equilibrium when any parameter changes for good.

    Args:
        model: Any `Flow`.
        x_star: Its equilibrium, as for `species_reactivity`.
        parameter: The parameter's name, as `jp.parameters` gives it.
        delta: Its change, of the same shape.
        covariance: The covariance of a random change, (P, P) for a parameter of P entries.
    """
    rest, species = checked_rest(model, x_star)
    value = as_float(parameter_named(model, parameter), parameter)
    delta = checks.array(
        _in_species_order(delta, species, "the change"), f"the change in {parameter}", value.shape
    )
    if covariance is not None:
        covariance = checks.covariance(
            _in_species_order(covariance, species, "covariance"), "covariance", delta.size
        )
    rate = trace_with(_rate_at, (model, parameter), value, rest.state)
    return PressResponse(*_press(rate, value, rest, delta, covariance), species=species)


def press_response(
    model: LotkaVolterra,
    delta_r: ArrayLike,
    *,
    x_star: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
) -> PressResponse:
    """The shift of a Lotka-Volterra equilibrium when the growth rates change. It is exact.

    Args:
        model: The community.
        delta_r: The change in each species' growth rate, (S,). A pandas Series is matched by name.
        x_star: The equilibrium, if some species are absent from it.
        covariance: The covariance of a random `delta_r`, (S, S).
    """
    check_lotka_volterra(model)
    return parameter_press(model, x_star, "r", delta_r, covariance=covariance)
