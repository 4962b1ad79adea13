"""The prior on the weights: terms come in groups, and each group has a scale of its own.

A scale takes one of a ladder of values, the lowest of which in effect removes the group. Groups of
a kind, such as all links between species, share a distribution over the ladder that is learned from
them (as in Stephens 2017). So a sparse community prunes its links, and a dense one keeps them.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

GROUP_SIZE = 4
# In units of a species' typical change of log abundance between samples.
LADDER = np.log(2) * np.array([-11, *range(-6, 2)])
# The first guess at a kind's distribution counts for as much as this many groups.
CONCENTRATION = 6.0
# In log evidence, from one group's scale.
_MOST_GAIN = 3.0


class Prior(eqx.Module):
    """Weight k is normal, with the sd `spread[k] * exp(log_scale[group[k]])`."""

    group: Int[Array, " P"]
    # Zero for a term that this model does not have.
    spread: Float[Array, " P"]
    # The prior mean, per unit of the community's common self-regulation.
    lean: Float[Array, " P"]
    # Each group's weights; −1 fills unused places.
    members: Int[Array, "G GROUP_SIZE"]
    kind: Int[Array, " G"]
    learned: Bool[Array, " G"]
    # The first guess at each kind's distribution over the ladder.
    expected: Float[Array, "kinds rungs"]

    def sd(self, log_scale: Float[Array, " G"]) -> Float[Array, " P"]:
        return self.spread * jnp.exp(log_scale)[self.group]

    def in_own_units(self, values: Float[Array, " P"], log_scale: Float[Array, " G"]) -> Array:
        sd = self.sd(log_scale)
        return jnp.where(sd > 0, values / jnp.where(sd > 0, sd, 1), 0)


class ScalePosterior(NamedTuple):
    log_probability: Float[Array, "G rungs"]
    log_gain: Float[Array, ""]
    """What summing over the scales adds to the log evidence at their present values."""


def _log_likelihoods(prior: Prior, log_scale: Array, mean: Array, covariance: Array) -> Array:
    """The evidence for each rung over that for the present scale, one group at a time.

    In units of the present prior, the data say N(h / λ, 1 / λ) along each of a group's principal
    axes. A prior variance ρ then has the evidence −½ log(1 + ρλ) + ½ ρh² / (1 + ρλ).
    """
    used, places = prior.members >= 0, prior.members
    blocks = covariance[places[:, :, None], places[:, None, :]]
    blocks = jnp.where(used[:, :, None] & used[:, None, :], blocks, jnp.eye(GROUP_SIZE))
    variance, axes = jnp.linalg.eigh(blocks)
    variance = jnp.clip(variance, 1e-14, 1)
    information = 1 / variance - 1
    pull = (axes * jnp.where(used, mean[places], 0)[..., None]).sum(1) / variance

    def evidence(ratio: Array) -> Array:
        widened = 1 + ratio * information[:, None]
        # The same, less ½ h² / (1 + λ), without the cancellation between two huge numbers.
        fit = pull[:, None] ** 2 * (ratio - 1) * variance[:, None] / widened
        return (fit - jnp.log(widened * variance[:, None])).sum(-1) / 2

    return evidence(jnp.exp(2 * (LADDER - log_scale[:, None]))[..., None])


def scale_posterior(
    prior: Prior, log_scale: Array, mean: Array, covariance: Array
) -> ScalePosterior:
    """`mean` and `covariance` are of the weights' posterior, in units of their prior sd."""
    log_likelihood = _log_likelihoods(prior, log_scale, mean, covariance)
    first_guess = CONCENTRATION * prior.expected[prior.kind]

    def log_joint(probability: Array) -> Array:
        """Each group's prior is learned from the other groups of its kind."""
        counted = probability * prior.learned[:, None]
        totals = jax.ops.segment_sum(counted, prior.kind, len(prior.expected))
        shares = first_guess + jnp.maximum(totals[prior.kind] - counted, 0)
        return log_likelihood + jnp.log(shares / shares.sum(1, keepdims=True))

    def refine(_: Array, probability: Array) -> Array:
        return jax.nn.softmax(log_joint(probability))

    joint = log_joint(jax.lax.fori_loop(0, 12, refine, jnp.zeros_like(log_likelihood)))
    # The gain extrapolates a Newton step. Near the best scales it is a loss; but where a fit has
    # stalled it can promise any amount, and that fit would take all the weight.
    gains = jnp.where(prior.learned, logsumexp(joint, 1), 0).clip(max=_MOST_GAIN)
    gain = jnp.minimum(gains.sum(), 0)
    return ScalePosterior(log_probability=jax.nn.log_softmax(joint), log_gain=gain)
