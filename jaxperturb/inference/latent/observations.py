"""The observation model, with an additive and a proportional part.

The error of asinh(y / knee) is normal with one sd per species. Well below the knee that is additive
noise of sd · knee, and well above it proportional noise of sd. Zeros need no special care.
"""

from typing import NamedTuple

import numpy as np


class Observations(NamedTuple):
    values: np.ndarray
    knees: np.ndarray
    """The knees to choose from, (K, S), from nearly all proportional to nearly all additive."""

    @classmethod
    def of(cls, values: np.ndarray) -> "Observations":
        least = np.nanmin(np.where(values > 0, values, np.nan), 0)
        # A zero is not more exact than the smallest amount that was ever seen.
        low = least * np.where((values <= 0).any(0), 1, 0.5)
        middle = np.maximum(np.nanmean(values, 0) / 300, low)
        return cls(values, np.vstack([low, np.geomspace(middle, 10 * np.nanmax(values, 0), 24)]))

    @property
    def present(self) -> np.ndarray:
        return np.isfinite(self.values)

    def misfit(self, logs: np.ndarray, knee: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and the slopes of the fitted values in the log states; 0 where missing."""
        x = np.exp(logs)
        residual = np.arcsinh(self.values / knee) - np.arcsinh(x / knee)
        return np.where(self.present, residual, 0), self.present * x / np.hypot(x, knee)

    def log_jacobian(self, knee: np.ndarray) -> np.ndarray:
        return -np.nansum(np.log(np.hypot(self.values, knee)), -2)

    def best_knee(self, logs: np.ndarray, leverage: np.ndarray) -> np.ndarray:
        """The likeliest knee, with each residual counted by the share the fit left free."""
        knees, free = self.knees[:, None], self.present * np.clip(1 - leverage, 0.02, 1)
        squares = (self.misfit(logs, knees)[0] ** 2).sum(1)
        stretch = (free * np.log(np.hypot(np.exp(logs), knees))).sum(1)
        score = -free.sum(0) / 2 * np.log(squares + 1e-300) - stretch
        return self.knees[score.argmax(0), np.arange(logs.shape[1])]
