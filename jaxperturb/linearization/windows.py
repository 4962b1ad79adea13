"""Products of steps over windows, shared between rows and between horizons."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .. import _linalg as la
from .._support.arrays import nan_unless
from .core import Linearization
from .horizons import Horizon, frozen_durations, row_intervals, step_counts
from .propagators import Propagators

Extra = TypeVar("Extra")
Arrays = TypeVar("Arrays")
Summary = Callable[[Propagators, Extra], Arrays]
"""Maps the windows of all rows, and extra arguments, to arrays with the row axis last."""

_TRACED_FROZEN_BITS = 30


def _starting_later(windows: Propagators, offset: Array | int) -> Propagators:
    """Row t takes the window of row t + offset, wrapping around."""
    if jnp.size(offset) == 1:
        return jax.tree.map(lambda leaf: jnp.roll(leaf, -jnp.squeeze(offset), -1), windows)
    rows = len(windows.valid)
    return windows.take((jnp.arange(rows) + offset) % rows)


def _extend(
    window: Propagators, factor: Propagators, start: Array, count: Array, bits: int, stride: int
) -> Propagators:
    """Append `count` factors to windows that hold `start` already, by repeated doubling.

    Successive factors are `stride` rows apart; a stride of 0 takes powers of each row's own.
    """
    rows = len(window.valid)

    def later(windows: Propagators, factors: Array) -> Propagators:
        return _starting_later(windows, factors * stride % rows) if stride else windows

    def append(window: Propagators, power: Propagators, held: Array, use: Array) -> Propagators:
        longer = window.then(later(power, held))
        return jax.tree.map(lambda new, old: jnp.where(use, new, old), longer, window)

    if bits == 1:
        return append(window, factor, start, count > 0)

    def double(
        carry: tuple[Propagators, Propagators], size: Array
    ) -> tuple[tuple[Propagators, Propagators], None]:
        window, power = carry
        window = append(window, power, start + count % size, count & size > 0)
        return (window, power.then(later(power, size))), None

    sizes = 2 ** jnp.arange(bits, dtype=count.dtype)
    return jax.lax.scan(double, (window, factor), sizes)[0][0]


def _factors(lin: Linearization, frozen: bool) -> Propagators:
    """One factor per row. The last row's is invalid, which spoils any window that wraps."""
    if frozen:
        assert lin.jacobians is not None
        intervals = row_intervals(lin)
        if lin.jacobian_interval is not None:
            intervals = jnp.full_like(intervals, lin.jacobian_interval)
        return Propagators.from_matrices(la.batch_last(lin.jacobians), intervals)
    return _with_end(lin.propagators)


def _with_end(steps: Propagators) -> Propagators:
    blank = jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[:-1], 1), leaf.dtype), steps)
    end = blank.identity().only_where(jnp.array(False))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, -1), steps, end)


def per_row_products(steps: Propagators, counts: Int[Array, " T"], most: int) -> Propagators:
    """The product of `counts[t]` steps from row t, none of the counts being above `most`."""
    factor = _with_end(steps)
    return _extend(factor.identity(), factor, counts * 0, counts, max(most.bit_length(), 1), 1)


def _summarize(summary: Summary[Extra, Arrays], window: Propagators, extra: Extra) -> Arrays:
    valid = window.valid & (window.duration > 0)
    window = eqx.tree_at(lambda w: w.duration, window, jnp.where(valid, window.duration, 1))
    return nan_unless(valid, summary(window, extra))


def _arrange(results: Arrays, shape: tuple[int, ...]) -> Arrays:
    """(H, ..., T) to (T, *shape, ...)."""

    def one(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, -1, 0).reshape(leaf.shape[-1], *shape, *leaf.shape[1:-1])

    return jax.tree.map(one, results)


@eqx.filter_jit
def _frozen_flow(
    summary: Summary[Extra, Arrays], lin: Linearization, horizon: Horizon, extra: Extra
) -> Arrays:
    assert lin.jacobians is not None
    jacobians = la.batch_last(lin.jacobians)
    results = jax.lax.map(
        lambda tau: _summarize(summary, Propagators.from_rates(jacobians, tau), extra),
        frozen_durations(lin, horizon),
    )
    return _arrange(results, horizon.shape)


@eqx.filter_jit
def _separate_windows(
    summary: Summary[Extra, Arrays],
    lin: Linearization,
    horizon: Horizon,
    extra: Extra,
    counts: Array,
    bits: int,
) -> Arrays:
    factor = _factors(lin, horizon.frozen)

    def one(count: Array) -> Arrays:
        window = _extend(factor.identity(), factor, count * 0, count, bits, int(not horizon.frozen))
        return _summarize(summary, window.only_where(count >> bits == 0), extra)

    return _arrange(jax.lax.map(one, counts), horizon.shape)


@eqx.filter_jit
def _nested_windows(
    summary: Summary[Extra, Arrays],
    lin: Linearization,
    horizon: Horizon,
    extra: Extra,
    counts: Array,
    order: Array,
    unit: int,
    bits: int,
) -> Arrays:
    """Increasing `counts`, in multiples of `unit` steps: each window grows from the one before."""
    factor, stride = _factors(lin, horizon.frozen), int(not horizon.frozen)
    if unit > 1:
        size = jnp.asarray(unit, counts.dtype)
        factor = _extend(factor.identity(), factor, size * 0, size, unit.bit_length(), stride)

    def grow(
        carry: tuple[Propagators, Array], count: Array
    ) -> tuple[tuple[Propagators, Array], Arrays]:
        window, held = carry
        window = _extend(window, factor, held, count - held, bits, stride * unit)
        return (window, count), _summarize(summary, window, extra)

    _, results = jax.lax.scan(grow, (factor.identity(), counts[0] * 0), counts)
    return _arrange(jax.tree.map(lambda leaf: leaf[order], results), horizon.shape)


def over_windows(
    summary: Summary[Extra, Arrays], lin: Linearization, horizon: Horizon, extra: Extra = None
) -> Arrays:
    """Apply `summary` to every window. Results are (T, *horizon.shape, ...), NaN where invalid."""
    if horizon.frozen and lin.time == "continuous":
        return _frozen_flow(summary, lin, horizon, extra)
    counts = step_counts(lin, horizon)
    if not isinstance(counts, np.ndarray):
        bits = _TRACED_FROZEN_BITS if horizon.frozen else len(lin.ts).bit_length()
        return _separate_windows(summary, lin, horizon, extra, counts, bits)
    if not horizon.frozen:
        counts = np.minimum(counts, len(lin.ts))
    if horizon.per_row:
        bits = max(int(counts.max()).bit_length(), 1)
        return _separate_windows(summary, lin, horizon, extra, jnp.asarray(counts), bits)
    distinct, order = np.unique(counts.ravel(), return_inverse=True)
    unit = int(np.gcd.reduce(distinct)) if len(distinct) > 1 else 1
    distinct //= unit
    bits = int(np.diff(distinct, prepend=0).max()).bit_length()
    return _nested_windows(
        summary, lin, horizon, extra, jnp.asarray(distinct), jnp.asarray(order), unit, bits
    )
