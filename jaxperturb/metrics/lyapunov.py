"""Lyapunov exponents by repeated orthonormalisation (Benettin et al. 1980)."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _linalg as la
from .._support import checks
from .._support.arrays import concrete, epsilon, nan_unless, safe_log, safe_sqrt
from .._support.errors import warn
from .._support.results import SeriesResult, tidy
from .._support.types import ArrayLike
from ..linearization import Linearization, Propagators
from ..linearization.horizons import check_linearization

if TYPE_CHECKING:
    import pandas as pd

# Gram-Schmidt is unrolled, so its program grows with the species; above this many, QR is used.
_GRAM_SCHMIDT_LIMIT = 6
# A length within this many rounding errors of zero is noise.
_ROUNDING_ERRORS = 1000


class LyapunovSpectrum(SeriesResult):
    """Long-term growth rates per unit time, largest first.

    Attributes:
        exponents: The estimates from the whole trajectory, (k,).
        running: The estimates up to each time, (T, k); NaN during the warm-up.
    """

    exponents: Float[Array, " k"]
    running: Float[Array, "T k"]

    def to_dataframe(self) -> "pd.DataFrame":
        """The running estimates: one row per time and exponent."""
        numbers = {"exponent": 1 + np.arange(self.exponents.shape[-1])}
        return tidy([self.labels.rows(), numbers], {"estimate": self.running})


def _orthonormalize(vectors: Float[Array, "S k"]) -> tuple[Float[Array, "S k"], Float[Array, " k"]]:
    """The Q of a QR decomposition, and the absolute diagonal of its R."""
    if len(vectors) > _GRAM_SCHMIDT_LIMIT:
        basis, triangle = jnp.linalg.qr(vectors)
        return basis, jnp.abs(jnp.diagonal(triangle))
    basis, lengths = [], []
    for vector in vectors.T:
        # A second pass removes what rounding left of the earlier directions.
        for earlier in basis * 2:
            vector = vector - la.total(vector * earlier) * earlier
        lengths.append(safe_sqrt(la.total(vector**2)))
        basis.append(vector / jnp.where(lengths[-1] > 0, lengths[-1], 1))
    return jnp.stack(basis, 1), jnp.stack(lengths)


def log_stretches(steps: Propagators, k: int) -> tuple[Array, Array]:
    """Each step's log stretch of k nested directions, and where rounding has swallowed it."""
    size = len(steps.pair)
    # A coordinate axis can be invariant and so miss a faster direction; a full frame cannot.
    generic = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    # The determinant gives the last exponent exactly, however strong the contraction.
    frame = np.eye(size)[:, :-1] if k == size else generic[:, :k]

    def advance(frame: Array, step: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        matrix, valid = step
        turned, lengths = _orthonormalize(la.matmul(matrix, frame))
        noise = (
            _ROUNDING_ERRORS * epsilon() * la.largest(la.matmul(jnp.abs(matrix), jnp.abs(frame)))
        )
        return jnp.where(valid, turned, frame), (safe_log(lengths), lengths <= noise)

    logs, lost = jnp.zeros((len(steps.valid), 0)), jnp.zeros((len(steps.valid), 0), bool)
    if frame.size:
        inputs = la.batch_first(steps.pair[:, :, 0]), steps.valid
        logs, lost = jax.lax.scan(advance, jnp.asarray(frame), inputs)[1]
    collapsed = (jnp.cumsum(steps.singular & steps.valid) > 0)[:, None]
    logs = jnp.where(lost & collapsed, -jnp.inf, logs + steps.log_scale[0, :, None])
    lost &= ~collapsed
    if k == size:
        others = jnp.where(jnp.isfinite(logs), logs, 0).sum(1, keepdims=True)
        flat = steps.singular[:, None] | jnp.isneginf(logs).any(1, keepdims=True)
        logs = jnp.hstack([logs, jnp.where(flat, -jnp.inf, steps.log_det[:, None] - others)])
        lost = jnp.hstack([lost, lost.any(1, keepdims=True)])
    return logs, lost


@eqx.filter_jit
def _spectrum(steps: Propagators, ts: Array, warmup: Array, k: int) -> tuple[Array, Array, Array]:
    logs, lost = log_stretches(steps, k)
    counted = (steps.valid & (ts[:-1] - ts.min() >= warmup * (1 - 1e-9)))[:, None]
    elapsed = jnp.cumsum(jnp.where(counted, steps.duration[:, None], 0), 0)
    totals = jnp.cumsum(jnp.where(counted, logs, 0), 0)
    finite = jnp.isfinite(totals)
    running = jnp.where(finite, totals, 0) / jnp.where(elapsed > 0, elapsed, 1)
    running = jnp.where(finite, running, -jnp.inf)
    spoilt = jnp.cumsum(counted & lost, 0) > 0
    running = nan_unless((elapsed > 0) & ~spoilt, running)
    running = jnp.pad(running, [(1, 0), (0, 0)], constant_values=jnp.nan)
    running = running[:, jnp.argsort(-running[-1])]
    return running[-1], running, spoilt[-1].any()


def lyapunov_spectrum(
    lin: Linearization, *, warmup: ArrayLike = 0.0, k: int | None = None
) -> LyapunovSpectrum:
    """The Lyapunov exponents along a trajectory. Gaps are skipped, and replicates pooled.

    Each step moves an orthonormal frame, ΦₜQₜ = Qₜ₊₁Rₜ, and exponent i is Σₜ log|Rₜ[i, i]| over the
    time that has passed (Benettin et al. 1980).

    Args:
        lin: The local dynamics.
        warmup: A length of time at the start that is not counted, while the trajectory and the
            directions settle.
        k: How many of the largest exponents to compute; all by default.

    Examples:
        A constant step has the logarithms of its eigenvalues, here ±log((3 + √5)/2).

        >>> steps = [[[2, 1], [1, 1]]] * 30
        >>> lin = jp.Linearization.from_jacobians(np.arange(30), steps, "discrete")
        >>> print(jp.lyapunov_spectrum(lin, warmup=10).exponents.round(3))
        [ 0.962 -0.962]
    """
    check_linearization(lin)
    size = len(lin.species)
    k = size if k is None else checks.count(k, "k")
    checks.in_range(k, "k", 1, size)
    warmup, ts = checks.array(warmup, "warmup", []), concrete(lin.ts)
    if len(lin.ts) < 2:
        raise ValueError("Lyapunov exponents need at least two times")
    checks.in_range(warmup, "warmup", 0, np.inf if ts is None else ts[:-1].max() - ts.min())
    exponents, running, spoilt = _spectrum(lin.propagators, lin.ts, warmup, k)
    if concrete(spoilt):
        warn(
            "some exponents are NaN because single steps contract so strongly that rounding hides "
            "the slower directions; linearize at more closely spaced times, or lower k"
        )
    return LyapunovSpectrum(exponents=exponents, running=running, labels=lin.labels)
