"""Adaptive solves that work under both `jax.grad` and `jax.jacfwd`, at no cost to plain calls.

Diffrax has one fast adjoint for each direction, and each rejects the other. Here the derivative
of a solve is a linear JAX primitive that runs the forward-mode adjoint when it is evaluated and
the reverse-mode one when it is transposed, so the choice is made only once it is known.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import diffrax
import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool

from .._support.tracing import Structure

Arguments = TypeVar("Arguments")
Values = TypeVar("Values")
Carry = TypeVar("Carry")
Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")

# Diffrax's default grows with max_steps and would allocate hundreds of states per short solve.
_CHECKPOINTS = 24
# Up to this many varying numbers, forward mode is used throughout; see `forward_if_few`.
FEW_INPUTS = 16


class Status(eqx.Module):
    """What a solve reports beside its values. It carries no derivative."""

    ok: Bool[Array, ""]
    # Each kernel says what this is: the rows reached, a step size, or which copies survived.
    detail: Array | int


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

    def scan(
        self, body: Callable[[Carry, Inputs], tuple[Carry, Outputs]], start: Carry, inputs: Inputs
    ) -> tuple[Carry, Outputs]:
        body = eqx.filter_checkpoint(body) if self.reverse else body
        return jax.lax.scan(body, start, inputs)

    def while_loop(
        self, condition: Callable[[Carry], Array], body: Callable[[Carry], Carry], start: Carry
    ) -> Carry:
        if self.reverse:
            return eqxi.while_loop(
                condition, body, start, kind="checkpointed", checkpoints=_CHECKPOINTS
            )
        return jax.lax.while_loop(condition, body, start)


Solve = Callable[[Arguments, SolvePass], tuple[Values, Status]]
"""Maps arguments to float arrays and a status. It must not close over traced values."""

_LinearMap = Callable[[list[Array], list[Array]], list[Array]]
"""(point, v) to J v, or to Jᵀ v, where J is the Jacobian of a solve at the point."""

# (point, v) ↦ J v. The first `fixed` operands are the point, and it is linear in the others.
_tangent_p = Primitive("jaxperturb_solve_tangent")
_tangent_p.multiple_results = True


def _evaluate(*operands: Array, fixed: int, jvp: _LinearMap, **_: object) -> list[Array]:
    """J v, which is all that forward mode asks for."""
    return jvp(list(operands[:fixed]), list(operands[fixed:]))


def _transpose(
    cotangents: Sequence[Array | ad.Zero],
    *operands: Array,
    fixed: int,
    vjp: _LinearMap,
    **_: object,
) -> list[Array | None]:
    """Jᵀ w. Only reverse mode transposes, so only it builds the checkpointed adjoint."""
    point, tangents = list(operands[:fixed]), operands[fixed:]
    pulled = vjp(point, [ad.instantiate_zeros(w) for w in cotangents])
    wanted = [
        cotangent if ad.is_undefined_primal(tangent) else None
        for cotangent, tangent in zip(pulled, tangents, strict=True)
    ]
    return [None] * fixed + wanted


def _batch(
    operands: Sequence[Array],
    axes: Sequence[int | None],
    *,
    fixed: int,
    jvp: _LinearMap,
    vjp: _LinearMap,
    shapes: tuple[ShapedArray, ...],
) -> tuple[list[Array], list[int]]:
    """The same primitive around batched maps, which leaves the mode still open."""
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
        jvp=jax.vmap(jvp, in_axes),
        vjp=jax.vmap(vjp, in_axes),
        shapes=tuple(shape.update(shape=(size, *shape.shape)) for shape in shapes),
    )
    return results, [0] * len(results)


def _second_order(
    operands: Sequence[Array],
    tangents: Sequence[Array | ad.Zero],
    *,
    fixed: int,
    jvp: _LinearMap,
    **_: object,
) -> tuple[list[Array], list[Array]]:
    """The derivative of J v, taken through the forward-mode solve."""
    dense = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_evaluate, fixed=fixed, jvp=jvp), tuple(operands), dense)


_tangent_p.def_impl(_evaluate)
_tangent_p.def_abstract_eval(lambda *_, shapes, **__: list(shapes))
mlir.register_lowering(_tangent_p, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_transposes[_tangent_p] = _transpose
ad.primitive_jvps[_tangent_p] = _second_order
batching.primitive_batchers[_tangent_p] = _batch


@dataclasses.dataclass(frozen=True, eq=False)
class _FlatSolve:
    """A solve as a function of a list of arrays, since a primitive takes nothing else.

    The point is the arrays among the leaves of (arguments, status of the plain run).
    """

    solve: Solve
    structure: Structure
    # The leaves, with None in place of each array.
    static: list[object]
    # The places among the leaves of all arrays, and of those that have a tangent.
    arrays: list[int]
    varying: list[int]

    def _restrict(
        self, point: list[Array], *, reverse: bool
    ) -> tuple[Callable[[list[Array]], list[Array]], list[Array], Array]:
        """The solve as a function f of the varying arrays alone, their values x, and success."""
        held = dict(zip(self.arrays, point, strict=True))

        def leaves(x: list[Array]) -> list[object]:
            filled = held | dict(zip(self.varying, x, strict=True))
            return [filled.get(i, leaf) for i, leaf in enumerate(self.static)]

        def f(x: list[Array]) -> list[Array]:
            arguments, status = self.structure.unflatten(leaves(x))
            values, _ = self.solve(arguments, SolvePass(reverse=reverse, status=status))
            return jax.tree.leaves(values)

        x = [held[i] for i in self.varying]
        _, status = self.structure.unflatten(leaves(x))
        return f, x, status.ok

    def jvp(self, point: list[Array], tangents: list[Array]) -> list[Array]:
        """J v by the forward-mode adjoint; zero if the solve failed."""
        f, x, ok = self._restrict(point, reverse=False)
        _, pushed = jax.jvp(f, (x,), (tangents,))
        return [jnp.where(ok, leaf, 0) for leaf in pushed]

    def vjp(self, point: list[Array], cotangents: list[Array]) -> list[Array]:
        """Jᵀ w by the reverse-mode adjoint; zero if the solve failed."""
        f, x, ok = self._restrict(point, reverse=True)
        _, pull_back = jax.vjp(f, x)
        (pulled,) = pull_back(cotangents)
        return [jnp.where(ok, leaf, 0) for leaf in pulled]


@eqx.filter_custom_jvp
def _either_mode(arguments: Arguments, *, solve: Solve[Arguments, Values]) -> tuple[Values, Status]:
    return solve(arguments, SolvePass())


@_either_mode.def_jvp
def _either_mode_jvp(
    primals: tuple[Arguments], tangents: tuple[Arguments], *, solve: Solve[Arguments, Values]
) -> tuple[tuple[Values, Status], tuple[Values, Status]]:
    (arguments,), (direction,) = primals, tangents
    values, status = _either_mode(arguments, solve=solve)

    # None marks a leaf with no tangent, so it must count as a leaf for the two lists to line up.
    leaves, structure = jax.tree.flatten((arguments, status), is_leaf=lambda x: x is None)
    directions = jax.tree.leaves(direction, is_leaf=lambda x: x is None)
    flat = _FlatSolve(
        solve=solve,
        structure=structure,
        static=[None if eqx.is_array(leaf) else leaf for leaf in leaves],
        arrays=[i for i, leaf in enumerate(leaves) if eqx.is_array(leaf)],
        varying=[i for i, leaf in enumerate(directions) if eqx.is_inexact_array(leaf)],
    )

    value_leaves, value_structure = jax.tree.flatten(values)
    pushed = _tangent_p.bind(
        *(leaves[i] for i in flat.arrays),
        *(directions[i] for i in flat.varying),
        fixed=len(flat.arrays),
        jvp=flat.jvp,
        vjp=flat.vjp,
        shapes=tuple(jax.typeof(leaf) for leaf in value_leaves),
    )
    no_tangent = jax.tree.map(lambda _: None, status)
    return (values, status), (value_structure.unflatten(pushed), no_tangent)


@eqx.filter_custom_jvp
def forward_if_few(arguments: Arguments, *, function: Callable[[Arguments], Values]) -> Values:
    """`function(arguments)`, differentiated in forward mode whenever few inputs vary.

    Reverse mode through adaptive loops takes several times longer to compile, and for a handful of
    parameters it runs no faster.
    """
    return function(arguments)


@forward_if_few.def_jvp
def _forward_if_few_jvp(
    primals: tuple[Arguments],
    tangents: tuple[Arguments],
    *,
    function: Callable[[Arguments], Values],
) -> tuple[Values, Values]:
    flat, unravel = ravel_pytree(tangents[0])
    if flat.size > FEW_INPUTS:
        return eqx.filter_jvp(function, primals, tangents)

    # J v = Σₖ vₖ · J eₖ. The columns J eₖ do not depend on v, so reverse mode transposes only the
    # sum, and never the solve.
    def column(direction: Array) -> tuple[Values, Values]:
        return eqx.filter_jvp(function, primals, (unravel(direction),))

    values, jacobian = jax.vmap(column, out_axes=(None, 0))(jnp.eye(flat.size, dtype=flat.dtype))

    def contract(columns: Array) -> Array | None:
        if not eqx.is_inexact_array(columns):
            return None
        return jnp.tensordot(flat, columns, 1, precision="highest")

    return values, jax.tree.map(contract, jacobian)


def differentiable(
    arguments: Arguments, *, solve: Solve[Arguments, Values]
) -> tuple[Values, Status]:
    """Run `solve`. A failed solve has a zero derivative, whatever went wrong inside it."""
    return forward_if_few(arguments, function=functools.partial(_either_mode, solve=solve))
