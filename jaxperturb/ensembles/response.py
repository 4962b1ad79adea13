"""`pulse_response`: the full nonlinear fate of every pulse."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._solve.solver import SolverLike
from .._support import checks, chunks
from .._support.arrays import nan_unless
from .._support.failures import solved
from .._support.results import tidy
from .._support.types import ArrayLike
from ..metrics.base import HorizonResult
from ..models.base import Model
from .trials import PulseProtocol, prepare, state_axis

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


@eqx.filter_jit
def respond(
    protocol: PulseProtocol, pulses: Float[Array, "n m S"], may_fail: bool = False
) -> tuple[Array, ...]:
    count, size = pulses.shape[1:]
    width, shape = protocol.width(count), protocol.horizon.shape

    def of_state(run: Callable, _: Array, pulses: Array) -> Any:
        def of_chunk(pulses: Array) -> Any:
            outcome = run(pulses)
            ok = outcome.ok if may_fail else outcome.ok & solved(outcome.sound)
            final = jnp.nan_to_num(outcome.baseline)[..., None] + outcome.deviation
            return outcome.baseline, (*nan_unless(ok, (final, outcome.growth_rate)), ok)

        baselines, results = jax.lax.map(of_chunk, chunks.split(pulses.T, width))
        final, rates, ok = chunks.join(results, count)
        return (
            jnp.moveaxis(final, -1, 0).reshape(count, *shape, size),
            baselines[0].reshape(*shape, size),
            rates.T.reshape(count, *shape),
            ok,
        )

    return protocol.for_each_state(of_state, count, pulses)


def pulse_response(
    model: Model,
    states: ArrayLike,
    pulses: ArrayLike,
    tau: ArrayLike,
    *,
    ts: ArrayLike | None = None,
    per_row: bool = False,
    solver: SolverLike = None,
) -> PulseResponse:
    """Apply every pulse to its state, and run the full model for `tau`.

    For summaries of an ensemble too large to hold, use `pulse_statistics`.

    Args:
        model: A `Flow` or `Map`.
        states: The undisturbed states, (n, S).
        pulses: The displacements, (n, m, S), as drawn by a sampler from `jp.pulses`.
        tau: Horizons, of any shape; whole numbers for a map.
        ts: The time at which each state occurs, (n,). It matters for forced models. Default 0.
        per_row: `tau` has shape (n,), and each horizon applies to its own state only.
        solver: A `Solver`, or any adaptive Diffrax solver.
    """
    protocol, labels = prepare(model, states, tau, ts, per_row, solver)
    rows, size = protocol.states.shape
    pulses = checks.array(pulses, "pulses", [rows, "m", size], allow_nan=True)
    results = protocol.over_cores(respond, (), pulses, pulses.shape[1])
    return PulseResponse(*results, horizon=protocol.horizon, labels=labels)
