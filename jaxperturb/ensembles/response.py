"""`pulse_response`: the full nonlinear fate of every pulse."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._solve.diagnosis import cause_of_failure
from .._solve.solver import SolverLike
from .._support import checks, chunks
from .._support.arrays import concrete, is_traced, nan_unless
from .._support.errors import warn
from .._support.failures import solved
from .._support.results import tidy
from .._support.types import ArrayLike
from ..metrics.base import HorizonResult
from ..models.base import ModelLike
from .trials import PulseProtocol, Runner, prepare, state_axis

if TYPE_CHECKING:
    import pandas as pd


class PulseResponse(HorizonResult):
    """What became of m pulses at each of n states. `...` stands for shape(tau).

    Attributes:
        final: The disturbed states after the horizon, (n, m, ..., S).
        baseline: The undisturbed states after the horizon, (n, ..., S).
        growth_rate: log(final distance / initial distance)/τ, (n, m, ...). NaN once the distance
            has shrunk into the rounding error of the state, as well as where `ok` is false.
        ok: False for a pulse whose solve failed, (n, m). Its results are NaN, and the other pulses
            and their gradients are unharmed.
    """

    final: Float[Array, "n m ... S"]
    baseline: Float[Array, "n ... S"]
    growth_rate: Float[Array, "n m ..."]
    ok: Bool[Array, "n m"]

    @property
    def deviation(self) -> Float[Array, "n m ... S"]:
        """`final` less `baseline`."""
        return self.final - jnp.expand_dims(self.baseline, self.ok.ndim - 1)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per state, pulse, horizon and species."""
        rows, *horizons = self.horizon.table_axes(state_axis(self.labels))
        axes = [rows, {"pulse": np.arange(self.ok.shape[-1])}, *horizons, {"species": self.species}]
        shape = (*self.ok.shape, *[-1] * len(horizons))
        columns = {
            "final": np.reshape(self.final, (*shape, len(self.species))),
            "deviation": np.reshape(self.deviation, (*shape, len(self.species))),
            "growth_rate": np.reshape(self.growth_rate, shape),
            "ok": self.ok,
        }
        return tidy(axes, columns)


class Responses(NamedTuple):
    """The arrays of a `PulseResponse`."""

    final: Array
    baseline: Array
    growth_rate: Array
    ok: Array


@eqx.filter_jit
def respond(
    protocol: PulseProtocol, pulses: Float[Array, "n m S"], may_fail: bool = False
) -> Responses:
    """If pulses `may_fail`, a failed one does not count as a failed solve in a sweep."""
    count, size = pulses.shape[1:]
    width, shape = protocol.width(count), protocol.horizon.shape

    def of_state(run: Runner, _: Array, pulses: Array) -> Responses:
        def of_chunk(pulses: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            runs = run(pulses)
            ok = runs.ok if may_fail else runs.ok & solved(runs.sound)
            final = jnp.nan_to_num(runs.baseline)[..., None] + runs.deviation
            return runs.baseline, (*nan_unless(ok, (final, runs.growth_rate)), ok)

        baselines, results = jax.lax.map(of_chunk, chunks.split(pulses.T, width))
        final, rates, ok = chunks.join(results, count)
        return Responses(
            final=jnp.moveaxis(final, -1, 0).reshape(count, *shape, size),
            baseline=baselines[0].reshape(*shape, size),
            growth_rate=rates.T.reshape(count, *shape),
            ok=ok,
        )

    return protocol.for_each_state(of_state, count, pulses)


def _warn_about_nan(
    protocol: PulseProtocol, pulses: Array, results: Responses, species: Sequence[str]
) -> None:
    """NaN that was passed in needs no comment, and under `jit` or `vmap` there is only `ok`."""
    ok = concrete(results.ok)
    if ok is None:
        return
    field, states, ts, taus, pulses, rates = jax.lax.stop_gradient(
        (
            protocol.field,
            protocol.states,
            protocol.ts,
            protocol.horizon.values,
            pulses,
            results.growth_rate,
        )
    )
    if is_traced((field, states, ts, taus, pulses, rates)):
        return
    lost = np.isnan(np.asarray(rates)).reshape(*ok.shape, -1).any(-1)
    if not lost.any():
        return
    longest = np.broadcast_to(taus if protocol.horizon.per_row else np.max(taus), len(ok))
    starts = np.asarray(states)[:, None] + np.asarray(pulses)
    failed = ~ok & np.isfinite(starts).all(-1) & np.isfinite(longest)[:, None]
    if failed.any():
        row, pulse = np.argwhere(failed)[0]
        times = ts[row] + np.array([0, longest[row]], ts.dtype)
        causes = (
            cause_of_failure(field, jnp.asarray(x), times, protocol.solver, species)
            for x in (states[row], starts[row, pulse])
        )
        cause = next(filter(None, causes), "the solver ran out of steps")
        warn(
            f"{failed.sum()} of {ok.size} pulses could not be followed and are NaN; see .ok. For "
            f"pulse {pulse} at state {row}, {cause}"
        )
    if (faded := lost & ok).any():
        warn(
            f"{faded.sum()} of {ok.size} pulses have a growth rate of NaN, because they are zero "
            "or have faded into the rounding error of the state; use a shorter tau or larger pulses"
        )


def pulse_response(
    model: ModelLike,
    states: ArrayLike,
    pulses: ArrayLike,
    tau: ArrayLike,
    *,
    ts: ArrayLike | None = None,
    per_row: bool = False,
    solver: SolverLike = None,
) -> PulseResponse:
    """Apply every pulse to its state, and run the full model for `tau`.

        growth rate = log(‖p(τ)‖/‖p(0)‖)/τ

    p is the disturbed state less the undisturbed one (Medeiros, Neubert, Sosik and Munch, Ecology
    Letters). For summaries of an ensemble too large to hold, use `pulse_statistics`.

    Args:
        model: A `Flow` or `Map`.
        states: The undisturbed states, (n, S).
        pulses: The displacements, (n, m, S), as drawn by a sampler from `jp.pulses`.
        tau: Horizons, of any shape; whole numbers for a map.
        ts: The time at which each state occurs, (n,). It matters for forced models. Default 0.
        per_row: `tau` has shape (n,), and each horizon applies to its own state only.
        solver: A `Solver`, or any adaptive Diffrax solver.

    Examples:
        A logistic population that is halved is back at 3/4 of its capacity after τ = log 3.

        >>> logistic = jp.models.LotkaVolterra(r=[1.0], A=[[-1.0]])
        >>> response = jp.pulse_response(logistic, [[1.0]], [[[-0.5]]], np.log(3))
        >>> round(response.final.item(), 4)
        0.75
        >>> round(response.growth_rate.item(), 4)  # log(1/2)/log 3
        -0.6309
    """
    protocol, labels = prepare(model, states, tau, ts, per_row, solver)
    rows, size = protocol.states.shape
    pulses = checks.array(pulses, "pulses", [rows, "m", size], allow_nan=True)
    results = protocol.over_cores(respond, (), pulses, pulses.shape[1])
    _warn_about_nan(protocol, pulses, results, labels.species)
    return PulseResponse(
        final=results.final,
        baseline=results.baseline,
        growth_rate=results.growth_rate,
        ok=results.ok,
        horizon=protocol.horizon,
        labels=labels,
    )
