"""A model traced into a form that every solver can share."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Float

from .. import _linalg as la
from .._support import programs
from .._support.arrays import by_precision, near_underflow
from .._support.errors import warn
from .._support.tracing import Traced, trace_with
from ..models.base import Map, ModelLike, name_of
from ..models.impulses import Impulsive, after_impulse, hides_impulses, impulses_so_far, schedules
from .equations import evaluate
from .indexing import stray_index
from .rounding import rounding_noise, uneven
from .switches import Source, Switches, switches_of

# An entry that can pass through zero is negligible below this share of its starting size.
_FLOOR_SHARE = 1e-3
# The size assumed when the whole state is zero.
_DEFAULT_SIZE = 1e-3


def barely_present(x: Array) -> Array:
    """The state with a trace of each absent species, which puts it on the right side of a guard."""
    absent = jnp.abs(x) < 1e3 * near_underflow()
    return x + jnp.where(absent, by_precision(1e-100, 1e-15), 0)


@eqx.filter_custom_jvp
def _from_above(function: Traced, t: Array, x: Array) -> Array:
    """f(t, x), whose derivative by an absent species is the one that an invader would feel."""
    return function(t, x)


@_from_above.def_jvp
def _from_above_jvp(
    primals: tuple[Traced, Array, Array], tangents: tuple[Traced, Array | None, Array | None]
) -> tuple[Array, Array]:
    (function, t, x), (*others, shift) = primals, tangents
    value = _from_above(function, t, x)
    change = jnp.zeros_like(value)
    if jax.tree.leaves(others):
        pushed = eqx.filter_jvp(lambda f, t: f(t, x), (function, t), tuple(others))[1]
        change = change if pushed is None else pushed
    if shift is not None:
        change += jax.jvp(functools.partial(function, t), (barely_present(x),), (shift,))[1]
    return value, change


class Impulse(eqx.Module):
    """Whenever `count(t)` rises, the state x becomes `jump(t, x)`."""

    count: Traced
    jump: "Field"


class Field(eqx.Module):
    """f(t, x) with all that it depends on as explicit arrays.

    Compiled kernels take this and never the model, so that they see every edit to what it reads.
    """

    function: Traced
    discrete: bool = eqx.field(static=True)
    impulses: tuple[Impulse, ...] = ()

    @classmethod
    def trace(cls, model: ModelLike, states: Float[Array, "... S"]) -> "Field":
        t, x = (jax.ShapeDtypeStruct(shape, states.dtype) for shape in [(), states.shape[-1:]])
        if hides_impulses(model):
            raise ValueError(
                f"{name_of(model)} holds an Impulsive, whose impulses would be lost; wrap the "
                "whole model in Impulsive instead"
            )
        impulses = tuple(
            Impulse(
                count=trace_with(impulses_so_far, layer, t),
                jump=cls(trace_with(_jump, layer, t, x), discrete=True),
            )
            for layer in schedules(model)
        )
        field = cls(trace_with(evaluate, model, t, x), isinstance(model, Map), impulses)
        for part in field, *(impulse.jump for impulse in impulses):
            part._check(name_of(model))
        return field

    def _check(self, name: str) -> None:
        if stray := stray_index(self.switches.program, self.function.constants):
            raise IndexError(
                f"{name} uses index {stray[0]} of an array of length {stray[1]}. Python counts "
                "from 0, so the first species is x[0]; check the length of the state too"
            )
        if self.discrete:
            return
        for cause in dict.fromkeys(self.switches.unhandled):
            warn(
                f"{name} uses {cause}, where the solver cannot find switches. It may step over a "
                "short event there, and derivatives miss a jump. Write it with jnp.where, or for "
                "events in time pass solver=jp.Solver(jump_times=...)"
            )
        # JAX's own functions test for equality too, but inside their calls.
        own = {equation.primitive.name for equation in self.function.operations.jaxpr.eqns}
        if "eq" in own and self.switches.waits_for_an_instant:
            warn(
                f"{name} seems to test the time with ==, but an instant has no effect on a flow; "
                "for a sudden change, use jp.models.Impulsive"
            )

    @property
    def switches(self) -> Switches:
        return switches_of(self.function.operations)

    def __call__(self, t: Array, x: Float[Array, " S"]) -> Float[Array, " S"]:
        t = jnp.asarray(t, x.dtype)
        guarded = self.switches.guards or self.switches.on_state.any()
        return _from_above(self.function, t, x) if guarded else self.function(t, x)

    def of_copies(self, t: Array, copies: Float[Array, "S m"]) -> Float[Array, "S m"]:
        """f at many states that share a time."""
        switches = self.switches

        def is_season(equation: JaxprEqn) -> bool:
            wave = equation.primitive.name in ("sin", "cos")
            return wave and Source.STATE not in switches.source_of(*equation.invars)

        def rule(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
            results = programs.apply(equation, inputs)
            # XLA takes a sine for cheap and would repeat it for every copy, but not a quotient.
            return [results[0] / (1 + 0 * inputs[0])] if is_season(equation) else results

        def rate(x: Array) -> Array:
            values = program.bound([*self.function.constants, jnp.asarray(t, x.dtype), x])
            return programs.run_equations(program.equations, values, rule)(program.outputs[0])

        program, plain = switches.program, not (switches.guards or switches.switches)
        seasonal = plain and any(map(is_season, program.equations))
        return jax.vmap(rate if seasonal else functools.partial(self, t), -1, -1)(copies)

    def with_jacobian(
        self, t: Array, x: Float[Array, " S"]
    ) -> tuple[Float[Array, " S"], Float[Array, "S S"]]:
        jacobian, value = jax.jacfwd(lambda x: (self(t, x),) * 2, has_aux=True)(x)
        return value, jacobian

    def rounding(self, t: Array, x: Float[Array, " S"]) -> Float[Array, " S"]:
        """The noise in each rate, as a multiple of the precision."""
        t, x, function = jax.lax.stop_gradient((jnp.asarray(t, x.dtype), x, self.function))
        return rounding_noise(self.switches, [*function.constants, t, x], function(t, x))

    def negligible(self, t: Array, x: Float[Array, " S"]) -> Float[Array, " S"]:
        """For each entry of the state, a size above which its relative error always matters.

        That is any size for a species whose rate is proportional to its abundance. Another entry
        may start from zero or sit in rounding noise, and gets a share of its starting size.
        """
        t, x, field = jax.lax.stop_gradient((t, x, self))
        overall = jnp.max(jnp.abs(x))
        size = jnp.where(x != 0, jnp.abs(x), jnp.where(overall > 0, overall, _DEFAULT_SIZE))
        # A nearby state is no special one, such as a point on an isocline.
        nearby = jnp.where(x != 0, x, _FLOOR_SHARE * size) * (1 + 0.01 * uneven(len(x)))
        low, alone = by_precision(1e-100, 1e-20), jnp.eye(len(x), dtype=bool)
        # fᵢ with xᵢ alone set to `low`. If fᵢ ∝ xᵢ it is of order `low`, far below √low.
        rates = jax.vmap(lambda row: field(t, jnp.where(row, low, nearby.astype(x.dtype))))(alone)
        rates = jnp.abs(la.diagonal(rates))
        return jnp.where((rates > 0) & (rates < low**0.5), near_underflow(), _FLOOR_SHARE * size)

    def depends_on_time(self) -> bool:
        _, (*_, uses_time, _) = dce_jaxpr(self.function.operations.jaxpr, [True])
        return uses_time or bool(self.impulses)


def _jump(model: Impulsive, t: Array, x: Array) -> Array:
    def jump(t: Array, x: Array) -> Array:
        return after_impulse(model, t, x)

    return evaluate(jump, t, x)
