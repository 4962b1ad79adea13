"""Is the state dependence real? A test against surrogates that have none."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..._support import checks
from ..._support.arrays import as_float, cast_float, concrete, floats_to_arrays, nan_unless
from ..._support.errors import warn
from ..._support.statistics import Significance, upper_tail
from ..._support.types import ArrayLike
from ...data.series import TimeSeries
from .guards import check_series
from .library import Library, as_abundance, build_library, embedded_states, predictors_at, spans
from .regression import Candidates
from .settings import Settings
from .solvers import rank_revealing
from .validation import losses


def _global_slopes(library: Library, share: Array) -> Array:
    if library.allowed is None:
        return rank_revealing(library.x, library.y, share, jnp.zeros(library.x.shape[1]))[0]

    def alone(species: tuple[Array, Array]) -> Array:
        allowed, y = species
        x, ridge = jnp.where(allowed, library.x, 0), cast_float(~allowed)
        return jnp.where(allowed, rank_revealing(x, y[:, None], share, ridge)[0][:, 0], 0)

    return jax.lax.map(alone, (np.array(library.allowed), library.y.T)).T


def _surrogate(settings: Settings, series: TimeSeries, key: PRNGKeyArray) -> TimeSeries:
    """Run the best global linear model with resampled residuals, keeping every gap and NaN."""
    library, species = build_library(settings, series), len(series.species)
    share = library.weight / library.weight.sum()
    slopes = _global_slopes(library, share)
    residuals = library.y - jnp.matmul(library.x, slopes, precision="highest")
    # The residuals' mean is the intercept, so drawing them uncentred supplies it.
    shocks = residuals[jr.choice(key, len(share), share.shape, p=share)]
    observed = embedded_states(settings, series)

    def step(state: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        shock, covariates, span, usable, next_observed = inputs
        x = library.scaled_x(predictors_at(settings, series, state, covariates))
        response = library.unscaled_y(jnp.matmul(x, slopes, precision="highest") + shock)
        ahead = as_abundance(settings, response, state[:species], span)
        # Where the model cannot step, the sample is the observed one, but the past stays simulated.
        ahead = jnp.append(jnp.where(usable, ahead, next_observed[:species]), state[:-species])
        return nan_unless(jnp.isfinite(next_observed), ahead), state[:species]

    inputs = shocks, series.covariates, spans(series), library.weight > 0, jnp.roll(observed, -1, 0)
    values = jax.lax.scan(step, observed[0], inputs)[1]
    return eqx.tree_at(lambda series: series.values, series, values)


@eqx.filter_jit
def _gains(
    settings: Settings, series: TimeSeries, candidates: Candidates, keys: PRNGKeyArray
) -> Array:
    """The gain on the data first, then on each surrogate."""

    def gain(inputs: tuple[Array, PRNGKeyArray]) -> Array:
        real, key = inputs
        values = jnp.where(real, series.values, _surrogate(settings, series, key).values)
        data = eqx.tree_at(lambda series: series.values, series, values)
        loss = losses(settings, data, candidates, "leave_one_out", settings.lags)
        sound = (jnp.isfinite(values) == jnp.isfinite(series.values)).all()
        return nan_unless(sound, 1 - jnp.nanmin(loss[1:]) / loss[0])

    return jax.lax.map(gain, (jnp.arange(len(keys)) == 0, keys))


def state_dependence_test(
    smap: Settings,
    series: TimeSeries,
    *,
    key: PRNGKeyArray,
    draws: int = 199,
    thetas: ArrayLike = (0.1, 0.5, 1, 2, 4, 8),
) -> Significance:
    """Whether θ > 0 forecasts better than θ = 0 by more than chance.

    The statistic is 1 − min loss(θ)/loss(0): the share by which the best of `thetas` lowers the
    leave-one-out loss of the S-map (Sugihara 1994).

    The null is that one linear model of the estimator's response holds everywhere, with noise that
    does not depend on the state; surrogates are simulated from that model. For the log responses
    this null is Lotka-Volterra or Ricker dynamics, which are themselves nonlinear in abundance.

    Args:
        smap: Supplies every setting but θ. The null model keeps to its `links`.
        series: The data.
        key: A `jax.random.key`.
        draws: The number of surrogates.
        thetas: The positive values of θ to try.
    """
    checks.in_range(checks.array(thetas, "thetas", ["H"]), "thetas", strict=True)
    settings = dataclasses.replace(smap, leave_out=True)
    candidates = Candidates.over_thetas(settings, as_float(np.append(0, np.asarray(thetas))))
    check_series(settings, series, penalised=candidates.ridge is not None)
    keys = jr.split(key, checks.count(draws, "draws") + 1)
    gains = _gains(floats_to_arrays(settings), series, candidates, keys)
    if (host := concrete(gains)) is not None and np.isnan(host).any():
        warn(f"{np.isnan(host[1:]).sum()} of {draws} surrogates diverged and were left out")
    return Significance(statistic=gains[0], p_value=upper_tail(gains[0], gains[1:]), null=gains[1:])
