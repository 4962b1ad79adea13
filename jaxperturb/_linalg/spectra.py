"""The leading eigenvalue and eigenvector of batch-last symmetric matrices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .products import (
    UNROLL_LIMIT,
    batch_first,
    batch_last,
    diagonal,
    identity,
    matmul,
    normalize,
    total,
    transpose,
)

# Eigenvalues that this many squarings cannot separate agree to 12 digits.
_MOST_SQUARINGS = 40


class _Squaring(NamedTuple):
    """A power of the shifted matrix, scaled to a trace of 1."""

    power: Array
    mixed: Array | bool
    squarings: Array | int


def _top_of_two(a: Array) -> Array:
    half_gap = (a[0, 0] - a[1, 1]) / 2
    return (a[0, 0] + a[1, 1]) / 2 + jnp.sqrt(half_gap**2 + a[0, 1] ** 2)


def _top_of_three(a: Array) -> Array:
    """The trigonometric solution of the cubic (Smith 1961), without the slow cos and arccos."""
    mean = (a[0, 0] + a[1, 1] + a[2, 2]) / 3
    entries = [a[0, 0] - mean, a[1, 1] - mean, a[2, 2] - mean, a[0, 1], a[0, 2], a[1, 2]]
    x, y, z, xy, xz, yz = entries
    spread = jnp.sqrt((x**2 + y**2 + z**2 + 2 * (xy**2 + xz**2 + yz**2)) / 6)
    inverse = 1 / jnp.where(spread > 0, spread, 1)
    x, y, z, xy, xz, yz = (entry * inverse for entry in entries)
    determinant = x * (y * z - yz**2) - xy * (xy * z - yz * xz) + xz * (xy * yz - y * xz)
    # The root is 1 + u with u * sqrt(3 + u) = s, which is well conditioned for all s in [0, 2].
    s = jnp.sqrt(jnp.clip(2 + determinant, 0, 4))
    # A cubic first guess, then two Newton steps.
    u = s * (0.57735 + s * (-0.05134 + s * 0.00635))
    for _ in range(2):
        u = (u**2 + 2 * s * jnp.sqrt(3 + u)) / (6 + 3 * u)
    return mean + spread * (1 + u)


def _top_projector(a: Array) -> Array:
    """vvᵀ for the leading eigenvector v, or at a tie a mean of such matrices."""
    size = len(a)
    if size > UNROLL_LIMIT:
        vector = top_eigenvector(a)
        return vector[:, None] * vector[None]
    # Repeated squaring, after the least shift that leaves no negative eigenvalue.
    centred = normalize(a - total(diagonal(a)) / size * identity(a))[0]
    shift = jnp.sqrt(jnp.maximum(total(centred**2, 2), 1) * (size - 1) / size) + 1e-3

    def square(state: _Squaring) -> _Squaring:
        # tr P² reaches 1 only when P = vvᵀ.
        purity = total(state.power**2, 2)
        return _Squaring(
            power=matmul(state.power, state.power) / purity,
            mixed=(1 - purity > jnp.finfo(a.dtype).eps ** 0.5).any(),
            squarings=state.squarings + 1,
        )

    def unfinished(state: _Squaring) -> Array | bool:
        return state.mixed & (state.squarings < _MOST_SQUARINGS)

    start = _Squaring(power=(centred / shift + identity(a)) / size, mixed=True, squarings=0)
    return jax.lax.while_loop(unfinished, square, start).power


def _top_by_bisection(a: Array) -> Array:
    """Sturm's test on the tridiagonal form. `eigvalsh` would find all the vectors too."""
    a, log_size = normalize(a)
    _, main, off, _ = jax.lax.linalg.tridiagonal(batch_first(a))
    main, off = (jnp.moveaxis(x, -1, 0) for x in (main, off**2))

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2

        def eliminate(pivot: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
            return jnp.where(pivot > 0, middle - row[0] - row[1] / pivot, 0), None

        # middle·I − A is positive definite if every pivot is.
        above = jax.lax.scan(eliminate, middle - main[0], (main[1:], off))[0] > 0
        return jnp.where(above, bracket[0], middle), jnp.where(above, middle, bracket[1])

    bracket = main.max(0), main.max(0) + 2 * jnp.sqrt(off.max(0))
    top = jax.lax.fori_loop(0, jnp.finfo(a.dtype).nmant + 2, halve, bracket)[0]
    return (top + 0 * main.sum(0)) * jnp.exp(log_size)


@jax.custom_jvp
def top_eigenvalue(a: Float[Array, "S S *batch"]) -> Float[Array, " *batch"]:
    """The largest eigenvalue. Its derivative is finite at a tie too."""
    if len(a) <= 3:
        return (lambda a: a[0, 0], _top_of_two, _top_of_three)[len(a) - 1](a)
    if len(a) <= UNROLL_LIMIT:
        return total(_top_projector(a) * a, 2)
    return _top_by_bisection(a)


@top_eigenvalue.defjvp
def _top_eigenvalue_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    projector = _top_projector(primals[0])
    return total(projector * primals[0], 2), total(projector * tangents[0], 2)


def _eigenbasis(a: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and their vectors as columns, each with its largest entry positive."""
    values, vectors = jnp.linalg.eigh(batch_first(a))
    peaks = jnp.take_along_axis(vectors, jnp.abs(vectors).argmax(-2)[..., None, :], -2)
    return jnp.moveaxis(values, -1, 0), batch_last(vectors * jnp.sign(peaks))


@jax.custom_jvp
def top_eigenvector(a: Float[Array, "S S *batch"]) -> Float[Array, "S *batch"]:
    """The leading unit eigenvector. Unlike `eigh`'s, its derivative is finite at any tie."""
    return _eigenbasis(a)[1][:, -1]


@top_eigenvector.defjvp
def _top_eigenvector_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # dv = Σₖ vₖ (vₖᵀ dA v)/(λ − λₖ), over the eigenvalues λₖ that differ from λ.
    values, vectors = _eigenbasis(primals[0])
    top, gaps = vectors[:, -1:], values[-1] - values
    apart = gaps > 8 * jnp.finfo(gaps.dtype).eps * jnp.abs(values[-1])
    weights = jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)
    coupling = matmul(transpose(vectors), matmul(tangents[0], top))
    return top[:, 0], matmul(vectors, coupling * weights[:, None])[:, 0]
