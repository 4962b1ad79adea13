"""One round of fitting: a Newton step, then new noise levels and prior scales.

In an exploring round the levels get random kicks, and the scales are drawn rather than optimised.
Successive rounds then wander over their posterior, with the states and weights following.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._support.arrays import with_exact_products
from .candidate import Candidate, Draws, Levels, cost_of_a_level
from .catastrophes import log_chances, reweighted
from .forcing import Point
from .kicks import Kicks
from .laplace import draw, line_search, posterior_at
from .noise import new_common_sd, new_noise, new_taylor
from .shrinkage import LADDER, scale_posterior
from .strays import rejudged

# Groups can stand in for each other, so only this share of the scales is redrawn at once.
_REDRAWN = 0.35
# Per sample: surveys are usually timed so that a disturbance lasts a few samples.
_USUAL_REGULATION, _REGULATION_SPREAD = -0.2, 0.25
# Under a forcing, a disturbance owes about half of that time to its cause.
_FORCED_REGULATION = 2 * _USUAL_REGULATION
# A slow return and a lasting forcing look alike, and full steps swing between them.
_DAMPING = 0.3


class Progress(NamedTuple):
    point: Point
    levels: Levels
    # The last change in the logs of the observation noise, the process noise and any forcing.
    velocity: Float[Array, "kinds S"]
    step_length: Float[Array, ""]
    log_evidence: Float[Array, ""]


def _new_regulation(
    model: Candidate, levels: Levels, mean: Array, covariance: Array, kick: Array
) -> tuple[Array, Array]:
    """A draw or the mode of its posterior, and what integrating over it adds to the evidence."""
    lean = model.prior.in_own_units(model.prior.lean, levels.log_scale)
    usual = _FORCED_REGULATION if levels.forcing.size else _USUAL_REGULATION
    departure = levels.regulation - usual
    # The prior is Cauchy, which acts like a normal one of this variance.
    variance = (_REGULATION_SPREAD**2 + departure**2) / 2
    precision = lean @ (lean - covariance @ lean) + 1 / variance
    share = _DAMPING if levels.forcing.size else 1.0
    step = share * (lean @ mean - departure / variance) / precision
    step += kick * jnp.sqrt(share * (2 - share) / precision)
    # The Gaussian is only local: a flow's likelihood is one in exp(regulation).
    return levels.regulation + jnp.clip(step, -0.3, 0.3), -jnp.log(variance * jnp.sqrt(precision))


@jax.jit
@with_exact_products
def fit_round(
    model: Candidate, progress: Progress, stage: Int[Array, ""], kicks: Kicks
) -> tuple[Progress, Draws]:
    """The state after a round, and draws from the posterior at this round's levels."""
    levels, exploring = progress.levels, kicks.exploring
    model = model.trusting(levels.soundness)
    size, count = len(levels.sd), progress.point.weights.size
    posterior = posterior_at(model, levels, progress.point, kicks.weights)
    point, there, length = line_search(
        model, levels, progress.point, posterior, progress.step_length
    )
    weights = posterior.mean[:count], posterior.root[:count] @ posterior.root[:count].T
    scales = scale_posterior(model.prior, levels.log_scale, *weights)
    regulation, regulation_gain = _new_regulation(model, levels, *weights, kicks.regulation)
    shocks = there.shocks[:, :size], posterior.shock_leverage[:, :size, :size]
    taylor, taylor_gain = new_taylor(model, levels, *shocks)
    multiples = log_chances(model, levels, there.shocks, posterior.shock_leverage)
    calm, tail_gain = reweighted(model, levels.calm, multiples, kicks)
    # At rest it is a loss. Before that, neighbours may each promise the same gain.
    tail_gain = jnp.minimum(tail_gain, 0)
    sampled, noise = point.logs + there.common_errors[:, None], (levels.sd, levels.crossover)
    soundness, stray_gain = rejudged(model.observations, sampled, posterior.sampled_variance, noise)
    log_evidence = -there.cost + jnp.log(jnp.diag(posterior.root)).sum()
    # A level's cost is known only up to a constant, so every model is charged for just one.
    log_evidence += (model.mean_levels - 1) * cost_of_a_level(model, point.weights)
    log_evidence += scales.log_gain + regulation_gain + taylor_gain + tail_gain + stray_gain
    log_evidence += model.observations.mass_in_tails(posterior.observed_leverage)
    noisy, velocity = new_noise(model, point, levels, progress.velocity, there, posterior, kicks)

    likely = jnp.exp(scales.log_probability) @ LADDER
    optimised = levels.log_scale + jnp.clip((likely - levels.log_scale) / 2, -0.7, 0.7)
    drawn = jnp.asarray(LADDER)[jnp.argmax(scales.log_probability + kicks.rungs, 1)]
    drawn = jnp.where(kicks.groups < _REDRAWN, drawn, levels.log_scale)
    log_scale = jnp.where(
        model.prior.learned & (stage > 1), jnp.where(exploring, drawn, optimised), levels.log_scale
    )

    common = levels.common_sd, there.common_errors, posterior.common_variance
    common_sd = new_common_sd(*common, kicks.common_error)
    relearned = noisy._replace(
        log_scale=log_scale,
        regulation=regulation,
        taylor=taylor,
        common_sd=common_sd,
        calm=calm,
        soundness=soundness,
    )
    sound = jnp.all(jnp.array([jnp.isfinite(x).all() for x in relearned]))
    after = Progress(
        point=point,
        levels=jax.tree.map(
            lambda new, old: jnp.where((stage > 0) & sound, new, old), relearned, levels
        ),
        velocity=jnp.where((stage > 0) & sound, velocity, 0),
        step_length=jnp.clip(3 * length, 0.1, 1),
        log_evidence=jnp.where(jnp.isfinite(log_evidence), log_evidence, -jnp.inf),
    )
    return after, draw(point, posterior, kicks.states)
