"""The Gaussian posterior of all states and weights of one model, at given noise levels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from . import banded
from .candidate import (
    Assessment,
    Candidate,
    CommonError,
    Draws,
    Levels,
    anchoring,
    applied,
    assess,
    cost_of_a_level,
    following,
    in_prior_units,
    preceding,
    whitening,
)
from .forcing import Point, padded, slopes_by_parameter, transitions
from .growth import Steps

_BACKTRACK, _MOST_BACKTRACKS = 0.35, 7
# With more weights than this, their share of the leverages is estimated along random directions.
_MOST_EXACT, _PROBES = 256, 48


class Posterior(NamedTuple):
    """Weights are in units of their prior sd, and the forcing's persistence counts as the last."""

    here: Assessment
    information: Float[Array, "T S"]
    newton_step: Point
    mean: Float[Array, " P"]
    root: Float[Array, "P P"]
    # Random departures of the weights, in their own units, and how the states follow each.
    departures: Float[Array, "P N"]
    response: Float[Array, "T S+H N"]
    # Of what each sample saw: its log abundance plus any common error.
    sampled_variance: Float[Array, "T S"]
    # The share of each shock's variance that the fit has absorbed.
    shock_leverage: Float[Array, "T S+H S+H"]
    common_variance: Float[Array, " T"]

    @property
    def observed_leverage(self) -> Float[Array, "T S"]:
        """The share of each observation's variance that the fit has absorbed."""
        return jnp.clip(self.information * self.sampled_variance, 0, 1)


def _information_on_weights(
    steps: Steps,
    by_weight: Float[Array, "T S P"],
    predicted: Float[Array, "T S S"],
    seen: Float[Array, "T S"],
    overlap: Float[Array, "T S"],
) -> Float[Array, "P P"]:
    """With the states integrated out: a Kalman filter's forecast errors, by each weight.

    `predicted` is the precision of each row's forecast, and diag(seen) − overlap · overlapᵀ that
    of its samples.
    """

    def step(forecast: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        by_state, by_weight, predicted, seen, overlap = row
        root = banded.inverse_root(predicted + jnp.diag(seen) - jnp.outer(overlap, overlap))
        filtered = root @ (root.T @ predicted) @ forecast
        weighted = seen[:, None] * filtered - jnp.outer(overlap, overlap @ filtered)
        return by_state @ filtered + by_weight, (forecast, weighted)

    rows = steps.by_state, by_weight, predicted, seen, overlap
    forecasts, weighted = jax.lax.scan(step, jnp.zeros_like(by_weight[0]), rows)[1]
    return jnp.tensordot(forecasts, weighted, ([0, 1], [0, 1]))


def _probes(root: Float[Array, "P P"]) -> Float[Array, "P N"]:
    """Columns whose outer products sum to root · rootᵀ: exactly, or on average."""
    if len(root) <= _MOST_EXACT:
        return root
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(root), _PROBES))
    return root @ (signs / np.sqrt(_PROBES))


def posterior_at(
    model: Candidate, levels: Levels, point: Point, normals: Float[Array, "P N"]
) -> Posterior:
    """Each column of `normals` becomes a draw of the weights."""
    (logs, weights, _, persistence), states = point, point.states
    size, width = len(weights), states.shape[1]
    steps, pull_back = jax.vjp(lambda point: transitions(model.growth, point), point)
    errors = model.observations.common_errors(logs, levels.sd, levels.crossover, levels.common_sd)
    sampled = logs + errors[:, None]
    _, score, information = model.observations.fitness(sampled, levels.sd, levels.crossover)
    common = CommonError.at(levels, information)
    here = assess(model, levels, point, steps, information)
    prior_sd = jnp.append(model.prior.sd(levels.log_scale), jnp.ones_like(persistence))
    in_own_units = in_prior_units(model, levels, point)
    own, with_next = banded.covariances(here.factored)

    # A shock changes by later · du(t+1) − earlier · du(t) − later · by_weight · dw.
    later = whitening(model, levels)
    earlier = later @ steps.by_state
    by_weight = slopes_by_parameter(model.growth, point) * prior_sd

    # ∂(½ log det H)/∂(propagator) = Q⁻¹ (A Σ(t, t) − Σ(t+1, t)); reverse mode does the rest.
    shock_with_state = earlier @ own - later @ with_next.mT
    force = applied(later.mT, here.shocks)
    (downhill,) = pull_back(Steps(ends=force, by_state=-later.mT @ shock_with_state))
    anchor = anchoring(model, levels)
    # A count says more the higher it is, so the states' mean lies below their mode.
    sd = levels.sd * model.observations.coarseness
    steepening = model.observations.counted * information * (1 - information * sd**2)
    skew = steepening * common.variances(own[:, :size, :size])[1] / 2
    skew -= common.variance[:, None] * information * skew.sum(1, keepdims=True)
    downhill_states = downhill.states + padded(score - skew, width) - preceding(force)
    downhill_states -= anchor * (states - padded(model.first_guess, width))
    by_levels = model.mean_levels * jax.grad(cost_of_a_level, 1)(model, weights)
    downhill_weights = jnp.append(downhill.weights - by_levels, downhill.persistence)
    downhill_weights = downhill_weights * prior_sd - in_own_units

    # Eliminate the states: they follow the weights by −H⁻¹ times their coupling.
    predicted = preceding(later.mT @ later) - here.factored.taken
    seen, overlap = padded(information, width) + anchor, padded(common.overlap, width)
    precision = _information_on_weights(steps, by_weight, predicted, seen, overlap)
    root = banded.inverse_root(jnp.eye(len(prior_sd)) + precision)
    state_step = banded.solve(here.factored, downhill_states[..., None])[..., 0]
    strain = applied(later.mT, applied(later, following(state_step)) - applied(earlier, state_step))
    weight_step = root @ (root.T @ (downhill_weights + jnp.tensordot(strain, by_weight, 2)))

    count = normals.shape[1]
    moves = jnp.column_stack([weight_step, root @ normals, _probes(root)])
    pushed = later @ (by_weight @ moves)
    response = banded.solve(here.factored, preceding(later.mT @ pushed) - earlier.mT @ pushed)
    response_sd = response[..., 1 + count :]
    shock_sd = later @ following(response_sd) - earlier @ response_sd - pushed[..., 1 + count :]
    covariance = (own + response_sd @ response_sd.mT)[:, :size, :size]
    common_variance, variance = common.variances(covariance)
    absorbed = (
        shock_with_state @ earlier.mT + (later @ following(own) - earlier @ with_next) @ later.mT
    )
    return Posterior(
        here=here,
        information=information,
        newton_step=point.with_values(state_step + response[..., 0], weight_step * prior_sd),
        mean=in_own_units + weight_step,
        root=root,
        departures=moves[:, 1 : 1 + count] * prior_sd[:, None],
        response=response[..., 1 : 1 + count],
        sampled_variance=variance,
        shock_leverage=absorbed + shock_sd @ shock_sd.mT,
        common_variance=common_variance,
    )


def line_search(
    model: Candidate, levels: Levels, point: Point, posterior: Posterior, length: Array
) -> tuple[Point, Assessment, Array]:
    """The first ever shorter Newton step that lowers the cost, and its length."""

    def moved(length: Array) -> Point:
        return jax.tree.map(lambda x, step: x + length * step, point, posterior.newton_step)

    def attempt(state: tuple[Array, Assessment, Array]) -> tuple[Array, Assessment, Array]:
        length, trial = state[0] * _BACKTRACK, moved(state[0] * _BACKTRACK)
        steps = transitions(model.growth, trial)
        return length, assess(model, levels, trial, steps, posterior.information), state[2] + 1

    def better(there: Assessment) -> Array:
        return there.cost <= posterior.here.cost + 0.01

    start = length / _BACKTRACK, posterior.here._replace(cost=jnp.array(jnp.inf)), jnp.array(0)
    length, there, _ = jax.lax.while_loop(
        lambda state: ~better(state[1]) & (state[2] < _MOST_BACKTRACKS), attempt, start
    )
    chosen = jax.tree.map(
        lambda new, old: jnp.where(better(there), new, old),
        (moved(length), there),
        (point, posterior.here),
    )
    return *chosen, length


def draw(point: Point, posterior: Posterior, normals: Float[Array, "T S+H N"]) -> Draws:
    own = banded.sample(posterior.here.factored, normals)
    change = jax.vmap(point.with_values, -1)(own + posterior.response, posterior.departures)
    drawn = jax.tree.map(jnp.add, point, change)
    return Draws(
        logs=drawn.logs,
        weights=jnp.broadcast_to(point.weights, change.weights.shape),
        departures=change.weights,
        forcing=drawn.forcing,
        autocorrelation=drawn.autocorrelation,
    )
