"""Equilibria and their classical stability measures."""

from typing import TYPE_CHECKING, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import optimistix as optx
from jaxtyping import Array, Bool, Complex, Float

from .. import _linalg as la
from .._solve.field import Field
from .._support import checks
from .._support.arrays import by_precision, concrete, epsilon, nan_unless, safe_log
from .._support.errors import SolveError
from .._support.failures import solved
from .._support.implicit import follow_root
from .._support.results import Result, tidy
from .._support.types import ArrayLike
from ..linearization import Linearization
from ..models.base import Map, Model, check_model, species_of

if TYPE_CHECKING:
    import pandas as pd

_MOST_NEWTON_STEPS = 100


class Equilibrium(Result):
    """A state at which a model rests: f(x*) = 0 for a flow, and f(x*) = x* for a map.

    Attributes:
        state: The state, (S,).
        jacobian: ∂f/∂x there, (S, S).
        eigenvalues: Its eigenvalues, the dominant one first.
        resilience: The long-term rate of return: −max Re λ, or −log max|λ| for a map. It is
            negative if the equilibrium is unstable.
        reactivity: The greatest initial growth rate of a pulse (Neubert and Caswell 1997): the
            largest eigenvalue of (J + Jᵀ)/2, or log σ₁(J) for a map.
        ok: False if the search failed under `jit` or `vmap`; the rest is then NaN.
    """

    state: Float[Array, " S"]
    jacobian: Float[Array, "S S"]
    eigenvalues: Complex[Array, " S"]
    resilience: Float[Array, ""]
    reactivity: Float[Array, ""]
    ok: Bool[Array, ""]
    species: tuple[str, ...] = eqx.field(static=True)
    time: Literal["continuous", "discrete"] = eqx.field(static=True, repr=False)

    @property
    def stable(self) -> Bool[Array, ""]:
        """Whether small perturbations die out."""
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


def _residual(field: Field, discrete: bool, x: Array) -> Array:
    value = field(jnp.zeros(()), x)
    return value - x if discrete else value


def find_equilibrium(field: Field, guess: Array, discrete: bool) -> tuple[Array, Array]:
    """The equilibrium that Newton's method reaches, with implicit derivatives, and success."""
    fixed, guess = jax.lax.stop_gradient((field, guess))
    largest = jnp.abs(guess).max()
    unit = jnp.where(guess != 0, jnp.abs(guess), jnp.where(largest > 0, largest, 1))
    tolerance = by_precision(1e-9, 1e-4)

    # In z = x/unit, one tolerance suits species of any size.
    def scaled(z: Array, _: None) -> Array:
        return _residual(fixed, discrete, z * unit) / unit

    newton = optx.Newton(tolerance, tolerance, linear_solver=lineax.LU())
    z = optx.root_find(
        scaled, newton, guess / unit, max_steps=_MOST_NEWTON_STEPS, throw=False
    ).value
    z = jax.lax.stop_gradient(z)
    inverse, _, singular = la.invert(jax.jacfwd(scaled)(z, None))
    correction = inverse @ scaled(z, None)
    # The size of one more step judges convergence the same way in any unit of time.
    ok = ~singular & (jnp.abs(correction) <= tolerance * (1 + jnp.abs(z))).all()
    z = z - correction
    # Newton's method leaves an absent species at a tiny value of either sign.
    absent = jnp.abs(z) < 10 * epsilon() ** 1.5
    root = jnp.where(ok, jnp.where(absent, 0, z) * unit, guess)
    inverse = jnp.where(ok, inverse * unit[:, None] / unit, 0)
    return follow_root(root, inverse, _residual(field, discrete, root)), ok


def local_stability(jacobian: Array, discrete: bool) -> LocalStability:
    eigenvalues = jnp.linalg.eigvals(jacobian)
    rates = safe_log(jnp.abs(eigenvalues)) if discrete else eigenvalues.real
    if discrete:
        reactivity = safe_log(la.top_eigenvalue(jacobian.T @ jacobian)) / 2
    else:
        reactivity = la.top_eigenvalue((jacobian + jacobian.T) / 2)
    return LocalStability(
        eigenvalues=eigenvalues[jnp.argsort(-rates)], resilience=-rates.max(), reactivity=reactivity
    )


@eqx.filter_jit
def _equilibrium(field: Field, guess: Array) -> tuple[Array, Array, LocalStability, Array]:
    """The state, the Jacobian, its stability, and success."""
    discrete = field.discrete
    if field.depends_on_time():
        raise ValueError(
            "the model changes with time, so it has no equilibrium; see periodic_orbit"
        )
    state, ok = find_equilibrium(field, guess, discrete)
    ok = solved(ok)
    # After a failure, distinct eigenvalues keep the derivatives finite.
    stand_in = jnp.diag(jnp.arange(1.0, len(guess) + 1))
    jacobian = jnp.where(ok, field.with_jacobian(jnp.zeros(()), state)[1], stand_in)
    return *nan_unless(ok, (state, jacobian, local_stability(jacobian, discrete))), ok


def equilibrium(model: Model, guess: ArrayLike) -> Equilibrium:
    """Find the equilibrium near `guess`, stable or not, by Newton's method.

        f(x*) = 0, and dx*/dp = −J⁻¹ ∂f/∂p for any parameter p

    For a map, f(x) − x takes the place of f. A poor guess may lead to another equilibrium, such as
    one with a species missing, so look at `.state`. Reactivity is that of Neubert and Caswell
    (1997).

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
    state, jacobian, stability, ok = _equilibrium(Field.trace(model, guess), guess)
    if concrete(ok) is not None and not ok:
        raise SolveError(
            "no isolated equilibrium was found from this guess: Newton's method did not converge, "
            "or the Jacobian is singular there. Try a closer guess, such as a simulation's mean"
        )
    return Equilibrium(
        state=state,
        jacobian=jacobian,
        eigenvalues=stability.eigenvalues,
        resilience=stability.resilience,
        reactivity=stability.reactivity,
        ok=ok,
        species=species,
        time="discrete" if isinstance(model, Map) else "continuous",
    )
