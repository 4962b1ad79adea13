"""From a series and the estimator's options to the data that every candidate shares."""

import dataclasses

import numpy as np

from ..._support.errors import DataError
from ..._support.links import Links, allowed_by
from ...data.series import TimeSeries, filled
from .absence import absent_cells
from .censoring import ceilings
from .classes import spread_within_classes
from .forms import FEWEST_VALUES, MANY_SPECIES, MOST_SLOPES, Data
from .off_season import unseen_cells
from .stopgaps import stopgaps, without
from .suspects import steadier_than_poisson
from .synchrony import with_shared_times

# Among many species, each gets only its likeliest partners.
_SCREENED_PARTNERS = 8
# Whole numbers that are seldom below this are better served by the more flexible continuous noise.
_SMALL_COUNT = 10


def why_not_abundances(series: TimeSeries) -> str | None:
    """Words for the first column that no model here can take, if there is one."""
    for name, column in zip(series.species, np.asarray(series.values).T, strict=True):
        values = column[np.isfinite(column)]
        if (values < 0).mean() > 0.25 or ((values < 0).any() and values.mean() < values.std() / 4):
            return f"{name!r} is often negative, like a z-score or a logarithm and not an abundance"
        if len(np.unique(values)) < 2:
            return f"{name!r} does not vary"
        if (values > 0).sum() < FEWEST_VALUES:
            return f"{name!r} has fewer than {FEWEST_VALUES} positive values"
    if np.count_nonzero(series.linked) < FEWEST_VALUES:
        return f"fewer than {FEWEST_VALUES} rows lead to another"
    return None


def _counted(
    series: TimeSeries, observations: str, effort: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """`most` holds each column's ceiling."""
    values = np.asarray(series.values)
    whole = (np.isnan(values) | ((values >= 0) & (values == np.round(values)))).all(0)
    if observations == "counts" and not whole.all():
        raise DataError(
            f"observations='counts' needs whole numbers from 0, and "
            f"{series.species[np.argmin(whole)]!r} has others"
        )
    if observations == "auto":
        # Counts that were scaled up to densities jump from zero to a large number.
        least = np.where(values > 0, values, np.inf).min(0)
        small = whole & (np.maximum(np.nanquantile(values, 0.05, axis=0), least) < _SMALL_COUNT)
        counts = np.where(small, values, np.nan)
        on_a_grid = np.gcd.reduce(np.nan_to_num(counts).astype(np.int64)) > 1
        linked = np.append(series.linked, False)
        # Only a measurement's likelihood allows for a ceiling.
        return small & np.isinf(most) & ~on_a_grid & ~steadier_than_poisson(counts, linked, effort)
    return np.full(len(whole), observations == "counts")


def split_effort(series: TimeSeries, name: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Each row's effort over the mean, and the other covariates."""
    covariates = np.asarray(series.covariates, float)
    if name is None:
        return np.ones(len(series)), covariates
    names = [other.casefold() for other in series.covariate_names]
    if name.casefold() not in names:
        raise DataError(f"the effort {name!r} must be one of the series' covariates, and is not")
    place = names.index(name.casefold())
    effort, sampled = covariates[:, place], np.isfinite(np.asarray(series.values)).any(1)
    if (bad := sampled & ~(effort > 0)).any():
        raise DataError(
            f"the effort {name!r} must be positive wherever there is a sample, but it is "
            f"{effort[bad][0]:g} at time {np.asarray(series.ts)[bad][0]:g}"
        )
    return np.where(sampled, effort / effort[sampled].mean(), 1), np.delete(covariates, place, 1)


def true_samples(series: TimeSeries) -> TimeSeries:
    """Without the values that were filled in, and the zeros that say nothing of abundance."""
    return without(series, stopgaps(series) | unseen_cells(series))


def _screened(data: Data, allowed: np.ndarray, count: int) -> np.ndarray:
    """Each species' partners, by forward selection on its changes of log abundance."""
    rows, chosen = np.flatnonzero(data.linked), []
    for i in range(len(allowed)):
        table = np.column_stack([data.logs[rows], data.logs[rows + 1, i]])
        table, partners = table - table.mean(0), [i]
        while len(partners) < count:
            last = table[:, partners[-1]]
            table = table - np.outer(last, last @ table) / (last @ last + 1e-12)
            gain = (table[:, -1] @ table[:, :-1]) ** 2 / ((table[:, :-1] ** 2).sum(0) + 1e-9)
            gain = np.where(allowed[i], gain, -1)
            gain[partners] = -2
            partners.append(int(gain.argmax()))
        chosen.append(partners)
    return np.array(chosen)


def prepare(
    series: TimeSeries,
    observations: str,
    effort: str | None,
    links: Links | None,
    until: float = np.inf,
) -> Data:
    """Rows after `until` are held out."""
    series = true_samples(series)
    kept, size = np.asarray(series.ts) <= until, len(series.species)
    seen = series if kept.all() else series[kept]
    if cause := why_not_abundances(seen):
        raise DataError(f"no state-space model suits this series: {cause}")
    efforts, covariates = split_effort(series, effort)
    allowed, index = allowed_by(links, series.species), np.arange(size)
    most, codes = ceilings(series), series.labels.replicate_codes()
    counted = _counted(series, observations, efforts, most)
    absent = absent_cells(np.where(kept[:, None], series.values, np.nan), codes)
    spread, class_errors = spread_within_classes(series, counted)
    data = Data(
        series=spread,
        present=np.isfinite(np.asarray(series.values)) & kept[:, None] & ~absent,
        absent=absent,
        linked=np.append(series.linked, False) & np.roll(kept, -1),
        counted=counted,
        effort=efforts,
        covariates=filled(series, covariates),
        partners=(index[:, None] + index) % size,
        allowed=allowed,
        class_errors=class_errors,
        ceilings=np.where(counted, np.inf, most),
    )
    partners = data.partners
    if data.wide:
        # Links that were given in full are all kept, unless they are too many.
        wanted = allowed.sum(1).max()
        partners = _screened(
            data, allowed, wanted if wanted <= MANY_SPECIES else _SCREENED_PARTNERS
        )
    chosen = np.take_along_axis(allowed, partners, 1)
    screened_out = int(allowed.sum() - chosen.sum())
    data = dataclasses.replace(data, partners=partners, allowed=chosen, screened_out=screened_out)
    if data.slopes > MOST_SLOPES:
        raise DataError(
            f"{len(series):,} rows of {size} species are too many together for a state-space fit; "
            "use fewer, or the S-map"
        )
    return with_shared_times(data)
