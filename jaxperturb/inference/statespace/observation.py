"""How a sample relates to the true abundance x.

A count is negative binomial with the mean μ = effort · x and the variance μ + sd² μ², which is
Poisson as sd goes to 0. For any other measurement, the error of asinh(y / crossover) has the scale
sd: additive noise well below the crossover, proportional noise well above it. A censored one says
only that it was below its value, or above it.

All the samples of a row may also share a lognormal error, as when the effort is not recorded.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, log_ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float, Int

# In log likelihood. Proportional noise is the commoner, and has no crossover to tune.
_FAVOUR_PROPORTIONAL = 3.0
_SCORING_ROUNDS = 5


class Fitness(NamedTuple):
    """For each cell: −log p(y | x), minus its slope in log x, and its expected curvature."""

    cost: Float[Array, "T S"]
    score: Float[Array, "T S"]
    information: Float[Array, "T S"]


class _Error(NamedTuple):
    """A standardised normal error z: z², z and 1, or what stands for each if it is censored."""

    square: Array
    pull: Array
    curvature: Array | float


class Observations(eqx.Module):
    values: Float[Array, "T S"]
    present: Bool[Array, "T S"]
    log_effort: Float[Array, " T"]
    # A factor on each sample's sd.
    coarseness: Float[Array, "T S"]
    # The relative error that samples are known to have, from coming in classes.
    least_error: Float[Array, " S"]
    counted: Bool[Array, " S"]
    # Student's degrees of freedom for the errors of measurements: small if there are outliers.
    tails: Float[Array, ""]
    # The crossovers to choose from.
    crossovers: Float[Array, "K S"]
    # −1 for a sample below its value, and 1 above. None if no cell is, which spares compiling.
    censored: Int[Array, "T S"] | None
    # The chance that a stray would have each cell's value; zero where it cannot be one.
    as_stray: Float[Array, "T S"]
    # The chance that it is no stray.
    soundness: Float[Array, "T S"]

    @property
    def _exact(self) -> Bool[Array, "T S"]:
        return self.present if self.censored is None else self.present & (self.censored == 0)

    def means(self, logs: Array) -> Array:
        return jnp.exp(jnp.minimum(logs + self.log_effort[:, None], 300))

    def residuals(self, logs: Array, crossover: Array) -> Array:
        difference = jnp.arcsinh(self.values / crossover) - jnp.arcsinh(
            self.means(logs) / crossover
        )
        return jnp.where(self.present, difference, 0)

    def _error(self, z: Array) -> _Error:
        exact = _Error(z**2, z, 1.0)
        if self.censored is None:
            return exact
        side = jnp.where(self.censored > 0, -1, 1)
        z = side * z
        log_chance = log_ndtr(z)
        hazard = jnp.exp(norm.logpdf(z) - log_chance)
        beyond = -2 * log_chance, -side * hazard, jnp.clip(hazard * (hazard + z), 0, 1)
        pairs = zip(beyond, exact, strict=True)
        return _Error(*(jnp.where(self.censored != 0, *pair) for pair in pairs))

    def _trust(self, square: Array) -> Array:
        """Student's errors are normal ones with this weight, which is low for an outlier."""
        return (self.tails + 1) / (self.tails + square)

    def _log_peak(self) -> Array:
        nu = self.tails
        return gammaln((nu + 1) / 2) - gammaln(nu / 2) - jnp.log(jnp.pi * nu) / 2

    def mass_in_tails(self, leverage: Float[Array, "T S"]) -> Float[Array, ""]:
        """The log evidence that Laplace's method misses, where a state can follow its sample."""
        captured = self._log_peak() + jnp.log(2 * jnp.pi * self.tails / (self.tails + 1)) / 2
        return -captured * (leverage * self._exact * ~self.counted).sum()

    def _as_measurements(self, logs: Array, sd: Array, crossover: Array) -> Fitness:
        mean, nu = self.means(logs), self.tails
        square, pull, curvature = self._error(self.residuals(logs, crossover) / sd)
        slope, trust = mean / jnp.hypot(mean, crossover) / sd, self._trust(square)
        stretch = jnp.log(sd * jnp.hypot(self.values, crossover)) - self._log_peak()
        cost = (nu + 1) / 2 * jnp.log1p(square / nu) + self._exact * stretch
        return Fitness(cost, score=trust * slope * pull, information=trust * slope**2 * curvature)

    def _as_counts(self, logs: Array, sd: Array) -> Fitness:
        y, mean, size = jnp.abs(self.values), self.means(logs), 1 / sd**2
        cost = gammaln(size) + gammaln(y + 1) - gammaln(y + size)
        # Not from the mean, whose ceiling would let the cost fall without end beyond it.
        log_odds = logs + self.log_effort[:, None] - jnp.log(size)
        cost += (y + size) * jnp.logaddexp(0, log_odds) - y * log_odds
        inflation = 1 + mean / size
        return Fitness(cost=cost, score=(y - mean) / inflation, information=mean / inflation)

    def fitness(self, logs: Array, sd: Array, crossover: Array) -> Fitness:
        return Fitness(*(self.soundness * x for x in self.fitness_if_sound(logs, sd, crossover)))

    def fitness_if_sound(self, logs: Array, sd: Array, crossover: Array) -> Fitness:
        sd = sd * self.coarseness
        pairs = zip(
            self._as_counts(logs, sd), self._as_measurements(logs, sd, crossover), strict=True
        )
        return Fitness(*(jnp.where(self.present, jnp.where(self.counted, *p), 0) for p in pairs))

    def common_errors(
        self, logs: Array, sd: Array, crossover: Array, common_sd: Array
    ) -> Float[Array, " T"]:
        """The likeliest error in log abundance that each row's samples share."""

        def improve(_: Array, errors: Array) -> Array:
            _, score, information = self.fitness(logs + errors[:, None], sd, crossover)
            step = (common_sd**2 * score.sum(1) - errors) / (1 + common_sd**2 * information.sum(1))
            return errors + jnp.clip(step, -1, 1)

        return jax.lax.fori_loop(0, _SCORING_ROUNDS * (common_sd > 0), improve, 0 * logs[:, 0])

    def noise_balance(
        self, logs: Array, sd: Array, crossover: Array, leverage: Array
    ) -> tuple[Array, Array]:
        """The noise's squared residuals and its degrees of freedom, equal at the best sd."""
        sd = sd * self.coarseness
        z = self.residuals(logs, crossover) / sd
        error = self._error(z)
        measured = self._trust(error.square) * error.pull * z
        # A censored cell counts for as much as it says about the state.
        free = self.present * jnp.where(self._exact, 1 - leverage, error.curvature)
        measured += self.present * ~self._exact * (error.curvature + leverage)
        # For counts it is the extra-Poisson part of the noise alone.
        counts = self._as_counts(logs, sd)
        squares = jnp.where(self.counted, self.present * (sd * counts.score) ** 2, measured)
        freedom = jnp.where(self.counted, sd**2 * counts.information * free, free)
        return (self.soundness * squares).sum(0), (self.soundness * freedom).sum(0)

    def better_crossover(
        self, logs: Array, sd: Array, crossover: Array, leverage: Array
    ) -> tuple[Array, Array]:
        """Halfway to the likeliest crossover, and the factor on sd that goes with the move."""
        usable = self._exact * self.soundness
        z = self.residuals(logs, crossover) / sd / self.coarseness
        trust = usable * self._trust(z**2) / self.coarseness**2

        def squares(crossover: Array) -> Array:
            return (trust * self.residuals(logs, crossover) ** 2).sum(-2) + 1e-300

        # Each residual counts by the share that the fit has left free.
        free, options = usable * jnp.clip(1 - leverage, 0.02, 1), self.crossovers[:, None]
        stretch = (free * jnp.log(jnp.hypot(self.means(logs), options))).sum(1)
        score = -free.sum(0) / 2 * jnp.log(squares(options)) - stretch
        best = jnp.argmax(score.at[0].add(_FAVOUR_PROPORTIONAL), 0)
        moved = jnp.sqrt(crossover * jnp.take_along_axis(self.crossovers, best[None], 0)[0])
        return moved, jnp.where(self.counted, 1, jnp.sqrt(squares(moved) / squares(crossover)))
