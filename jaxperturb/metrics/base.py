"""What the metrics over a horizon share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np

from .._support.arrays import concrete
from .._support.errors import warn
from .._support.results import SeriesResult, tidy
from ..linearization import Horizon, Linearization

if TYPE_CHECKING:
    import pandas as pd

# Horizons of this many embedding spans have largely forgotten the coordinates.
_SPANS_TO_FORGET = 10


class HorizonResult(SeriesResult):
    """A result with one row per time and, after it, the axes of the horizons."""

    horizon: Horizon = eqx.field(repr=False, kw_only=True)

    def _table(self, names: Sequence[str], *, by_species: bool = False) -> "pd.DataFrame":
        axes = self.horizon.table_axes(self.labels.rows())
        if by_species:
            axes.append({"species": self.species})
        return tidy(axes, {name: self.horizon.table_column(getattr(self, name)) for name in names})


def warn_about_delays(lin: Linearization, horizon: Horizon) -> None:
    values = concrete(horizon.values)
    if not lin.delay or values is None:
        return
    samples = np.nanmin(values) / (1 if horizon.name == "steps" else lin.spacing or 1)
    if samples < _SPANS_TO_FORGET * lin.delay:
        warn(
            "this linearization is in delay coordinates, whose one-step gain is never below 1, so "
            "short-horizon rates and sensitivities are not the community's. Use "
            f"growth_proxies(...).eigenvalue, or at least {_SPANS_TO_FORGET * lin.delay} steps"
        )
