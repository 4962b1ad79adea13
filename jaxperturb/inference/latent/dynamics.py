"""A model as the fit sees it: a vector of unknowns, their prior, and steps in log abundance."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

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
from .community_flow import CommunityFlow


class Prior(NamedTuple):
    """Unknown k is normal around 0, with the sd `spread[k] * scale[group[k]]`."""

    group: np.ndarray
    spread: np.ndarray
    scale: np.ndarray
    # For each group: whether its scale is learned, and whether it departs from Lotka-Volterra.
    learned: np.ndarray
    curved: np.ndarray


class Dynamics(eqx.Module):
    model: Any

    @abc.abstractmethod
    def at(self, unknowns: Array) -> Flow:
        """The model with these unknowns."""


class Flexible(Dynamics):
    places: Array

    @classmethod
    def of(cls, model: CommunityFlow, pace: np.ndarray) -> tuple["Flexible", Prior]:
        """`pace` is each species' typical per-capita rate."""
        group, spread, kind = model.basis.layout()
        used = spread > 0
        scale, learned = np.ones(group.max() + 1), np.ones(group.max() + 1, bool)
        curved = np.zeros_like(learned)
        curved[group[used]] = ~np.isin(kind[used], ["constant", "linear"])
        first_guess = np.select([kind == "constant", kind == "linear"], [3, 1], 0.2)
        scale[group], learned[group] = first_guess * pace[:, None], kind != "constant"
        return cls(model, jnp.asarray(np.flatnonzero(used))), Prior(
            group[used], spread[used], scale, learned, curved
        )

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
            np.zeros(count, int),
            np.ones(count),
            np.array([2.0]),
            np.array([False]),
            np.array([False]),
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
    start: Float[Array, " N"]
    span: Float[Array, " N"]
    covariates: Float[Array, "N 2 C"]


def _advance(
    dynamics: Dynamics, unknowns: Array, logs: Array, interval: Intervals, substeps: int
) -> Array:
    """Classical Runge-Kutta. Fixed steps keep the objective smooth; the fit checks their number."""
    model, h = dynamics.at(unknowns), interval.span / substeps
    (before, after), nodes = interval.covariates, jnp.array([0, 0.5, 0.5, 1])

    def stage(carry: Any, inputs: Any) -> tuple[Any, None]:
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


class Steps(NamedTuple):
    ends: Any
    by_unknown: Any
    by_state: Any


@eqx.filter_jit
def advance(
    dynamics: Dynamics, unknowns: Any, logs: Any, intervals: Intervals, substeps: int
) -> Array:
    return jax.vmap(lambda u, span: _advance(dynamics, unknowns, u, span, substeps))(
        logs, intervals
    )


@eqx.filter_jit
def advance_with_slopes(
    dynamics: Dynamics, unknowns: Any, logs: Any, intervals: Intervals, substeps: int
) -> Steps:
    def one(logs: Array, interval: Intervals) -> Steps:
        end, pull = jax.vjp(
            lambda w, u: _advance(dynamics, w, u, interval, substeps), unknowns, logs
        )
        return Steps(end, *jax.vmap(pull)(jnp.eye(len(end))))

    return jax.vmap(one)(logs, intervals)


@eqx.filter_jit
def pull_back_propagators(
    dynamics: Dynamics, unknowns: Any, logs: Any, intervals: Intervals, substeps: int, weights: Any
) -> tuple[Array, Array]:
    """The gradient of Σ weights · propagators, by the unknowns and by the starting states."""

    def weighted(unknowns: Array, logs: Array) -> Array:
        def one(logs: Array, interval: Intervals) -> Array:
            return jax.jacfwd(lambda logs: _advance(dynamics, unknowns, logs, interval, substeps))(
                logs
            )

        return (jax.vmap(one)(logs, intervals) * weights).sum()

    return jax.grad(weighted, (0, 1))(unknowns, logs)
