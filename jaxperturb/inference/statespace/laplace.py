"""The Gaussian posterior of all states and weights of one model, at given noise levels.

The model is log x(t+1) = advance(log x(t)) + ε, with ε ~ N(0, span · process), seen through
`Observations`. The states are integrated out by Laplace's method, which adds ½ log det H to the
cost. Without that term, unstable dynamics would fit best, as they can steer through any noise.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from . import banded
from .growth import Growth, Steps, slopes_by_weight, steps_from
from .observation import Observations
from .shrinkage import Prior

# The sd of a weak pull of the log states to their first guess, for cells that nothing informs.
_ANCHOR_SD = 10.0
# Per sample. Below this, a record is too short to show a mean level at all.
_SLOWEST_RETURN = 0.15
_BACKTRACK, _MOST_BACKTRACKS = 0.35, 7


class Candidate(eqx.Module):
    """One model of one series."""

    growth: Growth
    observations: Observations
    prior: Prior
    # Whether each row leads to the next; false in the last.
    linked: Bool[Array, " T"]
    first_guess: Float[Array, "T S"]
    # Each species' typical change of log abundance between samples.
    pace: Float[Array, " S"]
    # How many mean levels each species has had fitted: one, and more with drift or replicates.
    mean_levels: Float[Array, ""]


class Point(NamedTuple):
    logs: Float[Array, "T S"]
    weights: Float[Array, "S F"]


class Draws(NamedTuple):
    """Stacked along a first axis. The drawn weights are `weights + departures`."""

    logs: Float[Array, "N T S"]
    weights: Float[Array, "N S F"]
    departures: Float[Array, "N S F"]


class Levels(NamedTuple):
    """The noise levels and the scales of the prior."""

    sd: Float[Array, " S"]
    crossover: Float[Array, " S"]
    process: Float[Array, "S S"]
    log_scale: Float[Array, " G"]
    # The species' mean ∂g_i/∂log x_i, from which each one's own departs.
    regulation: Float[Array, ""]


def whitening(model: Candidate, levels: Levels) -> Float[Array, "T S S"]:
    """Turns each interval's shock into standard normal numbers; zero where there is no interval."""
    root = banded.inverse_root(levels.process).T
    return root * (model.linked / jnp.sqrt(model.growth.spans))[:, None, None]


def _following(rows: Array) -> Array:
    return jnp.roll(rows, -1, 0)


def _preceding(rows: Array) -> Array:
    return jnp.roll(rows, 1, 0)


def _apply(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[:, None]).sum(-1)


def _times(matrices: Float[Array, "T S S"], columns: Float[Array, "T S N"]) -> Array:
    return matrices @ columns


def _in_prior_units(model: Candidate, levels: Levels, weights: Array) -> Array:
    return model.prior.in_own_units(
        weights.ravel() - levels.regulation * model.prior.lean, levels.log_scale
    )


def cost_of_levels(model: Candidate, weights: Float[Array, "S F"]) -> Float[Array, ""]:
    """What a prior on mean levels, rather than on growth's constants, adds to the cost.

    A constant is a level times the rate of return a, so each level brings the Jacobian 1/|a|.
    Without it, a fitted mean soaks up slow swings and the return looks too fast.
    """
    rates = weights[:, 1] / model.growth.density[1]
    return model.mean_levels * jnp.log(rates**2 + _SLOWEST_RETURN**2).sum() / 2


class Assessment(NamedTuple):
    """A point's cost, −log p(data, states, weights) + ½ log det H, and its parts."""

    cost: Float[Array, ""]
    shocks: Float[Array, "T S"]
    factored: banded.Factored


def assess(
    model: Candidate, levels: Levels, point: Point, steps: Steps, information: Array
) -> Assessment:
    """A measurement's `information` is held fixed during a step; a count's follows the state."""
    fitness = model.observations.fitness(point.logs, levels.sd, levels.crossover)
    information = jnp.where(model.observations.counted, fitness.information, information)
    later = whitening(model, levels)
    earlier, shocks = later @ steps.by_state, _apply(later, _following(point.logs) - steps.ends)
    diagonal = earlier.mT @ earlier + _preceding(later.mT @ later)
    diagonal += (information + _ANCHOR_SD**-2)[..., None] * jnp.eye(len(levels.sd))
    factored = banded.factor(diagonal, -later.mT @ earlier)
    anchor = (point.logs - model.first_guess) / _ANCHOR_SD
    squares = sum(
        (x**2).sum() for x in (shocks, anchor, _in_prior_units(model, levels, point.weights))
    )
    normalising = jnp.where(model.linked[:, None], jnp.diagonal(later, 0, 1, 2), 1)
    cost = (
        fitness.cost.sum() + (squares + factored.log_determinant) / 2 - jnp.log(normalising).sum()
    )
    cost += cost_of_levels(model, point.weights)
    return Assessment(cost=cost, shocks=shocks, factored=factored)


class Posterior(NamedTuple):
    """Weights are in units of their prior sd."""

    here: Assessment
    information: Float[Array, "T S"]
    newton_step: Point
    mean: Float[Array, " P"]
    root: Float[Array, "P P"]
    # How the states follow the weights, per posterior sd along each column of `root`.
    response: Float[Array, "T S P"]
    # The share of each observation's variance, and of each shock's, that the fit has absorbed.
    observed_leverage: Float[Array, "T S"]
    shock_leverage: Float[Array, "S S"]


def posterior_at(model: Candidate, levels: Levels, point: Point) -> Posterior:
    logs, weights = point
    steps, pull_back = jax.vjp(
        lambda point: steps_from(model.growth, point.weights, point.logs), point
    )
    _, score, information = model.observations.fitness(logs, levels.sd, levels.crossover)
    here, prior_sd = (
        assess(model, levels, point, steps, information),
        model.prior.sd(levels.log_scale),
    )
    own, with_next = banded.covariances(here.factored)

    # A shock changes by later · du(t+1) − earlier · du(t) − by_weight · dw.
    later = whitening(model, levels)
    earlier = later @ steps.by_state
    by_weight = _times(later, slopes_by_weight(model.growth, weights, logs) * prior_sd)

    # ∂(½ log det H)/∂(propagator) = Q⁻¹ (A Σ(t, t) − Σ(t+1, t)); reverse mode does the rest.
    shock_with_state = earlier @ own - later @ with_next.mT
    force = _apply(later.mT, here.shocks)
    (downhill,) = pull_back(Steps(ends=force, by_state=-later.mT @ shock_with_state))
    anchor = (logs - model.first_guess) / _ANCHOR_SD**2
    # A count says more the higher it is, so the states' mean lies below their mode.
    steepening = model.observations.counted * information * (1 - information * levels.sd**2)
    skew = steepening * jnp.diagonal(own, 0, 1, 2) / 2
    downhill_logs = downhill.logs + score - skew - anchor - _preceding(force)
    by_levels = jax.grad(cost_of_levels, 1)(model, weights)
    downhill_weights = (downhill.weights - by_levels).ravel() * prior_sd - _in_prior_units(
        model, levels, weights
    )

    # Eliminate the states: they follow the weights by −H⁻¹ times their coupling.
    coupling = _preceding(_times(later.mT, by_weight)) - _times(earlier.mT, by_weight)
    solved = banded.solve(here.factored, jnp.concatenate([coupling, downhill_logs[..., None]], -1))
    response, state_step = solved[..., :-1], solved[..., -1]
    shock_response = _times(later, _following(response)) - _times(earlier, response) - by_weight
    precision = jnp.eye(len(prior_sd)) - jnp.tensordot(by_weight, shock_response, ([0, 1], [0, 1]))
    root = banded.inverse_root(precision)
    weight_step = root @ (root.T @ (downhill_weights + jnp.tensordot(downhill_logs, response, 2)))

    response_sd, shock_sd = response @ root, shock_response @ root
    variance = jnp.diagonal(own, 0, 1, 2) + (response_sd**2).sum(-1)
    absorbed = (
        shock_with_state @ earlier.mT + (later @ _following(own) - earlier @ with_next) @ later.mT
    )
    return Posterior(
        here=here,
        information=information,
        newton_step=Point(
            logs=state_step + response @ weight_step,
            weights=(weight_step * prior_sd).reshape(weights.shape),
        ),
        mean=_in_prior_units(model, levels, weights) + weight_step,
        root=root,
        response=response_sd,
        observed_leverage=jnp.clip(information * variance, 0, 1),
        shock_leverage=(absorbed + shock_sd @ shock_sd.mT).sum(0),
    )


def line_search(
    model: Candidate, levels: Levels, point: Point, posterior: Posterior, length: Array
) -> tuple[Point, Assessment, Array]:
    """The first ever shorter Newton step that lowers the cost, and its length."""

    def moved(length: Array) -> Point:
        return jax.tree.map(lambda x, step: x + length * step, point, posterior.newton_step)

    def attempt(state: tuple[Array, Assessment, Array]) -> tuple[Array, Assessment, Array]:
        length, trial = state[0] * _BACKTRACK, moved(state[0] * _BACKTRACK)
        steps = steps_from(model.growth, trial.weights, trial.logs)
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


def draw(
    model: Candidate,
    levels: Levels,
    point: Point,
    posterior: Posterior,
    count: int,
    key: PRNGKeyArray,
) -> Draws:
    for_weights, for_states = jr.split(key)
    normals = jr.normal(for_weights, (len(posterior.root), count))
    own = banded.sample(posterior.here.factored, jr.normal(for_states, (*point.logs.shape, count)))
    weights = (posterior.root @ normals).T * model.prior.sd(levels.log_scale)
    return Draws(
        logs=point.logs + jnp.moveaxis(own + posterior.response @ normals, -1, 0),
        weights=jnp.broadcast_to(point.weights, (count, *point.weights.shape)),
        departures=weights.reshape(count, *point.weights.shape),
    )
