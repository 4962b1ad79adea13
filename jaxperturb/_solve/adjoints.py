"""Adaptive solves that work under both `jax.grad` and `jax.jacfwd`, at no cost to plain calls.

Diffrax has one fast adjoint for each direction, and each rejects the other. Here the derivative
of a solve is a linear JAX primitive that runs the forward-mode adjoint when it is evaluated and
the reverse-mode one when it is transposed, so the choice is made only once it is known.
"""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool

# Diffrax's default grows with max_steps and would allocate hundreds of states per short solve.
_CHECKPOINTS = 24
FEW_INPUTS = 16


class Status(eqx.Module):
    """What a solve reports beside its values. It carries no derivative."""

    ok: Bool[Array, ""]
    detail: Any = None


class SolvePass(eqx.Module):
    """Which run of a solve this is. A derivative run knows how the plain run ended."""

    reverse: bool = eqx.field(static=True, default=False)
    status: Status | None = None

    @property
    def derivative(self) -> bool:
        return self.status is not None

    @property
    def worth_solving(self) -> Array | bool:
        return True if self.status is None else self.status.ok

    @property
    def adjoint(self) -> diffrax.AbstractAdjoint:
        if self.reverse:
            return diffrax.RecursiveCheckpointAdjoint(_CHECKPOINTS)
        return diffrax.ForwardMode()

    def scan(self, body: Callable, start: Any, inputs: Any) -> Any:
        body = eqx.filter_checkpoint(body) if self.reverse else body
        return jax.lax.scan(body, start, inputs)

    def while_loop(self, condition: Callable, body: Callable, start: Any) -> Any:
        if self.reverse:
            return eqxi.while_loop(
                condition, body, start, kind="checkpointed", checkpoints=_CHECKPOINTS
            )
        return jax.lax.while_loop(condition, body, start)


Solve = Callable[[Any, SolvePass], tuple[Any, Status]]
"""Maps arguments to float arrays and a status. It must not close over traced values."""

_tangent_p = Primitive("jaxperturb_solve_tangent")
_tangent_p.multiple_results = True


def _push(*operands: Array, fixed: int, push: Callable, **_: Any) -> list[Array]:
    return push(list(operands[:fixed]), list(operands[fixed:]))


def _pull(cotangents: list, *operands: Any, fixed: int, pull: Callable, **_: Any) -> list:
    pulled = pull(list(operands[:fixed]), [ad.instantiate_zeros(c) for c in cotangents])
    linear = map(ad.is_undefined_primal, operands[fixed:])
    return [None] * fixed + [
        c if wanted else None for c, wanted in zip(pulled, linear, strict=True)
    ]


def _batch(
    operands: list, axes: list, *, fixed: int, push: Callable, pull: Callable, shapes: tuple
) -> tuple[list, list[int]]:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    # Every member gets its own tangents, so a failed one is zeroed before any sum over the batch.
    tangents = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands[fixed:], axes[fixed:], strict=True)
    ]
    in_axes = (list(axes[:fixed]), 0)
    results = _tangent_p.bind(
        *operands[:fixed],
        *tangents,
        fixed=fixed,
        push=jax.vmap(push, in_axes),
        pull=jax.vmap(pull, in_axes),
        shapes=tuple(shape.update(shape=(size, *shape.shape)) for shape in shapes),
    )
    return results, [0] * len(results)


def _second_order(operands: tuple, tangents: tuple, **params: Any) -> tuple[list, list]:
    dense = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(lambda *xs: _push(*xs, **params), tuple(operands), dense)


_tangent_p.def_impl(_push)
_tangent_p.def_abstract_eval(lambda *_, shapes, **__: list(shapes))
mlir.register_lowering(_tangent_p, mlir.lower_fun(_push, multiple_results=True))
ad.primitive_transposes[_tangent_p] = _pull
ad.primitive_jvps[_tangent_p] = _second_order
batching.primitive_batchers[_tangent_p] = _batch


@eqx.filter_custom_jvp
def _either_mode(arguments: Any, *, solve: Solve) -> tuple[Any, Status]:
    return solve(arguments, SolvePass())


@_either_mode.def_jvp
def _either_mode_jvp(primals: tuple, tangents: tuple, *, solve: Solve) -> tuple[Any, Any]:
    values, status = _either_mode(primals[0], solve=solve)
    leaves, structure = jax.tree.flatten((primals[0], status), is_leaf=lambda x: x is None)
    directions = jax.tree.leaves(tangents[0], is_leaf=lambda x: x is None)
    moving = [i for i, direction in enumerate(directions) if eqx.is_inexact_array(direction)]
    traced = [i for i, leaf in enumerate(leaves) if eqx.is_array(leaf)]
    static = [None if eqx.is_array(leaf) else leaf for leaf in leaves]

    def restore(fixed: list, reverse: bool) -> tuple[Callable, list, Array]:
        held = dict(zip(traced, fixed, strict=True))

        def unflatten(changed: list) -> tuple[Any, Status]:
            filled = held | dict(zip(moving, changed, strict=True))
            return structure.unflatten([filled.get(i, leaf) for i, leaf in enumerate(static)])

        def run(changed: list) -> list:
            arguments, status = unflatten(changed)
            return jax.tree.leaves(solve(arguments, SolvePass(reverse, status))[0])

        start = [held[i] for i in moving]
        return run, start, unflatten(start)[1].ok

    def push(fixed: list, directions: list) -> list:
        run, start, ok = restore(fixed, False)
        return [jnp.where(ok, x, 0) for x in jax.jvp(run, (start,), (directions,))[1]]

    def pull(fixed: list, cotangents: list) -> list:
        run, start, ok = restore(fixed, True)
        return [jnp.where(ok, x, 0) for x in jax.vjp(run, start)[1](cotangents)[0]]

    value_leaves, value_structure = jax.tree.flatten(values)
    pushed = _tangent_p.bind(
        *(leaves[i] for i in traced),
        *(directions[i] for i in moving),
        fixed=len(traced),
        push=push,
        pull=pull,
        shapes=tuple(jax.typeof(leaf) for leaf in value_leaves),
    )
    no_tangent = jax.tree.map(lambda _: None, status)
    return (values, status), (value_structure.unflatten(pushed), no_tangent)


@eqx.filter_custom_jvp
def forward_if_few(arguments: Any, *, function: Callable[[Any], Any]) -> Any:
    """`function(arguments)`, differentiated in forward mode whenever few inputs vary.

    Reverse mode through adaptive loops takes several times longer to compile, and for a handful of
    parameters it runs no faster.
    """
    return function(arguments)


@forward_if_few.def_jvp
def _forward_if_few_jvp(primals: tuple, tangents: tuple, *, function: Callable) -> tuple[Any, Any]:
    flat, unravel = ravel_pytree(tangents[0])
    if flat.size > FEW_INPUTS:
        return eqx.filter_jvp(function, primals, tangents)

    def column(direction: Array) -> tuple[Any, Any]:
        return eqx.filter_jvp(function, primals, (unravel(direction),))

    values, jacobian = jax.vmap(column, out_axes=(None, 0))(jnp.eye(flat.size, dtype=flat.dtype))

    def contract(columns: Array) -> Array | None:
        if not eqx.is_inexact_array(columns):
            return None
        return jnp.tensordot(flat, columns, 1, precision="highest")

    return values, jax.tree.map(contract, jacobian)


def differentiable(arguments: Any, *, solve: Solve) -> tuple[Any, Status]:
    """Run `solve`. A failed solve has a zero derivative, whatever went wrong inside it."""
    return forward_if_few(arguments, function=functools.partial(_either_mode, solve=solve))
