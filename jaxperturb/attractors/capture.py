"""Whether a run is bound for a stable state, and has not merely come near one.

With A the linear dynamics over one step, V(d) = Σₙ |Aⁿd|² falls by exactly |d|² in each step. The
run is captured if the model's nonlinear terms cannot undo half of that fall anywhere on its way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._solve.field import Field
from .._support.arrays import by_precision
from .boundary import boundary_jacobian
from .conservation import Totals, directions
from .shooting import Search, Shot, return_state
from .sizes import change, in_units, pace

# The run's displacements are also tried at these shares of their size.
_SHARES = (0.75, 0.5, 0.25)
_RECENT_STATES = 8
# A species is never measured in less than this share of the largest size that it has had.
_LEAST_UNIT = 1e-9


class Verdict(NamedTuple):
    stable: Bool[Array, ""]
    captured: Bool[Array, ""]


class _Lyapunov(NamedTuple):
    """V(d) = dᵀ·form·d, the powers A, A², A⁴, ..., and whether the last of them is small."""

    form: Float[Array, "S S"]
    powers: Float[Array, "K S S"]
    stable: Bool[Array, ""]


def _lyapunov(step: Array, squarings: int) -> _Lyapunov:
    def double(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        form, power = state
        return (form + power.T @ form @ power, power @ power), power

    (form, last), powers = jax.lax.scan(double, (jnp.eye(len(step)), step), length=squarings)
    return _Lyapunov(form=form, powers=powers, stable=(jnp.abs(last) < 1e-3).all())


def _nearly_linear(step: Array, form: Array, displacements: Array, remainders: Array) -> Array:
    """For each row d, whether |V(A·d + R) − V(A·d)| is bounded by |d|²/2."""
    length, pulled = jnp.linalg.norm(displacements, axis=1), remainders @ form
    bound = 2 * length * jnp.linalg.norm(pulled @ step, axis=1) + (pulled * remainders).sum(1)
    return bound <= length**2 / 2


def _on_surface(totals: Totals, unit: Array, present: Array) -> Float[Array, "S S"]:
    """Projects x/unit on what the run can reach: the same totals, and no absent species."""
    across = directions(totals, unit * present) @ totals.weights
    return (jnp.eye(len(unit)) - in_units(across, unit)) * present


def at_rest(
    field: Field, state: Array, recent: Float[Array, "N S"], peak: Array, totals: Totals
) -> Verdict:
    """Judge an equilibrium from the run's `recent` states and each species' `peak` size."""
    size, present = len(state), peak > 0
    identity, block = jnp.eye(size), present[:, None] & present
    jacobian, steep = boundary_jacobian(field, state)
    jacobian = jnp.where(block, jacobian - field.discrete * identity, 0)
    own = jnp.maximum(jnp.maximum(jnp.abs(recent).max(0), jnp.abs(state)), _LEAST_UNIT * peak)
    inputs = jnp.abs(jacobian * (1 - identity)) @ own / pace(jacobian)
    unit = jnp.where(present, jnp.maximum(own, jnp.where(state == 0, inputs, 0)), 1)
    linear, surface = in_units(jacobian, unit), _on_surface(totals, unit, present)

    # A flow is stepped by the implicit midpoint rule, which is stable exactly when the flow is.
    fastest = jnp.abs(linear).sum(1).max()
    gain = identity if field.discrete else 2 * jnp.linalg.inv(2 * fastest * identity - linear)
    step = surface @ (identity + gain @ linear) @ surface
    form, powers, stable = _lyapunov(step, int(by_precision(44, 18)))

    # Each species is also displaced alone, or one that is slow could hide the others' cycle.
    offsets = (recent - state) / unit
    widest = jnp.take_along_axis(offsets, jnp.abs(offsets).argmax(0)[None], 0)[0]
    seeds = jnp.concatenate([offsets[:: -(len(recent) // _RECENT_STATES)], jnp.diag(widest)])
    ways = jnp.concatenate([jnp.array([1, *_SHARES])[:, None, None] * identity, powers])
    points = jnp.einsum("kij,nj->kni", ways, seeds @ surface.T).reshape(-1, size)
    points = jnp.where((state == 0) & (recent >= 0).all(0), jnp.abs(points), points)
    changes = jax.vmap(lambda d: change(field, 0.0, state + d * unit) / unit)(points)
    remainders = (changes - points @ linear.T) @ gain.T

    # At a kink the remainder never gets small, but the run arrives.
    arrived = jnp.abs(points).max(1) <= by_precision(1e-6, 1e-3)
    there = jnp.abs(offsets).max() <= by_precision(1e-6, 1e-3)
    linear_enough = (arrived | _nearly_linear(step, form, points, remainders)).all()
    stable &= ~(steep & present).any() & (present | (state == 0)).all()
    return Verdict(stable=stable, captured=stable & (there | linear_enough))


def on_cycle(search: Search, shot: Shot, x: Array, present: Array) -> tuple[Verdict, Array]:
    """Judge a cycle from a state `x` of the run that lies on its section.

    Also say whether it has a multiplier below −1, which points to a cycle of twice the period.
    """
    size, start = len(x), shot.start
    identity = jnp.eye(size)
    unit = search.local_unit(jnp.maximum(jnp.abs(x), jnp.abs(start)))
    surface, along = _on_surface(search.totals, unit, present), identity
    if search.free:
        # A shift along the cycle is neutral, so slide every state along it to the section.
        velocity, species = search.field(jnp.zeros(()), start) / unit, shot.phase.species
        along = identity - jnp.outer(velocity / velocity[species], identity[species])
    surface = along @ surface
    monodromy = jnp.where(present[:, None] & present, shot.monodromy, 0)
    step = surface @ in_units(monodromy, unit) @ surface
    # The solver's error limits how weak an attraction can be told from none.
    squarings = by_precision(40, 16) if search.field.discrete else by_precision(20, 12)
    form, _, stable = _lyapunov(step, int(squarings))
    stable &= shot.converged & (present | (start == 0)).all()

    offset = (x - start) / unit
    seeds = jnp.concatenate([jnp.array([0, 1, 0.5])[:, None] * offset, jnp.diag(offset)])
    points = seeds @ surface.T
    points = jnp.where((start == 0) & (x >= 0), jnp.abs(points), points)
    arrived = jnp.abs(points).max(1) <= by_precision(1e-5, 3e-3)
    there = jnp.abs(offset).max() <= by_precision(1e-5, 3e-3)
    period = jnp.where(stable & ~there, shot.period, 0)
    ends, ok = jax.vmap(lambda d: return_state(search, start + d * unit, period))(points)
    remainders = ((ends - ends[0]) / unit) @ surface.T - points @ step.T
    linear_enough = (ok & (arrived | _nearly_linear(step, form, points, remainders))).all()
    doubling = shot.converged & (jnp.linalg.det(identity + step) < 0)
    return Verdict(stable=stable, captured=stable & (there | linear_enough)), doubling
