"""`pulse_statistics`: pulse ensembles reduced as they run."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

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
from ..models.base import Model
from ..pulses import Sampler
from .trials import PulseProtocol, PulseRuns, prepare, state_axis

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


def _sums(outcome: PulseRuns, counted: Array) -> dict[str, Array]:
    """Counts, means and centred products, which chunks can pool without cancellation."""
    deviation, count = jnp.where(counted, outcome.deviation, 0), cast_float(counted).sum()
    mean = deviation.sum(-1) / jnp.maximum(count, 1)
    centred = jnp.where(counted, deviation - mean[..., None], 0)
    return {
        "count": count,
        "mean": mean,
        "products": jnp.matmul(centred, centred.mT, precision="highest"),
        "initial": jnp.where(counted, outcome.initial**2, 0).sum(-1),
    }


def _pooled(a: dict[str, Array], b: dict[str, Array]) -> dict[str, Array]:
    count, shift = a["count"] + b["count"], b["mean"] - a["mean"]
    share = b["count"] / jnp.maximum(count, 1)
    between = a["count"] * share * shift[..., None] * shift[..., None, :]
    return {
        "count": count,
        "mean": a["mean"] + share * shift,
        "products": a["products"] + b["products"] + between,
        "initial": a["initial"] + b["initial"],
    }


def _summarize(
    protocol: PulseProtocol, source: Array, sampler: Sampler | None, count: int, quantiles: Array
) -> tuple[Array, Array, Array, Array]:
    width, shape = protocol.width(count), protocol.horizon.shape
    size, horizons = protocol.states.shape[1], int(np.prod(shape))
    wanted = np.arange(-(-count // width) * width).reshape(-1, width) < count

    def of_state(run: Callable, state: Array, source: Array) -> Any:
        def add_chunk(sums: dict, inputs: Any) -> tuple[dict, Any]:
            pulses, wanted = inputs
            outcome = run(pulses if sampler is None else sampler.at_state(state, width, pulses).T)
            counted = outcome.ok & wanted & solved(outcome.sound | ~wanted)
            moved = counted & (outcome.initial != 0).any(0)
            unresolved = (moved & jnp.isnan(outcome.growth_rate)).any(-1)
            rates = nan_unless(moved, outcome.growth_rate)
            return _pooled(sums, _sums(outcome, counted)), (rates, unresolved)

        parts = chunks.split(source.T, width) if sampler is None else jr.split(source, len(wanted))
        shapes = {
            "count": (),
            "mean": (horizons, size),
            "products": (horizons, size, size),
            "initial": (size,),
        }
        empty = {name: jnp.zeros(sizes) for name, sizes in shapes.items()}
        sums, (rates, unresolved) = jax.lax.scan(add_chunk, empty, (parts, wanted))
        rates = jnp.nanquantile(chunks.join(rates, count), quantiles, axis=-1).T
        squares = jnp.diagonal(sums["products"], 0, -2, -1) + sums["count"] * sums["mean"] ** 2
        hit = sums["initial"] > 0
        sensitivity = nan_unless(hit, squares / jnp.where(hit, sums["initial"], 1))
        covariance = nan_unless(
            sums["count"] > 1, sums["products"] / jnp.maximum(sums["count"] - 1, 1)
        )
        results = nan_unless(~unresolved.any(0)[:, None], rates), sensitivity, covariance
        failed = count - sums["count"].astype(int)
        return *(part.reshape(*shape, *part.shape[1:]) for part in results), failed

    return protocol.for_each_state(of_state, count, source)


def pulse_statistics(
    model: Model,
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
    if (failed := concrete(results[-1])) is not None and failed.any():
        warn(f"{failed.sum()} of {rows * count} pulses failed and were left out; see .failed")
    return PulseStatistics(*results, quantiles=levels, horizon=protocol.horizon, labels=labels)
