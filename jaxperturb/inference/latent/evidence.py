"""Maximising the Laplace evidence.

Gauss-Newton steps move the states and unknowns. Between them, MacKay's (1992) updates set every
noise level and prior scale from the residual degrees of freedom. Those account for the uncertainty
of the states, so the noise levels do not collapse as in a joint optimum.

The steps include the log determinant that integrating the states out leaves. Without it, wildly
unstable dynamics would fit best, because they can steer through any noise.
"""

import contextlib
import dataclasses
from typing import NamedTuple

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
from .gaussian import LeastSquares, Posterior, StatePrecision
from .observations import Observations

_ANCHOR_SD = 10.0
_SETTLING_STEPS = 4
_TOLERANCE = 0.1
# Noise levels and prior scales stop at these shares of their start: at zero the search stalls.
_LEAST_NOISE = 0.01
LEAST_SCALE = 1e-3


class Problem(NamedTuple):
    dynamics: Dynamics
    prior: Prior
    observations: Observations
    intervals: Intervals
    linked: np.ndarray
    first_guess: np.ndarray
    substeps: int


@dataclasses.dataclass(frozen=True)
class Estimate:
    logs: np.ndarray
    unknowns: np.ndarray
    knee: np.ndarray
    observation_sd: np.ndarray
    process_sd: np.ndarray
    scale: np.ndarray


class Outcome(NamedTuple):
    estimate: Estimate
    posterior: Posterior
    log_evidence: float
    converged: bool


def _drift_weights(problem: Problem, estimate: Estimate) -> np.ndarray:
    spans = np.where(problem.linked, problem.intervals.span, 1)
    return problem.linked[:, None] / estimate.process_sd / np.sqrt(spans)[:, None]


def _prior_sd(problem: Problem, estimate: Estimate) -> np.ndarray:
    return problem.prior.spread * estimate.scale[problem.prior.group]


def _arguments(problem: Problem, estimate: Estimate) -> tuple:
    return (
        problem.dynamics,
        estimate.unknowns,
        estimate.logs[:-1],
        problem.intervals,
        problem.substeps,
    )


def _steps(problem: Problem, estimate: Estimate) -> Steps:
    return Steps(*map(np.asarray, advance_with_slopes(*_arguments(problem, estimate))))


def too_coarse(problem: Problem, estimate: Estimate) -> bool:
    """Whether halving the Runge-Kutta steps would matter beside the process noise."""
    finer = advance(*_arguments(problem._replace(substeps=2 * problem.substeps), estimate))
    noise = estimate.process_sd * np.sqrt(np.asarray(problem.intervals.span))[:, None] + 1e-3
    errors = (np.asarray(finer) - _steps(problem, estimate).ends) / noise
    return not np.mean(errors[problem.linked] ** 2) < 0.25


def _least_squares(problem: Problem, estimate: Estimate, steps: Steps) -> LeastSquares:
    misfit, slope = problem.observations.misfit(estimate.logs, estimate.knee)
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
    p = precision.problem
    squares = sum((part**2).sum() for part in (p.observed, p.drift, p.prior, p.anchor))
    return float(squares + precision.log_determinant) / 2


def _log_evidence(problem: Problem, estimate: Estimate, posterior: Posterior) -> float:
    observations = problem.observations
    noise = observations.log_jacobian(estimate.knee) - observations.present.sum(0) * np.log(
        estimate.observation_sd
    )
    return noise.sum() + np.log(posterior.problem.later[problem.linked]).sum() - _cost(posterior)


def _relearned(
    problem: Problem, estimate: Estimate, posterior: Posterior, start: Estimate
) -> Estimate:
    squares, leverage, prior = posterior.problem, posterior.leverage(), problem.prior
    present = problem.observations.present

    def ratio(squares: np.ndarray, freedom: np.ndarray, limit: float) -> np.ndarray:
        return np.clip(np.sqrt((squares + 1e-12) / np.maximum(freedom, 1e-12)), 1 / limit, limit)

    least = _LEAST_NOISE * start.process_sd / estimate.process_sd
    drift = (
        (squares.drift**2).sum(0) + least**2,
        (problem.linked[:, None] * (1 - leverage.drift)).sum(0),
    )
    knee = problem.observations.best_knee(estimate.logs, leverage.observed)
    knee = estimate.knee * np.clip(np.sqrt(knee / estimate.knee), 1 / 30, 30)
    misfit = (problem.observations.misfit(estimate.logs, knee)[0] ** 2).sum(0)
    scores = np.arcsinh(problem.observations.values / knee)
    misfit += (_LEAST_NOISE * np.nanstd(scores, 0)) ** 2
    observation_sd = np.sqrt(misfit / np.maximum((present * (1 - leverage.observed)).sum(0), 1))

    def by_group(values: np.ndarray) -> np.ndarray:
        return np.bincount(prior.group, values, len(prior.scale))

    # The extra degree of freedom is a prior that favours dropping a term the data barely need.
    change = ratio(by_group(squares.prior**2), by_group(1 - leverage.prior) + 1, 2)
    scale = np.where(
        prior.learned, np.maximum(estimate.scale * change, LEAST_SCALE * prior.scale), prior.scale
    )
    return dataclasses.replace(
        estimate,
        knee=knee,
        observation_sd=observation_sd,
        process_sd=estimate.process_sd * ratio(*drift, 1.5),
        scale=scale,
    )


def _stepped(
    problem: Problem, estimate: Estimate, steps: Steps, damping: float
) -> tuple[Estimate, Steps, float]:
    """One Levenberg-Marquardt step, and the damping for the next."""
    squares = _least_squares(problem, estimate, steps)
    states = StatePrecision(squares)
    by_unknown, by_state = pull_back_propagators(
        *_arguments(problem, estimate), weights=states.determinant_slopes()
    )
    tilt = np.asarray(by_unknown), np.pad(by_state, [(0, 1), (0, 0)])
    for _ in range(12):
        with contextlib.suppress(np.linalg.LinAlgError):
            move = Posterior(squares, damping, tilt)
            trial = dataclasses.replace(
                estimate,
                logs=estimate.logs + move.state_step,
                unknowns=estimate.unknowns + move.unknown_step,
            )
            trial_steps = _steps(problem, trial)
            moved = _least_squares(problem, trial, trial_steps)._replace(by_state=squares.by_state)
            if _cost(StatePrecision(moved)) <= _cost(states) + _TOLERANCE / 10:
                return trial, trial_steps, damping / 3
        damping = min(max(damping * 8, 0.05), 1e12)
    return estimate, steps, damping


def maximize_evidence(
    problem: Problem, estimate: Estimate, start: Estimate, max_steps: int
) -> Outcome | None:
    """Go on from `estimate`. None if the model cannot even be integrated there."""
    steps, damping, history, outcome = _steps(problem, estimate), 1.0, [], None
    # A trial step may overflow; its cost is then not finite, and it is turned down.
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        for step in range(max_steps + 1):
            posterior = Posterior(_least_squares(problem, estimate, steps))
            history.append(_log_evidence(problem, estimate, posterior))
            if not np.isfinite(history[-1]):
                break
            settled = step > _SETTLING_STEPS + 5 and np.ptp(history[-5:]) < _TOLERANCE
            outcome = Outcome(estimate, posterior, history[-1], bool(settled and damping < 1e9))
            if settled or step == max_steps:
                break
            if step >= _SETTLING_STEPS:
                estimate = _relearned(problem, estimate, posterior, start)
            estimate, steps, damping = _stepped(problem, estimate, steps, damping)
    return outcome
