"""Whether the past says more about the next sample than the fitted state does.

If the counted species are the whole state, a forecast's error owes nothing to earlier samples.
With a hidden species, a life stage or a slow driver, it does.
"""

import numpy as np
import scipy.linalg
import scipy.stats

from .forms import Data
from .regression import residuals

# The share of the forecast error that earlier samples explain, at which no claim survives.
STRONG_MEMORY = 0.1
_LAGS = 3
# With more species, only each one's own past is tried.
_MOST_SOURCES = 4
_SIGNIFICANCE, _SUSPICIOUS, _LENIENT = 0.01, 0.05, 0.1
_BEYOND_DOUBT = 1e-4
_FEWEST_POOLED = 30
# Surprises this small lie below the least noise that a fit allows. Such errors of exact samples
# are all method and no chance, so any test would find a pattern in them.
_NEGLIGIBLE = 0.5


def _joined(data: Data) -> np.ndarray:
    """The rows that lead to the next, and have all their lags."""
    return np.all([np.roll(data.linked, lag) for lag in range(_LAGS)], 0)


def _f_test(
    known: list[np.ndarray], added: list[np.ndarray], target: np.ndarray
) -> tuple[float, float] | None:
    """The p-value of the added columns, and the share of the remaining variance they explain."""
    left_before, free_before = residuals(known, target)
    left_after, free_after = residuals(known + added, target)
    before, after = left_before @ left_before, left_after @ left_after
    if not ((gained := free_before - free_after) and after > 0):
        return None
    ratio = (before - after) / gained / (after / free_after)
    chance = float(scipy.stats.f.sf(ratio, gained, free_after))
    return chance, 1 - after / free_after / (before / free_before)


def memory_tests(data: Data, logs: np.ndarray, surprises: np.ndarray) -> list[tuple[float, float]]:
    """F tests for each species: their p-values, and the shares of error variance explained."""
    joined, size, results = _joined(data), logs.shape[1], []
    for i in range(size):
        rows = np.flatnonzero(joined & np.roll(data.present[:, i], -1))
        sources = list(range(size)) if size <= _MOST_SOURCES else [i]
        now, *earlier = (logs[rows - lag][:, sources] for lag in range(_LAGS))
        target, own = np.clip(surprises[rows + 1, i], -3, 3), logs[rows, i, None]
        if target @ target < _NEGLIGIBLE**2 * len(rows):
            continue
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
            if test := _f_test([now], [added], target):
                results.append(test)
    return results


def _least_chance(data: Data, logs: np.ndarray, surprises: np.ndarray) -> float:
    """Of all the tests together, by Bonferroni's bound."""
    tests = memory_tests(data, logs, surprises)
    return min((chance * len(tests) for chance, _ in tests), default=1.0)


def hints_at_memory(data: Data, logs: np.ndarray, surprises: np.ndarray) -> bool:
    return _least_chance(data, logs, surprises) < _SUSPICIOUS


def _rises_and_errors(
    data: Data, logs: np.ndarray, surprises: np.ndarray, sampled: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Recent rises, and the next errors in the `sampled` rows, beyond what the state explains."""
    rows = np.flatnonzero(_joined(data) & np.roll(sampled, -1))
    if len(rows) < _FEWEST_POOLED:
        return None
    rise = (2 * logs[rows] - logs[rows - 1] - logs[rows - 2]) / (logs.std(0) + 1e-9)
    rise, errors = (residuals([logs[rows]], x)[0] for x in (rise, surprises[rows + 1].clip(-3, 3)))
    return rise, errors


def _momentum(data: Data, logs: np.ndarray, surprises: np.ndarray) -> float:
    """The share that a recent rise explains of rising further, if it is beyond chance.

    A slow driver leaves this faint trace in every species, so one test pools them all.
    """
    pair = _rises_and_errors(data, logs, surprises, data.present.all(1))
    if logs.shape[1] > _MOST_SOURCES or pair is None:
        return 0.0
    rise, errors = pair
    if errors.std() < _NEGLIGIBLE:
        return 0.0
    weighted = rise @ np.linalg.pinv(errors.T @ errors / len(errors), 1e-6)
    z = (weighted * errors).sum() / np.sqrt((weighted * rise).sum() + 1e-300)
    return z**2 / errors.size if scipy.stats.norm.sf(z) < _SIGNIFICANCE / 2 else 0.0


def _echo(data: Data, surprises: np.ndarray) -> float:
    """The largest share of a species' errors that its last ones explain, if beyond doubt.

    A fit can put a species' swings down to sampling error, and use its state to remember another's
    past. The states then show no memory, but those errors do.
    """
    shares = [0.0]
    for errors, present in zip(surprises.T.clip(-3, 3), data.present.T, strict=True):
        sampled = np.all([np.roll(present, lag) for lag in range(-1, _LAGS)], 0)
        rows = np.flatnonzero(_joined(data) & sampled)
        if len(rows) < _FEWEST_POOLED or (target := errors[rows + 1]).std() < _NEGLIGIBLE:
            continue
        test = _f_test([], [errors[rows - lag] for lag in range(_LAGS)], target)
        if test and test[0] < _BEYOND_DOUBT / surprises.shape[1]:
            shares.append(test[1])
    return max(shares)


def hints_at_forcing(data: Data, logs: np.ndarray, surprises: np.ndarray) -> bool:
    """A lenient test, which chance passes about one time in five.

    A driver may act on all species or on one mixture of them, so both are looked at.
    """
    if (pair := _rises_and_errors(data, logs, surprises, data.rows)) is None:
        return False
    # The nearest tables with uncorrelated columns; by chance, their product has normal entries.
    rise, errors = (scipy.linalg.polar(x / (x.std(0) + 1e-300))[0] for x in pair)
    scores, size = rise.T @ errors * np.sqrt(len(rise)), logs.shape[1]
    return bool(
        np.trace(scores) / np.sqrt(size) > scipy.stats.norm.isf(_LENIENT)
        # Wigner's bound on the eigenvalues of a random matrix.
        or np.linalg.eigvalsh(scores + scores.T)[-1] / 2 > np.sqrt(2 * size) - 0.15
        or _least_chance(data, logs, surprises) < _LENIENT
    )


def memory_share(data: Data, logs: np.ndarray, surprises: np.ndarray) -> float:
    """The largest share that is significant, by Bonferroni's bound; otherwise 0."""
    tests = memory_tests(data, logs, surprises)
    shares = [share for chance, share in tests if chance < _SIGNIFICANCE / len(tests)]
    return float(max([_momentum(data, logs, surprises), *shares]) or _echo(data, surprises))
