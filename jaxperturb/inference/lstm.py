"""A small recurrent forecaster, as the forecast-error test of Medeiros et al. (2023) uses."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from .._support import checks
from .._support.arrays import cast_float, nan_unless
from ..data.series import TimeSeries, check_window, window_of, z_scores
from .forecast import Forecast

_BATCH = 64
_LEARNING_RATE = 0.02


class _Network(eqx.Module):
    cell: eqx.nn.LSTMCell
    readout: eqx.nn.Linear

    def __call__(self, history: Float[Array, "lags S"]) -> Float[Array, " S"]:
        memory = (jnp.zeros(self.cell.hidden_size),) * 2
        for state in history:
            memory = self.cell(state, memory)
        return self.readout(memory[0])


class LSTMForecaster(eqx.Module):
    """An LSTM that predicts the next sample from the last few, on z-scores.

    It is trained to minimise the mean of (forecast − next sample)². The default size is that of
    the forecast-error test of Medeiros et al. (2023).

    Attributes:
        width: The number of hidden units.
        lags: How many samples it sees.
        iterations: The Adam steps per window, on batches of 64 pairs.
    """

    width: int = eqx.field(static=True, default=32)
    lags: int = eqx.field(static=True, default=1)
    iterations: int = eqx.field(static=True, default=300)

    def __check_init__(self) -> None:
        for name in "width", "lags", "iterations":
            checks.count(getattr(self, name), name)

    def forecast_rolling(
        self, series: TimeSeries, window: int, *, steps: int = 3, key: PRNGKeyArray
    ) -> Forecast:
        """Train one network per moving window, all at once, and forecast from each window's end.

        The rows match those of `SMap.fit_rolling`. A window that ends in a missing value gives NaN.

        Args:
            series: One evenly spaced replicate.
            window: The number of rows in each window.
            steps: How many sampling intervals ahead.
            key: A `jax.random.key`.
        """
        check_window(series, window, self.lags + 2)
        if not series.even:
            raise ValueError("the LSTM needs evenly spaced samples; use series.resample()")
        values = _forecasts(self, series, window, checks.count(steps, "steps"), key)
        return Forecast(
            values=values, labels=series.labels.select(np.arange(window - 1, len(series)))
        )


_Training = tuple[_Network, optax.OptState]


def _train(options: LSTMForecaster, runs: Array, usable: Array, key: PRNGKeyArray) -> _Network:
    """`runs` holds lags + 1 successive samples per row; the last is the one to predict."""
    species, (first, second, batches) = runs.shape[-1], jr.split(key, 3)
    network = _Network(
        cell=eqx.nn.LSTMCell(species, options.width, key=first),
        readout=eqx.nn.Linear(options.width, species, key=second),
    )
    adam = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, options.iterations))

    def loss(network: _Network, rows: Array) -> Array:
        errors = jax.vmap(network)(runs[rows, :-1]) - runs[rows, -1]
        return jnp.mean(cast_float(usable[rows])[:, None] * errors**2)

    def update(carry: _Training, rows: Array) -> tuple[_Training, None]:
        network, state = carry
        change, state = adam.update(jax.grad(loss)(network, rows), state)
        return (eqx.apply_updates(network, change), state), None

    rows = jr.randint(batches, (options.iterations, _BATCH), 0, len(runs))
    return jax.lax.scan(update, (network, adam.init(network)), rows)[0][0]  # type: ignore


@eqx.filter_jit
def _forecasts(
    options: LSTMForecaster, series: TimeSeries, size: int, steps: int, key: PRNGKeyArray
) -> Array:
    lags = options.lags
    runs = np.arange(size - lags)[:, None] + np.arange(lags + 1)

    def one(start: Array) -> Array:
        window = window_of(series, start, size)
        scores, mean, scale = z_scores(window.values)
        present = jnp.isfinite(window.values).all(1)
        usable = present[runs].all(1) & window.linked[runs[:, :-1]].all(1)
        network = _train(options, scores[runs], usable, jr.fold_in(key, start))

        def step(history: Array, _: None) -> tuple[Array, Array]:
            ahead = network(history)
            return jnp.concatenate([history[1:], ahead[None]]), ahead

        ahead = jax.lax.scan(step, scores[-lags:], length=steps)[1] * scale + mean
        return nan_unless(
            present[-lags:].all() & window.linked[size - lags :].all() & usable.any(), ahead
        )

    return jax.vmap(one)(jnp.arange(len(series) - size + 1))
