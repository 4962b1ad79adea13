"""Solver settings, and the one place that calls Diffrax."""

import abc
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .. import _linalg as la
from .._support import checks
from .._support.arrays import by_precision, epsilon
from .adjoints import SolvePass
from .extrapolation import EvenStepController, ExtrapolatedMidpoint, shortest_step


class Solver(eqx.Module):
    """How differential equations are integrated. Every choice keeps error control.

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
    # A stiff model's rounding noise would stall an implicit method at anything tighter.
    return by_precision(default if solver.method is None else max(default, 1e-8), 1e-5)


def state_floor(solver: Solver, negligible: Array, rtol: float) -> Array:
    """The state size at which the absolute tolerance takes over from the relative one."""
    return negligible if solver.atol is None else jnp.full_like(negligible, solver.atol / rtol)


SolverLike = Solver | diffrax.AbstractSolver | None


def as_solver(solver: SolverLike) -> Solver:
    return solver if isinstance(solver, Solver) else Solver(solver)


class System(eqx.Module):
    """An equation, and how to judge a step of it.

    Time is scaled to run from 0 to 1. That lets intervals of any length share a solve, and fixed
    end points save Diffrax much of its compilation time.
    """

    rtol: float = eqx.field(static=True)

    def moving(self, y: Any) -> Any:
        """The part of the state that `rate` moves. The rest changes only in `review`."""
        return y

    @abc.abstractmethod
    def rate(self, t: Array, y: Any) -> Any:
        """dy/dt."""

    @abc.abstractmethod
    def review(self, y0: Any, y1: Any, error: Any, step: Array) -> tuple[Any, Array]:
        """The state to go on from after a step, and the step's relative error."""


def relative_error(y0: Array, y1: Array, error: Array, floor: Array | float) -> Array:
    y0, y1, error = jax.lax.stop_gradient((y0, y1, error))
    # An overflowed state would otherwise excuse any error.
    return jnp.abs(error) / (jnp.maximum(jnp.abs(y0), jnp.abs(y1)) + floor) + 0 * y1


def worst(errors: Array, axis: int | None = None) -> Array:
    """The greatest error, with NaN as infinite: XLA's CPU maximum skips NaN in big arrays."""
    errors = jax.lax.stop_gradient(errors)
    errors = jnp.where(jnp.isnan(errors), jnp.inf, errors)
    return la.largest(errors) if axis == 0 else jnp.max(errors)


def _rate(t: Any, y: Any, system: System) -> Any:
    # The default method asks the system itself, and Diffrax then calls this only to check shapes.
    return system.rate(t, y) if system.moving(y) is y else y


def integrate(
    system: System,
    y0: Any,
    solver: Solver,
    run: SolvePass,
    *,
    first_step: Array,
    size: Array | float = 1.0,
) -> tuple[Any, Array, Bool[Array, ""]]:
    """Integrate over [0, 1]; returns the end state, a step size to go on with, and success.

    For a user's own method, the absolute tolerance takes over at entries smaller than `size`.
    """
    if solver.method is None:
        # Order 6, 8 or 10: the tighter the tolerance, the higher the order that pays.
        method = ExtrapolatedMidpoint(3 + (system.rtol < 2e-6) + (system.rtol < 1e-9), run.reverse)
        controller = EvenStepController(first_step)
    else:
        atol = solver.atol or system.rtol * jnp.maximum(jax.lax.stop_gradient(size), 1e-20)
        method = solver.method
        controller = diffrax.PIDController(
            system.rtol, atol, dtmin=shortest_step(), force_dtmin=False
        )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_rate),
        method,
        0.0,
        1.0,
        None,
        y0,
        system,
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=controller,
        adjoint=run.adjoint,
        max_steps=solver.max_steps,
        throw=False,
    )
    y1 = jax.tree.map(lambda leaf: leaf[0], solution.ys)
    step = solution.controller_state if solver.method is None else first_step
    return y1, jnp.asarray(step), solution.result == diffrax.RESULTS.successful
