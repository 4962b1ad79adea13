"""Conserved totals: the weights W for which W·x never changes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._solve.field import Field
from .._support.arrays import by_precision, epsilon
from .sizes import change

# Probes lie within this many e-foldings of the state. The near ones serve a model that is defined
# in a small region only, and the far ones find a leak that sets in elsewhere.
_SPREADS = (0.1, 0.5, 1.5)
_SPARE_PROBES = 12


class Totals(NamedTuple):
    """What `find_totals` learns. Nothing in it has derivatives; see `live_weights`."""

    # One row per total, and zeros in the other rows.
    weights: Float[Array, "S S"]
    number: Int[Array, ""]
    # How fast each species turns over.
    turnover: Float[Array, " S"]
    ts: Float[Array, " N"]
    probes: Float[Array, "N S"]
    # The pseudoinverse of the S × N matrix of the changes at the probes.
    response: Float[Array, "N S"]


def _changes(field: Field, ts: Array, probes: Array) -> Float[Array, "N S"]:
    """The probes are dealt out among the flow and its impulses, all of which must keep a total."""
    changes = jax.vmap(lambda t, x: change(field, t, x))(ts, probes)
    turns = np.arange(len(ts))[:, None] % (len(field.impulses) + 1)
    for turn, impulse in enumerate(field.impulses, 1):
        changes = jnp.where(turns == turn, _changes(impulse.jump, ts, probes), changes)
    return changes


def _subtracted(field: Field, count: int) -> np.ndarray:
    """The probes whose change is a difference of states, and so is rounded as they are."""
    return field.discrete | (np.arange(count)[:, None] % (len(field.impulses) + 1) > 0)


def find_totals(
    field: Field, centre: Float[Array, " S"], span: Array | float, run: Array | None = None
) -> Totals:
    """The totals that hold to rounding error around `centre`, at times from 0 to `span`.

    They are the null space of the changes at many states, each measured against the size of its
    own terms. So a slow leak is no total, however slow the species or small its units. States of a
    `run` must keep them too, which rules out a brief harvest that the probes have missed.
    """
    size = len(centre)
    count = len(_SPREADS) * size + _SPARE_PROBES
    generator = np.random.default_rng(0)
    offsets = generator.uniform(-1, 1, (count, size)) * np.resize(_SPREADS, count)[:, None]
    signs, shares = generator.choice([-1.0, 1.0], (count, size)), generator.random(count)
    probes, ts = centre * jnp.exp(offsets), span * jnp.asarray(shares)
    if field.discrete:
        ts = jnp.floor(ts)

    values, pushed = jax.jvp(lambda x: _changes(field, ts, x), (probes,), (probes * signs,))
    terms = jnp.abs(values) + jnp.abs(pushed) + _subtracted(field, count) * jnp.abs(probes)
    usable = jnp.isfinite(terms).all(1)
    terms = jnp.where(usable[:, None], terms, 0)
    # A geometric mean, since one probe may have set off an exponential.
    logs = jnp.log(jnp.where(terms > 0, terms, 1)).sum(0) / jnp.maximum((terms > 0).sum(0), 1)
    flux = jnp.where((terms > 0).any(0), jnp.exp(logs), jnp.abs(centre))
    largest = (terms / flux).max(1, keepdims=True)
    by_probe = jnp.where(largest > 0, 1 / largest, 0)
    scaled = jnp.where(usable[:, None], values, 0) * by_probe / flux

    left, singular_values, right = jnp.linalg.svd(scaled, full_matrices=False)
    neutral = (singular_values < 2 * epsilon() * np.sqrt(count * size)) & (usable.sum() > size)
    basis = jnp.where(neutral[:, None], right, 0)
    weights = jnp.where(jnp.abs(basis).max(0) > 100 * epsilon(), basis, 0) / flux
    if run is not None:
        neutral &= holds(weights, run, run[0], jnp.abs(run).max(0))
    reciprocals = jnp.where(neutral | (singular_values == 0), 0, 1 / singular_values)
    return Totals(
        weights=jnp.where(neutral[:, None], weights, 0),
        number=neutral.sum(),
        turnover=flux / jnp.abs(centre),
        ts=jnp.where(usable, ts, ts[jnp.argmax(usable)]),
        probes=jnp.where(usable[:, None], probes, probes[jnp.argmax(usable)]),
        response=jnp.where(neutral.any(), by_probe * (left * reciprocals) @ right / flux, 0),
    )


def holds(weights: Array, states: Array, anchor: Array, size: Array) -> Bool[Array, ""]:
    """Whether the `states` have the totals of the `anchor`."""
    drift = jnp.abs((states - anchor) @ weights.T)
    return (drift <= by_precision(1e-6, 1e-3) * (jnp.abs(weights) @ size)).all()


def live_weights(field: Field, totals: Totals) -> Float[Array, "S S"]:
    """The weights, moving with parameters such as a nutrient quota so that W·F stays zero."""
    changes = _changes(field, totals.ts, totals.probes)
    changes = jnp.where(totals.number > 0, changes - jax.lax.stop_gradient(changes), 0)
    return totals.weights - totals.weights @ changes.T @ totals.response


def directions(totals: Totals, unit: Float[Array, " S"]) -> Float[Array, "S S"]:
    """B, whose columns are the least displacements in `unit` that change one total each.

    B·W takes from a displacement the part that leaves the conserved surface.
    """
    return unit[:, None] * jnp.linalg.pinv(totals.weights * unit)


def neutral_ones(distances: Float[Array, " S"], count: Array) -> Bool[Array, " S"]:
    """Mark the `count` rates that are nearest to neutral."""
    return jnp.argsort(jnp.argsort(distances)) < count
