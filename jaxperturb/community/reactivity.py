"""How strongly each species can amplify a pulse (Lajaaiti, Kéfi and Arnoldi 2024)."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from .._support import checks
from .._support.arrays import cast_float, nan_unless, safe_sqrt
from .._support.results import Result, tidy
from .._support.types import ArrayLike
from ..models.base import Flow
from ..models.lotka_volterra import LotkaVolterra
from .equilibrium import StableEquilibrium, checked_equilibrium

if TYPE_CHECKING:
    import pandas as pd


class SpeciesReactivity(Result):
    """Initial growth of each species' relative deviation z = (x − x*)/x*, for ‖z‖ = 1.

    Absent species are NaN.

    Attributes:
        reactivity: The greatest d|zᵢ|/dt over all pulses, in clock time. (S,).
        own_time: The same over rᵢ. NaN unless the model is Lotka-Volterra with rᵢ > 0. (S,).
        worst_pulse: Row i is the z that reaches species i's reactivity. (S, S).
        average: The mean of d|zᵢ|/dt over uniformly random pulses, in clock time. (S,).
        ok: False if, under `jit` or `vmap`, the state was no feasible, stable equilibrium.
    """

    reactivity: Float[Array, " S"]
    own_time: Float[Array, " S"]
    worst_pulse: Float[Array, "S S"]
    average: Float[Array, " S"]
    ok: Bool[Array, ""]
    species: tuple[str, ...] = eqx.field(static=True)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per species."""
        columns = {
            "reactivity": self.reactivity,
            "own_time": self.own_time,
            "average": self.average,
        }
        return tidy([{"species": self.species}], columns)


class ExpectedReactivity(Result):
    """Root mean square reactivity in own time, as predicted from relative yields. Both are (S,).

    Attributes:
        full: Allowing for the fact that a species of low yield must receive strong competition.
        naive: Ignoring it.
    """

    full: Float[Array, " S"]
    naive: Float[Array, " S"]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per species."""
        axis = {"species": checks.names(None, self.full.shape[-1])}
        return tidy([axis], {"full": self.full, "naive": self.naive})


@jax.jit
def _reactivity(equilibrium: StableEquilibrium, rates: Array) -> dict[str, Array]:
    """The measures of a `SpeciesReactivity`."""
    own = jnp.diagonal(equilibrium.relative_jacobian)
    # Self-regulation only damps a species, so its worst pulse leaves the species itself alone.
    amplifying = equilibrium.relative_jacobian - jnp.diag(jnp.minimum(own, 0))
    reactivity = safe_sqrt((amplifying**2).sum(1))
    richness = jnp.maximum(cast_float(equilibrium.present).sum(), 1)
    # The mean of |zᵢ| over the unit sphere is Γ(S/2) / (√π·Γ((S+1)/2)).
    mean_size = jnp.exp(gammaln(richness / 2) - gammaln((richness + 1) / 2)) / jnp.pi**0.5
    defined, own_time = equilibrium.defined, reactivity / jnp.where(rates > 0, rates, 1)
    worst_pulse = amplifying / jnp.where(reactivity > 0, reactivity, 1)[:, None]
    return {
        "reactivity": nan_unless(defined, reactivity),
        "own_time": nan_unless(defined & (rates > 0), own_time),
        "worst_pulse": nan_unless(defined[:, None], worst_pulse),
        "average": nan_unless(defined, own * mean_size),
    }


def species_reactivity(model: Flow, x_star: ArrayLike | None = None) -> SpeciesReactivity:
    """The reactivity of every species at a stable equilibrium, from the Jacobian.

    It is the greatest d|zᵢ|/dt over relative deviations z of unit length. For Lotka-Volterra
    dynamics that is rᵢ·√(Σ_{j≠i} (aᵢⱼηⱼ)²) (Lajaaiti, Kéfi and Arnoldi 2024).

    Args:
        model: Any `Flow`.
        x_star: The equilibrium, (S,), with 0 for absent species. For a `LotkaVolterra` model the
            default is the one with all species.

    Examples:
        Two competitors with a = 1/2 have the relative yield 2/3, and so the reactivity 1/3.

        >>> model = jp.community.from_competition([[1, 0.5], [0.5, 1]])
        >>> print(jp.community.species_reactivity(model).reactivity.round(3))
        [0.333 0.333]
    """
    equilibrium, species = checked_equilibrium(model, x_star)
    rates = model.r if isinstance(model, LotkaVolterra) else jnp.zeros_like(equilibrium.state)
    return SpeciesReactivity(**_reactivity(equilibrium, rates), ok=equilibrium.ok, species=species)


@jax.jit
def _expectations(yields: Array, mean: Array, sd: Array) -> ExpectedReactivity:
    others = yields * (1 - jnp.eye(len(yields)))
    square = (others**2).sum(1, keepdims=True)
    share = others / jnp.where(square > 0, square, 1)
    # Equilibrium fixes each row's sum weighted by the yields; condition the normal prior on that.
    shortfall = 1 - yields[:, None] - mean * others.sum(1, keepdims=True)
    second_moment = (mean + shortfall * share) ** 2 + sd**2 * (1 - others * share)
    full, naive = (second_moment * others**2).sum(1), (mean**2 + sd**2) * square[:, 0]
    return nan_unless(yields > 0, ExpectedReactivity(full=safe_sqrt(full), naive=safe_sqrt(naive)))


def expected_reactivity(
    yields: ArrayLike, mean_competition: ArrayLike, sd_competition: ArrayLike
) -> ExpectedReactivity:
    """Predict species reactivity without knowing who interacts with whom.

    It is √(Σ_{j≠i} E[aᵢⱼ²]·ηⱼ²) (Lajaaiti, Kéfi and Arnoldi 2024, eqs. S18 and S19). With μ and
    σ the coefficients' mean and sd, Q = Σ_{j≠i} ηⱼ² and δ = 1 − ηᵢ − μ·Σ_{j≠i} ηⱼ:

        full:   E[aᵢⱼ²] = (μ + δ·ηⱼ/Q)² + σ²(1 − ηⱼ²/Q)
        naive:  E[aᵢⱼ²] = μ² + σ²

    Args:
        yields: Relative yields at equilibrium, (S,); 0 for absent species.
        mean_competition: The mean of the coefficients aᵢⱼ, i ≠ j, positive for competition.
        sd_competition: Their standard deviation.
    """
    yields = checks.array(yields, "yields", ["S"])
    sd = checks.array(sd_competition, "sd_competition", [])
    checks.in_range(yields, "yields")
    checks.in_range(sd, "sd_competition")
    return _expectations(yields, checks.array(mean_competition, "mean_competition", []), sd)
