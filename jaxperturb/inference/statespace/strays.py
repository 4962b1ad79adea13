"""Samples that say nothing about abundance: a failed trap's zero, or a slip in a count.

Each cell has a soundness, the chance that it is not such a stray, by which its likelihood is
weighted. It is judged against what the other samples predict, since a state that had followed its
own sample down to zero would otherwise vouch for it.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import entr, xlogy
from jaxtyping import Array, Bool, Float

from .observation import Observations

# Before the data, as if this many strays had been seen among this many samples.
_STRAYS, _SAMPLES = 0.5, 10.0
# In log abundance; a prediction as vague as this rules out nothing.
_WIDEST_VARIANCE = 4.0


def stray_rates(observations: Observations, rows: Bool[Array, " T"]) -> Float[Array, " S"]:
    cells = observations.present & rows[:, None]
    rates = ((cells * (1 - observations.soundness)).sum(0) + _STRAYS) / (cells.sum(0) + _SAMPLES)
    return rates * observations.as_stray.any(0)


def soundness(
    observations: Observations,
    rates: Float[Array, " S"],
    predicted: tuple[Float[Array, "T S"], Float[Array, "T S"]],
    noise: tuple[Float[Array, " S"], Float[Array, " S"]],
) -> Float[Array, "T S"]:
    """`predicted` is the mean and variance of each log abundance, without its own sample."""
    (mean, variance), (sd, crossover) = predicted, noise
    variance, level = variance.clip(0, _WIDEST_VARIANCE), observations.means(mean)
    # Doubt about the state widens the noise; for counts, to the same mean and variance.
    on_scale = variance * (level / jnp.hypot(level, crossover)) ** 2
    doubt = jnp.where(observations.counted, jnp.expm1(variance), on_scale)
    widened = jnp.sqrt(sd**2 + doubt / observations.coarseness**2)
    mean += observations.counted * variance / 2
    cost = observations.fitness_if_sound(mean, widened, crossover).cost
    odds = jnp.log1p(-rates) - cost - jnp.log(rates * observations.as_stray)
    return jnp.where(observations.present & (observations.as_stray > 0), jax.nn.sigmoid(odds), 1)


def rejudged(
    observations: Observations,
    sampled: Float[Array, "T S"],
    variance: Float[Array, "T S"],
    noise: tuple[Float[Array, " S"], Float[Array, " S"]],
) -> tuple[Float[Array, "T S"], Float[Array, ""]]:
    """A better soundness, and what the present one adds to the log evidence.

    `sampled` and `variance` are the posterior mean and variance of what each sample saw.
    """
    _, score, information = observations.fitness(sampled, *noise)
    without = variance / jnp.clip(1 - information * variance, 0.02, 1)
    rates, sound = stray_rates(observations, jnp.ones(len(sampled), bool)), observations.soundness
    better = soundness(observations, rates, (sampled - without * score, without), noise)
    gain = sound * jnp.log1p(-rates) + xlogy(1 - sound, rates * observations.as_stray)
    gain += entr(sound) + entr(1 - sound)
    # Two neighbours that disagree would blame each other in turn, so the step is a half.
    better = jnp.where(observations.as_stray > 0, (sound + better) / 2, 1)
    return better, jnp.where(observations.present, gain, 0).sum()
