"""Zeros that say nothing of abundance: nobody looked, or the species was dormant.

A population that falls below notice is scarce just before and just after. Where usual numbers
give way to none and come straight back, a model must take the zeros for a crash and a boom.
"""

import numpy as np
import pandas as pd

from ...data.series import TimeSeries
from .absence import absent_cells
from .forms import FEWEST_VALUES

# The steps into and out of the zeros must both exceed this share of all other steps.
_USUAL_STEPS = 0.95
# Fewer such rows are left to the models of false zeros. Beyond this share, a species is a visitor.
_FEWEST_ROWS, _MOST_ROWS = 4, 0.75
# The mean rank of the samples beside the zeros. It is 0.5 by chance, and below 0.3 in real declines
# such as those of Benincà et al. (2009).
_USUAL_RANK = 0.35
# Species that fade do so one by one. If they do not, this share of the rows beside the zeros holds
# them all. With this many spells, that is proof enough.
_ALL_AT_ONCE, _MANY_SPELLS = 0.9, 4


def _blank_rows(values: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """Rows of zeros, but not one zero alone, which may be chance."""
    zeros = (values == 0).sum(1)
    blank = (zeros > 0) & ~(np.abs(values) > 0).any(1)
    spell = np.cumsum(np.append(True, ~linked | (blank[1:] != blank[:-1])))
    return blank & (np.bincount(spell, zeros)[spell] > 1)


def _are_sheer(values: np.ndarray, blank: np.ndarray, linked: np.ndarray) -> bool:
    least = np.where(values > 0, values, np.inf).min(0)
    heights = pd.DataFrame(np.log(np.maximum(values / least, 1))).mean(axis=1)
    heights = heights.where((values > 0).any(1))
    seen, steps = heights.notna(), heights.diff().abs()[1:][linked].dropna()
    before, after = np.append(linked & blank[1:], False), np.append(False, linked & blank[:-1])
    spells, beside = min((seen & before).sum(), (seen & after).sum()), seen & (before | after)
    if not spells or len(steps) < FEWEST_VALUES:
        return False
    found, size = (values[beside] > 0).sum(1), values.shape[1]
    if spells >= _MANY_SPELLS and np.mean(found >= max(size, 2)) >= _ALL_AT_ONCE:
        return True
    # With few spells, chance has more say.
    usual = np.quantile(steps, _USUAL_STEPS) * (1 + 0.5 / spells)
    steep = min(heights[before].median(), heights[after].median()) > usual
    most_at_once = np.mean(found >= max(size / 2, 2)) >= _ALL_AT_ONCE
    return bool(steep and (most_at_once or heights.rank(pct=True)[beside].mean() > _USUAL_RANK))


def _unseen_together(values: np.ndarray, linked: np.ndarray) -> np.ndarray:
    blank = _blank_rows(values, linked)
    plausible = _FEWEST_ROWS <= blank.sum() <= _MOST_ROWS * np.isfinite(values).any(1).sum()
    return (values == 0) & blank[:, None] & (plausible and _are_sheer(values, blank, linked))


def unseen_cells(series: TimeSeries) -> np.ndarray:
    """The rows in which all the species vanish at once."""
    values = np.asarray(series.values, float)
    values = np.where(absent_cells(values, series.labels.replicate_codes()), np.nan, values)
    return _unseen_together(values, np.asarray(series.linked))


def vanishing_species(values: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """Which vanish on their own. They may be away, and then act on no other, so the zeros stay."""
    return np.array([_unseen_together(column, linked).any() for column in values.T[..., None]])
