"""The worst responses of a stable system to continual forcing (Arnoldi et al. 2016).

Each optimum is searched for without derivatives. Its value is then computed once more, which gives
the right derivative, since the optimum's own movement changes nothing to first order.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support.arrays import by_precision

Solve = Callable[[Array], Array]

_MOST_ITERATIONS, _LEVEL_SETS = 3000, 8


def worst_noise(solve: Solve, solve_adjoint: Solve, size: int) -> Float[Array, "S S"]:
    """The N of Frobenius norm 1 that makes ‖solve(N)‖ largest, by power iteration."""

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        noise, _, rounds = state
        covariance = solve(noise)
        better = solve_adjoint(covariance / jnp.linalg.norm(covariance))
        better /= jnp.linalg.norm(better)
        return better, jnp.linalg.norm(better - noise), rounds + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > by_precision(1e-9, 1e-4)) & (state[2] < _MOST_ITERATIONS)

    start = jnp.eye(size) / size**0.5, jnp.ones(()), jnp.zeros((), int)
    return jax.lax.while_loop(unfinished, improve, start)[0]


def _least_singular_value(matrix: Array, frequency: Array, discrete: bool) -> Array:
    point = jnp.exp(1j * frequency) if discrete else 1j * frequency
    return jnp.linalg.svd(point * jnp.eye(len(matrix)) - matrix, compute_uv=False)[-1]


def _crossings(matrix: Array, level: Array, discrete: bool) -> Array:
    """Frequencies, among which are all at which a singular value equals `level`."""
    eye, zero = jnp.eye(len(matrix)), 0 * matrix
    if not discrete:
        hamiltonian = jnp.block([[matrix, level * eye], [-level * eye, -matrix.T]])
        return jnp.abs(jnp.linalg.eigvals(hamiltonian).imag)
    # The pencil's eigenvalues on the unit circle, which Cayley's map takes to the imaginary axis.
    left = jnp.block([[matrix, level * eye], [zero, eye]])
    right = jnp.block([[eye, zero], [level * eye, matrix.T]])
    mapped = jnp.nan_to_num(jnp.linalg.solve(left + right, left - right))
    return 2 * jnp.arctan(jnp.abs(jnp.linalg.eigvals(mapped).imag))


def least_resistance(matrix: Float[Array, "S S"], discrete: bool) -> Float[Array, ""]:
    """1 / the largest gain under periodic forcing, by level sets (Bruinsma and Steinbuch 1990)."""
    fixed = jax.lax.stop_gradient(matrix)
    ends = jnp.array([0, jnp.pi if discrete else 0])

    def best_of(frequencies: Array) -> tuple[Array, Array]:
        values = jax.lax.map(lambda w: _least_singular_value(fixed, w, discrete), frequencies)
        best = jnp.nanargmin(values)
        return frequencies[best], values[best]

    def lower(_: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        level = best[1] * (1 - by_precision(1e-10, 1e-5))
        # If there is a lower value, it lies between two crossings.
        edges = jnp.sort(jnp.concatenate([ends, _crossings(fixed, level, discrete)]))
        return best_of(jnp.append((edges[1:] + edges[:-1]) / 2, best[0]))

    eigenvalues = jnp.linalg.eigvals(fixed)
    natural = jnp.abs(jnp.angle(eigenvalues) if discrete else eigenvalues.imag)
    frequency, _ = jax.lax.fori_loop(0, _LEVEL_SETS, lower, best_of(jnp.append(natural, ends)))
    return _least_singular_value(matrix, frequency, discrete)
