"""The feasible, stable equilibrium that every community measure starts from."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import _linalg as la
from .._solve.field import Field
from .._support import checks
from .._support.arrays import as_float, by_precision, cast_float, concrete, epsilon
from .._support.failures import solved
from ..models.base import Flow, check_model, species_of
from .yields import check_lotka_volterra


class Rest(eqx.Module):
    """Species at zero are absent: they act on nothing, and the others' results ignore them."""

    state: Float[Array, " S"]
    present: Bool[Array, " S"]
    # The Jacobian of relative deviations. Absent species, or all if not `ok`, just decay at rate 1.
    relative: Float[Array, "S S"]
    ok: Bool[Array, ""]

    @property
    def unit(self) -> Float[Array, " S"]:
        return jnp.where(self.present & self.ok, self.state, 1)

    @property
    def defined(self) -> Bool[Array, " S"]:
        return self.present & self.ok


def _relative(field: Field, state: Array, present: Array) -> tuple[Array, Array]:
    rate, jacobian = field.with_jacobian(jnp.zeros(()), state)
    unit = jnp.where(present, state, 1)
    relative = jnp.where(
        present[:, None] & present, jacobian * unit / unit[:, None], -jnp.eye(len(state))
    )
    return rate / unit, relative


@eqx.filter_jit
def _examine(field: Field, state: Array | tuple[Array, Array]) -> tuple[Rest, dict[str, Array]]:
    """`state` is the equilibrium, or the r and A of a Lotka-Volterra model to find it from."""
    flat = jnp.array(False)
    if isinstance(state, tuple):
        inverse, _, flat = la.invert(state[1])
        state = -inverse @ state[0]
    present, faults = state > 0, {"negative": state < 0}
    if field.depends_on_time():
        raise ValueError("the model changes with time, so it has no equilibrium")
    drift, relative = _relative(field, state, present)
    inverse, _, singular = la.invert(relative)
    correction = jnp.where(present, inverse @ jnp.where(present, drift, 0), 0)
    tolerance = by_precision(1e-4, 1e-2)
    faults["moving"] = jnp.abs(drift) > tolerance * jnp.abs(relative).sum(1) * cast_float(present)
    # A Newton step makes up for rounded input, and makes the state follow the parameters.
    polish = ~singular & (jnp.abs(correction) < 0.5).all()
    state = state * (1 - jnp.where(polish, correction, 0))
    relative = _relative(field, state, present)[1]
    fixed = jax.lax.stop_gradient(relative)
    faults["growth"] = jnp.linalg.eigvals(jnp.nan_to_num(fixed)).real.max()
    faults["unstable"] = faults["growth"] > -10 * epsilon() * jnp.abs(fixed).max()
    faults["singular"] = flat | singular
    ok = ~jnp.any(
        jnp.array([faults[n].any() for n in ("negative", "moving", "unstable", "singular")])
    )
    ok = solved(ok)
    return Rest(state, present, jnp.where(ok, relative, -jnp.eye(len(state))), ok), faults


def checked_rest(model: Flow, x_star: Any) -> tuple[Rest, tuple[str, ...]]:
    """Check `x_star`, or solve for it in a Lotka-Volterra model; also returns the species' names.

    A fault raises in a plain call, and sets `ok` false under `jit` or `vmap`.
    """
    check_model(model, Flow)
    if x_star is None:
        if not hasattr(model, "A"):
            raise ValueError("x_star is needed for this model; find it with jp.equilibrium")
        check_lotka_volterra(model)  # type: ignore
        r, A = as_float(model.r), as_float(model.A)  # type: ignore
        rest, faults = _examine(Field.trace(model, r), (r, A))
    else:
        x_star = checks.array(x_star, "x_star", ["S"])
        rest, faults = _examine(Field.trace(model, x_star), x_star)
    species = species_of(model, len(rest.state))
    if concrete(rest.ok) is None or rest.ok:
        return rest, species
    if faults["singular"] and (x_star is None or not faults["moving"].any()):
        raise ValueError(
            "the interaction matrix is singular, so there is no single equilibrium; look for "
            "species with identical or proportional interactions"
        )
    if faults["negative"].any():
        raise ValueError(
            f"the equilibrium is not feasible: {species[int(faults['negative'].argmax())]!r} is "
            "negative there; use jp.community.assemble to find the species that persist"
        )
    if faults["moving"].any():
        raise ValueError(
            f"x_star is not an equilibrium: {species[int(faults['moving'].argmax())]!r} is still "
            "changing there; find one with jp.equilibrium or jp.community.assemble"
        )
    raise ValueError(
        "the equilibrium is unstable or neutral (an eigenvalue has the real part "
        f"{concrete(faults['growth']):.3g}), so the community would not return to it"
    )
