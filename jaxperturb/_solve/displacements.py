"""Kernels that carry a state and many displaced copies of it through time together.

The copies share the solver's steps with the undisturbed state. Their errors then cancel in the
differences, which keeps even a tiny pulse accurate relative to its own size.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._support.arrays import by_precision, epsilon
from .adjoints import SolvePass, Status, differentiable
from .field import Field
from .floors import Floor
from .pieces import Pieces, is_piecewise
from .piecewise import FIRST_STEP, Follower, Moved, Passage, travel
from .solver import Solver, integrate, relative_error, relative_tolerance, worst
from .states import map_states
from .stepping import is_implicit
from .system import System

PULSE_RTOL = 1e-6
# A difference of states is not asked to be more exact than this many roundings of the state.
_ROUNDINGS = 100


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


def _review_copies(
    y0: Array, y1: Array, error: Array, step: Array, floor: Float[Array, " S"], rtol: float
) -> tuple[Array, Array]:
    end, error, floor = jax.lax.stop_gradient((y1, error, floor[:, None]))
    rounding = _ROUNDINGS * epsilon() / rtol * jnp.max(jnp.abs(end[:, :1]) + floor)
    # A copy's deviation is y − y₀, so its error is e − e₀, and counts relative to |y − y₀|.
    apart = la.largest(jnp.abs(end - end[:, :1])) + rounding
    in_deviation = la.largest(jnp.abs(error - error[:, :1])) / apart
    in_state = worst(relative_error(y0, end, error, floor), 0)
    return drop_runaways(y0, y1, jnp.maximum(in_state, in_deviation), step, rtol)


class _Copies(System[Array, Array]):
    """y is (S, 1 + m): the undisturbed state, then its displaced copies."""

    field: Field
    start: Array
    span: Array
    floor: Floor

    def rate(self, t: Array, y: Array) -> Array:
        return self.span * self.field.of_copies(self.start + t * self.span, y)

    def review(
        self, t: Array, y0: Array, y1: Array, error: Array, step: Array
    ) -> tuple[Array, Array]:
        floor = self.floor.at(self.field, self.start + t * self.span, y0[:, 0], self.span, step)
        return _review_copies(y0, y1, error, step, floor, self.rtol)


class _WithCopies(Follower[None]):
    """`_Copies` for a solve that goes step by step."""

    rtol: float = eqx.field(static=True)

    def follow(self, passage: Passage, x: Array, load: None) -> tuple[Moved, None, Array]:
        moved = passage.move(x)
        end, error = _review_copies(
            x, moved.x, moved.error, passage.length, passage.floor, self.rtol
        )
        return moved._replace(x=end), None, error


def _solve_ensemble(ensemble: _Ensemble, run: SolvePass) -> tuple[Array, Status]:
    """The states after each of the `ends`. The detail is which columns survived."""
    field, y0, start, ends, solver = ensemble
    rtol = relative_tolerance(solver, PULSE_RTOL)
    floor = Floor.of(field, start, y0[:, 0], solver, rtol)
    if run.status is not None:
        # A copy that failed in the plain run stays undisturbed, to keep NaN out of derivatives.
        y0 = jnp.where(run.status.detail, y0, jax.lax.stop_gradient(y0[:, :1]))

    piecewise = is_piecewise(field, solver)

    def advance(before: _Progress, now: Array, span: Array) -> _Progress:
        unit = jax.lax.stop_gradient(jnp.where(span > 0, span, before.step))
        first_step = before.step / unit
        if piecewise:
            pieces = Pieces.of(field, solver, before.y, now, span)
            end = travel(pieces, _WithCopies(rtol), before.y, None, floor, solver, run, first_step)
            y, step, ok = end.x, end.pace, end.ok
        else:
            system = _Copies(rtol, field, now, span, floor)
            y, step, ok = integrate(system, before.y, solver, run, first_step=first_step)
        return _Progress(y=y, step=step * unit, ok=before.ok & ok)

    def stretch(before: _Progress, limits: Array) -> tuple[_Progress, tuple[Array, Array]]:
        span = jnp.where(before.ok & run.worth_solving, limits[1] - limits[0], 0)
        after = advance(before, start + limits[0], span)
        return after, (after.y, after.ok & jnp.isfinite(after.y).all(0))

    limits = jnp.stack([jnp.append(0, ends[:-1]), ends], 1)
    first_step = jax.lax.stop_gradient(ends[-1]) * (FIRST_STEP if piecewise else 1 / 4)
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

    if not (is_implicit(solver) or field.switches.on_state.any()):
        return solve(pulses)
    # Each copy meets a threshold at its own time, and an implicit method would couple them all in
    # one linear solve. So each gets its own undisturbed state.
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
