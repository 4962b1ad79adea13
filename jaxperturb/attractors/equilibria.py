"""Equilibria and their classical stability measures."""

from typing import TYPE_CHECKING, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from .. import _linalg as la
from .._solve.field import Field
from .._support import checks
from .._support.arrays import concrete, nan_unless, safe_log, with_exact_products
from .._support.errors import SolveError
from .._support.failures import solved
from .._support.results import Result, tidy
from .._support.types import ArrayLike
from ..linearization import Linearization
from ..models.base import ModelLike, check_model, species_of
from .boundary import boundary_jacobian
from .conservation import find_totals, neutral_ones
from .roots import find_root, follow
from .sizes import sizes_with_zeros_filled

if TYPE_CHECKING:
    import pandas as pd


class Equilibrium(Result):
    """A state at which a model rests: f(x*) = 0 for a flow, and f(x*) = x* for a map.

    Attributes:
        state: The state, (S,).
        jacobian: ∂f/∂x there, (S, S); for a missing species, as it comes in from above zero.
        eigenvalues: Its eigenvalues, the dominant one first. Those of conserved totals come last,
            and are exactly 0, or 1 for a map.
        resilience: The long-term rate of return: −max Re λ, or −log max|λ| for a map, leaving out
            conserved totals. It is negative if the equilibrium is unstable.
        reactivity: The greatest initial growth rate of a pulse (Neubert and Caswell 1997): the
            largest eigenvalue of (J + Jᵀ)/2, or log σ₁(J) for a map.
        conserved: The number of conserved totals.
        ok: False if the search failed under `jit` or `vmap`; the rest is then NaN.
    """

    state: Float[Array, " S"]
    jacobian: Float[Array, "S S"]
    eigenvalues: Complex[Array, " S"]
    resilience: Float[Array, ""]
    reactivity: Float[Array, ""]
    conserved: Int[Array, ""]
    ok: Bool[Array, ""]
    species: tuple[str, ...] = eqx.field(static=True)
    time: Literal["continuous", "discrete"] = eqx.field(static=True, repr=False)

    @property
    def stable(self) -> Bool[Array, ""]:
        """Whether small perturbations that keep any conserved totals die out."""
        return self.resilience > 0

    @property
    def linearization(self) -> Linearization:
        """A single row. Use it with `frozen=True`, which at an equilibrium is exact."""
        lin = Linearization.from_jacobians(
            [0.0], self.jacobian[None], self.time, states=self.state[None], species=self.species
        )
        motion = lin.states * (self.time == "discrete")
        return eqx.tree_at(
            lambda lin: (lin.motion, lin.ok), lin, (motion, self.ok), is_leaf=lambda x: x is None
        )

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per species."""
        columns = {
            "state": self.state,
            "resilience": self.resilience,
            "reactivity": self.reactivity,
        }
        return tidy([{"species": self.species}], columns)


class LocalStability(NamedTuple):
    """As the attributes of `Equilibrium`."""

    eigenvalues: Complex[Array, " S"]
    resilience: Float[Array, ""]
    reactivity: Float[Array, ""]


class _Found(NamedTuple):
    state: Float[Array, " S"]
    jacobian: Float[Array, "S S"]
    stability: LocalStability
    conserved: Int[Array, ""]
    # The species by which a rate has no finite slope.
    steep: Bool[Array, " S"]
    ok: Bool[Array, ""]


def local_stability(jacobian: Array, discrete: bool, conserved: Array) -> LocalStability:
    eigenvalues = jnp.linalg.eigvals(jacobian)
    neutral = neutral_ones(jnp.abs(jax.lax.stop_gradient(eigenvalues) - discrete), conserved)
    rates = safe_log(jnp.abs(eigenvalues)) if discrete else eigenvalues.real
    order = jnp.lexsort((-rates, neutral))
    if discrete:
        reactivity = safe_log(la.top_eigenvalue(jacobian.T @ jacobian)) / 2
    else:
        reactivity = la.top_eigenvalue((jacobian + jacobian.T) / 2)
    return LocalStability(
        eigenvalues=jnp.where(neutral, float(discrete), eigenvalues)[order],
        resilience=-jnp.where(neutral, -jnp.inf, rates).max(),
        reactivity=reactivity,
    )


@eqx.filter_jit
@with_exact_products
def _equilibrium(field: Field, guess: Array) -> _Found:
    if field.depends_on_time():
        raise ValueError(
            "the model changes with time, so it has no equilibrium; see periodic_orbit"
        )
    fixed, start = jax.lax.stop_gradient((field, guess))
    unit = sizes_with_zeros_filled(fixed, start, jnp.abs(start))
    totals = find_totals(fixed, jnp.where(start < 0, -unit, unit), 0.0)
    root = find_root(fixed, start, unit, totals, start)
    state = follow(field, root, totals, guess)
    jacobian, steep = boundary_jacobian(field, state)
    # Where nothing moves at all, no equilibrium is isolated.
    ok = solved(root.ok & ~steep.any() & (totals.number < len(guess)))
    # After a failure, distinct eigenvalues keep the derivatives finite.
    jacobian = jnp.where(ok, jacobian, jnp.diag(jnp.arange(1.0, len(guess) + 1)))
    stability = local_stability(jacobian, field.discrete, totals.number)
    return _Found(*nan_unless(ok, (state, jacobian, stability)), totals.number, steep & root.ok, ok)


def _raise_if_failed(found: _Found, species: tuple[str, ...]) -> None:
    if concrete(found.ok) is None or found.ok:
        return
    if steep := [name for name, flag in zip(species, found.steep, strict=True) if flag]:
        raise SolveError(
            "the equilibrium near this guess has no eigenvalues: there the rates have no finite "
            f"slope by {', '.join(steep)}, as with a power below 1 or a ratio of species at zero. "
            "Add a small c: (x + c)**h - c**h for x**h, or x / (x + y + c) for x / (x + y)"
        )
    raise SolveError(
        "no isolated equilibrium was found from this guess: Newton's method did not converge, "
        "or the Jacobian is singular there. Try a closer guess, such as a simulation's mean"
    )


def equilibrium(model: ModelLike, guess: ArrayLike) -> Equilibrium:
    """Find the equilibrium near `guess`, stable or not, by Newton's method.

        f(x*) = 0, and dx*/dp = −J⁻¹ ∂f/∂p for any parameter p

    For a map, f(x) − x takes the place of f. A poor guess may lead to another equilibrium, such as
    one with a species missing, so look at `.state`. Reactivity is that of Neubert and Caswell
    (1997).

    If the model conserves weighted totals of its species, the equilibrium is the one with the
    totals of `guess`, and it has derivatives by `guess`.

    Args:
        model: A `Flow` or `Map` that does not change with time.
        guess: A state near the equilibrium, (S,).

    Raises:
        SolveError: If none is found in a plain call. Under `jit` or `vmap`, see `.ok`.

    Examples:
        Two equal competitors, with a competition coefficient a = 0.25, rest at 1/(1 + a) and
        return at the rate (1 − a)/(1 + a).

        >>> pair = jp.models.LotkaVolterra(r=[1.0, 1.0], A=[[-1.0, -0.25], [-0.25, -1.0]])
        >>> rest = jp.equilibrium(pair, [1.0, 1.0])
        >>> np.asarray(rest.state).round(6), round(float(rest.resilience), 6)
        (array([0.8, 0.8]), 0.6)
    """
    check_model(model)
    guess = checks.array(guess, "guess", ["S"])
    species = species_of(model, len(guess))
    field = Field.trace(model, guess)
    found = _equilibrium(field, guess)
    _raise_if_failed(found, species)
    return Equilibrium(
        state=found.state,
        jacobian=found.jacobian,
        eigenvalues=found.stability.eigenvalues,
        resilience=found.stability.resilience,
        reactivity=found.stability.reactivity,
        conserved=found.conserved,
        ok=found.ok,
        species=species,
        time="discrete" if field.discrete else "continuous",
    )
