"""Products of steps over windows, shared between rows and between horizons."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .. import _linalg as la
from .._support import blocks, cores
from .._support.arrays import nan_unless
from .core import Linearization
from .horizons import Horizon, frozen_durations, row_intervals, step_counts
from .propagators import Propagators

Extra = TypeVar("Extra")
Arrays = TypeVar("Arrays")
Summary = Callable[[Propagators, Extra], Arrays]
"""Maps the windows of all rows, and extra arguments, to arrays with the row axis last."""

_TRACED_FROZEN_BITS = 30
# The matrix entries, over all windows, for which a thread is worth starting.
_LEAST_WORK = 150_000


def _starting_later(windows: Propagators, offset: Array | int) -> Propagators:
    """Row t takes the window of row t + offset, wrapping around."""
    if jnp.size(offset) == 1:
        return jax.tree.map(lambda leaf: jnp.roll(leaf, -jnp.squeeze(offset), -1), windows)
    rows = len(windows.valid)
    return windows.take((jnp.arange(rows) + offset) % rows)


def _extend(
    window: Propagators,
    factor: Propagators,
    start: Array,
    count: Array,
    bits: int | Array,
    stride: int | Array,
) -> Propagators:
    """Append `count` factors to windows that hold `start` already, by repeated doubling.

    Successive factors are `stride` rows apart; a stride of 0 takes powers of each row's own. If
    the `bits` of the largest count are traced, one program serves all, but has no reverse mode.
    """
    rows = len(window.valid)

    def later(windows: Propagators, factors: Array) -> Propagators:
        in_place = isinstance(stride, int) and not stride
        return windows if in_place else _starting_later(windows, factors * stride % rows)

    def append(window: Propagators, power: Propagators, held: Array, use: Array) -> Propagators:
        longer = window.then(later(power, held))
        return jax.tree.map(lambda new, old: jnp.where(use, new, old), longer, window)

    if isinstance(bits, int) and bits == 1:
        return append(window, factor, start, count > 0)

    def double(
        carry: tuple[Propagators, Propagators], size: Array
    ) -> tuple[tuple[Propagators, Propagators], None]:
        window, power = carry
        window = append(window, power, start + count % size, count & size > 0)
        return (window, power.then(later(power, size))), None

    if not isinstance(bits, int):
        return jax.lax.fori_loop(0, bits, lambda i, c: double(c, 1 << i)[0], (window, factor))[0]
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


class _Nesting(NamedTuple):
    """Increasing `counts` of units, each of `unit` steps, and their `order` among the horizons."""

    counts: Array | np.ndarray
    order: Array | np.ndarray
    unit: Array | int
    unit_bits: Array | int
    # Of the largest gap between counts.
    bits: Array | int

    @classmethod
    def of(cls, counts: np.ndarray) -> "_Nesting":
        distinct, order = np.unique(counts.ravel(), return_inverse=True)
        unit = int(np.gcd.reduce(distinct)) if len(distinct) > 1 else 1
        distinct //= unit
        bits = int(np.diff(distinct, prepend=0).max()).bit_length()
        return cls(distinct, order, unit, unit.bit_length(), bits)


def _grown(
    summary: Summary[Extra, Arrays],
    factor: Propagators,
    extra: Extra,
    nesting: _Nesting,
    stride: int,
    shape: tuple[int, ...],
) -> Arrays:
    """Each window grows from the one before."""
    counts, order, unit, unit_bits, bits = nesting
    if not isinstance(unit, int) or unit > 1:
        size = jnp.asarray(unit, counts.dtype)
        factor = _extend(factor.identity(), factor, size * 0, size, unit_bits, stride)

    def grow(
        carry: tuple[Propagators, Array], count: Array
    ) -> tuple[tuple[Propagators, Array], Arrays]:
        window, held = carry
        window = _extend(window, factor, held, count - held, bits, stride * unit)
        return (window, count), _summarize(summary, window, extra)

    counts = jnp.asarray(counts)
    _, results = jax.lax.scan(grow, (factor.identity(), counts[0] * 0), counts)
    return _arrange(jax.tree.map(lambda leaf: leaf[order], results), shape)


@eqx.filter_jit
def _nested_windows(
    summary: Summary[Extra, Arrays],
    lin: Linearization,
    horizon: Horizon,
    extra: Extra,
    nesting: _Nesting,
) -> Arrays:
    factor, stride = _factors(lin, horizon.frozen), int(not horizon.frozen)
    return _grown(summary, factor, extra, nesting, stride, horizon.shape)


_block_windows = eqx.filter_jit(_grown)


def _windows_in_blocks(
    summary: Summary[Extra, Arrays],
    steps: Propagators,
    extra: Extra,
    nesting: _Nesting,
    shape: tuple[int, ...],
) -> Arrays:
    """A padded block to a core, overlapping by the longest window, with the horizons as data."""
    host = jax.tree.map(np.asarray, steps)
    rows, longest = len(host.valid) + 1, int(nesting.counts[-1]) * int(nesting.unit)
    work = rows * len(nesting.counts) * len(host.pair) ** 2
    threads = max(min(cores.available(), work // _LEAST_WORK, rows // (2 * longest)), 1)
    kept = -(-rows // threads)
    size = blocks.capacity(kept + longest * (threads > 1))
    # Only a gap of one unit between several horizons has a faster program of its own.
    nesting = nesting._replace(
        unit=1 if nesting.unit == 1 else np.array(nesting.unit, np.int32),
        unit_bits=np.array(nesting.unit_bits, np.int32),
        bits=1 if nesting.bits == 1 < len(nesting.counts) else np.array(nesting.bits, np.int32),
    )

    def of_block(start: int) -> Arrays:
        factor = jax.tree.map(lambda leaf: blocks.block(leaf, start, size), host)
        factor.valid[rows - 1 - start :] = False
        return _block_windows(summary, factor, extra, nesting, 1, shape)

    parts = cores.map_in_threads(of_block, range(0, rows, kept), threads)
    return jax.device_put(blocks.joined(parts, kept, rows))


def over_windows(
    summary: Summary[Extra, Arrays],
    lin: Linearization,
    horizon: Horizon,
    extra: Extra = None,
    *,
    extra_has_rows: bool = False,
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
    nesting, whole = _Nesting.of(counts), horizon.frozen or extra_has_rows or len(lin.ts) == 1
    if whole or not blocks.is_plain_call((lin.propagators, extra)):
        return _nested_windows(summary, lin, horizon, extra, nesting)
    return _windows_in_blocks(summary, lin.propagators, extra, nesting, horizon.shape)
