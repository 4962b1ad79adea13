"""Covariant Lyapunov vectors, by a pass forward and a pass back (Ginelli et al. 2007)."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._support import checks
from .._support.arrays import concrete, epsilon, nan_unless, safe_sqrt, with_exact_products
from .._support.errors import warn
from .._support.results import SeriesResult, tidy
from ..linearization import Linearization, Propagators
from ..linearization.horizons import check_linearization

if TYPE_CHECKING:
    import pandas as pd

# Each pass starts from several guesses. Where their results agree, the guess has been forgotten.
_GUESSES = 3
# A pivot this many rounding errors from zero says nothing of its direction.
_ROUNDING_ERRORS = 1000


class CovariantVectors(SeriesResult):
    """The directions that the dynamics carry into each other, the fastest growing first.

    A vector is NaN where it is not known to within the tolerance: near the ends of each run, and
    wherever two exponents are equal, as in a spiral, which has a plane but no direction.

    Attributes:
        vectors: `[t, k]` is the k-th unit vector at row t. Its sign is arbitrary. (T, S, S).
        rates: Each vector's growth rate over the next step, (T, S). Their means over time are the
            Lyapunov exponents.
        error: The sine of the angle between results from different starting guesses, (T, S).
    """

    vectors: Float[Array, "T S S"]
    rates: Float[Array, "T S"]
    error: Float[Array, "T S"]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per time, vector and species."""
        numbers = {"vector": 1 + np.arange(len(self.species))}
        columns = {"vectors": self.vectors, "rates": self.rates, "error": self.error}
        return tidy([self.labels.rows(), numbers, {"species": self.species}], columns)


def _unit_columns(matrix: Array) -> tuple[Array, Array]:
    """And the logs of their lengths."""
    matrix, log_peak = la.normalize(matrix, 1)
    lengths = jnp.linalg.norm(matrix, axis=0)
    return matrix / lengths, log_peak + jnp.log(lengths)


def _from_guess(steps: Propagators, frame: Array, mixture: Array) -> tuple[Array, Array, Array]:
    """The vectors as columns, their log growth in each step, and where rounding has spoilt it."""

    def forward(basis: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        matrix, valid = step
        turned, triangle = jnp.linalg.qr(jnp.where(valid, matrix @ basis, frame))
        pivots, noise = jnp.diag(triangle), epsilon() * jnp.abs(matrix).max()
        lost = valid & (jnp.abs(pivots) < _ROUNDING_ERRORS * noise)
        triangle += jnp.diag(jnp.where(jnp.abs(pivots) < noise, noise - pivots, 0))
        return turned, (turned, triangle, lost)

    def backward(later: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        triangle, valid = step
        earlier, log_length = _unit_columns(jax.scipy.linalg.solve_triangular(triangle, later))
        earlier = jnp.where(valid, earlier, mixture)
        return earlier, (earlier, -log_length)

    matrices = la.batch_first(steps.pair[:, :, 0])
    bases, triangles, lost = jax.lax.scan(forward, frame, (matrices, steps.valid))[1]
    mixtures, logs = jax.lax.scan(backward, mixture, (triangles, steps.valid), reverse=True)[1]
    vectors = jnp.concatenate([frame[None], bases]) @ jnp.concatenate([mixtures, mixture[None]])
    return vectors, logs + steps.log_scale[0, :, None], lost


@eqx.filter_jit
@with_exact_products
def _covariant(steps: Propagators, tolerance: Array) -> dict[str, Array]:
    size = len(steps.pair)
    frames, mixtures = np.random.default_rng(0).normal(size=(2, _GUESSES, size, size))
    mixtures = np.triu(mixtures) / np.linalg.norm(np.triu(mixtures), axis=1, keepdims=True)
    guesses = jnp.asarray(np.linalg.qr(frames)[0]), jnp.asarray(mixtures)
    vectors, logs, lost = jax.lax.map(lambda guess: _from_guess(steps, *guess), guesses)
    first, others = jax.lax.stop_gradient((vectors[0], vectors[1:]))
    across = others - first * (first * others).sum(-2, keepdims=True)
    error = safe_sqrt((across**2).sum(-2)).max(0)
    in_a_run = jnp.append(steps.valid, False) | jnp.insert(steps.valid, 0, False)
    known = (error <= tolerance) & in_a_run[:, None]
    measured = known[:-1] & steps.valid[:, None] & ~lost[0]
    rates = logs[0] / jnp.where(steps.valid, steps.duration, 1)[:, None]
    return {
        "vectors": nan_unless(known[..., None], vectors[0].mT),
        "rates": jnp.pad(nan_unless(measured, rates), [(0, 1), (0, 0)], constant_values=jnp.nan),
        "error": nan_unless(in_a_run[:, None], error),
    }


def covariant_vectors(lin: Linearization, *, tolerance: float = 1e-3) -> CovariantVectors:
    """The direction that belongs to each Lyapunov exponent, at each time.

    Each step carries a vector into its successor, Φₜvₖ(t) ∝ vₖ(t + 1), as a constant matrix does
    its eigenvectors. On a cycle or a chaotic attractor of a flow, the one with exponent zero lies
    along the flow. A vector depends on both the past and the future, so allow spare rows at either
    end: about 7 / the gap between neighbouring exponents, in time units.

    Args:
        lin: The local dynamics.
        tolerance: The largest `error` that is accepted; 1 accepts all.

    Examples:
        Under a constant step they are its eigenvectors, which need not be at right angles.

        >>> steps = [[[2, -1.5], [0, 0.5]]] * 40
        >>> lin = jp.Linearization.from_jacobians(np.arange(40), steps, "discrete")
        >>> print(abs(jp.covariant_vectors(lin).vectors[20]).round(3))
        [[1.    0.   ]
         [0.707 0.707]]
    """
    check_linearization(lin)
    if len(lin.ts) < 2:
        raise ValueError("covariant vectors need at least two times")
    limit = checks.array(tolerance, "tolerance", [])
    checks.in_range(limit, "tolerance", strict=True)
    fields = _covariant(lin.propagators, limit)
    vectors = concrete(fields["vectors"])
    if vectors is not None and (unknown := np.isnan(vectors).all((0, 2))).any():
        warn(
            f"vector(s) {', '.join(map(str, 1 + np.flatnonzero(unknown)))} are NaN at every time: "
            "the run is too short to tell their exponents apart, or these are equal, as in a spiral"
        )
    return CovariantVectors(**fields, labels=lin.labels)
