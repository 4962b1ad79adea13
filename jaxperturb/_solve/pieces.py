"""A field on one interval, as smooth pieces, and the passage from one piece to the next."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._support.arrays import by_precision, cast_float, epsilon, near_underflow
from .._support.tracing import Traced, trace
from .field import Field, barely_present
from .rounding import uneven
from .solver import Solver
from .switches import Held, Revision, Switches, switches_of

# A margin is zero within this many roundings of the numbers behind it.
_ROUNDINGS = 4


def is_piecewise(field: Field, solver: Solver) -> bool:
    """Whether a solve must look at each step, or can leave the whole interval to Diffrax."""
    options = solver.method, solver.max_step, solver.jump_times
    return bool(field.switches.switches or field.impulses) or any(x is not None for x in options)


def _whole(field: Field, solver: Solver, t: Array, x: Array) -> tuple[Array, list[Array], Array]:
    """The rates, and counts that rise at each impulse and at each declared jump."""
    rate = field.function(t, x) if x.ndim == 1 else jax.vmap(field.function, (None, 1), 1)(t, x)
    jumps = t if solver.jump_times is None else jnp.searchsorted(solver.jump_times, t, side="right")
    return rate, [impulse.count(t) for impulse in field.impulses], jumps


class Outlook(NamedTuple):
    """The margins at one point. `slope` is their rate of change, and `noise` their rounding."""

    s: Array
    x: Array
    rate: Array
    margin: Float[Array, " E"]
    slope: Float[Array, " E"]
    noise: Float[Array, " E"]
    beyond: Float[Array, " E"]


class Crossing(NamedTuple):
    """An edge to cross. It is `timed` unless the state is already well past it.

    The new piece is evaluated `clearance` past the edge, where it is sure to be defined, and the
    passage lasts for `length` in all.
    """

    edge: Array
    timed: Bool[Array, ""]
    clearance: Array
    length: Array
    modes: Float[Array, " K"]
    revision: Revision


class Pieces(eqx.Module):
    """The field from `start` for `span`, in a time s that runs from 0 to 1.

    The state x is (S,), or (S, copies) for copies that share their steps.
    """

    field: Field
    program: Traced
    start: Array
    span: Array

    @classmethod
    def of(cls, field: Field, solver: Solver, x: Array, start: Array, span: Array) -> "Pieces":
        t, x_like = (jax.ShapeDtypeStruct(shape, x.dtype) for shape in [(), x.shape])
        program = trace(functools.partial(_whole, field, solver), t, x_like)
        return cls(field=field, program=program, start=start, span=span)

    @property
    def switches(self) -> Switches:
        return switches_of(self.program.operations)

    @property
    def instant(self) -> Array:
        """Events this close together are simultaneous, whatever rounding has done to them."""
        start, span = jax.lax.stop_gradient((self.start, self.span))
        reach = jnp.abs(start) / jnp.where(span > 0, span, 1) + 1
        return by_precision(256, 8) * epsilon() * reach

    @property
    def moment(self) -> Array:
        """A time so short that one midpoint step over it is exact."""
        return jnp.maximum(epsilon() ** (1 / 3), 8 * self.instant)

    def time(self, s: Array) -> Array:
        return self.start + s * self.span

    def _arguments(self, s: Array, x: Array) -> list[Array]:
        return [*self.program.constants, self.time(s), x]

    @jax.jit
    def rate(self, s: Array, x: Array, modes: Array) -> Array:
        """dx/ds on the piece that `modes` select."""
        return self.span * self.switches.evaluate(self._arguments(s, x), modes)[0]

    @jax.jit
    def survey(
        self, s: Array, x: Array, modes: Array | None, revision: Revision | None = None
    ) -> Held:
        return self.switches.survey(self._arguments(s, x), modes, revision)

    def margins(self, s: Array, x: Array, modes: Array) -> Float[Array, " E"]:
        return self.survey(s, x, modes).edges.margin

    def outlook(self, s: Array, x: Array, modes: Array) -> Outlook:
        def margins(s: Array, x: Array) -> tuple[Array, Held]:
            held = self.survey(s, x, modes)
            return held.edges.margin, held

        margin, along, held = jax.linearize(margins, s, x, has_aux=True)
        rate = self.rate(s, x, modes)
        slope = along(jnp.ones_like(s), rate)
        # What a rounding of the state does to a margin whose terms have already cancelled.
        hidden = along(jnp.zeros_like(s), x * uneven(x.size).reshape(x.shape).astype(x.dtype))
        slope, hidden = (jnp.where(jnp.isfinite(part), part, 0) for part in (slope, hidden))
        noise = _ROUNDINGS * epsilon() * (held.edges.size + jnp.abs(hidden)) + near_underflow()
        return Outlook(
            s=s, x=x, rate=rate, margin=margin, slope=slope, noise=noise, beyond=held.edges.beyond
        )

    def opening_modes(self, s: Array, x: Array) -> Float[Array, " K"]:
        """The modes of an interval that starts at s. An event at that instant is still to come."""
        before = s - self.instant
        modes = self.survey(before, x, None).modes
        if not self.switches.on_state.any():
            return modes
        # An absent species lies on the edge of a guard, and its derivatives are an invader's.
        inside = self.survey(before, barely_present(x), None).modes
        same = self.rate(before, x, inside) == self.rate(before, x, modes)
        return jnp.where(same.all(), inside, modes)

    def _after_impulses(self, s: Array, x: Array, old: Array, new: Array) -> Array:
        arguments = jax.lax.stop_gradient(self._arguments(s, x))
        before, after = (self.switches.evaluate(arguments, modes)[1:-1] for modes in (old, new))
        for impulse, earlier, later in zip(self.field.impulses, before, after, strict=True):
            jump = impulse.jump if x.ndim == 1 else jax.vmap(impulse.jump, (None, 1), 1)
            x = jnp.where(later > earlier, jump(self.time(s), x), x)
        return x

    def cross(self, s: Array, x: Array, modes: Array, crossing: Crossing) -> tuple[Array, Array]:
        """The state at s + `crossing.length`, and the new modes.

        The state goes to the edge on the old piece, and on from there on the new. That takes no
        time to speak of, but its derivative is the saltation matrix,

            I + (f⁺ − f⁻) ∇gᵀ / (∂g/∂t + ∇g · f⁻), where g is the margin,

        and it also holds the effect of a parameter on the time of the event. The midpoint rule
        makes second derivatives exact too, which gradients of propagators need.
        """

        def heading(s: Array, x: Array) -> tuple[Array, Array, Array]:
            rate = self.rate(s, x, modes)
            margin, slope = jax.jvp(
                lambda s, x: self.margins(s, x, modes)[crossing.edge],
                (s, x),
                (jnp.ones_like(s), rate),
            )
            return rate, jnp.where(crossing.timed, margin, 0), jnp.where(crossing.timed, slope, 1)

        rate, margin, slope = heading(s, x)
        # Halfway to the edge. Only its derivative moves, so the old piece is surely defined there.
        half = -margin / slope / 2
        half -= jax.lax.stop_gradient(half)
        rate, _, slope = heading(s + half, x + half * rate)
        wait = -margin / slope
        x, rest = x + wait * rate, crossing.length - wait

        on_state = jnp.asarray(self.switches.on_state)[crossing.edge]
        clear = s + wait + crossing.clearance
        shift = jax.lax.stop_gradient(cast_float(on_state) * crossing.clearance * rate)
        fixed = jax.lax.stop_gradient(self)

        def revised(x: Array, modes: Array) -> Array:
            point = jax.lax.stop_gradient((clear, x + shift))
            return fixed.survey(*point, modes, crossing.revision).modes

        new = revised(x, crossing.modes)
        if self.field.impulses:
            x = self._after_impulses(clear, x, modes, new)
            new = revised(x, new)
        half = rest / 2 - jax.lax.stop_gradient(rest / 2)
        middle = x + shift + half * self.rate(clear, x + shift, new)
        x = x + rest * self.rate(clear + half, middle, new)
        # A harvest that stops at extinction must leave zero, since any remainder would grow.
        return jnp.where(jnp.abs(x) < epsilon() ** 0.5 * jnp.abs(shift), 0, x), new
