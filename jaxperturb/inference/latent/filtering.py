"""One-step forecasts by an extended Kalman filter, which sees only the past.

The filter's state is the log abundances, then the unknowns' departure from their estimate in
posterior standard deviations. So the dynamics keep learning, as an S-map's library keeps growing.
"""

import jax
import numpy as np
import scipy.linalg

from ...data.series import TimeSeries
from .dynamics import advance_with_slopes
from .evidence import Estimate, Outcome, Problem
from .observations import Observations
from .problem import intervals_of

_UPDATE_ROUNDS = 5

Belief = tuple[np.ndarray, np.ndarray]


def _updated(belief: Belief, seen: Observations, estimate: Estimate) -> Belief:
    """Relinearise a few times, since an observation is far from linear in the log state."""
    (mean, covariance), size = belief, len(seen.values)
    logs, new, gain, coupling = mean[:size], mean, np.zeros(0), np.zeros(0)
    for _ in range(_UPDATE_ROUNDS):
        residual, slope = seen.misfit(logs, estimate.knee)
        coupling = slope[:, None] * covariance[:size]
        spread = coupling[:, :size] * slope + np.diag(estimate.observation_sd**2)
        gain = np.linalg.solve(spread, coupling).T
        new = mean + gain @ (residual + slope * (logs - mean[:size]))
        logs = logs + np.clip(new[:size] - logs, -2, 2)
    return np.append(logs, new[size:]), covariance - gain @ coupling


def _with_states(belief: Belief, logs: np.ndarray, covariance: np.ndarray) -> Belief:
    """New states, unrelated to the unknowns."""
    rest = slice(len(logs), None)
    joint = scipy.linalg.block_diag(covariance, belief[1][rest, rest])
    return np.append(logs, belief[0][rest]), np.asarray(joint)


def one_step_forecasts(
    problem: Problem, outcome: Outcome, series: TimeSeries, fitted_until: float
) -> np.ndarray:
    """Row t is the forecast of row t + 1, or NaN across a gap."""
    (estimate, posterior), size = outcome[:2], len(series.species)
    values, linked = np.asarray(series.values), np.append(series.linked, False)
    intervals = jax.tree.map(np.asarray, intervals_of(series))
    root = posterior.problem.prior_sd[:, None] * posterior.root
    vague = estimate.logs.mean(0), np.diag(4 * estimate.logs.var(0) + 1e-6)
    fresh = _with_states((np.zeros(size + len(root)), np.eye(size + len(root))), *vague)
    starts = np.diff(series.labels.replicate_codes(), prepend=-1) != 0
    held_out, ceiling = np.asarray(series.ts) >= fitted_until, estimate.logs.max(0) + 2
    forecasts, belief = np.full(values.shape, np.nan), fresh
    for row, observed in enumerate(values):
        seen = problem.observations._replace(values=observed)
        mean, covariance = _updated(fresh if starts[row] else belief, seen, estimate)
        belief = _with_states((mean, covariance), *vague)
        if not linked[row]:
            continue
        interval = jax.tree.map(lambda part, row=row: part[row : row + 1], intervals)
        unknowns = estimate.unknowns + root @ mean[size:]
        arguments = problem.dynamics, unknowns, mean[None, :size], interval, problem.substeps
        ahead, by_unknown, by_state = (np.asarray(a)[0] for a in advance_with_slopes(*arguments))
        # A forecast that runs away is still scored, as the worst guess within reason.
        forecasts[row] = np.exp(np.minimum(np.nan_to_num(ahead, nan=np.inf), ceiling))
        # The estimate has already learned from the earlier rows.
        slopes = np.hstack([by_state, by_unknown @ root * held_out[row]])
        if np.isfinite(slopes).all() and (ahead < ceiling).all():
            covariance[:size] = slopes @ covariance
            covariance[:, :size] = covariance @ slopes.T
            covariance[:size, :size] += np.diag(estimate.process_sd**2 * interval.span)
            belief = np.append(ahead, mean[size:]), covariance
    return forecasts
