"""Finding out whether any solve inside a traced function failed, whatever became of its result."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Bool

from .errors import warn
from .programs import CALLS, apply, called_program, interpret, scan_counts
from .tracing import all_equations, nested_programs

_solved_p = Primitive("jaxperturb_solved")
_solved_p.def_impl(lambda ok: ok)
_solved_p.def_abstract_eval(lambda ok: ok)
mlir.register_lowering(_solved_p, lambda _, ok: [ok])
batching.defvectorized(_solved_p)

# Once a program has been differentiated, a rule for that no longer matters.
_CALLS = {*CALLS, "custom_jvp_call", "custom_vjp_call"}

Watched = tuple[list[Array], Bool[Array, ""]]
# What a loop carries, whether it goes on, and whether all its solves have succeeded.
_Looping = tuple[list[Array], Array, Array]


def solved(ok: Bool[Array, "..."]) -> Bool[Array, "..."]:
    """`ok` unchanged, marked in the trace as the outcome of a solve that a user asked for.

    Mask the solve's results with what this returns, so that the mark lasts as long as they do.
    """
    return _solved_p.bind(ok)


def _holds_a_solve(jaxpr: Jaxpr) -> bool:
    return any(equation.primitive is _solved_p for equation in all_equations(jaxpr))


def _scan(equation: JaxprEqn, inputs: list[Array]) -> Watched:
    options = equation.params
    fixed, carried = scan_counts(equation, inputs)

    def step(state: Watched, row: list[Array]) -> tuple[Watched, list[Array]]:
        results, ok = run_watching_solves(options["jaxpr"], [*inputs[:fixed], *state[0], *row])
        return (results[:carried], state[1] & ok), results[carried:]

    (carry, ok), rows = jax.lax.scan(
        step,
        (inputs[fixed : fixed + carried], jnp.array(True)),
        inputs[fixed + carried :],
        length=options["length"],
        reverse=options["reverse"],
    )
    return [*carry, *rows], ok


def _while(equation: JaxprEqn, inputs: list[Array]) -> Watched:
    options = equation.params
    first = options["cond_nconsts"]
    second = first + options["body_nconsts"]

    def tested(carry: list[Array], ok: Array) -> _Looping:
        (going,), test_ok = run_watching_solves(options["cond_jaxpr"], [*inputs[:first], *carry])
        return carry, going, ok & test_ok

    def step(state: _Looping) -> _Looping:
        carry, going, ok = state
        moved, body_ok = run_watching_solves(options["body_jaxpr"], [*inputs[first:second], *carry])
        if going.ndim:
            # A vmapped loop: its members come first in every array, and each stops on its own.
            moved = [
                jnp.where(going.reshape(going.shape + (1,) * (old.ndim - going.ndim)), new, old)
                for new, old in zip(moved, carry, strict=True)
            ]
        return tested(moved, ok & body_ok)

    start = tested(inputs[second:], jnp.array(True))
    carry, _, ok = jax.lax.while_loop(lambda state: state[1].any(), step, start)
    return carry, ok


def _cond(equation: JaxprEqn, inputs: list[Array]) -> Watched:
    branches = [
        lambda operands, branch=branch: run_watching_solves(branch, operands)
        for branch in equation.params["branches"]
    ]
    return jax.lax.switch(inputs[0], branches, inputs[1:])


_CONTROL_FLOW = {"scan": _scan, "while": _while, "cond": _cond}


def _run_equation(equation: JaxprEqn, inputs: list[Array]) -> tuple[list[Array], Array | None]:
    primitive = equation.primitive
    if primitive is _solved_p:
        return inputs, jnp.all(inputs[0])
    if any(map(_holds_a_solve, nested_programs(equation))):
        if primitive.name in _CONTROL_FLOW:
            return _CONTROL_FLOW[primitive.name](equation, inputs)
        if primitive.name in _CALLS:
            return run_watching_solves(called_program(equation), inputs)
        warn(f"a solve that fails inside {primitive.name} is not seen; return its .ok as 'ok'")
    return apply(equation, inputs), None


def run_watching_solves(program: object, inputs: Sequence[Array]) -> Watched:
    """The program's results, and whether every solve in it succeeded. Not differentiable."""
    all_ok = jnp.array(True)

    def watch(equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
        nonlocal all_ok
        results, ok = _run_equation(equation, inputs)
        all_ok = all_ok if ok is None else all_ok & ok
        return results

    return interpret(program, inputs, watch), all_ok
