"""Solver settings, and the solve of a smooth interval."""

from typing import Generic, NamedTuple, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._support import checks
from .._support.arrays import as_float, by_precision, epsilon
from .._support.types import ArrayLike
from .adjoints import SolvePass
from .extrapolation import EvenStepController, ExtrapolatedMidpoint, Time, columns_for
from .system import Moving, State, System

# A stiff model's rounding noise would stall an implicit method at anything tighter.
_TIGHTEST_OWN_RTOL = 1e-8
_FLOAT32_RTOL = 1e-5


def _as_jump_times(times: ArrayLike | None) -> Array | None:
    if times is None or not (values := as_float(times, "jump_times")).size:
        return None
    return checks.times(values if values.ndim else [times], "jump_times")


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
        atol: The absolute tolerance on states. By default it follows the size of the state, so
            that a rare species keeps full relative accuracy.
        max_steps: The most steps between two output times.
        max_step: The longest step, in the model's time. Set it below the width of a narrow, smooth
            bump in the forcing, which a step could otherwise pass over.
        jump_times: Increasing times at which to stop, such as the peaks of those bumps, or jumps
            inside a callback. Comparisons, tables and impulses are found without this.
    """

    method: diffrax.AbstractSolver | None = None
    rtol: float | None = eqx.field(static=True, default=None)
    atol: float | None = eqx.field(static=True, default=None)
    max_steps: int = eqx.field(static=True, default=100_000)
    max_step: float | None = eqx.field(static=True, default=None)
    jump_times: Float[Array, " N"] | None = eqx.field(default=None, converter=_as_jump_times)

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
        if self.max_step is not None:
            checks.in_range(self.max_step, "max_step", strict=True)
        checks.count(self.max_steps, "max_steps")


def relative_tolerance(solver: Solver, default: float) -> float:
    if solver.rtol is not None:
        return solver.rtol
    double = default if solver.method is None else max(default, _TIGHTEST_OWN_RTOL)
    return by_precision(double, _FLOAT32_RTOL)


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
) -> Integrated[State]:
    """Integrate a smooth system over [0, 1] by the default method."""
    method = ExtrapolatedMidpoint(columns=columns_for(system.rtol), reversible=run.reverse)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_rate),
        method,
        t0=0.0,
        t1=1.0,
        dt0=None,
        y0=y0,
        args=system,
        saveat=diffrax.SaveAt(t1=True, controller_state=True),
        stepsize_controller=EvenStepController(first_step),
        adjoint=run.adjoint,
        max_steps=solver.max_steps,
        throw=False,
    )
    y1 = jax.tree.map(lambda leaf: leaf[0], solution.ys)
    ok = solution.result == diffrax.RESULTS.successful
    return Integrated(y=y1, step=jnp.asarray(solution.controller_state), ok=ok)
