"""Whether the past says more about the next sample than the fitted state does.

If the counted species are the whole state, a forecast's error owes nothing to earlier samples.
With a hidden species, a life stage or a slow driver, it does.
"""

import numpy as np
import scipy.stats

from .forms import Data

_LAGS = 3
# With more species, only each one's own past is tried.
_MOST_SOURCES = 4
_SIGNIFICANCE = 0.01


def _residual_squares(columns: list[np.ndarray], target: np.ndarray) -> tuple[float, int]:
    """What a regression leaves unexplained, and its degrees of freedom."""
    design = np.column_stack([np.ones(len(target)), *columns])
    coefficients, _, rank, _ = np.linalg.lstsq(design, target)
    return float(((target - design @ coefficients) ** 2).sum()), len(target) - int(rank)


def memory_tests(data: Data, logs: np.ndarray, surprises: np.ndarray) -> list[tuple[float, float]]:
    """F tests for each species: their p-values, and the shares of error variance explained."""
    joined = np.all([np.roll(data.linked, lag) for lag in range(_LAGS)], 0)
    size, results = logs.shape[1], []
    for i in range(size):
        rows = np.flatnonzero(joined & np.roll(data.present[:, i], -1))
        sources = list(range(size)) if size <= _MOST_SOURCES else [i]
        now, *earlier = (logs[rows - lag][:, sources] for lag in range(_LAGS))
        target, own = np.clip(surprises[rows + 1, i], -3, 3), logs[rows, i, None]
        linear = np.hstack(earlier)
        # A hidden consumer's effect depends on how much there is to eat.
        changing = (
            (now - earlier[0]) * np.tanh((own - own.mean()) / (own.std() + 1e-9))
            if len(rows)
            else now
        )
        for added in earlier[0], linear, np.hstack([earlier[0], changing]):
            if len(rows) < 3 * (len(sources) + added.shape[1]):
                continue
            before, free_before = _residual_squares([now], target)
            after, free_after = _residual_squares([now, added], target)
            if (gained := free_before - free_after) and after > 0:
                ratio = (before - after) / gained / (after / free_after)
                chance = float(scipy.stats.f.sf(ratio, gained, free_after))
                results.append((chance, 1 - after / free_after / (before / free_before)))
    return results


def memory_share(data: Data, logs: np.ndarray, surprises: np.ndarray) -> float:
    """The largest share that is significant, by Bonferroni's bound; otherwise 0."""
    tests = memory_tests(data, logs, surprises)
    return float(max((s for chance, s in tests if chance < _SIGNIFICANCE / len(tests)), default=0))
