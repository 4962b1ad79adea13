"""The points of a sweep: a full grid, a list, or random draws."""

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import jax.random as jr
import numpy as np
import xarray as xr
from jaxtyping import PRNGKeyArray

from .._support import checks
from .._support.arrays import is_traced
from .._support.types import ArrayLike

if TYPE_CHECKING:
    import pandas as pd

GridLike: TypeAlias = "Mapping[str, ArrayLike] | pd.DataFrame"

POINT = "point"


class Points(dict[str, ArrayLike]):
    """Listed points for `sweep`: entry i of every value goes together, rather than all with all.

    Write `jp.Points(K=[1, 2], r=[5, 6])`. A pandas DataFrame is taken the same way.
    """


def random_points(
    bounds: Mapping[str, tuple[float, float]], count: int, *, key: PRNGKeyArray
) -> Points:
    """`count` points drawn uniformly between each parameter's (low, high), for `sweep`.

        value = low + u · (high − low), with an independent u in [0, 1) for each

    Args:
        bounds: Each parameter's (low, high).
        count: The number of points.
        key: A `jax.random.key`.
    """
    shares = np.asarray(jr.uniform(key, (checks.count(count, "count"), len(bounds))))
    limits = np.array([checks.interval(bounds[name], f"the bounds of {name}") for name in bounds])
    return Points(
        zip(bounds, (limits[:, 0] + shares * (limits[:, 1] - limits[:, 0])).T, strict=True)
    )


@dataclasses.dataclass(frozen=True)
class Grid:
    """Points are numbered in C order, and made only when they are needed."""

    values: dict[str, np.ndarray]
    listed: bool

    @classmethod
    def of(cls, grid: GridLike) -> "Grid":
        listed = isinstance(grid, Points) or hasattr(grid, "columns")
        if not (listed or isinstance(grid, Mapping)) or not len(grid.keys()):
            raise ValueError('grid must map parameter names to values, such as {"K": [1.0, 2.0]}')
        if is_traced(dict(grid)):
            raise ValueError(
                "sweep runs outside jit, grad and vmap; for gradients pass gradient=True"
            )
        values = {str(name): np.array(column) for name, column in grid.items()}
        for name, column in values.items():
            if column.dtype.kind not in "fiub" or not column.ndim or not column.size:
                raise ValueError(
                    f"grid[{name!r}] must be a non-empty list of numbers, got {grid[name]!r:.60}"
                )
            if not np.isfinite(column).all():
                raise ValueError(f"grid[{name!r}] must be finite")
            if name in (POINT, "ok", "key"):
                raise ValueError(
                    f"the name {name!r} is reserved; call that parameter something else"
                )
        if listed and len({len(column) for column in values.values()}) > 1:
            lengths = {name: len(column) for name, column in values.items()}
            raise ValueError(f"listed points need as many values for each parameter, got {lengths}")
        return cls(values, listed)

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(map(len, self.values.values()))
        return lengths[:1] if self.listed else lengths

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def at(self, index: np.ndarray) -> dict[str, np.ndarray]:
        places = [index] * len(self.values) if self.listed else np.unravel_index(index, self.shape)
        return {
            name: column[i] for (name, column), i in zip(self.values.items(), places, strict=True)
        }

    def dataset(self, outputs: Mapping[str, np.ndarray]) -> xr.Dataset:
        """Outputs that have one row per point, laid out along the grid's axes."""
        axes = [POINT] if self.listed else list(self.values)
        coordinates = {}
        for name, column in self.values.items():
            label = name if column.ndim == 1 else f"{name}_values"
            coordinates[label] = (
                [POINT if self.listed else name, *extra_axes(name, column)],
                column,
            )
        variables = {
            name: ([*axes, *extra_axes(name, rows)], rows.reshape(*self.shape, *rows.shape[1:]))
            for name, rows in outputs.items()
        }
        return xr.Dataset(variables, coordinates)


def extra_axes(name: str, rows: np.ndarray) -> list[str]:
    return [f"{name}_dim_{axis}" for axis in range(len(rows.shape) - 1)]
