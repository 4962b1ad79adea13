"""A round's new noise levels.

A level is rescaled until its squared residuals equal their degrees of freedom (MacKay 1992), which
is where the evidence peaks. When exploring, it also gets a kick the size of its own uncertainty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .banded import inverse_root
from .candidate import Assessment, Candidate, Levels
from .forcing import Point
from .kicks import Kicks
from .laplace import Posterior

# The most that a log sd changes in a round, since the states lag behind it.
_LONGEST_STEP = 0.45
_MOMENTUM = 0.8
# Correlations between shocks are shrunk as if by this many uncorrelated intervals.
_CORRELATION_PRIOR = 3.0
# One hidden driver may move all the species in step, so the forcing's are hardly shrunk. If they
# were, it would seem briefer than it is, and the return slower.
_FORCING_SHRINKING = 0.004
# How much species are expected to differ in the log of their observation noise, their process
# noise and their forcing.
_NOISE_SPREADS = 0.3, 0.45, 0.6
# The prior sd of the power in Taylor's law.
_TAYLOR_SPREAD = 0.5
# As a share of a usual change. No model is exact, and one that had to follow exact samples would
# bend wildly to do so.
_LEAST_ERROR = 0.03
# Freedom is a sum of shares f, and grows with the log sd by Σ 2f(1 − f). With their mean in place
# of each, this factor brings the walk nearest to the exact posterior of a persistent series.
_GAIN_IN_FREEDOM = 1.2


def _matrix_power(
    matrix: Array, power: float, low: ArrayLike = 1e-12, high: ArrayLike = jnp.inf
) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.clip(values, low, high) ** power) @ vectors.T


class Balance(NamedTuple):
    """For each species, of one kind of noise; or of all kinds, stacked."""

    squares: Array
    freedom: Array
    log_size: Array
    correlation: Array


def noise_step(balance: Balance, intervals: ArrayLike, velocity: Array, kicks: Kicks) -> Array:
    """The change in each log sd.

    One survey measures its species about equally well, and they meet like weather. So each log sd
    has a Student prior about the others' mean, whose pull counts as squares or as freedom. One
    more square among them all is a flat prior on their common level, which keeps it off zero.
    """
    squares, freedom, log_size, correlation = balance
    spread, size = jnp.array(_NOISE_SPREADS)[: len(squares), None], squares.shape[1]
    excess = (log_size - log_size.mean(1, keepdims=True)) * size / max(size - 1, 1)
    pull = -excess / (spread**2 + excess**2 / 3)
    # The prior's curvature, on both sides, steadies the move without shifting where it ends.
    curvature = 1 / spread**2 / 2
    top = jnp.maximum(squares, 0) + 1 / size + jnp.maximum(pull, 0) + curvature
    bottom = jnp.maximum(freedom, 0) + jnp.maximum(-pull, 0) + curvature
    # A walk lingers where its steps are short, here at large shocks, unless it drifts by the slope
    # of their variance (Ma et al. 2015). The other kinds are left that lean, as a prior: samples
    # are seldom exact, and hidden drivers are there to widen the intervals.
    gain = _GAIN_IN_FREEDOM * freedom[1].clip(0) * (1 - freedom[1] / intervals).clip(0)
    bottom = bottom.at[1].add(kicks.exploring * gain / bottom[1])
    # Correlated shocks pin the ratios of their sds far more tightly than their common size.
    stiffness = (jnp.eye(size) + correlation * jnp.linalg.inv(correlation)) / 2
    give = jax.vmap(lambda matrix: _matrix_power(matrix, -0.5))(stiffness)
    step = jnp.einsum("kij,kjl,kl->ki", give, give, jnp.log(top / bottom) / 2)
    # The two kinds of noise trade off along a long ridge, which momentum crosses in fewer rounds.
    coasting = _MOMENTUM * jnp.where(kicks.exploring | (step * velocity > 0), velocity, 0)
    # A log sd with n degrees of freedom has the variance 1/2n; this is Langevin's kick for that.
    kick = jnp.einsum("kij,kj->ki", give, kicks.noise * jnp.sqrt((1 - _MOMENTUM) / bottom))
    return jnp.clip(step + coasting + kick, -_LONGEST_STEP, _LONGEST_STEP)


def _new_correlation(process: Array, squares: Array, freedom: Array, shrinking: float) -> Array:
    """`squares` and `freedom` are of the shocks in units that `process` whitens."""
    size, sd = len(process), jnp.sqrt(jnp.diag(process))
    eye, whiten = jnp.eye(size), inverse_root(process).T
    root = process @ whiten.T

    def with_correlation(rho: Array | float) -> Array:
        return whiten @ ((rho + (1 - rho) * eye) * sd * sd[:, None]) @ whiten.T

    # Pairs are shrunk to their mean correlation, the more firmly the more pairs there are.
    mean = ((process / sd / sd[:, None]).sum() - size) / max(size * (size - 1), 1)
    firmness, to_zero = shrinking * size**2 / 2, shrinking * _CORRELATION_PRIOR
    imagined = firmness * with_correlation(mean) + to_zero * with_correlation(0.0)
    balance = _matrix_power(freedom + (firmness + to_zero) * eye, -0.5)
    limit = jnp.exp(2 * _LONGEST_STEP)
    new = (
        root @ _matrix_power(balance @ (squares + imagined) @ balance, 1, 1 / limit, limit) @ root.T
    )
    return new / jnp.sqrt(jnp.diag(new) * jnp.diag(new)[:, None])


class _Shocks(NamedTuple):
    """Their covariance; and their squares and degrees of freedom, in units that it whitens."""

    covariance: Array
    squares: Array
    freedom: Array
    shrinking: float = 1.0

    def balance(self, pace: Array) -> Balance:
        sd, whiten = jnp.sqrt(jnp.diag(self.covariance)), inverse_root(self.covariance).T
        squares, freedom = (jnp.diag(self.covariance @ whiten.T @ x @ whiten) for x in self[1:3])
        correlation = self.covariance / sd / sd[:, None]
        return Balance(squares, freedom + (sd / pace) ** 2, jnp.log(sd), correlation)

    def rescaled(self, step: Array, pace: Array) -> Array:
        sd = jnp.maximum(jnp.sqrt(jnp.diag(self.covariance)) * jnp.exp(step), 1e-3 * pace)
        return _new_correlation(*self) * sd * sd[:, None]


def new_noise(
    model: Candidate,
    point: Point,
    levels: Levels,
    velocity: Array,
    there: Assessment,
    posterior: Posterior,
    kicks: Kicks,
) -> tuple[Levels, Array]:
    """The levels with new noise, and the change in its logarithms."""
    observations, shocks = model.observations, there.shocks
    sampled = point.logs + there.common_errors[:, None]
    seen = sampled, levels.sd, levels.crossover, posterior.observed_leverage
    observed_squares, observed_freedom = observations.noise_balance(*seen)
    crossover, rescaling = observations.better_crossover(*seen)
    typical = jnp.exp(model.growth.log_typical.mean(1))
    to_relative = jnp.where(observations.counted, 1, jnp.hypot(1, levels.crossover / typical))
    relative = levels.sd * to_relative

    squares, size = shocks.T @ shocks, len(levels.sd)
    freedom = model.linked.sum() * jnp.eye(len(squares)) - posterior.shock_leverage.sum(0)
    kinds = [_Shocks(levels.process, squares[:size, :size], freedom[:size, :size])]
    if levels.forcing.size:
        kinds.append(
            _Shocks(
                levels.forcing, squares[size:, size:], freedom[size:, size:], _FORCING_SHRINKING
            )
        )

    # What each adds to its freedom is a half-normal prior, for a level that nothing informs.
    observed = observed_squares, observed_freedom + relative**2, jnp.log(relative), jnp.eye(size)
    balances = Balance(*observed), *(kind.balance(model.pace) for kind in kinds)
    balance = jax.tree.map(lambda *rows: jnp.stack(rows), *balances)
    step = noise_step(balance, model.linked.sum(), velocity, kicks)
    # At zero the search would stall.
    least = jnp.where(observations.counted, 1e-4, _LEAST_ERROR) * model.pace
    least = jnp.maximum(least, observations.least_error) / to_relative
    sd = jnp.maximum(levels.sd * rescaling * jnp.exp(step[0]), least)
    process, *forcing = (
        kind.rescaled(own, model.pace) for kind, own in zip(kinds, step[1:], strict=True)
    )
    levels = levels._replace(sd=sd, crossover=crossover, process=process)
    return levels._replace(forcing=forcing[0]) if forcing else levels, step


def new_common_sd(sd: Array, errors: Array, variances: Array, kick: Array) -> Array:
    """Under a half-normal prior. A zero stays zero."""
    variance = jnp.maximum(sd**2, 1e-30)
    squares = (errors**2).sum() / variance + 1
    freedom = jnp.maximum(1 - variances / variance, 0).sum() + variance + 1e-9
    step = jnp.log(squares / freedom) / 2 + kick / jnp.sqrt(freedom + 1)
    return sd * jnp.exp(jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP))


def new_taylor(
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
