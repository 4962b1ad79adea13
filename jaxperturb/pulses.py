"""Random pulses: instantaneous displacements of the state."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Float, PRNGKeyArray

from ._support import checks
from ._support.arrays import as_float, concrete, floats_to_arrays, nan_unless, safe_sqrt
from ._support.types import ArrayLike

__all__ = [
    "Ball",
    "Demographic",
    "Equal",
    "Gaussian",
    "InverselyProportional",
    "Proportional",
    "Sampler",
    "Sphere",
]

_MOST_REDRAWS = 10_000

# The normal numbers, which pulses are rejected, and the rounds so far.
_Redrawing = tuple[Array, Array, Array | int]


class Sampler(eqx.Module):
    """A distribution of pulses.

    Attributes:
        negative: What to do with a pulse that would take an abundance below zero. `"redraw"` draws
            it again, which skews the pulses of rare species upwards. `"clip"` stops that species at
            zero, which makes the pulse smaller. `"allow"` keeps it, for states that have a sign.
    """

    negative: str = eqx.field(static=True, default="redraw", kw_only=True)

    def __check_init__(self) -> None:
        checks.one_of(self.negative, "negative", ["redraw", "clip", "allow"])

    @abc.abstractmethod
    def _shape(self, normals: Float[Array, "m S+2"], state: Float[Array, " S"]) -> Array:
        """Turn standard normal numbers into pulses."""

    def check_states(self, states: Array) -> None:
        host = concrete(states)
        if self.negative != "allow" and host is not None and (host < 0).any():
            raise ValueError("some states are negative already; pass negative='allow'")

    def at_state(self, state: Float[Array, " S"], count: int, key: PRNGKeyArray) -> Array:
        shape = (count, len(state) + 2)
        normals = jr.normal(key, shape, state.dtype)
        if self.negative == "redraw":
            fixed, at = jax.lax.stop_gradient((self, state))

            def rejected(normals: Array) -> Array:
                return (at + fixed._shape(normals, at) < 0).any(1, keepdims=True)

            def redraw(carry: _Redrawing) -> _Redrawing:
                normals, bad, rounds = carry
                normals = jnp.where(
                    bad, jr.normal(jr.fold_in(key, rounds), shape, at.dtype), normals
                )
                return normals, rejected(normals), rounds + 1

            normals, bad, _ = jax.lax.while_loop(
                lambda carry: carry[1].any() & (carry[2] < _MOST_REDRAWS),
                redraw,
                (normals, rejected(normals), 0),
            )
            return nan_unless(~bad, self._shape(normals, state))
        pulses = self._shape(normals, state)
        return jnp.maximum(pulses, -state) if self.negative == "clip" else pulses

    def draw(self, states: ArrayLike, count: int, *, key: PRNGKeyArray) -> Float[Array, "n m S"]:
        """Draw m pulses at each of n states.

        Args:
            states: The states, (n, S).
            count: m, the number of pulses at each.
            key: A `jax.random.key`.
        """
        states = checks.array(states, "states", ["n", "S"])
        self.check_states(states)
        pulses = _draw(floats_to_arrays(self), states, checks.count(count, "count"), key)
        if concrete(jnp.isnan(pulses).any()):
            raise ValueError(
                f"some pulses still made an abundance negative after {_MOST_REDRAWS} redraws; use "
                "smaller pulses, or negative='clip'"
            )
        return pulses


@eqx.filter_jit
def _draw(sampler: Sampler, states: Array, count: int, key: PRNGKeyArray) -> Array:
    def one(inputs: tuple[Array, PRNGKeyArray]) -> Array:
        state, key = inputs
        return sampler.at_state(state, count, key)

    return jax.lax.map(one, (states, jr.split(key, len(states))))


class _Sized(Sampler):
    size: float | Array

    def __check_init__(self) -> None:
        checks.in_range(checks.array(self.size, "size", []), "size", strict=True)


def _unit(vectors: Array) -> Array:
    return vectors / jnp.linalg.norm(vectors, axis=1, keepdims=True)


class Sphere(_Sized):
    """Pulses of one length in uniformly random directions: p = size·ε/‖ε‖, for normal ε.

    Attributes:
        size: The length.
        negative: What to do with a pulse that would go below zero; see `Sampler`.
    """

    def _shape(self, normals: Array, state: Array) -> Array:
        return self.size * _unit(normals[:, :-2])


class Ball(_Sized):
    """Pulses spread uniformly through the ball ‖p‖ ≤ size.

    Attributes:
        size: The radius.
        negative: What to do with a pulse that would go below zero; see `Sampler`.
    """

    def _shape(self, normals: Array, state: Array) -> Array:
        # A point on a sphere in two more dimensions falls uniformly in the ball.
        return self.size * _unit(normals)[:, :-2]


class Gaussian(Sampler):
    """Normal pulses, p ~ N(mean, covariance).

    Attributes:
        covariance: A variance for all species, one per species, or a matrix (S, S).
        mean: One number, or one per species.
        negative: What to do with a pulse that would go below zero; see `Sampler`.
    """

    covariance: Array = eqx.field(converter=as_float)
    mean: Array = eqx.field(converter=as_float, default=0.0)

    def __check_init__(self) -> None:
        if self.covariance.ndim < 2:
            checks.in_range(self.covariance, "covariance")
        else:
            checks.covariance(self.covariance, "covariance", len(self.covariance))

    def check_states(self, states: Array) -> None:
        super().check_states(states)
        size = states.shape[1]
        checks.array(self.covariance, "covariance", [size] * self.covariance.ndim)
        checks.array(self.mean, "mean", [size] * min(self.mean.ndim, 1))

    def _shape(self, normals: Array, state: Array) -> Array:
        if self.covariance.ndim < 2:
            return self.mean + normals[:, :-2] * jnp.sqrt(self.covariance)
        # The jitter lets a singular covariance through Cholesky, whose derivative is safe at ties.
        variances = jnp.diag(self.covariance)
        jitter = jnp.where(variances > 0, variances * jnp.finfo(state.dtype).eps ** 0.75, 1)
        factor = jnp.linalg.cholesky(self.covariance + jnp.diag(jitter))
        return self.mean + jnp.where(
            variances > 0, jnp.dot(normals[:, :-2], factor.T, precision="highest"), 0
        )


class Demographic(_Sized):
    """Normal pulses whose variance is in proportion to relative abundance (Medeiros et al. 2023).

    pᵢ ~ N(0, size²·xᵢ/Σx), independently. So an absent species is not hit, and a rare one is hit
    harder for its abundance than by `Proportional` pulses, whose variance goes as xᵢ².

    Attributes:
        size: The root mean square length of a pulse, whatever the total abundance.
        negative: What to do with a pulse that would go below zero; see `Sampler`.
    """

    def check_states(self, states: Array) -> None:
        checks.in_range(states, "every abundance, for Demographic pulses,")
        checks.in_range(states.sum(1), "the total abundance, for Demographic pulses,", strict=True)

    def _shape(self, normals: Array, state: Array) -> Array:
        pulses = self.size * normals[:, :-2] * safe_sqrt(state / state.sum())
        return nan_unless((state >= 0).all(), pulses)


class _Relative(_Sized):
    _power: eqx.AbstractClassVar[int]

    def check_states(self, states: Array) -> None:
        checks.in_range(states, f"every abundance, for {type(self).__name__} pulses,", strict=True)

    def _shape(self, normals: Array, state: Array) -> Array:
        relative = _unit(normals[:, :-2] * (state / state.min()) ** (self._power - 1.0))
        return self.size * len(state) ** 0.5 * relative * state


class Proportional(_Relative):
    """Each species is hit in proportion to its abundance (Lajaaiti, Kéfi and Arnoldi 2024).

    pᵢ ∝ εᵢ·xᵢ for standard normal ε, scaled so that the mean of (pᵢ/xᵢ)² is size².

    Attributes:
        size: The root mean square, over species, of the pulse as a fraction of the abundance.
        negative: What to do with a pulse that would go below zero; see `Sampler`.
    """

    _power = 1


class Equal(_Relative):
    """Every species is hit equally hard on average.

    pᵢ ∝ εᵢ for standard normal ε, scaled so that the mean of (pᵢ/xᵢ)² is size².

    Attributes:
        size: The root mean square, over species, of the pulse as a fraction of the abundance.
        negative: What to do with a pulse that would go below zero; see `Sampler`.
    """

    _power = 0


class InverselyProportional(_Relative):
    """The rarer a species, the harder it is hit.

    pᵢ ∝ εᵢ/xᵢ for standard normal ε, scaled so that the mean of (pᵢ/xᵢ)² is size².

    Attributes:
        size: The root mean square, over species, of the pulse as a fraction of the abundance.
        negative: What to do with a pulse that would go below zero; see `Sampler`.
    """

    _power = -1
