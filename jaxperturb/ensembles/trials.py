"""The arguments that all pulse experiments share, and the loop that runs one in chunks."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._solve.displacements import flow_ensemble, map_ensemble
from .._solve.field import Field
from .._solve.solver import Solver, SolverLike, as_solver
from .._support import checks, chunks, cores
from .._support.arrays import as_float, concrete, epsilon, nan_unless
from .._support.errors import warn
from .._support.results import Axis, Labels
from .._support.types import ArrayLike
from ..dynamics.trajectory import whole_steps
from ..linearization import Horizon
from ..models.base import ModelLike, check_model, species_of

Results = TypeVar("Results")

# The floats of state in one chunk, so that it stays in cache.
_CHUNK_FLOATS = 1500
_FEWEST_PER_CHUNK = 64
# Roughly the arithmetic operations in following one species of one pulse.
_WORK_PER_FLOAT = 100
# A deviation within this many roundings of the state has no growth rate.
_ROUNDINGS = 300


class PulseRuns(NamedTuple):
    """One state's pulses. Deviations are 0 where `ok` is false."""

    baseline: Float[Array, "H S"]
    initial: Float[Array, "S m"]
    deviation: Float[Array, "H S m"]
    growth_rate: Float[Array, "H m"]
    ok: Bool[Array, " m"]
    # False where a state and a pulse were given, and yet the solve failed.
    sound: Bool[Array, " m"]


Runner = Callable[[Float[Array, "S m"]], PulseRuns]
"""Runs pulses from one state."""


class _Rows(NamedTuple):
    """What differs between states. A source is a state's pulses, or a key to draw them with."""

    states: Array
    ts: Array
    taus: Array | None
    sources: Array


def _log_length(vectors: Array) -> Array:
    """The log of the Euclidean length along the first axis, and a dummy where it is zero."""
    scaled, log_factor = la.normalize(vectors, 1)
    square = la.total(scaled**2)
    return jnp.log(jnp.where(square > 0, square, 1)) / 2 + log_factor


class PulseProtocol(eqx.Module):
    """Where and when pulses strike, and how long they are followed."""

    field: Field
    states: Float[Array, "n S"]
    ts: Float[Array, " n"]
    horizon: Horizon
    solver: Solver
    # For a map, the longest horizon.
    iterations: int | None = eqx.field(static=True)

    def width(self, count: int) -> int:
        """How many of a state's `count` pulses to integrate together."""
        return chunks.chunk_size(
            count, self.states.shape[1], _CHUNK_FLOATS, minimum=_FEWEST_PER_CHUNK
        )

    def over_cores(
        self,
        function: Callable[..., Results],
        shared: tuple[object, ...],
        sources: Array,
        count: int,
    ) -> Results:
        """`function(protocol, sources, *shared)`, for `count` pulses from each source."""
        taus = self.horizon.values if self.horizon.per_row else None
        rows = _Rows(states=self.states, ts=self.ts, taus=taus, sources=sources)
        work = _WORK_PER_FLOAT * count * self.states.shape[1]
        return cores.over_rows(_at_rows, (function, self, shared), rows, work)

    def for_each_state(
        self, function: Callable[[Runner, Array, Array], Results], count: int, sources: Array
    ) -> Results:
        """Stack `function(run, state, source)` over the states, each with `count` pulses."""
        field, (rows, size) = self.field, self.states.shape
        taus = jnp.broadcast_to(
            jnp.asarray(self.horizon.flat()).T, (rows, int(np.prod(self.horizon.shape)))
        )

        def one(row: _Rows) -> Results:
            def run(pulses: Array) -> PulseRuns:
                assert row.taus is not None
                return self._run(field, row.states, row.ts, row.taus, pulses)

            return function(run, row.states, row.sources)

        together = min(rows, chunks.chunk_size(rows, size * (count + 1), _CHUNK_FLOATS))
        inputs = _Rows(states=self.states, ts=self.ts, taus=taus, sources=sources)
        if together == 1:
            return jax.lax.map(one, inputs)
        groups = chunks.padded_rows(rows, together)
        results = jax.lax.map(jax.vmap(one), jax.tree.map(lambda leaf: leaf[groups], inputs))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:rows], results)

    def _run(
        self, field: Field, state: Array, start: Array, taus: Array, pulses: Array
    ) -> PulseRuns:
        usable = jnp.isfinite(state).all() & (taus > 0).all()
        taus, state = jnp.where(usable, taus, 1), jnp.where(usable, state, 1)
        order = jnp.argsort(taus) if len(taus) > 1 else slice(None)
        if self.iterations is None:
            ends = jnp.where(usable, taus[order], 0)
            ys, alive = flow_ensemble(field, state, pulses, start, ends, self.solver)
        else:
            ys, alive = map_ensemble(field, state, pulses, start, taus[order], self.iterations)
        if not isinstance(order, slice):
            ys = ys[jnp.argsort(order)]
        ok = alive[1:] & usable
        baseline = ys[..., :1]
        # The pulse as rounding left it, which differs from the one asked for if it is tiny.
        initial = jnp.where(ok, (state[:, None] + pulses) - state[:, None], 0)
        deviation = jnp.where(ok, ys[..., 1:] - baseline, 0)
        by_species = jnp.moveaxis(deviation, 1, 0)
        # r = log(‖p(τ)‖/‖p(0)‖)/τ
        rates = (_log_length(by_species) - _log_length(initial)) / taus[:, None]
        displaced = jnp.where(by_species != 0, jnp.abs(jnp.moveaxis(baseline, 1, 0)), 0)
        noise = _ROUNDINGS * epsilon() * displaced
        resolved = la.largest(jnp.abs(by_species)) > la.largest(noise)
        baseline = nan_unless(alive[0] & usable, baseline[..., 0])
        sound = ok | ~usable | jnp.isnan(pulses).any(0)
        return PulseRuns(
            baseline=baseline,
            initial=initial,
            deviation=deviation,
            growth_rate=nan_unless(resolved, rates),
            ok=ok,
            sound=sound,
        )


@eqx.filter_jit
def _at_rows(
    function: Callable[..., Results],
    protocol: PulseProtocol,
    shared: tuple[object, ...],
    rows: _Rows,
) -> Results:
    states, ts, taus, sources = rows
    horizon = protocol.horizon
    horizon = horizon if taus is None else dataclasses.replace(horizon, values=taus)
    part = dataclasses.replace(protocol, states=states, ts=ts, horizon=horizon)
    return function(part, sources, *shared)


def prepare(
    model: ModelLike,
    states: ArrayLike,
    tau: ArrayLike,
    ts: ArrayLike | None,
    per_row: bool,
    solver: SolverLike,
    species: Sequence[str] | None = None,
) -> tuple[PulseProtocol, Labels]:
    check_model(model)
    states = checks.array(states, "states", ["n", "S"], allow_nan=True)
    rows = len(states)
    field = Field.trace(model, states)
    if ts is None and rows > 1 and field.depends_on_time():
        warn("the model is forced and every state starts at time 0; pass each one's time as ts=")
    ts = as_float(0.0 if ts is None else ts, "ts")
    if not ts.ndim:
        host = concrete(ts)
        ts = jnp.full(rows, ts) if host is None else np.full(rows, host)
    ts = checks.array(ts, "ts", [rows])
    tau = checks.array(tau, "tau", [rows], allow_nan=True) if per_row else as_float(tau, "tau")
    host = concrete(tau)
    if host is not None:
        host = host[~np.isnan(host)] if per_row else host
        checks.in_range(host, "tau", strict=True)
        if not host.size:
            raise ValueError("tau is empty; give at least one horizon")
    iterations = whole_steps(model, tau, "tau")
    horizon = Horizon(values=tau, name="tau", frozen=False, per_row=per_row)
    labels = Labels(ts, species_of(model, states.shape[1], species))
    protocol = PulseProtocol(
        field=field,
        states=states,
        ts=ts,
        horizon=horizon,
        solver=as_solver(solver),
        iterations=iterations,
    )
    return protocol, labels


def state_axis(labels: Labels) -> Axis:
    return {"state": np.arange(labels.ts.shape[-1]), **labels.rows()}
