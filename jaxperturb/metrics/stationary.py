"""Variability at an equilibrium (Ives et al. 2003; Arnoldi et al. 2016)."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._linalg.lyapunov_equation import noise_integral, repeated_squares, stationary_sum
from .._support.arrays import by_precision, concrete, nan_unless, safe_log, with_exact_products
from .._support.errors import warn
from .._support.results import Result, tidy
from .._support.types import ArrayLike
from ..linearization import Linearization
from ..linearization.horizons import require_jacobians, row_intervals
from .invariability import least_resistance, worst_noise
from .noise import Scaling, as_shares, noise_at_rows

if TYPE_CHECKING:
    import pandas as pd

# Jacobians that stray from their mean by more than this share of it are no equilibrium's.
_MOST_VARIATION = 0.25


class StationaryVariability(Result):
    """The spread that continual noise keeps up around an equilibrium, and measures of stability.

    The measures of Ives et al. (2003) are of one step B with noise Q: a sampling interval in
    discrete time, and one time unit for a flow. Those of Arnoldi et al. (2016) are rates; in a flow
    `initial_resilience ≤ stochastic_invariability ≤ deterministic_invariability ≤ resilience`.

    Attributes:
        covariance: C, (S, S).
        variance: Each species' variance Cᵢᵢ, (S,).
        suffered: Each species' share of the summed variance, (S,).
        caused: The share of it that comes from the noise in each species, (S,).
        stable: If false there is no stationary spread, and all that depends on it is NaN.
        interaction_share: |det B|^(2/S), the part of C's volume that is due to the dynamics.
        mean_return: max|λ(B)|, the share of a displacement of the mean that is left after a step.
        variance_return: max|λ(B ⊗ B)|, the same for the variance.
        mean_reactivity: −tr Q / tr C, how the squared distance from the mean changes in a step.
        worst_reactivity: max λ(BᵀB) − 1, the same in the worst direction.
        resilience: The long-term rate of return.
        initial_resilience: The slowest rate of return just after a pulse, or over one step.
        stochastic_invariability: 1 / 2‖C‖ under the worst noise of Frobenius norm 1.
        deterministic_invariability: 1 / the largest response to a periodic forcing of size 1.
    """

    covariance: Float[Array, "S S"]
    variance: Float[Array, " S"]
    suffered: Float[Array, " S"]
    caused: Float[Array, " S"]
    stable: Bool[Array, ""]
    interaction_share: Float[Array, ""]
    mean_return: Float[Array, ""]
    variance_return: Float[Array, ""]
    mean_reactivity: Float[Array, ""]
    worst_reactivity: Float[Array, ""]
    resilience: Float[Array, ""]
    initial_resilience: Float[Array, ""]
    stochastic_invariability: Float[Array, ""]
    deterministic_invariability: Float[Array, ""]
    species: tuple[str, ...] = eqx.field(static=True)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per species; the community's measures are repeated in each."""
        names = (name for name in self._shown() if name not in ("covariance", "species"))
        return tidy([{"species": self.species}], {name: getattr(self, name) for name in names})


class _Lyapunov(NamedTuple):
    """The stationary covariance under noise N is the sum of Bᵏ·GNGᵀ·Bᵏᵀ; B commutes with G."""

    squares: Float[Array, "K S S"]
    gain: Float[Array, "S S"]

    def solve(self, noise: Array) -> Array:
        return stationary_sum(self.squares, self.gain @ noise @ self.gain.T)

    def solve_adjoint(self, weights: Array) -> Array:
        return stationary_sum(self.squares.mT, self.gain.T @ weights @ self.gain)


def _lyapunov(matrix: Array, speed: Array, interval: Array, discrete: bool) -> _Lyapunov:
    eye = jnp.eye(len(matrix))
    if discrete:
        return _Lyapunov(repeated_squares(matrix), eye * jnp.sqrt(interval))
    # Cayley's transform turns a flow's equation into a map's, for any positive speed.
    inverse = jnp.linalg.inv(speed * eye - matrix)
    return _Lyapunov(repeated_squares(2 * speed * inverse - eye), jnp.sqrt(2 * speed) * inverse)


def _mean_dynamics(lin: Linearization, noise: Array) -> tuple[Array, Array, Array]:
    """The mean Jacobian, the mean noise, and how far the Jacobians stray, in no species' units."""
    assert lin.jacobians is not None
    rows = jnp.isfinite(lin.jacobians).all((1, 2), keepdims=True)
    jacobians = jnp.where(rows, lin.jacobians, 0)
    matrix, noise = (jnp.mean(x, 0, where=rows) for x in (jacobians, noise))
    # Products around a loop of two species do not depend on their units.
    # A map's are measured from the nearer of its two ways of being neutral, I and −I.
    neutral = (lin.time == "discrete") * jnp.eye(len(matrix))
    size = jnp.minimum(*(jnp.abs(x * x.T).sum() for x in (matrix - neutral, matrix + neutral)))
    spread = jnp.sqrt(jnp.mean((jacobians - matrix) ** 2, 0, where=rows))
    variation = jnp.sqrt((spread * spread.T).sum() / size)
    if lin.time == "continuous":
        # An impulse shows in the steps' determinants, but in no Jacobian.
        steps = lin.propagators
        log_det = jnp.where(steps.singular, -jnp.inf, steps.log_det)
        rate = log_det.sum(where=steps.valid) / steps.duration.sum(where=steps.valid)
        variation = jnp.fmax(variation, jnp.abs(rate - jnp.trace(matrix)) / jnp.sqrt(size))
    return matrix, noise, jax.lax.stop_gradient(variation)


@eqx.filter_jit
@with_exact_products
def _stationary(lin: Linearization, noise: Array) -> tuple[dict[str, Array], Array]:
    (matrix, noise, variation), discrete = _mean_dynamics(lin, noise), lin.time == "discrete"
    known, eye = jnp.isfinite(matrix).all(), jnp.eye(len(matrix))
    matrix, noise = (jnp.where(known, x, eye) for x in (matrix, noise))
    interval = (lin.jacobian_interval or jnp.median(row_intervals(lin))) if discrete else 1.0
    eigenvalues = jnp.linalg.eigvals(matrix)
    moduli = jnp.abs(jax.lax.stop_gradient(eigenvalues))
    if discrete:
        step, added = matrix, noise * interval
        log_radius, log_det = safe_log(jnp.abs(eigenvalues).max()), jnp.linalg.slogdet(matrix)[1]
        reactivity = safe_log(la.top_eigenvalue(matrix.T @ matrix)) / 2
    else:
        step, added = noise_integral(matrix, noise)
        log_radius, log_det = eigenvalues.real.max(), jnp.trace(matrix)
        reactivity = la.top_eigenvalue(matrix + matrix.T) / 2
    # Rounding can make a neutral direction, such as a conserved total, look barely stable.
    stable = log_radius < -by_precision(1e-11, 1e-5) * (1 if discrete else moduli.max())
    safe = jnp.where(stable, matrix, 0 * eye if discrete else -eye)
    speed = jnp.where(stable, jnp.sqrt(moduli.min() * moduli.max()), 1)
    equation = _lyapunov(safe, speed, jnp.asarray(interval), discrete)
    covariance, fixed = equation.solve(noise), jax.lax.stop_gradient(equation)
    worst = equation.solve(worst_noise(fixed.solve, fixed.solve_adjoint, len(eye)))
    if_stable = {
        "covariance": (covariance + covariance.T) / 2,
        "variance": jnp.diag(covariance),
        "suffered": as_shares(jnp.diag(covariance)),
        "caused": as_shares((equation.solve_adjoint(eye) * noise).sum(1)),
        "mean_reactivity": -jnp.trace(added) / jnp.trace(covariance),
        "stochastic_invariability": 1 / (2 * jnp.linalg.norm(worst)),
        "deterministic_invariability": least_resistance(safe, discrete) / interval,
        "interaction_share": jnp.exp(2 * log_det / len(eye)),
    }
    always = {
        "mean_return": jnp.exp(log_radius),
        "variance_return": jnp.exp(2 * log_radius),
        "worst_reactivity": la.top_eigenvalue(step.T @ step) - 1,
        "resilience": -log_radius / interval,
        "initial_resilience": -reactivity / interval,
    }
    fields = nan_unless(known, always | nan_unless(stable, if_stable))
    return fields | {"stable": known & stable}, variation


def stationary_variability(
    lin: Linearization, covariance: ArrayLike | None = None, *, scaling: Scaling = "additive"
) -> StationaryVariability:
    """The limit of `variability` at an equilibrium, and the measures of stability that go with it.

    It solves JC + CJᵀ + N = 0 for a flow, and C = BCBᵀ + NΔt in discrete time. Pass an
    equilibrium's `.linearization`, or a fit's: with several rows it takes the mean Jacobian, and
    warns if they differ much. For the MAR(1) measures of Ives et al. (2003), which are in log
    abundance, pass `lin.rescale("relative")`.

    Args:
        lin: The local dynamics.
        covariance: Σ, per unit time, as for `variability`.
        scaling: How the noise grows with abundance, as for `variability`.

    Examples:
        The first species follows the second, so it suffers more of the noise than it causes.

        >>> lin = jp.Linearization.from_jacobians([0], [[[-1, 2], [0, -1]]])
        >>> spread = jp.stationary_variability(lin)
        >>> print(spread.variance.round(2), spread.caused.round(2))
        [1.5 0.5] [0.25 0.75]
    """
    noise = noise_at_rows(lin, covariance, scaling)
    require_jacobians(lin, "stationary_variability")
    fields, variation = _stationary(lin, noise)
    if (strayed := concrete(variation)) is not None and strayed > _MOST_VARIATION:
        warn(
            f"the dynamics differ from the mean Jacobian by {strayed:.0%} of it, so this is no "
            "equilibrium and the mean may mislead; use variability, which follows the trajectory"
        )
    elif (stable := concrete(fields["stable"])) is not None and not stable:
        warn(
            "the dynamics are unstable or have a neutral direction, such as a conserved total, so "
            "noise builds up without limit and the stationary spread is NaN"
        )
    return StationaryVariability(**fields, species=lin.species)
