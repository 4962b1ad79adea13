"""The feasible, stable equilibrium that every community measure starts from."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._solve.field import Field
from .._support import checks
from .._support.arrays import as_float, by_precision, cast_float, concrete, epsilon
from .._support.failures import solved
from .._support.types import ArrayLike
from ..models.base import Flow, check_model, species_of
from .yields import check_lotka_volterra

# A Newton step that changes an abundance by this share or more is no mere correction.
_LARGEST_CORRECTION = 0.5
# A real part within this many rounding errors of zero is neutral, not stable.
_ROUNDING_ERRORS = 10


class StableEquilibrium(eqx.Module):
    """Species at zero are absent: they act on nothing, and the others' results ignore them."""

    state: Float[Array, " S"]
    present: Bool[Array, " S"]
    # The Jacobian of relative deviations. Absent species, or all if not `ok`, just decay at rate 1.
    relative_jacobian: Float[Array, "S S"]
    ok: Bool[Array, ""]

    @property
    def unit(self) -> Float[Array, " S"]:
        return jnp.where(self.present & self.ok, self.state, 1)

    @property
    def defined(self) -> Bool[Array, " S"]:
        return self.present & self.ok


class _Faults(NamedTuple):
    """What may keep a state from being a feasible, stable equilibrium."""

    negative: Bool[Array, " S"]
    moving: Bool[Array, " S"]
    unstable: Bool[Array, ""]
    singular: Bool[Array, ""]
    # The greatest real part of an eigenvalue.
    growth: Float[Array, ""]


def _relative(field: Field, state: Array, present: Array) -> tuple[Array, Array]:
    """fᵢ/xᵢ and Jᵢⱼxⱼ/xᵢ: the rate and the Jacobian of relative deviations."""
    rate, jacobian = field.with_jacobian(jnp.zeros(()), state)
    unit = jnp.where(present, state, 1)
    relative = jnp.where(
        present[:, None] & present, jacobian * unit / unit[:, None], -jnp.eye(len(state))
    )
    return rate / unit, relative


@eqx.filter_jit
def _examine(field: Field, state: Array | tuple[Array, Array]) -> tuple[StableEquilibrium, _Faults]:
    """`state` is the equilibrium, or the r and A of a Lotka-Volterra model to find it from."""
    flat = jnp.array(False)
    if isinstance(state, tuple):
        inverse, _, flat = la.invert(state[1])
        state = -jnp.dot(inverse, state[0], precision="highest")
    present, negative = state > 0, state < 0
    if field.depends_on_time():
        raise ValueError("the model changes with time, so it has no equilibrium")
    drift, relative = _relative(field, state, present)
    inverse, _, singular = la.invert(relative)
    correction = jnp.where(
        present, jnp.dot(inverse, jnp.where(present, drift, 0), precision="highest"), 0
    )
    tolerance = by_precision(1e-4, 1e-2)
    moving = jnp.abs(drift) > tolerance * jnp.abs(relative).sum(1) * cast_float(present)
    # A Newton step makes up for rounded input, and makes the state follow the parameters.
    polish = ~singular & (jnp.abs(correction) < _LARGEST_CORRECTION).all()
    state = state * (1 - jnp.where(polish, correction, 0))
    relative = _relative(field, state, present)[1]
    fixed = jax.lax.stop_gradient(relative)
    growth = jnp.linalg.eigvals(jnp.nan_to_num(fixed)).real.max()
    faults = _Faults(
        negative=negative,
        moving=moving,
        unstable=growth > -_ROUNDING_ERRORS * epsilon() * jnp.abs(fixed).max(),
        singular=flat | singular,
        growth=growth,
    )
    ok = solved(~(negative.any() | moving.any() | faults.unstable | faults.singular))
    relative = jnp.where(ok, relative, -jnp.eye(len(state)))
    return StableEquilibrium(
        state=state, present=present, relative_jacobian=relative, ok=ok
    ), faults


def checked_equilibrium(
    model: Flow, x_star: ArrayLike | None
) -> tuple[StableEquilibrium, tuple[str, ...]]:
    """Check `x_star`, or solve for it in a Lotka-Volterra model; also returns the species' names.

    A fault raises in a plain call, and sets `ok` false under `jit` or `vmap`.
    """
    check_model(model, Flow)
    if x_star is None:
        if not hasattr(model, "A"):
            raise ValueError("x_star is needed for this model; find it with jp.equilibrium")
        model = check_lotka_volterra(model)
        r, A = as_float(model.r), as_float(model.A)
        equilibrium, faults = _examine(Field.trace(model, r), (r, A))
    else:
        x_star = checks.array(x_star, "x_star", ["S"])
        equilibrium, faults = _examine(Field.trace(model, x_star), x_star)
    species = species_of(model, len(equilibrium.state))
    if concrete(equilibrium.ok) is None or equilibrium.ok:
        return equilibrium, species
    if faults.singular and (x_star is None or not faults.moving.any()):
        raise ValueError(
            "the interaction matrix is singular, so there is no single equilibrium; look for "
            "species with identical or proportional interactions"
        )
    if faults.negative.any():
        raise ValueError(
            f"the equilibrium is not feasible: {species[int(faults.negative.argmax())]!r} is "
            "negative there; use jp.community.assemble to find the species that persist"
        )
    if faults.moving.any():
        raise ValueError(
            f"x_star is not an equilibrium: {species[int(faults.moving.argmax())]!r} is still "
            "changing there; find one with jp.equilibrium or jp.community.assemble"
        )
    raise ValueError(
        "the equilibrium is unstable or neutral (an eigenvalue has the real part "
        f"{concrete(faults.growth):.3g}), so the community would not return to it"
    )
