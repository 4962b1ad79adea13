"""Finding the switches in a traced f(t, x), and evaluating it with each held on one side."""

import enum
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import Array, Bool, Float

from .._support import programs
from .._support.arrays import near_underflow
from .._support.programs import FlatProgram, apply, operation_name, run_equations
from .._support.tracing import Operations
from .modes import SWITCHES, Edge, Switch

_ORDERINGS = {"sort", "top_k", "cummax", "cummin", "scatter-max", "scatter-min"}
_ABRUPT = {*SWITCHES, *_ORDERINGS} - {"convert_element_type"}
# These only move entries about.
_REARRANGING = {
    *("slice", "dynamic_slice", "gather", "split", "unstack", "squeeze", "reshape", "transpose"),
    *("broadcast_in_dim", "convert_element_type", "copy"),
}
_UNDIFFERENTIABLE = {"pure_callback", "io_callback", "custom_vjp_call", "ffi_call"}
_ENCLOSING = {
    "while": "a while loop",
    "scan": "a loop of over 64 rounds",
    "custom_jvp_call": "a function with its own derivative rule",
    "custom_vjp_call": "a function with its own derivative rule",
}


class Source(enum.Flag):
    """What a value varies with, between switches."""

    NOTHING = 0
    TIME = enum.auto()
    STATE = enum.auto()
    # It has passed through something with no forward derivative.
    CALLBACK = enum.auto()


class Held(NamedTuple):
    """A program's K modes, and the E edges that bound them."""

    modes: Float[Array, " K"]
    edges: Edge


class Revision(NamedTuple):
    """Which modes to keep come what may, and how far past each edge the others are still kept."""

    fixed: Bool[Array, " K"]
    slack: Float[Array, " E"]


def _is_float(atom: Var | Literal) -> bool:
    dtype = getattr(atom.aval, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jnp.floating)


def _can_switch(equation: JaxprEqn) -> bool:
    name, first = operation_name(equation), equation.invars[0].aval
    if name == "convert_element_type":
        return jnp.issubdtype(equation.params["new_dtype"], jnp.integer)
    if name == "searchsorted":
        shapes = (getattr(v.aval, "shape", ()) for v in (equation.invars[1], equation.outvars[0]))
        return getattr(first, "ndim", 0) == 1 and next(shapes) == next(shapes)
    return name in SWITCHES


def _joined(parts: Sequence[Array]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, parts)])


class Switches:
    """The switches of a program whose last two inputs are the time and the state.

    Attributes:
        owners: The mode that each edge bounds, (E,).
        on_state: Whether each edge moves with the state, (E,).
        guards: The equations `maximum(x, 0)`. Abundances do not cross zero, so these are no events.
        unhandled: What may jump and cannot be followed, in words.
    """

    def __init__(self, program: FlatProgram) -> None:
        self.program = program
        *_, time, state = program.inputs
        self._sources: dict[Var, Source] = {time: Source.TIME, state: Source.STATE}
        self._abundances, self._zeros = {state}, set[Var]()
        self.switches: dict[JaxprEqn, Switch] = {}
        self.guards: dict[JaxprEqn, int] = {}
        self.unhandled: list[str] = []
        for equation in program.equations:
            self._classify(equation)

        self._places: dict[JaxprEqn, tuple[slice, slice]] = {}
        self.mode_count, owners, on_state = 0, list[int](), list[bool]()
        for equation, switch in self.switches.items():
            modes = range(self.mode_count, self.mode_count + math.prod(switch.shape))
            edges = len(modes) * switch.edge_count
            here = slice(len(owners), len(owners) + edges)
            self._places[equation] = slice(modes.start, modes.stop), here
            owners += [*modes] * switch.edge_count
            on_state += [Source.STATE in self.source_of(*equation.invars)] * edges
            self.mode_count = modes.stop
        self.owners, self.on_state = np.array(owners, int), np.array(on_state, bool)
        results = [equation.outvars[0] for equation in self.switches]
        self._upstream = programs.needed_for(program.equations, results)

    def source_of(self, *atoms: Var | Literal) -> Source:
        found = (self._sources.get(v, Source.NOTHING) for v in atoms if isinstance(v, Var))
        return functools.reduce(Source.__or__, found, Source.NOTHING)

    def _is_zero(self, atom: Var | Literal) -> bool:
        return not np.any(atom.val) if isinstance(atom, Literal) else atom in self._zeros

    def _is_abundance(self, atom: Var | Literal) -> bool:
        return isinstance(atom, Var) and atom in self._abundances

    def _guarded(self, equation: JaxprEqn) -> int | None:
        """Which input is the abundance, if this is `maximum(x, 0)`."""
        if equation.primitive.name == "max":
            for i, (a, b) in enumerate([equation.invars, equation.invars[::-1]]):
                if self._is_abundance(a) and self._is_zero(b):
                    return i
        return None

    def _classify(self, equation: JaxprEqn) -> None:
        name, source = operation_name(equation), self.source_of(*equation.invars)
        if name in _REARRANGING:
            if self._is_zero(equation.invars[0]):
                self._zeros.update(equation.outvars)
            if self._is_abundance(equation.invars[0]):
                self._abundances.update(filter(_is_float, equation.outvars))
        if not source:
            return
        if (place := self._guarded(equation)) is not None:
            self.guards[equation] = place
        elif _can_switch(equation) and Source.CALLBACK not in source:
            switch = self.switches[equation] = SWITCHES[name](equation)
            source = source if switch.corner or name in ("rem", "remainder") else Source.NOTHING
        elif problem := self._problem(equation, source):
            self.unhandled.append(problem)
        if source and (name in _UNDIFFERENTIABLE or programs.holds(equation, _UNDIFFERENTIABLE)):
            source |= Source.CALLBACK
        self._sources.update(dict.fromkeys(filter(_is_float, equation.outvars), source))

    def _problem(self, equation: JaxprEqn, source: Source) -> str | None:
        name = operation_name(equation)
        if name in _ABRUPT:
            where = " on the result of a callback" if Source.CALLBACK in source else ""
            return f"`{name}`{where}"
        if name in _ENCLOSING and programs.holds(equation, _ABRUPT):
            # JAX's own functions compare numbers only to stay accurate.
            smooth = name.startswith("custom") and programs.library_function(equation)
            return None if smooth else f"a comparison inside {_ENCLOSING[name]}"
        return None

    @property
    def may_jump(self) -> bool:
        """Whether the rates themselves may jump, and not only their slopes."""
        return not all(switch.corner for switch in self.switches.values())

    @functools.cached_property
    def waits_for_an_instant(self) -> bool:
        """Whether the time, or something that varies with it, is tested for equality."""
        return any(
            equation.primitive.name == "eq" and self.source_of(*equation.invars) == Source.TIME
            for equation in self.program.equations
        )

    def _held(self, equation: JaxprEqn, inputs: list[Array], modes: Array) -> Sequence[Array]:
        if equation in self.guards:
            x = inputs[self.guards[equation]]
            # What has underflowed may be of either sign, and must keep its derivative.
            return [jnp.where(x > -near_underflow(), x, 0)]
        if (switch := self.switches.get(equation)) is None:
            return apply(equation, inputs)
        value = switch.value(inputs, modes[self._places[equation][0]].reshape(switch.shape))
        return [jnp.broadcast_to(value, switch.shape).astype(switch.result.dtype)]  # type: ignore

    def evaluate(self, arguments: Sequence[Array], modes: Array) -> list[Array]:
        """The program's results on the smooth piece that `modes` select."""
        rule = functools.partial(self._held, modes=modes)
        read = run_equations(self.program.equations, self.program.bound(arguments), rule)
        return list(map(read, self.program.outputs))

    def survey(
        self, arguments: Sequence[Array], modes: Array | None, revision: Revision | None = None
    ) -> Held:
        """The edges of the given modes, or of those that the arguments lie in.

        A revision replaces the modes that are clearly wrong, in the order of the program.
        """
        current = jnp.zeros(self.mode_count) if modes is None else modes
        found: list[Edge] = []

        def rule(equation: JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
            nonlocal current
            if (switch := self.switches.get(equation)) is not None:
                here, edges = self._places[equation]
                mode = current[here].reshape(switch.shape)
                if modes is None or revision is not None:
                    plain = jax.lax.stop_gradient(inputs)
                    keep = jnp.zeros(switch.shape, bool)
                    if revision is not None:
                        margins = jnp.stack([edge.margin for edge in switch.edges(plain, mode)])
                        near = margins >= -revision.slack[edges].reshape(margins.shape)
                        keep = near.all(0) | revision.fixed[here].reshape(switch.shape)
                    mode = jnp.where(keep, mode, switch.mode(plain))
                    current = current.at[here].set(mode.ravel())
                for edge in switch.edges(inputs, mode):
                    found.append(Edge(*(jnp.broadcast_to(part, switch.shape) for part in edge)))
            return self._held(equation, inputs, current)

        run_equations(self._upstream, self.program.bound(arguments), rule)
        margin, size, beyond = (_joined([edge[i] for edge in found]) for i in range(3))
        # The end of a table is no edge, and neither is one in a branch that is not defined here.
        real = jnp.isfinite(margin)
        edges = Edge(jnp.where(real, margin, 1), jnp.where(real, size, 0), beyond)
        return Held(modes=current, edges=edges)


@functools.lru_cache(256)
def switches_of(operations: Operations) -> Switches:
    return Switches(programs.flatten(operations.jaxpr, _ABRUPT))
