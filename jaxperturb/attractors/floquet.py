"""Floquet exponents, all of them accurate however strongly a cycle contracts.

In the product Φ over a turn, rounding wipes out any multiplier below ε times the largest. So Φ is
never formed. Orthogonal iteration over short steps gives Φ·Q₀ = Q·diag(exp ℓ)·U instead, with U
triangular and of moderate size, and ℓ holding the whole range of scales.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._solve.adjoints import SolvePass, Status, differentiable
from .._solve.field import Field
from .._solve.solver import Solver
from .._solve.states import flow_states
from .._solve.variational import flow_propagators
from .._support.arrays import by_precision, cast_float, epsilon, safe_log
from ..linearization import Linearization, Propagators, over_windows, resolve_horizon

# The earlier turns bring the basis into the order of the exponents.
_TURNS = 3
_STEPS_PER_PIECE, _MOST_PIECES = 64, 2048
# Up to this many species, Φ, its inverse and its determinant give every multiplier.
_FEW = 3


class _Graded(NamedTuple):
    """A product of propagators, times `first`, is basis·diag(exp logs)·upper."""

    first: Float[Array, "S S"]
    basis: Float[Array, "S S"]
    logs: Float[Array, " S"]
    upper: Float[Array, "S S"]
    # The directions that some step has wiped out.
    lost: Bool[Array, " S"]

    @classmethod
    def at(cls, basis: Array) -> "_Graded":
        size = len(basis)
        return cls(basis, basis, jnp.zeros(size), jnp.eye(size), jnp.zeros(size, bool))


class _Orbit(NamedTuple):
    field: Field
    start: Float[Array, " S"]
    period: Float[Array, ""]
    unit: Float[Array, " S"]
    abundance: Bool[Array, " S"]
    solver: Solver


class _Sweep(NamedTuple):
    """A turn is cut into `pieces`, and `done` of them have been multiplied, over all turns."""

    pieces: Array
    done: Array
    x: Float[Array, " S"]
    product: _Graded
    ok: Bool[Array, ""]


def _log_moduli(matrix: Array) -> Float[Array, " S"]:
    """log|μ| of the eigenvalues, largest first. No μ's derivative is spoilt by a tie of others."""
    fixed = jax.lax.stop_gradient(matrix)
    values, left, right = jax.lax.linalg.eig(fixed)
    # d log μ = yᴴ·dA·x/(μ·yᴴ·x)
    scale = values * (left.conj() * right).sum(0)
    weights = left.conj() * jnp.where(jnp.abs(scale) > epsilon() ** 2, 1 / scale, 0)
    shifts = (weights * ((matrix - fixed).astype(right.dtype) @ right)).sum(0).real
    return jnp.sort(safe_log(jnp.abs(values)) + shifts, descending=True)


def _multiply(product: _Graded, step: tuple[Array, Array]) -> tuple[_Graded, Array]:
    """One more step, as a matrix and the log of its scale. Also the log of its condition."""
    matrix, log_scale = step
    image = matrix @ product.basis
    fixed = jax.lax.stop_gradient(image)
    q, r = jnp.linalg.qr(fixed)
    least = 4 * epsilon() * jnp.abs(r).max()
    lost = jnp.abs(jnp.diagonal(r)) <= least
    r = jnp.where(jnp.diag(lost), jnp.where(least > 0, least, 1), r)
    # The derivative of QR, written out so that a singular step leaves it finite.
    change = jax.scipy.linalg.solve_triangular(r, (image - fixed).T @ q, trans="T").T
    rotation = jnp.tril(change, -1) - jnp.tril(change, -1).T
    q, r = q + q @ rotation, r + (change - rotation) @ r

    gains = jnp.abs(jnp.diagonal(r))
    gaps = jnp.minimum(jnp.triu(product.logs - product.logs[:, None]), by_precision(200, 25))
    moved = product._replace(
        basis=q,
        logs=product.logs + jnp.log(gains) + log_scale,
        upper=(jnp.triu(r) / gains[:, None] * jnp.exp(gaps)) @ product.upper,
        lost=product.lost | lost,
    )
    return moved, jnp.ptp(jnp.log(jax.lax.stop_gradient(gains)))


def _log_multipliers(product: _Graded) -> Float[Array, " S"]:
    """Each comes from a copy of Φ in which scales far from its own are brought nearer.

    Across a gap of g, that changes a multiplier by a share exp(−g), and rounding by ε·exp(g).
    """
    reach, rotation = by_precision(16, 7), product.first.T @ product.basis
    order = jnp.argsort(-product.logs)

    def one(rank: Array) -> Array:
        own = product.logs[order[rank]]
        scales = jnp.exp(jnp.clip(product.logs - own, -reach, reach))
        return own + _log_moduli(scales[:, None] * product.upper @ rotation)[rank]

    logs = jax.vmap(one)(jnp.arange(len(order)))
    return jnp.where(product.lost[order], -jnp.inf, logs)


def _any_basis(size: int) -> Array:
    """One that is no special one of the model, or uncoupled species would never change places."""
    return jnp.asarray(np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0])


def _scaled_steps(steps: Propagators, states: Array, orbit: _Orbit) -> tuple[Array, Array]:
    """The propagators of log abundances, in which a deep trough loses nothing to rounding."""
    states = jax.lax.stop_gradient(states)
    units = jnp.where(orbit.abundance & (states != 0), jnp.abs(states), orbit.unit)
    matrices = jnp.moveaxis(steps.pair[:, :, 0], -1, 0)
    return matrices * units[:-1, None] / units[1:, :, None], steps.log_scale[0]


def _solve_flow(orbit: _Orbit, run: SolvePass) -> tuple[Array, Status]:
    field, start, period, _, _, solver = orbit
    widest, shares = by_precision(12, 5), np.arange(_STEPS_PER_PIECE + 1) / _STEPS_PER_PIECE
    first = _Graded.at(_any_basis(len(start)))

    def piece(sweep: _Sweep) -> _Sweep:
        index = sweep.done % sweep.pieces
        x, product = jax.tree.map(
            lambda fresh, going: jnp.where(index == 0, fresh, going),
            (start, _Graded.at(sweep.product.basis)),
            (sweep.x, sweep.product),
        )
        ts = period * (cast_float(index) + shares) / cast_float(sweep.pieces)
        states, status = flow_states(field, x, ts, solver)
        valid = jnp.full(_STEPS_PER_PIECE, status.ok)
        steps, _, ok = flow_propagators(field, states[:-1], ts[:-1], jnp.diff(ts), valid, solver)
        # A turn must end in the units in which it began.
        closed = states.at[-1].set(jnp.where(index == sweep.pieces - 1, start, states[-1]))
        product, spreads = jax.lax.scan(_multiply, product, _scaled_steps(steps, closed, orbit))
        spread = jnp.where(steps.singular, 0, spreads).max()
        finer = jnp.ceil(1.5 * spread / widest).astype(int) * sweep.pieces
        again = (spread > widest) & (sweep.pieces < _MOST_PIECES)
        return _Sweep(
            pieces=jnp.where(again, jnp.minimum(finer, _MOST_PIECES), sweep.pieces),
            done=jnp.where(again, 0, sweep.done + 1),
            x=states[-1],
            product=product,
            ok=status.ok & ok & (again | (spread < 2 * widest)),
        )

    one = jnp.ones((), int)
    last = run.while_loop(
        lambda sweep: sweep.ok & (sweep.done < _TURNS * sweep.pieces),
        piece,
        _Sweep(pieces=one, done=one - 1, x=start, product=first, ok=period > 0),
    )
    product = jax.tree.map(lambda a, b: jnp.where(last.ok, a, b), last.product, first)
    return _log_multipliers(product), Status(ok=last.ok, detail=last.pieces)


def _of_few_species(window: Propagators, _: None) -> Array:
    """Large multipliers from Φ and small ones from its inverse, where each is accurate."""
    forward, backward = (_log_moduli(window.pair[:, :, side, 0]) for side in (0, 1))
    # The inverse has the multipliers 1/μ, so its order is reversed.
    backward, singular = backward[::-1], window.singular[0]
    logs = jnp.where(
        (forward >= backward) | singular,
        forward + window.log_scale[0, 0],
        -backward - window.log_scale[1, 0],
    )
    if len(logs) == _FEW:
        logs = logs.at[1].set(jnp.where(singular, logs[1], window.log_det[0] - logs[0] - logs[2]))
    return jnp.broadcast_to(logs[:, None], (len(logs), len(window.valid)))


def log_multipliers(
    field: Field, lin: Linearization, unit: Array, abundance: Array, solver: Solver
) -> tuple[Float[Array, " S"], Bool[Array, ""]]:
    """log|μ| for each eigenvalue μ of Φ over the turn in `lin`, and whether all were resolved."""
    orbit = _Orbit(field, lin.states[0], lin.ts[-1], unit, abundance, solver)
    if field.discrete:
        steps = _scaled_steps(lin.propagators, lin.states.at[-1].set(lin.states[0]), orbit)

        def turn(product: _Graded, _: None) -> tuple[_Graded, None]:
            return jax.lax.scan(_multiply, _Graded.at(product.basis), steps)[0], None

        first = _Graded.at(_any_basis(len(unit)))
        return _log_multipliers(jax.lax.scan(turn, first, length=_TURNS)[0]), jnp.array(True)
    if len(unit) <= _FEW:
        whole = resolve_horizon(lin, None, len(lin.ts) - 1, frozen=False, per_row=False)
        return over_windows(_of_few_species, lin, whole)[0], jnp.array(True)
    logs, status = differentiable(orbit, solve=_solve_flow)
    return logs, status.ok
