"""One model of one series, and the cost of its states and weights at given noise levels.

The model is log x(t+1) = advance(log x(t)) + ε, with ε ~ N(0, span · process), seen through
`Observations`. The states are integrated out by Laplace's method, which adds ½ log det H to the
cost. Without that term, unstable dynamics would fit best, as they can steer through any noise.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from . import banded
from .forcing import USUAL_AUTOCORRELATION, Point, effective_spans, padded
from .growth import Growth, Steps
from .observation import Observations
from .shrinkage import Prior

# The sd of a weak pull of the log states to their first guess, for cells that nothing informs.
_ANCHOR_SD = 10.0
# A run of samples shows a mean level only if it lasts this many return times.
_RETURNS_PER_RUN = 3.0
# Per sample. A lower bound would draw every weak regulation to zero.
_SLOWEST_RETURN_BOUNDS = 0.04, 0.15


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
    # How far each sample lies below its species' mean log; zero if shocks do not depend on that.
    rarity: Float[Array, "T S"]
    # A factor on the sd of each interval's shocks.
    unrest: Float[Array, " T"]
    catastrophes: Bool[Array, ""]
    strike_singly: Bool[Array, ""]
    # The prior mean of `Point.persistence`.
    persistence: Float[Array, " K"]
    # How many of the last drivers stand for shocks that the replicates share.
    shared_shocks: int = eqx.field(static=True)

    def trusting(self, soundness: Float[Array, "T S"]) -> "Candidate":
        return eqx.tree_at(lambda model: model.observations.soundness, self, soundness)


class Draws(NamedTuple):
    """Stacked along a first axis. The drawn weights are `weights + departures`."""

    logs: Float[Array, "N T S"]
    weights: Float[Array, "N S F"]
    departures: Float[Array, "N S F"]
    forcing: Float[Array, "N T H"]
    # The forcing's, over a usual interval.
    autocorrelation: Float[Array, "N K"]


class Levels(NamedTuple):
    """The noise levels and the scales of the prior."""

    sd: Float[Array, " S"]
    crossover: Float[Array, " S"]
    process: Float[Array, "S S"]
    log_scale: Float[Array, " G"]
    # The species' mean ∂g_i/∂log x_i, from which each one's own departs.
    regulation: Float[Array, ""]
    # The shocks' sd goes as abundance to minus this power: ½ for demographic noise (Taylor's law).
    taylor: Float[Array, " S"]
    # Of the error in log abundance that all the samples of a row share; zero if there is none.
    common_sd: Float[Array, ""]
    # The weight on the precision of each shock; 1 unless there are catastrophes.
    calm: Float[Array, "T S"]
    # The chance that each sample is no stray.
    soundness: Float[Array, "T S"]
    # The covariance of the shocks to the forcing.
    forcing: Float[Array, "H H"]

    @property
    def lasting(self) -> Float[Array, "H H"]:
        """About the covariance of the forcing itself."""
        return self.forcing / (1 - USUAL_AUTOCORRELATION**2)


def whitening(model: Candidate, levels: Levels) -> Float[Array, "T N N"]:
    """Turns each interval's shock into standard normal numbers; zero where there is no interval."""
    root = banded.inverse_root(levels.process).T
    calm = levels.calm / model.unrest[:, None] ** 2
    scale = model.linked[:, None] * jnp.sqrt(calm / model.growth.spans[:, None])
    own = root * (scale * jnp.exp(-levels.taylor * model.rarity))[:, None]
    if not levels.forcing.size:
        return own
    # Only what strikes all the species strikes their drivers too.
    scale = model.linked * jnp.sqrt(calm.max(1) / effective_spans(model.growth.spans))
    hidden = scale[:, None, None] * banded.inverse_root(levels.forcing).T
    return jax.vmap(jax.scipy.linalg.block_diag)(own, hidden)


def anchoring(model: Candidate, levels: Levels) -> Float[Array, "T N"]:
    """Precisions of a pull: of logs to their first guess, and of a run's first forcing to zero.

    A start that has no sample is kept within the species' usual range. Later samples cannot see
    to that, since stable dynamics forget any start, however wild.
    """
    first, present = ~preceding(model.linked)[:, None], model.observations.present
    usual = model.first_guess.var(0, where=present) + model.pace**2
    loose = first & model.linked[:, None] & ~present
    return jnp.hstack(
        [jnp.where(loose, 1 / usual, _ANCHOR_SD**-2), first / jnp.diag(levels.lasting)]
    )


def following(rows: Array) -> Array:
    return jnp.roll(rows, -1, 0)


def preceding(rows: Array) -> Array:
    return jnp.roll(rows, 1, 0)


def applied(matrices: Array, vectors: Array) -> Array:
    return (matrices * vectors[:, None]).sum(-1)


def in_prior_units(model: Candidate, levels: Levels, point: Point) -> Float[Array, " P+K"]:
    departures = point.weights.ravel() - levels.regulation * model.prior.lean
    weights = model.prior.in_own_units(departures, levels.log_scale)
    return jnp.append(weights, point.persistence - model.persistence)


def cost_of_a_level(model: Candidate, weights: Float[Array, "S F"]) -> Float[Array, ""]:
    """What a prior on a mean level, rather than on growth's constant, adds to the cost.

    The constants are the interactions A times the levels, which brings the Jacobian 1/|det A|.
    Without it, a fitted mean soaks up slow swings and the return looks too fast. A's diagonal
    alone would favour undamped cycles, whose levels are held by their links.
    """
    matrix = model.growth.interactions(weights)
    run_length = model.linked.sum() / (model.linked & ~preceding(model.linked)).sum()
    slowest = jnp.clip(_RETURNS_PER_RUN / run_length, *_SLOWEST_RETURN_BOUNDS)
    root = banded.inverse_root(matrix.T @ matrix + slowest**2 * jnp.eye(len(matrix)))
    # Links get no credit for making A singular, or they would mimic any slow cause that is missing.
    unlinked = jnp.log(jnp.diag(matrix) ** 2 + slowest**2).sum() / 2
    return jnp.maximum(-jnp.log(jnp.diag(root)).sum(), unlinked)


class CommonError(NamedTuple):
    """Integrating it out takes overlap · overlapᵀ from each row's information on the states."""

    # Given the states.
    variance: Float[Array, " T"]
    overlap: Float[Array, "T S"]

    @classmethod
    def at(cls, levels: Levels, information: Float[Array, "T S"]) -> "CommonError":
        sd = levels.common_sd / jnp.sqrt(1 + levels.common_sd**2 * information.sum(1))
        return cls(sd**2, sd[:, None] * information)

    def variances(self, covariance: Float[Array, "T S S"]) -> tuple[Array, Array]:
        """From the states' covariance: its own variance, and that of each state plus it."""
        with_state = applied(covariance, self.overlap)
        own = self.variance * (1 + (with_state * self.overlap).sum(1))
        cross = 2 * jnp.sqrt(self.variance)[:, None] * with_state
        return own, jnp.diagonal(covariance, 0, 1, 2) - cross + own[:, None]


class Assessment(NamedTuple):
    """A point's cost, −log p(data, states, weights) + ½ log det H, and its parts."""

    cost: Float[Array, ""]
    shocks: Float[Array, "T N"]
    factored: banded.Factored
    common_errors: Float[Array, " T"]


def assess(
    model: Candidate, levels: Levels, point: Point, steps: Steps, information: Array
) -> Assessment:
    """A measurement's `information` is held fixed during a step; a count's follows the state."""
    observations, noise = model.observations, (levels.sd, levels.crossover)
    errors = observations.common_errors(point.logs, *noise, levels.common_sd)
    fitness = observations.fitness(point.logs + errors[:, None], *noise)
    information = jnp.where(observations.counted, fitness.information, information)
    states, later, anchor = point.states, whitening(model, levels), anchoring(model, levels)
    width = states.shape[1]
    overlap = padded(CommonError.at(levels, information).overlap, width)
    earlier, shocks = later @ steps.by_state, applied(later, following(states) - steps.ends)
    diagonal = earlier.mT @ earlier + preceding(later.mT @ later)
    diagonal += (padded(information, width) + anchor)[..., None] * jnp.eye(width)
    factored = banded.factor(diagonal - overlap[..., None] * overlap[:, None], -later.mT @ earlier)
    squares = (anchor * (states - padded(model.first_guess, width)) ** 2).sum()
    squares += (shocks**2).sum() + (in_prior_units(model, levels, point) ** 2).sum()
    normalising = jnp.where(model.linked[:, None], jnp.diagonal(later, 0, 1, 2), 1)
    cost = (
        fitness.cost.sum() + (squares + factored.log_determinant) / 2 - jnp.log(normalising).sum()
    )
    cost += model.mean_levels * cost_of_a_level(model, point.weights)
    cost += (~model.linked).sum() * jnp.log(jnp.diag(levels.lasting)).sum() / 2
    cost += (errors**2).sum() / jnp.maximum(levels.common_sd**2, 1e-30) / 2
    cost += jnp.log1p(levels.common_sd**2 * information.sum(1)).sum() / 2
    return Assessment(cost=cost, shocks=shocks, factored=factored, common_errors=errors)
