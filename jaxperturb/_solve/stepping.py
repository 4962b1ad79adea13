"""One step of any method, for solves that must look at every step themselves."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array

from .extrapolation import ExtrapolatedMidpoint, Time, columns_for
from .solver import Solver

Rate = Callable[[Array, tuple[Array, ...]], tuple[Array, ...]]

# A stage's root must be well within the tolerance of the step.
_ROOT_SHARE = 0.1


class Step(NamedTuple):
    end: tuple[Array, ...]
    error: tuple[Array, ...]


def is_implicit(solver: Solver) -> bool:
    return isinstance(solver.method, diffrax.AbstractImplicitSolver)


def error_power(solver: Solver, rtol: float) -> float:
    """p, where a step's error estimate grows as its length to the power p."""
    if solver.method is None:
        return 2 * columns_for(rtol) - 1
    order = solver.method.error_order(diffrax.ODETerm(lambda t, y, args: y))
    return 2.0 if order is None else float(order)


def _prepared(method: diffrax.AbstractSolver, rtol: float, reverse: bool) -> diffrax.AbstractSolver:
    """What `diffeqsolve` would fill in: tolerances for roots, and loops that fit the derivative."""

    def is_part(node: object) -> bool:
        return isinstance(node, optx.AbstractRootFinder | diffrax.AbstractRungeKutta)

    def fill(node: object) -> object:
        if isinstance(node, diffrax.AbstractRungeKutta):
            kind = "bounded" if reverse else "lax"
            node = eqx.tree_at(lambda m: m.scan_kind, node, kind, is_leaf=lambda x: x is None)
            return jax.tree.map(fill, node, is_leaf=lambda x: x is not node and is_part(x))
        if isinstance(node, optx.AbstractRootFinder):
            settings = _ROOT_SHARE * rtol, _ROOT_SHARE * rtol, optx.max_norm
            return eqx.tree_at(
                lambda finder: (finder.rtol, finder.atol, finder.norm), node, settings
            )
        return node

    return jax.tree.map(fill, method, is_leaf=is_part)


def take_step(
    solver: Solver,
    rtol: float,
    reverse: bool,
    rate: Rate,
    start: Array,
    length: Array,
    y: tuple[Array, ...],
    sizes: tuple[Array, ...],
) -> Step:
    """`sizes` are the units in which an implicit method's roots are judged."""
    if solver.method is None:
        method = ExtrapolatedMidpoint(columns=columns_for(rtol), reversible=reverse)
        estimate = method.extrapolate(lambda t, y: rate(jnp.asarray(t), y), start, length, y)
        return Step(end=estimate.end, error=estimate.error)

    # Powers of two, so that the change of units rounds nothing.
    units = tuple(jnp.ldexp(jnp.ones_like(size), jnp.frexp(size)[1]) for size in sizes)

    def scaled(y: tuple[Array, ...]) -> tuple[Array, ...]:
        return jax.tree.map(jnp.divide, y, units)

    def plain(z: tuple[Array, ...]) -> tuple[Array, ...]:
        return jax.tree.map(jnp.multiply, z, units)

    def scaled_rate(t: Time, z: tuple[Array, ...], _: None) -> tuple[Array, ...]:
        return scaled(tuple(length * slope for slope in rate(start + t * length, plain(z))))

    own = _prepared(solver.method, rtol, reverse)
    problem = diffrax.ODETerm(scaled_rate), jnp.zeros(()), jnp.ones(()), scaled(y), None
    end, error, _, _, result = own.step(*problem, own.init(*problem), False)
    assert error is not None
    failed = jnp.where(result == diffrax.RESULTS.successful, 0, jnp.inf)
    return Step(end=plain(end), error=tuple(e + failed for e in plain(error)))
