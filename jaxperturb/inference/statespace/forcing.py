"""Hidden drivers: runs of good and bad times, whose cause is in no column.

Each species' growth gains a term f, with f(t+1) = ρ f(t) + a shock; or f times its abundance, if
the drivers change its carrying capacity. f joins the log abundances as a further state. Abundance
does not act on it, so a pulse leaves it alone and the response to one is still that of the counted
species. A model without it has arrays of width zero here.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from .growth import Growth, Steps, slopes_by_weight, steps_from

# A slow return with a brief forcing looks much like a fast one with a lasting forcing. Laplace's
# method sees one peak, so each has a model, with these prior medians of ρ over a usual interval.
AUTOCORRELATIONS = 0.6, 0.88
# The prior sd of its logit.
_SPREAD = 0.45
# For scales that need only be about right.
USUAL_AUTOCORRELATION = 0.7

Table = TypeVar("Table", Array, np.ndarray)


class Point(NamedTuple):
    logs: Float[Array, "T S"]
    weights: Float[Array, "S F"]
    forcing: Float[Array, "T H"]
    # The logit of ρ, in units of its prior sd; empty if there is no forcing.
    persistence: Float[Array, " K"]

    @property
    def states(self) -> Float[Array, "T S+H"]:
        return jnp.hstack([self.logs, self.forcing])

    @property
    def autocorrelation(self) -> Float[Array, " K"]:
        """ρ."""
        return jax.nn.sigmoid(_SPREAD * self.persistence)

    def with_values(self, states: Array, parameters: Array) -> "Point":
        """`parameters` are the weights in a row, and then the persistence."""
        logs, forcing = jnp.split(states, [self.logs.shape[1]], 1)
        weights, persistence = jnp.split(parameters, [self.weights.size])
        return Point(logs, weights.reshape(self.weights.shape), forcing, persistence)


def persistence_of(autocorrelation: float | None) -> Float[np.ndarray, " K"]:
    return scipy.special.logit([] if autocorrelation is None else [autocorrelation]) / _SPREAD


def padded(table: Array, width: int) -> Array:
    """With zeros for the forcing, which no sample sees."""
    return jnp.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, width - table.shape[-1])])


def effective_spans(spans: Table) -> Table:
    """The forcing's variance stops growing over a long gap."""
    return (1 - USUAL_AUTOCORRELATION ** (2 * spans)) / (1 - USUAL_AUTOCORRELATION**2)


def _fading(growth: Growth, point: Point) -> Float[Array, "T 1"]:
    return point.autocorrelation ** growth.spans[:, None]


def transitions(growth: Growth, point: Point) -> Steps:
    """Of the log abundances and the forcing together."""
    steps, size = steps_from(growth, point.weights, point.states), len(point.weights)
    if not point.forcing.size:
        return steps
    fading = _fading(growth, point)
    return Steps(
        ends=jnp.hstack([steps.ends, fading * point.forcing]),
        by_state=jnp.hstack([steps.by_state, fading[..., None] * jnp.eye(size, 2 * size, size)]),
    )


def slopes_by_parameter(growth: Growth, point: Point) -> Float[Array, "T S+H P+K"]:
    by_weight = slopes_by_weight(growth, point.weights, point.states)
    if not point.forcing.size:
        return by_weight
    own = jax.jacfwd(lambda z: _fading(growth, point._replace(persistence=z)) * point.forcing)
    return jax.vmap(jax.scipy.linalg.block_diag)(by_weight, own(point.persistence))
