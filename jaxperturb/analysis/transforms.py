"""Columns that hold logarithms or roots of the samples, and would pass for abundances."""

import re
from collections.abc import Callable

import numpy as np

from ..data.series import TimeSeries

# A "log perch" is a fish, and a "log fern" a plant, so a bare word must be in every name.
_MARKED = re.compile(r"(?<![a-z])(log(10|2|1p)(?![0-9])|(log|ln) ?\(|sqrt(?![a-z]))", re.IGNORECASE)
_BARE = re.compile(r"(?<![A-Za-z])([Ll]og|[Ll]n)(?![a-z])|(?<![A-Z])(LOG|LN)(?![A-Za-z])")
# Each gives back whole numbers, whether or not 1 was added to the counts first.
_INVERSES: tuple[Callable[[np.ndarray], np.ndarray], ...] = (
    np.exp,
    np.exp2,
    lambda x: 10**x,
    lambda x: x**2,
    lambda x: x**2 + 0.5,
    lambda x: x**4,
)
# Beyond single precision's rounding.
_EXACT = 3e-7
_SIGNIFICANCE = 1e-8


def _rounding_errors(values: np.ndarray) -> np.ndarray:
    """The most that each value can be off, given its last digit."""
    steps, floor = 10.0 ** -np.arange(7)[:, None], _EXACT * values
    on_the_grid = np.abs(values - steps * np.round(values / steps)) <= floor
    return (steps * on_the_grid).max(0) / 2 + floor


def _hides_counts(column: np.ndarray) -> bool:
    """Whether undoing some transform gives whole numbers, too nearly for chance."""
    values = np.unique(column[column > 0])
    errors = _rounding_errors(values)
    for inverse in _INVERSES:
        with np.errstate(over="ignore", invalid="ignore"):
            low, high = inverse(values - errors), inverse(values + errors)
            chances = np.where(high > 2, np.fmin(high - low, 1), 1).clip(min=_EXACT)
        if (np.ceil(low) <= high).all() and np.log(chances).sum() < np.log(_SIGNIFICANCE):
            return True
    return False


def transformed_species(series: TimeSeries) -> list[str]:
    """By their names, or by their values."""
    if all(_BARE.search(name) for name in series.species):
        return list(series.species)
    columns = zip(series.species, np.asarray(series.values, float).T, strict=True)
    return [name for name, column in columns if _MARKED.search(name) or _hides_counts(column)]
