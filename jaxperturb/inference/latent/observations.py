"""The observation model, with an additive and a proportional part.

The error of asinh(y / c) is normal with one sd per species. Well below the crossover c that is
additive noise of sd · c, and well above it proportional noise of sd. Zeros need no special care.
"""

from typing import NamedTuple

import numpy as np

# The candidates run geometrically, from far below a species' mean to far above its greatest value.
_CANDIDATES = 24
_BELOW_MEAN, _ABOVE_GREATEST = 300, 10
# Every cell keeps this share of a degree of freedom, so that an exact fit still has a best choice.
_LEAST_FREEDOM = 0.02
# Keeps the logarithm of a sum of squares finite.
_TINY = 1e-300


class Observations(NamedTuple):
    values: np.ndarray
    crossovers: np.ndarray
    """The candidates for c, (K, S), from nearly all proportional noise to nearly all additive."""

    @classmethod
    def of(cls, values: np.ndarray) -> "Observations":
        least = np.nanmin(np.where(values > 0, values, np.nan), 0)
        # A zero is not more exact than the smallest amount that was ever seen.
        low = least * np.where((values <= 0).any(0), 1, 0.5)
        middle = np.maximum(np.nanmean(values, 0) / _BELOW_MEAN, low)
        higher = np.geomspace(middle, _ABOVE_GREATEST * np.nanmax(values, 0), _CANDIDATES)
        return cls(values=values, crossovers=np.vstack([low, higher]))

    @property
    def present(self) -> np.ndarray:
        return np.isfinite(self.values)

    def misfit(self, logs: np.ndarray, crossover: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """asinh(y/c) − asinh(x/c), and the slope x/√(x² + c²) of the second term in log x.

        Both are 0 where y is missing.
        """
        x = np.exp(logs)
        residual = np.arcsinh(self.values / crossover) - np.arcsinh(x / crossover)
        return np.where(self.present, residual, 0), self.present * x / np.hypot(x, crossover)

    def log_jacobian(self, crossover: np.ndarray) -> np.ndarray:
        """Σ log(d asinh(y/c)/dy) = −Σ log √(y² + c²), which gives the density of y itself."""
        return -np.nansum(np.log(np.hypot(self.values, crossover)), -2)

    def best_crossover(self, logs: np.ndarray, leverage: np.ndarray) -> np.ndarray:
        """The likeliest candidate, with each residual counted by the share f that the fit leaves.

        With the sd at its best for each, the log likelihood is −½ Σf · log Σ misfit² − Σ f·log
        √(x² + c²), up to a constant.
        """
        candidates = self.crossovers[:, None]
        free = self.present * np.clip(1 - leverage, _LEAST_FREEDOM, 1)
        squares = (self.misfit(logs, candidates)[0] ** 2).sum(1)
        log_jacobian = -(free * np.log(np.hypot(np.exp(logs), candidates))).sum(1)
        log_likelihood = -free.sum(0) / 2 * np.log(squares + _TINY) + log_jacobian
        return self.crossovers[log_likelihood.argmax(0), np.arange(logs.shape[1])]
