"""One-step forecasts by an extended Kalman filter, which sees only the past.

The filter's state is the log abundances, then the unknowns' departure from their estimate in
posterior standard deviations. So the dynamics keep learning, as an S-map's library keeps growing.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

from ...data.series import TimeSeries
from .dynamics import advance_with_slopes
from .evidence import Estimate, LaplaceApproximation, StateSpaceProblem
from .observations import Observations
from .problem import intervals_of

_UPDATE_ROUNDS = 5
# How far one round may move a log abundance, since its slope holds only nearby.
_MOST_LOG_CHANGE = 2
# A state with no past gets twice the sd of all the fitted ones, and never quite zero.
_VAGUE_VARIANCE, _LEAST_VARIANCE = 4, 1e-6
# A forecast has run away if its logarithm is this far above every fitted state's.
_RUNAWAY = 2


class Belief(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray


def _updated(belief: Belief, seen: Observations, estimate: Estimate) -> Belief:
    """Relinearise a few times, since an observation is far from linear in the log state.

    With H the observation's slope at the latest guess u, and P the covariance:

        K = PHᵀ(HPHᵀ + σ_obs²)⁻¹        m′ = m + K(misfit + H(u − m))        P′ = P − KHP
    """
    (mean, covariance), size = belief, len(seen.values)
    logs, new, gain, coupling = mean[:size], mean, np.zeros(0), np.zeros(0)
    for _ in range(_UPDATE_ROUNDS):
        residual, slope = seen.misfit(logs, estimate.crossover)
        coupling = slope[:, None] * covariance[:size]
        innovation_covariance = coupling[:, :size] * slope + np.diag(estimate.observation_sd**2)
        gain = np.linalg.solve(innovation_covariance, coupling).T
        new = mean + gain @ (residual + slope * (logs - mean[:size]))
        logs = logs + np.clip(new[:size] - logs, -_MOST_LOG_CHANGE, _MOST_LOG_CHANGE)
    return Belief(mean=np.append(logs, new[size:]), covariance=covariance - gain @ coupling)


def _with_states(belief: Belief, states: Belief) -> Belief:
    """New states, unrelated to the unknowns."""
    unknowns = slice(len(states.mean), None)
    joint = scipy.linalg.block_diag(states.covariance, belief.covariance[unknowns, unknowns])
    return Belief(mean=np.append(states.mean, belief.mean[unknowns]), covariance=np.asarray(joint))


def one_step_forecasts(
    problem: StateSpaceProblem,
    outcome: LaplaceApproximation,
    series: TimeSeries,
    fitted_until: float,
) -> np.ndarray:
    """Row t is the forecast of row t + 1, or NaN across a gap."""
    estimate, posterior, size = outcome.estimate, outcome.posterior, len(series.species)
    values, linked = np.asarray(series.values), np.append(series.linked, False)
    intervals = jax.tree.map(np.asarray, intervals_of(series))
    root = posterior.problem.prior_sd[:, None] * posterior.root
    variance = _VAGUE_VARIANCE * estimate.logs.var(0) + _LEAST_VARIANCE
    vague = Belief(mean=estimate.logs.mean(0), covariance=np.diag(variance))
    standard = Belief(mean=np.zeros(size + len(root)), covariance=np.eye(size + len(root)))
    fresh = _with_states(standard, vague)
    starts = np.diff(series.labels.replicate_codes(), prepend=-1) != 0
    held_out, ceiling = np.asarray(series.ts) >= fitted_until, estimate.logs.max(0) + _RUNAWAY
    forecasts, belief = np.full(values.shape, np.nan), fresh
    for row, observed in enumerate(values):
        seen = problem.observations._replace(values=observed)
        mean, covariance = updated = _updated(fresh if starts[row] else belief, seen, estimate)
        belief = _with_states(updated, vague)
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
            # P′ = FPFᵀ + σ_proc²·Δt, where F moves the states and leaves the unknowns.
            covariance[:size] = slopes @ covariance
            covariance[:, :size] = covariance @ slopes.T
            covariance[:size, :size] += np.diag(estimate.process_sd**2 * interval.span)
            belief = Belief(mean=np.append(ahead, mean[size:]), covariance=covariance)
    return forecasts
