"""Kernels that carry a state and many displaced copies of it through time together.

The copies share the solver's steps with the undisturbed state. Their errors then cancel in the
differences, which keeps even a tiny pulse accurate relative to its own size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._support.arrays import by_precision, epsilon
from .adjoints import SolvePass, Status, differentiable
from .field import Field
from .solver import (
    Solver,
    integrate,
    relative_error,
    relative_tolerance,
    state_floor,
    worst,
)
from .states import map_states
from .system import System

PULSE_RTOL = 1e-6
# A difference of states is not asked to be more exact than this many roundings of the state.
_ROUNDINGS = 100
# For a user's method: the least unit of a deviation, as a share of the state and for a zero state.
_LEAST_UNIT_SHARE, _LEAST_UNIT = 1e-6, 1e-30
# For a user's method, the absolute tolerance takes over at this share of the state.
_ATOL_SHARE = 0.01


class _Ensemble(NamedTuple):
    """Column 0 of `y0` is the undisturbed state. `ends` are sorted, and count from `start`."""

    field: Field
    y0: Float[Array, "S 1+m"]
    start: Array
    ends: Float[Array, " H"]
    solver: Solver


class _Progress(NamedTuple):
    """How far a solve has come. `step` is the next step size, in the model's time."""

    y: Float[Array, "S 1+m"]
    step: Float[Array, ""]
    ok: Bool[Array, ""]


class _Displaced(NamedTuple):
    x: Float[Array, " S"]
    deviation: Float[Array, " S"]


def drop_runaways(
    y0: Array, y1: Array, error: Array, step: Array, rtol: float
) -> tuple[Array, Array]:
    """Give up on copies that no step size can satisfy, so that they do not stop the rest.

    Column 0 is never dropped. The others become NaN, and from then on their error is ignored.
    """
    copy = jnp.arange(y1.shape[-1]) > 0
    tiny_step = by_precision(1e-9, 3e-5)
    hopeless = ~(error <= rtol) & (step < tiny_step) & (error[0] <= rtol)
    dropped = copy & (hopeless | jnp.isnan(y0[0]))
    return jnp.where(dropped, jnp.nan, y1), worst(jnp.where(dropped, 0, error))


class _Copies(System[Array, Array]):
    """y is (S, 1 + m): the undisturbed state, then its displaced copies."""

    field: Field
    start: Array
    span: Array
    floor: Float[Array, "S 1"]

    def rate(self, t: Array, y: Array) -> Array:
        return self.span * jax.vmap(self.field, (None, -1), -1)(self.start + t * self.span, y)

    def review(self, y0: Array, y1: Array, error: Array, step: Array) -> tuple[Array, Array]:
        end, error = jax.lax.stop_gradient((y1, error))
        rounding = _ROUNDINGS * epsilon() / self.rtol * jnp.max(jnp.abs(end[:, :1]) + self.floor)
        # A copy's deviation is y − y₀, so its error is e − e₀, and counts relative to |y − y₀|.
        apart = la.largest(jnp.abs(end - end[:, :1])) + rounding
        in_deviation = la.largest(jnp.abs(error - error[:, :1])) / apart
        in_state = worst(relative_error(y0, end, error, self.floor), 0)
        return drop_runaways(y0, y1, jnp.maximum(in_state, in_deviation), step, self.rtol)


class _OneCopy(System[_Displaced, _Displaced]):
    """For a user's method: y is the state and one deviation, as a multiple of `size`."""

    field: Field
    start: Array
    span: Array
    size: Array

    def rate(self, t: Array, y: _Displaced) -> _Displaced:
        now = self.start + t * self.span
        rate = self.field(now, y.x)
        change = (self.field(now, y.x + self.size * y.deviation) - rate) / self.size
        return _Displaced(x=self.span * rate, deviation=self.span * change)

    def review(
        self, y0: _Displaced, y1: _Displaced, error: _Displaced, step: Array
    ) -> tuple[_Displaced, Array]:
        raise NotImplementedError("only the default method reviews its own steps")


def _solve_ensemble(ensemble: _Ensemble, run: SolvePass) -> tuple[Array, Status]:
    """The states after each of the `ends`. The detail is which columns survived."""
    field, y0, start, ends, solver = ensemble
    rtol = relative_tolerance(solver, PULSE_RTOL)
    floor = state_floor(solver, field.negligible(start, y0[:, 0]), rtol)[:, None]
    if run.status is not None:
        # A copy that failed in the plain run stays undisturbed, to keep NaN out of derivatives.
        y0 = jnp.where(run.status.detail, y0, jax.lax.stop_gradient(y0[:, :1]))

    def all_copies(before: _Progress, now: Array, span: Array) -> _Progress:
        unit = jax.lax.stop_gradient(jnp.where(span > 0, span, before.step))
        system = _Copies(rtol, field, now, span, floor)
        end = integrate(system, before.y, solver, run, first_step=before.step / unit)
        return _Progress(y=end.y, step=end.step * unit, ok=before.ok & end.ok)

    def one_copy(before: _Progress, now: Array, span: Array) -> _Progress:
        x, deviation = before.y[:, 0], before.y[:, 1] - before.y[:, 0]
        reach = jax.lax.stop_gradient(jnp.abs(before.y).max())
        apart = jax.lax.stop_gradient(jnp.abs(deviation).max())
        size = jnp.maximum(apart, _LEAST_UNIT_SHARE * reach + _LEAST_UNIT)
        end = integrate(
            _OneCopy(rtol, field, now, span, size),
            _Displaced(x=x, deviation=deviation / size),
            solver,
            run,
            first_step=before.step,
            size=_ATOL_SHARE * jnp.minimum(reach, 1),
        )
        y = jnp.stack([end.y.x, end.y.x + size * end.y.deviation], 1)
        return _Progress(y=y, step=before.step, ok=before.ok & end.ok)

    def stretch(before: _Progress, limits: Array) -> tuple[_Progress, tuple[Array, Array]]:
        span = jnp.where(before.ok & run.worth_solving, limits[1] - limits[0], 0)
        advance = all_copies if solver.method is None else one_copy
        after = advance(before, start + limits[0], span)
        return after, (after.y, after.ok & jnp.isfinite(after.y).all(0))

    limits = jnp.stack([jnp.append(0, ends[:-1]), ends], 1)
    first_step = jax.lax.stop_gradient(ends[-1]) / 4
    initial = _Progress(y=y0, step=first_step, ok=jnp.isfinite(y0[:, 0]).all())
    final, (ys, alive) = run.scan(stretch, initial, limits)
    # A copy that fails at any horizon fails at all, as a trajectory does.
    return jnp.where(alive[-1], ys, 0), Status(ok=final.ok, detail=alive[-1])


def flow_ensemble(
    field: Field,
    state: Float[Array, " S"],
    pulses: Float[Array, "S m"],
    start: Array,
    ends: Float[Array, " H"],
    solver: Solver,
) -> tuple[Float[Array, "H S 1+m"], Bool[Array, " 1+m"]]:
    """The state and its displaced copies after each of the sorted `ends`, and which survived."""

    def solve(pulses: Array) -> tuple[Array, Array]:
        y0 = state[:, None] + jnp.pad(pulses, [(0, 0), (1, 0)])
        ys, status = differentiable(
            _Ensemble(field, y0, start, ends, solver), solve=_solve_ensemble
        )
        return ys, jnp.asarray(status.detail)

    if solver.method is None:
        return solve(pulses)
    # An implicit method would couple all copies in one linear solve, so each gets its own state.
    ys, alive = jax.vmap(solve, 1, -1)(pulses[:, :, None])
    states, copies = ys[:, :, 0], ys[:, :, 1]
    # The solves took different steps, so every deviation is added to one of their states.
    first = jnp.argmax(alive[0])
    baseline = states[:, :, first, None]
    ys = jnp.concatenate([baseline, copies - states + baseline], -1)
    return ys, jnp.append(alive[0, first], alive[1])


def map_ensemble(
    field: Field, state: Array, pulses: Array, start: Array, ends: Array, last: int
) -> tuple[Float[Array, "H S 1+m"], Bool[Array, " 1+m"]]:
    def orbit(x0: Array) -> tuple[Array, Array]:
        finite = jnp.isfinite(x0).all()
        states, status = map_states(field, jnp.where(finite, x0, state), start, last)
        return states[jnp.round(ends).astype(int)], status.ok & finite

    ys, alive = jax.vmap(orbit, -1, -1)(state[:, None] + jnp.pad(pulses, [(0, 0), (1, 0)]))
    return ys, alive & alive[0]
