"""How fast small perturbations grow (Medeiros, Neubert, Sosik and Munch, Ecology Letters)."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._support import checks
from .._support.arrays import as_float, concrete, nan_unless, safe_log
from .._support.types import ArrayLike
from ..linearization import Horizon, Linearization, Propagators, over_windows, resolve_horizon
from ..linearization.horizons import require_jacobians
from .base import HorizonResult, warn_about_delays

if TYPE_CHECKING:
    import pandas as pd


class GrowthRates(HorizonResult):
    """Growth rates of a pulse at each time, per unit time. Shapes are (T,) + shape(tau).

    Attributes:
        min: The rate in the most damped direction; -inf if a step is singular.
        median: The rate of the mean squared size of random pulses. It approximates their median
            rate and bounds their mean rate from above.
        max: The rate in the most amplified direction.
    """

    min: Float[Array, "T ..."]
    median: Float[Array, "T ..."]
    max: Float[Array, "T ..."]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per time and horizon."""
        return self._table(["min", "median", "max"])


class _Rates(NamedTuple):
    min: Array
    median: Array
    max: Array


class _Moment(NamedTuple):
    """M = Σ₀ + μ₀μ₀ᵀ at unit trace, for all rows or for each; a stand-in where not `known`."""

    matrix: Float[Array, "S S #T"]
    known: Bool[Array, " #T"]


def window_rates(window: Propagators, moment: _Moment | None) -> _Rates:
    # σ₁² is the top eigenvalue of ΦᵀΦ, and the σ₁ of the inverse is 1/σ_S.
    gram = la.matmul(la.transpose(window.pair), window.pair)
    extremes = (safe_log(la.top_eigenvalue(gram)) / 2 + window.log_scale) / window.duration
    forward = gram[:, :, 0]
    # tr ΦMΦᵀ, for M of unit trace.
    if moment is None:
        mean_square = la.total(la.diagonal(forward)) / len(gram)
    else:
        mean_square = jnp.maximum(la.total(forward * moment.matrix, 2), 0)
    median = (safe_log(mean_square) / 2 + window.log_scale[0]) / window.duration
    return _Rates(
        min=jnp.where(window.singular, -jnp.inf, -extremes[1]),
        median=median if moment is None else nan_unless(moment.known, median),
        max=extremes[0],
    )


@eqx.filter_jit
def _instant_rates(jacobians: Array, moment: _Moment | None) -> _Rates:
    """The limit τ → 0: the extreme eigenvalues of (J + Jᵀ)/2, and tr JM."""
    present = jnp.isfinite(jacobians).all((1, 2))
    jacobians = la.batch_last(jnp.where(present[:, None, None], jacobians, 0))
    symmetric = (jacobians + la.transpose(jacobians)) / 2
    if moment is None:
        median = la.total(la.diagonal(symmetric)) / len(symmetric)
    else:
        median = nan_unless(moment.known, la.total(symmetric * moment.matrix, 2))
    least, greatest = la.top_eigenvalue(jnp.stack([-symmetric, symmetric], 2))
    return nan_unless(present, _Rates(min=-least, median=median, max=greatest))


@jax.jit
def _unit_moment(covariance: Array, mean: Array) -> tuple[_Moment, Array]:
    """Also the rows whose moment is zero."""
    size = mean.shape[-1]
    covariance, mean = la.batch_last(covariance.reshape(-1, size, size)), mean.reshape(-1, size).T
    given = jnp.isfinite(covariance).all((0, 1)) & jnp.isfinite(mean).all(0)
    mean = jnp.where(given, mean, 0)
    moment = jnp.where(given, covariance, 0) + mean[:, None] * mean
    trace = la.total(la.diagonal(moment))
    known = trace > 0
    matrix = jnp.where(known, moment / jnp.where(known, trace, 1), la.identity(moment) / size)
    return _Moment(matrix, known), given & ~known


def _second_moment(
    covariance: ArrayLike | None, mean: ArrayLike | None, lin: Linearization
) -> _Moment | None:
    """None for the default, which needs no weighting."""
    if covariance is None and mean is None:
        return None
    rows, size = len(lin.ts), len(lin.species)
    moment, zero = _unit_moment(
        checks.covariances(
            np.eye(size) if covariance is None else covariance, "covariance", size, rows
        ),
        checks.shared_or_by_row(np.zeros(size) if mean is None else mean, "mean", [size], rows),
    )
    if (host := concrete(zero)) is not None and host.any():
        place = f" in row {host.argmax()}" if len(host) > 1 else ""
        remedy = "; put NaN there to skip the row" if place else ""
        raise ValueError(
            f"covariance and mean are both zero{place}, which describes no pulse{remedy}"
        )
    return moment


def _window_rates(lin: Linearization, horizon: Horizon, moment: _Moment | None) -> _Rates:
    by_row = moment is not None and len(moment.known) > 1
    return over_windows(window_rates, lin, horizon, moment, extra_has_rows=by_row)


def _with_zero_horizons(
    lin: Linearization, horizon: Horizon, zero: np.ndarray, moment: _Moment | None
) -> _Rates:
    if lin.time != "continuous":
        raise ValueError("tau = 0 needs continuous time; the shortest discrete horizon is steps=1")
    shape = (len(lin.ts), *horizon.shape)
    instant = jax.tree.map(
        lambda rate: jnp.broadcast_to(rate.reshape(-1, *[1] * len(horizon.shape)), shape),
        _instant_rates(require_jacobians(lin, "tau = 0"), moment),
    )
    if zero.all():
        return instant
    taus = np.asarray(horizon.values)
    positive = dataclasses.replace(horizon, values=as_float(np.where(zero, np.nanmax(taus), taus)))
    rates = _window_rates(lin, positive, moment)
    return jax.tree.map(lambda limit, rate: jnp.where(zero, limit, rate), instant, rates)


def growth_rates(
    lin: Linearization,
    tau: ArrayLike | None = None,
    *,
    steps: ArrayLike | None = None,
    frozen: bool = False,
    per_row: bool = False,
    covariance: ArrayLike | None = None,
    mean: ArrayLike | None = None,
) -> GrowthRates:
    """The least, typical and greatest growth rate of a small pulse at each time.

    With Φ the propagator over the horizon, these are log σ_S(Φ)/τ, log(tr ΦMΦᵀ / tr M)/2τ and
    log σ₁(Φ)/τ, where M = Σ₀ + μ₀μ₀ᵀ (Medeiros, Neubert, Sosik and Munch). They are accurate
    at any horizon. A window that runs off the end, across a gap or across replicates gives NaN.

    Args:
        lin: The local dynamics.
        tau: Horizons in time units, of any shape. Each must be a whole number of sampling
            intervals, except for a frozen flow. For a flow, 0 gives the instantaneous limit.
        steps: Horizons as sample counts, in place of `tau`; for uneven times.
        frozen: Hold each row's Jacobian constant over the horizon. This is an approximation, but
            it needs nothing later than the row itself.
        per_row: The horizons have shape (T,), and each applies to its own row only.
        covariance: Σ₀, the covariance of the pulses, (S, S), or one for the pulses at each row,
            (T, S, S). The default is the identity. It affects only the median, which is NaN in a
            row whose Σ₀ holds NaN.
        mean: μ₀, their mean, (S,) or likewise (T, S). The default is zero.

    Examples:
        Both eigenvalues here are −1, yet a pulse can grow at first, at the reactivity −1 + 3/2.

        >>> lin = jp.Linearization.from_jacobians([0, 1], [[[-1, 3], [0, -1]]] * 2)
        >>> rates = jp.growth_rates(lin, tau=[0, 1, 10], frozen=True)
        >>> print(rates.max[0].round(2))
        [ 0.5   0.19 -0.66]
    """
    horizon = resolve_horizon(lin, tau, steps, frozen=frozen, per_row=per_row, allow_zero=True)
    warn_about_delays(lin, horizon)
    moment = _second_moment(covariance, mean, lin)
    values = concrete(horizon.values)
    if values is not None and (values == 0).any():
        rates = _with_zero_horizons(lin, horizon, values == 0, moment)
    else:
        rates = _window_rates(lin, horizon, moment)
    return GrowthRates(
        min=rates.min, median=rates.median, max=rates.max, horizon=horizon, labels=lin.labels
    )
