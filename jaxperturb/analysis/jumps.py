"""A lasting jump in the samples, as when the unit or the gear changes.

A population takes some samples to reach a new level, and returns from a crash.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.series import TimeSeries

# A jump is at least this factor, and in the logarithm this many times the 95th percentile of steps.
# One species may well leap by chance, so it must go further than all together.
_TOGETHER, _ALONE = (2.0, 2.0), (5.0, 3.0)
# The samples on each side, and how nearly the jump must match the change in their medians.
_SIDE, _MATCH = 8, 0.7
# Of a common jump, the share that each species must make.
_LEAST_PART = 0.3


class Jump(NamedTuple):
    species: tuple[str, ...]
    # Of the first sample after it.
    time: float
    factor: float


def _jump_in(logs: pd.DataFrame) -> Jump | None:
    """One that all these columns make."""
    logs = logs.dropna()
    if len(logs) < 2 * _SIDE:
        return None
    x, own_steps = logs.to_numpy().mean(1), np.diff(logs, axis=0)
    steps, (least, times_usual) = np.diff(x), _TOGETHER if logs.shape[1] > 1 else _ALONE
    row = _SIDE + int(np.abs(steps[_SIDE - 1 : len(x) - _SIDE]).argmax())
    step, usual = steps[row - 1], np.quantile(np.abs(np.delete(steps, row - 1)), 0.95)
    if abs(step) <= max(np.log(least), times_usual * usual):
        return None
    near = np.median(x[row : row + _SIDE]) - np.median(x[row - _SIDE : row])
    far = np.median(x[row:]) - np.median(x[:row])
    lasts = _MATCH < near / step < 1 / _MATCH and far / step > _MATCH
    shared = (own_steps[row - 1] / step).min() > _LEAST_PART
    jump = Jump(tuple(logs.columns), float(logs.index.to_numpy()[row]), float(np.exp(step)))
    return jump if lasts and shared else None


def _has_a_known_cause(series: TimeSeries, time: float) -> bool:
    """Whether a covariate, such as the effort or a treatment, leaps then or one sample before."""
    steps = np.abs(np.diff(np.nan_to_num(series.covariates), axis=0))
    then = np.asarray(series.ts)[1:] == time
    usual = np.quantile(steps[np.asarray(series.linked)], 0.95, axis=0)
    return bool((steps[then | np.roll(then, -1)] > usual).any())


def lasting_jump(series: TimeSeries) -> Jump | None:
    """The largest, of one species or of all together. Zeros are left out."""
    values, names = np.asarray(series.values, float), list(series.species)
    logs = pd.DataFrame(np.log(np.where(values > 0, values, np.nan)), np.asarray(series.ts), names)
    jumps = [
        jump
        for _, part in logs.groupby(series.labels.replicate_codes())
        for columns in (part, *(part.filter([name]) for name in names))
        if (jump := _jump_in(columns)) and not _has_a_known_cause(series, jump.time)
    ]
    if not jumps:
        return None
    largest = max(jumps, key=lambda jump: abs(np.log(jump.factor)))
    then = {name for jump in jumps if jump.time == largest.time for name in jump.species}
    return largest._replace(species=tuple(name for name in names if name in then))
