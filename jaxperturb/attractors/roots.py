"""Newton's method for a state of rest, on a conserved surface or with species missing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._solve.field import Field
from .._support.arrays import by_precision, epsilon
from .._support.implicit import follow_root
from .boundary import absent_species, invert_among, just_inside, with_absent_block
from .conservation import Totals, directions, holds, live_weights
from .sizes import change, slopes

_MOST_NEWTON_STEPS = 120
# A species that was sent to where the model is undefined is put at this share of its last value.
_RETREAT = 0.1
# Below this share of its unit, a species is set to zero if a step all but removes it.
_RARE, _ALL_BUT = 1e-6, 1e-3
# If rounding could move the root by this share of its size, it is not an isolated one.
_MOST_NOISE = 1e-2


class Root(NamedTuple):
    """A state of rest, without derivatives; see `follow`."""

    state: Float[Array, " S"]
    # The residual is change(x) − pull·W·(x − anchor), and this is the inverse of its Jacobian.
    inverse: Float[Array, "S S"]
    pull: Float[Array, "S S"]
    ok: Bool[Array, ""]


class _Newton(NamedTuple):
    x: Float[Array, " S"]
    # The last state at which the model could be used.
    sound: Float[Array, " S"]
    inverse: Float[Array, "S S"]
    matrix: Float[Array, "S S"]
    absent: Bool[Array, " S"]
    # Whether the last step was within the tolerance, and whether the one before it was too.
    close: Bool[Array, ""]
    converged: Bool[Array, ""]
    iteration: Array | int


def find_root(field: Field, guess: Array, unit: Array, totals: Totals, anchor: Array) -> Root:
    """The state of rest near `guess` that has the totals of `anchor`.

    Along a conserved total the Jacobian is singular. A leak towards the anchor's total cures that,
    and moves no root on its surface.
    """
    size, weights, tolerance = len(guess), totals.weights, by_precision(1e-9, 1e-4)
    leak = totals.turnover[:, None] * directions(totals, unit)

    def newton(state: _Newton) -> _Newton:
        x = state.x
        absent = absent_species(field, x, unit)
        pull = jnp.where(absent[:, None], 0, leak) @ weights
        jacobian = slopes(field, just_inside(x))
        residual = change(field, 0.0, x) - pull @ (x - anchor)
        inverse, singular = invert_among(jacobian - pull, ~absent, unit)
        step = inverse @ jnp.where(absent, 0, residual)
        terms = (jnp.abs(jacobian) + jnp.abs(pull)) @ jnp.abs(x) + field.discrete * jnp.abs(x)
        noise = 4 * epsilon() * jnp.abs(inverse) @ terms
        floor = noise + 100 * epsilon() * unit
        target = x - step

        close = (jnp.abs(step) <= tolerance * jnp.abs(x) + floor).all()
        close &= (noise <= _MOST_NOISE * jnp.maximum(jnp.abs(x), unit)).all()
        # Only at exactly zero does a power such as x^1.2 have its right slope.
        rare = jnp.abs(x) <= _RARE * unit
        gone = rare & (jnp.abs(target) <= _ALL_BUT * jnp.abs(x))
        in_noise = jnp.where(close & (jnp.abs(target) <= 4 * floor), 0, target)
        gone |= absent_species(field, in_noise, unit)
        target = jnp.where(gone, 0, target)

        crossed = (x < 0) & (state.sound >= 0)
        inside = jnp.where(state.sound <= _RARE * unit, 0, _RETREAT * state.sound)
        back = jnp.where(crossed.any(), jnp.where(crossed, inside, x), (x + state.sound) / 2)
        usable = ~singular & jnp.isfinite(step).all()
        close &= usable & (gone <= (x == 0)).all()
        return _Newton(
            x=jnp.where(usable, target, back),
            sound=jnp.where(usable, x, state.sound),
            inverse=inverse,
            matrix=jacobian - pull,
            absent=absent,
            close=close,
            # One more step makes the inverse, and so the derivatives, as exact as the state.
            converged=close & state.close,
            iteration=jnp.where(
                usable | (state.iteration > 0), state.iteration + 1, _MOST_NEWTON_STEPS
            ),
        )

    no, identity = jnp.array(False), jnp.eye(size)
    last = jax.lax.while_loop(
        lambda state: ~state.converged & (state.iteration < _MOST_NEWTON_STEPS),
        newton,
        _Newton(
            x=guess,
            sound=guess,
            inverse=identity,
            matrix=identity,
            absent=jnp.zeros(size, bool),
            close=no,
            converged=no,
            iteration=0,
        ),
    )
    ok = last.converged & holds(weights, last.x, anchor, jnp.abs(last.x) + jnp.abs(anchor))
    return Root(
        state=jnp.where(ok, last.x, guess),
        inverse=jnp.where(ok, with_absent_block(last.inverse, last.matrix, last.absent, unit), 0),
        pull=jnp.where(last.absent[:, None], 0, leak),
        ok=ok,
    )


def follow(field: Field, root: Root, totals: Totals, anchor: Array) -> Float[Array, " S"]:
    """The root's state, with implicit derivatives by the parameters and the anchor's totals."""
    x = just_inside(root.state)
    residual = change(field, 0.0, x) - root.pull @ live_weights(field, totals) @ (x - anchor)
    return follow_root(root.state, root.inverse, residual)
