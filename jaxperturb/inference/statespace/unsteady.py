"""Signs that the pace of return, or the noise, changes through a record.

The two are looked for together, since samples that grow more exact also seem more persistent.
"""

from collections.abc import Iterator

import numpy as np

from .forms import Data, NoiseChange
from .regression import residuals

# This takes the return from 1.75 times its mean pace at one end of a record to 0.25 at the other.
_SLOWING = 0.43
# In standard errors; and in log likelihood.
_LEAST_SLOWING, _LEAST_NOISE_CHANGE = 1.8, 3.0
# Shocks hide much of a change in the samples' own noise, so its size is not read from the errors.
_SAMPLING_FACTOR = 3.5
_FEWEST_INTERVALS = 30


def _sampled_pairs(data: Data) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each species with enough of them: the rows, their log samples, and the next."""
    for logs, present in zip(data.logs.T, data.present.T, strict=True):
        rows = np.flatnonzero(data.linked & present & np.roll(present, -1))
        if len(rows) >= _FEWEST_INTERVALS and np.ptp(logs[rows]):
            yield rows, logs[rows], logs[rows + 1]


def suspected_slowing(data: Data) -> float:
    """As `Form.slowing`, if the species' persistence rises or falls with time; otherwise zero."""
    ts, scores = np.asarray(data.series.ts, float), []
    for rows, now, following in _sampled_pairs(data):
        time = ts[rows] - ts[rows].mean()
        table = np.column_stack([following, time * (now - now.mean())])
        left, freedom = residuals([now, time, data.covariates[rows]], table)
        errors, growing = left.T / (np.linalg.norm(left, axis=0)[:, None] + 1e-300)
        scores.append(errors @ growing * np.sqrt(max(freedom, 0)))
    clear = abs(sum(scores)) > _LEAST_SLOWING * np.sqrt(len(scores))
    return _SLOWING * float(np.sign(sum(scores))) if clear else 0.0


def suspected_noise_changes(data: Data) -> list[NoiseChange]:
    """In the samples and in the shocks, if each species' own autoregression errs more after a time.

    Or less. Laplace's likelihood keeps a few large errors from deciding it.
    """
    ts, times, sizes = np.asarray(data.series.ts, float), [], []
    for rows, now, following in _sampled_pairs(data):
        errors = np.abs(residuals([now, data.covariates[rows]], following)[0])
        times.append(ts[rows])
        sizes.append(errors / (errors.mean() + 1e-300))
    if not times:
        return []
    when, size = np.concatenate(times), np.concatenate(sizes) + 1e-9
    cuts = np.unique(np.quantile(when, np.linspace(0.15, 0.85, 71), method="nearest"))
    cuts = cuts[cuts > when.min()]
    parts = np.stack([when < cuts[:, None], when >= cuts[:, None]])
    means = parts @ size / parts.sum(-1)
    gains = -(parts.sum(-1) * np.log(means)).sum(0)
    if gains.max(initial=0) < _LEAST_NOISE_CHANGE:
        return []
    time, (before, after) = float(cuts[gains.argmax()]), means[:, gains.argmax()]
    factor = float(np.clip(after / before, 0.1, 10))
    sampling = max(_SAMPLING_FACTOR, factor) if factor > 1 else min(1 / _SAMPLING_FACTOR, factor)
    return [NoiseChange("samples", time, sampling), NoiseChange("shocks", time, factor)]
