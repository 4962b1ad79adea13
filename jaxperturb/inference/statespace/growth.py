"""Per-capita growth as a weighted sum of terms, and the steps in log abundance that follow.

Time is counted in usual sampling intervals. Rows come last here, so that the arithmetic vectorises.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._support.types import ArrayLike

# The share of its typical or its last abundance near which a map stops taking a species lower.
_FLOOR = 0.01

Rates = Callable[[Float[Array, "S T"], Array | int], Float[Array, "S T"]]
"""Per-capita growth, from the log abundances and a node of the drivers."""


class Growth(eqx.Module):
    """g_i = Σ_f weights[i, f] · term[i, f]. With v_j = log(x_j / typical_j), the terms are:

    - a constant;
    - for each partner j, the first being i itself, the density (exp(power · v_j) − 1) / power;
    - for each partner, curves in x_j that level off, as a predator's gain does;
    - for each partner, x_j times curves in x_i, as a prey's loss is;
    - for each other partner, its density times each of the drivers `on_links`;
    - the drivers: season, trend, covariates and replicates;
    - the first `modulating` drivers times i's own density.

    All are scaled to about unit spread over the data. A flow has d log x/dt = g, and a map has
    log x(t+1) = log x(t) + g. An `additive` map has x(t+1) = x(t) + typical · g, since recruits
    from another life stage do not come in proportion to those already there. A map with
    `simple_growth` has x(t+1) = x(t) · (1 + g), as the logistic map does.
    """

    flow: Bool[Array, ""]
    additive: Bool[Array, ""]
    simple_growth: Bool[Array, ""]
    # Whether a forcing counts in proportion to abundance, as a change of carrying capacity does.
    forcing_on_crowding: Bool[Array, ""]
    power: Float[Array, ""]
    log_typical: Float[Array, "S T"]
    # v is held within these, so that a wild trial step cannot overflow.
    limits: Float[Array, "2 S"]
    # The mean and standard deviation of each density.
    density: Float[Array, "2 S"]
    # From (1, density, powers of the saturating x) to curves; and from (1, powers) to loss shapes.
    curves: Float[Array, "S D+2 D"]
    shapes: Float[Array, "S D+1 D"]
    partners: Int[Array, "S K"]
    # At the start, the end and evenly between, for every node of the Runge-Kutta steps.
    drivers: Float[Array, "nodes E T"]
    on_links: Int[Array, " L"]
    spans: Float[Array, " T"]
    modulating: int = eqx.field(static=True)
    # While fitting: where a species is absent, the log abundance that it is held at, or else NaN.
    # Its own state there is a dummy, which nothing observes and which acts on nothing.
    held: Float[Array, "S T"] | None = None

    @property
    def held_logs(self) -> Float[Array, "S T"]:
        return jnp.full_like(self.log_typical, jnp.nan) if self.held is None else self.held

    def log_relative(self, logs: Float[Array, "S T"]) -> Float[Array, "S T"]:
        """v, within its limits."""
        return jnp.clip(logs - self.log_typical, *self.limits[..., None])

    def _densities(self, logs: Float[Array, "S T"]) -> tuple[Array, Array, Array]:
        """v, and the density before and after it is scaled."""
        v = self.log_relative(logs)
        raw = jnp.expm1(self.power * v) / self.power
        return v, raw, (raw - self.density[0, :, None]) / self.density[1, :, None]

    def terms(self, logs: Float[Array, "S T"], node: Array | int) -> Float[Array, "S F T"]:
        (size, rows), (v, raw, density) = logs.shape, self._densities(logs)
        one, drivers = jnp.ones((size, 1, rows)), self.drivers[node]
        parts = [one, density[self.partners]]
        if degree := self.curves.shape[-1]:
            relative = jnp.exp(v)
            powers = [one[:, 0], *saturating_powers(relative, degree)]
            curves = _mix([powers[0], raw, *powers[1:]], self.curves)
            losses = relative[self.partners][:, :, None] * _mix(powers, self.shapes)[:, None]
            parts += [curves[self.partners].reshape(size, -1, rows), losses.reshape(size, -1, rows)]
            driven = density[self.partners[:, 1:], None] * drivers[self.on_links]
            parts.append(driven.reshape(size, -1, rows))
        parts += [one * drivers, density[:, None] * drivers[: self.modulating]]
        return jnp.concatenate(parts, 1)

    def weighted(self, weights: Float[Array, "S F"]) -> Rates:
        """g, with all that does not depend on abundance summed beforehand.

        The same sum over `terms` would cost several times as much at every Runge-Kutta stage.
        """
        (size, count), degree = self.partners.shape, self.curves.shape[-1]
        sizes = [1, count, count * degree, count * degree, (count - 1) * len(self.on_links)]
        constant, links, curves, losses, varying, driven, crowded = jnp.split(
            weights, np.cumsum([*sizes, self.drivers.shape[1]]), 1
        )
        places = jax.nn.one_hot(self.partners, size)
        links = jnp.einsum("ik,ikj->ij", links, places)
        added = constant + driven @ self.drivers
        crowding = crowded @ self.drivers[:, : self.modulating]
        if degree:
            curves, losses = (x.reshape(size, count, degree) for x in (curves, losses))
            curves = jnp.einsum("ikd,ikj,jcd->cij", curves, places, self.curves)[..., None]
            losses = jnp.einsum("ikd,ikj,icd->cij", losses, places, self.shapes)[..., None]
            links = links[..., None]
        if len(self.on_links):
            varying = varying.reshape(size, count - 1, len(self.on_links))
            drivers = self.drivers[:, self.on_links]
            varying = jnp.einsum("ikl,ikj,nlt->nijt", varying, places[:, 1:], drivers)

        def rates(logs: Array, node: Array | int) -> Array:
            v, raw, density = self._densities(logs)
            own = added[node] + crowding[node] * density
            if not degree:
                return own + links @ density
            relative = jnp.exp(v)
            saturating = _saturating(relative)
            pairs = (links + varying[node] if len(self.on_links) else links) * density
            bends = jnp.polyval(curves[2:][::-1], saturating)
            pairs += curves[0] + curves[1] * raw + saturating * bends
            pairs += relative * jnp.polyval(losses[::-1], saturating[:, None])
            return own + pairs.sum(1)

        return rates

    def interactions(self, weights: Float[Array, "S F"]) -> Float[Array, "S S"]:
        """∂g_i/∂log x_j at typical abundances, with no drivers. The diagonal has no curves."""
        size, typical = len(weights), jnp.zeros((len(weights), 1))
        undriven = jnp.zeros_like(self.drivers[:1, :, :1])
        rates = dataclasses.replace(self, log_typical=typical, drivers=undriven).weighted(weights)
        slopes = jax.jacfwd(rates)(typical, 0).reshape(size, size)
        return jnp.where(np.eye(size, dtype=bool), weights[:, 1] / self.density[1], slopes)


def _saturating(relative: ArrayLike) -> Array:
    return (relative - 1) / (relative + 1)  # type: ignore


def saturating_powers(relative: ArrayLike, degree: int) -> list:
    saturating = _saturating(relative)
    return [saturating**k for k in range(1, degree + 1)]


def _mix(columns: list[Array], matrices: Float[Array, "S C D"]) -> Float[Array, "S D T"]:
    return functools.reduce(
        jnp.add, (column[:, None] * matrices[:, c, :, None] for c, column in enumerate(columns))
    )


def _floored_log(share: Array) -> Array:
    """With a smooth floor, so that a share below zero has one too."""
    return np.log(_FLOOR) + jnp.arcsinh(share / (2 * _FLOOR))


def _nodes(growth: Growth) -> np.ndarray:
    """The node of the drivers at each stage of the Runge-Kutta steps."""
    return (2 * np.arange(len(growth.drivers) // 2)[:, None] + np.array([0, 1, 1, 2])).ravel()


def _advance(
    growth: Growth,
    weights: Array,
    states: Float[Array, "S+H T"],
    nudges: Float[Array, "stages S T"] | None = None,
) -> tuple[Float[Array, "S T"], Float[Array, "stages S T"]]:
    """Each row's log abundances one sample later, and at every stage on the way.

    Any states beyond the log abundances are a forcing of growth. `nudges` are added to it,
    each at its own stage. A map has only the first stage.
    """
    nodes, substeps, rates = _nodes(growth), len(growth.drivers) // 2, growth.weighted(weights)
    held, (logs, forcing) = growth.held_logs, jnp.split(states, [len(weights)])

    def slope_at(state: Array, node: Array | int, nudge: Array | None) -> tuple[Array, Array]:
        state = jnp.where(jnp.isnan(held), state, held)
        slope = rates(state, node) + (0 if nudge is None else nudge)
        if len(forcing):
            slope += forcing * jnp.exp(growth.forcing_on_crowding * growth.log_relative(state))
        return jnp.where(jnp.isnan(held), slope, 0), state

    def stage(carry: tuple[Array, ...], inputs: tuple[Array, ...]) -> tuple[tuple, Array]:
        (start, total, slope), (node, reach, share, nudge) = carry, inputs
        h = growth.spans / substeps
        slope, state = slope_at(start + h * reach * slope, node, nudge)
        total = total + h * share * slope
        return (jnp.where(reach == 1, total, start), total, slope), state

    def integrate() -> tuple[Array, Array]:
        """Classical Runge-Kutta. Fixed steps keep the evidence smooth."""
        reach, share = np.tile([0, 0.5, 0.5, 1], substeps), np.tile([1, 2, 2, 1], substeps) / 6
        body, start = jax.checkpoint(stage, prevent_cse=False), (logs, logs, jnp.zeros_like(logs))
        (ends, *_), states = jax.lax.scan(body, start, (nodes, reach, share, nudges))
        return ends, states

    def iterate() -> tuple[Array, Array]:
        slope, state = slope_at(logs, 0, None if nudges is None else nudges[0])
        # Clipped for the other maps' sake: an overflow here would spoil their derivatives.
        total = jnp.exp(jnp.clip(logs - growth.log_typical, -50, 50)) + slope
        change = jnp.where(growth.simple_growth & jnp.isnan(held), _floored_log(1 + slope), slope)
        summed = growth.log_typical + _floored_log(total)
        ends = jnp.where(growth.additive & jnp.isnan(held), summed, logs + change)
        return ends, jnp.broadcast_to(state, (len(nodes), *state.shape))

    return jax.lax.cond(growth.flow, integrate, iterate)


class Steps(NamedTuple):
    ends: Float[Array, "T S"]
    by_state: Float[Array, "T S N"]


def _directions(size: int, rows: int) -> Float[Array, "S S T"]:
    return jnp.broadcast_to(jnp.eye(size)[..., None], (size, size, rows))


def steps_from(
    growth: Growth,
    weights: Float[Array, "S F"],
    states: Float[Array, "T N"],
    *fixed: Float[Array, "T H"],
) -> Steps:
    """Any `fixed` states follow the others, and no slope is taken by them."""

    def advance(varied: Array) -> Array:
        return _advance(growth, weights, jnp.vstack([varied, *(x.T for x in fixed)]))[0]

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(advance, (states.T,), (direction,))

    ends, columns = jax.vmap(along, out_axes=(None, 0))(_directions(*states.T.shape))
    return Steps(ends=ends.T, by_state=columns.transpose(2, 1, 0))


def slopes_by_weight(
    growth: Growth, weights: Float[Array, "S F"], states: Float[Array, "T N"]
) -> Float[Array, "T S S*F"]:
    """A weight acts through its term on each stage's slope. S reverse passes serve all rows."""
    nodes, size, rows = _nodes(growth), len(weights), len(states)
    move = functools.partial(_advance, growth, weights, states.T)
    _, pull, stages = jax.vjp(move, jnp.zeros((len(nodes), size, rows)), has_aux=True)
    (by_slope,) = jax.vmap(pull)(_directions(size, rows))
    terms = jax.vmap(growth.terms)(stages, jnp.asarray(nodes))
    return jnp.einsum("isjt,sjft->tijf", by_slope, terms).reshape(rows, size, -1)
