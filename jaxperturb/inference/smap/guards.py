"""Refusals and warnings for series that an S-map cannot fit soundly."""

import numpy as np
from jaxtyping import Array

from ..._support import checks
from ..._support.arrays import concrete, is_traced
from ..._support.errors import DataError, warn
from ..._support.links import allowed_by
from ...data.series import TimeSeries, check_is_series, check_varies
from ...data.survey import not_positive
from .links import allowed_predictors, most_coefficients
from .settings import Settings, delay_of, left_out_radius

# Predictors count as collinear when some combination keeps less than this share of their spread.
_COLLINEAR = 1e-3
# The warning names those with at least this weight in such a combination, of unit length.
_INVOLVED = 0.02


def check_series(settings: Settings, series: TimeSeries, *, penalised: bool) -> None:
    check_is_series(series)
    check_varies(series)
    allowed_by(settings.links, series.species)
    if settings.length_scales is not None:
        checks.array(settings.length_scales, "length_scales", [len(series.species)])
    if settings.response != "growth" and not series.even:
        raise DataError(
            f"the {settings.response!r} response needs evenly spaced samples, and these are "
            "uneven; use response='growth', which takes them as they are, or series.resample()"
        )
    if settings.response != "abundance" and (cause := not_positive(series)):
        raise DataError(
            f"the {settings.response!r} response takes logarithms, but {cause}; zeros and negative "
            "values need response='abundance', or set them to NaN if they are missing"
        )
    values = concrete(series.values)
    covariates = concrete(series.covariates)
    linked = concrete(series.linked)
    if values is not None and covariates is not None and linked is not None:
        _check_pairs(settings, series, np.hstack([values, covariates]), linked, penalised)


def _check_pairs(
    settings: Settings, series: TimeSeries, table: np.ndarray, linked: np.ndarray, penalised: bool
) -> None:
    species = len(series.species)
    present = np.asarray(np.isfinite(table[:, :species]).all(1))
    joined = linked & present[:-1] & present[1:]
    usable = joined & np.isfinite(table[:-1]).all(1)
    rows, stretch = np.arange(len(usable)), np.cumsum(np.append(True, ~linked))
    for lag in range(settings.lag_spacing, delay_of(settings) + 1, settings.lag_spacing):
        earlier = np.maximum(rows - lag, 0)
        usable &= (rows >= lag) & present[earlier] & (stretch[earlier] == stretch[:-1])
    coefficients = most_coefficients(settings, series)
    pairs, dropped = int(usable.sum()), max(2 * left_out_radius(settings) + 1, 0)
    if pairs - dropped < (2 if penalised else coefficients):
        radius = "lag_spacing or " * (delay_of(settings) >= settings.lags) + "exclusion_radius"
        raise DataError(
            f"too few rows: {pairs} complete pairs of consecutive rows, less up to {dropped} left "
            f"out at each point, cannot determine {coefficients} coefficients per species; use "
            f"more data, fewer species or lags, a smaller {radius}, or a penalty"
        )
    if not penalised:
        allowed = allowed_predictors(settings, series)
        allowed = np.hstack([allowed[:, :species], allowed[:, species * settings.lags :]])
        _warn_if_collinear(table[:-1][usable], series.species + series.covariate_names, allowed)


def _collinear(scores: np.ndarray) -> np.ndarray:
    _, values, vectors = np.linalg.svd(scores, full_matrices=False)
    return (np.abs(vectors[values < _COLLINEAR * values[0]]) > _INVOLVED).any(0)


def _warn_if_collinear(table: np.ndarray, names: tuple[str, ...], allowed: np.ndarray) -> None:
    """Only columns that share a regression can be confused."""
    spread, collinear = table.std(0), np.zeros(len(names), bool)
    scores = (table - table.mean(0)) / np.where(spread > 0, spread, 1)
    for columns in allowed[:1] if allowed.all() else allowed:
        collinear[columns] |= _collinear(scores[:, columns])
    if collinear.any():
        involved = [names[i] for i in np.flatnonzero(collinear)]
        warn(
            f"{', '.join(map(repr, involved))} are collinear (identical, or of constant sum), "
            "so their separate effects cannot be told apart. Forecasts hold, but Jacobians do not; "
            "leave one of them out, or set a penalty"
        )


def warn_if_undetermined(determined: Array, fitted: Array, theta: float | Array) -> None:
    if is_traced((determined, fitted)):
        return
    undetermined = np.asarray(fitted) & ~np.asarray(determined)
    if undetermined.any():
        warn(
            f"at {undetermined.sum()} of {np.asarray(fitted).sum()} times the weighted data leave "
            "some coefficients open, because species are collinear there or theta (up to "
            f"{np.asarray(theta).max():g}) gives too few neighbours any weight. The smallest "
            "solution is used; see .determined, and lower theta or set a penalty"
        )
