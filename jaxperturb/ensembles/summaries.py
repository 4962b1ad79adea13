"""`pulse_statistics`: pulse ensembles reduced as they run."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._solve.solver import SolverLike
from .._support import checks, chunks
from .._support.arrays import cast_float, concrete, floats_to_arrays, nan_unless
from .._support.errors import warn
from .._support.failures import solved
from .._support.results import tidy
from .._support.types import ArrayLike
from ..metrics.base import HorizonResult
from ..models.base import ModelLike
from ..pulses import Sampler
from .trials import PulseProtocol, PulseRuns, Runner, prepare, state_axis

if TYPE_CHECKING:
    import pandas as pd


class PulseStatistics(HorizonResult):
    """Summaries over the pulses at each of n states. `...` stands for shape(tau).

    Attributes:
        quantiles: The levels of the quantiles, (Q,).
        growth_rate: Those quantiles of the pulses' growth rates, (n, ..., Q). NaN if any pulse has
            shrunk into rounding error.
        sensitivity: Each species' mean squared deviation at the end over that at the start,
            (n, ..., S).
        covariance: The sample covariance of the final deviations, (n, ..., S, S).
        failed: How many pulses could not be solved or drawn, and were left out. (n,).
    """

    growth_rate: Float[Array, "n ... Q"]
    sensitivity: Float[Array, "n ... S"]
    covariance: Float[Array, "n ... S S"]
    failed: Int[Array, " n"]
    quantiles: Float[Array, " Q"]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per state, horizon and species, with a column for each quantile."""
        rates = np.moveaxis(self.horizon.table_column(self.growth_rate), -1, 0)
        levels = np.asarray(self.quantiles)
        columns = {f"growth_rate_{q:g}": rate for q, rate in zip(levels, rates, strict=True)}
        columns |= {
            "sensitivity": self.horizon.table_column(self.sensitivity),
            "failed": self.failed,
        }
        axes = self.horizon.table_axes(state_axis(self.labels))
        return tidy([*axes, {"species": self.species}], columns)


class _Moments(NamedTuple):
    """Counts, means and centred products, which chunks can pool without cancellation."""

    pulses: Float[Array, ""]
    mean: Float[Array, "H S"]
    products: Float[Array, "H S S"]
    initial_squares: Float[Array, " S"]


class _Summaries(NamedTuple):
    """The arrays of a `PulseStatistics`."""

    growth_rate: Array
    sensitivity: Array
    covariance: Array
    failed: Array


def _moments(runs: PulseRuns, counted: Array) -> _Moments:
    deviation, count = jnp.where(counted, runs.deviation, 0), cast_float(counted).sum()
    mean = deviation.sum(-1) / jnp.maximum(count, 1)
    centred = jnp.where(counted, deviation - mean[..., None], 0)
    return _Moments(
        pulses=count,
        mean=mean,
        products=jnp.matmul(centred, centred.mT, precision="highest"),
        initial_squares=jnp.where(counted, runs.initial**2, 0).sum(-1),
    )


def _pooled(a: _Moments, b: _Moments) -> _Moments:
    """For n and m pulses whose means differ by δ, the products gain δδᵀ · nm/(n + m)."""
    count, shift = a.pulses + b.pulses, b.mean - a.mean
    share = b.pulses / jnp.maximum(count, 1)
    between = a.pulses * share * shift[..., None] * shift[..., None, :]
    return _Moments(
        pulses=count,
        mean=a.mean + share * shift,
        products=a.products + b.products + between,
        initial_squares=a.initial_squares + b.initial_squares,
    )


def _sensitivity(moments: _Moments) -> Float[Array, "H S"]:
    """Σ pᵢ(τ)² / Σ pᵢ(0)² over the pulses; NaN for a species that none of them hit."""
    squares = jnp.diagonal(moments.products, 0, -2, -1) + moments.pulses * moments.mean**2
    hit = moments.initial_squares > 0
    return nan_unless(hit, squares / jnp.where(hit, moments.initial_squares, 1))


def _covariance(moments: _Moments) -> Float[Array, "H S S"]:
    return nan_unless(moments.pulses > 1, moments.products / jnp.maximum(moments.pulses - 1, 1))


def _summarize(
    protocol: PulseProtocol, source: Array, sampler: Sampler | None, count: int, quantiles: Array
) -> _Summaries:
    width, shape = protocol.width(count), protocol.horizon.shape
    size, horizons = protocol.states.shape[1], int(np.prod(shape))
    # False for the padding of the last chunk.
    wanted = np.arange(-(-count // width) * width).reshape(-1, width) < count

    def by_horizon(values: Array) -> Array:
        return values.reshape(*shape, *values.shape[1:])

    def of_state(run: Runner, state: Array, source: Array) -> _Summaries:
        def add_chunk(
            moments: _Moments, chunk: tuple[Array, Array | np.ndarray]
        ) -> tuple[_Moments, tuple[Array, Array]]:
            source, wanted = chunk
            runs = run(source if sampler is None else sampler.at_state(state, width, source).T)
            counted = runs.ok & wanted & solved(runs.sound | ~wanted)
            moved = counted & (runs.initial != 0).any(0)
            unresolved = (moved & jnp.isnan(runs.growth_rate)).any(-1)
            rates = nan_unless(moved, runs.growth_rate)
            return _pooled(moments, _moments(runs, counted)), (rates, unresolved)

        parts = chunks.split(source.T, width) if sampler is None else jr.split(source, len(wanted))
        empty = _Moments(
            pulses=jnp.zeros(()),
            mean=jnp.zeros((horizons, size)),
            products=jnp.zeros((horizons, size, size)),
            initial_squares=jnp.zeros(size),
        )
        moments, (rates, unresolved) = jax.lax.scan(add_chunk, empty, (parts, wanted))
        rates = jnp.nanquantile(chunks.join(rates, count), quantiles, axis=-1).T
        return _Summaries(
            growth_rate=by_horizon(nan_unless(~unresolved.any(0)[:, None], rates)),
            sensitivity=by_horizon(_sensitivity(moments)),
            covariance=by_horizon(_covariance(moments)),
            failed=count - moments.pulses.astype(int),
        )

    return protocol.for_each_state(of_state, count, source)


def pulse_statistics(
    model: ModelLike,
    states: ArrayLike,
    pulses: Sampler | ArrayLike,
    tau: ArrayLike,
    *,
    count: int | None = None,
    key: PRNGKeyArray | None = None,
    quantiles: ArrayLike = (0.0, 0.25, 0.5, 0.75, 1.0),
    ts: ArrayLike | None = None,
    per_row: bool = False,
    solver: SolverLike = None,
) -> PulseStatistics:
    """Like `pulse_response`, but keeping only summaries.

        growth rate = log(‖p(τ)‖/‖p(0)‖)/τ, and sensitivity of species i = ⟨pᵢ(τ)²⟩/⟨pᵢ(0)²⟩

    p is a pulse's deviation, and ⟨·⟩ the mean over pulses. The rate is that of Medeiros, Neubert,
    Sosik and Munch (Ecology Letters), and the sensitivity that of Medeiros et al. (2023).

    Given a sampler, it draws, integrates and reduces a chunk of pulses at a time. All that it holds
    at once is the growth rates of one state's pulses, for the exact quantiles.

    Args:
        model: A `Flow` or `Map`.
        states: The undisturbed states, (n, S).
        pulses: A sampler from `jp.pulses`, or the displacements themselves, (n, m, S).
        tau: Horizons, of any shape; whole numbers for a map.
        count: With a sampler, the pulses per state.
        key: With a sampler, a `jax.random.key`.
        quantiles: The quantiles of the growth rate to keep.
        ts: The time at which each state occurs, (n,). Default 0.
        per_row: `tau` has shape (n,), and each horizon applies to its own state only.
        solver: A `Solver`, or any adaptive Diffrax solver.

    Examples:
        Two separate logistic species recover from small pulses at the rates 1 and 2, so their
        sensitivities after τ = log 2 are 1/4 and 1/16.

        >>> pair = jp.models.LotkaVolterra(r=[1.0, 2.0], A=[[-1.0, 0.0], [0.0, -2.0]])
        >>> small = jp.pulses.Sphere(1e-6)
        >>> summary = jp.pulse_statistics(pair, [[1.0, 1.0]], small, np.log(2), count=200, key=key)
        >>> np.asarray(summary.sensitivity[0]).round(4)
        array([0.25  , 0.0625])
    """
    protocol, labels = prepare(model, states, tau, ts, per_row, solver)
    rows, size = protocol.states.shape
    levels = checks.array(quantiles, "quantiles", ["Q"])
    checks.in_range(levels, "quantiles", 0, 1)
    if isinstance(pulses, Sampler):
        if key is None:
            raise ValueError("a sampler needs count= and key=, such as key=jax.random.key(0)")
        pulses.check_states(protocol.states)
        sampler = floats_to_arrays(pulses)
        source = jr.split(key, rows)
        count = checks.count(count, "count")
    else:
        sampler, source = None, checks.array(pulses, "pulses", [rows, "m", size], allow_nan=True)
        count = source.shape[1]
    results = protocol.over_cores(_summarize, (sampler, count, levels), source, count)
    if (failed := concrete(results.failed)) is not None and failed.any():
        warn(f"{failed.sum()} of {rows * count} pulses failed and were left out; see .failed")
    return PulseStatistics(
        growth_rate=results.growth_rate,
        sensitivity=results.sensitivity,
        covariance=results.covariance,
        failed=results.failed,
        quantiles=levels,
        horizon=protocol.horizon,
        labels=labels,
    )
