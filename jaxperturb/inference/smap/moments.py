"""The weighted sums of [1, x] ⊗ [1, x, y] at a block of focal points.

All focal points share one table of products, so their sums are one matrix product.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import _linalg as la
from ..._support import chunks
from .library import Library

# A table is held whole if it is small, or if it has few columns and is not huge.
_SMALL_TABLE, _FEW_COLUMNS, _HUGE_TABLE = 400_000, 400, 20_000_000
# Fewer focal points than this do not repay the making of any other table.
_FEWEST_SHARING = 8
# The columns of one piece of it, unless they would take more floats than this.
_PIECE_COLUMNS, _PIECE_FLOATS = 256, 4_000_000


class Moments(NamedTuple):
    # From weights (F, N) to the sums, or if there is an `unpack`, to a compact form of them.
    sums: Callable[[Float[Array, "F N"]], Array]
    # The working memory for each focal point.
    floats_each: int
    # From that form and some places in the block to their sums. Such a table is made again for each
    # block, so blocks should be wide.
    unpack: Callable[[Array, Array], Float[Array, "1+P 1+P+S F"]] | None = None


def moments_of(library: Library, count: int) -> Moments:
    """The way to sum that suits this library and `count` focal points."""
    rows, size = library.x.shape[0], library.x.shape[1] + 1
    data = jnp.concatenate([jnp.ones((rows, 1)), library.x, library.y], 1)
    first, second = np.triu_indices(size, 0, data.shape[1])
    columns = len(first)
    place = np.zeros((size, data.shape[1]), int)
    place[first, second] = np.arange(columns)
    place[:, :size] = np.maximum(place[:, :size], place[:, :size].T)

    if rows * columns <= (_HUGE_TABLE if columns <= _FEW_COLUMNS else _SMALL_TABLE):
        table = (data[:, :size] * library.weight[:, None])[:, first] * data[:, second]

        def from_table(weights: Array) -> Array:
            # Transposing first would be folded into the product, and select a slower kernel.
            return la.batch_last(jnp.matmul(weights, table, precision="highest")[:, place])

        return Moments(sums=from_table, floats_each=rows)

    def directly(weights: Array) -> Array:
        local = (weights * library.weight)[:, None] * data[:, :size].T
        return la.batch_last(jnp.matmul(local, data, precision="highest"))

    if count < _FEWEST_SHARING:
        return Moments(sums=directly, floats_each=rows * size)

    least = max(1, min(_PIECE_COLUMNS, _PIECE_FLOATS // rows))
    pieces = chunks.padded_rows(columns, chunks.chunk_size(columns, rows, _PIECE_COLUMNS**2, least))
    variables = data.T

    def by_pieces(weights: Array) -> Array:
        counted = weights * library.weight

        # Without the checkpoint, reverse mode would keep the whole table.
        @jax.checkpoint
        def piece(pair: tuple[Array, Array]) -> Array:
            products = variables[pair[0]] * variables[pair[1]]
            return jnp.matmul(counted, products.T, precision="highest")

        return jax.lax.map(piece, (first[pieces], second[pieces]))

    def unpack(sums: Float[Array, "pieces F columns"], places: Array) -> Array:
        return jnp.swapaxes(sums[:, places], 1, 2).reshape(-1, len(places))[place]

    return Moments(sums=by_pieces, floats_each=max(rows, columns), unpack=unpack)
