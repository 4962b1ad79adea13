"""The largest Lyapunov exponent, with an interval."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float

from .._support import checks
from .._support.arrays import concrete, nan_unless, safe_sqrt, with_exact_products
from .._support.results import SeriesResult, tidy
from .._support.types import ArrayLike
from ..linearization import Linearization, Propagators
from ..linearization.horizons import check_ensemble, check_linearization
from .lyapunov import log_stretches

if TYPE_CHECKING:
    import pandas as pd

# Few and long, since a batch must outlast the stretches' correlations.
_BATCHES = 8
# By default, this share of the steps goes to finding the fastest direction.
_WARM_UP = 0.1
# A species whose range is less than this share of its size is at rest.
_AT_REST = 1e-6


class LargestExponent(SeriesResult):
    """The long-term growth rate of the fastest-growing displacement, per unit time.

    Attributes:
        exponent: The estimate.
        lower: The lower end of its interval.
        upper: The upper end.
        running: The estimate up to each time, (T,).
        recurrent: Whether the states move and come back. If not, a positive exponent shows an
            unstable equilibrium or unchecked growth, and not chaos.
        level: The interval's nominal coverage.
    """

    exponent: Float[Array, ""]
    lower: Float[Array, ""]
    upper: Float[Array, ""]
    running: Float[Array, " T"] = eqx.field(repr=False)
    recurrent: Bool[Array, ""] = eqx.field(repr=False)
    level: float = eqx.field(static=True)

    @property
    def answer(self) -> str:
        """`"chaotic"`, `"not chaotic"` or `"undecided"`.

        A flow's cycle has an exponent of zero. So it stays undecided, with an ever smaller `upper`;
        for a model, `attractor` can recognise it.
        """
        if self.lower > 0 and self.recurrent:
            return "chaotic"
        return "not chaotic" if self.upper < 0 else "undecided"

    def _shown(self) -> list[str]:
        plain = concrete(self.exponent) is not None and not self.exponent.ndim
        return super()._shown() + ["answer"] * plain

    def to_dataframe(self) -> "pd.DataFrame":
        """One row."""
        columns = {name: getattr(self, name) for name in ("exponent", "lower", "upper")}
        return tidy([{"level": [self.level]}], columns).assign(answer=self.answer)


def _counted(lin: Linearization, warmup: Array | None) -> Array:
    valid = lin.propagators.valid
    if warmup is None:
        return valid & (jnp.cumsum(valid) > _WARM_UP * valid.sum())
    return valid & (lin.ts[:-1] - lin.ts.min() >= warmup * (1 - 1e-9))


def _logs_and_times(steps: Propagators, counted: Array) -> tuple[Array, Array]:
    counted &= steps.valid
    logs = log_stretches(steps, 1)[0][:, 0]
    return jnp.where(counted, logs, 0), jnp.where(counted, steps.duration, 0)


def _recurrent(states: Array) -> Array:
    """True if the states are not known."""
    early, late = jnp.array_split(states, 2)
    low, high, later = jnp.nanmin(early, 0), jnp.nanmax(early, 0), jnp.nanmedian(late, 0)
    moving = jnp.nanmax(late, 0) - jnp.nanmin(late, 0) > _AT_REST * jnp.nanmax(jnp.abs(states), 0)
    returns = (low <= later) & (later <= high)
    return jnp.isnan(states).all() | (moving.any() & (returns | ~moving).all())


@eqx.filter_jit
@with_exact_products
def _estimate(
    lin: Linearization, ensemble: Propagators | None, warmup: Array | None, level: float
) -> dict[str, Array]:
    counted = _counted(lin, warmup)
    logs, times = _logs_and_times(lin.propagators, counted)
    exponent, elapsed = logs.sum() / times.sum(), jnp.cumsum(times)
    batch = jnp.clip((jnp.cumsum(counted) - 1) * _BATCHES // counted.sum(), 0, _BATCHES - 1)
    excess = jnp.where(jnp.isfinite(exponent), logs - exponent * times, 0)
    squares = (jax.ops.segment_sum(excess, batch, _BATCHES) ** 2).sum() * _BATCHES / (_BATCHES - 1)
    student = scipy.special.stdtrit(_BATCHES - 1, (1 + level) / 2)
    variance = squares * (student / times.sum()) ** 2
    low = middle = high = exponent
    if ensemble is not None:

        def of_draw(steps: Propagators) -> Array:
            return jnp.divide(*map(jnp.sum, _logs_and_times(steps, counted)))

        shares = jnp.array([1 - level, 1, 1 + level]) / 2
        low, middle, high = jnp.nanquantile(jax.lax.map(of_draw, ensemble), shares)

    def reach(end: Array) -> Array:
        return safe_sqrt(variance + jnp.where(end == middle, 0, end - middle) ** 2)

    running = nan_unless(elapsed > 0, jnp.cumsum(logs) / jnp.where(elapsed > 0, elapsed, 1))
    bounds = {
        "lower": jnp.minimum(exponent, middle) - reach(low),
        "upper": jnp.maximum(exponent, middle) + reach(high),
    }
    return nan_unless(counted.sum() >= 2 * _BATCHES, bounds) | {
        "exponent": exponent,
        "running": jnp.insert(running, 0, jnp.nan),
        "recurrent": _recurrent(lin.states),
    }


def largest_exponent(
    lin: Linearization,
    ensemble: Linearization | None = None,
    *,
    warmup: ArrayLike | None = None,
    level: float = 0.9,
) -> LargestExponent:
    """Is it chaotic? The largest Lyapunov exponent, and how far the record pins it down.

    The interval allows for the record being finite, from the scatter among eight stretches of it.
    With an `ensemble` it also allows for doubt about the fit; the two parts add in quadrature.
    For a noisy series, the exponent is that along the path which the community really took.

    Args:
        lin: The local dynamics.
        ensemble: For a fit, its draws, as from `fit.ensemble(200, key=key)`.
        warmup: A length of time at the start that is not counted; by default a tenth of the steps.
        level: The interval's nominal coverage.

    Examples:
        >>> class Ricker(jp.Map):
        ...     def __call__(self, t, x):
        ...         return x * jnp.exp(3 * (1 - x))
        >>> jp.largest_exponent(jp.linearize(Ricker(), 0.5, np.arange(300))).answer
        'chaotic'
    """
    check_linearization(lin)
    checks.in_range(level, "level", 0, 1, strict=True)
    if ensemble is not None:
        check_ensemble(ensemble, lin)
    start = None if warmup is None else checks.array(warmup, "warmup", [])
    if start is not None:
        checks.in_range(start, "warmup")
    if len(lin.ts) < 2:
        raise ValueError("Lyapunov exponents need at least two times")
    counted = concrete(_counted(lin, start))
    if counted is not None and np.sum(counted) < 2 * _BATCHES:
        raise ValueError(
            f"an interval needs at least {2 * _BATCHES} steps after the warm-up, and there are "
            f"{np.sum(counted)}; use a longer run, or closer times"
        )
    draws = None if ensemble is None else ensemble.propagators
    fields = _estimate(lin, draws, start, float(level))
    return LargestExponent(**fields, level=float(level), labels=lin.labels)
