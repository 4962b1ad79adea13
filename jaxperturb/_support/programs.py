"""Running a traced program one equation at a time, so that some can be given another meaning."""

import functools
import os
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from .tracing import all_equations, nested_programs, opened

# Each of these just calls the program that it holds.
CALLS = {"jit", "closed_call", "eval_jaxpr", "remat2", "checkpoint", "custom_vmap_call"}
# JAX's own functions that are clearer whole than as their parts.
_KEPT_WHOLE = {"searchsorted", "remainder", "floor_divide"}
# JAX's own functions that have both a derivative rule and a corner.
_CORNERED = {"relu", "relu6"}
_MOST_UNROLLED = 64
_JAX_FOLDER = os.path.dirname(jax.__file__)

Rule = Callable[[JaxprEqn, list[Array]], Sequence[Array]]


def apply(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def run_equations(
    equations: Sequence[JaxprEqn], values: dict[Var, Array], rule: Rule
) -> Callable[[Var | Literal], Array]:
    """Extend `values` by `rule`, and return the function that looks them up."""

    def read(atom: Var | Literal) -> Array:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in equations:
        results = rule(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, results, strict=True))
    return read


def interpret(program: object, inputs: Sequence[Array], rule: Rule) -> list[Array]:
    """The results of a program in which `rule` carries out each equation."""
    parts = opened(program)
    assert parts is not None
    jaxpr, constants = parts
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
    return list(map(run_equations(jaxpr.eqns, values, rule), jaxpr.outvars))


def needed_for(equations: Sequence[JaxprEqn], wanted: Collection[Var | Literal]) -> list[JaxprEqn]:
    """The equations that the `wanted` values rest on, in their order."""
    live, kept = {atom for atom in wanted if isinstance(atom, Var)}, []
    for equation in reversed(equations):
        if live.intersection(equation.outvars):
            live.update(atom for atom in equation.invars if isinstance(atom, Var))
            kept.append(equation)
    return kept[::-1]


def called_program(equation: JaxprEqn) -> object:
    return next(filter(opened, equation.params.values()))


def scan_counts(equation: JaxprEqn, inputs: list[Array]) -> tuple[int, int]:
    """How many of a scan's inputs are fixed, and how many are carried."""
    options = equation.params
    if "num_consts" in options:
        return options["num_consts"], options["num_carry"]
    fixed, carried, _ = (len(list(part)) for part in options["ft_in"].update(inputs).unpack())
    return fixed, carried


def library_function(equation: JaxprEqn) -> str | None:
    """The name of the function that an equation calls, if that is one of JAX's own."""
    for program in nested_programs(equation):
        name, _, place = (program.debug_info.func_src_info or "").partition(" at ")
        return name.lstrip("_") if place.startswith(_JAX_FOLDER) else None
    return None


def operation_name(equation: JaxprEqn) -> str:
    """The primitive's name, or that of a function which `flatten` keeps whole."""
    called = library_function(equation) if equation.primitive.name == "jit" else None
    return called if called in _KEPT_WHOLE else equation.primitive.name


def holds(equation: JaxprEqn, names: Collection[str]) -> bool:
    """Whether one of these primitives is somewhere inside the equation."""
    inner = (e for program in nested_programs(equation) for e in all_equations(program))
    return any(e.primitive.name in names for e in inner)


def _unrolled(equation: JaxprEqn, inputs: list[Array], rule: Rule) -> list[Array]:
    fixed, carried = scan_counts(equation, inputs)
    order = slice(None, None, -1 if equation.params["reverse"] else 1)
    carry, rows = inputs[fixed : fixed + carried], []
    for i in range(equation.params["length"])[order]:
        row = [jnp.asarray(x)[i] for x in inputs[fixed + carried :]]
        results = interpret(equation.params["jaxpr"], [*inputs[:fixed], *carry, *row], rule)
        carry = results[:carried]
        rows.append(results[carried:])
    return [*carry, *map(jnp.stack, zip(*rows[order], strict=True))]


def _inlined(equation: JaxprEqn, inputs: list[Array], expose: Collection[str]) -> Sequence[Array]:
    rule, name = functools.partial(_inlined, expose=expose), operation_name(equation)
    if name in CALLS or (name == "custom_jvp_call" and library_function(equation) in _CORNERED):
        return interpret(called_program(equation), inputs, rule)
    if name == "cond" and holds(equation, expose):
        branches = [interpret(branch, inputs[1:], rule) for branch in equation.params["branches"]]
        return [jax.lax.select_n(inputs[0], *cases) for cases in zip(*branches, strict=True)]
    if name == "scan" and 0 < equation.params["length"] <= _MOST_UNROLLED:
        return (functools.partial(_unrolled, rule=rule) if holds(equation, expose) else apply)(
            equation, inputs
        )
    return apply(equation, inputs)


class FlatProgram(NamedTuple):
    """A program with its calls written out. `constants` are the arrays that those held."""

    equations: list[JaxprEqn]
    constants: dict[Var, Array]
    inputs: list[Var]
    outputs: list[Var | Literal]

    def bound(self, arguments: Sequence[Array]) -> dict[Var, Array]:
        return self.constants | dict(zip(self.inputs, arguments, strict=True))


def flatten(jaxpr: Jaxpr, expose: Collection[str]) -> FlatProgram:
    """Branches and short loops are written out too, if they hold a primitive named in `expose`."""
    rule = functools.partial(_inlined, expose=expose)
    traced = jax.make_jaxpr(lambda *xs: interpret(jaxpr, xs, rule))(*(v.aval for v in jaxpr.invars))
    flat = traced.jaxpr
    return FlatProgram(
        equations=needed_for(flat.eqns, flat.outvars),
        constants=dict(zip(flat.constvars, traced.consts, strict=True)),
        inputs=list(flat.invars),
        outputs=list(flat.outvars),
    )
