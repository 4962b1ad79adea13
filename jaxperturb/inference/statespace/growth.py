"""Per-capita growth as a weighted sum of terms, and the steps in log abundance that follow.

Time is counted in usual sampling intervals. Rows come last here, so that the arithmetic vectorises.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._support.types import ArrayLike


class Growth(eqx.Module):
    """g_i = Σ_f weights[i, f] · term[i, f]. With v_j = log(x_j / typical_j), the terms are:

    - a constant;
    - for each partner j, the first being i itself, the density (exp(power · v_j) − 1) / power;
    - for each partner, curves in x_j that level off, as a predator's gain does;
    - for each partner, x_j times curves in x_i, as a prey's loss is;
    - the drivers: season, trend, covariates and replicates;
    - the first `modulating` drivers times i's own density.

    All are scaled to about unit spread over the data. A flow has d log x/dt = g, and a map has
    log x(t+1) = log x(t) + g.
    """

    flow: Bool[Array, ""]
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
    spans: Float[Array, " T"]
    modulating: int = eqx.field(static=True)

    def terms(self, logs: Float[Array, "S T"], node: Array | int) -> Float[Array, "S F T"]:
        size, rows = logs.shape
        v = jnp.clip(logs - self.log_typical, *self.limits[..., None])
        raw = jnp.expm1(self.power * v) / self.power
        density = (raw - self.density[0, :, None]) / self.density[1, :, None]
        one, drivers = jnp.ones((size, 1, rows)), self.drivers[node]
        parts = [one, density[self.partners]]
        if degree := self.curves.shape[-1]:
            relative = jnp.exp(v)
            powers = [one[:, 0], *saturating_powers(relative, degree)]
            curves = _mix([powers[0], raw, *powers[1:]], self.curves)
            losses = relative[self.partners][:, :, None] * _mix(powers, self.shapes)[:, None]
            parts += [curves[self.partners].reshape(size, -1, rows), losses.reshape(size, -1, rows)]
        parts += [one * drivers, density[:, None] * drivers[: self.modulating]]
        return jnp.concatenate(parts, 1)

    def __call__(
        self, weights: Float[Array, "S F #T"], logs: Float[Array, "S T"], node: Array | int
    ) -> Float[Array, "S T"]:
        return (weights * self.terms(logs, node)).sum(1)


def saturating_powers(relative: ArrayLike, degree: int) -> list:
    saturating = (relative - 1) / (relative + 1)  # type: ignore
    return [saturating**k for k in range(1, degree + 1)]


def _mix(columns: list[Array], matrices: Float[Array, "S C D"]) -> Float[Array, "S D T"]:
    return functools.reduce(
        jnp.add, (column[:, None] * matrices[:, c, :, None] for c, column in enumerate(columns))
    )


def _integrate(growth: Growth, weights: Array, logs: Array) -> Array:
    """Classical Runge-Kutta. Fixed steps keep the evidence smooth."""
    substeps = len(growth.drivers) // 2
    h = growth.spans / substeps

    def stage(carry: tuple[Array, ...], inputs: tuple[Array, ...]) -> tuple[tuple, None]:
        (start, total, slope), (node, reach, share) = carry, inputs
        slope = growth(weights, start + h * reach * slope, node)
        total = total + h * share * slope
        return (jnp.where(reach == 1, total, start), total, slope), None

    nodes = (2 * np.arange(substeps)[:, None] + np.array([0, 1, 1, 2])).ravel()
    reach, share = np.tile([0, 0.5, 0.5, 1], substeps), np.tile([1, 2, 2, 1], substeps) / 6
    body = jax.checkpoint(stage, prevent_cse=False)
    return jax.lax.scan(body, (logs, logs, jnp.zeros_like(logs)), (nodes, reach, share))[0][0]


def advance(growth: Growth, weights: Float[Array, "S F #T"], logs: Array) -> Float[Array, "S T"]:
    """Each row's log abundances, one sample later."""
    return jax.lax.cond(
        growth.flow,
        lambda: _integrate(growth, weights, logs),
        lambda: logs + growth(weights, logs, 0),
    )


class Steps(NamedTuple):
    ends: Float[Array, "T S"]
    by_state: Float[Array, "T S S"]


def _directions(size: int, rows: int) -> Float[Array, "S S T"]:
    return jnp.broadcast_to(jnp.eye(size)[..., None], (size, size, rows))


def steps_from(growth: Growth, weights: Float[Array, "S F"], logs: Float[Array, "T S"]) -> Steps:
    def along(direction: Array) -> tuple[Array, Array]:
        move = functools.partial(advance, growth, weights[..., None])
        return jax.jvp(move, (logs.T,), (direction,))

    ends, columns = jax.vmap(along, out_axes=(None, 0))(_directions(*logs.T.shape))
    return Steps(ends=ends.T, by_state=columns.transpose(2, 1, 0))


def slopes_by_weight(
    growth: Growth, weights: Float[Array, "S F"], logs: Float[Array, "T S"]
) -> Float[Array, "T S S*F"]:
    """Each row gets a copy of the weights, so that S reverse passes serve all rows."""
    copies = jnp.broadcast_to(weights[..., None], (*weights.shape, len(logs)))
    pull = jax.vjp(lambda weights: advance(growth, weights, logs.T), copies)[1]
    (slopes,) = jax.vmap(pull)(_directions(*logs.T.shape))
    return jnp.moveaxis(slopes, -1, 0).reshape(*logs.shape, -1)
