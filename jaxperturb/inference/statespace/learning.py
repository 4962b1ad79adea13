"""One round of fitting: a Newton step, then new noise levels and prior scales.

A noise level is rescaled until its squared residuals equal their degrees of freedom (MacKay 1992),
which is where the evidence peaks. In an exploring round it also gets a random kick the size of its
own uncertainty, and the scales are drawn rather than optimised. Successive rounds then wander over
the levels' posterior, with the states and weights following.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.random as jr
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from ..._support.arrays import with_exact_products
from .banded import inverse_root
from .candidate import Assessment, Candidate, Draws, Levels, Point, cost_of_levels
from .laplace import Posterior, draw, line_search, posterior_at
from .shrinkage import LADDER, scale_posterior

DRAWS_PER_ROUND = 3
# The most that a log sd changes in a round, since the states lag behind it.
_LONGEST_STEP = 0.45
_MOMENTUM = 0.8
# Correlations between shocks are shrunk as if by this many uncorrelated intervals.
_CORRELATION_PRIOR = 3.0
# Groups can stand in for each other, so only this share of the scales is redrawn at once.
_REDRAWN = 0.35
# How much species are expected to differ in the log of their observation and process noise.
_NOISE_SPREADS = 0.3, 0.45
# Per sample: surveys are usually timed so that a disturbance lasts a few samples.
_USUAL_REGULATION, _REGULATION_SPREAD = -0.2, 0.25
# The prior sd of the power in Taylor's law.
_TAYLOR_SPREAD = 0.5


class Progress(NamedTuple):
    point: Point
    levels: Levels
    # The last change in the logs of the observation noise and the process noise.
    velocity: Float[Array, "2 S"]
    step_length: Float[Array, ""]
    log_evidence: Float[Array, ""]


def _matrix_power(
    matrix: Array, power: float, low: ArrayLike = 1e-12, high: ArrayLike = jnp.inf
) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.clip(values, low, high) ** power) @ vectors.T


class _Balance(NamedTuple):
    """For each species' observation noise, then for its process noise. All are (2, S)."""

    squares: Array
    freedom: Array
    log_size: Array


def _noise_step(
    balance: _Balance, correlation: Array, velocity: Array, exploring: Array, key: PRNGKeyArray
) -> Array:
    """The change in each log sd.

    One survey measures its species about equally well, and they meet like weather. So each log sd
    has a Student prior about the others' mean, whose pull counts as squares or as freedom. One
    more square among them all is a flat prior on their common level, which keeps it off zero.
    """
    (squares, freedom, log_size), spread = balance, jnp.array(_NOISE_SPREADS)[:, None]
    size = squares.shape[1]
    excess = (log_size - log_size.mean(1, keepdims=True)) * size / max(size - 1, 1)
    pull = -excess / (spread**2 + excess**2 / 3)
    # The prior's curvature, on both sides, steadies the move without shifting where it ends.
    curvature = 1 / spread**2 / 2
    top = jnp.maximum(squares, 0) + 1 / size + jnp.maximum(pull, 0) + curvature
    bottom = jnp.maximum(freedom, 0) + jnp.maximum(-pull, 0) + curvature
    # Correlated shocks pin the ratios of their sds far more tightly than their common size.
    stiffness = (jnp.eye(size) + correlation * jnp.linalg.inv(correlation)) / 2
    give = jnp.stack([jnp.eye(size), _matrix_power(stiffness, -0.5)])
    step = jnp.einsum("kij,kjl,kl->ki", give, give, jnp.log(top / bottom) / 2)
    # The two kinds of noise trade off along a long ridge, which momentum crosses in fewer rounds.
    coasting = _MOMENTUM * jnp.where(exploring | (step * velocity > 0), velocity, 0)
    # A log sd with n degrees of freedom has the variance 1/2n; this is Langevin's kick for that.
    kick = jnp.einsum(
        "kij,kj->ki", give, jr.normal(key, step.shape) * jnp.sqrt((1 - _MOMENTUM) / bottom)
    )
    return jnp.clip(step + coasting + exploring * kick, -_LONGEST_STEP, _LONGEST_STEP)


def _new_correlation(process: Array, squares: Array, freedom: Array) -> Array:
    """`squares` and `freedom` are of the shocks in units that `process` whitens."""
    size, sd = len(process), jnp.sqrt(jnp.diag(process))
    eye, whiten = jnp.eye(size), inverse_root(process).T
    root = process @ whiten.T

    def with_correlation(rho: Array | float) -> Array:
        return whiten @ ((rho + (1 - rho) * eye) * sd * sd[:, None]) @ whiten.T

    # Pairs are shrunk to their mean correlation, the more firmly the more pairs there are.
    mean = ((process / sd / sd[:, None]).sum() - size) / max(size * (size - 1), 1)
    firmness = size**2 / 2
    imagined = firmness * with_correlation(mean) + _CORRELATION_PRIOR * with_correlation(0.0)
    balance = _matrix_power(freedom + (firmness + _CORRELATION_PRIOR) * eye, -0.5)
    limit = jnp.exp(2 * _LONGEST_STEP)
    new = (
        root @ _matrix_power(balance @ (squares + imagined) @ balance, 1, 1 / limit, limit) @ root.T
    )
    return new / jnp.sqrt(jnp.diag(new) * jnp.diag(new)[:, None])


def _new_noise(
    model: Candidate,
    progress: Progress,
    there: Assessment,
    posterior: Posterior,
    exploring: Array,
    key: PRNGKeyArray,
) -> tuple[Levels, Array]:
    """The levels with new noise, and the change in its logarithms."""
    levels, observations, shocks = progress.levels, model.observations, there.shocks
    sampled = progress.point.logs + there.common_errors[:, None]
    seen = sampled, levels.sd, levels.crossover, posterior.observed_leverage
    observed_squares, observed_freedom = observations.noise_balance(*seen)
    crossover, rescaling = observations.better_crossover(*seen)
    typical = jnp.exp(model.growth.log_typical.mean(1))
    relative = levels.sd * jnp.where(
        observations.counted, 1, jnp.hypot(1, levels.crossover / typical)
    )

    process_sd, whiten = jnp.sqrt(jnp.diag(levels.process)), inverse_root(levels.process).T
    squares = shocks.T @ shocks
    freedom = model.linked.sum() * jnp.eye(len(squares)) - posterior.shock_leverage.sum(0)
    own_squares, own_freedom = (
        jnp.diag(levels.process @ whiten.T @ x @ whiten) for x in (squares, freedom)
    )

    # The last terms are half-normal priors, which stop a level that nothing informs from growing.
    balance = _Balance(
        squares=jnp.stack([observed_squares, own_squares]),
        freedom=jnp.stack(
            [observed_freedom + relative**2, own_freedom + (process_sd / model.pace) ** 2]
        ),
        log_size=jnp.log(jnp.stack([relative, process_sd])),
    )
    step = _noise_step(
        balance,
        levels.process / process_sd / process_sd[:, None],
        progress.velocity,
        exploring,
        key,
    )
    # At zero the search would stall.
    sd = jnp.maximum(levels.sd * rescaling * jnp.exp(step[0]), 1e-4 * model.pace)
    process_sd = jnp.maximum(process_sd * jnp.exp(step[1]), 1e-3 * model.pace)
    process = _new_correlation(levels.process, squares, freedom) * process_sd * process_sd[:, None]
    return levels._replace(sd=sd, crossover=crossover, process=process), step


def _new_common_sd(
    sd: Array, errors: Array, variances: Array, exploring: Array, key: PRNGKeyArray
) -> Array:
    """Under a half-normal prior. A zero stays zero."""
    variance = jnp.maximum(sd**2, 1e-30)
    squares = (errors**2).sum() / variance + 1
    freedom = jnp.maximum(1 - variances / variance, 0).sum() + variance + 1e-9
    step = jnp.log(squares / freedom) / 2 + exploring * jr.normal(key) / jnp.sqrt(freedom + 1)
    return sd * jnp.exp(jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP))


def _new_taylor(
    model: Candidate, levels: Levels, shocks: Array, leverage: Array
) -> tuple[Array, Array]:
    """A scoring step for the powers, and what integrating over them adds to the evidence."""
    whiten = inverse_root(levels.process).T
    root = levels.process @ whiten.T
    squares = (shocks @ root.T) * (shocks @ whiten)
    freedom = model.linked[:, None] - ((root @ leverage) * whiten.T).sum(-1)
    slope = (model.rarity * (squares - freedom)).sum(0) - levels.taylor / _TAYLOR_SPREAD**2
    curvature = (model.rarity**2 * jnp.maximum(squares + freedom, 0)).sum(0) + _TAYLOR_SPREAD**-2
    gain = -((levels.taylor / _TAYLOR_SPREAD) ** 2 + jnp.log(curvature * _TAYLOR_SPREAD**2)) / 2
    return jnp.clip(levels.taylor + jnp.clip(slope / curvature, -0.2, 0.2), 0, 1), gain.sum()


def _new_regulation(
    model: Candidate,
    levels: Levels,
    mean: Array,
    covariance: Array,
    exploring: Array,
    key: PRNGKeyArray,
) -> tuple[Array, Array]:
    """A draw or the mode of its posterior, and what integrating over it adds to the evidence."""
    lean = model.prior.in_own_units(model.prior.lean, levels.log_scale)
    departure = levels.regulation - _USUAL_REGULATION
    # The prior is Cauchy, which acts like a normal one of this variance.
    variance = (_REGULATION_SPREAD**2 + departure**2) / 2
    precision = lean @ (lean - covariance @ lean) + 1 / variance
    step = (lean @ mean - departure / variance) / precision
    step += exploring * jr.normal(key) / jnp.sqrt(precision)
    # The Gaussian is only local: a flow's likelihood is one in exp(regulation).
    return levels.regulation + jnp.clip(step, -0.3, 0.3), -jnp.log(variance * jnp.sqrt(precision))


@jax.jit
@with_exact_products
def fit_round(
    model: Candidate,
    progress: Progress,
    stage: Int[Array, ""],
    exploring: Bool[Array, ""],
    key: PRNGKeyArray,
) -> tuple[Progress, Draws]:
    """The state after a round, and draws from the posterior at this round's levels."""
    levels, keys = progress.levels, jr.split(key, 7)
    normals = jr.normal(keys[3], (progress.point.weights.size, DRAWS_PER_ROUND))
    posterior = posterior_at(model, levels, progress.point, normals)
    point, there, length = line_search(
        model, levels, progress.point, posterior, progress.step_length
    )
    weights = posterior.mean, posterior.root @ posterior.root.T
    scales = scale_posterior(model.prior, levels.log_scale, *weights)
    regulation, regulation_gain = _new_regulation(model, levels, *weights, exploring, keys[5])
    taylor, taylor_gain = _new_taylor(model, levels, there.shocks, posterior.shock_leverage)
    log_evidence = -there.cost + jnp.log(jnp.diag(posterior.root)).sum()
    # That term has no constant by which models with different numbers of levels could be compared.
    log_evidence += cost_of_levels(model, point.weights)
    log_evidence += scales.log_gain + regulation_gain + taylor_gain
    log_evidence += model.observations.mass_in_tails(posterior.observed_leverage)
    noisy, velocity = _new_noise(
        model, progress._replace(point=point), there, posterior, exploring, keys[0]
    )

    likely = jnp.exp(scales.log_probability) @ LADDER
    optimised = levels.log_scale + jnp.clip((likely - levels.log_scale) / 2, -0.7, 0.7)
    drawn = jnp.asarray(LADDER)[jr.categorical(keys[1], scales.log_probability)]
    drawn = jnp.where(jr.bernoulli(keys[2], _REDRAWN, drawn.shape), drawn, levels.log_scale)
    log_scale = jnp.where(
        model.prior.learned & (stage > 1), jnp.where(exploring, drawn, optimised), levels.log_scale
    )

    common = levels.common_sd, there.common_errors, posterior.common_variance
    common_sd = _new_common_sd(*common, exploring, keys[6])
    relearned = noisy._replace(
        log_scale=log_scale, regulation=regulation, taylor=taylor, common_sd=common_sd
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
    return after, draw(point, posterior, keys[4])
