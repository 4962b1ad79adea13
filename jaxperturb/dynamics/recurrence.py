"""The typical return time of a series."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._support import checks
from .._support.arrays import concrete, nan_unless
from .._support.types import ArrayLike
from ..data.series import z_scores
from ..linearization import even_spacing

# Zeros lengthen the record by this factor, which samples the spectrum's peak more finely.
_PADDING = 8
# A species that varies by less than this share of its mean is at rest.
_LEAST_VARIATION = 1e-6
_FEWEST_ROWS = 8


@jax.jit
def _peak_period(ts: Array, states: Array) -> Array:
    rows = len(ts)
    scores, mean, scale = z_scores(states)
    # A species at rest would otherwise have its rounding noise blown up to unit variance.
    scores = jnp.where(scale > _LEAST_VARIATION * jnp.abs(mean), scores, 0)
    tapered = scores * jnp.hanning(rows + 2)[1:-1, None]
    power = (jnp.abs(jnp.fft.fft(tapered, _PADDING * rows, axis=0)) ** 2).sum(1)
    # Periods longer than half the record cannot be told from a trend.
    peak = 2 * _PADDING + jnp.argmax(power[2 * _PADDING : _PADDING * rows // 2 + 1])
    before, at, after = jnp.log(jax.lax.dynamic_slice(power, (peak - 1,), (3,)))
    # The vertex of the parabola through the three log powers.
    offset = (before - after) / (2 * (before - 2 * at + after))
    frequency = (peak + offset) / (_PADDING * rows)
    return nan_unless((at >= before) & (power[peak] > 0), (ts[-1] - ts[0]) / (rows - 1) / frequency)


def recurrence_time(ts: ArrayLike, states: ArrayLike) -> Float[Array, ""]:
    """The period at the peak of the power spectrum, summed over standardised species.

        T = 1/f, at the f that maximises Σᵢ |x̂ᵢ(f)|²

    x̂ᵢ is the Fourier transform of species i under a Hann window. The definition is that of
    Medeiros, Neubert, Sosik and Munch (Ecology Letters).

    It is NaN if nothing varies, or if the spectrum only rises towards half the record's length.

    Args:
        ts: Evenly spaced times that span several recurrences, (T,).
        states: The states at those times, (T, S). NaN counts as the mean.

    Examples:
        >>> ts = np.arange(200) / 2
        >>> round(float(jp.recurrence_time(ts, np.sin(2 * np.pi * ts / 7)[:, None])), 2)
        7.0
    """
    ts = checks.times(ts)
    states = checks.array(states, "states", [len(ts), "S"], allow_nan=True)
    if len(ts) < _FEWEST_ROWS or (concrete(ts) is not None and even_spacing(ts) is None):
        raise ValueError(
            f"recurrence_time needs {_FEWEST_ROWS} or more evenly spaced times; resample first"
        )
    return _peak_period(ts, states)
