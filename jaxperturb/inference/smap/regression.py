"""All local regressions of an S-map, in blocks of focal points so that memory is linear in T."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ... import _linalg as la
from ..._support import chunks
from ..._support.arrays import as_float, concrete
from . import solvers
from .library import Focal, Library
from .links import Allowed, Sources
from .moments import Moments, moments_of
from .settings import Settings, may_be_positive
from .weights import kernel_weights, scaled_distances

# The floats of one block of focal points, which should stay in cache.
_BLOCK_FLOATS = 100_000
# A block still has this many points, to vectorise over, unless one point alone is large.
_NARROWEST_BLOCK, _LARGE_POINT_FLOATS = 32, 50_000
# A matrix product nears its best speed with this many points; the floats bound their memory.
_WIDE_BLOCK, _WIDE_BLOCK_FLOATS = 256, 4_000_000
# LAPACK takes a wide block's matrices one by one, so few need be laid out for it at once.
_SOLVED_FLOATS = 16_000
# A bound on what reverse mode keeps.
_MOST_KEPT_FLOATS = 1_000_000

Values = float | Array | np.ndarray
"""A hyperparameter: one value, or one per candidate."""


def _penalty_parts(penalty: Values, l1_ratio: Values) -> tuple[Values | None, Values | None]:
    """The elastic net's ridge λ(1 − α) and lasso λα; None for one that is surely zero."""
    penalised = may_be_positive(penalty)
    sparse = penalised and may_be_positive(l1_ratio)
    return penalty * (1 - l1_ratio) if penalised else None, penalty * l1_ratio if sparse else None


class Candidates(eqx.Module):
    """H choices of the continuous hyperparameters. Parts that are surely zero are None."""

    theta: Float[Array, " H"]
    ridge: Float[Array, " H"] | None
    lasso: Float[Array, " H"] | None

    @classmethod
    def of(cls, theta: Values, penalty: Values, l1_ratio: Values) -> "Candidates":
        ridge, lasso = jax.tree.map(as_float, _penalty_parts(penalty, l1_ratio))
        return cls(theta=as_float(theta), ridge=ridge, lasso=lasso)

    @classmethod
    def over_thetas(cls, settings: Settings, thetas: Array) -> "Candidates":
        def spread(value: Values) -> Array:
            host = concrete(value)
            return as_float(
                jnp.full(len(thetas), value) if host is None else np.full(len(thetas), host)
            )

        ridge, lasso = jax.tree.map(spread, _penalty_parts(settings.penalty, settings.l1_ratio))
        return cls(theta=thetas, ridge=ridge, lasso=lasso)

    @classmethod
    def from_settings(cls, settings: Settings) -> "Candidates":
        return cls.over_thetas(settings, as_float([settings.theta]))


class LocalFit(NamedTuple):
    """Fits in the library's scaled units."""

    slopes: Float[Array, "*H P S F"]
    fitted: Float[Array, "*H S F"]
    # False where the weighted pairs leave some slope open, or the solver did not converge.
    determined: Bool[Array, "*H F"]
    # False where no pair was available.
    fitted_at_all: Bool[Array, "*H F"]


class _NormalEquations(NamedTuple):
    """Gβ = c at each focal point, for centred predictors."""

    # The predictors' weighted covariance, plus the ridge.
    gram: Float[Array, "P P F"]
    # The same with a little more on its diagonal, so that it always has an inverse.
    damped: Float[Array, "P P F"]
    # Their weighted covariance with the responses.
    cross: Float[Array, "P S F"]
    # The diagonal of `gram` before centring, which sets its rounding error.
    size: Float[Array, "P F"]
    ridge: Float[Array, "P F"]
    l1: Float[Array, "P S F"] | None


_Data = Callable[[Array], tuple[Array, Array, Array]]
"""From a fit's place in its batch to its predictors, responses and weights."""


def _solve(data: _Data, rows: int, equations: _NormalEquations) -> tuple[Array, Array, Array]:
    """The slopes, the projector onto what the data determine, and whether that is everything."""
    gram, damped, cross, size, ridge, l1 = equations

    def redo(f: Array, wanted: Array) -> tuple[Array, Array]:
        x, y, weights = data(f)
        return solvers.rank_revealing(x, y, jnp.where(wanted, weights, 0), ridge[:, f])

    slopes, projector = solvers.least_squares(gram, cross, size, redo, rows)
    # A projector's trace is its rank.
    determined = la.total(la.diagonal(projector)) > len(gram) - 0.5
    if l1 is not None:
        slopes, converged = solvers.elastic_net(gram, damped, cross, l1, slopes)
        determined = converged & (determined | (l1 > 0).all((0, 1)))
    return slopes, projector, determined


def _by_species(sources: Sources, equations: _NormalEquations) -> _NormalEquations:
    """Each species' equations in its own predictors, as a batch of S·F with one response each.

    Padding is a predictor that is always zero, with a ridge that makes its slope zero too.
    """
    index, used, species = (
        sources.columns,
        sources.used[..., None],
        np.arange(sources.columns.shape[1]),
    )

    def square(matrix: Array) -> Array:
        own = matrix[index[:, None], index]
        return jnp.where(used[:, None] & used, own, la.identity(own)).reshape(*own.shape[:2], -1)

    def vector(own: Array, padding: float) -> Array:
        return jnp.where(used, own, padding).reshape(len(index), -1)

    return _NormalEquations(
        gram=square(equations.gram),
        damped=square(equations.damped),
        cross=vector(equations.cross[index, species], 0)[:, None],
        size=vector(equations.size[index], 1),
        ridge=vector(equations.ridge[index], 1),
        l1=None if equations.l1 is None else vector(equations.l1[index, species], 1)[:, None],
    )


def _slopes(
    library: Library, distances: Array, theta: Array, equations: _NormalEquations
) -> tuple[Float[Array, "P S F"], Bool[Array, " F"]]:
    """The slopes, with their derivative, and whether the data determine them."""
    library, distances, theta = jax.lax.stop_gradient((library, distances, theta))
    predictors, species, count = equations.cross.shape

    def shared(f: Array) -> tuple[Array, Array, Array]:
        return library.x, library.y, kernel_weights(distances[f], theta) * library.weight

    def solved(data: _Data, equations: _NormalEquations) -> tuple[Array, Array]:
        fixed = jax.lax.stop_gradient(equations)
        slopes, projector, determined = _solve(data, len(library.x), fixed)
        parts = equations.damped, equations.cross, equations.l1
        return solvers.with_derivative(slopes, *parts, projector), determined

    if library.allowed is None:
        return solved(shared, equations)
    sources = Sources.of(library.allowed)

    def own(f: Array) -> tuple[Array, Array, Array]:
        x, y, weights = shared(f % count)
        index, used = (jnp.asarray(part)[:, f // count] for part in sources)
        return jnp.where(used, x[:, index], 0), y[:, f // count, None], weights

    slopes, determined = solved(own, _by_species(sources, equations))
    slopes = sources.among_all(slopes.reshape(-1, species, count), predictors)
    return slopes, determined.reshape(species, count).all(0)


def _fit_block(
    library: Library, focal: Focal, distances: Array, sums: Array, choice: Candidates
) -> LocalFit:
    predictors = len(focal.x)
    total_weight = sums[0, 0]
    moments = sums / jnp.where(total_weight > 0, total_weight, 1)
    # Cov(x, [x, y]) = E[x·[x, y]] − E[x]·E[[x, y]]
    x_mean, means = moments[1:, 0], moments[0, 1:]
    centred = moments[1:, 1:] - x_mean[:, None] * means
    ridge = jnp.zeros_like(x_mean) if choice.ridge is None else choice.ridge * focal.x_unit**2
    gram, cross = solvers.add_diagonal(centred[:, :predictors], ridge), centred[:, predictors:]
    size = la.diagonal(moments[1:, 1 : predictors + 1]) + ridge
    damped = solvers.damp(gram, size)
    l1 = None if choice.lasso is None else choice.lasso * focal.x_unit[:, None] * focal.y_unit
    equations = _NormalEquations(
        gram=gram, damped=damped, cross=cross, size=size, ridge=ridge, l1=l1
    )
    slopes, determined = _slopes(library, distances, choice.theta, equations)
    # ŷ = E[y] + βᵀ(x − E[x])
    fitted = means[predictors:] + la.total(slopes * (focal.x - x_mean)[:, None])
    return LocalFit(
        slopes=slopes, fitted=fitted, determined=determined, fitted_at_all=total_weight > 0
    )


def floats_to_solve(
    predictors: int, species: int, allowed: Allowed | None, candidates: Candidates
) -> int:
    """The size of the solver's matrices at one focal point."""
    if allowed is not None:
        return max(predictors**2, species * max(map(sum, allowed)) ** 2)
    return predictors**2 * (1 if candidates.lasso is None else species)


def _widths(count: int, moments: Moments, solver_floats: int, lasso: bool) -> tuple[int, int]:
    """How many focal points are summed together, and how many of those are solved together."""

    def in_cache(total: int, floats: int) -> int:
        least = _NARROWEST_BLOCK if floats <= _LARGE_POINT_FLOATS else 1
        return chunks.chunk_size(total, floats, _BLOCK_FLOATS, least)

    floats = max(moments.floats_each, solver_floats)
    if moments.unpack is None:
        return (width := in_cache(count, floats)), width
    least = max(1, min(_WIDE_BLOCK, _WIDE_BLOCK_FLOATS // floats))
    width = chunks.chunk_size(count, floats, _BLOCK_FLOATS, least)
    if lasso:
        return width, in_cache(width, solver_floats)
    return width, chunks.chunk_size(width, solver_floats, _SOLVED_FLOATS)


def local_fits(
    settings: Settings,
    library: Library,
    focal: Focal,
    candidates: Candidates,
    past_only: bool = False,
) -> LocalFit:
    """Fit at every focal point for every candidate; the candidates share the distances."""
    count, (predictors, species) = len(focal.row), (len(focal.x), len(focal.y_unit))
    moments = moments_of(library, count)
    solver_floats = floats_to_solve(predictors, species, library.allowed, candidates)
    width, solved_together = _widths(count, moments, solver_floats, candidates.lasso is not None)

    def block(focal: Focal) -> LocalFit:
        distances = scaled_distances(settings, library, focal, past_only)

        def one(choice: Candidates) -> LocalFit:
            sums, unpack = moments.sums(kernel_weights(distances, choice.theta)), moments.unpack
            if unpack is None:
                return _fit_block(library, focal, distances, sums, choice)

            def part(inputs: tuple[Focal, Array]) -> LocalFit:
                focal, places = inputs
                return _fit_block(library, focal, distances[places], unpack(sums, places), choice)

            parts = chunks.split((focal, jnp.arange(width)), solved_together)
            return chunks.join(jax.lax.map(part, parts), width)

        return jax.lax.map(one, candidates)

    # Reverse mode recomputes each block, unless keeping them all takes little memory.
    held = count * len(candidates.theta) * max(moments.floats_each, solver_floats)
    each = block if held <= _MOST_KEPT_FLOATS else jax.checkpoint(block)
    return chunks.join(jax.lax.map(each, chunks.split(focal, width)), count)
