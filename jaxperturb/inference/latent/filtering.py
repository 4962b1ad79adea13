"""One-step forecasts by an extended Kalman filter, which sees only the past."""

import jax
import numpy as np

from ...data.series import TimeSeries
from .dynamics import advance_with_slopes
from .evidence import Estimate, Problem
from .observations import Observations
from .problem import intervals_of

_UPDATE_ROUNDS = 5


def _updated(
    mean: np.ndarray, covariance: np.ndarray, seen: Observations, estimate: Estimate
) -> tuple:
    """Relinearise a few times, since an observation is far from linear in the log state."""
    logs, gain, slope = mean, np.zeros_like(covariance), np.zeros_like(mean)
    for _ in range(_UPDATE_ROUNDS):
        residual, slope = seen.misfit(logs, estimate.knee)
        spread = slope[:, None] * covariance * slope + np.diag(estimate.observation_sd**2)
        gain = np.linalg.solve(spread, slope[:, None] * covariance).T
        target = mean + gain @ (residual + slope * (logs - mean))
        logs = logs + np.clip(target - logs, -2, 2)
    return logs, covariance - (gain * slope) @ covariance


def one_step_forecasts(problem: Problem, estimate: Estimate, series: TimeSeries) -> np.ndarray:
    """Row t is the forecast of row t + 1, or NaN across a gap."""
    values, linked = np.asarray(series.values), np.append(series.linked, False)
    intervals = jax.tree.map(np.asarray, intervals_of(series))
    vague = estimate.logs.mean(0), np.diag(4 * estimate.logs.var(0) + 1e-6)
    forecasts, belief = np.full(values.shape, np.nan), vague
    for row, observed in enumerate(values):
        mean, covariance = _updated(
            *belief, problem.observations._replace(values=observed), estimate
        )
        belief = vague
        if not linked[row]:
            continue
        interval = jax.tree.map(lambda part, row=row: part[row : row + 1], intervals)
        arguments = problem.dynamics, estimate.unknowns, mean[None], interval, problem.substeps
        ahead, _, slopes = (np.asarray(part)[0] for part in advance_with_slopes(*arguments))
        # A forecast that runs away is still scored, as the worst guess within reason.
        ceiling = estimate.logs.max(0) + 2
        forecasts[row] = np.exp(np.minimum(np.nan_to_num(ahead, nan=np.inf), ceiling))
        if np.isfinite(slopes).all() and (ahead < ceiling).all():
            belief = (
                ahead,
                slopes @ covariance @ slopes.T + np.diag(estimate.process_sd**2 * interval.span),
            )
    return forecasts
