"""A model as the fit sees it: a vector of unknowns, their prior, and steps in log abundance."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Generic, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._support.arrays import as_float, float_dtype, floats_to_arrays
from ..._support.fingerprints import fingerprint
from ...models.base import Flow
from ...models.naming import parameter_named, with_parameters
from .community_flow import AnyArray, CommunityFlow

# The first prior sd of a learned term, in units of its species' typical per-capita rate. The curves
# start smallest, so the search starts near Lotka-Volterra.
_CONSTANT_SCALE, _LINEAR_SCALE, _CURVE_SCALE = 3, 1, 0.2
# The prior sd of a user's parameter: of its logarithm if it is a positive number.
_PARAMETER_SCALE = 2.0


class Prior(NamedTuple):
    """Unknown k is normal around 0, with the sd `spread[k] * scale[group[k]]`."""

    group: np.ndarray
    spread: np.ndarray
    scale: np.ndarray
    # For each group: whether its scale is learned, and whether it departs from Lotka-Volterra.
    learned: np.ndarray
    curved: np.ndarray


class Dynamics(eqx.Module):
    """A family of flows, with a vector of unknowns that picks one."""

    @abc.abstractmethod
    def at(self, unknowns: Array) -> Flow:
        """The model with these unknowns."""


class Flexible(Dynamics):
    """A `CommunityFlow`, whose weights at these flat `places` are the unknowns."""

    model: CommunityFlow
    places: Array

    @classmethod
    def of(cls, model: CommunityFlow, typical_rate: np.ndarray) -> tuple["Flexible", Prior]:
        """`typical_rate` is the usual size of each species' per-capita growth."""
        group, spread, kind = model.basis.layout()
        used = spread > 0
        scale, learned = np.ones(group.max() + 1), np.ones(group.max() + 1, bool)
        curved = np.zeros_like(learned)
        curved[group[used]] = ~np.isin(kind[used], ["constant", "linear"])
        first_guess = np.select(
            [kind == "constant", kind == "linear"], [_CONSTANT_SCALE, _LINEAR_SCALE], _CURVE_SCALE
        )
        scale[group], learned[group] = first_guess * typical_rate[:, None], kind != "constant"
        prior = Prior(
            group=group[used], spread=spread[used], scale=scale, learned=learned, curved=curved
        )
        return cls(model=model, places=jnp.asarray(np.flatnonzero(used))), prior

    def _weights(self, unknowns: Array) -> Array:
        return (
            jnp.zeros(self.model.weights.size)
            .at[self.places]
            .set(unknowns)
            .reshape(self.model.weights.shape)
        )

    def at(self, unknowns: Array) -> Flow:
        return dataclasses.replace(self.model, weights=self._weights(unknowns))


class Mechanistic(Dynamics):
    """A user's model, whose unknowns are the changes of the parameters with these `names`."""

    model: Flow
    names: tuple[str, ...] = eqx.field(static=True)
    # Compiled programs are found by this too, so that an edit to what the model reads is seen.
    equations: str = eqx.field(static=True)
    double: bool = eqx.field(static=True)

    def __init__(self, model: Flow, names: Sequence[str], size: int) -> None:
        self.model, self.names, self.double = model, tuple(names), float_dtype() == np.float64
        arrays, others = eqx.partition(floats_to_arrays(model), eqx.is_array)

        def slopes(arrays: Flow, t: Array, x: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: eqx.combine(arrays, others)(t, x), (x,), (x,))

        self.equations = fingerprint(slopes, arrays, as_float(0.0), as_float(np.ones(size)))

    @classmethod
    def of(cls, model: Flow, names: Sequence[str], size: int) -> tuple["Mechanistic", Prior]:
        count = sum(np.size(parameter_named(model, name)) for name in names)
        prior = Prior(
            group=np.zeros(count, int),
            spread=np.ones(count),
            scale=np.array([_PARAMETER_SCALE]),
            learned=np.array([False]),
            curved=np.array([False]),
        )
        return cls(model, names, size), prior

    def at(self, unknowns: Array) -> Flow:
        """A positive number stays positive. Anything else moves in units of its array's size."""
        guesses = {name: as_float(parameter_named(self.model, name)) for name in self.names}
        changes, values = ravel_pytree(guesses)[1](unknowns), {}
        for name, guess in guesses.items():
            size = jnp.abs(guess).max()
            shifted = guess + changes[name] * jnp.where(size > 0, size, 1)
            values[name] = (
                jnp.where(guess > 0, guess * jnp.exp(changes[name]), shifted)
                if guess.ndim == 0
                else shifted
            )
        return with_parameters(self.model, values)


class Intervals(NamedTuple):
    """The time from each row to the next, with the covariates at its two ends."""

    start: Float[Array, " N"]
    span: Float[Array, " N"]
    covariates: Float[Array, "N 2 C"]


# The log state at the start of a step, that plus the stages so far, and the last stage's slope.
_Stages = tuple[Array, Array, Array]


def _advance(
    dynamics: Dynamics, unknowns: Array, logs: Array, interval: Intervals, substeps: int
) -> Array:
    """Classical Runge-Kutta. Fixed steps keep the objective smooth; the fit checks their number."""
    model, h = dynamics.at(unknowns), interval.span / substeps
    (before, after), nodes = interval.covariates, jnp.array([0, 0.5, 0.5, 1])

    def stage(carry: _Stages, inputs: tuple[Array, Array, Array]) -> tuple[_Stages, None]:
        (logs, total, slope), (done, node, weight) = carry, inputs
        share, x = (done + node) / substeps, jnp.exp(logs + h * node * slope)
        if isinstance(model, CommunityFlow) and isinstance(dynamics, Flexible):
            slope = model.basis.growth(model.weights, x, before + share * (after - before))
        else:
            slope = model(interval.start + share * interval.span, x) / x
        total = total + h * weight * slope
        return (jnp.where(node == 1, total, logs), total, slope), None

    weights = jnp.array([1, 2, 2, 1]) / 6
    stages = (
        jnp.repeat(jnp.arange(float(substeps)), 4),
        jnp.tile(nodes, substeps),
        jnp.tile(weights, substeps),
    )
    return jax.lax.scan(
        jax.checkpoint(stage, prevent_cse=False), (logs, logs, jnp.zeros_like(logs)), stages
    )[0][0]


class Steps(NamedTuple, Generic[AnyArray]):
    """F(u, w) over each interval, with ∂F/∂w and the propagator ∂F/∂u."""

    ends: AnyArray
    by_unknown: AnyArray
    by_state: AnyArray


@eqx.filter_jit
def advance(
    dynamics: Dynamics, unknowns: np.ndarray, logs: np.ndarray, intervals: Intervals, substeps: int
) -> Array:
    def one(logs: Array, interval: Intervals) -> Array:
        return _advance(dynamics, jnp.asarray(unknowns), logs, interval, substeps)

    return jax.vmap(one)(jnp.asarray(logs), intervals)


@eqx.filter_jit
def advance_with_slopes(
    dynamics: Dynamics, unknowns: np.ndarray, logs: np.ndarray, intervals: Intervals, substeps: int
) -> Steps[Array]:
    def one(logs: Array, interval: Intervals) -> Steps[Array]:
        end, pull_back = jax.vjp(
            lambda w, u: _advance(dynamics, w, u, interval, substeps), unknowns, logs
        )
        by_unknown, by_state = jax.vmap(pull_back)(jnp.eye(len(end)))
        return Steps(ends=end, by_unknown=by_unknown, by_state=by_state)

    return jax.vmap(one)(jnp.asarray(logs), intervals)


@eqx.filter_jit
def pull_back_propagators(
    dynamics: Dynamics,
    unknowns: np.ndarray,
    logs: np.ndarray,
    intervals: Intervals,
    substeps: int,
    weights: np.ndarray,
) -> tuple[Array, Array]:
    """The gradient of Σ weights · propagators, by the unknowns and by the starting states."""

    def weighted(unknowns: Array, logs: Array) -> Array:
        def propagator(logs: Array, interval: Intervals) -> Array:
            return jax.jacfwd(lambda u: _advance(dynamics, unknowns, u, interval, substeps))(logs)

        return (jax.vmap(propagator)(logs, intervals) * weights).sum()

    return jax.grad(weighted, (0, 1))(unknowns, logs)
