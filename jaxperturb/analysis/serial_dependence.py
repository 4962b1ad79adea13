"""Whether a sample says anything about the next, with no model of how."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats

from ..data.series import TimeSeries

# The chance that independent samples pass each of the two tests.
_SIGNIFICANCE = 0.002
_TINY = 1e-9


def _normal_scores(series: TimeSeries) -> tuple[np.ndarray, np.ndarray]:
    """Within each replicate, so that a difference of level does not pass for persistence.

    Also, how many other samples each was ranked against.
    """
    codes = series.labels.replicate_codes()
    groups = pd.DataFrame(np.asarray(series.values)).groupby(codes)
    counts = groups.transform("count")
    scores = pd.DataFrame(scipy.stats.norm.ppf(groups.rank() / (counts + 1)))
    centred = scores - scores.groupby(codes).transform("mean")
    return np.asarray(centred), np.maximum(np.asarray(counts) - 1, 1)


def _unit_columns(table: np.ndarray) -> np.ndarray:
    """Centred, and with zero for a missing cell."""
    known = np.isfinite(table)
    means = table.sum(0, where=known) / known.sum(0).clip(min=1)
    centred = np.where(known, table - means, 0)
    return centred / np.linalg.norm(centred, axis=0).clip(min=_TINY)


def _log_chance(scores: np.ndarray, others: np.ndarray, rows: np.ndarray, *, robust: bool) -> float:
    """Of the strongest pair of columns, or of all species' own persistence, were they normal.

    If `robust`, variances come from the products themselves, and not from their factors.
    """
    # The squares catch a hump-shaped map, whose successive values are uncorrelated.
    now = _unit_columns(np.hstack([scores[rows], scores[rows] ** 2]))
    # Scores sum to zero, so a high one is followed by a low one even in noise.
    expected = -np.nan_to_num(scores[rows]) / others[rows]
    own, following = now[:, : scores.shape[1]], _unit_columns(scores[rows + 1] - expected)
    persistence = (own * following).sum(1)
    if robust:
        variances, pooled = (now**2).T @ following**2, persistence @ persistence
    else:
        share = 1 / max(len(rows), 1)
        variances, pooled = share, share * np.sum(own.T @ own * (following.T @ following))
    z = now.T @ following / np.sqrt(variances + _TINY**2)
    extremes = np.array([np.abs(z).max(), abs(persistence.sum()) / np.sqrt(pooled + _TINY**2)])
    return float(np.min(scipy.special.log_ndtr(-extremes) + np.log([4 * z.size, 4])))


def _beats_every_shuffle(
    series: TimeSeries, scores: np.ndarray, log_chance: Callable[[np.ndarray], float]
) -> bool:
    sampled = np.flatnonzero(np.isfinite(scores).any(1))
    codes, rng = series.labels.replicate_codes()[sampled], np.random.default_rng(0)
    places = sampled[np.argsort(codes, kind="stable")]

    def shuffled() -> np.ndarray:
        table = scores.copy()
        table[places] = scores[sampled[np.lexsort([rng.random(len(codes)), codes])]]
        return table

    observed, count = log_chance(scores), round(1 / _SIGNIFICANCE) - 1
    return all(log_chance(shuffled()) > observed for _ in range(count))


def depends_on_the_past(series: TimeSeries) -> bool:
    """Two tests, since each is blind where the other sees.

    The robust one is not misled by the chance meetings of rare species, but cannot see even a
    clear cycle in 30 rows.
    """
    scores, others = _normal_scores(series)
    log_chance = partial(_log_chance, others=others, rows=np.flatnonzero(series.linked))
    if log_chance(scores, robust=True) < np.log(_SIGNIFICANCE):
        return True
    return _beats_every_shuffle(series, scores, partial(log_chance, robust=False))
