"""Cheap signs, in the samples themselves, that a part of the family is worth a fit."""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.stats

from .events import suspected_events
from .forms import Data, Form, NoiseChange
from .periods import customary_periods, found_period, routine_periods, suspected_period
from .regression import residuals
from .unsteady import suspected_noise_changes, suspected_slowing

# A correlation with time below which no drift is tried.
_LEAST_TREND = 0.3
# A mean correlation between the species' changes below which no common error is tried.
_LEAST_LIKENESS = 0.15
# The sd of log abundance above which additive and proportional noise lead to different fits.
_WIDE_RANGE = 0.7
# The gain in log likelihood, beyond one for each species, below which no shift is tried.
_LEAST_SHIFT = 4.0
# Slopes of log abundance on the last sample's: of a young stage on itself, and of the next stage
# on the young and on itself. A predator also gains from its prey, but its own slope is near 1.
_FLEETING, _LEAST_FEEDING, _PARTLY_RENEWED = 0.3, 0.2, 0.75
# The correlation of successive samples below which the logistic map is tried.
_OVERSHOOT = -0.2
# The correlation of two such species above which the search also starts without links.
_IN_STEP = 0.6
# The species, and the covariates, beyond which no driver changes the links.
_MOST_DRIVEN = 4
# The samples in a turn of the season that can show four harmonics.
_FINE_SEASON = 9

Change = Callable[[Form], Form]


def _witnesses(data: Data) -> int:
    """How many species must show a trend or a season. Among many, a few will by chance."""
    return len(data.counted) // 4 if data.wide else 1


def _has_trend(data: Data) -> bool:
    ts = np.asarray(data.series.ts)[data.rows]
    trending = np.abs(np.corrcoef(ts, data.logs[data.rows].T)[0, 1:]) > _LEAST_TREND
    return bool(trending.sum() >= _witnesses(data))


def _is_noisier_when_rare(data: Data) -> bool:
    """Whether the errors of each species' own autoregression fall in size with its level."""
    scores = []
    for logs, present in zip(data.logs.T, data.present.T, strict=True):
        rows = np.flatnonzero(data.linked & present & np.roll(present, -1))
        now, following = logs[rows], logs[rows + 1]
        if len(rows) > 3 and np.ptp(now):
            errors = np.abs(following - np.polyval(np.polyfit(now, following, 1), now))
            size = (errors - errors.mean()) / (errors.std() + 1e-300)
            scores.append(-size @ scipy.stats.zscore(now) / np.sqrt(len(rows)))
    # Each score is standard normal if they do not.
    return bool(scores and (max(scores) > 3.5 or sum(scores) > 2 * np.sqrt(len(scores))))


def _change_together(data: Data) -> bool:
    """Whether the species' samples tend to rise and fall together."""
    rows, size = np.flatnonzero(data.linked), len(data.counted)
    changes = np.diff(data.logs, axis=0)[rows] / data.changes(data.logs)
    pairs = (changes.sum(1) ** 2 - (changes**2).sum(1)).mean() / max(size * (size - 1), 1)
    return bool(pairs > _LEAST_LIKENESS)


def _suspected_shift(data: Data) -> float | None:
    """The time of the step that best mends each species' own autoregression, if one does."""
    rows = np.flatnonzero(data.linked)
    ts = np.asarray(data.series.ts, float)[rows]
    times = np.unique(np.quantile(ts, np.linspace(0.1, 0.9, 400), method="nearest"))
    steps, gains = 1.0 * (ts[:, None] >= times), np.zeros(len(times))
    for logs in data.logs.T:
        table = np.column_stack([logs[rows + 1], steps])
        errors, *rest = residuals([logs[rows], data.covariates[rows]], table)[0].T
        explained = (rest @ errors) ** 2 / (np.square(rest).sum(1) * (errors @ errors) + 1e-12)
        gains -= len(rows) / 2 * np.log1p(-explained.clip(max=0.999))
    clear = gains.max() > _LEAST_SHIFT + len(data.counted)
    return float(times[gains.argmax()]) if clear else None


def looks_like_life_stages(data: Data) -> bool:
    """Whether a column that hardly carries over feeds another, as the young feed the adults."""
    rows, size = np.flatnonzero(data.linked), len(data.counted)
    now, following = (residuals([data.covariates[rows]], data.logs[rows + k])[0] for k in (0, 1))
    inverse = np.linalg.pinv(now.T @ now)
    slopes = following.T @ now @ inverse
    variances = ((following - now @ slopes.T) ** 2).sum(0) / max(len(rows) - size - 1, 1)
    clear = slopes > np.maximum(_LEAST_FEEDING, 3 * np.sqrt(np.outer(variances, np.diag(inverse))))
    own = np.diag(slopes)
    feeds = clear & (own < _FLEETING) & (own[:, None] < _PARTLY_RENEWED)
    return bool((feeds & ~np.eye(size, dtype=bool)).any())


def overshoots(data: Data) -> bool:
    """Whether some species' high samples tend to be followed by low ones."""
    rows = np.flatnonzero(data.linked)
    now, following = (residuals([data.covariates[rows]], data.logs[rows + k])[0] for k in (0, 1))
    sizes = np.linalg.norm(now, axis=0) * np.linalg.norm(following, axis=0)
    return not data.wide and bool(((now * following).sum(0) < _OVERSHOOT * sizes).any())


def swing_in_step(data: Data) -> bool:
    """Whether two species overshoot so alike, or so oppositely, that one can pass for the other."""
    likeness = np.abs(np.triu(np.atleast_2d(np.corrcoef(data.logs[data.rows].T)), 1))
    return overshoots(data) and bool((likeness > _IN_STEP).any())


def _harmonics(data: Data, period: float | None) -> int:
    fine = (period or 0) >= _FINE_SEASON * (data.series.interval or np.inf)
    return 4 if fine and not data.wide else 2


def with_richer_drivers(data: Data, form: Form) -> Form:
    """A season may be as brief as a birth pulse, and a season or covariate may change a link.

    Idle terms would slow every round, so only a form that can use these gets them.
    """
    present = {"season": form.period, "covariate": 0 < data.covariates.shape[1] <= _MOST_DRIVEN}
    few = 1 < len(data.counted) <= _MOST_DRIVEN
    on_links = tuple(kind for kind in present if present[kind] and few)
    return form._replace(harmonics=_harmonics(data, form.period), on_links=on_links)


def strays_worth_trying(data: Data) -> Iterable[Change]:
    """These come before the other changes, since strays would mislead the signs of those."""
    if data.lone_zeros.any():
        yield lambda form: form._replace(false_zeros=True)
    if data.spikes.any():
        yield lambda form: form._replace(outliers=True)


def events_worth_trying(data: Data, known_period: float | None) -> Iterable[Change]:
    """These come early too, since an event would pass for a catastrophe or an outlier."""
    odd, cycle = ([], None) if known_period else (routine_periods(data.series), found_period(data))
    periods = [known_period] if known_period else customary_periods(data.series) + odd
    if found := suspected_events(data, {p: _harmonics(data, p) for p in periods}, odd, cycle):
        period, events = found
        yield lambda form: with_richer_drivers(data, form._replace(period=period, events=events))


def _with_period(period: float) -> Change:
    return lambda form: form if form.events else form._replace(period=period)


def _with_noise_change(change: NoiseChange) -> Change:
    return lambda form: form._replace(noise_change=change)


def variants_worth_trying(data: Data, given_period: bool) -> Iterable[Change]:
    """Changes to try, each on its own, on the best of the plain forms."""
    if not data.counted.all():
        if (data.logs[data.rows].std(0) > _WIDE_RANGE).any():
            yield lambda form: form._replace(additive_start=True)
        yield lambda form: form._replace(outliers=True)
    # Shared shocks already take any size, and leave a catastrophe little but misfit to explain.
    if not (data.wide or data.shared_times):
        yield lambda form: form._replace(catastrophes=True, strike_singly=False)
        if len(data.counted) > 1:
            yield lambda form: form._replace(catastrophes=True, strike_singly=True)
    if _is_noisier_when_rare(data):
        yield lambda form: form._replace(taylor=True)
    if data.blanks.any():
        yield lambda form: form._replace(blanks_absent=True)
    if _change_together(data):
        yield lambda form: form._replace(common_error=True)
    if _has_trend(data):
        yield lambda form: form._replace(drifting=True, shift=None)
    if (shift := _suspected_shift(data)) is not None:
        yield lambda form: form._replace(drifting=True, shift=shift)
    if slowing := suspected_slowing(data):
        yield lambda form: form._replace(slowing=slowing)
    yield from map(_with_noise_change, suspected_noise_changes(data))
    if data.series.labels.replicate_codes().any():
        yield lambda form: form._replace(levels=True)
    if not given_period:
        periods = suspected_period(data, _witnesses(data)), found_period(data)
        yield from map(_with_period, filter(None, dict.fromkeys(periods)))
