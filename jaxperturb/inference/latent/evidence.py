"""Maximising the Laplace evidence of a state-space model.

With u = log x the states, w the model's unknowns and every ε standard normal:

    asinh(y / c) = asinh(x / c) + σ_obs·ε           observations
    u(t + Δt) = F(u(t), w) + σ_proc·√Δt·ε           dynamics
    wₖ = spreadₖ · scale(group of k) · ε            prior

Gauss-Newton steps move the states and unknowns. Between them, MacKay's (1992) updates set every
noise level and prior scale from the residual degrees of freedom. Those account for the uncertainty
of the states, so the noise levels do not collapse as in a joint optimum.

The steps include the log determinant that integrating the states out leaves. Without it, wildly
unstable dynamics would fit best, because they can steer through any noise.
"""

import contextlib
import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from .dynamics import (
    Dynamics,
    Intervals,
    Prior,
    Steps,
    advance,
    advance_with_slopes,
    pull_back_propagators,
)
from .gaussian import Gradient, LeastSquares, Posterior, StatePrecision
from .observations import Observations

# In log abundance, so wide that it matters only for cells that nothing else informs.
_ANCHOR_SD = 10.0

# The states get this many steps to approach the data before their residuals set any variance.
_WARMUP_STEPS = 4
# The search has converged once this many successive log evidences lie within the tolerance.
_CONVERGENCE_WINDOW = 5
_TOLERANCE = 0.1

# Noise levels and prior scales stop at these shares of their start: at zero the search stalls.
_LEAST_NOISE = 0.01
LEAST_SCALE = 1e-3
# The largest factor of one update. Its residuals were fitted under the old value, so are a guide
# only near it.
_MOST_PROCESS_CHANGE = 1.5
_MOST_SCALE_CHANGE = 2
_MOST_CROSSOVER_CHANGE = 30
# Makes 0/0, where there are no residuals and no degrees of freedom, a factor of 1.
_TINY = 1e-12

# Levenberg-Marquardt damping falls after a step is accepted, and rises after one is rejected.
_FIRST_DAMPING = 1.0
_DAMPING_FALL, _DAMPING_RISE = 3, 8
_LEAST_DAMPING_ON_RETRY, _MOST_DAMPING = 0.05, 1e12
_MOST_TRIES = 12
# From here on the steps are so short that a steady evidence means being stuck, not converged.
_STUCK_DAMPING = 1e9
# A step may raise the cost by this much, which is too little to affect convergence.
_COST_SLACK = _TOLERANCE / 10

# The integration error may have this root mean square, as a share of the process noise.
_MOST_INTEGRATION_ERROR = 0.5
# Added to that noise, in log abundance, so that a deterministic system needs no exact solver.
_NEGLIGIBLE_ERROR = 1e-3


class StateSpaceProblem(NamedTuple):
    """What stays fixed during a search: the data, the form of the model, and its prior."""

    dynamics: Dynamics
    prior: Prior
    observations: Observations
    intervals: Intervals
    linked: np.ndarray
    first_guess: np.ndarray
    substeps: int


@dataclasses.dataclass(frozen=True)
class Estimate:
    """What a search moves: u, w, c, σ_obs, σ_proc and the prior's scales."""

    logs: np.ndarray
    unknowns: np.ndarray
    crossover: np.ndarray
    observation_sd: np.ndarray
    process_sd: np.ndarray
    scale: np.ndarray


class LaplaceApproximation(NamedTuple):
    """Where a search ended, and the Gaussian posterior around that point."""

    estimate: Estimate
    posterior: Posterior
    log_evidence: float
    converged: bool


def _drift_weights(problem: StateSpaceProblem, estimate: Estimate) -> np.ndarray:
    """1 / (σ_proc·√Δt) for each interval and species; 0 across a gap."""
    spans = np.where(problem.linked, problem.intervals.span, 1)
    return problem.linked[:, None] / estimate.process_sd / np.sqrt(spans)[:, None]


def _prior_sd(problem: StateSpaceProblem, estimate: Estimate) -> np.ndarray:
    return problem.prior.spread * estimate.scale[problem.prior.group]


def _steps(problem: StateSpaceProblem, estimate: Estimate) -> Steps[np.ndarray]:
    steps = advance_with_slopes(
        problem.dynamics, estimate.unknowns, estimate.logs[:-1], problem.intervals, problem.substeps
    )
    return jax.tree.map(np.asarray, steps)


def too_coarse(problem: StateSpaceProblem, estimate: Estimate) -> bool:
    """Whether halving the Runge-Kutta steps would matter beside the process noise."""
    starts, intervals = estimate.logs[:-1], problem.intervals
    finer = advance(problem.dynamics, estimate.unknowns, starts, intervals, 2 * problem.substeps)
    noise = estimate.process_sd * np.sqrt(np.asarray(intervals.span))[:, None] + _NEGLIGIBLE_ERROR
    errors = (np.asarray(finer) - _steps(problem, estimate).ends) / noise
    # Negated, so that NaN counts as too coarse.
    return not np.mean(errors[problem.linked] ** 2) < _MOST_INTEGRATION_ERROR**2


def _least_squares(
    problem: StateSpaceProblem, estimate: Estimate, steps: Steps[np.ndarray]
) -> LeastSquares:
    """Each equation of the model solved for its ε, and linearised at the estimate."""
    misfit, slope = problem.observations.misfit(estimate.logs, estimate.crossover)
    weights, prior_sd = _drift_weights(problem, estimate), _prior_sd(problem, estimate)
    return LeastSquares(
        observed=misfit / estimate.observation_sd,
        by_state=slope / estimate.observation_sd,
        drift=(estimate.logs[1:] - steps.ends) * weights,
        later=weights,
        earlier=weights[..., None] * steps.by_state,
        by_unknown=weights[..., None] * steps.by_unknown,
        prior=estimate.unknowns / prior_sd,
        prior_sd=prior_sd,
        anchor=(estimate.logs - problem.first_guess) / _ANCHOR_SD,
        anchor_weight=1 / _ANCHOR_SD,
    )


def _cost(precision: StatePrecision) -> float:
    """(Σ ε² + log|H|) / 2, with H the precision of whatever is integrated out."""
    p = precision.problem
    squares = sum((part**2).sum() for part in (p.observed, p.drift, p.prior, p.anchor))
    return float(squares + precision.log_determinant) / 2


def _log_evidence(problem: StateSpaceProblem, estimate: Estimate, posterior: Posterior) -> float:
    """log p(y) ≈ Σ log(asinh′ / σ_obs) − Σ log(σ_proc·√Δt) − cost, up to a constant.

    The prior adds no term of its own, since H measures the unknowns in prior standard deviations.
    """
    observations = problem.observations
    log_noise = observations.present.sum(0) * np.log(estimate.observation_sd)
    from_observations = (observations.log_jacobian(estimate.crossover) - log_noise).sum()
    from_dynamics = np.log(posterior.problem.later[problem.linked]).sum()
    return from_observations + from_dynamics - _cost(posterior)


def _mackay_factor(squares: np.ndarray, freedom: np.ndarray, limit: float) -> np.ndarray:
    """σ_new / σ = √(Σ ε² / degrees of freedom), kept from 1/limit to limit."""
    return np.clip(np.sqrt((squares + _TINY) / np.maximum(freedom, _TINY)), 1 / limit, limit)


def _updated_process_sd(
    problem: StateSpaceProblem,
    estimate: Estimate,
    residuals: np.ndarray,
    leverage: np.ndarray,
    start: Estimate,
) -> np.ndarray:
    """σ_proc² ← σ_proc² · Σ ε² / Σ (1 − h) for each species, with h the leverages."""
    # One made-up residual of the least size keeps the sum above zero.
    least = _LEAST_NOISE * start.process_sd / estimate.process_sd
    squares = (residuals**2).sum(0) + least**2
    freedom = (problem.linked[:, None] * (1 - leverage)).sum(0)
    return estimate.process_sd * _mackay_factor(squares, freedom, _MOST_PROCESS_CHANGE)


def _updated_crossover(
    observations: Observations, estimate: Estimate, leverage: np.ndarray
) -> np.ndarray:
    """c ← √(c · c_best): halfway to the likeliest crossover, on a log scale."""
    best = observations.best_crossover(estimate.logs, leverage)
    factor = np.sqrt(best / estimate.crossover)
    return estimate.crossover * np.clip(factor, 1 / _MOST_CROSSOVER_CHANGE, _MOST_CROSSOVER_CHANGE)


def _updated_observation_sd(
    observations: Observations, logs: np.ndarray, crossover: np.ndarray, leverage: np.ndarray
) -> np.ndarray:
    """σ_obs² ← Σ misfit² / Σ (1 − h). A new crossover changes its units, so it has no limit."""
    misfit, _ = observations.misfit(logs, crossover)
    least = _LEAST_NOISE * np.nanstd(np.arcsinh(observations.values / crossover), 0)
    squares = (misfit**2).sum(0) + least**2
    freedom = (observations.present * (1 - leverage)).sum(0)
    return np.sqrt(squares / np.maximum(freedom, 1))


def _updated_scales(
    prior: Prior, scale: np.ndarray, residuals: np.ndarray, leverage: np.ndarray
) -> np.ndarray:
    """scale² ← scale² · Σ ε² / (γ + 1) for each group.

    γ = Σ (1 − h) is the number of the group's unknowns that the data determine.
    """
    squares = np.bincount(prior.group, residuals**2, len(prior.scale))
    determined = np.bincount(prior.group, 1 - leverage, len(prior.scale))
    # The extra degree of freedom is a prior that favours dropping a term the data barely need.
    updated = scale * _mackay_factor(squares, determined + 1, _MOST_SCALE_CHANGE)
    return np.where(prior.learned, np.maximum(updated, LEAST_SCALE * prior.scale), prior.scale)


def _update_hyperparameters(
    problem: StateSpaceProblem, estimate: Estimate, posterior: Posterior, start: Estimate
) -> Estimate:
    """One round of MacKay's updates, with the states and unknowns held."""
    residuals, leverage = posterior.problem, posterior.leverage()
    observations = problem.observations
    crossover = _updated_crossover(observations, estimate, leverage.observed)
    return dataclasses.replace(
        estimate,
        crossover=crossover,
        observation_sd=_updated_observation_sd(
            observations, estimate.logs, crossover, leverage.observed
        ),
        process_sd=_updated_process_sd(problem, estimate, residuals.drift, leverage.drift, start),
        scale=_updated_scales(problem.prior, estimate.scale, residuals.prior, leverage.prior),
    )


def _determinant_gradient(
    problem: StateSpaceProblem, estimate: Estimate, states: StatePrecision
) -> Gradient:
    """The gradient of half the states' log determinant, through each interval's propagator."""
    by_unknown, by_state = pull_back_propagators(
        problem.dynamics,
        estimate.unknowns,
        estimate.logs[:-1],
        problem.intervals,
        problem.substeps,
        weights=states.determinant_slopes(),
    )
    # No interval starts at the last row.
    return Gradient(by_unknown=np.asarray(by_unknown), by_state=np.pad(by_state, [(0, 1), (0, 0)]))


def _levenberg_marquardt_step(
    problem: StateSpaceProblem, estimate: Estimate, steps: Steps[np.ndarray], damping: float
) -> tuple[Estimate, Steps[np.ndarray], float]:
    """Raise the damping until a step lowers the cost. Also returns the damping for the next."""
    squares = _least_squares(problem, estimate, steps)
    states = StatePrecision(squares)
    determinant_gradient = _determinant_gradient(problem, estimate, states)
    for _ in range(_MOST_TRIES):
        with contextlib.suppress(np.linalg.LinAlgError):
            move = Posterior(squares, damping, determinant_gradient)
            trial = dataclasses.replace(
                estimate,
                logs=estimate.logs + move.state_step,
                unknowns=estimate.unknowns + move.unknown_step,
            )
            trial_steps = _steps(problem, trial)
            # The gradient held the observations' slopes fixed, so the comparison does too.
            moved = _least_squares(problem, trial, trial_steps)._replace(by_state=squares.by_state)
            if _cost(StatePrecision(moved)) <= _cost(states) + _COST_SLACK:
                return trial, trial_steps, damping / _DAMPING_FALL
        damping = min(max(damping * _DAMPING_RISE, _LEAST_DAMPING_ON_RETRY), _MOST_DAMPING)
    return estimate, steps, damping


def maximize_evidence(
    problem: StateSpaceProblem, estimate: Estimate, start: Estimate, max_steps: int
) -> LaplaceApproximation | None:
    """Go on from `estimate`. None if the model cannot even be integrated there.

    `start` is where the whole search began, which sets the least process noise.
    """
    steps, damping = _steps(problem, estimate), _FIRST_DAMPING
    history: list[float] = []
    outcome = None
    # A trial step may overflow; its cost is then not finite, and it is turned down.
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        for step in range(max_steps + 1):
            posterior = Posterior(_least_squares(problem, estimate, steps))
            history.append(_log_evidence(problem, estimate, posterior))
            if not np.isfinite(history[-1]):
                break
            settled = (
                step > _WARMUP_STEPS + _CONVERGENCE_WINDOW
                and np.ptp(history[-_CONVERGENCE_WINDOW:]) < _TOLERANCE
            )
            outcome = LaplaceApproximation(
                estimate=estimate,
                posterior=posterior,
                log_evidence=history[-1],
                converged=bool(settled and damping < _STUCK_DAMPING),
            )
            if settled or step == max_steps:
                break
            if step >= _WARMUP_STEPS:
                estimate = _update_hyperparameters(problem, estimate, posterior, start)
            estimate, steps, damping = _levenberg_marquardt_step(problem, estimate, steps, damping)
    return outcome
