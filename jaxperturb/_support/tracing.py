"""Users' functions as they are at this moment.

`jit` knows a function by its identity, so it misses an edit to a global, a closure or an array
that the function reads. Here the function is traced on every call instead, and compiled programs
are found by what the trace holds.
"""

import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array, ArrayLike, PyTree

from .arrays import floats_to_arrays

Shaped = Array | np.ndarray | jax.ShapeDtypeStruct
Structure: TypeAlias = "jax.tree_util.PyTreeDef"  # type: ignore

# A new object in every trace, so it cannot be compared; `trace` runs the rule instead.
_DERIVATIVE_RULE = "jvp_jaxpr_fun"
_DESCRIPTIONS: "weakref.WeakKeyDictionary[Jaxpr, _Description]" = weakref.WeakKeyDictionary()


def digest(value: ArrayLike) -> bytes:
    """Identifies an array's contents."""
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    host = np.asarray(jr.key_data(value) if is_key else value)
    return hashlib.sha256(f"{host.dtype}{host.shape}".encode() + host.tobytes()).digest()


def opened(program: object) -> tuple[Jaxpr, Sequence[Array]] | None:
    """A program's equations and constants, which older JAX keeps apart; None for other things."""
    jaxpr = getattr(program, "jaxpr", program)
    return (jaxpr, getattr(program, "consts", ())) if isinstance(jaxpr, Jaxpr) else None


def nested_programs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    for value in equation.params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if program := opened(item):
                yield program[0]


def all_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The equations at every depth; a program that is called twice is visited once."""
    seen, waiting = {jaxpr}, [jaxpr]
    while waiting:
        for equation in waiting.pop().eqns:
            yield equation
            fresh = [inner for inner in nested_programs(equation) if inner not in seen]
            seen.update(fresh)
            waiting += fresh


class _Description:
    """A nested tuple that is hashed only once."""

    def __init__(self, *parts: Hashable) -> None:
        self.parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Description) and self.parts == other.parts)


def _describe_option(value: object) -> Hashable:
    if program := opened(value):
        return _describe(program[0]), *map(_describe_option, program[1])
    if isinstance(value, tuple | list):
        return tuple(map(_describe_option, value))
    if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, Tracer):
        return digest(value)
    try:
        hash(value)
    except TypeError:
        return object()  # Equal to nothing: a needless compilation, but never a stale one.
    return value


def _describe(jaxpr: Jaxpr) -> _Description:
    if jaxpr in _DESCRIPTIONS:
        return _DESCRIPTIONS[jaxpr]
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    defined = [*inputs, *(v for equation in jaxpr.eqns for v in equation.outvars)]
    numbers = {variable: i for i, variable in enumerate(defined)}

    def names(atoms: Sequence[Var | Literal]) -> tuple[Hashable, ...]:
        return tuple(
            (v.aval, digest(v.val)) if isinstance(v, Literal) else numbers[v] for v in atoms
        )

    def options(equation: JaxprEqn) -> tuple[Hashable, ...]:
        chosen = (item for item in equation.params.items() if item[0] != _DERIVATIVE_RULE)
        return tuple((name, _describe_option(value)) for name, value in chosen)

    equations = ((e.primitive, options(e), names(e.invars)) for e in jaxpr.eqns)
    described = _Description(tuple(v.aval for v in inputs), *equations, names(jaxpr.outvars))
    _DESCRIPTIONS[jaxpr] = described
    return described


class Operations(_Description):
    """A traced program that holds no arrays. Equal ones compute the same thing."""

    def __init__(self, jaxpr: Jaxpr, results: PyTree, derivative: Hashable) -> None:
        self.jaxpr, self.structure = jaxpr, jax.tree.structure(results)
        self.results = results
        super().__init__(_describe(jaxpr), self.structure, derivative)


class Traced(eqx.Module):
    """A function, with all that it reads, values caught in closures too, as explicit arrays."""

    constants: list[Array]
    operations: Operations = eqx.field(static=True)

    def __call__(self, *arguments: PyTree) -> PyTree:
        results = eval_jaxpr(
            self.operations.jaxpr, [], *self.constants, *jax.tree.leaves(arguments)
        )
        return self.operations.structure.unflatten(results)


def _describe_derivative(jaxpr: Jaxpr) -> Hashable:
    """What the program's custom derivative rules do, if it has any."""
    if not any(_DERIVATIVE_RULE in equation.params for equation in all_equations(jaxpr)):
        return None

    def slopes(*inputs: Array) -> PyTree:
        tangents = [x if eqx.is_inexact_array(x) else None for x in inputs]
        return eqx.filter_jvp(functools.partial(eval_jaxpr, jaxpr, []), inputs, tuple(tangents))

    try:
        return _describe_option(jax.make_jaxpr(slopes)(*(v.aval for v in jaxpr.invars)))
    except (TypeError, ValueError, NotImplementedError, RuntimeError):
        return None  # It has no derivative, so no program that uses one can be stale.


def trace(function: Callable[..., PyTree], *like: PyTree, differentiable: bool = True) -> Traced:
    """Trace `function` at arguments with the shapes of `like`.

    Unless it is `differentiable`, the result may only be evaluated, which saves tracing the rules.
    """
    # A new function each time, or JAX would answer from its own cache.
    closed, results = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*like)
    traced = closed.jaxpr
    jaxpr = Jaxpr(
        [],
        [*traced.constvars, *traced.invars],
        traced.outvars,
        traced.eqns,
        traced.effects,
        traced.debug_info.with_unknown_names(),
    )
    derivative = _describe_derivative(jaxpr) if differentiable else None
    # The trace refers to the user's own NumPy arrays, which may be edited in place later.
    constants = [x if isinstance(x, jax.Array) else np.array(x) for x in closed.consts]
    return Traced(constants, Operations(jaxpr, results, derivative))  # type: ignore


def _is_our_own(structure: Structure) -> bool:
    node = structure.node_data()
    package = "builtins" if node is None else node[0].__module__.partition(".")[0]
    return package in ("builtins", "jaxperturb") and all(map(_is_our_own, structure.children()))


def _trace_parts(
    function: Callable[..., PyTree],
    structure: Structure,
    others: tuple[Hashable, ...],
    parameters: tuple[jax.ShapeDtypeStruct | None, ...],
    like: tuple[jax.ShapeDtypeStruct, ...],
) -> Traced:
    def call(arrays: Sequence[Array | None], *arguments: Array) -> PyTree:
        leaves = [other if x is None else x for x, other in zip(arrays, others, strict=True)]
        return function(structure.unflatten(leaves), *arguments)

    return trace(call, parameters, *like)


_trace_parts_once = functools.lru_cache(256)(_trace_parts)


def trace_with(function: Callable[..., PyTree], model: PyTree, *like: Shaped) -> Traced:
    """Trace `function(model, *like)` so that new parameter values need no new compilation."""

    def shape(x: Shaped) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(x.shape, x.dtype)

    leaves, structure = jax.tree.flatten(floats_to_arrays(model))
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    parameters = tuple(shape(leaf) if eqx.is_array(leaf) else None for leaf in leaves)
    # The package's own models read nothing but their fields.
    fixed = _is_our_own(structure) and all(isinstance(x, int | str | None) for x in others)
    tracer = _trace_parts_once if fixed else _trace_parts
    traced = tracer(function, structure, others, parameters, tuple(map(shape, like)))
    return Traced([*traced.constants, *filter(eqx.is_array, leaves)], traced.operations)
