"""What all results share: a short `repr` and a tidy table."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .arrays import concrete, rows_of
from .types import ArrayLike

if TYPE_CHECKING:
    import pandas as pd

Axis = Mapping[str, ArrayLike]
"""The label columns of one axis of a table, all of the same length."""


def _describe(value: object) -> str:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        host = concrete(value) if value.ndim == 0 else None
        if host is not None:
            return f"{host.item():.6g}" if host.dtype.kind == "f" else str(host.item())
        return f"{value.dtype}[{','.join(map(str, value.shape))}]"
    if isinstance(value, eqx.Module):
        return f"{type(value).__name__}(...)"
    text = repr(value)
    return text if len(text) <= 70 else text[:66] + " ..."


class Result(eqx.Module):
    """A result that prints as a summary of shapes."""

    def _shown(self) -> list[str]:
        return [field.name for field in dataclasses.fields(self) if field.repr]

    def __repr__(self) -> str:
        shown = ((name, getattr(self, name)) for name in self._shown())
        parts = [f"{name}={_describe(value)}" for name, value in shown if value is not None]
        return f"{type(self).__name__}({', '.join(parts)})"


class Labels(eqx.Module):
    """What the rows and columns of a series, and of everything computed from it, stand for."""

    ts: Float[Array, " T"]
    species: tuple[str, ...] = eqx.field(static=True)
    replicate: Int[Array, " T"] | None = None
    replicate_names: tuple[str, ...] = eqx.field(static=True, default=())
    dates: tuple[str, ...] | None = eqx.field(static=True, default=None)

    def rows(self) -> Axis:
        axis: dict[str, ArrayLike] = {}
        if self.replicate is not None:
            axis["replicate"] = np.asarray(self.replicate_names, object)[np.asarray(self.replicate)]
        axis["time"] = self.ts
        if self.dates is not None:
            axis["date"] = self.dates
        return axis

    def replicate_codes(self) -> np.ndarray:
        return np.zeros(len(self.ts), int) if self.replicate is None else np.asarray(self.replicate)

    def select(self, rows: np.ndarray) -> "Labels":
        return dataclasses.replace(
            self,
            ts=rows_of(self.ts, rows),
            replicate=None if self.replicate is None else rows_of(self.replicate, rows),
            dates=None if self.dates is None else tuple(self.dates[i] for i in rows),
        )


class SeriesResult(Result):
    """A result with one row per time."""

    labels: Labels = eqx.field(repr=False, kw_only=True)

    @property
    def ts(self) -> Float[Array, " T"]:
        """The time of each row."""
        return self.labels.ts

    @property
    def species(self) -> tuple[str, ...]:
        """The species' names."""
        return self.labels.species


def tidy(axes: Sequence[Axis], columns: Mapping[str, ArrayLike]) -> "pd.DataFrame":
    """One row per combination of the axes. A column may leave out trailing axes."""
    import pandas as pd

    arrays = [{name: np.asarray(labels) for name, labels in axis.items()} for axis in axes]
    shape = tuple(len(next(iter(axis.values()))) for axis in arrays)
    values = {name: np.asarray(column) for name, column in columns.items()}
    if any(labels.ndim != 1 for axis in arrays for labels in axis.values()) or any(
        column.shape != shape[: column.ndim] for column in values.values()
    ):
        raise ValueError(
            "this result holds a batch; pick one member first, with "
            "jax.tree.map(lambda leaf: leaf[i], result)"
        )
    index = np.indices(shape).reshape(len(shape), -1) if shape else np.zeros((0, 1), int)
    table = {
        name: labels[position]
        for axis, position in zip(arrays, index, strict=True)
        for name, labels in axis.items()
    }
    for name, column in values.items():
        spread = column[tuple(index[: column.ndim])]
        # A species may be called "time".
        table[f"{name}_" if name in table else name] = np.broadcast_to(spread, index.shape[1])
    return pd.DataFrame(table)


def wide(axes: Sequence[Axis], names: Sequence[str], values: ArrayLike) -> "pd.DataFrame":
    """Like `tidy`, with a named column for each entry of the last axis of `values`."""
    return tidy(axes, dict(zip(names, np.moveaxis(np.asarray(values), -1, 0), strict=True)))
