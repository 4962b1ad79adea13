"""One-step forecasts by an iterated extended Kalman filter, which sees only the past."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ..._support.arrays import with_exact_products
from .candidate import Candidate, Levels, following
from .forcing import Point, effective_spans, padded, transitions
from .strays import soundness, stray_rates

_UPDATE_ROUNDS = 6
# In log abundance: a variance, and a distance above the highest state so far.
_WIDEST_LOGNORMAL, _BEYOND_RECORD = 0.1, 0.3


class Filtered(NamedTuple):
    logs: Float[Array, "T S"]
    """The log abundances, given this row and those before it."""
    forcing: Float[Array, "T H"]
    soundness: Float[Array, "T S"]
    surprises: Float[Array, "T S"]
    """Each sample's error against its forecast, about standard normal if the model holds."""
    forecasts: Float[Array, "T S"]
    """The expected abundances at the next row, at the mean effort."""


@jax.jit
@with_exact_products
def run_filter(model: Candidate, point: Point, levels: Levels, fitted: Array) -> Filtered:
    """The spread of the logs over the `fitted` rows stands for what is known as a run starts."""
    growth, observations, logs, seen = model.growth, model.observations, point.logs, fitted[:, None]
    size, width = logs.shape[1], point.states.shape[1]
    eye, spread = jnp.eye(size), jnp.diag(4 * logs.var(0, where=seen) + 1e-4)
    vague = padded(logs.mean(0, where=seen), width), block_diag(spread, levels.lasting)
    # Whether an interval that was not fitted will be calm is not known.
    wildness = jnp.where(following(seen), 1 / levels.calm, jnp.mean(1 / levels.calm, 0, where=seen))
    wildness *= model.unrest[:, None] ** 2
    highest = logs.max(0, where=seen, initial=-jnp.inf)
    rates = stray_rates(model.trusting(levels.soundness).observations, fitted)

    def step(belief: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Filtered]:
        def here(array: Array, axis: int = 0) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, row, 1, axis)

        sample = dataclasses.replace(
            observations,
            values=here(observations.values),
            present=here(observations.present),
            log_effort=here(observations.log_effort),
            coarseness=here(observations.coarseness),
            censored=jax.tree.map(here, observations.censored),
            as_stray=here(observations.as_stray),
        )
        # The samples see the states plus their common error.
        mean, seen_prior = belief[0][:size], belief[1][:size, :size] + levels.common_sd**2
        predicted = mean[None], jnp.diag(seen_prior)[None]
        sound = soundness(sample, rates, predicted, (levels.sd, levels.crossover))
        sample = dataclasses.replace(sample, soundness=sound)
        # From the forecast, a precise sample that is far off would be dismissed as an outlier.
        first = jnp.where(sample.present[0], model.first_guess[row], mean)

        def update(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            _, (score,), (information,) = sample.fitness(
                state[0][None], levels.sd, levels.crossover
            )
            after = jnp.linalg.solve(eye + seen_prior * information, seen_prior)
            pull = score + information * (state[0] - mean)
            surprise = pull / jnp.sqrt(
                information * (1 + information * jnp.diag(seen_prior)) + 1e-30
            )
            return state[0] + jnp.clip(mean + after @ pull - state[0], -1.5, 1.5), after, surprise

        now, covariance, surprise = jax.lax.fori_loop(
            0, _UPDATE_ROUNDS, update, (first, seen_prior, mean)
        )
        gain = jnp.linalg.solve(seen_prior, belief[1][:size]).T
        now, forcing = jnp.split(belief[0] + gain @ (now - mean), [size])
        covariance = belief[1] - gain @ (seen_prior - covariance) @ gain.T
        held = growth.held_logs[:, row]
        absent = ~jnp.isnan(held)
        local = dataclasses.replace(
            growth,
            log_typical=here(growth.log_typical, 1),
            drivers=here(growth.drivers, 2),
            spans=here(growth.spans),
            held=held[:, None],
        )
        at = point._replace(logs=now[None], forcing=forcing[None])
        (ends,), (slopes,) = transitions(local, at)
        scale = jnp.exp(levels.taylor * model.rarity[row] * sample.present[0])
        scale *= jnp.sqrt(wildness[row] * local.spans)
        hidden = levels.forcing * wildness[row].min() * effective_spans(local.spans)
        shocks = block_diag(levels.process * scale * scale[:, None], hidden)
        ahead, covariance = ends[:size], slopes @ covariance @ slopes.T + shocks
        # The mean of a wide lognormal rests on a tail that real populations lack.
        expected = ahead + jnp.minimum(jnp.diag(covariance)[:size], _WIDEST_LOGNORMAL) / 2
        # A forecast that runs away is still scored, as the worst guess within reason.
        # Only a sample that is believed can raise the record.
        ceiling = jnp.where(sound[0] > 0.5, jnp.maximum(highest, now), highest) + _BEYOND_RECORD
        forecast = jnp.exp(jnp.minimum(jnp.nan_to_num(expected, nan=jnp.inf), ceiling))
        usable = model.linked[row] & jnp.isfinite(covariance).all() & (ahead < ceiling + 2).all()
        belief = jax.tree.map(lambda x, y: jnp.where(usable, x, y), (ends, covariance), vague)
        now, forecast = jnp.where(absent, held, now), jnp.where(absent, 0, forecast)
        return belief, Filtered(now, forcing, sound[0], surprise, forecast)

    return jax.lax.scan(step, vague, jnp.arange(len(logs)))[1]
