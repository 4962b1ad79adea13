"""The covariance that continual noise builds up along a trajectory."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._linalg.lyapunov_equation import noise_integral
from .._support.arrays import by_precision, concrete, nan_unless, with_exact_products
from .._support.errors import warn
from .._support.results import SeriesResult, tidy
from .._support.types import ArrayLike
from ..linearization import Linearization
from ..linearization.horizons import require_jacobians
from .noise import Scaling, as_shares, noise_at_rows

if TYPE_CHECKING:
    import pandas as pd

# Within an interval of a flow, J and the noise are interpolated over this many pieces.
_PIECES = 4
# The relative error of the propagators that the pieces give, on average, which earns a warning.
_MOST_MISMATCH = 0.02


class Variability(SeriesResult):
    """The spread that continual noise has built up since the start of each run.

    Attributes:
        covariance: C, (T, S, S). It is zero at the first row, and again after a gap.
        variance: Each species' variance Cᵢᵢ, (T, S).
        suffered: Each species' share of the summed variance, Cᵢᵢ / tr C. (T, S).
        caused: The share of tr C that comes from the noise in each species, (T, S). A covariance
            between two species' noise counts half for each, so a share can be negative.
    """

    covariance: Float[Array, "T S S"]
    variance: Float[Array, "T S"]
    suffered: Float[Array, "T S"]
    caused: Float[Array, "T S"]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per time and species."""
        columns = {name: getattr(self, name) for name in ("variance", "suffered", "caused")}
        return tidy([self.labels.rows(), {"species": self.species}], columns)


class _Interval(NamedTuple):
    step: Array
    duration: Array
    valid: Array
    # At both ends.
    noise: Array
    jacobians: Array | None


def _by_source(noise: Float[Array, "S S"]) -> Float[Array, "S S S"]:
    """Matrices that sum to the noise, each with one species' row and column."""
    rows = jnp.eye(len(noise))[:, :, None] * noise
    return (rows + rows.mT) / 2


def _mismatch(estimate: Array, step: Array) -> Array:
    size = jnp.maximum(jnp.abs(estimate).max(), jnp.abs(step).max())
    return jax.lax.stop_gradient(jnp.abs(estimate - step).max() / (size + 1e-12))


def _added_by_flow(interval: _Interval) -> tuple[Array, Array]:
    """What each source adds over the interval, and a measure of the relative error in that."""
    assert interval.jacobians is not None
    exponents, noise = (x * interval.duration for x in (interval.jacobians, interval.noise))
    # A step that was built from one Jacobian holds it throughout.
    held = noise_integral(exponents[0], 0 * noise[0])[0]
    is_held = _mismatch(held, interval.step) < by_precision(1e-11, 1e-5)
    exponents = jnp.where(is_held, exponents[0], exponents)

    def piece(sofar: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], None]:
        exponent, inflow = (
            ((1 - share) * x[0] + share * x[1]) / _PIECES for x in (exponents, noise)
        )
        step, added = noise_integral(exponent, _by_source(inflow))
        return (step @ sofar[0], step @ sofar[1] @ step.T + added), None

    start = jnp.eye(len(held)), 0 * _by_source(held)
    step, added = jax.lax.scan(piece, start, (jnp.arange(_PIECES) + 0.5) / _PIECES)[0]
    return added, _mismatch(step, interval.step)


def _intervals(lin: Linearization, noise: Array) -> _Interval:
    def ends(rows: Array) -> Array:
        return jnp.stack([rows[:-1], rows[1:]], 1)

    valid, jacobians = lin.propagators.valid, None
    if lin.time == "continuous":
        assert lin.jacobians is not None
        jacobians = ends(lin.jacobians)
        jacobians = jnp.where(jnp.isfinite(jacobians), jacobians, jacobians[:, :1])
        jacobians = jnp.where(valid[:, None, None, None], jacobians, 0)
    # The row before a gap may lead to a state that is not known.
    known = jnp.isfinite(lin.states[1:]).all(1)[:, None, None, None]
    return _Interval(
        step=jnp.where(valid[:, None, None], lin.steps, 0),
        duration=jnp.where(valid, lin.propagators.duration, 0),
        valid=valid,
        noise=jnp.where(known, ends(noise), noise[:-1, None]),
        jacobians=jacobians,
    )


@eqx.filter_jit
@with_exact_products
def _built_up(lin: Linearization, noise: Array) -> tuple[dict[str, Array], Array]:
    def advance(carry: tuple[Array, Array], interval: _Interval) -> tuple[tuple, tuple]:
        """In chaos C outgrows any float, so its size is split off as a logarithm."""
        parts, log_size = carry
        if interval.jacobians is None:
            added, mismatch = _by_source(interval.noise[1]) * interval.duration, 0.0
        else:
            added, mismatch = _added_by_flow(interval)
        log_size = jnp.where(interval.valid, log_size, 0)
        parts = interval.step @ parts @ interval.step.T + added * jnp.exp(-log_size)
        size = jax.lax.stop_gradient(jnp.abs(parts).max())
        shift = jnp.maximum(jnp.log(size), -log_size)
        parts, log_size = parts * jnp.exp(-shift), log_size + shift
        return (parts, log_size), (parts.sum(0), jnp.trace(parts, 0, 1, 2), log_size, mismatch)

    intervals = _intervals(lin, noise)
    start = 0 * _by_source(noise[0]), jnp.zeros(())
    *rows, mismatch = jax.lax.scan(jax.checkpoint(advance), start, intervals)[1]
    scaled, caused, log_size = (jnp.insert(part, 0, 0, 0) for part in rows)
    in_a_run = jnp.append(intervals.valid, False) | jnp.insert(intervals.valid, 0, False)
    covariance = nan_unless(in_a_run[:, None, None], scaled * jnp.exp(log_size)[:, None, None])
    fields = {
        "covariance": covariance,
        "variance": jnp.diagonal(covariance, 0, 1, 2),
        "suffered": as_shares(jnp.diagonal(scaled, 0, 1, 2)),
        "caused": as_shares(caused),
    }
    return fields, jnp.mean(mismatch, where=intervals.valid)


def _check_every_iteration(lin: Linearization) -> None:
    durations, valid = concrete(lin.propagators.duration), concrete(lin.propagators.valid)
    if lin.jacobian_interval is None or durations is None or valid is None:
        return
    if not np.allclose(durations[valid], lin.jacobian_interval):
        raise ValueError(
            "noise enters at every iteration of a map, and these times skip some; linearize at "
            "times 1 apart"
        )


def variability(
    lin: Linearization, covariance: ArrayLike | None = None, *, scaling: Scaling = "additive"
) -> Variability:
    """How far weak, continual noise has spread the community by each time, and through whom.

    With N the noise's covariance per unit time, a flow has dC/dt = JC + CJᵀ + N, and discrete time
    has C(t + Δt) = ΦCΦᵀ + NΔt. Between a flow's rows, J and N are interpolated, so the error falls
    as the square of the spacing; a warning says when the rows are too far apart.

    On a cycle or in chaos, C grows without bound, as the phase drifts. It then holds only while it
    is small. For its limit at an equilibrium, see `stationary_variability`.

    Args:
        lin: The local dynamics.
        covariance: Σ, per unit time: one variance, one per species, or a matrix. By default, 1.
        scaling: `"additive"` for N = Σ. With `"demographic"` each species' noise is multiplied by
            the square root of its state, and with `"proportional"` by its state (Arnoldi et al.
            2019). `simulate(noise=σ)` is `"proportional"`, with a covariance of σ².

    Examples:
        A population that returns at the rate 1 has the variance (1 − exp(−2t))/2.

        >>> lin = jp.Linearization.from_jacobians([0, 1, 9], np.full((3, 1, 1), -1.0))
        >>> print(jp.variability(lin).variance.ravel().round(3))
        [0.    0.432 0.5  ]
    """
    noise = noise_at_rows(lin, covariance, scaling)
    if len(lin.ts) < 2:
        raise ValueError("variability needs two times or more; use stationary_variability for one")
    if lin.time == "continuous":
        require_jacobians(lin, "the variability of a flow")
    _check_every_iteration(lin)
    fields, mismatch = _built_up(lin, noise)
    if (error := concrete(mismatch)) is not None and error > _MOST_MISMATCH:
        warn(
            f"the dynamics change so much between rows that the variability may be off by "
            f"{error:.0%} or more; linearize at more closely spaced times"
        )
    return Variability(**fields, labels=lin.labels)
