"""What the samples alone suggest about how they were taken."""

import numpy as np
import pandas as pd
import scipy.stats

# A zero looks false among samples of over this many individuals, or of the least amount ever seen.
_PLENTY = 5
# A count looks like a slip if it is off its neighbours by this factor, and this many usual sds.
_LEAST_SLIP, _SLIP_SDS = 3.0, 4.0
_SIGNIFICANCE = 0.02


def _nearby(values: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """The median of five successive rows."""
    windows = pd.DataFrame(values).groupby(replicates).rolling(5, center=True, min_periods=1)
    return windows.median().droplevel(0).sort_index().to_numpy()


def lone_zeros(values: np.ndarray, replicates: np.ndarray, counted: np.ndarray) -> np.ndarray:
    positive = np.where(values > 0, values, np.nan)
    least, usual = np.nanquantile(positive, [0, 0.5], axis=0)
    plenty = np.where(counted, _PLENTY, np.minimum(_PLENTY * least, usual))
    return (values == 0) & (_nearby(positive, replicates) > plenty)


def spikes(counts: np.ndarray, replicates: np.ndarray, effort: np.ndarray) -> np.ndarray:
    """Positive counts that are far from their neighbours, for the size of both."""
    around = _nearby(counts / effort[:, None], replicates) * effort[:, None]
    gaps = np.abs(np.log((counts + 1) / (around + 1)))
    # Many counts are their own median, so the upper quartile is about one sd.
    usual = np.maximum(np.nanquantile(gaps, 0.75, axis=0), (np.fmin(counts, around) + 3) ** -0.5)
    return (counts > 0) & (gaps > np.maximum(np.log(_LEAST_SLIP), _SLIP_SDS * usual))


def steadier_than_poisson(counts: np.ndarray, linked: np.ndarray, effort: np.ndarray) -> np.ndarray:
    """Which columns are too smooth to be random samples, as a census or a rounded index is.

    Given the sum of three successive Poisson counts, the middle one is binomial if their means
    lie on a line, and is more scattered if they do not.
    """
    rows = np.flatnonzero(linked & np.roll(linked, 1))
    totals, efforts = (x[rows - 1] + x[rows] + x[rows + 1] for x in (counts, effort[:, None]))
    share, totals = effort[rows, None] / efforts, np.where(totals > 0, totals, np.nan)
    squares = pd.DataFrame((counts[rows] - share * totals) ** 2 / (share * (1 - share) * totals))
    # True swings add least to the scatter of the low counts.
    low = squares.where(totals <= pd.DataFrame(totals).median().to_numpy())

    def chance(total: np.ndarray | float, count: np.ndarray | int) -> np.ndarray:
        # The triples overlap, so each is worth half a degree of freedom.
        return scipy.stats.chi2.cdf(total / 2, count / 2)

    own = np.fmin(*(chance(x.sum().to_numpy(), x.count().to_numpy()) for x in (squares, low)))
    # One survey takes all its species alike, so those that lean the same way go together.
    together = chance(low.sum().sum(), low.count().sum()) < _SIGNIFICANCE / 2
    return own < (0.5 if together else _SIGNIFICANCE / 2 / counts.shape[1])
