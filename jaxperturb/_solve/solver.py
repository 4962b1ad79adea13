"""Solver settings, and the one place that calls Diffrax."""

from typing import Generic, NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .. import _linalg as la
from .._support import checks
from .._support.arrays import by_precision, epsilon
from .adjoints import SolvePass
from .extrapolation import EvenStepController, ExtrapolatedMidpoint, Time, shortest_step
from .system import Moving, State, System

# A stiff model's rounding noise would stall an implicit method at anything tighter.
_TIGHTEST_OWN_RTOL = 1e-8
_FLOAT32_RTOL = 1e-5
# The tighter the tolerance, the higher the order that pays. Above both of these the order is 6.
_ORDER_8_BELOW, _ORDER_10_BELOW = 2e-6, 1e-9
# Keeps the absolute tolerance above zero for a state that is zero.
_LEAST_SIZE = 1e-20


class Solver(eqx.Module):
    """How differential equations are integrated. Every choice keeps error control.

    A step is accepted when its estimated error is within about atol + rtol·|x|. The default method
    is Gragg's midpoint rule with extrapolation (Hairer, Nørsett and Wanner 1993, section II.9).

    Attributes:
        method: Any adaptive Diffrax solver, such as `diffrax.Kvaerno5()` for a stiff model. The
            default is an explicit extrapolation method of order 6 to 10, batched for speed.
        rtol: The relative tolerance per step. By default 1e-10 for trajectories (1e-8 with your
            own method), 1e-8 for propagators and 1e-6 for the deviations caused by pulses; 1e-5 in
            float32.
        atol: The absolute tolerance on states. By default it follows the size of the state, and
            the default method tracks a rare species to full relative accuracy.
        max_steps: The most steps between two output times.
    """

    method: diffrax.AbstractSolver | None = None
    rtol: float | None = eqx.field(static=True, default=None)
    atol: float | None = eqx.field(static=True, default=None)
    max_steps: int = eqx.field(static=True, default=100_000)

    def __check_init__(self) -> None:
        if self.method is not None and not isinstance(self.method, diffrax.AbstractAdaptiveSolver):
            raise ValueError(
                "the solver must be an instance of an adaptive Diffrax solver, such as "
                f"diffrax.Tsit5() or diffrax.Kvaerno5(); got {self.method!r:.80}"
            )
        if self.rtol is not None:
            checks.in_range(self.rtol, "rtol", epsilon(), 1, strict=True)
        if self.atol is not None:
            checks.in_range(self.atol, "atol", strict=True)
        checks.count(self.max_steps, "max_steps")


def relative_tolerance(solver: Solver, default: float) -> float:
    if solver.rtol is not None:
        return solver.rtol
    double = default if solver.method is None else max(default, _TIGHTEST_OWN_RTOL)
    return by_precision(double, _FLOAT32_RTOL)


def state_floor(solver: Solver, negligible: Array, rtol: float) -> Array:
    """The state size at which the absolute tolerance takes over from the relative one."""
    return negligible if solver.atol is None else jnp.full_like(negligible, solver.atol / rtol)


SolverLike = Solver | diffrax.AbstractSolver | None


def as_solver(solver: SolverLike) -> Solver:
    return solver if isinstance(solver, Solver) else Solver(solver)


def relative_error(y0: Array, y1: Array, error: Array, floor: Array | float) -> Array:
    """|error| / (max(|y₀|, |y₁|) + floor), entry by entry."""
    y0, y1, error = jax.lax.stop_gradient((y0, y1, error))
    # An overflowed state would otherwise excuse any error.
    return jnp.abs(error) / (jnp.maximum(jnp.abs(y0), jnp.abs(y1)) + floor) + 0 * y1


def worst(errors: Array, axis: int | None = None) -> Array:
    """The greatest error, with NaN as infinite: XLA's CPU maximum skips NaN in big arrays."""
    errors = jax.lax.stop_gradient(errors)
    errors = jnp.where(jnp.isnan(errors), jnp.inf, errors)
    return la.largest(errors) if axis == 0 else jnp.max(errors)


def _rate(t: Time, y: State, system: System[State, State]) -> State:
    # The default method asks the system itself, and Diffrax then calls this only to check shapes.
    return system.rate(cast(Array, t), y) if system.moving(y) is y else y


class Integrated(NamedTuple, Generic[State]):
    """The end of a solve. `step` is a step size to go on with, as a fraction of the interval."""

    y: State
    step: Array
    ok: Bool[Array, ""]


def integrate(
    system: System[State, Moving],
    y0: State,
    solver: Solver,
    run: SolvePass,
    *,
    first_step: Array,
    size: Array | float = 1.0,
) -> Integrated[State]:
    """Integrate over [0, 1].

    For a user's own method, the absolute tolerance takes over at entries smaller than `size`.
    """
    if solver.method is None:
        columns = 3 + (system.rtol < _ORDER_8_BELOW) + (system.rtol < _ORDER_10_BELOW)
        method = ExtrapolatedMidpoint(columns=columns, reversible=run.reverse)
        controller = EvenStepController(first_step)
    else:
        atol = solver.atol or system.rtol * jnp.maximum(jax.lax.stop_gradient(size), _LEAST_SIZE)
        method = solver.method
        controller = diffrax.PIDController(
            system.rtol, atol, dtmin=shortest_step(), force_dtmin=False
        )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_rate),
        method,
        t0=0.0,
        t1=1.0,
        dt0=None,
        y0=y0,
        args=system,
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=controller,
        adjoint=run.adjoint,
        max_steps=solver.max_steps,
        throw=False,
    )
    y1 = jax.tree.map(lambda leaf: leaf[0], solution.ys)
    step = solution.controller_state if solver.method is None else first_step
    ok = solution.result == diffrax.RESULTS.successful
    return Integrated(y=y1, step=jnp.asarray(step), ok=ok)
