"""Who feels a perturbation (Medeiros et al. 2023; Medeiros and Saavedra 2023)."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import _linalg as la
from .._support import checks
from .._support.arrays import nan_unless, safe_log
from .._support.statistics import average_ranks
from .._support.types import ArrayLike
from ..linearization import Linearization, Propagators, over_windows, resolve_horizon
from .base import HorizonResult, warn_about_delays

if TYPE_CHECKING:
    import pandas as pd

# Its exponential is finite even in float32, so a zero correlation never meets an infinity.
_LARGEST_LOG = 80


class Sensitivity(HorizonResult):
    """The spread Σ = ΦΣ₀Φᵀ of random pulses after the horizon. Axes start (T,) + shape(tau).

    Over a very long horizon `covariance` and `expected` leave the range of a float; the other
    fields do not.

    Attributes:
        covariance: Σ, (..., S, S).
        correlation: Its correlation matrix P, (..., S, S).
        expected: Each species' expected sensitivity Σᵢᵢ, (..., S).
        share: Σᵢᵢ / tr Σ, (..., S).
        rank: 1 for the most sensitive species; ties share their mean rank. (..., S).
        log_volume: log|Σ|, which is `log_variance + log_correlation`.
        log_variance: Σᵢ log Σᵢᵢ, the part due to the species one by one.
        log_correlation: log|P| ≤ 0, the part due to their correlations.
    """

    covariance: Float[Array, "T ... S S"]
    correlation: Float[Array, "T ... S S"]
    expected: Float[Array, "T ... S"]
    share: Float[Array, "T ... S"]
    rank: Float[Array, "T ... S"]
    log_volume: Float[Array, "T ..."]
    log_variance: Float[Array, "T ..."]
    log_correlation: Float[Array, "T ..."]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per time, horizon and species."""
        names = ["expected", "share", "rank", "log_volume", "log_variance", "log_correlation"]
        return self._table(names, by_species=True)


def _spread(
    window: Propagators, initial: Float[Array, "S S #T"] | None
) -> tuple[Array, Array, Array]:
    """The correlation matrix, the log variances and the log volume."""
    # Each row gets its own scale, since one species may fade far faster than the rest.
    columns, log_row = la.normalize(la.transpose(window.pair[:, :, 0]), 1)
    weighted = columns if initial is None else la.matmul(initial, columns)
    scaled = la.matmul(la.transpose(columns), weighted)
    variance = jnp.maximum(la.diagonal(scaled), 0)
    moved = variance > 0
    inverse_sd = jax.lax.rsqrt(jnp.where(moved, variance, 1))
    correlation = nan_unless(moved[:, None] & moved, scaled * inverse_sd[:, None] * inverse_sd)
    log_volume = 2 * window.log_det
    if initial is not None:
        _, log_initial, flat = la.invert(initial)
        log_volume = jnp.where(flat, -jnp.inf, log_volume + log_initial)
    return (
        jnp.clip(correlation, -1, 1),
        safe_log(variance) + 2 * (log_row + window.log_scale[0]),
        jnp.where(window.singular, -jnp.inf, log_volume),
    )


def spread_fields(correlation: Array, logs: Array, log_volume: Array) -> dict[str, Array]:
    """The arrays of a `Sensitivity`."""
    # Σᵢⱼ = Pᵢⱼ·√(ΣᵢᵢΣⱼⱼ)
    pair_logs = (logs[..., None] + logs[..., None, :]) / 2
    plain = jnp.where(jnp.isnan(correlation), 0, correlation)
    covariance = plain * jnp.exp(
        jnp.where(plain == 0, jnp.minimum(pair_logs, _LARGEST_LOG), pair_logs)
    )
    # log|P| = log|Σ| − Σᵢ log Σᵢᵢ
    log_variance = logs.sum(-1)
    log_correlation = jnp.minimum(log_volume - log_variance, 0)
    return {
        "covariance": covariance,
        "correlation": correlation,
        "expected": jnp.exp(logs),
        "share": jax.nn.softmax(logs),
        "rank": average_ranks(-logs),
        "log_volume": log_volume,
        "log_variance": log_variance,
        "log_correlation": nan_unless(jnp.isfinite(log_variance), log_correlation),
    }


def _sensitivities(window: Propagators, initial: Array | None) -> dict[str, Array]:
    known = True
    if initial is not None:
        initial = la.batch_last(initial.reshape(-1, *initial.shape[-2:]))
        known = jnp.isfinite(initial).all((0, 1))
        initial = jnp.where(known, initial, la.identity(initial))
    by_row = (jnp.moveaxis(part, -1, 0) for part in _spread(window, initial))
    fields = spread_fields(*by_row)
    return nan_unless(known, {name: jnp.moveaxis(field, 0, -1) for name, field in fields.items()})


def sensitivity(
    lin: Linearization,
    tau: ArrayLike | None = None,
    *,
    steps: ArrayLike | None = None,
    frozen: bool = False,
    per_row: bool = False,
    covariance: ArrayLike | None = None,
) -> Sensitivity:
    """How far random pulses move each species, and how much the species move together.

    Pulses of covariance Σ₀ spread to Σ = ΦΣ₀Φᵀ. Species i's expected sensitivity is Σᵢᵢ (Medeiros
    et al. 2023). The volume splits as log|Σ| = Σᵢ log Σᵢᵢ + log|P|, with P the correlation matrix
    (Medeiros and Saavedra 2023). It comes from the steps' determinants, so it stays right when Σ
    itself is numerically singular.

    Args:
        lin: The local dynamics.
        tau: Horizons in time units, as for `growth_rates`.
        steps: Horizons as sample counts, in place of `tau`.
        frozen: Hold each row's Jacobian constant over the horizon.
        per_row: The horizons have shape (T,), and each applies to its own row only.
        covariance: Σ₀, (S, S), or one for the pulses at each row, (T, S, S); a row whose Σ₀ holds
            NaN is NaN. The default is the identity. Where the variances differ, divide `expected`
            by them to compare it with the sensitivity of `pulse_statistics`.

    Examples:
        A step that adds the second species to the first doubles the first's variance.

        >>> lin = jp.Linearization.from_jacobians([0, 1], [[[1, 1], [0, 1]]] * 2, "discrete")
        >>> print(jp.sensitivity(lin, steps=1).covariance[0].round(3))
        [[2. 1.]
         [1. 1.]]
    """
    horizon = resolve_horizon(lin, tau, steps, frozen=frozen, per_row=per_row)
    warn_about_delays(lin, horizon)
    initial = None
    if covariance is not None:
        initial = checks.covariances(covariance, "covariance", len(lin.species), len(lin.ts))
    by_row = initial is not None and initial.ndim == 3
    fields = over_windows(_sensitivities, lin, horizon, initial, extra_has_rows=by_row)
    return Sensitivity(**fields, horizon=horizon, labels=lin.labels)
