"""Why a solve failed. The run is repeated step by step, so that success pays nothing for this."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._support.arrays import by_precision, epsilon
from .adjoints import SolvePass
from .field import Field
from .followers import StateAlone
from .pieces import Pieces
from .piecewise import FIRST_STEP, Ending, travel
from .solver import Solver
from .states import InitialValueProblem, floor_for, flow_states
from .stepping import is_implicit

UNKNOWN_CAUSE = "the state blew up or became NaN, or the solver ran out of steps"
# An explicit method's steps are held back by stability once the fastest decay fits into one.
_STIFF = 1.0
# A state that has grown this much, or grows this often in an interval, is on its way to infinity.
_RUNAWAY = 1e6


class _LastStand(NamedTuple):
    """Where a run ended."""

    ending: Array
    t: Array
    x: Float[Array, " S"]
    span: Array
    step: Array
    crossings: Array
    # The species that the nearest threshold depends on.
    involved: Array
    rate: Float[Array, " S"]
    rate_ahead: Float[Array, " S"]


@eqx.filter_jit
def _last_stand(problem: InitialValueProblem) -> _LastStand:
    field, x0, ts, solver = problem
    floor = floor_for(problem)

    def cross(before: _LastStand, limits: Array) -> tuple[_LastStand, None]:
        going = before.ending == Ending.GOING
        span = jnp.where(going, limits[1] - limits[0], 0)
        pieces = Pieces.of(field, solver, before.x, limits[0], span)
        follower, first = StateAlone(floor.highest), jnp.array(FIRST_STEP)
        end = travel(pieces, follower, before.x, None, floor, solver, SolvePass(), first)
        t, involved = pieces.time(end.s), before.involved
        if pieces.switches.on_state.any():
            distance = jnp.abs(end.view.margin) / (jnp.abs(end.view.slope) + end.view.noise)
            edge = jnp.argmin(jnp.where(pieces.switches.on_state, distance, jnp.inf))
            involved = jax.jacfwd(lambda x: pieces.margins(end.s, x, end.modes)[edge])(end.x) != 0
        rate, soon = field(t, end.x), by_precision(1e-9, 1e-4) * span
        after = _LastStand(
            ending=end.ending,
            t=t,
            x=end.x,
            span=span,
            step=end.pace * span,
            crossings=end.crossings,
            involved=involved,
            rate=rate,
            rate_ahead=field(t + soon, end.x + soon * rate),
        )
        return jax.tree.map(lambda a, b: jnp.where(going, a, b), after, before), None

    zero, count = jnp.zeros(()), jnp.zeros((), int)
    start = _LastStand(count, ts[0], x0, zero, zero, count, jnp.zeros(len(x0), bool), x0, x0)
    return jax.lax.scan(cross, start, jnp.stack([ts[:-1], ts[1:]], 1))[0]


def _named(species: Sequence[str], chosen: Array | np.ndarray) -> str:
    names = [repr(species[int(i)]) for i in np.flatnonzero(chosen)]
    return ", ".join(names[:3]) + (" and others" if len(names) > 3 else "")


def _shown(x: Array | np.ndarray) -> str:
    return np.array2string(np.asarray(x), precision=4, threshold=8, separator=", ")


def _blow_up(names: str, t: float) -> str:
    return (
        f"{names} grows without bound near t = {t:.6g}. Check the signs in the equations and the "
        "self-limitation, or end the run earlier; no other solver would help"
    )


def _undefined(names: str, t: float, x: Array | np.ndarray) -> str:
    return (
        f"the model returns NaN or infinity for {names} near t = {t:.6g}, where x = {_shown(x)}. "
        "Look for a NaN parameter, a division by zero, or a root, power or logarithm of a negative "
        "number; jnp.maximum(x, 0) guards against the last"
    )


def _fastest_decay(field: Field, t: Array, x: np.ndarray) -> float:
    """By differences, since a callback has no derivative."""
    shifts = epsilon() ** 0.5 * np.where(x != 0, np.abs(x), 1)
    rates = np.array([field(t, jnp.asarray(point)) for point in [x, *(x + np.diag(shifts))]])
    jacobian = np.nan_to_num((rates[1:] - rates[0]) / shifts[:, None], posinf=0, neginf=0)
    return float(np.abs(np.linalg.eigvals(jacobian)).max())


def _explain(problem: InitialValueProblem, end: _LastStand, species: Sequence[str]) -> str:
    field, x0, _, solver = problem
    t, x, rate = float(end.t), np.asarray(end.x), np.asarray(end.rate)
    if end.ending == Ending.SLIDING or end.crossings > solver.max_steps / 20:
        return (
            f"at t = {t:.6g} the state starts sliding along a threshold in "
            f"{_named(species, end.involved)}, at x = {_shown(x)}: the rates on both sides push it "
            "back to the threshold. Sliding is not supported. Smooth the switch, for example with "
            "jax.nn.sigmoid((x - threshold) / width) in place of x > threshold"
        )
    with np.errstate(all="ignore"):
        grown = np.abs(x) > _RUNAWAY * max(np.abs(np.asarray(x0)).max(), 1e-3)
        quick = rate / x * float(end.span) > _RUNAWAY
    runaway = (grown & ~(rate / np.where(grown, x, 1) <= 0)) | (quick & np.isfinite(rate))
    if runaway.any() and (end.ending == Ending.STALLED or (grown & quick).any()):
        return _blow_up(_named(species, runaway), t)
    for rates in rate, np.asarray(end.rate_ahead):
        if not np.isfinite(rates).all():
            return _undefined(_named(species, ~np.isfinite(rates)), t, x)
    fastest = _fastest_decay(field, end.t, x)
    if end.ending == Ending.STALLED:
        return (
            f"the rates become infinite near t = {t:.6g}, where x = {_shown(x)} and dx/dt = "
            f"{_shown(rate)}. Look for a denominator that reaches zero"
        )
    more = f"add output times, or pass solver=jp.Solver(max_steps={10 * solver.max_steps:_})"
    if not is_implicit(solver) and fastest * float(end.step) > _STIFF:
        return (
            f"the model is stiff: near t = {t:.6g} its fastest time scale is {1 / fastest:.1g}, "
            f"which holds the steps to {float(end.step):.1g}. Pass solver=diffrax.Kvaerno5()"
        )
    return f"{solver.max_steps:,} steps reached only t = {t:.6g}; {more}"


def _explain_map(problem: InitialValueProblem, species: Sequence[str]) -> str | None:
    field, x0, ts, _ = problem
    times = float(ts[0]) + np.arange(round(float(ts[-1] - ts[0])), dtype=x0.dtype)
    orbit = np.asarray(jax.lax.scan(lambda x, t: (y := field(t, x), y), x0, jnp.asarray(times))[1])
    if (finite := np.isfinite(orbit).all(1)).all():
        return None
    last = int(np.argmin(finite))
    t, x, following = float(times[last]), np.asarray(orbit[last - 1] if last else x0), orbit[last]
    names = _named(species, ~np.isfinite(following))
    grown = np.abs(x).max() > _RUNAWAY * max(np.abs(np.asarray(x0)).max(), 1e-3)
    return _blow_up(names, t) if grown or np.isinf(following).any() else _undefined(names, t, x)


def cause_of_failure(
    field: Field, x0: Array, ts: Array, solver: Solver, species: Sequence[str]
) -> str | None:
    """The cause and its remedy; None if the states can be solved. The values must be known."""
    problem = InitialValueProblem(*jax.lax.stop_gradient((field, x0, ts)), solver)
    if field.discrete:
        return _explain_map(problem, species)
    end = _last_stand(problem)
    return None if end.ending == Ending.GOING else _explain(problem, end, species)


def cause_of_failed_propagators(
    field: Field,
    starts: Float[Array, "N S"],
    times: Float[Array, "N T"],
    solver: Solver,
    species: Sequence[str],
) -> str:
    """For runs from each of the `starts` through its own `times`."""
    field, starts, times = jax.lax.stop_gradient((field, starts, times))
    usable = np.isfinite(np.asarray(starts)).all(1)
    if not usable.any():
        return "the states hold NaN"
    starts, times = starts[usable], times[usable]
    for x0, ts in zip(starts, times, strict=True):
        if cause := cause_of_failure(field, x0, ts, solver, species):
            return cause
    states, ts = starts, times[:, 0]
    if len(starts) == 1 and not field.discrete:
        states, ts = flow_states(field, starts[0], times[0], solver)[0], times[0]
    finite = np.isfinite(np.asarray(jax.vmap(field.with_jacobian)(ts, states)[1])).all(1)
    if not finite.all():
        row = int(np.argmin(finite.all(1)))
        return (
            f"the derivative by {_named(species, ~finite[row])} is infinite or NaN at t = "
            f"{float(ts[row]):.6g}, where x = {_shown(states[row])}, as that of a root is at zero. "
            "Small displacements have no linear response there"
        )
    return (
        "the states can be solved, but not small displacements from them. If the model is stiff, "
        "pass solver=diffrax.Kvaerno5(); otherwise add output times"
    )
