"""Weighted least squares and the elastic net, for a batch of focal points.

Each problem is to minimise ½ βᵀGβ − cᵀβ + Σ l1·|β|, where the Gram matrix G includes any ridge.
The solvers are never differentiated: `with_derivative` supplies the derivative of the solution.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ... import _linalg as la
from ..._support import chunks
from ..._support.arrays import epsilon

_MOST_LASSO_ROUNDS = 500
# With more predictors than this, LAPACK's solve beats multiplying by the inverse.
_MOST_INVERTED = 16
# The floats of the data of the fits that are redone together.
_REDONE_FLOATS = 10_000

# Tolerances are these powers of the machine epsilon, so that they suit both precisions.
# A relative pivot below this has lost more than 40% of its digits to cancellation.
_DOUBTFUL_PIVOT = 0.4
# A variance this small counts as zero. It is above rounding error, and far below a sound pivot.
_ZERO_VARIANCE = 0.8
# A relative singular value this small counts as zero.
_ZERO_SINGULAR_VALUE = 0.65
# The relative error allowed in the elastic net's optimality conditions.
_OPTIMALITY = 0.7

# The slopes, the projectors, and which fits are still to be redone.
_Redoing = tuple[Array, Array, Array]
# The slopes, which of them are optimal, and the rounds so far.
_Descent = tuple[Array, Array, Array | int]
# The arguments of `with_derivative`, or their tangents.
_Solved = tuple[Array, Array, Array, Array | None, Array]


def add_diagonal(gram: Array, diagonal: Array) -> Array:
    return gram + la.identity(gram) * diagonal[:, None]


def damp(gram: Float[Array, "P P F"], size: Float[Array, "P F"]) -> Float[Array, "P P F"]:
    """Add just enough to the diagonal to outweigh rounding, even where `size` is zero."""
    return add_diagonal(gram, epsilon() ** _ZERO_VARIANCE * (size + epsilon() ** _DOUBTFUL_PIVOT))


def rank_revealing(
    x: Float[Array, "N P"], y: Float[Array, "N S"], weights: Float[Array, " N"], ridge: Array
) -> tuple[Float[Array, "P S"], Float[Array, "P P"]]:
    """One fit by QR and SVD: the least-norm slopes, and the projector onto what is determined."""
    size, weights = x.shape[1], weights / jnp.maximum(weights.sum(), 1e-30)
    data = jnp.concatenate([x, y], 1)
    data = (data - jnp.matmul(weights, data, precision="highest")) * jnp.sqrt(weights)[:, None]
    # A ridge is least squares with the further rows √ridge·β = 0.
    prior = jnp.pad(jnp.diag(jnp.sqrt(ridge)), [(0, 0), (0, y.shape[1])])
    triangle = jnp.linalg.qr(jnp.concatenate([data, prior]), mode="r")[:size]
    left, values, right = jnp.linalg.svd(triangle[:, :size])
    kept = values > epsilon() ** _ZERO_SINGULAR_VALUE * jnp.maximum(values[0], 1)
    inverse = jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)
    with jax.default_matmul_precision("highest"):
        slopes = (right.T * inverse) @ (left.T @ triangle[:, size:])
        return slopes, jnp.where(kept, right.T, 0) @ right


def _solve_with_pivots(gram: Array, cross: Array) -> tuple[Array, Float[Array, "P F"]]:
    if len(gram) <= _MOST_INVERTED:
        inverse, pivots = la.invert_positive(gram)
        return la.matmul(inverse, cross), pivots
    factor = jax.lax.linalg.cholesky(la.batch_first(gram), symmetrize_input=False)
    slopes = jax.scipy.linalg.cho_solve((factor, True), la.batch_first(cross))
    return la.batch_last(slopes), jnp.diagonal(factor, 0, -2, -1).T ** 2


def least_squares(
    gram: Float[Array, "P P F"],
    cross: Float[Array, "P S F"],
    size: Float[Array, "P F"],
    redo: Callable[[Array, Array], tuple[Array, Array]],
    rows: int,
) -> tuple[Float[Array, "P S F"], Float[Array, "P P F"]]:
    """Slopes and projectors by the normal equations, or by `redo` where those lose digits.

    `size` is the Gram diagonal before centring, which sets the rounding error of the pivots.
    `redo(f, wanted)` fits point f to `rows` pairs. It must compute with `wanted`: given one point
    only, XLA would otherwise lift it out of the loop, and run it whether needed or not.
    """
    slopes, pivots = _solve_with_pivots(gram, cross)
    doubtful = ~(pivots > epsilon() ** _DOUBTFUL_PIVOT * size + epsilon() ** _ZERO_VARIANCE).all(0)
    predictors, species, count = cross.shape
    width = chunks.chunk_size(count, rows * (predictors + species), _REDONE_FLOATS)

    def redo_next(state: _Redoing) -> _Redoing:
        slopes, projector, doubtful = state
        # The first that are doubtful. Spare places point past the end, so sound fits are kept.
        f = (jnp.cumsum(doubtful) <= jnp.arange(width)[:, None]).sum(1)
        new_slopes, new_projector = jax.vmap(redo, out_axes=-1)(
            jnp.minimum(f, count - 1), f < count
        )
        return (
            slopes.at[..., f].set(new_slopes, mode="drop"),
            projector.at[..., f].set(new_projector, mode="drop"),
            doubtful & (jnp.arange(count) > f[-1]),
        )

    start = (slopes, la.identity(gram), doubtful)
    return jax.lax.while_loop(lambda state: state[2].any(), redo_next, start)[:2]


def _solve_on(active: Bool[Array, "P S F"], damped: Array, rhs: Array) -> Array:
    """Solve each species' equations for its active predictors only."""
    gram = jnp.broadcast_to(damped[:, :, None], (len(active), *active.shape))
    gram = jnp.where(active[:, None] & active, gram, la.identity(gram))
    return la.solve_positive(gram, jnp.where(active, rhs, 0))


def elastic_net(
    gram: Float[Array, "P P F"],
    damped: Float[Array, "P P F"],
    cross: Float[Array, "P S F"],
    l1: Float[Array, "P S F"],
    start: Float[Array, "P S F"],
) -> tuple[Float[Array, "P S F"], Bool[Array, " F"]]:
    """The solution, and where it met the optimality conditions.

    Each round is some coordinate descent, which picks the active set, and then a Newton step
    on that set, cut short where a slope would change sign (Lee et al. 2007). Neither can raise the
    objective, and the Newton step makes the result exact rather than merely close.
    """

    # Sweeps are cheap beside a Newton step, the more so the more predictors there are.
    sweeps = jnp.tile(jnp.arange(len(gram)), 1 + len(gram) // 8)

    def coordinate(slopes: Array, k: Array) -> tuple[Array, None]:
        """The best βₖ given the others, by soft thresholding."""
        downhill = cross[k] - la.total(gram[k][:, None] * slopes) + damped[k, k] * slopes[k]
        shrunk = jnp.sign(downhill) * jnp.maximum(jnp.abs(downhill) - l1[k], 0) / damped[k, k]
        return slopes.at[k].set(shrunk), None

    def optimal(slopes: Array) -> Array:
        """c − Gβ = l1·sign β where β ≠ 0, and |c − Gβ| ≤ l1 where β = 0."""
        downhill = cross - la.matmul(gram, slopes)
        excess = jnp.where(
            slopes == 0, jnp.abs(downhill) - l1, jnp.abs(downhill - l1 * jnp.sign(slopes))
        )
        size = jnp.abs(cross) + la.matmul(jnp.abs(damped), jnp.abs(slopes))
        return (excess <= epsilon() ** _OPTIMALITY * size).all(0)

    def improve(state: _Descent) -> _Descent:
        old, done, rounds = state
        slopes = jax.lax.scan(coordinate, old, sweeps)[0]
        downhill = cross - la.matmul(gram, slopes) - l1 * jnp.sign(slopes)
        step = _solve_on(slopes != 0, damped, downhill)
        reach = jnp.where(slopes * step < 0, -slopes / step, jnp.inf)
        length = jnp.minimum(-la.largest(-reach), 1)
        slopes = jnp.where(done, old, jnp.where(reach <= length, 0, slopes + length * step))
        return slopes, done | optimal(slopes), rounds + 1

    def unfinished(state: _Descent) -> Array:
        _, done, rounds = state
        return ~done.all() & (rounds < _MOST_LASSO_ROUNDS)

    slopes, done, _ = jax.lax.while_loop(unfinished, improve, (start, (l1 == 0).all(0), 0))
    return slopes, done.all(0)


@jax.custom_jvp
def with_derivative(
    slopes: Array, damped: Array, cross: Array, l1: Array | None, projector: Array
) -> Array:
    """`slopes` unchanged, with the derivative that the optimality conditions imply."""
    return slopes


@with_derivative.defjvp
def _with_derivative_jvp(primals: _Solved, tangents: _Solved) -> tuple[Array, Array]:
    """G·dβ = dc − dG·β − dl1·sign β, on the slopes that the lasso leaves free."""
    slopes = with_derivative(*primals)
    _, damped, _, l1, projector = primals
    _, gram_change, cross_change, l1_change, _ = tangents
    downhill = cross_change - la.matmul(gram_change, slopes)
    if l1 is None or l1_change is None:
        return slopes, la.matmul(projector, la.matmul(la.invert_positive(damped)[0], downhill))
    change = _solve_on(slopes != 0, damped, downhill - l1_change * jnp.sign(slopes))
    return slopes, jnp.where(l1 == 0, la.matmul(projector, change), change)
