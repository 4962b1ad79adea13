"""What a series is like, as far as that decides how to analyse it."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import numpy as np

from .._support.arrays import concrete
from .._support.errors import DataError
from .formats import option
from .series import TimeSeries

_FEWEST_PAIRS, _MOST_NAMED = 6, 6


def not_positive(series: TimeSeries) -> str | None:
    """Words for the first value that has no logarithm, if there is one."""
    values = concrete(series.values)
    if values is None or not (values <= 0).any():
        return None
    row, column = np.argwhere(values <= 0)[0]
    ts = concrete(series.ts)
    place = f"row {row}" if ts is None else f"time {ts[row]:g}"
    return f"{series.species[column]!r} is {values[row, column]:g} at {place}"


def emptiest(missing: Mapping[str, int]) -> str:
    """Words for the columns that lack the most values, from the number that each lacks."""
    ranked = sorted((name for name in missing if missing[name]), key=lambda name: -missing[name])
    shown = ", ".join(f"{name!r} ({missing[name]} missing)" for name in ranked[:_MOST_NAMED])
    return shown + f" and {len(ranked) - _MOST_NAMED} more" * (len(ranked) > _MOST_NAMED)


@dataclasses.dataclass(frozen=True)
class Survey:
    """A series, described once.

    Attributes:
        not_positive: Words for the first zero or negative value, if there is one.
        complete_rows: How many rows have every species and covariate.
        complete_pairs: How many of those lead to another such row.
        missing: The number of empty cells in each column.
    """

    series: TimeSeries
    not_positive: str | None
    complete_rows: int
    complete_pairs: int
    missing: dict[str, int]

    @classmethod
    def of(cls, series: TimeSeries) -> Self:
        present = np.isfinite(np.hstack([series.values, series.covariates]))
        complete, names = np.asarray(present.all(1)), series.species + series.covariate_names
        return cls(
            series=series,
            not_positive=not_positive(series),
            complete_rows=int(complete.sum()),
            complete_pairs=int((complete[:-1] & complete[1:] & np.asarray(series.linked)).sum()),
            missing=dict(zip(names, (~present).sum(0).tolist(), strict=True)),
        )

    @property
    def columns(self) -> int:
        """The number of species and covariates."""
        return len(self.missing)

    def require_complete_pairs(self) -> None:
        """For an estimator that can use only complete rows: name the columns that spoil them."""
        rows = len(self.series)
        if (
            self.complete_pairs >= max(self.columns + 2, _FEWEST_PAIRS)
            or self.complete_rows == rows
        ):
            return
        raise DataError(
            f"only {self.complete_rows} of {rows} rows are complete, too few to fit. The emptiest "
            f"columns are {emptiest(self.missing)}; leave such ones out with {option('species')}"
        )
