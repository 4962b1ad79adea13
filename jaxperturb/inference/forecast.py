"""The result of forecasting past the end of a series."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Float

from .._support.results import SeriesResult, wide

if TYPE_CHECKING:
    import pandas as pd


class Forecast(SeriesResult):
    """Abundances forecast from one or more starting rows; `ts` are the times of those rows.

    Attributes:
        values: `[i, k]` is the forecast for k + 1 sampling intervals after `ts[i]`. (n, steps, S).
    """

    values: Float[Array, "n steps S"]

    def to_dataframe(self) -> "pd.DataFrame":
        """One row per starting time and step ahead, one column per species."""
        ahead = {"steps": 1 + np.arange(self.values.shape[-2])}
        return wide([self.labels.rows(), ahead], self.species, self.values)
